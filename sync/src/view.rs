//! What the machine knows of the chain. It looks only at memory; what is on disk, the driver reads for it beforehand.

use std::sync::Arc;

use animesh_chain::{Chain, HeaderInfo, VerifiedTx};
use animesh_wire::{Hash, Height, Share};

/// The tip and the mempool. Every answer comes from memory, and another thread may change either between two calls.
pub trait ChainView {
    /// The best block.
    fn tip(&self) -> HeaderInfo;
    /// The height of the last block that no reorganisation may replace.
    fn final_height(&self) -> Height;
    /// A transaction in the mempool.
    fn mempool_tx(&self, hash: Hash) -> Option<VerifiedTx>;
    /// A share in the mempool.
    fn pending_share(&self, id: Hash) -> Option<Share>;
}

/// The stored headers. An answer may wait for the disk, so the machine never asks: see [`Stored`](crate::Stored).
pub trait HeaderStore: ChainView {
    /// A stored block, on the best chain or beside it. A stored block's ancestors are all stored.
    fn header(&self, hash: Hash) -> Option<HeaderInfo>;
    /// The hash of the best chain's block at `height`.
    fn hash_at(&self, height: Height) -> Option<Hash>;
}

impl ChainView for Arc<Chain> {
    fn tip(&self) -> HeaderInfo {
        Chain::tip(self)
    }

    fn final_height(&self) -> Height {
        Chain::final_height(self)
    }

    fn mempool_tx(&self, hash: Hash) -> Option<VerifiedTx> {
        Chain::mempool_tx(self, hash)
    }

    fn pending_share(&self, id: Hash) -> Option<Share> {
        Chain::pending_share(self, id)
    }
}

/// A read that fails looks like a block that we lack. The import that follows meets the same fault, and reports it.
impl HeaderStore for Arc<Chain> {
    fn header(&self, hash: Hash) -> Option<HeaderInfo> {
        Chain::header(self, hash).ok().flatten()
    }

    fn hash_at(&self, height: Height) -> Option<Hash> {
        self.header_at(height).ok().flatten().map(|info| info.header.hash())
    }
}
