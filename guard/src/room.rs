//! A bounded amount of something, shared so that whoever has held a part the longest gives way.
//!
//! Honest work ends soon, so one who takes parts and sits on them locks nobody out. An address past its share pushes
//! out only its own. Each step costs the logarithm of the number of holders.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::address_block;

pub(crate) struct Room {
    capacity: usize,
    per_address: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    last_number: u64,
    held: usize,
    /// The oldest first.
    parts: BTreeMap<u64, Entry>,
    /// What each address holds, and the numbers of its parts.
    blocks: HashMap<IpAddr, (usize, BTreeSet<u64>)>,
}

struct Entry {
    amount: usize,
    ticket: Arc<Ticket>,
}

struct Ticket {
    block: Option<IpAddr>,
    /// Its key in the table, or 0 when it is not there. It changes only under the table's lock.
    number: AtomicU64,
    is_lost: SetOnce<()>,
}

impl Table {
    fn insert(&mut self, number: u64, entry: Entry) {
        entry.ticket.number.store(number, Relaxed);
        self.held += entry.amount;
        if let Some(block) = entry.ticket.block {
            let (held, numbers) = self.blocks.entry(block).or_default();
            *held += entry.amount;
            numbers.insert(number);
        }
        self.parts.insert(number, entry);
    }

    fn remove(&mut self, number: u64) -> Option<Entry> {
        let entry = self.parts.remove(&number)?;
        entry.ticket.number.store(0, Relaxed);
        self.held -= entry.amount;
        if let Some(block) = entry.ticket.block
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
            _ = entry.ticket.is_lost.set(());
        }
    }

    fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

impl Room {
    pub(crate) fn new(capacity: usize, per_address: usize) -> Arc<Self> {
        Arc::new(Self { capacity, per_address, table: Mutex::default() })
    }

    /// A part of nothing yet.
    pub(crate) fn part(self: &Arc<Self>, ip: Option<IpAddr>) -> Part {
        let block = ip.and_then(address_block);
        let ticket = Arc::new(Ticket { block, number: 0.into(), is_lost: SetOnce::new() });
        Part { room: Mutex::new(self.clone()), ticket }
    }

    pub(crate) fn held(&self) -> usize {
        self.table.lock().held
    }

    pub(crate) fn fits(&self, ip: IpAddr, amount: usize) -> bool {
        self.victim(&self.table.lock(), address_block(ip), amount).is_none()
    }

    pub(crate) fn evict_oldest(&self, count: usize) {
        let mut table = self.table.lock();
        for number in Vec::from_iter(table.parts.keys().copied().take(count)) {
            table.evict(number);
        }
    }

    /// The part that must go before `block` can have `amount` more.
    fn victim(&self, table: &Table, block: Option<IpAddr>, amount: usize) -> Option<u64> {
        match block.and_then(|block| table.blocks.get(&block)) {
            Some((held, numbers)) if held + amount > self.per_address => numbers.first().copied(),
            _ => table.parts.keys().next().copied().filter(|_| table.held + amount > self.capacity),
        }
    }
}

/// What one holder has. Dropping it gives it back.
pub(crate) struct Part {
    room: Mutex<Arc<Room>>,
    ticket: Arc<Ticket>,
}

impl Part {
    /// Makes it `amount`, for which others give way. It keeps its age, unless it was nothing. A lost one stays lost.
    pub(crate) fn resize(&self, amount: usize) {
        self.resize_in(&self.room.lock(), amount);
    }

    /// Gives back what it has, and takes `amount` of `other` as its youngest.
    pub(crate) fn move_to(&self, other: &Arc<Room>, amount: usize) {
        let mut room = self.room.lock();
        self.resize_in(&room, 0);
        *room = other.clone();
        self.resize_in(&room, amount);
    }

    fn resize_in(&self, room: &Room, amount: usize) {
        let mut table = room.table.lock();
        let number = self.ticket.number.load(Relaxed);
        table.remove(number);
        if amount == 0 || self.is_lost() {
            return;
        }
        while let Some(victim) = room.victim(&table, self.ticket.block, amount) {
            table.evict(victim);
        }
        let number = if number == 0 { table.new_number() } else { number };
        table.insert(number, Entry { amount, ticket: self.ticket.clone() });
    }

    /// Makes it the youngest.
    pub(crate) fn renew(&self) {
        let room = self.room.lock();
        let mut table = room.table.lock();
        if let Some(entry) = table.remove(self.ticket.number.load(Relaxed)) {
            let number = table.new_number();
            table.insert(number, entry);
        }
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.ticket.is_lost.initialized()
    }

    pub(crate) async fn hold<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.ticket.is_lost.wait() => None,
            done = work => Some(done),
        }
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_great_crowd_is_turned_over_in_order_and_leaves_nothing_behind() {
        let room = Room::new(50_000, 1);
        let enter = |host: u32| room.part(Some(IpAddr::V4((10 << 24 | host).into())));
        let parts = Vec::from_iter((0..100_000).map(enter).inspect(|part| part.resize(1)));
        assert!(parts.iter().enumerate().all(|(index, part)| part.is_lost() == (index < 50_000)));
        drop(parts);
        let table = room.table.lock();
        assert!(table.held == 0 && table.parts.is_empty() && table.blocks.is_empty());
    }
}
