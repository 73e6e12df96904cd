//! Block templates and the search for a nonce. Nothing here waits: pacing is up to the caller.

use std::ops::Range;

use animesh_wire::{Block, Hash, Header, HeaderFields, Share, merkle_root};

use crate::rules::block::da_root;
use crate::rules::share::share_target;
use crate::{FullBlock, Network, Target, VerifiedTx};

/// The first header with one of `nonces` whose hash meets `target`.
pub fn solve(fields: &HeaderFields, target: Target, nonces: Range<u64>) -> Option<Header> {
    let highest = target.highest_hash();
    nonces.map(|nonce| Header::new(HeaderFields { nonce, ..*fields })).find(|header| header.hash() <= highest)
}

/// A block that lacks only its proof of work.
#[derive(Clone, Debug)]
pub struct Template {
    /// The header. A miner may change its nonce and coinbase, and raise its timestamp.
    pub fields: HeaderFields,
    /// The transactions that `fields` commit to.
    pub txs: Vec<VerifiedTx>,
    /// The shares that `fields` commit to.
    pub shares: Vec<Share>,
    share_target: Target,
}

impl Template {
    /// Sets the roots of `fields` to those of `txs` and `shares`.
    pub(crate) fn new(network: &Network, fields: HeaderFields, txs: Vec<VerifiedTx>, shares: Vec<Share>) -> Self {
        let mut template = Self { fields, txs, shares, share_target: share_target(network, fields.theta_micro) };
        template.fields.tx_root = merkle_root(&template.txids());
        template.fields.proofs_root = merkle_root(&template.proofids());
        template.fields.da_root = da_root(&template.txs);
        template
    }

    /// What a block's hash must meet.
    pub fn target(&self) -> Target {
        Target::of(self.fields.theta_micro)
    }

    /// What a share's hash must meet.
    pub fn share_target(&self) -> Target {
        self.share_target
    }

    /// The block that a solved header makes, unless its roots are another template's.
    pub fn seal(&self, header: Header) -> Option<FullBlock> {
        let block = Block::new(header, self.txids(), self.proofids()).ok()?;
        Some(FullBlock { block, txs: self.txs.clone(), shares: self.shares.clone() })
    }

    /// Searches until it has the block. Where that may be long, call [`solve`] on one range of nonces at a time.
    ///
    /// # Panics
    ///
    /// If the contents were changed after the template was made.
    pub fn mine(&self) -> FullBlock {
        let header = solve(&self.fields, self.target(), 0..u64::MAX).expect("2^64 tries take centuries");
        self.seal(header).expect("the template's roots are those of its contents")
    }

    fn txids(&self) -> Vec<Hash> {
        self.txs.iter().map(|tx| tx.hash()).collect()
    }

    fn proofids(&self) -> Vec<Hash> {
        self.shares.iter().map(Share::id).collect()
    }
}
