//! The local transactions: those that the node's own user submitted, until their nonces are spent on the best chain.
//!
//! The mempool may drop one for want of funds, room or a higher fee. It stays here, so it is still pending, its nonce
//! is not handed out again, and it returns to the mempool as soon as it can. Only hashes and costs are kept in memory
//! once a transaction is in the store.

use std::collections::{BTreeMap, BTreeSet};

use animesh_wire::{Address, Amount, Hash, Tx};
use foldhash::HashMap;

use crate::rules::tx::cost;
use crate::{Account, VerifiedTx};

/// Why a pending transaction cannot be mined now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Delay {
    #[error("it waits for a transaction with nonce {missing}")]
    Gap { missing: u64 },
    #[error(
        "it waits for funds: the account has {balance} ANM, and its pending transactions up to nonce {nonce} take \
         {needed} ANM"
    )]
    Funds { nonce: u64, needed: Amount, balance: Amount },
    #[error("it waits for room in the mempool")]
    Room,
    #[error("it is replaced by {by}, but a peer may still mine it until one of the two is in a block")]
    Replaced { by: Hash },
}

#[derive(Clone, Debug)]
pub(crate) struct LocalTx {
    pub(crate) from: Address,
    pub(crate) nonce: u64,
    pub(crate) hash: Hash,
    pub(crate) fee: Amount,
    pub(crate) cost: Amount,
    /// Whether it has come back to the mempool, after a wait outside, a reorganisation or a restart.
    pub(crate) has_returned: bool,
    /// The transaction itself, until the store has it.
    pub(crate) unsaved: Option<VerifiedTx>,
}

impl LocalTx {
    /// For a transaction that the store has.
    pub(crate) fn saved(tx: &Tx) -> Self {
        Self {
            from: tx.from,
            nonce: tx.nonce,
            hash: tx.hash(),
            fee: tx.fee,
            cost: cost(tx),
            has_returned: false,
            unsaved: None,
        }
    }
}

#[derive(Default)]
struct LocalSender {
    /// As of the tip.
    account: Account,
    /// For each nonce, the transaction to send, after those that it replaced.
    nonces: BTreeMap<u64, Vec<LocalTx>>,
}

#[derive(Default)]
pub(crate) struct LocalTxs {
    senders: BTreeMap<Address, LocalSender>,
    by_hash: HashMap<Hash, (Address, u64)>,
    /// Who has submitted since the last commit. A block may spend their nonces before the store has heard of them.
    unsaved_senders: BTreeSet<Address>,
}

impl LocalTxs {
    pub(crate) fn len(&self) -> usize {
        self.by_hash.len()
    }

    pub(crate) fn senders(&self) -> impl Iterator<Item = Address> {
        self.senders.keys().copied()
    }

    pub(crate) fn account(&self, from: Address) -> Option<Account> {
        self.senders.get(&from).map(|sender| sender.account)
    }

    pub(crate) fn get(&self, hash: Hash) -> Option<&LocalTx> {
        let &(from, nonce) = self.by_hash.get(&hash)?;
        self.with_nonce(from, nonce).iter().find(|local| local.hash == hash)
    }

    /// The transactions with one nonce, oldest first.
    pub(crate) fn with_nonce(&self, from: Address, nonce: u64) -> &[LocalTx] {
        self.senders.get(&from).and_then(|sender| sender.nonces.get(&nonce)).map_or(&[], Vec::as_slice)
    }

    /// Whether `tx` is the one that the node sends for its nonce.
    pub(crate) fn is_latest(&self, tx: &Tx) -> bool {
        self.with_nonce(tx.from, tx.nonce).last().is_some_and(|latest| latest.hash == tx.hash())
    }

    /// The transaction to send for each of a sender's nonces from `first` on.
    pub(crate) fn latest(&self, from: Address, first: u64) -> impl Iterator<Item = &LocalTx> {
        let nonces = self.senders.get(&from).into_iter().flat_map(move |sender| sender.nonces.range(first..));
        nonces.filter_map(|(_, txs)| txs.last())
    }

    /// Makes `local` the transaction to send for its nonce, unless `account` has spent that.
    pub(crate) fn insert(&mut self, local: LocalTx, account: Account) {
        if local.nonce < account.nonce {
            return;
        }
        if local.unsaved.is_some() {
            self.unsaved_senders.insert(local.from);
        }
        self.by_hash.insert(local.hash, (local.from, local.nonce));
        let sender = self.senders.entry(local.from).or_default();
        sender.account = account;
        let txs = sender.nonces.entry(local.nonce).or_insert_with(|| Vec::with_capacity(1));
        txs.retain(|other| other.hash != local.hash);
        txs.push(local);
    }

    /// Forgets what `from` has spent the nonces of.
    pub(crate) fn follow(&mut self, from: Address, account: Account) {
        let Some(sender) = self.senders.get_mut(&from) else { return };
        sender.account = account;
        let unspent = sender.nonces.split_off(&account.nonce);
        for spent in std::mem::replace(&mut sender.nonces, unspent).values().flatten() {
            self.by_hash.remove(&spent.hash);
        }
        if sender.nonces.is_empty() {
            self.senders.remove(&from);
        }
    }

    /// For a commit that is about to be made.
    pub(crate) fn take_unsaved_senders(&mut self) -> BTreeSet<Address> {
        std::mem::take(&mut self.unsaved_senders)
    }

    /// Lets go of a transaction that the store has.
    pub(crate) fn mark_saved(&mut self, tx: &Tx) {
        if let Some(local) = self.entry(tx) {
            local.unsaved = None;
        }
    }

    pub(crate) fn mark_returned(&mut self, tx: &Tx) {
        if let Some(local) = self.entry(tx) {
            local.has_returned = true;
        }
    }

    fn entry(&mut self, tx: &Tx) -> Option<&mut LocalTx> {
        let txs = self.senders.get_mut(&tx.from)?.nonces.get_mut(&tx.nonce)?;
        txs.iter_mut().find(|local| local.hash == tx.hash())
    }
}
