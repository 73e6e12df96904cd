//! What the agents' mesh needs of the node: its connections, its workers, and a dial now and then.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use animesh_guard::{Rate, SeenCache, TokenBucket};
use animesh_handshake::SecretKey;
use animesh_overlay::{Host, Mesh, MeshConfig, Relaying};
use animesh_seeds::Reach;
use animesh_wire::{Bye, ConnectionId, Encoded, NodeId, PeerAddr};
use parking_lot::Mutex;
use tracing::debug;

use super::Engine;
use crate::Config;
use crate::workers::{self, Priority};

/// How long a node that we tried to reach directly is left alone, and how many such nodes are remembered.
const APPROACH_PAUSE: Duration = Duration::from_secs(300);
const MAX_APPROACHED: usize = 1024;
/// Dials that circuits may cause. Their addresses come from strangers' notes.
const APPROACH_RATE: Rate = Rate::per_second(1, 16);

struct MeshHost {
    engine: Weak<Engine>,
    approached: Mutex<(SeenCache<NodeId>, TokenBucket)>,
}

pub(super) fn mesh(config: &Config, key: &Arc<SecretKey>, engine: Weak<Engine>) -> Mesh {
    let settings = MeshConfig {
        key: key.clone(),
        chain_id: config.network.chain_id,
        genesis: config.network.genesis().hash(),
        relaying: config
            .relay_limit
            .map_or(Relaying::Freely, |cap| cap.try_into().map_or(Relaying::Never, Relaying::Capped)),
        guest_check: Arc::new(crate::agents::guest_check),
    };
    let approached = Mutex::new((SeenCache::new(APPROACH_PAUSE, MAX_APPROACHED), TokenBucket::default()));
    Mesh::new(settings, MeshHost { engine, approached })
}

impl Host for MeshHost {
    fn send(&self, peer: ConnectionId, message: Encoded) {
        let Some(engine) = self.engine.upgrade() else { return };
        engine.meters.sent.add_encoded(&message);
        engine.send(&[peer], &message);
    }

    fn close(&self, peer: ConnectionId, bye: Bye) {
        self.engine.upgrade().inspect(|engine| engine.close(peer, bye));
    }

    fn penalize(&self, peer: ConnectionId, points: u32, reason: &str) {
        let Some(engine) = self.engine.upgrade() else { return };
        debug!(peer = peer.0, points, "{reason}");
        engine.gossip(|gossip, host, now| gossip.penalize(peer, points.into(), reason, host, now));
    }

    fn approach(&self, node: NodeId, addrs: Vec<PeerAddr>) {
        let Some(engine) = self.engine.upgrade().filter(|engine| engine.looks_for_peers()) else { return };
        let (tried, allowance) = &mut *self.approached.lock();
        let now = Instant::now();
        if tried.get_mut(&node, now).is_none() && allowance.take(APPROACH_RATE, 1, now).is_ok() {
            tried.insert(node, (), now);
            engine.spawn(engine.clone().dial_directly(node, addrs));
        }
    }

    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        self.engine.upgrade().inspect(|engine| engine.spawn(task));
    }

    fn work(&self, job: Box<dyn FnOnce() + Send>) {
        workers::spawn(Priority::Normal, job);
    }
}

impl Engine {
    async fn dial_directly(self: Arc<Self>, node: NodeId, addrs: Vec<PeerAddr>) {
        let reach = Reach::of_peers(self.config.network.allow_private);
        if let Err(error) = self.net.dial_filtered(addrs, |ip| reach.admits(ip) && self.admits_ip(ip)).await
            && self.punch_to(node).await.is_none()
        {
            debug!(peer = %node.short(), "circuits to it stay relayed: {error}");
        }
    }
}
