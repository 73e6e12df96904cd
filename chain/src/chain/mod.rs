//! [`Chain`]: the store and the pools behind one handle.
//!
//! One writer at a time commits, and then shows its work to everyone at once. Readers and admission use the last
//! snapshot, so they never wait for a commit. Locks are taken in this order: `writer`, `txs`, `shares`, `envelopes`,
//! `snapshot`.

mod admit;
mod archive;
mod batch;
mod import;
mod local;
mod query;
mod search;
mod verify;

use std::path::Path;
use std::sync::Arc;

use animesh_wire::{Hash, Height};
use parking_lot::{Mutex, RwLock};
use redb::StorageBackend;
use redb::backends::InMemoryBackend;

pub use self::admit::PoolStats;
pub use self::archive::network_of_export;
pub use self::import::{Imported, Refused};
pub use self::query::TxStatus;
pub use self::verify::{Progress, Summary};
use crate::pool::{Envelopes, SharePool, TxPool};
use crate::store::{Fault, Snapshot, Store};
use crate::{ChainOptions, HeaderInfo, Network, StoreError, TxVerifier};

/// One node's blocks, ledger and pools. Share it between threads; every method takes `&self`.
pub struct Chain {
    network: Network,
    genesis: Hash,
    options: ChainOptions,
    verifier: TxVerifier,
    /// Held from the start of a commit until its snapshot is out.
    writer: Mutex<()>,
    /// Whoever holds this or `shares` sees the snapshot that the pool follows.
    txs: Mutex<TxPool>,
    shares: Mutex<SharePool>,
    envelopes: Mutex<Envelopes>,
    snapshot: RwLock<Arc<Snapshot>>,
    store: Store,
}

impl Chain {
    /// Opens the database file at `path`, or makes it. A file that is refused, or only read, is left as it was.
    pub fn open(path: impl AsRef<Path>, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        network.check()?;
        Self::new(Store::open(path.as_ref(), &network, options.cache_bytes)?, network, options)
    }

    /// Opens a database file that is there, with no need of the right to write to it. Every commit is refused.
    pub fn open_read_only(path: impl AsRef<Path>, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        network.check()?;
        Self::new(Store::open_read_only(path.as_ref(), &network, options.cache_bytes)?, network, options)
    }

    /// A chain that is gone when it is dropped.
    pub fn in_memory(network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        Self::on_backend(InMemoryBackend::new(), network, options)
    }

    /// A chain on any storage, for tests that make it fail.
    #[doc(hidden)]
    pub fn on_backend(file: impl StorageBackend, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        network.check()?;
        Self::new(Store::on(file, Path::new("(memory)"), &network, options.cache_bytes)?, network, options)
    }

    fn new(store: Store, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        let chain = Self {
            genesis: network.genesis().hash(),
            verifier: TxVerifier::new(&network),
            writer: Mutex::new(()),
            txs: Mutex::new(TxPool::new(&options)),
            shares: Mutex::new(SharePool::new(options.pool_shares)),
            envelopes: Mutex::new(Envelopes::new(options.envelopes)),
            snapshot: RwLock::new(Arc::new(store.snapshot()?)),
            network,
            options,
            store,
        };
        for (&height, &pinned) in &chain.network.checkpoints {
            if chain.header_at(height)?.is_some_and(|info| info.hash() != pinned) {
                return Err(StoreError::Checkpoint { path: chain.store.path().into(), height });
            }
        }
        chain.load_local_txs()?;
        chain.restore_local_shares()?;
        Ok(chain)
    }

    /// The rules that this chain follows.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// The hash of the block at height 0.
    pub fn genesis(&self) -> Hash {
        self.genesis
    }

    /// The last block of the best chain.
    pub fn tip(&self) -> HeaderInfo {
        self.snapshot.read().tip
    }

    /// The height up to which bodies have been pruned, in this run or an earlier one.
    pub fn pruned_height(&self) -> Option<Height> {
        Some(self.snapshot().tables.state.pruned_height).filter(|&height| height > Height(0))
    }

    /// How many of the latest blocks have their bodies and will keep them. `None` if all do.
    pub fn keeps_bodies(&self) -> Option<u64> {
        let left = self.pruned_height().map(|pruned| self.tip().height().0.saturating_sub(pruned.0));
        left.into_iter().chain(self.options.keep_bodies).min()
    }

    /// The height up to which the best chain is settled, by a checkpoint, the depth limit or pruning. A branch is taken
    /// only if it shares the block at this height.
    pub fn final_height(&self) -> Height {
        let snapshot = self.snapshot();
        batch::floor(&self.network, &self.options, snapshot.tip.height(), snapshot.tables.state.pruned_height).0
    }

    /// The failure that stopped all writing, if there was one. The node should then stop, with this message.
    pub fn fault(&self) -> Option<StoreError> {
        self.store.fault()
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.read().clone()
    }

    fn read<T>(&self, read: impl FnOnce(&Snapshot) -> Result<T, Fault>) -> Result<T, StoreError> {
        let snapshot = self.snapshot();
        self.store.guard(|| read(&snapshot))
    }
}

impl std::fmt::Debug for Chain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Chain({:?} at height {})", self.network.name, self.tip().height())
    }
}
