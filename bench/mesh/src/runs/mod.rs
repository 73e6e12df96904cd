//! What a child process does, and what it reports.

mod crowd;
mod floor;
mod hub;
mod idle;
mod spread;

pub use crowd::Crowd;
pub use floor::Floor;
pub use hub::{Hub, HubOutcome};
pub use idle::{Idle, IdleOutcome};
pub use spread::{Load, Phase, Spread};
