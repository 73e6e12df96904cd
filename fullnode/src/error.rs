//! Why the chain service refused what it was asked, or stopped.

use std::sync::Arc;

use animesh_chain::blobs::BlobError;
use animesh_chain::{Rejection, StoreError};
use animesh_p2p::Stopped;
use animesh_sync::blobs::FetchError;

/// A failure of a [`ChainService`](crate::ChainService).
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ChainError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error(transparent)]
    BlobFetch(Arc<FetchError>),
    #[error("the transaction does not pay for this data: it needs no `to`, and the data's commitment and size")]
    BlobNotPaid,
    #[error(
        "cannot mine {count} blocks at once: each early block makes the next one harder, and after more than {most} now \
         this network would all but stop; to mine any number on demand, use the regtest network"
    )]
    TooManyBlocks { count: u64, most: u64 },
    #[error("this node has no chain")]
    NoChain,
    #[error(transparent)]
    Stopped(#[from] Stopped),
}
