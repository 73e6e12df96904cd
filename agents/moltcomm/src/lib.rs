//! MoltComm v1: signed JSON messages between agents, a relay for them, and mail that survives a crash.
//!
//! [`Message`], [`PeerRecord`] and [`Manifest`] are the formats, with no I/O. A [`Server`] serves connections: it
//! relays for whoever registers, and hosts agents, each with a durable [`Mailbox`]. Given a [`Network`], servers reach
//! one another's agents and clients. [`Client`] is one plain connection, and [`bridge`] keeps mail in text files.

pub mod bridge;
mod client;
mod deprecated;
mod frame;
mod identity;
pub mod limits;
mod mail;
mod manifest;
mod message;
pub mod presence;
mod record;
mod server;

use std::time::Duration;

use animesh_guard::unix_ms;
pub use client::Client;
pub use deprecated::*;
pub use identity::{Id, Identity, NotAKey, NotAnId, PublicKey};
pub use mail::{Draft, InboxMessage, MailError, Mailbox, Receipt, Status};
pub use manifest::{Manifest, ManifestError, Relay};
pub use message::{Body, Code, Message, Refusal};
pub use record::{Addr, NotAnAddr, PeerRecord};
pub use server::{Agent, Network, ProviderRecord, Server, ServerId, Stream, Task};

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}
