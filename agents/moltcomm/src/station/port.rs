//! Who may stay connected. Nobody is refused.
//!
//! A connection moves on from newcomer to sender to registered client, and a crowd displaces only those of its own kind.

use std::net::{IpAddr, SocketAddr};

use animesh_guard::{Listener, PendingLimiter, Permit};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use super::link::Kind;
use super::{Station, Stream};
use crate::limits::{MAX_CLIENTS, MAX_CONNECTIONS_PER_ADDRESS, MAX_NEWCOMERS, MAX_SENDERS};

pub(super) struct Hall {
    newcomers: PendingLimiter,
    senders: PendingLimiter,
    /// Locked from the look for room to the move, so that no client displaces another.
    clients: Mutex<PendingLimiter>,
}

impl Hall {
    pub(super) fn new() -> Self {
        let [newcomers, senders, clients] = [MAX_NEWCOMERS, MAX_SENDERS, MAX_CLIENTS]
            .map(|seats| PendingLimiter::new(seats, MAX_CONNECTIONS_PER_ADDRESS));
        Self { newcomers, senders, clients: clients.into() }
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

impl Station {
    /// Serves whoever connects to `listener`.
    pub fn listen(&self, listener: TcpListener) {
        let (station, hall) = (self.clone(), &self.0.hall);
        let mut listener = Listener::new(listener, "MoltComm", &hall.newcomers).or_else(&hall.senders);
        self.spawn(async move {
            loop {
                let (stream, remote) = listener.accept().await;
                station.welcome(stream.local_addr().ok(), stream, remote);
            }
        });
    }

    /// Serves a client at `remote` over any stream.
    pub fn serve_client(&self, stream: impl Stream, remote: SocketAddr) {
        self.welcome(None, stream, remote);
    }

    fn welcome(&self, local: Option<SocketAddr>, stream: impl Stream, remote: SocketAddr) {
        let (remote, stage) = (remote.ip(), Mutex::new(Stage::Newcomer));
        let visitor = Visitor { remote, local, seat: self.0.hall.newcomers.enter(remote), stage };
        self.spawn(self.attach(Kind::Client(visitor), stream).1);
    }
}
