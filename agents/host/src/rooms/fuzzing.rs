//! The parsers and the state machine of rooms, with no network, for the fuzzer.

use std::sync::LazyLock;

use animesh_wire::{DecodeError, Hash, NodeId, cbor};

use super::RoomMessage;
use super::epoch::room_id;
use super::exchange::Exchange;
use super::replica::Change;
use super::store::{Context, Store};
use super::wire::{CALLER_DOMAIN, Request, Turn};
use crate::calls::Caller;
use crate::card::AgentKey;

const NONCE: [u8; 32] = [7; 32];
const NODES: [NodeId; 2] = [NodeId([1; 32]), NodeId([2; 32])];
/// All that the owner ever writes.
pub const TEXTS: [&str; 3] = ["one", "two", "three"];

static AGENTS: LazyLock<[AgentKey; 2]> = LazyLock::new(|| {
    [("alice", 1), ("bob", 2)].map(|(name, seed)| {
        AgentKey::from_seeds(name, Vec::new(), &[seed; 32], &[seed; 32], 1).expect("these are names")
    })
});

fn context(agent: &AgentKey) -> Context<'_> {
    Context { agent, is_contact: &|_| true, now_ms: 1 }
}

fn room() -> Hash {
    room_id(AGENTS[0].card().identity(), &NONCE)
}

/// The owner's `agent_id`.
pub fn owner() -> String {
    AGENTS[0].card().agent_id()
}

/// Reads a request, and gives the `agent_id` of the caller if it proves one.
pub fn request(bytes: &[u8]) -> Result<Option<String>, DecodeError> {
    let Request { to, caller, .. } = cbor::decode(bytes)?;
    Ok(caller.filter(|caller| caller.is_proven(CALLER_DOMAIN, NODES, to)).map(|caller| caller.card.agent_id()))
}

/// Gives a turn of the owner to an agent that knows no room, twice, and its messages as live ones too. Then reads.
pub fn turn(bytes: &[u8]) -> Result<Vec<RoomMessage>, DecodeError> {
    let (turn, cx) = (cbor::decode::<Turn>(bytes)?, context(&AGENTS[1]));
    let mut store = Store::open(None).expect("it has no file");
    let mut exchange = Exchange::new(room(), AGENTS[0].card().identity());
    for _ in 0..2 {
        let ours = exchange.step(&mut store, &cx, Some(&turn)).expect("no turn is a fault of the store");
        ours.iter().try_for_each(|ours| cbor::decode::<Turn>(&cbor::encode(ours)).map(drop)).expect("we read our own");
        _ = store.receive_live(&cx, room(), &turn.messages);
    }
    Ok(store.read(room(), 0, usize::MAX).unwrap_or_default())
}

/// A request, and a turn that brings an invitation and all of [`TEXTS`].
pub fn samples() -> Result<[Vec<u8>; 2], super::RoomError> {
    let ([alice, bob], mut store) = (&*AGENTS, Store::open(None)?);
    let (cx, to) = (context(alice), bob.card().identity());
    let id = store.create(&cx, "ops", NONCE)?;
    store.change(&cx, id, Change::Add(bob.card().clone()))?;
    let mut turn = store.offer(id, to, Some(&Default::default()))?;
    for text in TEXTS {
        turn.messages.push(store.send(&cx, id, text.into())?.0);
    }
    let request = Request { to, caller: Some(Caller::new(CALLER_DOMAIN, alice, NODES, to)), room: Some(id) };
    Ok([cbor::encode(&request), cbor::encode(&turn)])
}
