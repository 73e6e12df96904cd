//! The rendezvous: a server that tells two agents where the other is, so that they can punch a hole between them.
//!
//! It sees who looks for whom, and never a conversation. It hands out only the addresses that it has seen connections
//! come from, so it cannot be made to point anyone at a third party.

mod broker;
mod client;
#[doc(hidden)]
pub(crate) mod fuzzing;
mod message;
mod server;

pub use client::{connect, stay_registered};
pub use server::serve;
