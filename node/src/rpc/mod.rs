//! JSON-RPC over HTTP and WebSocket. Each group of methods is a table in a file of its own.

mod agent;
mod blob;
mod call;
mod chain;
mod discover;
mod feeds;
mod guard;
mod http;
mod miner;
mod p2p;
mod socket;
mod tx;

pub(crate) use http::Server;

fn methods() -> impl Iterator<Item = &'static call::Method> {
    [
        chain::METHODS,
        tx::METHODS,
        p2p::METHODS,
        miner::METHODS,
        blob::METHODS,
        feeds::METHODS,
        discover::METHODS,
        agent::METHODS,
    ]
    .into_iter()
    .flatten()
}
