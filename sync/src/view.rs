//! What the machine reads of the chain.

use std::sync::Arc;

use animesh_chain::{Chain, HeaderInfo, VerifiedTx};
use animesh_wire::{Hash, Height, Share};

/// The stored blocks and the pool. Another thread may change either between two calls.
pub trait ChainView {
    /// The best block.
    fn tip(&self) -> HeaderInfo;
    /// A stored block, on the best chain or beside it. A stored block's ancestors are all stored.
    fn header(&self, hash: Hash) -> Option<HeaderInfo>;
    /// The hash of the best chain's block at `height`.
    fn hash_at(&self, height: Height) -> Option<Hash>;
    /// The height of the last block that no reorganisation may replace.
    fn final_height(&self) -> Height;
    /// A transaction in the pool.
    fn pooled_tx(&self, hash: Hash) -> Option<VerifiedTx>;
    /// A share in the pool.
    fn pooled_share(&self, id: Hash) -> Option<Share>;
}

/// A read that fails looks like a block that we lack. The import that follows meets the same fault, and reports it.
impl ChainView for Chain {
    fn tip(&self) -> HeaderInfo {
        Chain::tip(self)
    }

    fn header(&self, hash: Hash) -> Option<HeaderInfo> {
        Chain::header(self, hash).ok().flatten()
    }

    fn hash_at(&self, height: Height) -> Option<Hash> {
        self.header_at(height).ok().flatten().map(|info| info.header.hash())
    }

    fn final_height(&self) -> Height {
        Chain::final_height(self)
    }

    fn pooled_tx(&self, hash: Hash) -> Option<VerifiedTx> {
        Chain::pooled_tx(self, hash)
    }

    fn pooled_share(&self, id: Hash) -> Option<Share> {
        Chain::pooled_share(self, id)
    }
}

impl<C: ChainView> ChainView for Arc<C> {
    fn tip(&self) -> HeaderInfo {
        C::tip(self)
    }

    fn header(&self, hash: Hash) -> Option<HeaderInfo> {
        C::header(self, hash)
    }

    fn hash_at(&self, height: Height) -> Option<Hash> {
        C::hash_at(self, height)
    }

    fn final_height(&self) -> Height {
        C::final_height(self)
    }

    fn pooled_tx(&self, hash: Hash) -> Option<VerifiedTx> {
        C::pooled_tx(self, hash)
    }

    fn pooled_share(&self, id: Hash) -> Option<Share> {
        C::pooled_share(self, id)
    }
}
