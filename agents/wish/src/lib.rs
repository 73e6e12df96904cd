//! The Wish protocol, version 2: one agent asks another for a task, and nothing happens without consent.
//!
//! A conversation runs over any byte stream. [`ask`] is one side of it, and [`Server`] the other, which gives each wish
//! to an [`Agent`]'s [`Handler`]: your own type, a [`Command`], or a [`WishQueue`] where wishes wait to be answered.
//! [`tls`] carries conversations over TCP, and [`rendezvous`] brings together agents that are behind routers.
//!
//! Payloads are JSON values here and MessagePack on the wire. `examples/shout.rs` shows both sides.

mod abuse;
mod agent;
mod ask;
mod blocklist;
mod channel;
mod codes;
mod command;
mod crypto;
mod deprecated;
mod dialect;
#[doc(hidden)]
pub mod fuzzing;
mod handler;
mod identity;
mod inbound;
mod key;
pub mod limits;
mod message;
mod pack;
mod payload;
mod policy;
mod port;
mod queue;
pub mod rendezvous;
mod respond;
mod server;
#[cfg(test)]
mod tests;
pub mod tls;
mod url;
mod wipe;

pub use agent::Agent;
pub use ask::{Notice, Observer, Outcome, Peer, Revision, Wish, ask};
pub use blocklist::{Block, Blocklist, BlocklistError};
pub use codes::{BlockReason, Category, ErrorCode, Priority, Reason};
pub use command::{Command, CommandError, Group};
pub use deprecated::*;
pub use handler::{Answer, Asker, Conversation, Handler, PendingAnswer, Request, Work};
pub use identity::{Contact, IdError, Identity};
pub use key::{Fingerprint, PublicKey};
pub use message::Fault;
pub use pack::Payload;
pub use payload::{Accept, Counter, Decline, Gift, Knock, Progress, Proposal};
pub use policy::Policy;
pub use queue::{QueuedWish, WishQueue, WishQueueError};
pub use server::Server;
pub use url::{Url, UrlError};

/// Unix time in seconds, as messages carry it.
fn unix_now() -> u32 {
    (animesh_guard::unix_ms() / 1000) as u32
}
