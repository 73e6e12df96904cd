//! Seeded runs of the real machines in the simulator.

mod circuits;
mod gossip;
mod model;
mod peering;
mod sync;
mod topics;
