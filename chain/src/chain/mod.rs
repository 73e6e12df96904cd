//! [`Chain`]: the store and the pools behind one handle.
//!
//! One writer at a time commits, and then shows its work to everyone at once. Readers and admission use the last
//! snapshot, so they never wait for a commit. Locks are taken in this order: `writer`, `txs`, `shares`, `envelopes`,
//! `published`.

mod archive;
mod batch;
mod import;
mod pools;
mod query;
mod verify;

use std::path::Path;

use animesh_store::{Check, Database, Mode, Options};
use animesh_wire::{ConnectionId, Hash, Share, Tx, cbor};
use redb::StorageBackend;
use redb::backends::InMemoryBackend;

pub use self::archive::network_of_export;
pub use self::batch::Refused;
pub use self::import::Imported;
use self::pools::Pools;
pub use self::query::{MempoolStats, TxStatus};
pub use self::verify::{Progress, Summary};
use crate::rules::share::share_header;
use crate::store::{self, Store};
use crate::{
    ChainOptions, FullBlock, Network, Origin, Rejection, StoreError, TxVerifier, VerifiedTx, is_from_the_future,
};

/// One node's blocks, ledger and pools. Share it between threads; every method takes `&self`.
pub struct Chain {
    network: Network,
    genesis: Hash,
    options: ChainOptions,
    verifier: TxVerifier,
    pools: Pools,
    store: Store,
}

impl Chain {
    /// Opens the database file at `path`, or makes it. A file that is refused, or only read, is left as it was.
    pub fn open(path: impl AsRef<Path>, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        network.check()?;
        let db = Database::open_or_create(path.as_ref(), db_options(&options), |txn| store::init(txn, &network))?;
        Self::new(db, network, options)
    }

    /// Opens a database file that is there, with no need of the right to write to it. Every commit is refused.
    pub fn open_read_only(path: impl AsRef<Path>, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        network.check()?;
        Self::new(Database::open(path.as_ref(), Mode::ReadOnly, db_options(&options))?, network, options)
    }

    /// A chain that is gone when it is dropped.
    pub fn in_memory(network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        Self::on_backend(InMemoryBackend::new(), network, options)
    }

    /// A chain on any storage, for tests that make it fail.
    #[doc(hidden)]
    pub fn on_backend(file: impl StorageBackend, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        network.check()?;
        let db =
            Database::on_backend(file, Path::new("(memory)"), db_options(&options), |txn| store::init(txn, &network))?;
        Self::new(db, network, options)
    }

    fn new(db: Database, network: Network, options: ChainOptions) -> Result<Self, StoreError> {
        let store = Store::new(db, &network)?;
        for (&height, &pinned) in network.checkpoints.range(..=store.snapshot().tip.height()) {
            if store.read(|snapshot| snapshot.tables.best_at(height))?.info.hash() != pinned {
                return Err(StoreError::Checkpoint { path: store.path().into(), height });
            }
        }
        let (verifier, pools) = (TxVerifier::new(&network), Pools::load(&store, &network, &options)?);
        Ok(Self { genesis: network.genesis().hash(), network, options, verifier, pools, store })
    }

    /// Stores `blocks`, each after its parent, and moves the tip to the best chain. It stops at the first that it
    /// refuses, and keeps those before. All is on disk when it returns; after an error, none of it need be.
    pub fn import(&self, blocks: Vec<FullBlock>, now_ms: u64) -> Result<Imported, StoreError> {
        let _writer = self.store.writer.lock();
        let (mut imported, recent) = (Imported::default(), self.store.snapshot().recent.clone());
        let change = self.store.write(|tables| {
            let parts = (&self.network, &self.options, &self.pools);
            let change = import::write_blocks(parts, recent, tables, &blocks, now_ms, &mut imported)?;
            let is_changed = change.is_some();
            Ok((change, is_changed))
        })?;
        if let Some(change) = change {
            (imported.returned, imported.returned_shares) =
                self.pools.follow(&self.store, &self.network, change, now_ms)?;
            imported.returned.extend(self.pools.readmit_local_txs(&self.store)?);
        }
        Ok(imported)
    }

    /// Checks the rules that do not depend on the ledger, and the signature, unless the mempool has done so.
    pub fn verify_tx(&self, tx: Tx) -> Result<VerifiedTx, Rejection> {
        self.mempool_tx(tx.hash()).map_or_else(|| self.verifier.verify(tx), Ok)
    }

