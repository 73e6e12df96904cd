//! Many nodes at once: the simulator and real sockets.

pub mod gossip;
pub mod sim;
pub mod sync;
pub mod topics;
