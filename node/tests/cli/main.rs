//! The built program, used as a person or a script would use it. Every node listens on loopback, on a free port.
#![cfg(unix)]

mod agents;
mod bad_input;
mod blobs;
mod chain;
mod crashes;
mod devnet;
mod harness;
mod moltcomm;
mod mxp;
mod pairing;
mod peers;
mod reference;
mod running;
mod settings;
mod storage;
mod wallet;
mod wish;
