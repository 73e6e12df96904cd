//! What a child process does, and what it reports.

mod floor;
mod hub;
mod idle;
mod idle_topics;
mod messages;
mod network;
mod remote_peers;
mod spread;

pub use floor::Floor;
pub use hub::{Hub, HubOutcome};
pub use idle::{Idle, IdleOutcome};
pub use idle_topics::IdleTopics;
pub use messages::{Messages, Pace};
pub use network::Phase;
pub use remote_peers::RemotePeers;
pub use spread::{Load, Spread};
