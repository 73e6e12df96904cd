//! The handlers, a file for each group of methods.

mod agent;
mod blob;
mod chain;
mod discover;
mod miner;
mod molt;
mod mxp;
mod p2p;
mod room;
mod service;
mod subscribe;
mod topic;
mod tx;
mod wish;

use super::handler::Handler;

pub(super) fn handlers() -> Vec<Handler> {
    let groups = [
        chain::handlers,
        tx::handlers,
        p2p::handlers,
        miner::handlers,
        blob::handlers,
        topic::handlers,
        subscribe::handlers,
        super::dashboard::handlers,
        agent::handlers,
        molt::handlers,
        mxp::handlers,
        wish::handlers,
        room::handlers,
        service::handlers,
    ];
    let mut handlers = Vec::from_iter(groups.into_iter().flat_map(|group| group()));
    handlers.push(discover::handler(&handlers));
    handlers
}
