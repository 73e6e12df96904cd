//! Questions about blocks, accounts and the pools. Each answer comes from one snapshot, and is never a damaged record.

use std::ops::RangeInclusive;

use animesh_wire::limits::MAX_LOCATORS;
use animesh_wire::{Address, Block, Hash, Header, Height, Share, Tx};

use super::{Chain, batch, pools};
use crate::store::{Fault, Snapshot, StoredBlock};
use crate::{Account, Delay, FullBlock, HeaderInfo, Network, StoreError, Template, VerifiedTx};

/// The most hashes in a locator.
const LOCATOR_LEN: usize = 32;
/// A locator names this many latest blocks, since most forks are that shallow, and then takes ever longer steps.
const DENSE_LOCATORS: usize = 8;

/// How full the pools are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MempoolStats {
    /// Pending transactions.
    pub count: usize,
    /// The sum of their sizes.
    pub bytes: usize,
    /// The most that `bytes` can be.
    pub capacity: usize,
    /// Whether it is nearly full of transactions that can be mined now.
    pub is_congested: bool,
    /// Hash shares that wait for a block.
    pub shares: usize,
}

/// Where a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TxStatus {
    /// Neither pending nor in a kept body of the best chain.
    Unknown,
    /// In the mempool, or submitted here with a nonce that is not spent.
    Pending,
    /// On the best chain.
    Mined {
        /// The height of its block.
        height: Height,
        /// The hash of its block.
        block: Hash,
    },
}

impl Snapshot {
    /// A block on any branch that is not known to be invalid.
    fn find(&self, hash: Hash) -> Result<Option<StoredBlock>, Fault> {
        Ok(self.tables.find_block(hash)?.filter(|block| !block.invalid))
    }

    fn find_best(&self, hash: Hash) -> Result<Option<StoredBlock>, Fault> {
        match self.find(hash)? {
            Some(block) if self.tables.is_best(&block)? => Ok(Some(block)),
            _ => Ok(None),
        }
    }

    fn at(&self, height: Height) -> Result<Option<StoredBlock>, Fault> {
        (height <= self.tip.height()).then(|| self.tables.best_at(height)).transpose()
    }

    fn block(&self, block: Option<StoredBlock>) -> Result<Option<Block>, Fault> {
        block.filter(|block| self.tables.has_body(block)).map(|block| self.tables.block(&block)).transpose()
    }
}

