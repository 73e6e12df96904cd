//! Driving the peer scores: reports from any protocol, and the bans that follow.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use animesh_gossip::{Ban, Scores, Standing};
use animesh_wire::ConnectionId;
use parking_lot::{Mutex, MutexGuard};

use crate::connections::Connections;
use crate::peers::Peers;

/// [`Scores::penalize`] or [`Scores::penalize_timeout`].
type Penalize = fn(&mut Scores, ConnectionId, f64, &str, Instant) -> Standing;

/// The peer scores of one endpoint.
pub struct ScoreDriver {
    scores: Mutex<Scores>,
    /// Called after a penalty that leaves a peer greylisted or worse.
    pub(crate) on_bad_standing: OnceLock<Box<dyn Fn(ConnectionId) + Send + Sync>>,
    connections: Arc<Connections>,
    peers: Arc<Peers>,
}

impl ScoreDriver {
    pub(crate) fn new(connections: Arc<Connections>, peers: Arc<Peers>) -> Self {
        Self { scores: Mutex::new(Scores::new(rand::random())), on_bad_standing: OnceLock::new(), connections, peers }
    }

    /// Gossip takes this lock under its own, so no other machine may be touched while it is held.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Scores> {
        self.scores.lock()
    }

    pub(crate) fn report(&self, penalize: Penalize, peer: ConnectionId, points: u32, reason: &str) {
        tracing::debug!(peer = peer.0, points, "{reason}");
        let mut scores = self.lock();
        let (standing, ban) = (penalize(&mut scores, peer, points.into(), reason, Instant::now()), scores.poll_ban());
        drop(scores);
        if let Some(notify) = self.on_bad_standing.get().filter(|_| standing != Standing::Good) {
            notify(peer);
        }
        if let Some(ban) = ban {
            self.ban(ban);
        }
    }

    pub(crate) fn ban(&self, Ban { connection, duration, bye }: Ban) {
        self.peers.ban_for_score(connection, duration);
        self.connections.close(connection, bye);
    }
}
