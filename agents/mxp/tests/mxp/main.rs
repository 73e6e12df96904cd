//! MXP by itself: the vectors, and hubs on loopback with clients of both kinds.

mod datagrams;
mod harness;
mod links;
mod streams;
mod vectors;
