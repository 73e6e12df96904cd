//! JSON-RPC over HTTP and WebSocket. Each group of methods is a table in a file of its own.

mod agent;
mod blob;
mod call;
mod chain;
mod dashboard;
mod discover;
mod feeds;
mod guard;
mod http;
mod limits;
mod method;
mod metrics;
mod miner;
mod molt;
mod mxp;
mod p2p;
mod seats;
mod shape;
mod socket;
mod tx;
mod wish;

pub use http::Server;

fn methods() -> impl Iterator<Item = &'static method::Method> {
    [
        chain::METHODS,
        tx::METHODS,
        p2p::METHODS,
        miner::METHODS,
        blob::METHODS,
        feeds::METHODS,
        discover::METHODS,
        dashboard::METHODS,
        agent::METHODS,
        molt::METHODS,
        mxp::METHODS,
        wish::METHODS,
    ]
    .into_iter()
    .flatten()
}
