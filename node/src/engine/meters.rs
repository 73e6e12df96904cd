//! What the node counts as it works, for `/metrics` and the dashboard.
//!
//! A message costs one atomic addition. No label and no key comes from a peer's text, so all of it is bounded.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use animesh_gossip::{PeerReport, Stats, TopicReport};
use animesh_wire::mesh::Mesh;
use animesh_wire::{Block, Encoded, Hash, Height, Kind, Lane, Message, NodeId, Topic};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use serde::Serialize;

use super::Engine;

/// The heads, and the announcements of heads, that are remembered.
const RECENT_BLOCKS: usize = 12;

/// Bytes on each of the nine topics, in the order of [`topics`].
#[derive(Default)]
pub(crate) struct TopicBytes([AtomicU64; 9]);

fn topics() -> impl Iterator<Item = Topic> {
    Topic::ALL.into_iter().chain(Topic::OF_AGENTS)
}

/// The topic whose objects a message carries, announces or asks for.
fn topic_of(message: &Message) -> Option<Topic> {
    match message {
        Message::Inv { kind, .. }
        | Message::GetData { kind, .. }
        | Message::Data { kind, .. }
        | Message::NotFound { kind, .. } => kind.topic(),
        Message::GetHeaders { .. } | Message::Headers(_) => Some(Topic::HEADERS),
        Message::GetBlocks { .. } | Message::Blocks(_) => Some(Topic::BLOCKS),
        Message::Mesh(Mesh::Update(update)) => Some(update.topic),
        _ => message.charged_topic(),
    }
}

impl TopicBytes {
    pub(super) fn add(&self, message: &Message, bytes: usize) {
        topic_of(message).into_iter().for_each(|topic| self.add_to(topic, bytes));
    }

    /// Counts a message that is already encoded, if it travels in a topic's own lane.
    pub(super) fn add_encoded(&self, message: &Encoded) {
        if let Lane::Topic(topic) = message.lane {
            self.add_to(topic, message.frame_len());
        }
    }

    fn add_to(&self, topic: Topic, bytes: usize) {
        if let Some(place) = topics().position(|known| known == topic) {
            self.0[place].fetch_add(bytes as u64, Relaxed);
        }
    }

    pub(crate) fn read(&self) -> impl Iterator<Item = (Topic, u64)> {
        topics().zip(&self.0).map(|(topic, bytes)| (topic, bytes.load(Relaxed)))
    }
}

/// A block that became this node's head.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Arrival {
    pub(crate) height: Height,
    pub(crate) hash: Hash,
    pub(crate) txs: usize,
    pub(crate) shares: usize,
    /// The peer that first told of it. `None` if it was mined here, or came in a download.
    pub(crate) from: Option<NodeId>,
    /// When it was on disk, in Unix milliseconds.
    pub(crate) at_ms: f64,
}

pub(crate) struct Meters {
    /// Shared with the router, which counts without waking the engine.
    pub(crate) received: Arc<TopicBytes>,
    pub(crate) sent: TopicBytes,
    pub(crate) import_seconds: Histogram,
    pub(crate) refused_blocks: Counter,
    pub(crate) reorg_depth: Histogram,
    pub(crate) disconnections: Counter,
    /// By the names in the method table.
    pub(crate) rpc_calls: Family<[(&'static str, &'static str); 2], Counter>,
    heralds: Mutex<VecDeque<(Hash, NodeId)>>,
    arrivals: Mutex<VecDeque<Arrival>>,
    /// Other nodes of this process, which the dashboard shows too.
    companions: Mutex<Vec<Weak<Engine>>>,
}

impl Default for Meters {
    fn default() -> Self {
        Self {
            received: Arc::default(),
            sent: TopicBytes::default(),
            import_seconds: Histogram::new(exponential_buckets(0.001, 4.0, 8)),
            refused_blocks: Counter::default(),
            reorg_depth: Histogram::new([1.0, 2.0, 6.0, 20.0, 100.0]),
            disconnections: Counter::default(),
            rpc_calls: Family::default(),
            heralds: Mutex::default(),
            arrivals: Mutex::default(),
            companions: Mutex::default(),
        }
    }
}

fn remember<T>(recent: &mut VecDeque<T>, item: T) {
    recent.truncate(RECENT_BLOCKS - 1);
    recent.push_front(item);
}

impl Meters {
    /// Encodes a message that is about to go to so many `peers`.
    pub(super) fn encode(&self, message: &Message, peers: usize) -> Encoded {
        let encoded = message.encode();
        self.sent.add(message, encoded.frame_len() * peers);
        encoded
    }

    /// Notes who was the first to tell of a block.
    pub(super) fn heard(&self, from: NodeId, message: &Message) {
        let hash = match message {
            Message::NewBlock(block) => block.hash(),
            Message::NewHead(header) => header.hash(),
            Message::Inv { kind: Kind::BLOCK | Kind::HEADER, hashes } if hashes.len() == 1 => hashes[0],
            _ => return,
        };
        let mut heralds = self.heralds.lock();
        if heralds.iter().all(|(known, _)| *known != hash) {
            remember(&mut heralds, (hash, from));
        }
    }

    /// `block` is the head, and the last `dropped` blocks before it have left the best chain. Returns who first told of it.
    pub(super) fn new_head(&self, block: &Block, dropped: u64) -> Option<NodeId> {
        let (height, hash) = (block.header().height, block.hash());
        let from = self.heralds.lock().iter().find(|(known, _)| *known == hash).map(|(_, from)| *from);
        let at_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_micros() as f64 / 1000.0;
        let mut arrivals = self.arrivals.lock();
        if dropped > 0 {
            self.reorg_depth.observe(dropped as f64);
            let fork = arrivals.front().map_or(0, |old| old.height.0.saturating_sub(dropped));
            arrivals.retain(|old| old.height.0 <= fork);
        }
        let (txs, shares) = (block.txids().len(), block.proofids().len());
        remember(&mut arrivals, Arrival { height, hash, txs, shares, from, at_ms });
        from
    }

    /// The last few heads, the newest first.
    pub(crate) fn arrivals(&self) -> Vec<Arrival> {
        self.arrivals.lock().iter().copied().collect()
    }

    pub(crate) fn add_companion(&self, other: &Arc<Engine>) {
        let mut companions = self.companions.lock();
        companions.retain(|known| known.strong_count() > 0);
        companions.push(Arc::downgrade(other));
    }

    pub(crate) fn companions(&self) -> Vec<Arc<Engine>> {
        self.companions.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl Engine {
    pub(crate) fn gossip_counts(&self) -> (Stats, [(Topic, TopicReport); 5]) {
        self.gossip.read(|gossip| (gossip.stats(), gossip.topic_reports()))
    }

    /// What gossip makes of each connected node, in the order of their ids.
    pub(crate) fn peer_reports(&self) -> Vec<(NodeId, PeerReport)> {
        let peers: Vec<_> = self.links.read().iter().map(|(id, link)| (link.peer.info().node_id, *id)).collect();
        let now = std::time::Instant::now();
        let mut reports: Vec<_> = self
            .gossip
            .read(|gossip| peers.iter().filter_map(|&(node, id)| Some((node, gossip.report(id, now)?))).collect());
        reports.sort_by_key(|(node, _)| *node);
        reports.dedup_by_key(|(node, _)| *node);
        reports
    }
}
