//! Fork choice, inside one write transaction.
//!
//! After each block, the tip is the best of all stored blocks that are not marked invalid. So when a better branch
//! fails half-way, the tip from before is the one to go back to. Branches are walked in the tables, never collected, so
//! memory does not grow with a reorganisation's depth.

use animesh_wire::{Address, Hash, Height};
use foldhash::HashMap;

use crate::rules::ledger::{self, Accounts};
use crate::rules::share::{Recent, SHARE_WINDOW};
use crate::store::{Access, Fault, StoredBlock, Tables, WriteTxn};
use crate::{Account, ChainOptions, FullBlock, HeaderInfo, Network, Rejection, is_from_the_future};

/// Changed accounts that wait in memory, in 2 MiB, so that one that is in every block is written once a commit.
const MAX_CHANGED_ACCOUNTS: usize = 16_384;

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

/// Why a batch goes no further.
pub(super) enum Stop {
    Refused(Refused),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

fn refuse(block: &FullBlock, rule: impl Into<Rejection>) -> Stop {
    Stop::Refused(Refused { hash: block.hash(), height: block.header().height, rule: rule.into() })
}

/// The lowest height at which a branch may leave the best chain, and what sets it.
pub(super) fn floor(network: &Network, options: &ChainOptions, tip: Height, pruned: Height) -> (Height, &'static str) {
    let checkpoint = network.checkpoints.range(..=tip).next_back().map_or(0, |(height, _)| height.0);
    let depth_limit = options.max_reorg_depth.map_or(0, |depth| tip.0.saturating_sub(depth));
    // The shares of a branch's first block are judged by the bodies before it.
    let pruning = if pruned == Height(0) { 0 } else { pruned.0 + SHARE_WINDOW };
    let floors = [(checkpoint, "a checkpoint"), (depth_limit, "the depth limit"), (pruning, "pruning")];
    floors.into_iter().map(|(height, why)| (Height(height), why)).max().unwrap_or_default()
}

/// The last block that `block`'s branch has in common with the best chain. `visit` sees each after it, newest first.
pub(super) fn fork_point<A: Access>(
    tables: &Tables<A>,
    mut block: StoredBlock,
    mut visit: impl FnMut(&StoredBlock),
) -> Result<StoredBlock, Fault> {
    while !tables.is_best(&block)? {
        visit(&block);
        block = tables.numbered(block.parent)?;
    }
    Ok(block)
}

pub(super) struct Batch<'a, 't> {
    network: &'a Network,
    options: &'a ChainOptions,
    tables: &'a mut Tables<WriteTxn<'t>>,
    tip: StoredBlock,
    /// The last blocks up to `tip`.
    recent: Recent,
    /// The block that was last stored. No child of it can be stored yet, which saves two lookups for most blocks.
    newest: Option<StoredBlock>,
    changed: HashMap<Address, Account>,
    /// Whether `changed` has every change of this batch.
    has_all_changes: bool,
}

impl<'a, 't> Batch<'a, 't> {
    pub(super) fn new(
        network: &'a Network,
        options: &'a ChainOptions,
        tables: &'a mut Tables<WriteTxn<'t>>,
        recent: Recent,
    ) -> Result<Self, Fault> {
        let tip = tables.numbered(tables.state.tip)?;
        Ok(Self {
            network,
            options,
            tables,
            tip,
            recent,
            newest: None,
            changed: HashMap::default(),
            has_all_changes: true,
        })
    }

    /// Stores `block`, and makes it the tip if it is the best.
    pub(super) fn add(&mut self, block: &FullBlock, now_ms: u64) -> Result<(), Stop> {
        let parent = match self.newest {
            Some(newest) if newest.info.hash() == block.header().parent => newest,
            _ => match self.tables.find_block(block.hash())? {
                Some(known) if known.invalid => return Err(refuse(block, Rejection::InvalidBranch)),
                Some(_) => return Ok(()),
                None => self
                    .tables
                    .find_block(block.header().parent)?
                    .ok_or_else(|| refuse(block, Rejection::UnknownParent))?,
            },
        };
        if parent.invalid {
            return Err(refuse(block, Rejection::InvalidBranch));
        }
        let info = parent.info.child(self.network, *block.header()).map_err(|rule| refuse(block, rule))?;
        if is_from_the_future(&info.header, now_ms) {
            return Err(refuse(block, Rejection::Future));
        }
        block.check_contents().map_err(|rule| refuse(block, rule))?;
        if parent.number != self.tip.number {
            return self.add_to_branch(block, info, parent);
        }
        let (before, after) = self.execute(block)?;
        let stored = self.store(block, info, &parent)?;
        self.tables.set_best(&stored)?;
        Ok(self.connect(stored, block, &before, after)?)
    }

