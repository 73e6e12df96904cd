//! Questions about blocks, transactions and accounts. Each answer comes from one snapshot, and is never a damaged record.

use animesh_wire::limits::MAX_LOCATORS;
use animesh_wire::{Address, Block, Hash, Header, Height, Share, Tx};

use super::Chain;
use crate::store::{Fault, Snapshot, StoredBlock};
use crate::{Account, FullBlock, HeaderInfo, StoreError, VerifiedTx};

/// The most hashes in a locator.
const LOCATOR_LEN: usize = 32;
/// A locator names this many latest blocks, since most forks are that shallow, and then takes ever longer steps.
const DENSE_LOCATORS: usize = 8;

/// Where a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TxStatus {
    /// Neither pending nor in a kept body of the best chain.
    Unknown,
    /// In the pool, or submitted here with a nonce that is not spent.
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
    /// The header of a stored block, on any branch that is not known to be invalid.
    pub fn header(&self, hash: Hash) -> Result<Option<HeaderInfo>, StoreError> {
        self.read(|snapshot| Ok(snapshot.find(hash)?.map(|block| block.info)))
    }

    /// The best chain's header at `height`.
    pub fn header_at(&self, height: Height) -> Result<Option<HeaderInfo>, StoreError> {
        self.read(|snapshot| Ok(snapshot.at(height)?.map(|block| block.info)))
    }

    /// Whether the block is the tip or one of its ancestors.
    pub fn is_on_best_chain(&self, hash: Hash) -> Result<bool, StoreError> {
        self.read(|snapshot| Ok(snapshot.find_best(hash)?.is_some()))
    }

    /// At most 32 hashes of the best chain, from the tip back to genesis.
    pub fn locator(&self) -> Result<Vec<Hash>, StoreError> {
        self.read(|snapshot| {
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
        self.read(|snapshot| {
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

    /// A block on any branch, unless its body is pruned.
    pub fn block(&self, hash: Hash) -> Result<Option<Block>, StoreError> {
        self.read(|snapshot| snapshot.block(snapshot.find(hash)?))
    }

    /// The best chain's block at `height`, unless its body is pruned.
    pub fn block_at(&self, height: Height) -> Result<Option<Block>, StoreError> {
        self.read(|snapshot| snapshot.block(snapshot.at(height)?))
    }

    /// A block with its transactions and shares.
    pub fn full_block(&self, hash: Hash) -> Result<Option<FullBlock>, StoreError> {
        self.read(|snapshot| {
            let block = snapshot.find(hash)?.filter(|block| snapshot.tables.has_body(block));
            block.map(|block| snapshot.tables.full_block(&block)).transpose()
        })
    }

    /// A transaction that is pending, or is in any stored block.
    pub fn tx(&self, hash: Hash) -> Result<Option<Tx>, StoreError> {
        let (pooled, local) = {
            let pool = self.txs.lock();
            (pool.get(hash).cloned(), pool.locals.get(hash).cloned())
        };
        let pending = match (pooled, local) {
            (None, Some(local)) => self.local_tx(local)?,
            (pooled, _) => pooled,
        };
        match pending {
            Some(tx) => Ok(Some(VerifiedTx::into_tx(tx))),
            None => self.read(|snapshot| snapshot.tables.find_tx(hash, |tx, _| Ok(Some(tx)))),
        }
    }

    /// A share from the pool or from any stored block.
    pub fn share(&self, id: Hash) -> Result<Option<Share>, StoreError> {
        match self.pooled_share(id) {
            Some(share) => Ok(Some(share)),
            None => self.read(|snapshot| snapshot.tables.find_share(id)),
        }
    }

    /// Whether a transaction is pending or mined. One that is moving between the two is never `Unknown`.
    pub fn tx_status(&self, hash: Hash) -> Result<TxStatus, StoreError> {
        let snapshot = match self.txs.lock() {
            pool if pool.get(hash).is_some() || pool.locals.get(hash).is_some() => return Ok(TxStatus::Pending),
            _pool => self.snapshot(),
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
        self.read(|snapshot| snapshot.tables.account(address))
    }

    /// The nonce for a sender's next transaction: the first that is neither mined nor pending.
    pub fn next_nonce(&self, address: Address) -> Result<u64, StoreError> {
        let (pool, account) = self.pool_with_account(address)?;
        Ok(pool.next_nonce(address, account))
    }
}
