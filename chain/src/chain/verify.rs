//! Checking a whole store: every page, every rule and signature of the best chain, and the ledger against a replay.

use animesh_wire::Height;

use crate::rules::ledger::{self, Accounts};
use crate::rules::share::{Recent, SHARE_WINDOW};
use crate::store::{Fault, Snapshot, Store, StoredBlock};
use crate::{Account, HeaderInfo, Network, Rejection, StoreError, TxVerifier};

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

/// See [`Chain::verify`](super::Chain::verify).
pub(super) fn verify(
    store: &Store,
    network: &Network,
    verifier: &TxVerifier,
    mut progress: impl FnMut(Progress),
) -> Result<Summary, StoreError> {
    let snapshot = {
        let _writer = store.writer.lock();
        store.check_pages()?;
        store.snapshot()
    };
    let mut replay = store.guard(|| Replay::new(&snapshot, network))?;
    let (mut summary, total) = (Summary::new(snapshot.tip), snapshot.tip.height().0);
    for done in 1..=total {
        let block = store.guard(|| replay.next(&snapshot, network, verifier))?;
        summary.count(block.txs.into(), block.shares.into());
        progress(Progress { done, total });
    }
    store.guard(|| {
        replay.accounts.retain(|_, account| *account != Account::default());
        let coins: u128 = replay.accounts.values().map(|account| u128::from(account.balance.0)).sum();
        if replay.last != snapshot.tip {
            Err(Fault::damaged("the tip is not the best chain's last block"))
        } else if replay.accounts != snapshot.tables.accounts()? {
            Err(Fault::damaged("the ledger is not what the blocks make it"))
        } else if coins != ledger::supply(network, summary.blocks, summary.shares) {
            Err(Fault::damaged("the balances do not add up to the coins that were issued"))
        } else {
            Ok(summary)
        }
    })
}

/// A second ledger, in memory, that the best chain is played on.
struct Replay {
    /// Bodies are replayed after this height.
    start: Height,
    accounts: Accounts,
    recent: Recent,
    last: HeaderInfo,
}

impl Replay {
    fn new(snapshot: &Snapshot, network: &Network) -> Result<Self, Fault> {
        let (tables, last) = (&snapshot.tables, HeaderInfo::genesis(network));
        let (start, accounts) = if tables.state.pruned_height == Height(0) {
            let funded = network.allocations.iter();
            (Height(0), funded.map(|(&address, &balance)| (address, Account { balance, nonce: 0 })).collect())
        } else {
            let (start, mut accounts) = (tables.state.pruned_height.0 + SHARE_WINDOW, tables.accounts()?);
            for height in (start + 1..=snapshot.tip.height().0).rev() {
                accounts.extend(tables.undo(&tables.best_at(Height(height))?)?);
            }
            (Height(start), accounts)
        };
        Ok(Self { start, accounts, recent: tables.recent(start)?, last })
    }

    fn next(&mut self, snapshot: &Snapshot, network: &Network, verifier: &TxVerifier) -> Result<StoredBlock, Fault> {
        let (tables, height) = (&snapshot.tables, self.last.height().next());
        let damage = |what: &dyn std::fmt::Display| Fault::damaged(format!("block {height}: {what}"));
        let broken = |rule: Rejection| damage(&rule);

        let stored = tables.best_at(height)?;
        self.last = self.last.child(network, stored.info.header).map_err(|rule| damage(&rule))?;
        if stored.info != self.last
            || stored.invalid
            || tables.numbered(stored.parent)?.info.hash() != stored.info.header.parent
        {
            return Err(damage(&"its record does not fit its header"));
        }
        if !tables.is_indexed(&stored)? {
            return Err(damage(&"it is missing from an index"));
        }
        if height <= self.start {
            return Ok(stored);
        }
        let block = tables.full_block(&stored)?;
        verifier.verify_all(&block.txs.iter().map(|tx| tx.tx().clone()).collect::<Vec<_>>()).map_err(broken)?;
        let payees = self.recent.payees(network, &block).map_err(broken)?;
        let read = |address| Ok::<_, Fault>(self.accounts.get(&address).copied().unwrap_or_default());
        let before = ledger::touched(&block, &payees, read)?;
        if before != tables.undo(&stored)? {
            return Err(damage(&"its undo record is not the ledger before it"));
        }
        self.accounts.extend(ledger::execute(network, &block, &payees, before).map_err(broken)?);
        self.recent.push(stored.info, block.block.proofids());
        Ok(stored)
    }
}
