//! What an operator may choose. None of it changes which blocks are valid.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use animesh_wire::Share;

use crate::limits::{
    ENVELOPE_NODE_BURST, ENVELOPE_NODE_RATE, ENVELOPE_PEER_BURST, ENVELOPE_PEER_RATE, MEMPOOL_BYTES,
    MEMPOOL_TXS_PER_SENDER, POOL_SHARES,
};

/// The bounds and policies of one node's chain.
#[derive(Clone, Debug)]
pub struct ChainOptions {
    /// The sum of the sizes of the mempool's transactions.
    pub pool_bytes: usize,
    /// One sender's transactions in the mempool.
    pub pool_txs_per_sender: usize,
    /// Hash shares in the pool.
    pub pool_shares: usize,
    /// How much is relayed of the proofs that never enter a block.
    pub envelopes: EnvelopeBudget,
    /// The checks for those proofs, by type. A type without one is relayed on its envelope alone.
    pub verifiers: BTreeMap<u64, Arc<dyn ProofVerifier>>,
    /// The most blocks that a reorganisation may take back.
    pub max_reorg_depth: Option<u64>,
    /// Prunes the bodies of all but about this many latest blocks, which is then also the deepest reorganisation.
    pub keep_bodies: Option<u64>,
    /// The database's cache of pages. The operating system has its own behind it, so a small one will do.
    pub cache_bytes: usize,
}

impl Default for ChainOptions {
    fn default() -> Self {
        Self {
            pool_bytes: MEMPOOL_BYTES,
            pool_txs_per_sender: MEMPOOL_TXS_PER_SENDER,
            pool_shares: POOL_SHARES,
            envelopes: EnvelopeBudget::default(),
            verifiers: BTreeMap::new(),
            max_reorg_depth: None,
            keep_bodies: None,
            cache_bytes: 8 << 20,
        }
    }
}

/// The bytes that envelopes of types 1 to 4 may take. They cost nothing to make, so this is all that holds them back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EnvelopeBudget {
    /// What one peer may send at once.
    pub peer_burst: usize,
    /// What one peer may send each second in the long run.
    pub peer_rate: usize,
    /// What the node takes at once from all sources, and the most that it holds.
    pub node_burst: usize,
    /// What the node takes each second in the long run.
    pub node_rate: usize,
}

impl Default for EnvelopeBudget {
    fn default() -> Self {
        Self {
            peer_burst: ENVELOPE_PEER_BURST,
            peer_rate: ENVELOPE_PEER_RATE,
            node_burst: ENVELOPE_NODE_BURST,
            node_rate: ENVELOPE_NODE_RATE,
        }
    }
}

/// Judges the proofs of one type. It runs on a worker thread, and only for envelopes within the budget.
pub trait ProofVerifier: Send + Sync {
    /// Says why `envelope` is false, if it is. It is then not relayed, as after a panic. The peer that sent it
    /// loses no score, since it may have no verifier.
    fn verify(&self, envelope: &Share) -> Result<(), String>;
}

impl<F: Fn(&Share) -> Result<(), String> + Send + Sync> ProofVerifier for F {
    fn verify(&self, envelope: &Share) -> Result<(), String> {
        self(envelope)
    }
}

impl fmt::Debug for dyn ProofVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProofVerifier")
    }
}
