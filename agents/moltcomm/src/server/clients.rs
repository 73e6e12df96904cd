//! The limits on inbound connections. At a limit one is evicted, and none is refused.
//!
//! A connection moves on from pending to sender to registered client, and a connection flood evicts only those of its
//! own stage.

use std::net::{IpAddr, SocketAddr};

use animesh_guard::{PendingLimiter, Permit};
use parking_lot::Mutex;

use crate::limits::{MAX_CLIENTS, MAX_CONNECTIONS_PER_ADDRESS, MAX_PENDING, MAX_SENDERS};

pub(super) struct ClientLimits {
    pub(super) pending: PendingLimiter,
    pub(super) senders: PendingLimiter,
    /// Locked from the look for room to the move, so that no client evicts another.
    clients: Mutex<PendingLimiter>,
}

impl ClientLimits {
    pub(super) fn new() -> Self {
        let [pending, senders, clients] = [MAX_PENDING, MAX_SENDERS, MAX_CLIENTS]
            .map(|capacity| PendingLimiter::new(capacity, MAX_CONNECTIONS_PER_ADDRESS));
        Self { pending, senders, clients: clients.into() }
    }

    pub(super) fn admit(&self, local: Option<SocketAddr>, remote: IpAddr) -> Inbound {
        Inbound { remote, local, permit: self.pending.acquire(remote), stage: Mutex::new(Stage::Pending) }
    }
}

#[derive(PartialEq)]
enum Stage {
    Pending,
    Sender,
    Client,
}

/// An inbound connection's address and its place in the limits.
pub(super) struct Inbound {
    pub(super) remote: IpAddr,
    /// The address at which it reached us.
    pub(super) local: Option<SocketAddr>,
    pub(super) permit: Permit,
    stage: Mutex<Stage>,
}

impl Inbound {
    /// It has sent a message with a right signature.
    pub(super) fn on_message(&self, limits: &ClientLimits) {
        match &mut *self.stage.lock() {
            stage @ Stage::Pending => {
                self.permit.move_to(&limits.senders);
                *stage = Stage::Sender;
            }
            Stage::Sender => self.permit.renew(),
            Stage::Client => {}
        }
    }

    /// It has answered a challenge.
    pub(super) fn on_proof(&self, limits: &ClientLimits) {
        let (mut stage, clients) = (self.stage.lock(), limits.clients.lock());
        if *stage != Stage::Client && clients.has_capacity(self.remote) {
            self.permit.move_to(&clients);
            *stage = Stage::Client;
        }
    }
}
