//! Whole networks of the real gossip machine in the simulator, and an eager mesh to compare them with.

mod catalogue;
mod eager;
mod relay;
mod swarm;

pub use catalogue::Workload;
pub use relay::{Behaviour, Relay};
pub use swarm::{Outcome, Setup, Swarm};
