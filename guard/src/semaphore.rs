//! A semaphore that never waits: when it is full, the oldest reservation is evicted.
//!
//! Honest work ends soon, so a peer that takes capacity and idles locks nobody out. An address over its limit evicts
//! only its own reservations. Each operation is logarithmic in the number of reservations.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::address::address_block;

pub(crate) struct EvictingSemaphore {
    capacity: usize,
    per_address: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    last_number: u64,
    held: usize,
    /// The oldest first.
    reservations: BTreeMap<u64, Entry>,
    /// What each address holds, and the numbers of its reservations.
    blocks: HashMap<IpAddr, (usize, BTreeSet<u64>)>,
}

struct Entry {
    amount: usize,
    handle: Arc<Handle>,
}

struct Handle {
    block: Option<IpAddr>,
    /// Its key in the table, or 0 when it is not there. It changes only under the table's lock.
    number: AtomicU64,
    is_evicted: SetOnce<()>,
}

impl Table {
    fn insert(&mut self, number: u64, entry: Entry) {
        entry.handle.number.store(number, Relaxed);
        self.held += entry.amount;
        if let Some(block) = entry.handle.block {
            let (held, numbers) = self.blocks.entry(block).or_default();
            *held += entry.amount;
            numbers.insert(number);
        }
        self.reservations.insert(number, entry);
    }

    fn remove(&mut self, number: u64) -> Option<Entry> {
        let entry = self.reservations.remove(&number)?;
        entry.handle.number.store(0, Relaxed);
        self.held -= entry.amount;
        if let Some(block) = entry.handle.block
            && let Some((held, numbers)) = self.blocks.get_mut(&block)
        {
            *held -= entry.amount;
            numbers.remove(&number);
            if numbers.is_empty() {
                self.blocks.remove(&block);
            }
        }
        Some(entry)
    }

    fn evict(&mut self, number: u64) {
        if let Some(entry) = self.remove(number) {
            _ = entry.handle.is_evicted.set(());
        }
    }

    fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

impl EvictingSemaphore {
    pub(crate) fn new(capacity: usize, per_address: usize) -> Arc<Self> {
        Arc::new(Self { capacity, per_address, table: Mutex::default() })
    }

    /// An empty reservation, which counts against `ip`.
    pub(crate) fn reserve(self: &Arc<Self>, ip: Option<IpAddr>) -> Reservation {
        let block = ip.and_then(address_block);
        let handle = Arc::new(Handle { block, number: 0.into(), is_evicted: SetOnce::new() });
        Reservation { semaphore: Mutex::new(self.clone()), handle }
    }

    pub(crate) fn held(&self) -> usize {
        self.table.lock().held
    }

    pub(crate) fn fits(&self, ip: IpAddr, amount: usize) -> bool {
        self.victim(&self.table.lock(), address_block(ip), amount).is_none()
    }

    pub(crate) fn evict_oldest(&self, count: usize) {
        let mut table = self.table.lock();
        for number in Vec::from_iter(table.reservations.keys().copied().take(count)) {
            table.evict(number);
        }
    }

    /// The reservation to evict before `block` can have `amount` more.
    fn victim(&self, table: &Table, block: Option<IpAddr>, amount: usize) -> Option<u64> {
        match block.and_then(|block| table.blocks.get(&block)) {
            Some((held, numbers)) if held + amount > self.per_address => numbers.first().copied(),
            _ => table.reservations.keys().next().copied().filter(|_| table.held + amount > self.capacity),
        }
    }
}

/// One holder's share of a limit. Dropping it releases it.
pub struct Reservation {
    semaphore: Mutex<Arc<EvictingSemaphore>>,
    handle: Arc<Handle>,
}

impl Reservation {
    /// Sets its size, evicting older reservations if need be. Its age counts from when it was last empty. Once evicted,
    /// it stays so.
    pub fn resize(&self, amount: usize) {
        self.resize_in(&self.semaphore.lock(), amount);
    }

    /// Releases what it has, and reserves `amount` of `other` as its newest.
    pub(crate) fn move_to(&self, other: &Arc<EvictingSemaphore>, amount: usize) {
        let mut semaphore = self.semaphore.lock();
        self.resize_in(&semaphore, 0);
        *semaphore = other.clone();
        self.resize_in(&semaphore, amount);
    }

    fn resize_in(&self, semaphore: &EvictingSemaphore, amount: usize) {
        let mut table = semaphore.table.lock();
        let number = self.handle.number.load(Relaxed);
        table.remove(number);
        if amount == 0 || self.is_evicted() {
            return;
        }
        while let Some(victim) = semaphore.victim(&table, self.handle.block, amount) {
            table.evict(victim);
        }
        let number = if number == 0 { table.new_number() } else { number };
        table.insert(number, Entry { amount, handle: self.handle.clone() });
    }

    /// Makes it the newest.
    pub(crate) fn renew(&self) {
        let semaphore = self.semaphore.lock();
        let mut table = semaphore.table.lock();
        if let Some(entry) = table.remove(self.handle.number.load(Relaxed)) {
            let number = table.new_number();
            table.insert(number, entry);
        }
    }

    pub(crate) fn is_evicted(&self) -> bool {
        self.handle.is_evicted.initialized()
    }

    /// Runs `work`, or drops it and gives `None` once this is evicted. What was reserved must then be freed too.
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.handle.is_evicted.wait() => None,
            done = work => Some(done),
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_evicted_in_order_and_leaves_nothing_behind() {
        let semaphore = EvictingSemaphore::new(50_000, 1);
        let reserve = |host: u32| semaphore.reserve(Some(IpAddr::V4((10 << 24 | host).into())));
        let reservations = Vec::from_iter((0..100_000).map(reserve).inspect(|reservation| reservation.resize(1)));
        assert!(
            reservations.iter().enumerate().all(|(index, reservation)| reservation.is_evicted() == (index < 50_000))
        );
        drop(reservations);
        let table = semaphore.table.lock();
        assert!(table.held == 0 && table.reservations.is_empty() && table.blocks.is_empty());
    }
}
