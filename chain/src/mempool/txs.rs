//! The mempool.
//!
//! It never holds more than its bound, a refused transaction changes nothing, and whatever [`Mempool::for_block`]
//! picks is valid on the tip whose accounts the mempool was last given. A transaction that can be mined now is never kept
//! out by ones that cannot.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use animesh_wire::limits::{MAX_BLOCK_TX_BYTES, MAX_BLOCK_TXS};
use animesh_wire::{Address, Amount, Hash, Tx};
use foldhash::HashMap;

use super::Origin;
use super::deferred::Deferred;
use super::local::{Delay, LocalTx, LocalTxs};
use super::sender::{Entry, FeeRate, Priority, Sender, check_replacement};
use crate::limits::{LIFETIME_MS, MAX_HELD_TXS};
use crate::rules::tx::cost;
use crate::{Account, Blame, ChainOptions, Rejection, VerifiedTx};

pub(crate) struct Mempool {
    capacity: usize,
    per_sender: usize,
    senders: HashMap<Address, Sender>,
    by_hash: HashMap<Hash, VerifiedTx>,
    /// Each sender's last transaction, in the order of eviction: by priority, then the newest.
    last: BTreeMap<(Priority, Reverse<u64>), (Address, u64)>,
    bytes: usize,
    arrivals: u64,
    /// Nothing expires before this.
    next_expiry_ms: u64,
    /// Under the mempool's lock, since they follow the same tip.
    pub(crate) locals: LocalTxs,
    deferred: Deferred,
}

