//! Many nodes at once: the simulator and real sockets.

pub mod sim;
