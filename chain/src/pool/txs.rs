//! The transaction pool.
//!
//! It never holds more than its bound, a refused transaction changes nothing, and whatever [`TxPool::for_block`]
//! picks is valid on the tip whose accounts the pool was last given.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use animesh_wire::limits::{MAX_BLOCK_TX_BYTES, MAX_BLOCK_TXS};
use animesh_wire::{Address, Hash, Tx};
use foldhash::HashMap;

use super::Origin;
use super::sender::{Claim, Entry, FeeRate, Sender};
use crate::limits::LIFETIME_MS;
use crate::{Account, ChainOptions, Rejection, VerifiedTx};

pub(crate) struct TxPool {
    capacity: usize,
    per_sender: usize,
    senders: HashMap<Address, Sender>,
    by_hash: HashMap<Hash, VerifiedTx>,
    /// Each sender's last transaction, in the order of eviction: by claim, then the newest.
    last: BTreeMap<(Claim, Reverse<u64>), (Address, u64)>,
    bytes: usize,
    arrivals: u64,
    /// Nothing expires before this.
    next_expiry_ms: u64,
}

impl TxPool {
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
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_hash.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn get(&self, hash: Hash) -> Option<&VerifiedTx> {
        self.by_hash.get(&hash)
    }

    pub(crate) fn has_nonce(&self, from: Address, nonce: u64) -> bool {
        self.senders.get(&from).is_some_and(|sender| sender.queue().contains_key(&nonce))
    }

    /// The account of a sender who has something pending.
    pub(crate) fn account(&self, from: Address) -> Option<Account> {
        self.senders.get(&from).map(|sender| sender.account)
    }

    pub(crate) fn next_nonce(&self, from: Address) -> Option<u64> {
        self.senders.get(&from).map(Sender::next_nonce)
    }

    /// Whether it is worth checking the signature of `tx`, whose sender has `account`.
    pub(crate) fn check(&self, tx: &Tx, account: Account, origin: Origin) -> Result<(), Rejection> {
        if self.by_hash.contains_key(&tx.hash()) {
            return Err(Rejection::Known);
        }
        let newcomer = Sender::new(account);
        let sender = self.senders.get(&tx.from).unwrap_or(&newcomer);
        let claim = sender.check(tx, origin, self.per_sender)?;
        let would_be_last = sender.queue().range(tx.nonce..).next().is_none();
        let would_go_first = || self.last.keys().next().is_none_or(|&(weakest, _)| claim <= weakest);
        if would_be_last && self.bytes + tx.size() as usize > self.capacity && would_go_first() {
            return Err(Rejection::PoolFull);
        }
        Ok(())
    }

    pub(crate) fn insert(
        &mut self,
        tx: VerifiedTx,
        account: Account,
        origin: Origin,
        now_ms: u64,
    ) -> Result<(), Rejection> {
        self.check(&tx, account, origin).inspect_err(|rule| {
            if *rule == Rejection::Known && origin == Origin::Local {
                self.adopt(&tx);
            }
        })?;
        let (hash, from, nonce) = (tx.hash(), tx.from, tx.nonce);
        let mut displaced = Vec::from_iter(self.take(from, nonce));
        self.arrivals += 1;
        self.put(account, Entry { tx, origin, added_ms: now_ms, arrival: self.arrivals });
        self.trim(from, &mut displaced);
        while self.bytes > self.capacity {
            let Some((&(claim, _), &(victim, victim_nonce))) = self.last.first_key_value() else { break };
            if claim.local || (victim, victim_nonce) == (from, nonce) {
                self.take(from, nonce);
                displaced.into_iter().for_each(|(account, entry)| self.put(account, entry));
                return Err(Rejection::PoolFull);
            }
            displaced.extend(self.take(victim, victim_nonce));
        }
        debug_assert!(self.by_hash.contains_key(&hash), "`check` leaves only later nonces to trim");
        Ok(())
    }

    /// Makes a pooled transaction the user's own.
    fn adopt(&mut self, tx: &Tx) {
        if let Some((account, entry)) = self.take(tx.from, tx.nonce) {
            self.put(account, Entry { origin: Origin::Local, ..entry });
        }
    }

    pub(crate) fn senders(&self) -> impl Iterator<Item = Address> {
        self.senders.keys().copied()
    }

    /// Follows a new tip, given the account of each sender that the move may have changed.
    pub(crate) fn follow(&mut self, changed: &HashMap<Address, Account>) {
        for (&from, &account) in changed {
            if self.senders.contains_key(&from) {
                self.change(from, account, |sender| sender.account = account);
                self.trim(from, &mut Vec::new());
            }
        }
    }

    pub(crate) fn expire(&mut self, now_ms: u64) {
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

    /// The user's own transactions, by sender and nonce.
    pub(crate) fn locals(&self) -> Vec<Tx> {
        let entries = self.senders.values().flat_map(|sender| sender.queue().values());
        let mut locals: Vec<_> =
            entries.filter(|entry| entry.origin == Origin::Local).map(|entry| entry.tx.tx().clone()).collect();
        locals.sort_unstable_by_key(|tx| (tx.from, tx.nonce));
        locals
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
        if let Some((claim, entry)) = sender.last() {
            self.last.remove(&(claim, Reverse(entry.arrival)));
        }
        let result = change(sender);
        match sender.last() {
            Some((claim, entry)) => drop(self.last.insert((claim, Reverse(entry.arrival)), (from, entry.tx.nonce))),
            None => drop(self.senders.remove(&from)),
        }
        result
    }
}

fn expiry_ms(entry: &Entry) -> Option<u64> {
    (entry.origin == Origin::Peer).then(|| entry.added_ms.saturating_add(LIFETIME_MS))
}
