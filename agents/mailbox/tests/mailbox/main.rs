//! The two servers and pairing, over real sockets on loopback.

mod commands;
mod faults;
mod harness;
mod limits;
mod pairing;
mod relay;
mod websocket;
