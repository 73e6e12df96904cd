//! One sender's pending transactions. Whatever is queued, the sender's balance pays for all of it together.

use std::collections::BTreeMap;

use animesh_wire::{Amount, Tx};

use super::Origin;
use crate::rules::tx::cost;
use crate::{Account, Rejection, VerifiedTx};

/// A replacement raises the fee by at least one part in this many.
const REPLACEMENT_DIVISOR: u64 = 10;

/// Whether `tx` pays enough to take the place of a transaction with its nonce.
pub(super) fn check_replacement(tx: &Tx, old_fee: Amount) -> Result<(), Rejection> {
    let least = old_fee.0.saturating_add(old_fee.0.div_ceil(REPLACEMENT_DIVISOR));
    if tx.fee.0 < least { Err(Rejection::Replacement { nonce: tx.nonce, least }) } else { Ok(()) }
}

/// Base units per byte, with 32 binary places.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FeeRate(u128);

impl FeeRate {
    pub(super) fn of(tx: &Tx) -> Self {
        Self((u128::from(tx.fee.0) << 32) / u128::from(tx.size().max(1)))
    }
}

/// How strongly a transaction is kept in a full mempool, weakest first. What can be mined now outranks whatever is behind a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority {
    pub(super) ready: bool,
    pub(super) local: bool,
    pub(super) rate: FeeRate,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) tx: VerifiedTx,
    pub(super) origin: Origin,
    pub(super) added_ms: u64,
    /// Counts the mempool's arrivals, to settle ties the same way on every run.
    pub(super) arrival: u64,
}

#[derive(Debug, Default)]
pub(super) struct Sender {
    /// As of the tip.
    pub(super) account: Account,
    queue: BTreeMap<u64, Entry>,
    /// The cost of all that is queued.
    spend: u128,
}

impl Sender {
    pub(super) fn new(account: Account) -> Self {
        Self { account, ..Self::default() }
    }

    pub(super) fn queue(&self) -> &BTreeMap<u64, Entry> {
        &self.queue
    }

    /// The size of the transactions that follow the account's nonce with no gap.
    pub(super) fn ready_bytes(&self) -> usize {
        let ready = self.queue.iter().zip(self.account.nonce..).take_while(|&((&queued, _), next)| queued == next);
        ready.map(|((_, entry), _)| entry.tx.size() as usize).sum()
    }

    /// Whether `tx` may join, and with what priority. Only earlier nonces count against it: later ones make way.
    pub(super) fn check(&self, tx: &Tx, origin: Origin, limit: usize) -> Result<Priority, Rejection> {
        let Account { balance, nonce: next } = self.account;
        if tx.nonce < next {
            return Err(Rejection::NonceSpent { next, found: tx.nonce });
        }
        let needed = cost(tx);
        if needed > balance {
            return Err(Rejection::Balance { needed, balance });
        }
        if let Some(Entry { tx: old, .. }) = self.queue.get(&tx.nonce) {
            check_replacement(tx, old.fee)?;
        }
        let (mut earlier, mut spend) = (self.queue.len(), self.spend);
        for (_, later) in self.queue.range(tx.nonce..) {
            (earlier, spend) = (earlier - 1, spend - u128::from(cost(&later.tx).0));
        }
        let left = Amount(u128::from(balance.0).saturating_sub(spend) as u64);
        if needed > left {
            return Err(Rejection::DoubleSpend { needed, left });
        }
        if earlier >= limit {
            return Err(Rejection::SenderLimit(limit));
        }
        Ok(Priority { local: origin == Origin::Local, ready: tx.nonce - next == earlier as u64, rate: FeeRate::of(tx) })
    }

    /// The priority of the last transaction, the only one whose loss would leave no gap.
    pub(super) fn last(&self) -> Option<(Priority, &Entry)> {
        let (&nonce, entry) = self.queue.last_key_value()?;
        let ready = nonce.checked_sub(self.account.nonce) == Some(self.queue.len() as u64 - 1);
        Some((Priority { local: entry.origin == Origin::Local, ready, rate: FeeRate::of(&entry.tx) }, entry))
    }

    /// The nonce of a transaction that must go: it is spent, or is the last of more than are allowed or paid for.
    pub(super) fn surplus(&self, limit: usize) -> Option<u64> {
        let (&first, &last) = (self.queue.keys().next()?, self.queue.keys().next_back()?);
        if first < self.account.nonce {
            Some(first)
        } else {
            (self.queue.len() > limit || self.spend > self.account.balance.0.into()).then_some(last)
        }
    }

    /// Queues an entry whose nonce is free.
    pub(super) fn insert(&mut self, entry: Entry) {
        self.spend += u128::from(cost(&entry.tx).0);
        self.queue.insert(entry.tx.nonce, entry);
    }

    pub(super) fn remove(&mut self, nonce: u64) -> Option<Entry> {
        let entry = self.queue.remove(&nonce)?;
        self.spend -= u128::from(cost(&entry.tx).0);
        Some(entry)
    }
}
