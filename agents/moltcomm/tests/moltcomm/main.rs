//! The crate by itself, against the vectors, over loopback TCP, and on real files.

mod bridge;
mod crowds;
mod harness;
mod mail;
mod relay;
mod vectors;
