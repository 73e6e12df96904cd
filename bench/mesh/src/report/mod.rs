//! Which runs make up each table.

mod gossip;
mod one_node;
mod samples;
pub mod topics;

pub use gossip::{bytes, degrees, gossip, transports};
pub use one_node::{hub, idle, stall};
