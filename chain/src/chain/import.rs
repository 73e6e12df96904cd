//! Importing blocks: one commit for the blocks and all that they do to the ledger, after which the pools follow.

use std::collections::VecDeque;
use std::sync::Arc;

use animesh_wire::{Address, Hash, Height, Share, Tx};
use foldhash::HashMap;

use super::Chain;
use super::batch::{Batch, Stop, fork_point};
use crate::pool::LocalTx;
use crate::rules::share::{SHARE_WINDOW, share_header};
use crate::store::{Fault, Snapshot, StoredBlock, Tables, WriteTxn};
use crate::{Account, FullBlock, HeaderInfo, Origin, Rejection, StoreError, VerifiedTx};

/// Records that one commit prunes beyond those that it adds, so that turning pruning on never holds a block up for long.
const PRUNING_EFFORT: u64 = 8192;

/// What came of a batch of blocks.
#[derive(Clone, Debug, Default)]
pub struct Imported {
    /// The new tip, if it changed.
    pub tip: Option<HeaderInfo>,
    /// How many blocks left the best chain.
    pub reorg_depth: u64,
    /// How many blocks, from the batch's start, were taken or already known.
    pub stored: usize,
    /// The block that ended the batch early. It may be an ancestor that an earlier batch stored on a side branch, as
    /// those are held against the ledger only when their branch becomes the best.
    pub refused: Option<Refused>,
    /// Transactions that are back in the pool, to be announced again: those of a branch that was left, and local ones
    /// that had waited for room or funds.
    pub returned: Vec<Tx>,
    /// The same for shares.
    pub returned_shares: Vec<Share>,
}

/// A block that was not taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("block {height} ({hash:?}) is refused: {rule}")]
pub struct Refused {
    /// Its hash.
    pub hash: Hash,
    /// Its height.
    pub height: Height,
    /// Why. [`Rejection::blame`] says whether it is invalid.
    pub rule: Rejection,
}

/// What the pools need in order to follow a commit.
#[derive(Default)]
struct Move {
    /// `None` if any account may have changed.
    changed: Option<HashMap<Address, Account>>,
    /// What left the best chain: all of the user's transactions, and as many of the others as the pool could hold.
    locals: Vec<(LocalTx, Account)>,
    txs: Vec<(VerifiedTx, Account)>,
    shares: Vec<Share>,
}

impl Chain {
    /// Stores `blocks`, each after its parent, and moves the tip to the best chain. It stops at the first that it
    /// refuses, and keeps those before. All is on disk when it returns; after an error, none of it need be.
    pub fn import(&self, blocks: Vec<FullBlock>, now_ms: u64) -> Result<Imported, StoreError> {
        let _writer = self.writer.lock();
        let mut imported = Imported::default();
        let moved = self.store.write(|tables| {
            let moved = self.write_blocks(tables, &blocks, now_ms, &mut imported)?;
            let changed = moved.is_some();
            Ok((moved, changed))
        })?;
        if let Some(moved) = moved {
            self.follow(self.store.snapshot()?, moved, now_ms, &mut imported)?;
            imported.returned.extend(self.repool_local_txs()?);
        }
        Ok(imported)
    }

    /// `None` if no block was stored.
    fn write_blocks(
        &self,
        tables: &mut Tables<WriteTxn<'_>>,
        blocks: &[FullBlock],
        now_ms: u64,
        imported: &mut Imported,
    ) -> Result<Option<Move>, Fault> {
        let before = tables.state;
        let mut batch = Batch::new(&self.network, &self.options, tables, self.snapshot().recent.clone())?;
        for block in blocks {
            match batch.add(block, now_ms) {
                Ok(()) => imported.stored += 1,
                Err(Stop::Fault(fault)) => return Err(fault),
                Err(Stop::Refused(refused)) => {
                    imported.refused = Some(refused);
                    break;
                }
            }
        }
        let (tip, changed) = batch.finish()?;
        if tables.state.blocks == before.blocks {
            return Ok(None);
        }
        imported.tip = (tip.number != before.tip).then_some(tip.info);
        let mut moved = Move { changed, ..Move::default() };
        let senders = self.txs.lock().locals.take_unsaved_senders();
        tables.put_local_senders(senders)?;
        let old_tip = tables.numbered(before.tip)?;
        imported.reorg_depth = self.take_back(tables, old_tip, &mut moved)?;
        moved.locals = take_back_locals(tables, old_tip)?;

        let spenders = match &moved.changed {
            Some(changed) => changed.keys().copied().collect(),
            None => tables.local_senders()?,
        };
        for from in spenders {
            tables.settle_local_txs(from)?;
        }
        self.sweep_local_shares(tables)?;
        if let Some(keep) = self.options.keep_bodies {
            let added = (tables.state.blocks - before.blocks) + (tables.state.items - before.items);
            let horizon = tip.info.height().0.saturating_sub(keep).saturating_sub(SHARE_WINDOW);
            tables.prune(Height(horizon), added + PRUNING_EFFORT)?;
        }
        Ok(Some(moved))
    }

