//! Checking a whole store: every page, every rule and signature of the best chain, and the ledger against a replay.

use animesh_wire::Height;

use super::Chain;
use crate::rules::ledger::{self, Accounts};
use crate::rules::share::{Recent, SHARE_WINDOW};
use crate::store::{Fault, Snapshot, StoredBlock};
use crate::{Account, HeaderInfo, Rejection, StoreError};

/// How far a pass over the chain has come, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// Blocks that are done.
    pub done: u64,
    /// Blocks in all.
    pub total: u64,
}

/// What a pass over the chain went through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// The tip at its end.
    pub tip: HeaderInfo,
    /// Blocks, without genesis.
    pub blocks: u64,
    /// Their transactions.
    pub txs: u64,
    /// Their shares.
    pub shares: u64,
}

impl Summary {
    pub(super) fn new(tip: HeaderInfo) -> Self {
        Self { tip, blocks: 0, txs: 0, shares: 0 }
    }

    pub(super) fn count(&mut self, txs: usize, shares: usize) {
        self.blocks += 1;
        self.txs += txs as u64;
        self.shares += shares as u64;
    }
}

/// A second ledger, in memory, that the best chain is played on.
struct Replay {
    /// Bodies are replayed after this height.
    start: Height,
    accounts: Accounts,
    recent: Recent,
    last: HeaderInfo,
}

impl Chain {
    /// Checks the whole store and changes nothing. Commits wait while its pages are checked.
    ///
    /// Where bodies are pruned, their headers and the coin supply are checked, and the replay starts after them.
    pub fn verify(&self, mut progress: impl FnMut(Progress)) -> Result<Summary, StoreError> {
        let snapshot = {
            let _writer = self.writer.lock();
            self.store.check_pages()?;
            self.snapshot()
        };
        let mut replay = self.store.guard(|| self.start_replay(&snapshot))?;
        let (mut summary, total) = (Summary::new(snapshot.tip), snapshot.tip.height().0);
        for done in 1..=total {
            let block = self.store.guard(|| self.replay_next(&snapshot, &mut replay))?;
            summary.count(block.txs.into(), block.shares.into());
            progress(Progress { done, total });
        }
        self.store.guard(|| {
            replay.accounts.retain(|_, account| *account != Account::default());
            let coins: u128 = replay.accounts.values().map(|account| u128::from(account.balance.0)).sum();
            if replay.last != snapshot.tip {
                Err(Fault::damaged("the tip is not the best chain's last block"))
            } else if replay.accounts != snapshot.tables.accounts()? {
                Err(Fault::damaged("the ledger is not what the blocks make it"))
            } else if coins != ledger::supply(&self.network, summary.blocks, summary.shares) {
                Err(Fault::damaged("the balances do not add up to the coins that were issued"))
            } else {
                Ok(summary)
            }
        })
    }

    fn start_replay(&self, snapshot: &Snapshot) -> Result<Replay, Fault> {
        let (tables, last) = (&snapshot.tables, HeaderInfo::genesis(&self.network));
        let (start, accounts) = if tables.state.pruned_height == Height(0) {
            let funded = self.network.allocations.iter();
            (Height(0), funded.map(|(&address, &balance)| (address, Account { balance, nonce: 0 })).collect())
        } else {
            let (start, mut accounts) = (tables.state.pruned_height.0 + SHARE_WINDOW, tables.accounts()?);
            for height in (start + 1..=snapshot.tip.height().0).rev() {
                accounts.extend(tables.undo(&tables.best_at(Height(height))?)?);
            }
            (Height(start), accounts)
        };
        Ok(Replay { start, accounts, recent: tables.recent(start)?, last })
    }

    fn replay_next(&self, snapshot: &Snapshot, replay: &mut Replay) -> Result<StoredBlock, Fault> {
        let (tables, height) = (&snapshot.tables, replay.last.height().next());
        let damage = |what: &dyn std::fmt::Display| Fault::damaged(format!("block {height}: {what}"));
        let broken = |rule: Rejection| damage(&rule);

        let stored = tables.best_at(height)?;
        replay.last = replay.last.child(&self.network, stored.info.header).map_err(|rule| damage(&rule))?;
        if stored.info != replay.last
            || stored.invalid
            || tables.numbered(stored.parent)?.info.hash() != stored.info.header.parent
        {
            return Err(damage(&"its record does not fit its header"));
        }
        if !tables.is_indexed(&stored)? {
            return Err(damage(&"it is missing from an index"));
        }
        if height <= replay.start {
            return Ok(stored);
        }
        let block = tables.full_block(&stored)?;
        self.verifier.verify_all(&block.txs.iter().map(|tx| tx.tx().clone()).collect::<Vec<_>>()).map_err(broken)?;
        let payees = replay.recent.payees(&self.network, &block).map_err(broken)?;
        let read = |address| Ok::<_, Fault>(replay.accounts.get(&address).copied().unwrap_or_default());
        let before = ledger::touched(&block, &payees, read)?;
        if before != tables.undo(&stored)? {
            return Err(damage(&"its undo record is not the ledger before it"));
        }
        replay.accounts.extend(ledger::execute(&self.network, &block, &payees, before).map_err(broken)?);
        replay.recent.push(stored.info, block.block.proofids());
        Ok(stored)
    }
}
