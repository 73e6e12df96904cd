//! Whole networks of the real gossip machine in the simulator, and an eager mesh to compare them with.

mod behaviour;
mod blobs;
mod catalogue;
mod eager;
mod relay;
mod swarm;

pub use behaviour::Behaviour;
pub use catalogue::Workload;
pub use relay::Relay;
pub use swarm::{Outcome, Setup, Swarm};
