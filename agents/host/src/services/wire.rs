//! The first frame each way on a circuit to a service.
//!
//! The request is CBOR. The answer is a JSON list of the services that were asked for and that the caller may call, so
//! an unknown service and a forbidden one get the same. After an answer with the one service, substreams follow.

use animesh_wire::cbor::{self, Map, Value};
use animesh_wire::{DecodeError, Hash, NodeId};

use super::info::ServiceInfo;
use crate::calls::Caller;
use crate::card::{AgentKey, Card};
use crate::limits::MAX_SERVICES;

pub(super) const PROTOCOL: &str = "animesh/services/1";
const CALLER_DOMAIN: &[u8] = b"animesh/1 service caller";

/// Asks the agent `to` for one service, or for the list of them. `nodes` are the calling and the called one.
pub fn request(from: &AgentKey, nodes: [NodeId; 2], to: Hash, service: Option<&str>) -> Vec<u8> {
    let (Caller { card, proof }, service) = (Caller::new(CALLER_DOMAIN, from, nodes, to), service.map(str::to_owned));
    cbor::encode(&Map([("to", &to), ("card", &card), ("proof", &proof), ("service", &service)]))
}

/// The proven caller, the agent that it calls, and the service.
pub fn read_request(bytes: &[u8], nodes: [NodeId; 2]) -> Result<(Card, Hash, Option<String>), DecodeError> {
    let [to, card, proof, service] = Value::parse(bytes)?.fields(["to", "card", "proof", "service"])?;
    let (to, caller) = (to.get()?, Caller { card: card.get()?, proof: proof.get()? });
    if !caller.is_proven(CALLER_DOMAIN, nodes, to) {
        return Err(DecodeError::Expected("the caller's proof"));
    }
    Ok((caller.card, to, service.optional()?))
}

/// The services in an answer. Those of kinds that we do not know are left out.
pub fn read_answer(bytes: &[u8]) -> serde_json::Result<Vec<ServiceInfo>> {
    let listed: Vec<serde_json::Value> = serde_json::from_slice(bytes)?;
    Ok(listed.iter().filter_map(ServiceInfo::read).take(MAX_SERVICES).collect())
}
