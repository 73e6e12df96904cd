//! What goes into the machine and what comes out.

use std::time::Instant;

use animesh_wire::{Bye, ConnectionId, Hash, Lane, Message, Object, Topic, TopicSpec};

use crate::score::Scores;

/// What the machine carries. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The topics that we subscribe to, and how each is spread. Messages about any other are ignored.
    pub topics: Vec<TopicSpec>,
}

/// What the machine may look up in the node around it. Every answer comes from memory, at once.
pub trait Host {
    /// An object that the node has accepted or published, and still holds.
    fn get(&self, topic: Topic, id: Hash) -> Option<Object>;

    /// The ids to announce to a new subscriber, in order.
    fn pending(&self, topic: Topic) -> Vec<Hash>;

    /// The bytes that wait in one of a peer's send queues.
    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize;
}

/// What comes with every event.
pub struct Context<'a> {
    /// The node.
    pub host: &'a dyn Host,
    /// The endpoint's peer scores.
    pub scores: &'a mut Scores,
    /// The time, which never runs backwards.
    pub now: Instant,
}

/// What the node is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send this to one peer.
    Send(ConnectionId, Message),
    /// Encode this once and send it to each of these.
    Broadcast(Vec<ConnectionId>, Message),
    /// Validate an object of a pulled topic, and answer with exactly one [`Gossip::handle_verdict`](crate::Gossip).
    Validate {
        /// Who sent it. It may have disconnected since.
        from: ConnectionId,
        /// The object.
        object: Object,
    },
    /// Hand an object of any other topic, or an INV of these, to whoever fetches and validates them. It is relayed only
    /// if it comes back through [`Gossip::publish`](crate::Gossip::publish).
    Deliver {
        /// Who sent it.
        from: ConnectionId,
        /// The message, as it came.
        message: Message,
    },
    /// End the connection. The machine has already forgotten it.
    Close(ConnectionId, Bye),
}

/// The result of validating an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The node holds it now: relay it.
    Accept,
    /// It is stale, known or not wanted, and its sender is not at fault.
    Ignore,
    /// It may depend on a latest value that we lack, such as a block. It is validated again after each of the next few.
    Retry,
    /// The same, and the node calls [`Gossip::refetch`](crate::Gossip::refetch) once it can take it. Until then,
    /// announcements of it are ignored.
    Defer,
    /// No honest node would have sent it.
    Invalid,
}

/// How much of a topic the node can take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pressure {
    /// As much as it can validate.
    #[default]
    None,
    /// A few objects a second from each peer, as when a mempool is full.
    High,
    /// Nothing for now, as while syncing or behind a slow disk. Peers hold back what they have until it ends.
    Paused,
}

/// Counts since the start, over all topics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Objects that failed validation.
    pub invalid: u64,
    /// Requests that took so long that another announcer could be asked.
    pub overdue: u64,
}

/// One topic, over all peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TopicReport {
    /// Copies of objects that have arrived since the start.
    pub received: u64,
    /// Those of them that we already had.
    pub duplicates: u64,
    /// Credits that peers have granted us, and we have not spent.
    pub credits_held: u64,
    /// Credits that we have granted, and peers have not spent.
    pub credits_granted: u64,
    /// The peers in our mesh.
    pub mesh_peers: u64,
}

/// What the machine holds for its peers right now. Each has a bound in [`crate::limits`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Ids that were announced and have not arrived.
    pub wanted: usize,
    /// Ids in the duplicate filters.
    pub seen: usize,
    /// Broadcast trees, those that were just left included.
    pub trees: usize,
    /// Bytes of objects that are being validated.
    pub validating_bytes: usize,
    /// Bytes of objects that wait to be validated again.
    pub parked_bytes: usize,
    /// Bytes of batches that named topics retain.
    pub retained_bytes: usize,
}