    /// Writes the accounts. Gives the tip, and every account that changed unless there were too many to remember.
    pub(super) fn finish(mut self) -> Result<(StoredBlock, Option<HashMap<Address, Account>>), Fault> {
        self.write_accounts()?;
        self.tables.state.tip = self.tip.number;
        Ok((self.tip, self.has_all_changes.then_some(self.changed)))
    }

    fn add_to_branch(&mut self, block: &FullBlock, info: HeaderInfo, parent: StoredBlock) -> Result<(), Stop> {
        let (floor, why) = floor(self.network, self.options, self.tip.info.height(), self.tables.state.pruned_height);
        let too_deep = || refuse(block, Rejection::TooDeep { floor, why });
        if parent.info.height() < floor {
            return Err(too_deep());
        }
        if !info.is_better_than(&self.tip.info) {
            self.store(block, info, &parent)?;
            return Ok(());
        }
        let mut has_invalid = false;
        let fork = fork_point(self.tables, parent, |ancestor| has_invalid |= ancestor.invalid)?;
        if has_invalid {
            return Err(refuse(block, Rejection::InvalidBranch));
        }
        if fork.info.height() < floor {
            return Err(too_deep());
        }
        let (old_tip, new_tip) = (self.tip, self.store(block, info, &parent)?);
        match self.switch(fork, new_tip) {
            Err(Stop::Refused(refused)) => {
                for height in refused.height.0..=info.height().0 {
                    self.tables.mark_invalid(self.tables.best_at(Height(height))?)?;
                    self.tables.unset_best(Height(height))?;
                }
                self.switch(fork, old_tip).map_err(|stop| match stop {
                    Stop::Refused(Refused { height, rule, .. }) => Fault::damaged(format!("block {height}: {rule}")),
                    Stop::Fault(fault) => fault,
                })?;
                Err(Stop::Refused(refused))
            }
            other => other,
        }
    }

    /// Takes the ledger back to `fork` and on to `target`. After a refusal, the tip is the refused block's parent, and
    /// the table of the best chain still runs to `target`.
    fn switch(&mut self, fork: StoredBlock, target: StoredBlock) -> Result<(), Stop> {
        while self.tip.number != fork.number {
            let before = self.tables.take_undo(&self.tip)?;
            self.change(before)?;
            self.tables.unset_best(self.tip.info.height())?;
            self.tip = self.tables.numbered(self.tip.parent)?;
        }
        self.recent = self.tables.recent(fork.info.height())?;
        // Blocks know only their parents, so the way forward is laid out backwards first.
        let mut step = target;
        while step.number != fork.number {
            self.tables.set_best(&step)?;
            step = self.tables.numbered(step.parent)?;
        }
        while self.tip.number != target.number {
            let stored = self.tables.best_at(self.tip.info.height().next())?;
            let block = self.tables.full_block(&stored)?;
            let (before, after) = self.execute(&block)?;
            self.connect(stored, &block, &before, after)?;
        }
        Ok(())
    }

    /// The accounts that a child of the tip touches, before and after it. This changes nothing.
    fn execute(&self, block: &FullBlock) -> Result<(Accounts, Accounts), Stop> {
        let payees = self.recent.payees(self.network, block).map_err(|rule| refuse(block, rule))?;
        let read =
            |address| self.changed.get(&address).map_or_else(|| self.tables.account(address), |&known| Ok(known));
        let before = ledger::touched(block, &payees, read)?;
        let after =
            ledger::execute(self.network, block, &payees, before.clone()).map_err(|rule| refuse(block, rule))?;
        Ok((before, after))
    }

    fn store(&mut self, block: &FullBlock, info: HeaderInfo, parent: &StoredBlock) -> Result<StoredBlock, Fault> {
        Ok(*self.newest.insert(self.tables.put_block(info, parent.number, block)?))
    }

    fn connect(
        &mut self,
        stored: StoredBlock,
        block: &FullBlock,
        before: &Accounts,
        after: Accounts,
    ) -> Result<(), Fault> {
        self.tables.put_undo(&stored, before)?;
        self.recent.push(stored.info, block.block.proofids());
        self.tip = stored;
        self.change(after)
    }

    fn change(&mut self, accounts: Accounts) -> Result<(), Fault> {
        self.changed.extend(accounts);
        if self.changed.len() > MAX_CHANGED_ACCOUNTS {
            self.write_accounts()?;
            self.changed.clear();
            self.has_all_changes = false;
        }
        Ok(())
    }

    fn write_accounts(&mut self) -> Result<(), Fault> {
        let mut sorted: Vec<_> = self.changed.iter().collect();
        sorted.sort_unstable_by_key(|&(address, _)| address);
        sorted.into_iter().try_for_each(|(&address, &account)| self.tables.put_account(address, account))
    }
}
