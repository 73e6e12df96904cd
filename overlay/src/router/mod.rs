//! The overlay's state machine: record gossip ([`records`]), path search ([`search`]) and cell forwarding ([`relay`]).

mod action;
mod peers;
mod records;
mod relay;
mod search;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use animesh_guard::Now;
use animesh_wire::limits::WIDE_CREDITS;
use animesh_wire::mesh::ShortId;
use animesh_wire::overlay::{Open, OverlayMessage, PathId};
use animesh_wire::{Bye, ByeCode, ConnectionId, Features, NodeId, Topic};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use self::action::Action;
use self::peers::{Peer, Peers};
use self::records::Records;
pub use self::relay::Relaying;
use self::search::Paths;
use crate::directory::Directory;
use crate::limits::{MAX_OVERSPENT, SEARCH_BUDGET};
use crate::protocol::CUSTOM_TOPIC;
use crate::record::{DirectoryRecord, Key, RecordError};

/// The router's gauges and counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Records in the directory.
    pub records: usize,
    /// Their weight in bytes.
    pub directory_bytes: usize,
    /// Paths that start, end or pass here.
    pub paths: usize,
    /// Bytes of cells that wait for credit.
    pub queued_bytes: usize,
    /// Bytes relayed for others since the start.
    pub relayed_bytes: u64,
}

/// The directory and the paths of one node. Drain [`Router::poll_action`] after every event.
pub struct Router {
    peers: Peers,
    records: Records,
    paths: Paths,
    random: StdRng,
}

impl Router {
    /// The router of the node `own`. Path ids come from `seed`, so on a real network it must be secret.
    pub fn new(own: NodeId, relaying: Relaying, seed: [u8; 32]) -> Self {
        let mut random = StdRng::from_seed(seed);
        let paths = Paths::new(own, relaying, StdRng::from_seed(random.random()));
        Self { peers: Peers::default(), records: Records::new(own), paths, random }
    }

    /// Says that this node cannot check entries, so that it passes on no FIND whose answers it would have to drop.
    pub fn disable_entry_lookups(&mut self) {
        self.records.relays_entries = false;
    }

    /// Makes the directory smaller, for a simulation of more nodes than memory has room for whole ones.
    pub fn reduce_directory(&mut self, bytes: usize) {
        self.records.directory.reduced_capacity = Some(bytes);
    }

    /// A connection with the overlay feature is ready.
    pub fn handle_connected(&mut self, peer: ConnectionId, node: NodeId) {
        self.peers.connected.insert(peer, Peer::new(node));
        self.paths.by_node.insert((node, peer));
        self.records.flush(&mut self.peers, peer);
    }

    /// The features of a connection, before its first message.
    pub fn handle_features(&mut self, peer: ConnectionId, features: Features) {
        let Some(state) = self.peers.get(peer) else { return };
        state.knows_topics = features.has(Features::TOPICS);
        if let Some(flow) = state.flow(CUSTOM_TOPIC).filter(|_| features.has(Features::WIDE_CREDITS)) {
            flow.widen(WIDE_CREDITS);
        }
    }

    /// The named topics that we list and that other nodes have asked for, since the last call.
    pub fn take_sought(&mut self) -> BTreeSet<ShortId> {
        std::mem::take(&mut self.records.sought)
    }

