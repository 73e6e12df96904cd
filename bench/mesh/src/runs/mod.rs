//! What a child process does, and what it reports.

mod floor;
mod hub;
mod idle;
mod remote_peers;
mod spread;

pub use floor::Floor;
pub use hub::{Hub, HubOutcome};
pub use idle::{Idle, IdleOutcome};
pub use remote_peers::RemotePeers;
pub use spread::{Load, Phase, Spread};
