//! The tables, and every way to read them. All reads through one [`Tables`] see one state of the store.

use animesh_store::{Access, ONLY};
use animesh_wire::{Address, Block, Hash, Height, Share, Tx};
use bytes::Bytes;

use super::Fault;
use super::index::Index;
use super::record::{Content, KeylessTx, Lists, LocalShare, Pack, State, StoredBlock, Table};
use crate::rules::ledger::Accounts;
use crate::rules::share::{Recent, SHARE_WINDOW};
use crate::{Account, FullBlock, VerifiedTx};

const REPLACED: &str = "local_replaced";

/// The key of a number, which sorts as the number does.
pub(super) fn at(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

pub(crate) struct Tables<A: Access> {
    pub(crate) state: State,
    pub(super) saved_state: Table<A, 1, State>,
    /// By number, as are `lists` (for blocks that are not empty) and `undo` (for those on the best chain).
    pub(super) blocks: Table<A, 8, StoredBlock>,
    pub(super) lists: Table<A, 8, Lists>,
    pub(super) undo: Table<A, 8, Accounts>,
    pub(super) block_index: Index<A>,
    /// The number of the best chain's block at each height.
    pub(super) best: Table<A, 8, u64>,
    /// By their first item's number, so a body is written in one run. A reorganisation touches neither these nor their
    /// index.
    pub(super) items: Table<A, 8, Pack>,
    pub(super) item_index: Index<A>,
    /// The ledger at the tip, without the accounts that have the default.
    pub(super) accounts: Table<A, 34, Account>,
    /// Each sender's public key.
    pub(super) keys: Table<A, 34, Bytes>,
    /// What the user submitted and is not mined.
    pub(super) local_txs: Table<A, 42, KeylessTx>,
    /// What those replaced, which peers may still mine. A file may lack this table, and gains it with its next commit.
    pub(super) local_replaced: Option<Table<A, 74, KeylessTx>>,
    pub(super) local_shares: Table<A, 32, LocalShare>,
    /// Whom the user has sent from, so that what a reorganisation returns is the user's again.
    pub(super) local_senders: Table<A, 34, bool>,
}

impl<A: Access> Tables<A> {
    pub(super) fn open(access: &A) -> Result<Self, Fault> {
        let saved_state = Table::open(access, "state")?;
        Ok(Self {
            state: saved_state.require(ONLY)?,
            saved_state,
            blocks: Table::open(access, "blocks")?,
            lists: Table::open(access, "lists")?,
            undo: Table::open(access, "undo")?,
            block_index: Index::open(access, "block_index")?,
            best: Table::open(access, "best")?,
            items: Table::open(access, "items")?,
            item_index: Index::open(access, "item_index")?,
            accounts: Table::open(access, "accounts")?,
            keys: Table::open(access, "keys")?,
            local_txs: Table::open(access, "local_txs")?,
            local_replaced: access.has_table(REPLACED)?.then(|| Table::open(access, REPLACED)).transpose()?,
            local_shares: Table::open(access, "local_shares")?,
            local_senders: Table::open(access, "local_senders")?,
        })
    }

    pub(crate) fn numbered(&self, number: u64) -> Result<StoredBlock, Fault> {
        self.blocks.require(at(number))
    }

    pub(crate) fn find_block(&self, hash: Hash) -> Result<Option<StoredBlock>, Fault> {
        self.block_index.find(hash, |number| Ok(Some(self.numbered(number)?).filter(|block| block.info.hash() == hash)))
    }

    /// The best chain's block at a height that it has.
    pub(crate) fn best_at(&self, height: Height) -> Result<StoredBlock, Fault> {
        self.numbered(self.best.require(at(height.0))?)
    }

    pub(crate) fn is_best(&self, block: &StoredBlock) -> Result<bool, Fault> {
        Ok(self.best.get(at(block.info.height().0))? == Some(block.number))
    }

    pub(crate) fn has_body(&self, block: &StoredBlock) -> bool {
        block.is_empty() || block.number >= self.state.pruned_blocks
    }

    pub(super) fn lists(&self, block: &StoredBlock) -> Result<Lists, Fault> {
        if block.is_empty() { Ok(Lists::default()) } else { self.lists.require(at(block.number)) }
    }

    /// For a block that [has its body](Self::has_body), as are the next three.
    pub(crate) fn block(&self, block: &StoredBlock) -> Result<Block, Fault> {
        let Lists { txids, proofids } = self.lists(block)?;
        Block::new(block.info.header, txids, proofids).map_err(|error| Fault::damaged(error.to_string()))
    }

    pub(crate) fn proofids(&self, block: &StoredBlock) -> Result<Vec<Hash>, Fault> {
        if block.shares == 0 { Ok(Vec::new()) } else { Ok(self.lists(block)?.proofids) }
    }

    pub(crate) fn full_block(&self, stored: &StoredBlock) -> Result<FullBlock, Fault> {
        let mut full = FullBlock { block: self.block(stored)?, txs: Vec::new(), shares: Vec::new() };
        while full.txs.len() + full.shares.len() < usize::from(stored.txs + stored.shares) {
            let number = stored.first_item + (full.txs.len() + full.shares.len()) as u64;
            for item in self.items.require(at(number))?.items {
                match item {
                    Content::Tx(tx) => full.txs.push(VerifiedTx::trusted(self.with_key(tx)?)),
                    Content::Share(share) => full.shares.push(share),
                }
            }
        }
        full.check_contents().map_err(|rule| Fault::damaged(format!("block {}: {rule}", stored.info.height())))?;
        Ok(full)
    }

    /// The accounts that a block of the best chain touched, as they were before it.
    pub(crate) fn undo(&self, block: &StoredBlock) -> Result<Accounts, Fault> {
        self.undo.require(at(block.number))
    }

    /// The last blocks of the best chain up to `height`.
    pub(crate) fn recent(&self, height: Height) -> Result<Recent, Fault> {
        let mut recent = Recent::default();
        for height in height.0.saturating_sub(SHARE_WINDOW - 1)..=height.0 {
            let block = self.best_at(Height(height))?;
            recent.push(block.info, &self.proofids(&block)?);
        }
        Ok(recent)
    }

    /// The transaction, from the first block that lists it and of which `test` makes something.
    pub(crate) fn find_tx<T>(
        &self,
        hash: Hash,
        mut test: impl FnMut(Tx, u64) -> Result<Option<T>, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.item_index.find(hash, |number| match self.item(number)? {
            (block, Content::Tx(tx)) => {
                let tx = self.with_key(tx)?;
                if tx.hash() == hash { test(tx, block) } else { Ok(None) }
            }
            _ => Ok(None),
        })
    }

    pub(crate) fn find_share(&self, id: Hash) -> Result<Option<Share>, Fault> {
        self.item_index.find(id, |number| match self.item(number)?.1 {
            Content::Share(share) if share.id() == id => Ok(Some(share)),
            _ => Ok(None),
        })
    }

    /// Whether the indexes lead to the block and to all that it lists.
    pub(crate) fn is_indexed(&self, block: &StoredBlock) -> Result<bool, Fault> {
        let has = |index: &Index<A>, hash, number| index.find(hash, |found| Ok((found == number).then_some(())));
        let Lists { txids, proofids } = if self.has_body(block) { self.lists(block)? } else { Lists::default() };
        for (&id, number) in txids.iter().chain(&proofids).zip(block.first_item..) {
            if has(&self.item_index, id, number)?.is_none() {
                return Ok(false);
            }
        }
        Ok(has(&self.block_index, block.info.hash(), block.number)?.is_some())
    }

    pub(crate) fn account(&self, address: Address) -> Result<Account, Fault> {
        Ok(self.accounts.get(address.0)?.unwrap_or_default())
    }

    /// The whole ledger.
    pub(crate) fn accounts(&self) -> Result<Accounts, Fault> {
        let mut accounts = Accounts::new();
        self.accounts.each(|address, account| {
            accounts.insert(Address(address), account);
            Ok(())
        })?;
        Ok(accounts)
    }

    /// An item, after the number of the block that brought it.
    fn item(&self, number: u64) -> Result<(u64, Content), Fault> {
        let (first, Pack { block, items }) = self.items.require_floor(at(number))?;
        let position = number.checked_sub(u64::from_be_bytes(first)).and_then(|position| position.try_into().ok());
        let item = position.and_then(|position| items.into_iter().nth(position));
        Ok((block, item.ok_or_else(|| Fault::damaged("an index names an item that is missing"))?))
    }

    pub(super) fn with_key(&self, tx: KeylessTx) -> Result<Tx, Fault> {
        let key = self.keys.require(tx.fields.from.0)?;
        Ok(tx.with_key(&key))
    }
}
