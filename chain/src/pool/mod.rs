//! What waits for a block, or is only passed on. All of it is bounded, in memory, and told the time by its caller.

mod envelopes;
mod sender;
mod shares;
mod txs;

pub(crate) use envelopes::Envelopes;
pub(crate) use shares::SharePool;
pub(crate) use txs::TxPool;

/// Where a transaction comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The node's own user. It does not expire, and no peer's transaction pushes it out of a full pool.
    Local,
    /// The network.
    Peer,
}