impl Chain {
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
        self.store.published.read().tip
    }

    /// The height up to which bodies have been pruned, in this run or an earlier one.
    pub fn pruned_height(&self) -> Option<Height> {
        Some(self.store.snapshot().tables.state.pruned_height).filter(|&height| height > Height(0))
    }

    /// How many of the latest blocks have their bodies and will keep them. `None` if all do.
    pub fn keeps_bodies(&self) -> Option<u64> {
        let left = self.pruned_height().map(|pruned| self.tip().height().0.saturating_sub(pruned.0));
        left.into_iter().chain(self.options.keep_bodies).min()
    }

    /// The height up to which the best chain is settled, by a checkpoint, the depth limit or pruning. A branch is taken
    /// only if it shares the block at this height.
    pub fn final_height(&self) -> Height {
        let snapshot = self.store.snapshot();
        batch::floor(&self.network, &self.options, snapshot.tip.height(), snapshot.tables.state.pruned_height).0
    }

    /// The failure that stopped all writing, if there was one. The node should then stop, with this message.
    pub fn fault(&self) -> Option<StoreError> {
        self.store.fault()
    }

    /// The header of a stored block, on any branch that is not known to be invalid.
    pub fn header(&self, hash: Hash) -> Result<Option<HeaderInfo>, StoreError> {
        self.store.read(|snapshot| Ok(snapshot.find(hash)?.map(|block| block.info)))
    }

    /// The best chain's header at `height`.
    pub fn header_at(&self, height: Height) -> Result<Option<HeaderInfo>, StoreError> {
        self.store.read(|snapshot| Ok(snapshot.at(height)?.map(|block| block.info)))
    }

    /// At most 32 hashes of the best chain, from the tip back to genesis.
    pub fn locator(&self) -> Result<Vec<Hash>, StoreError> {
        self.store.read(|snapshot| {
            let (mut locator, mut height, mut step) = (Vec::new(), snapshot.tip.height().0, 1);
            while height > 0 && locator.len() < LOCATOR_LEN - 1 {
                locator.push(snapshot.tables.best_at(Height(height))?.info.hash());
                step *= if locator.len() < DENSE_LOCATORS { 1 } else { 2 };
                height = height.saturating_sub(step);
            }
            locator.push(self.genesis);
            Ok(locator)
        })
    }

    /// Up to `max` headers of the best chain, after the first locator that is on it (or else after genesis), and ending
    /// with `stop` if that comes first.
    pub fn headers_after(&self, locators: &[Hash], stop: Option<Hash>, max: usize) -> Result<Vec<Header>, StoreError> {
        self.store.read(|snapshot| {
            let mut known = locators.iter().take(MAX_LOCATORS).filter_map(|&hash| snapshot.find_best(hash).transpose());
            let start = known.next().transpose()?.map_or(0, |block| block.info.height().0);
            let mut headers: Vec<Header> = Vec::new();
            for height in (start + 1..=snapshot.tip.height().0).take(max) {
                let header = snapshot.tables.best_at(Height(height))?.info.header;
                headers.push(header);
                if Some(header.hash()) == stop {
                    break;
                }
            }
            Ok(headers)
        })
    }

    /// The headers of up to `max` blocks whose hashes are among `hashes`, on any branch that is not known to be
    /// invalid, the last stored first. It may read every header.
    pub fn headers_among(&self, hashes: RangeInclusive<Hash>, max: usize) -> Result<Vec<Header>, StoreError> {
        self.store.read(|snapshot| {
            let mut found = Vec::new();
            for number in (0..snapshot.tables.state.blocks).rev() {
                let block = snapshot.tables.numbered(number)?;
                if !block.invalid && hashes.contains(&block.info.hash()) {
                    found.push(block.info.header);
                }
                if found.len() == max {
                    break;
                }
            }
            Ok(found)
        })
    }

    /// A block on any branch, unless its body is pruned.
    pub fn block(&self, hash: Hash) -> Result<Option<Block>, StoreError> {
        self.store.read(|snapshot| snapshot.block(snapshot.find(hash)?))
    }

    /// The best chain's block at `height`, unless its body is pruned.
    pub fn block_at(&self, height: Height) -> Result<Option<Block>, StoreError> {
        self.store.read(|snapshot| snapshot.block(snapshot.at(height)?))
    }

    /// A block with its transactions and shares.
    pub fn full_block(&self, hash: Hash) -> Result<Option<FullBlock>, StoreError> {
        self.store.read(|snapshot| {
            let block = snapshot.find(hash)?.filter(|block| snapshot.tables.has_body(block));
            block.map(|block| snapshot.tables.full_block(&block)).transpose()
        })
    }

    /// A transaction that is pending, or is in any stored block.
    pub fn tx(&self, hash: Hash) -> Result<Option<Tx>, StoreError> {
        let (pooled, local) = {
            let pool = self.pools.txs.lock();
            (pool.get(hash).cloned(), pool.locals.get(hash).cloned())
        };
        let pending = match (pooled, local) {
            (None, Some(local)) => pools::local_tx(&self.store, local)?,
            (pooled, _) => pooled,
        };
        match pending {
            Some(tx) => Ok(Some(VerifiedTx::into_tx(tx))),
            None => self.store.read(|snapshot| snapshot.tables.find_tx(hash, |tx, _| Ok(Some(tx)))),
        }
    }

    /// A share from the pool or from any stored block.
    pub fn share(&self, id: Hash) -> Result<Option<Share>, StoreError> {
        match self.pending_share(id) {
            Some(share) => Ok(Some(share)),
            None => self.store.read(|snapshot| snapshot.tables.find_share(id)),
        }
    }

    /// Whether a transaction is pending or mined. One that is moving between the two is never `Unknown`.
    pub fn tx_status(&self, hash: Hash) -> Result<TxStatus, StoreError> {
        let snapshot = match self.pools.txs.lock() {
            pool if pool.get(hash).is_some() || pool.locals.get(hash).is_some() => return Ok(TxStatus::Pending),
            _pool => self.store.snapshot(),
        };
        let mined = self.store.guard(|| {
            snapshot.tables.find_tx(hash, |_, number| {
                let block = snapshot.tables.numbered(number)?;
                let status = TxStatus::Mined { height: block.info.height(), block: block.info.hash() };
                Ok(snapshot.tables.is_best(&block)?.then_some(status))
            })
        })?;
        Ok(mined.unwrap_or(TxStatus::Unknown))
    }

    /// An account at the tip.
    pub fn account(&self, address: Address) -> Result<Account, StoreError> {
        self.store.read(|snapshot| snapshot.tables.account(address))
    }

    /// The nonce for a sender's next transaction: the first that is neither mined nor pending.
    pub fn next_nonce(&self, address: Address) -> Result<u64, StoreError> {
        let (pool, account) = self.pools.with_account(&self.store, address)?;
        Ok(pool.next_nonce(address, account))
    }

    /// A pending transaction. This never reads the disk.
    pub fn mempool_tx(&self, hash: Hash) -> Option<VerifiedTx> {
        self.pools.txs.lock().get(hash).cloned()
    }

    /// A pending share or a held envelope. This never reads the disk.
    pub fn pending_share(&self, id: Hash) -> Option<Share> {
        self.pools.share(id).map(|held| held.share)
    }

    /// How full the pools are.
    pub fn mempool_stats(&self) -> MempoolStats {
        let txs = self.pools.txs.lock();
        let shares = self.pools.shares.lock().len();
        MempoolStats {
            count: txs.len(),
            bytes: txs.bytes(),
            capacity: self.options.pool_bytes,
            is_congested: txs.is_congested(),
            shares,
        }
    }

    /// The pending transactions: the best-paying first, and none before its sender's earlier ones.
    pub fn pending_txs(&self) -> Vec<Hash> {
        self.pools.txs.lock().hashes()
    }

    /// The pending hash shares and then the held envelopes, each oldest first.
    pub fn pending_shares(&self) -> Vec<Hash> {
        self.pools.shares.lock().ids().chain(self.pools.envelopes.lock().ids()).collect()
    }

    /// The next block, with the best that the pools offer.
    pub fn template(&self, coinbase: Address, now_ms: u64) -> Template {
        let (fields, txs, shares) = {
            let txs = self.pools.txs.lock();
            let fields = self.tip().next_fields(&self.network, coinbase, now_ms);
            (fields, txs.for_block(), self.pools.shares.lock().for_block(&fields))
        };
        Template::new(&self.network, fields, txs, shares)
    }

    /// The user's submissions that are in the pools, to be offered again. Any that can return there do so first.
    pub fn local_pending(&self) -> Result<(Vec<Tx>, Vec<Share>), StoreError> {
        self.pools.readmit_local_txs(&self.store)?;
        let txs = self.pools.txs.lock().pooled_locals();
        Ok((txs, self.pools.shares.lock().locals().chain(self.pools.envelopes.lock().locals()).collect()))
    }

    /// Why a pending transaction cannot be mined now. `None` if it can, or is not pending.
    pub fn tx_delay(&self, hash: Hash) -> Option<Delay> {
        self.pools.txs.lock().delay(hash)
    }

    /// The pending transactions of `from` that cannot be mined now, or that have only just come back, by nonce.
    /// Their owner may take them for lost.
    pub fn delayed_txs(&self, from: Address) -> Vec<(u64, Hash, Option<Delay>)> {
        let pool = self.pools.txs.lock();
        let has_returned = |hash| pool.locals.get(hash).is_some_and(|local| local.has_returned);
        pool.pending(from).filter(|&(_, hash, delay)| delay.is_some() || has_returned(hash)).collect()
    }
}
