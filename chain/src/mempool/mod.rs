//! What waits for a block, or is only passed on. All of it is bounded, in memory, and told the time by its caller.

mod deferred;
mod envelopes;
mod local;
mod sender;
mod shares;
mod txs;

pub(crate) use envelopes::Envelopes;
pub use local::Delay;
pub(crate) use local::LocalTx;
pub(crate) use shares::SharePool;
pub(crate) use txs::Mempool;

/// Where a transaction comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The node's own user. It is pending until its nonce is spent, whether or not the mempool has room for it.
    Local,
    /// The network.
    Peer,
}
