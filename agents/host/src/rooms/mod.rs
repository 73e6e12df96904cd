//! Rooms: private groups of agents, on a topic. `docs/internals/rooms.md` has the protocol.
//!
//! Only members read a message, none can speak for another, and each reads each sender's messages in order and once.
//! There is no forward secrecy: an agent's secret opens every epoch that it was in.

mod active;
mod agent_rooms;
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
mod stream_limits;
mod streams;
mod tables;
mod task;
#[cfg(test)]
mod tests;
mod topic;
mod types;
mod wire;

use std::path::Path;

pub use self::api::Room;
pub use self::error::RoomError;
pub(crate) use self::service::RoomService;
pub use self::tables::DATABASE;
pub use self::types::{Membership, RoomMessage, RoomStatus};

/// Checks every page and record of such a database, and changes nothing.
pub fn verify(path: &Path) -> Result<(), crate::HostError> {
    Ok(store::Store::verify(path)?)
}
