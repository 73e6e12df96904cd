//! The state machine: neighbours and their credits, the spreading of notes, and paths.

mod link;
mod notes;
mod paths;
mod relay;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use animesh_guard::Now;
use animesh_wire::agents::{Agents, PathId};
use animesh_wire::{Bye, ByeCode, ConnectionId, Message, NodeId, PeerAddr, Topic};
use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::link::Link;
use crate::directory::Directory;
use crate::{Key, Listing};

/// Whether a node carries other nodes' circuits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Relaying {
    /// As fast as its links allow, after chain traffic.
    #[default]
    Freely,
    /// Up to this many bytes a second in all.
    Capped(NonZeroU64),
    /// Not at all.
    Never,
}

/// What the driver is to do.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly every action is a send")]
pub enum Action {
    /// Send this.
    Send(ConnectionId, Message),
    /// End the connection.
    Close(ConnectionId, Bye),
    /// Lower a peer's score by so many points, for this reason.
    Penalize(ConnectionId, u32, String),
    /// Check a note with [`DirectoryRecord::check`](crate::DirectoryRecord::check), and answer with [`Router::handle_checked`].
    Check {
        /// The name to return.
        job: u64,
        /// The note.
        note: Bytes,
    },
    /// The network holds this page of ours from before a restart. Sign one that is later than `issued`.
    Supersede {
        /// The page's number.
        page: u8,
        /// The date of the one that is about.
        issued: u64,
    },
    /// The directory has changed, or a FIND of ours was answered.
    Changed,
    /// A path that we asked for is whole, and is so many links long.
    Opened(PathId, u8),
    /// Another node has opened a path to us.
    Incoming(PathId, Topic),
    /// Bytes arrived on a path that ends here.
    Data(PathId, Bytes),
    /// A path that ends here is gone, or was never found.
    Closed(PathId),
}

/// What the machine holds and has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Notes in the directory.
    pub notes: usize,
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
    own: NodeId,
    relaying: Relaying,
    links: BTreeMap<ConnectionId, Link>,
    by_node: BTreeSet<(NodeId, ConnectionId)>,
    directory: Directory,
    notes: notes::Spreading,
    paths: paths::Paths,
    actions: VecDeque<Action>,
    random: StdRng,
}

impl Router {
    /// The machine of the node `own`. Path names come from `seed`, so on a real network it must be secret.
    pub fn new(own: NodeId, relaying: Relaying, seed: [u8; 32]) -> Self {
        Self {
            own,
            relaying,
            links: BTreeMap::new(),
            by_node: BTreeSet::new(),
            directory: Directory::default(),
            notes: notes::Spreading::new(own),
            paths: paths::Paths::default(),
            actions: VecDeque::new(),
            random: StdRng::from_seed(seed),
        }
    }

    /// A connection with feature bit 19 is ready.
    pub fn handle_connected(&mut self, peer: ConnectionId, node: NodeId) {
        self.links.insert(peer, Link::new(node));
        self.by_node.insert((node, peer));
        self.send_directory(peer);
    }

    /// A connection has ended.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, now: Now) {
        let Some(link) = self.links.remove(&peer) else { return };
        self.by_node.remove(&(link.node, peer));
        self.directory.forget_hints_of(peer);
        self.forget_announcer(peer, now);
        self.drop_paths_of(peer, now.instant);
    }

    /// A connection's round trip was measured.
    pub fn handle_rtt(&mut self, peer: ConnectionId, rtt: Duration) {
        if let Some(link) = self.links.get_mut(&peer) {
            (link.rtt, link.is_suspect) = (rtt, false);
        }
    }

    /// A peer has granted credits on one of our topics.
    pub fn handle_credits(&mut self, peer: ConnectionId, topic: Topic, credits: u32, now: Now) {
        let Some(channel) = self.links.get_mut(&peer).and_then(|link| link.channel(topic)) else { return };
        channel.grant(credits);
        if topic == Topic::AGENTS { self.send_directory(peer) } else { self.pump(peer, topic, now.instant) }
    }

    /// A message has arrived.
    pub fn handle_message(&mut self, peer: ConnectionId, message: Agents, now: Now) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.is_suspect = false;
        if let Some(topic) = message.charged_topic()
            && let Err(is_too_often) = link.charge(topic)
        {
            self.actions.push_back(match is_too_often {
                true => {
                    Action::Close(peer, Bye::new(ByeCode::RATE_LIMIT, format!("messages on {topic} without credit")))
                }
                false => Action::Penalize(peer, 10, format!("it sent on {topic} without credit")),
            });
            return;
        }
        match message {
            Agents::Have(pages) => self.on_have(peer, pages, now),
            Agents::Want(pages) => self.on_want(peer, pages, now.instant),
            Agents::Record { note, hops, query } => self.on_note(peer, note, hops, query, now),
            Agents::Find { query, key, hops } => self.on_find(peer, query, Key(key), hops, now),
            Agents::Open(open) => self.on_open(peer, open, now.instant),
            Agents::Taken(path) => self.on_taken(peer, path),
            Agents::Opened { path, hops } => self.on_opened(peer, path, hops, now.instant),
            Agents::Refused { path, budget } => self.on_refused(peer, path, budget, now.instant),
            Agents::Cell(cell) => self.on_cell(peer, cell, now.instant),
        }
    }

    /// The time of [`Router::poll_timeout`] has come.
    pub fn handle_timeout(&mut self, now: Now) {
        self.notes_timeout(now);
        self.paths_timeout(now.instant);
    }

    /// When to call [`Router::handle_timeout`]. A node that knows of no agent is never woken.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.notes.next_timeout().into_iter().chain(self.paths.next_timeout()).min()
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The agents under `key`, or all that the directory holds; the latest word first.
    pub fn listings(&self, key: Option<Key>) -> Vec<Listing> {
        self.directory.listings(key)
    }

    /// Whether the directory has had to leave out notes that may still hold.
    pub fn is_partial(&self, now: Now) -> bool {
        self.directory.is_partial(now.unix_ms)
    }

    /// Where `node` says that it can be dialled.
    pub(crate) fn addrs_of(&self, node: NodeId) -> Vec<PeerAddr> {
        self.directory.addrs_of(node)
    }

    /// What the machine holds and has done.
    pub fn stats(&self) -> Stats {
        Stats { notes: self.directory.len(), directory_bytes: self.directory.bytes(), ..self.paths.stats() }
    }

    fn send(&mut self, peer: ConnectionId, message: Agents) {
        self.actions.push_back(Action::Send(peer, Message::Agents(message)));
    }

    /// One message of `peer` on `topic` has been dealt with.
    fn return_credit(&mut self, peer: ConnectionId, topic: Topic) {
        if let Some(channel) = self.links.get_mut(&peer).and_then(|link| link.channel(topic)) {
            channel.dealt_with();
        }
        self.send_credits(peer, topic);
    }

    fn send_credits(&mut self, peer: ConnectionId, topic: Topic) {
        if let Some(credits) = self.links.get_mut(&peer).and_then(|link| link.credits_to_return(topic)) {
            self.actions.push_back(Action::Send(peer, Message::Credits { topic, credits }));
        }
    }
}
