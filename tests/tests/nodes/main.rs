//! Whole nodes on real sockets.

mod blobs;
mod circuits;
mod harness;
mod keyless;
mod moltcomm;
mod nat;
mod peering;
mod plain_peer;
mod refetching;
mod relay;
mod rpc;
mod rpc_limits;
mod services;
mod serving;
mod storage;
mod subscriptions;
mod sync;
mod verifiers;
