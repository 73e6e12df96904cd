//! What goes into the machine and what comes out.

use std::time::Duration;

use animesh_wire::{Bye, ConnectionId, Hash, Lane, Message, Object, Topic};

/// What an operator may choose.
#[derive(Clone, Debug)]
pub struct Config {
    /// The topics that we subscribe to. `da-blobs` is asked only of peers that have its feature bit.
    pub topics: Vec<Topic>,
}

impl Default for Config {
    fn default() -> Self {
        Self { topics: Topic::ALL.to_vec() }
    }
}

/// What the machine may look up in the node around it. Every answer comes from memory, at once.
pub trait Host {
    /// Whether the pool holds this transaction or share.
    fn has(&self, topic: Topic, id: Hash) -> bool {
        self.get(topic, id).is_some()
    }

    /// A pooled transaction or share, or the announcement of a blob that we hold.
    fn get(&self, topic: Topic, id: Hash) -> Option<Object>;

    /// What a new subscriber to `txs`, `shares` or `da-blobs` should hear of, in the order to announce it.
    fn pending(&self, topic: Topic) -> Vec<Hash>;

    /// The bytes that wait in one of a peer's send queues.
    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize;
}

/// What the node is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send this to one peer.
    Send(ConnectionId, Message),
    /// Encode this once and send it to each of these.
    Broadcast(Vec<ConnectionId>, Message),
    /// Check a transaction or share, and answer with exactly one [`Gossip::handle_verdict`](crate::Gossip).
    Validate {
        /// Who sent it. It may have left since.
        from: ConnectionId,
        /// The object.
        object: Object,
    },
    /// Hand a block, header or blob announcement, or an INV of these, to whoever fetches and checks them. It is
    /// relayed only if it comes back through [`Gossip::publish`](crate::Gossip::publish).
    Deliver {
        /// Who sent it.
        from: ConnectionId,
        /// NEWBLOCK, NEWHEAD, GOSSIP or INV.
        message: Message,
    },
    /// End the connection. The machine has already forgotten it.
    Close(ConnectionId, Bye),
    /// Refuse this peer's node for so long. A [`Action::Close`] follows.
    Ban(ConnectionId, Duration),
}

/// What a check found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is in the pool now: relay it.
    Accept,
    /// It is stale, known or not wanted, and nobody is to blame.
    Ignore,
    /// It may be valid after a block that we lack. It is checked again after each of the next few.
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
    /// As much as it can check.
    #[default]
    None,
    /// A trickle from each peer, as when the pool is full.
    High,
    /// Nothing for now, as while syncing or behind a slow disk. Peers hold back what they have until it ends.
    Paused,
}

/// What a peer's score has earned it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Above −50.
    #[default]
    Good,
    /// Out of the mesh, and asked for an object only when nobody better offers it.
    Greylisted,
    /// From −200: its announcements are ignored, its credits trickle, and it is told of blocks only.
    Quarantined,
    /// From −500: refused for an hour.
    Banned,
}

/// One peer, for people to look at.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerReport {
    /// The sum of its scores.
    pub score: f64,
    /// Its score on each topic. What belongs to no topic is only in the sum.
    pub topic_scores: [(Topic, f64); 5],
    /// What follows from the sum.
    pub standing: Standing,
    /// What it subscribes to.
    pub subscribed: Vec<Topic>,
    /// The topics on which it is in our mesh.
    pub mesh: Vec<Topic>,
}

/// Counts since the start, of transactions and shares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Copies that arrived.
    pub received: u64,
    /// Those of them that we already had.
    pub duplicates: u64,
    /// Objects that passed their check.
    pub accepted: u64,
    /// Objects that broke a rule.
    pub invalid: u64,
    /// Copies sent without being asked for.
    pub pushed: u64,
    /// Ids announced.
    pub announced: u64,
    /// Ids asked for.
    pub pulled: u64,
    /// Requests that took so long that another announcer could be asked.
    pub overdue: u64,
    /// Frames of announcements, requests and credits sent.
    pub control_frames: u64,
}

/// What the machine holds for its peers right now. Each has a bound in [`crate::limits`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Ids that were announced and have not arrived.
    pub wanted: usize,
    /// Ids in the duplicate filters.
    pub remembered: usize,
    /// Bytes of objects that are being checked.
    pub checking_bytes: usize,
    /// Bytes of objects that wait for a block.
    pub parked_bytes: usize,
}
