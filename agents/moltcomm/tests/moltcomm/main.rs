//! The crate by itself, against the vectors, over loopback TCP, and on real files.

mod bridge;
mod floods;
mod harness;
mod mail;
mod relay;
mod vectors;
