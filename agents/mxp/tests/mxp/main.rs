//! MXP by itself: the vectors, and hubs on loopback with clients of both kinds.

mod crowds;
mod datagrams;
mod harness;
mod links;
mod streams;
mod vectors;