    /// A connection has ended.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, now: Now) {
        let Some(state) = self.peers.connected.remove(&peer) else { return };
        self.paths.by_node.remove(&(state.node, peer));
        self.records.on_disconnected(&mut self.peers, peer, now);
        self.paths.on_disconnected(&mut self.peers, peer, now.instant);
    }

    /// A connection's round trip was measured.
    pub fn handle_rtt(&mut self, peer: ConnectionId, rtt: Duration) {
        if let Some(state) = self.peers.get(peer) {
            (state.rtt, state.is_unresponsive) = (rtt, false);
        }
    }

    /// A peer has granted credits on one of the overlay's topics.
    pub fn handle_credits(&mut self, peer: ConnectionId, topic: Topic, credits: u32, now: Now) {
        let Some(flow) = self.peers.flow(peer, topic) else { return };
        flow.grant(credits);
        if topic == Topic::AGENTS {
            self.records.flush(&mut self.peers, peer);
        } else {
            self.paths.relay.flush(&mut self.peers, peer, topic, now.instant);
        }
    }

    /// A message has arrived.
    pub fn handle_message(&mut self, peer: ConnectionId, message: OverlayMessage, now: Now) {
        let Self { peers, records, paths, .. } = self;
        let Some(state) = peers.get(peer) else { return };
        state.is_unresponsive = false;
        if let Some(topic) = message.charged_topic()
            && !state.flow(topic).is_some_and(|flow| flow.charge())
        {
            state.overspent += 1;
            let action = if state.overspent > MAX_OVERSPENT {
                Action::Close(peer, Bye::new(ByeCode::RATE_LIMIT, format!("messages on {topic} without credit")))
            } else {
                Action::Penalize(peer, 10, format!("it sent on {topic} without credit"))
            };
            return peers.actions.push_back(action);
        }
        let (directory, instant) = (&mut records.directory, now.instant);
        match message {
            OverlayMessage::Have(pages) => records.on_have(peers, peer, pages, now),
            OverlayMessage::Want(pages) => records.on_want(peers, peer, pages, instant),
            OverlayMessage::Record { record, hops, query } => records.on_record(peers, peer, record, hops, query, now),
            OverlayMessage::Find { query, key, hops } => records.on_find(peers, peer, query, Key(key), hops, instant),
            OverlayMessage::Open(open) => paths.on_open(peers, directory, peer, open, instant),
            OverlayMessage::Taken(path) => paths.on_taken(peer, path),
            OverlayMessage::Opened { path, hops } => paths.on_opened(peers, directory, peer, path, hops, instant),
            OverlayMessage::Refused { path, budget } => paths.on_refused(peers, directory, peer, path, budget, instant),
            OverlayMessage::Cell(cell) => paths.relay.on_cell(peers, peer, cell, instant),
        }
    }

    /// The result of an [`Action::Check`].
    pub fn handle_checked(&mut self, job: u64, result: Result<DirectoryRecord, RecordError>, now: Now) {
        self.records.on_checked(&mut self.peers, job, result, now);
    }

    /// The time of [`Router::poll_timeout`] has come.
    pub fn handle_timeout(&mut self, now: Now) {
        self.records.on_timeout(&mut self.peers, now);
        self.paths.on_timeout(&mut self.peers, &mut self.records.directory, now.instant);
    }

    /// When to call [`Router::handle_timeout`]. A node with no record and no path is never woken.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.records.next_timeout().into_iter().chain(self.paths.next_timeout()).min()
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.peers.actions.pop_front()
    }

    /// Stores and announces a record of our own.
    pub fn publish(&mut self, record: DirectoryRecord, now: Now) {
        self.records.store(&mut self.peers, record, None, now);
        self.records.flush_all(&mut self.peers);
    }

    /// Asks the whole network for what is listed under `key`. False if there is no peer, or we ask too often.
    pub fn find(&mut self, key: Key, now: Now) -> bool {
        self.records.find(&mut self.peers, self.random.random(), key, now.instant)
    }

    /// Starts a path to `to`. [`Action::Opened`] or [`Action::Closed`] follows.
    ///
    /// Ask for a `detour` after a path that opened and then carried nothing: some relay on the best route is lying.
    pub fn open(&mut self, to: NodeId, topic: Topic, detour: bool, now: Instant) -> PathId {
        let path = PathId(self.random.random());
        let open = Open { path, topic, to, hops: 0, budget: SEARCH_BUDGET, detour, wide: topic == CUSTOM_TOPIC };
        self.paths.search(&mut self.peers, &self.records.directory, None, open, now);
        path
    }

    /// Sends up to `MAX_CELL` bytes on a path that starts or ends here. The caller keeps within the window.
    pub fn send_on(&mut self, path: PathId, data: &[u8], now: Instant) {
        self.paths.relay.send(&mut self.peers, path, data, now);
    }

    /// Ends a path that starts or ends here, after what was sent on it.
    pub fn close(&mut self, path: PathId, now: Instant) {
        self.paths.close(&mut self.peers, path, now);
    }

    /// The records that this node holds.
    pub fn directory(&self) -> &Directory {
        &self.records.directory
    }

    /// Whether pages have been announced of which no version is held yet.
    pub(crate) fn is_fetching(&self) -> bool {
        self.records.is_fetching()
    }

    /// The gauges and counters.
    pub fn stats(&self) -> Stats {
        Stats {
            records: self.directory().len(),
            directory_bytes: self.directory().bytes(),
            paths: self.paths.len(),
            queued_bytes: self.paths.relay.queued_bytes,
            relayed_bytes: self.paths.relay.relayed_bytes,
        }
    }
}
