//! Authenticated Animica sessions over QUIC, TCP and WebSocket.
//!
//! A [`Net`] listens and dials. Each connection is one task, which opens records, answers what belongs to the session
//! itself, and hands every other message to a [`Handler`]. A [`Peer`] queues messages in lanes that are bounded in
//! bytes, and the same task seals and sends them, the most urgent first.

mod accept;
mod admission;
mod bandwidth;
mod config;
mod connection;
mod dial;
mod error;
mod handler;
mod handshake;
mod limits;
mod link;
mod local;
mod net;
mod outbox;
mod own_dials;
mod peer;
#[allow(missing_docs, reason = "it is public only for the fuzz targets")]
mod session;
mod slow_signer;
mod sockets;
#[cfg(test)]
mod tests;

pub use admission::PendingConnections;
pub use config::{Buckets, NetConfig};
pub use error::{CloseReason, DialError, DialFailure, ListenError};
pub use handler::{Handler, Liveness};
pub use link::quic::{UDP_BUFFER, udp_buffer};
pub use net::Net;
pub use peer::{Peer, PeerInfo, Traffic};

/// The session machine, for the targets in `fuzz/`.
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::session::{Action, Session};
}
