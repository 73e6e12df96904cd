//! The methods of agents, their MoltComm mail and MXP.

use std::path::PathBuf;

use animesh_host::card::Card;
use animesh_host::roster::{Contact, Roster};
use animesh_host::services::ServiceInfo;
use animesh_moltcomm::{Addr, InboxMessage, Receipt};
use animesh_mxp::{Search, Stats};
use animesh_wire::{Hash, NodeId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::method::methods;
use super::values::{Hex, Ticket};

methods! {
    /// Makes an agent, and gives its card
    Token "agent.new" NewAgent { name: String, capabilities: Option<Vec<String>>, listed: Option<bool> } -> Card;
    /// An agent's card
    Token "agent.card" GetCard { name: String } -> Card;
    /// The node's agents
    Token "agent.list" ListAgents {} -> Vec<LocalAgent>;
    /// Gives an agent fresh MoltComm and Wish keys, and gives its new card
    Token "agent.rotate" RotateAgent { name: String } -> Card;
    /// Takes an agent off the node, and says where its keys and mail were moved
    Token "agent.remove" RemoveAgent { name: String } -> Option<PathBuf>;
    /// Makes a card a contact of one agent, or of all
    Token "agent.trust" Trust { card: Card, of as "for": Option<String> } -> CardSummary;
    /// Drops a contact, and gives its card
    Token "agent.distrust" Distrust { id: String, of as "for": Option<String> } -> Card;
    /// The cards that the node's agents trust
    Token "agent.contacts" ListContacts {} -> Vec<Contact>;
    // The directory is public: every node of the network holds it.
    /// Searches the directory, and says whether agents may be missing
    Open "agent.search" SearchAgents { id: Option<String>, capability: Option<String> } -> FoundAgents;
    /// The `agents` of agent.search
    Open "agent.find" FindAgents { id: Option<String>, capability: Option<String> } -> Vec<FoundAgent>;

    /// Puts a message in an agent's outbox, and waits `wait` ms for its ACK
    Token "molt.send" SendMail {
        from: String, to: String, msg: String, wait: Option<u64>, id: Option<String>, via: Option<Addr>, ttl: Option<u64>
    } -> Receipt;
    /// What became of a message, once it has ended or `wait` ms are over
    Token "molt.status" GetReceipt { from: String, id: String, wait: Option<u64> } -> Option<Receipt>;
    /// An agent's messages above a seq, waiting `wait` ms for the first
    Token "molt.inbox" ReadInbox {
        name: String, after: Option<u64>, limit: Option<usize>, wait: Option<u64>
    } -> Vec<InboxMessage>;
    /// Deletes an agent's messages up to a seq, and counts them
    Token "molt.trim" TrimInbox { name: String, through: u64 } -> u64;

    /// The MXP agents that have a capability, anywhere on the mesh
    Token "mxp.discover" MxpDiscover { capability: Option<String> } -> Search;
    /// Calls an agent, and gives its response; `timeout` is in seconds
    Token "mxp.call" MxpCall {
        to: String, data: Option<Value>, timeout: Option<f64>, encoding: Option<Encoding>
    } -> MxpResponse;
    /// Sends an agent an event, which has no response
    Token "mxp.event" MxpEvent {
        to: String, data: Option<Value>, timeout: Option<f64>, encoding: Option<Encoding>
    } -> MxpDelivery;
    /// An address and a ticket with which to open an MXP link to the node
    Token "mxp.attach" MxpAttach {} -> Ticket;
    /// The MXP port and the hub's counts
    Token "mxp.status" GetMxpStatus {} -> MxpStatus;
}

/// A card without its keys and signatures.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CardSummary {
    pub name: String,
    pub agent_id: String,
    pub moltcomm_id: String,
    pub mxp_id: String,
    /// The hash of its whole key. Version 0.1.0 does not give it.
    pub key: Option<Hash>,
    pub capabilities: Vec<String>,
}

impl From<&Card> for CardSummary {
    fn from(card: &Card) -> Self {
        let [agent_id, moltcomm_id, mxp_id] = card.ids();
        Self {
            name: card.name().into(),
            agent_id,
            moltcomm_id,
            mxp_id,
            key: Some(card.identity()),
            capabilities: card.capabilities().to_vec(),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LocalAgent {
    #[serde(flatten)]
    pub card: CardSummary,
    pub listed: bool,
}

impl LocalAgent {
    pub fn all(roster: &Roster) -> Vec<Self> {
        roster.all().iter().map(|agent| Self { card: agent.card().into(), listed: agent.is_listed }).collect()
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct FoundAgents {
    pub agents: Vec<FoundAgent>,
    pub partial: bool,
}

/// An agent in the directory. One that is not `hosted` came by a protocol's own port, and has only that protocol's id.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct FoundAgent {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moltcomm_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mxp_id: Option<String>,
    pub capabilities: Vec<String>,
    /// Its public services.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<ServiceInfo>,
    pub hosted: bool,
    pub node: NodeId,
    /// Whether the search may have missed others, for callers who get only the list.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    Text,
    Hex,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct MxpResponse {
    pub data: Hex,
    /// The same bytes, if they are UTF-8.
    pub text: Option<String>,
    pub trace: String,
}

impl MxpResponse {
    pub fn new(data: &[u8], trace: animesh_mxp::TraceId) -> Self {
        Self { data: Hex::encode(data), text: str::from_utf8(data).ok().map(Into::into), trace: trace.to_string() }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct MxpDelivery {
    pub trace: String,
}

#[derive(Serialize, JsonSchema)]
pub struct MxpStatus {
    pub url: Option<String>,
    pub fingerprint: Option<String>,
    #[serde(flatten)]
    pub stats: Stats,
}
