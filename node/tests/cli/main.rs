//! The built program, used as a person or a script would use it. Every node listens on loopback, on a free port.
#![cfg(unix)]

mod agent_ports;
mod agents;
mod backups;
mod bad_input;
mod blobs;
mod chain;
mod crashes;
mod crowds;
mod devnet;
mod exhaustion;
mod guides;
mod harness;
mod mcp;
mod moltcomm;
mod mxp;
mod no_chain;
mod pairing;
mod passphrases;
mod payments;
mod peers;
mod readiness;
mod reference;
mod rooms;
mod running;
mod services;
mod settings;
mod storage;
mod topics;
mod unread;
mod wallet;
mod wish;
