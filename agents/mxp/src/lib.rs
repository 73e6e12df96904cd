//! MXP: agents register, find one another by capability, and exchange calls, events and streams.
//!
//! A *session* is any ordered byte stream of [`Frame`]s, or the datagrams of one local socket. A [`Hub`] keeps the
//! registry and passes frames between its sessions, and through a [`Network`] to other hubs. A [`Port`] gives it
//! sessions from QUIC and from bare datagrams. A [`Client`] is the other end of a session: a caller, an agent, or both.

mod client;
mod deprecated;
mod fault;
mod frame;
mod handler;
mod hub;
pub mod limits;
mod network;
mod payload;
mod port;
mod registry;
mod session;
mod switch;
mod url;

pub use client::{Call, Client, Incoming, Message, Options, StreamReceiver, StreamSender};
pub use deprecated::*;
pub use fault::{Code, Fault};
pub use frame::{Flags, Frame, FrameError, Header, Kind, TraceId};
pub use hub::Hub;
pub use network::{Claim, Network, NodeId, Pipe, Standalone, Task};
pub use payload::Direction;
pub use port::{Certificate, ConnectError, Fingerprint, Port, Trust};
pub use registry::{Discovered, Record, Registration, Search, Status};
pub use session::Writer;
pub use switch::{Latency, Stats};
pub use url::{Url, UrlError};
pub use uuid::Uuid;

/// A random id, for an agent or a stream.
pub fn random_id() -> Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}
