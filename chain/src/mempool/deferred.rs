//! Peers' transactions that the mempool evicted or refused for a cause that may pass: no room, no funds, or a nonce too far
//! ahead.
//!
//! Only a summary of each is kept, enough to tell when the mempool would take it, so that it is downloaded again only then.
//! Their signatures may not have been checked.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use animesh_wire::{Address, Hash, Tx};

use super::sender::{FeeRate, Sender};
use crate::Account;
use crate::limits::{LIFETIME_MS, MAX_DEFERRED, REFETCH_MS};
use crate::rules::tx::cost;

type Key = (Address, u64, Hash);

struct Summary {
    /// The sender's, as of the tip.
    account: Account,
    size: usize,
    cost: u64,
    rate: FeeRate,
    added_ms: u64,
    /// The requests for it since a peer last delivered it, and the time of the last.
    requests: u32,
    requested_ms: u64,
}

impl Summary {
    /// Whether the last request is older than `REFETCH_MS` times `factor`, or there was none.
    fn has_waited(&self, factor: u64, now_ms: u64) -> bool {
        self.requests == 0 || now_ms.abs_diff(self.requested_ms) >= REFETCH_MS.saturating_mul(factor)
    }

    fn is_on_its_way(&self, now_ms: u64) -> bool {
        !self.has_waited(1, now_ms)
    }

    fn is_due(&self, now_ms: u64) -> bool {
        self.has_waited(2_u64.saturating_pow(self.requests.saturating_sub(1)), now_ms)
    }
}

/// One of a sender's transactions that could be mined once those before it are in the mempool.
struct Step {
    /// `None` if it is in the mempool already.
    key: Option<Key>,
    size: usize,
    rate: FeeRate,
}

#[derive(Default)]
pub(super) struct Deferred {
    summaries: BTreeMap<Key, Summary>,
    /// Each key with its `added_ms`, oldest first. Some have been removed since.
    order: VecDeque<(Key, u64)>,
}

fn key(tx: &Tx) -> Key {
    (tx.from, tx.nonce, tx.hash())
}

fn keys(from: Address, first: u64, last: u64) -> std::ops::RangeInclusive<Key> {
    (from, first, Hash::ZERO)..=(from, last, Hash([0xff; 32]))
}

impl Deferred {
    pub(super) fn is_empty(&self) -> bool {
        self.summaries.is_empty()
    }

    /// Remembers `tx`, whose sender has `account`, unless its nonce is spent.
    pub(super) fn insert(&mut self, tx: &Tx, account: Account, now_ms: u64) {
        if let Some(known) = self.summaries.get_mut(&key(tx)) {
            known.requests = 0;
        } else if tx.nonce >= account.nonce {
            if self.order.len() == MAX_DEFERRED {
                self.forget_oldest();
            }
            let (size, cost, rate) = (tx.size() as usize, cost(tx).0, FeeRate::of(tx));
            let summary = Summary { account, size, cost, rate, added_ms: now_ms, requests: 0, requested_ms: 0 };
            self.summaries.insert(key(tx), summary);
            self.order.push_back((key(tx), now_ms));
        }
    }

    pub(super) fn remove(&mut self, tx: &Tx) {
        self.summaries.remove(&key(tx));
    }

    /// Each sender once.
    pub(super) fn senders(&self) -> impl Iterator<Item = Address> {
        let mut last = None;
        self.summaries.keys().map(|&(from, ..)| from).filter(move |&from| last.replace(from) != Some(from))
    }

    /// Follows a change of `from`'s account.
    pub(super) fn follow(&mut self, from: Address, account: Account) {
        let is_spent = |&(_, nonce, _): &Key, summary: &mut Summary| {
            summary.account = account;
            nonce < account.nonce
        };
        self.summaries.extract_if(keys(from, 0, u64::MAX), is_spent).for_each(drop);
    }

    pub(super) fn expire(&mut self, now_ms: u64) {
        while self.order.front().is_some_and(|&(_, added_ms)| added_ms.saturating_add(LIFETIME_MS) <= now_ms) {
            self.forget_oldest();
        }
        if self.is_empty() {
            self.order = VecDeque::new();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((key, added_ms)) = self.order.pop_front()
            && self.summaries.get(&key).is_some_and(|summary| summary.added_ms == added_ms)
        {
            self.summaries.remove(&key);
        }
    }

    /// The transactions to ask peers for now: those that could be mined, as far as they fit in `room` bytes. The
    /// best-paying senders come first, each in the order of its nonces. `pooled` gives a sender's queue in the mempool.
    pub(super) fn take_due<'a>(
        &mut self,
        pooled: impl Fn(Address) -> Option<&'a Sender>,
        per_sender: usize,
        mut room: usize,
        now_ms: u64,
    ) -> Vec<Hash> {
        let runs = self.senders().map(|from| self.minable_run(from, pooled(from), per_sender, now_ms));
        let mut runs: Vec<_> = runs.filter(|run| !run.is_empty()).collect();
        runs.sort_by_key(|run| Reverse(run[0].rate));
        let mut due = Vec::new();
        for run in runs {
            for Step { key, size, .. } in run {
                let Some(left) = room.checked_sub(size) else { break };
                room = left;
                if let Some((key, summary)) = key.and_then(|key| Some((key, self.summaries.get_mut(&key)?)))
                    && summary.is_due(now_ms)
                {
                    (summary.requests, summary.requested_ms) = (summary.requests + 1, now_ms);
                    due.push(key.2);
                }
            }
        }
        due
    }

    /// What would follow the transactions of `from` that can be mined already, with no gap and within its balance.
    fn minable_run(&self, from: Address, pooled: Option<&Sender>, per_sender: usize, now_ms: u64) -> Vec<Step> {
        let Some((_, Summary { account, .. })) = self.summaries.range(keys(from, 0, u64::MAX)).next() else {
            return Vec::new();
        };
        let (mut run, mut balance) = (Vec::new(), account.balance.0);
        for nonce in (account.nonce..u64::MAX).take(per_sender) {
            let (step, needed) = match pooled.and_then(|sender| sender.queue().get(&nonce)) {
                Some(entry) => (
                    Step { key: None, size: entry.tx.size() as usize, rate: FeeRate::of(&entry.tx) },
                    cost(&entry.tx).0,
                ),
                None => {
                    let candidates = self.summaries.range(keys(from, nonce, nonce));
                    let usable = candidates
                        .filter(|(_, it)| it.cost <= balance && (it.is_due(now_ms) || it.is_on_its_way(now_ms)));
                    let Some((&key, best)) = usable.max_by_key(|(_, it)| it.rate) else { break };
                    (Step { key: Some(key), size: best.size, rate: best.rate }, best.cost)
                }
            };
            let Some(left) = balance.checked_sub(needed) else { break };
            balance = left;
            if step.key.is_some() || !run.is_empty() {
                run.push(step);
            }
        }
        run
    }
}
