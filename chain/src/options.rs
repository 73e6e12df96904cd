//! What an operator may choose. None of it changes which blocks are valid.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use animesh_wire::Share;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The bounds and policies of one node's chain.
#[derive(Clone, Debug)]
pub struct ChainOptions {
    /// The sum of the sizes of the pool's transactions.
    pub pool_bytes: usize,
    /// One sender's transactions in the pool.
    pub pool_txs_per_sender: usize,
    /// Hash shares in the pool. The default is twice what the eight blocks of their life can include.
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
            pool_bytes: 128 * MIB,
            pool_txs_per_sender: 1024,
            pool_shares: 8192,
            envelopes: EnvelopeBudget::default(),
            verifiers: BTreeMap::new(),
            max_reorg_depth: None,
            keep_bodies: None,
            cache_bytes: 8 * MIB,
        }
    }
}

/// The bytes that envelopes of types 1 to 4 may take. They cost nothing to make, so this is all that holds them back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EnvelopeBudget {
    /// What one peer may send at once. The default is two of the largest.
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
        Self { peer_burst: 512 * KIB, peer_rate: 8 * KIB, node_burst: 4 * MIB, node_rate: 64 * KIB }
    }
}

/// Judges the proofs of one type. It runs on a worker thread, and only for envelopes within the budget.
pub trait ProofVerifier: Send + Sync {
    /// Says why `envelope` is false, if it is. The peer that sent it is then punished.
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