    /// Takes a transaction into the mempool. A peer's signature is checked last, so that a useless one costs little.
    /// No lock is held over that check or a read of the disk.
    ///
    /// One of the user's own outlives the process only after [`Chain::keep_local`].
    pub fn admit_tx(&self, tx: Tx, origin: Origin, now_ms: u64) -> Result<(), Rejection> {
        self.verifier.check_fields(&tx)?;
        if tx.fee.0 < tx.size() {
            return Err(Rejection::FeeFloor { least: least_fee(&tx), found: tx.fee.0 });
        }
        let (from, nonce) = (tx.from, tx.nonce);
        let tx = match origin {
            Origin::Local => self.verify_tx(tx)?,
            Origin::Peer => {
                let (mut pool, account) = self.pools.with_account(&self.store, from)?;
                pool.check(&tx, account, origin).inspect_err(|rule| pool.on_refusal(&tx, account, rule, now_ms))?;
                drop(pool);
                self.verifier.verify(tx)?
            }
        };
        let (mut pool, account) = self.pools.with_account(&self.store, from)?;
        match origin {
            Origin::Local => pool.submit(tx, account)?,
            Origin::Peer => pool
                .insert(tx.clone(), account, origin, now_ms)
                .inspect_err(|rule| pool.on_refusal(&tx, account, rule, now_ms))?,
        }
        // It may have filled a gap, or freed funds.
        if let Some(next) = nonce.checked_add(1) {
            pools::readmit_sender(&self.store, &mut pool, from, next, &mut Vec::new())?;
        }
        Ok(())
    }

    /// The peers' transactions that were evicted, or refused for a cause that has passed, and that could be mined if
    /// they were fetched again now. One that does not come is named again after a pause, which doubles each time.
    pub fn txs_to_refetch(&self, now_ms: u64) -> Vec<Hash> {
        self.pools.txs.lock().take_due(now_ms)
    }

    /// Takes a hash share into the pool, or another envelope for relay. `source` is `None` for the user's own.
    pub fn admit_share(&self, share: Share, source: Option<ConnectionId>, now_ms: u64) -> Result<(), Rejection> {
        let origin = if source.is_some() { Origin::Peer } else { Origin::Local };
        if share.proof_type() != Share::HASH_TYPE {
            self.pools.envelopes.lock().charge(&share, source, now_ms)?;
            if let Some(verifier) = self.options.verifiers.get(&share.proof_type()) {
                verifier.verify(&share).map_err(Rejection::Proof)?;
            }
            return self.pools.envelopes.lock().insert(share, origin, now_ms);
        }
        let header = share_header(&self.network, &share)?;
        let mut pool = self.pools.shares.lock();
        let checked = self.store.published.read().recent.check(&self.network, share.id(), &header);
        match checked {
            Ok(()) if is_from_the_future(&header, now_ms) => Err(Rejection::Future),
            Ok(()) => pool.insert(share, header, origin),
            Err(Rejection::ShareParent) => {
                drop(pool);
                // The parent may also have become the tip just now, and then a second try succeeds.
                let is_stale = self.header(header.parent)?.is_some()
                    && self.store.published.read().recent.check_unpaid(share.id(), &header).is_err();
                Err(if is_stale { Rejection::ShareParent } else { Rejection::UnknownParent })
            }
            Err(rule) => Err(rule),
        }
    }

    /// Makes admitted submissions outlive the process, in one commit. Acknowledge them to the user only after this.
    pub fn keep_local(&self, txs: &[Tx], shares: &[Share]) -> Result<(), StoreError> {
        self.pools.keep_local(&self.store, txs, shares)
    }

    /// Drops what has waited for 30 minutes. It is cheap when there is nothing to drop.
    pub fn expire(&self, now_ms: u64) {
        self.pools.txs.lock().expire(now_ms);
        self.pools.envelopes.lock().expire(now_ms);
    }

    /// Checks the whole store and changes nothing. Commits wait while its pages are checked.
    ///
    /// Where bodies are pruned, their headers and the coin supply are checked, and the replay starts after them.
    pub fn verify(&self, progress: impl FnMut(Progress)) -> Result<Summary, StoreError> {
        verify::verify(&self.store, &self.network, &self.verifier, progress)
    }
}

impl std::fmt::Debug for Chain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Chain({:?} at height {})", self.network.name, self.tip().height())
    }
}

/// The lowest fee with which `tx` meets the relay floor. The fee's own bytes count towards the size.
fn least_fee(tx: &Tx) -> u64 {
    let bytes = |fee: u64| cbor::encode(&fee).len() as u64;
    let rest = tx.size() - bytes(tx.fee.0);
    rest + bytes(rest + bytes(rest))
}

fn db_options(options: &ChainOptions) -> Options {
    Options { cache_bytes: options.cache_bytes, check: Check::OnRead }
}
