//! Who may stay connected. Nobody is refused.
//!
//! A connection moves on from newcomer to sender to registered client, and a crowd displaces only those of its own kind.

use std::net::{IpAddr, SocketAddr};

use animesh_guard::{PendingLimiter, Permit};
use parking_lot::Mutex;

use crate::limits::{MAX_CLIENTS, MAX_CONNECTIONS_PER_ADDRESS, MAX_NEWCOMERS, MAX_SENDERS};

pub(super) struct Hall {
    pub(super) newcomers: PendingLimiter,
    pub(super) senders: PendingLimiter,
    /// Locked from the look for room to the move, so that no client displaces another.
    clients: Mutex<PendingLimiter>,
}

impl Hall {
    pub(super) fn new() -> Self {
        let [newcomers, senders, clients] = [MAX_NEWCOMERS, MAX_SENDERS, MAX_CLIENTS]
            .map(|seats| PendingLimiter::new(seats, MAX_CONNECTIONS_PER_ADDRESS));
        Self { newcomers, senders, clients: clients.into() }
    }

    pub(super) fn admit(&self, local: Option<SocketAddr>, remote: IpAddr) -> Visitor {
        Visitor { remote, local, seat: self.newcomers.enter(remote), stage: Mutex::new(Stage::Newcomer) }
    }
}

#[derive(PartialEq)]
enum Stage {
    Newcomer,
    Sender,
    Client,
}

/// Someone who has connected to us.
pub(super) struct Visitor {
    pub(super) remote: IpAddr,
    /// The address at which it reached us.
    pub(super) local: Option<SocketAddr>,
    pub(super) seat: Permit,
    stage: Mutex<Stage>,
}

impl Visitor {
    /// It has sent a message with a right signature.
    pub(super) fn heard(&self, hall: &Hall) {
        match &mut *self.stage.lock() {
            stage @ Stage::Newcomer => {
                self.seat.move_to(&hall.senders);
                *stage = Stage::Sender;
            }
            Stage::Sender => self.seat.renew(),
            Stage::Client => {}
        }
    }

    /// It has answered a challenge.
    pub(super) fn proved(&self, hall: &Hall) {
        let (mut stage, clients) = (self.stage.lock(), hall.clients.lock());
        if *stage != Stage::Client && clients.has_room(self.remote) {
            self.seat.move_to(&clients);
            *stage = Stage::Client;
        }
    }
}
