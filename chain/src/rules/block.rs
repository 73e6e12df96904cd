//! Whole blocks, and the rules that one meets whichever chain it is on.

use animesh_wire::limits::MAX_BLOCK_TX_BYTES;
use animesh_wire::{Block, Hash, Header, Share, merkle_root};
use foldhash::{HashSet, HashSetExt};

use crate::{Rejection, VerifiedTx};

/// A block with everything that it lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FullBlock {
    /// The header and the ids.
    pub block: Block,
    /// The transactions, in the block's order.
    pub txs: Vec<VerifiedTx>,
    /// The shares, in the block's order.
    pub shares: Vec<Share>,
}

impl FullBlock {
    /// The whole block, if `header` says that it lists nothing.
    pub fn empty(header: Header) -> Option<Self> {
        Block::empty(header).map(|block| Self { block, txs: Vec::new(), shares: Vec::new() })
    }

    /// The header.
    pub fn header(&self) -> &Header {
        self.block.header()
    }

    /// The header's hash.
    pub fn hash(&self) -> Hash {
        self.block.hash()
    }

    pub(crate) fn check_contents(&self) -> Result<(), Rejection> {
        let (txids, proofids) = (self.block.txids(), self.block.proofids());
        if !self.txs.iter().map(|tx| tx.hash()).eq(txids.iter().copied())
            || !self.shares.iter().map(Share::id).eq(proofids.iter().copied())
        {
            return Err(Rejection::Contents);
        }
        let mut seen = HashSet::with_capacity(txids.len() + proofids.len());
        if let Some(&id) = txids.iter().chain(proofids).find(|&id| !seen.insert(id)) {
            return Err(Rejection::Repeated(id));
        }
        let bytes = self.txs.iter().map(|tx| tx.size()).sum();
        if bytes > MAX_BLOCK_TX_BYTES {
            return Err(Rejection::BlockSize(bytes));
        }
        if let Some(share) = self.shares.iter().find(|share| share.proof_type() != Share::HASH_TYPE) {
            return Err(Rejection::ProofInBlock(share.proof_type()));
        }
        if da_root(&self.txs) != self.header().da_root {
            return Err(Rejection::DaRoot);
        }
        Ok(())
    }
}

pub(crate) fn da_root(txs: &[VerifiedTx]) -> Hash {
    merkle_root(&txs.iter().filter_map(|tx| Some(tx.blob()?.commitment)).collect::<Vec<_>>())
}
