//! Authenticated Animica sessions over QUIC, TCP and WebSocket.
//!
//! A [`Net`] listens and dials. Each connection is one task, which opens records, answers what belongs to the session
//! itself, and hands every other message to a [`Handler`]. A [`Peer`] queues messages in lanes that are bounded in
//! bytes, and the same task seals and sends them, the most urgent first.

mod accept;
mod config;
mod connection;
mod dial;
mod door;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod greet;
mod handler;
mod limits;
mod link;
mod local;
mod net;
mod outbox;
mod own_dials;
mod pace;
mod peer;
mod session;
mod sockets;
#[cfg(test)]
mod tests;

pub use config::{Buckets, NetConfig};
pub use door::PendingConnections;
pub use error::{CloseReason, DialError, DialFailure, ListenError};
pub use handler::{Handler, Liveness};
pub use link::quic::{UDP_BUFFER, udp_buffer};
pub use net::Net;
pub use peer::{Peer, PeerInfo, Traffic};
