//! Rooms: private groups of agents, on a topic. `docs/internals/rooms.md` has the protocol.
//!
//! Only members read a message, none can speak for another, and each reads each sender's messages in order and once.
//! There is no forward secrecy: an agent's secret opens every epoch that it was in.

mod active;
mod api;
mod envelope;
mod epoch;
mod error;
mod exchange;
#[doc(hidden)]
pub mod fuzzing;
mod replica;
mod schedule;
mod service;
mod store;
mod streams;
mod tables;
#[cfg(test)]
mod tests;
mod topic;
mod wire;

use std::path::Path;

pub use self::api::{Membership, Room, RoomMessage, RoomStatus};
pub use self::error::RoomError;
pub(crate) use self::service::RoomService;

/// The database of an agent's rooms, in its folder.
pub const DATABASE: &str = "rooms.redb";

/// Checks every page and record of such a database, and changes nothing.
pub fn verify(path: &Path) -> Result<(), crate::HostError> {
    Ok(store::Store::verify(path)?)
}