impl Mempool {
    pub(crate) fn new(options: &ChainOptions) -> Self {
        Self {
            capacity: options.pool_bytes,
            per_sender: options.pool_txs_per_sender,
            senders: HashMap::default(),
            by_hash: HashMap::default(),
            last: BTreeMap::new(),
            bytes: 0,
            arrivals: 0,
            next_expiry_ms: u64::MAX,
            locals: LocalTxs::default(),
            deferred: Deferred::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_hash.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether it is nearly full, and all of it can be mined, so that only a higher fee makes room.
    pub(crate) fn is_congested(&self) -> bool {
        self.bytes >= self.capacity - self.capacity / 20
            && self.last.keys().next().is_none_or(|(weakest, _)| weakest.ready)
    }

    pub(crate) fn get(&self, hash: Hash) -> Option<&VerifiedTx> {
        self.by_hash.get(&hash)
    }

    /// The account of a sender who has something pending.
    pub(crate) fn account(&self, from: Address) -> Option<Account> {
        self.senders.get(&from).map(|sender| sender.account).or_else(|| self.locals.account(from))
    }

    /// The first nonce of `from` that is neither mined nor pending.
    pub(crate) fn next_nonce(&self, from: Address, account: Account) -> u64 {
        let is_free =
            |&nonce: &u64| self.entry(from, nonce).is_none() && self.locals.with_nonce(from, nonce).is_empty();
        (account.nonce..u64::MAX).find(is_free).unwrap_or(u64::MAX)
    }

    /// Why a pending transaction cannot be mined now, if it cannot.
    pub(crate) fn delay(&self, hash: Hash) -> Option<Delay> {
        let pooled = self.get(hash).map(|tx| (tx.from, tx.nonce));
        let (from, nonce) = pooled.or_else(|| self.locals.get(hash).map(|local| (local.from, local.nonce)))?;
        let (_, sent, delay) = self.pending(from).find(|&(pending, ..)| pending == nonce)?;
        if sent == hash { delay } else { Some(Delay::Replaced { by: sent }) }
    }

    /// For each pending nonce of `from`, in order: the transaction that the node sends, and what delays it.
    pub(crate) fn pending(&self, from: Address) -> impl Iterator<Item = (u64, Hash, Option<Delay>)> {
        let Account { balance, nonce: mut next } = self.account(from).unwrap_or_default();
        let locals = self.locals.latest(from, 0).map(|local| (local.nonce, (local.hash, local.cost)));
        let pooled = self.senders.get(&from).into_iter().flat_map(Sender::queue);
        let pooled = pooled.map(|(&nonce, entry)| (nonce, (entry.tx.hash(), cost(&entry.tx))));
        let (mut needed, mut delay) = (Amount::ZERO, None);
        // Of two with one nonce, the map keeps the later: the mempool's.
        BTreeMap::from_iter(locals.chain(pooled)).into_iter().map(move |(nonce, (hash, cost))| {
            needed.0 = needed.0.saturating_add(cost.0);
            delay = match delay {
                Some(Delay::Gap { .. } | Delay::Funds { .. }) => delay,
                _ if nonce != next => Some(Delay::Gap { missing: next }),
                _ if needed > balance => Some(Delay::Funds { nonce, needed, balance }),
                _ if self.get(hash).is_none() => Some(Delay::Room),
                _ => delay,
            };
            next = nonce.saturating_add(1);
            (nonce, hash, delay)
        })
    }

    /// Whether it is worth checking the signature of `tx`, whose sender has `account`.
    pub(crate) fn check(&self, tx: &Tx, account: Account, origin: Origin) -> Result<Priority, Rejection> {
        if self.by_hash.contains_key(&tx.hash()) {
            return Err(Rejection::Known);
        }
        let unknown = Sender::new(account);
        let sender = self.senders.get(&tx.from).unwrap_or(&unknown);
        let priority = sender.check(tx, origin, self.per_sender)?;
        let would_be_last = sender.queue().range(tx.nonce..).next().is_none();
        let would_go_first = || self.last.keys().next().is_none_or(|&(weakest, _)| priority <= weakest);
        if would_be_last && self.bytes + tx.size() as usize > self.capacity && would_go_first() {
            return Err(Rejection::PoolFull);
        }
        Ok(priority)
    }

    /// Remembers a peer's transaction that was refused by `rule`, if that may pass.
    pub(crate) fn on_refusal(&mut self, tx: &Tx, account: Account, rule: &Rejection, now_ms: u64) {
        if rule.blame() == Blame::Retry {
            self.deferred.insert(tx, account, now_ms);
        }
    }

    /// The deferred transactions to ask peers for now. What cannot be mined gives way to them, so it takes no room.
    pub(crate) fn take_due(&mut self, now_ms: u64) -> Vec<Hash> {
        if self.deferred.is_empty() {
            return Vec::new();
        }
        let room = self.capacity.saturating_sub(self.senders.values().map(Sender::ready_bytes).sum());
        self.deferred.take_due(|from| self.senders.get(&from), self.per_sender, room, now_ms)
    }

    /// Takes a transaction from the user. It is `Known` if it is pending already, in the mempool or not.
    pub(crate) fn submit(&mut self, tx: VerifiedTx, account: Account) -> Result<(), Rejection> {
        if self.locals.is_latest(&tx) {
            return Err(Rejection::Known);
        }
        let holds_too_many = self.locals.len() >= self.len() + MAX_HELD_TXS;
        if holds_too_many && !self.check(&tx, account, Origin::Local)?.ready {
            return Err(Rejection::PoolFull);
        }
        // One that waits outside the mempool is replaced by the same rule. A cheaper replacement needs no funds, since
        // funding the account for it would release the first.
        let held = self.locals.with_nonce(tx.from, tx.nonce).last().filter(|held| self.get(held.hash).is_none());
        held.map_or(Ok(()), |held| check_replacement(&tx, held.fee))?;
        let may_wait = held.is_some_and(|held| cost(&tx) <= held.cost);
        let mut inserted = self.insert(tx.clone(), account, Origin::Local, 0);
        match inserted {
            Ok(()) => {}
            Err(Rejection::Known) => self.adopt(&tx),
            Err(Rejection::Balance { .. } | Rejection::DoubleSpend { .. }) if may_wait => inserted = Ok(()),
            Err(rule) => return Err(rule),
        }
        self.locals.insert(LocalTx { unsaved: Some(tx.clone()), ..LocalTx::saved(&tx) }, account);
        inserted
    }

    pub(crate) fn insert(
        &mut self,
        tx: VerifiedTx,
        account: Account,
        origin: Origin,
        now_ms: u64,
    ) -> Result<(), Rejection> {
        let origin = if self.locals.is_latest(&tx) { Origin::Local } else { origin };
        let is_ready = self.check(&tx, account, origin)?.ready;
        let (hash, from, nonce) = (tx.hash(), tx.from, tx.nonce);
        let mut displaced = Vec::from_iter(self.take(from, nonce));
        self.arrivals += 1;
        self.put(account, Entry { tx, origin, added_ms: now_ms, arrival: self.arrivals });
        self.trim(from, &mut displaced);
        while self.bytes > self.capacity {
            let Some((&(priority, _), &weakest)) = self.last.first_key_value() else { break };
            // The sender's own later nonces cannot be mined without this one, so they always make way.
            let own_last = self.senders[&from].last().map_or(nonce, |(_, last)| last.tx.nonce);
            let is_protected = priority.local && (priority.ready || !is_ready);
            let (victim, victim_nonce) = if is_protected { (from, own_last) } else { weakest };
            if (victim, victim_nonce) == (from, nonce) {
                self.take(from, nonce);
                displaced.into_iter().for_each(|(account, entry)| self.put(account, entry));
                return Err(Rejection::PoolFull);
            }
            displaced.extend(self.take(victim, victim_nonce));
        }
        debug_assert!(self.by_hash.contains_key(&hash), "`check` leaves only later nonces to trim");
        displaced.retain(|(_, entry)| (entry.tx.from, entry.tx.nonce) != (from, nonce));
        self.defer(displaced);
        Ok(())
    }

    /// Remembers the peers' transactions among those that were evicted.
    fn defer(&mut self, evicted: Vec<(Account, Entry)>) {
        for (account, entry) in evicted.into_iter().filter(|(_, entry)| entry.origin == Origin::Peer) {
            self.deferred.insert(&entry.tx, account, entry.added_ms);
        }
    }

    /// Makes a pooled transaction the user's own.
    fn adopt(&mut self, tx: &Tx) {
        if let Some((account, entry)) = self.take(tx.from, tx.nonce) {
            self.put(account, Entry { origin: Origin::Local, ..entry });
        }
    }

    /// Who has something pending or deferred, some of them more than once.
    pub(crate) fn senders(&self) -> impl Iterator<Item = Address> {
        self.senders.keys().copied().chain(self.locals.senders()).chain(self.deferred.senders())
    }

    /// Follows a new tip, given the account of each sender that the move may have changed.
    pub(crate) fn follow(&mut self, changed: &HashMap<Address, Account>) {
        for (&from, &account) in changed {
            self.locals.follow(from, account);
            self.deferred.follow(from, account);
            if self.senders.contains_key(&from) {
                self.change(from, account, |sender| sender.account = account);
                let mut trimmed = Vec::new();
                self.trim(from, &mut trimmed);
                self.defer(trimmed);
            }
        }
    }

    pub(crate) fn expire(&mut self, now_ms: u64) {
        self.deferred.expire(now_ms);
        if now_ms < self.next_expiry_ms {
            return;
        }
        let entries = self.senders.values().flat_map(|sender| sender.queue().values());
        let deadlines = entries.filter_map(|entry| Some((expiry_ms(entry)?, entry.tx.from, entry.tx.nonce)));
        let (expired, living): (Vec<_>, Vec<_>) = deadlines.partition(|&(deadline, ..)| deadline <= now_ms);
        self.next_expiry_ms = living.iter().map(|&(deadline, ..)| deadline).min().unwrap_or(u64::MAX);
        for (_, from, nonce) in expired {
            self.take(from, nonce);
        }
    }

    /// The best-paying transactions that one block can hold.
    pub(crate) fn for_block(&self) -> Vec<VerifiedTx> {
        let (mut picked, mut room) = (Vec::new(), MAX_BLOCK_TX_BYTES);
        self.by_fee(|tx, follows_on| {
            let fits = follows_on && picked.len() < MAX_BLOCK_TXS && tx.size() <= room;
            if fits {
                room -= tx.size();
                picked.push(tx.clone());
            }
            fits
        });
        picked
    }

    /// Every hash, the best-paying first, and none before its sender's earlier ones.
    pub(crate) fn hashes(&self) -> Vec<Hash> {
        let mut hashes = Vec::with_capacity(self.len());
        self.by_fee(|tx, _| {
            hashes.push(tx.hash());
            true
        });
        hashes
    }

    /// The local transactions that are in the mempool, by sender and nonce.
    pub(crate) fn pooled_locals(&self) -> Vec<Tx> {
        let locals = self.locals.senders().flat_map(|from| self.locals.latest(from, 0));
        locals.filter_map(|local| Some(self.get(local.hash)?.tx().clone())).collect()
    }

    fn entry(&self, from: Address, nonce: u64) -> Option<&Entry> {
        self.senders.get(&from)?.queue().get(&nonce)
    }

    /// Visits the senders' queues, always at the head that pays most per byte. `visit` learns whether the nonce follows
    /// on with no gap, and says whether to go on with that sender.
    fn by_fee(&self, mut visit: impl FnMut(&VerifiedTx, bool) -> bool) {
        let mut queues: Vec<_> =
            self.senders.values().map(|sender| (sender.account.nonce, sender.queue().values().peekable())).collect();
        let rank = |entry: &Entry, queue: usize| (FeeRate::of(&entry.tx), Reverse(entry.arrival), queue);
        let mut heads: BinaryHeap<_> =
            queues.iter_mut().enumerate().filter_map(|(i, (_, queue))| Some(rank(queue.peek()?, i))).collect();
        while let Some((.., i)) = heads.pop() {
            let (next_nonce, queue) = &mut queues[i];
            if queue.next().is_some_and(|entry| visit(&entry.tx, entry.tx.nonce == *next_nonce)) {
                *next_nonce += 1;
                heads.extend(queue.peek().map(|entry| rank(entry, i)));
            }
        }
    }

    fn trim(&mut self, from: Address, removed: &mut Vec<(Account, Entry)>) {
        while let Some(nonce) = self.senders.get(&from).and_then(|sender| sender.surplus(self.per_sender)) {
            removed.extend(self.take(from, nonce));
        }
    }

    fn put(&mut self, account: Account, entry: Entry) {
        self.deferred.remove(&entry.tx);
        self.bytes += entry.tx.size() as usize;
        self.next_expiry_ms = self.next_expiry_ms.min(expiry_ms(&entry).unwrap_or(u64::MAX));
        self.by_hash.insert(entry.tx.hash(), entry.tx.clone());
        self.change(entry.tx.from, account, |sender| sender.insert(entry));
    }

    fn take(&mut self, from: Address, nonce: u64) -> Option<(Account, Entry)> {
        let account = self.senders.get(&from).filter(|sender| sender.queue().contains_key(&nonce))?.account;
        let entry = self.change(from, account, |sender| sender.remove(nonce))?;
        self.bytes -= entry.tx.size() as usize;
        self.by_hash.remove(&entry.tx.hash());
        Some((account, entry))
    }

    /// The one way to change a sender, who has `account` if new. It keeps `last` true and forgets an empty queue.
    fn change<T>(&mut self, from: Address, account: Account, change: impl FnOnce(&mut Sender) -> T) -> T {
        let sender = self.senders.entry(from).or_insert_with(|| Sender::new(account));
        if let Some((priority, entry)) = sender.last() {
            self.last.remove(&(priority, Reverse(entry.arrival)));
        }
        let result = change(sender);
        match sender.last() {
            Some((priority, entry)) => {
                self.last.insert((priority, Reverse(entry.arrival)), (from, entry.tx.nonce));
            }
            None => drop(self.senders.remove(&from)),
        }
        result
    }
}

fn expiry_ms(entry: &Entry) -> Option<u64> {
    (entry.origin == Origin::Peer).then(|| entry.added_ms.saturating_add(LIFETIME_MS))
}
