//! Seeded runs of the real machines in the simulator.

mod circuits;
mod sync;
mod peering;
mod gossip;
mod model;
