//! Importing blocks: one commit for the blocks and all that they do to the ledger, after which the pools follow.

use std::collections::VecDeque;

use animesh_wire::{Height, Share, Tx};

use super::batch::{Batch, Refused, Stop, fork_point};
use super::pools::{Pools, TipChange};
use crate::mempool::LocalTx;
use crate::rules::share::{Recent, SHARE_WINDOW};
use crate::store::{Fault, StoredBlock, Tables, WriteTxn};
use crate::{Account, ChainOptions, FullBlock, HeaderInfo, Network};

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
    /// Transactions that are back in the mempool, to be announced again: those of a branch that was left, and local ones
    /// that had waited for room or funds.
    pub returned: Vec<Tx>,
    /// The same for shares.
    pub returned_shares: Vec<Share>,
}

/// Adds `blocks` to the chain whose last blocks are `recent`. `None` if none was stored.
pub(super) fn write_blocks(
    (network, options, pools): (&Network, &ChainOptions, &Pools),
    recent: Recent,
    tables: &mut Tables<WriteTxn<'_>>,
    blocks: &[FullBlock],
    now_ms: u64,
    imported: &mut Imported,
) -> Result<Option<TipChange>, Fault> {
    let before = tables.state;
    let mut batch = Batch::new(network, options, tables, recent)?;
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
    let mut change = TipChange { changed, ..TipChange::default() };
    let senders = pools.txs.lock().locals.take_unsaved_senders();
    tables.put_local_senders(senders)?;
    let old_tip = tables.numbered(before.tip)?;
    imported.reorg_depth = take_back(tables, options.pool_bytes, old_tip, &mut change)?;
    change.locals = take_back_locals(tables, old_tip)?;

    let spenders = match &change.changed {
        Some(changed) => changed.keys().copied().collect(),
        None => tables.local_senders()?,
    };
    for from in spenders {
        tables.settle_local_txs(from)?;
    }
    pools.sweep_local_shares(tables)?;
    if let Some(keep) = options.keep_bodies {
        let added = (tables.state.blocks - before.blocks) + (tables.state.items - before.items);
        let horizon = tip.info.height().0.saturating_sub(keep).saturating_sub(SHARE_WINDOW);
        tables.prune(Height(horizon), added + PRUNING_EFFORT)?;
    }
    Ok(Some(change))
}

/// Gathers the shares and the peers' transactions of the blocks that left the best chain, and counts those blocks.
fn take_back(
    tables: &mut Tables<WriteTxn<'_>>,
    pool_bytes: usize,
    old_tip: StoredBlock,
    change: &mut TipChange,
) -> Result<u64, Fault> {
    // As many as the mempool could hold. The oldest are kept, since their nonces come first.
    let (mut blocks, mut bytes) = (VecDeque::<StoredBlock>::new(), 0);
    let weight = |block: &StoredBlock| block.tx_bytes as usize + 1024 * usize::from(block.shares);
    let fork = fork_point(tables, old_tip, |block| {
        if !block.is_empty() {
            bytes += weight(block);
            blocks.push_front(*block);
        }
        while let Some(newest) = blocks.pop_back_if(|newest| bytes - weight(newest) > pool_bytes) {
            bytes -= weight(&newest);
        }
    })?;
    for block in &blocks {
        let FullBlock { txs, shares, .. } = tables.full_block(block)?;
        for tx in txs {
            let account = tables.account(tx.from)?;
            if tx.nonce >= account.nonce && !tables.is_local_sender(tx.from)? {
                change.txs.push((tx, account));
            }
        }
        change.shares.extend(shares);
    }
    Ok(old_tip.info.height().0 - fork.info.height().0)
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
