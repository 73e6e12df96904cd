//! Seeded runs of the real machines in the simulator.

mod sync;
mod peering;
mod gossip;
mod model;
