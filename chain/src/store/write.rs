//! Every way to change the tables. None of it shows, or lasts, before the commit.

use animesh_store::{ONLY, WriteTxn};
use animesh_wire::{Address, Height, Tx};
use bytes::Bytes;
use foldhash::HashSet;

use super::Fault;
use super::read::{Tables, at};
use super::record::{Content, KeylessTx, Lists, Pack, StoredBlock};
use crate::rules::ledger::Accounts;
use crate::{Account, FullBlock, HeaderInfo};

impl Tables<WriteTxn<'_>> {
    /// Stores a block on no chain yet. Its contents have passed their checks, so the counts fit.
    pub(crate) fn put_block(&mut self, info: HeaderInfo, parent: u64, full: &FullBlock) -> Result<StoredBlock, Fault> {
        let block = StoredBlock {
            number: self.state.blocks,
            info,
            parent,
            first_item: self.state.items,
            txs: full.txs.len() as u16,
            shares: full.shares.len() as u16,
            tx_bytes: full.txs.iter().map(|tx| tx.size() as u32).sum(),
            invalid: false,
        };
        self.state.blocks += 1;
        self.blocks.put(at(block.number), &block)?;
        self.block_index.insert(info.hash(), block.number)?;
        if block.is_empty() {
            return Ok(block);
        }
        let lists = Lists { txids: full.block.txids().to_vec(), proofids: full.block.proofids().to_vec() };
        self.lists.put(at(block.number), &lists)?;
        self.put_keys(full.txs.iter().map(|tx| tx.tx()))?;
        let txs = full.txs.iter().map(|tx| Content::Tx(KeylessTx::of(tx)));
        let mut items = txs.chain(full.shares.iter().cloned().map(Content::Share)).collect();
        while let Some(pack) = Pack::take(block.number, &mut items) {
            self.items.put(at(self.state.items), &pack)?;
            self.state.items += pack.items.len() as u64;
        }
        for (&id, number) in lists.txids.iter().chain(&lists.proofids).zip(block.first_item..) {
            self.item_index.insert(id, number)?;
        }
        Ok(block)
    }

    pub(super) fn put_keys<'a>(&mut self, txs: impl Iterator<Item = &'a Tx>) -> Result<(), Fault> {
        let mut seen = HashSet::default();
        for tx in txs.filter(|tx| seen.insert(tx.from)) {
            if self.keys.get(tx.from.0)?.is_none() {
                self.keys.put(tx.from.0, &Bytes::copy_from_slice(tx.public_key()))?;
            }
        }
        Ok(())
    }

    pub(crate) fn mark_invalid(&mut self, block: StoredBlock) -> Result<(), Fault> {
        self.blocks.put(at(block.number), &StoredBlock { invalid: true, ..block })
    }

    pub(crate) fn set_best(&mut self, block: &StoredBlock) -> Result<(), Fault> {
        self.best.put(at(block.info.height().0), &block.number)
    }

    pub(crate) fn unset_best(&mut self, height: Height) -> Result<(), Fault> {
        self.best.remove(at(height.0))
    }

    pub(crate) fn put_undo(&mut self, block: &StoredBlock, before: &Accounts) -> Result<(), Fault> {
        self.undo.put(at(block.number), before)
    }

    pub(crate) fn take_undo(&mut self, block: &StoredBlock) -> Result<Accounts, Fault> {
        let before = self.undo(block)?;
        self.undo.remove(at(block.number))?;
        Ok(before)
    }

    pub(crate) fn put_account(&mut self, address: Address, account: Account) -> Result<(), Fault> {
        if account == Account::default() {
            self.accounts.remove(address.0)
        } else {
            self.accounts.put(address.0, &account)
        }
    }

    /// Drops the bodies and undo records of blocks up to `height`, in the order of their arrival, until about `effort`
    /// records are gone. The next call goes on from there.
    pub(crate) fn prune(&mut self, height: Height, mut effort: u64) -> Result<(), Fault> {
        while effort > 0 && self.state.pruned_blocks < self.state.blocks {
            let block = self.numbered(self.state.pruned_blocks)?;
            if block.info.height() > height {
                break;
            }
            let Lists { txids, proofids } = self.lists(&block)?;
            for (&id, number) in txids.iter().chain(&proofids).zip(block.first_item..) {
                self.items.remove(at(number))?;
                self.item_index.remove(id, number)?;
            }
            self.lists.remove(at(block.number))?;
            self.undo.remove(at(block.number))?;
            self.state.pruned_blocks += 1;
            self.state.pruned_height = self.state.pruned_height.max(block.info.height());
            effort = effort.saturating_sub(1 + u64::from(block.txs + block.shares));
        }
        Ok(())
    }

    pub(super) fn save_state(&mut self) -> Result<(), Fault> {
        self.saved_state.put(ONLY, &self.state)
    }
}
