//! What the overlay needs of the endpoint: its connections, its workers, and a dial now and then.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_gossip::Scores;
use animesh_guard::{BoxFuture, Rate, SeenCache, TokenBucket};
use animesh_handshake::SecretKey;
use animesh_overlay::{Host, Overlay, OverlayConfig, Relaying};
use animesh_wire::{Bye, ConnectionId, Encoded, Lane, NodeId, PeerAddr};
use parking_lot::Mutex;

use crate::config::EndpointConfig;
use crate::connections::Connections;
use crate::peers::Peers;
use crate::scores::ScoreDriver;
use crate::tasks::Tasks;
use crate::workers::{self, Priority};

/// How long a node that we tried to reach directly is left alone, and how many such nodes are remembered.
const DIAL_BACKOFF: Duration = Duration::from_secs(300);
const MAX_DIALED: usize = 1024;
/// Dials that circuits may cause. Their addresses come from other nodes' records.
const DIAL_RATE: Rate = Rate::per_second(1, 16);

struct OverlayHost {
    discover: bool,
    dialed: Mutex<(SeenCache<NodeId>, TokenBucket)>,
    tasks: Tasks,
    connections: Arc<Connections>,
    peers: Arc<Peers>,
    scores: Arc<ScoreDriver>,
}

pub(crate) fn new(
    config: &EndpointConfig,
    key: &Arc<SecretKey>,
    tasks: &Tasks,
    connections: &Arc<Connections>,
    peers: &Arc<Peers>,
    scores: &Arc<ScoreDriver>,
) -> Overlay {
    let relaying = |cap: u64| cap.try_into().map_or(Relaying::Never, Relaying::Capped);
    let settings = OverlayConfig {
        key: key.clone(),
        chain_id: config.network.chain_id,
        genesis: config.network.genesis,
        relaying: config.relay_limit.map_or(Relaying::Freely, relaying),
        entry_check: config.entry_check,
    };
    let host = OverlayHost {
        discover: config.discover,
        dialed: Mutex::new((SeenCache::new(DIAL_BACKOFF, MAX_DIALED), TokenBucket::default())),
        tasks: tasks.clone(),
        connections: connections.clone(),
        peers: peers.clone(),
        scores: scores.clone(),
    };
    Overlay::new(settings, host)
}

impl Host for OverlayHost {
    fn send(&self, peer: ConnectionId, message: Encoded) {
        if let Lane::Topic(topic) = message.lane {
            self.connections.sent.add_to(topic, message.frame_len());
        }
        self.connections.send_encoded(&[peer], &message);
    }

    fn close(&self, peer: ConnectionId, bye: Bye) {
        self.connections.close(peer, bye);
    }

    fn penalize(&self, peer: ConnectionId, points: u32, reason: &str) {
        self.scores.report(Scores::penalize, peer, points, reason);
    }

    fn dial_direct(&self, node: NodeId, addrs: Vec<PeerAddr>) {
        let ((dialed, allowance), now) = (&mut *self.dialed.lock(), Instant::now());
        if self.discover && dialed.get_mut(&node, now).is_none() && allowance.take(DIAL_RATE, 1, now).is_ok() {
            dialed.insert(node, (), now);
            self.tasks.spawn(self.peers.clone().dial_directly(node, addrs));
        }
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.tasks.spawn(task);
    }

    fn work(&self, job: Box<dyn FnOnce() + Send>) {
        workers::spawn(Priority::Normal, job);
    }
}
