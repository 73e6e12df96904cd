//! Consensus: what makes a header, transaction, share or block valid. No I/O, no clock, and only checked integers.

pub(crate) mod block;
pub(crate) mod header;
pub(crate) mod ledger;
pub(crate) mod share;
pub(crate) mod tx;
pub(crate) mod work;
