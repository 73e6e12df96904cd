//! MXP by itself: the vectors, and hubs on loopback with clients of both kinds.

mod datagrams;
mod floods;
mod harness;
mod sessions;
mod streams;
mod vectors;
