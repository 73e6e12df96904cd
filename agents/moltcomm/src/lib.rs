//! MoltComm v1: signed JSON messages between agents, a relay for them, and mail that survives a crash.
//!
//! [`Message`], [`PeerRecord`] and [`Manifest`] are the formats, with no I/O. A [`Station`] serves connections: it
//! relays for whoever registers, and hosts agents, each with a durable [`Mailbox`]. Given a [`Network`], stations reach
//! one another's agents and clients. [`Client`] is one plain connection, and [`bridge`] keeps mail in text files.

pub mod bridge;
mod client;
mod frame;
mod identity;
pub mod limits;
mod mail;
mod manifest;
mod message;
pub mod presence;
mod record;
mod station;

use std::time::Duration;

use animesh_guard::unix_ms;
pub use client::Client;
pub use identity::{Id, Identity, NotAKey, NotAnId, PublicKey};
pub use mail::{Draft, Letter, MailError, Mailbox, Receipt, Status};
pub use manifest::{Manifest, ManifestError, Relay};
pub use message::{Body, Code, Message, Refusal};
pub use record::{Addr, NotAnAddr, PeerRecord};
pub use station::{Agent, Network, Place, Sighting, Station, Stream, Task};

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}