    /// Gathers the shares and the peers' transactions of the blocks that left the best chain, and counts those blocks.
    fn take_back(
        &self,
        tables: &mut Tables<WriteTxn<'_>>,
        old_tip: StoredBlock,
        moved: &mut Move,
    ) -> Result<u64, Fault> {
        // As many as the pool could hold. The oldest are kept, since their nonces come first.
        let (mut blocks, mut bytes) = (VecDeque::<StoredBlock>::new(), 0);
        let weight = |block: &StoredBlock| block.tx_bytes as usize + 1024 * usize::from(block.shares);
        let fork = fork_point(tables, old_tip, |block| {
            if !block.is_empty() {
                bytes += weight(block);
                blocks.push_front(*block);
            }
            while let Some(newest) = blocks.pop_back_if(|newest| bytes - weight(newest) > self.options.pool_bytes) {
                bytes -= weight(&newest);
            }
        })?;
        for block in &blocks {
            let FullBlock { txs, shares, .. } = tables.full_block(block)?;
            for tx in txs {
                let account = tables.account(tx.from)?;
                if tx.nonce >= account.nonce && !tables.is_local_sender(tx.from)? {
                    moved.txs.push((tx, account));
                }
            }
            moved.shares.extend(shares);
        }
        Ok(old_tip.info.height().0 - fork.info.height().0)
    }

    /// Shows the new snapshot and moves the pools to it, as one step for anyone who uses a pool.
    fn follow(&self, snapshot: Snapshot, moved: Move, now_ms: u64, imported: &mut Imported) -> Result<(), StoreError> {
        let snapshot = Arc::new(snapshot);
        let (mut txs, mut shares) = (self.txs.lock(), self.shares.lock());
        let changed = match moved.changed {
            Some(changed) => changed,
            None => {
                self.store.guard(|| txs.senders().map(|from| Ok((from, snapshot.tables.account(from)?))).collect())?
            }
        };
        *self.snapshot.write() = snapshot.clone();
        txs.follow(&changed);
        moved.locals.into_iter().for_each(|(local, account)| txs.locals.insert(local, account));
        for (tx, account) in moved.txs {
            match txs.insert(tx.clone(), account, Origin::Peer, now_ms) {
                Ok(()) => imported.returned.push(tx.into_tx()),
                Err(rule) => txs.note_refusal(&tx, account, &rule, now_ms),
            }
        }
        imported.returned.retain(|tx| txs.get(tx.hash()).is_some());
        shares.follow(&snapshot.recent);
        for share in moved.shares {
            let returned = share_header(&self.network, &share).and_then(|header| {
                snapshot.recent.check_unpaid(share.id(), &header)?;
                shares.insert(share.clone(), header, Origin::Peer)
            });
            imported.returned_shares.extend(returned.is_ok().then_some(share));
        }
        Ok(())
    }
}

/// Stores as pending every local transaction that left the best chain with `block` and its ancestors, however many.
fn take_back_locals(
    tables: &mut Tables<WriteTxn<'_>>,
    mut block: StoredBlock,
) -> Result<Vec<(LocalTx, Account)>, Fault> {
    let mut locals = Vec::new();
    while tables.has_local_senders()? && !tables.is_best(&block)? {
        let mut unspent = Vec::new();
        for tx in tables.full_block(&block)?.txs {
            let account = tables.account(tx.from)?;
            if tx.nonce >= account.nonce && tables.is_local_sender(tx.from)? {
                locals.push((LocalTx::saved(&tx), account));
                unspent.push(tx);
            }
        }
        tables.put_local_txs(&unspent)?;
        block = tables.numbered(block.parent)?;
    }
    Ok(locals)
}
