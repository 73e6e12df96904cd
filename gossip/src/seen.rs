//! The ids that a topic has dealt with lately, in order.
//!
//! The log is the duplicate filter, the table of short ids and every peer's queue of announcements at once: a peer
//! has only a cursor into it, so one that is slow or paused costs no memory. An id enters only when we have held
//! bytes that hash to it, or the node has settled it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, TreeHint};
use foldhash::fast::FixedState;

use crate::Map;
use crate::limits::{LOG_AGE, LOG_ENTRIES};

/// What became of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeenStatus {
    Relayed,
    Ignored,
    Deferred,
    Invalid,
    /// Nobody needs it any more, as when a block has taken a transaction.
    Settled,
}

pub(crate) struct Entry {
    pub id: Hash,
    pub status: SeenStatus,
    /// The hops that it took to reach us.
    pub hops: u8,
    /// What a copy that answers a request says of its tree.
    pub tree: Option<TreeHint>,
    /// The [`HolderBit`] of each peer that has the object or has been sent it.
    holders: u64,
    /// Milliseconds from the log's start.
    added: u64,
}

/// A peer's bit in each entry from `since` on. Once all 64 are taken a peer has none, and may hear of what it has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HolderBit {
    bit: u64,
    since: u64,
}

pub(crate) struct SeenLog {
    entries: VecDeque<Entry>,
    /// The number of the first entry.
    start: u64,
    numbers: Map<ShortId, u64>,
    used_bits: u64,
    /// On a named topic, the entries before this have no batch any more.
    dropped: u64,
    started: Instant,
}

impl SeenLog {
    pub fn new(hasher: FixedState, now: Instant) -> Self {
        let (entries, numbers) = (VecDeque::new(), Map::with_hasher(hasher));
        Self { entries, start: 0, numbers, used_bits: 0, dropped: 0, started: now }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    /// The number that the next entry gets.
    pub fn end(&self) -> u64 {
        self.start + self.entries.len() as u64
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn append(&mut self, id: Hash, status: SeenStatus, hops: u8, now: Instant) -> u64 {
        if self.entries.len() == LOG_ENTRIES {
            self.drop_oldest();
        }
        let (number, added) = (self.end(), self.clock(now));
        self.entries.push_back(Entry { id, status, hops, tree: None, holders: 0, added });
        self.numbers.insert(id.into(), number);
        number
    }

    pub fn get(&self, number: u64) -> Option<&Entry> {
        self.entries.get(number.checked_sub(self.start)? as usize)
    }

    fn get_mut(&mut self, number: u64) -> Option<&mut Entry> {
        self.entries.get_mut(number.checked_sub(self.start)? as usize)
    }

    /// The entry with this short id, and with this full one if it is given.
    pub fn find(&self, short: ShortId, full: Option<Hash>) -> Option<(u64, &Entry)> {
        let number = *self.numbers.get(&short)?;
        self.get(number).filter(|entry| full.is_none_or(|id| id == entry.id)).map(|entry| (number, entry))
    }

    pub fn find_id(&self, id: Hash) -> Option<(u64, &Entry)> {
        self.find(id.into(), Some(id))
    }

    /// The entry with this id, unless the object may yet be taken.
    pub fn find_final(&self, id: Hash) -> Option<(u64, &Entry)> {
        self.find_id(id).filter(|(_, entry)| entry.status != SeenStatus::Deferred)
    }

    pub fn age(&self, entry: &Entry, now: Instant) -> Duration {
        Duration::from_millis(self.clock(now).saturating_sub(entry.added))
    }

    pub fn mark_settled(&mut self, id: Hash, now: Instant) {
        match self.find_id(id).map(|(number, _)| number).and_then(|number| self.get_mut(number)) {
            Some(entry) => entry.status = SeenStatus::Settled,
            None => drop(self.append(id, SeenStatus::Settled, 0, now)),
        }
    }

    pub fn set_tree(&mut self, number: u64, hint: TreeHint) {
        if let Some(entry) = self.get_mut(number) {
            entry.tree = Some(if let TreeHint::Pushed(tree) = hint { TreeHint::Pulled(tree) } else { hint });
        }
    }

    /// Whether the object of entry `number` travels along a tree.
    pub fn is_on_tree(&self, number: u64) -> bool {
        self.get(number).is_some_and(|entry| matches!(entry.tree, Some(TreeHint::Pulled(_))))
    }

    /// The batches up to entry `number` are no longer retained, and so are not announced.
    pub fn mark_dropped(&mut self, number: u64) {
        self.dropped = number + 1;
    }

    pub fn first_retained(&self) -> u64 {
        self.dropped.max(self.start)
    }

    /// Takes an id out of the duplicate filter. Its entry keeps its place, since cursors count entries.
    pub fn forget(&mut self, short: ShortId) {
        self.numbers.remove(&short);
    }

    /// Whether the peer with `holder` has the object of entry `number`, or has been sent it.
    pub fn is_held(&self, number: u64, holder: HolderBit) -> bool {
        number >= holder.since && self.get(number).is_some_and(|entry| entry.holders & holder.bit != 0)
    }

    pub fn mark_holder(&mut self, number: u64, holder: HolderBit) {
        if let Some(entry) = self.get_mut(number).filter(|_| number >= holder.since) {
            entry.holders |= holder.bit;
        }
    }

    /// The id of entry `number`, if it is to be announced to the peer with `holder`.
    pub fn to_announce(&self, number: u64, holder: HolderBit) -> Option<Hash> {
        let entry = self.get(number)?;
        let held = number >= holder.since && entry.holders & holder.bit != 0;
        (entry.status == SeenStatus::Relayed && !held && number >= self.dropped).then_some(entry.id)
    }

    pub fn allocate_bit(&mut self) -> HolderBit {
        let bit = !self.used_bits & self.used_bits.wrapping_add(1);
        self.used_bits |= bit;
        HolderBit { bit, since: self.end() }
    }

    pub fn free_bit(&mut self, holder: HolderBit) {
        self.used_bits &= !holder.bit;
    }

    pub fn expire(&mut self, now: Instant) {
        let oldest = self.clock(now).saturating_sub(LOG_AGE.as_millis() as u64);
        while self.entries.front().is_some_and(|entry| entry.added < oldest) {
            self.drop_oldest();
        }
        if self.entries.len() < self.entries.capacity() / 8 {
            self.entries.shrink_to_fit();
            self.numbers.shrink_to_fit();
        }
    }

    fn drop_oldest(&mut self) {
        let Some(entry) = self.entries.pop_front() else { return };
        if self.numbers.get(&entry.id.into()) == Some(&self.start) {
            self.numbers.remove(&entry.id.into());
        }
        self.start += 1;
    }

    fn clock(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.started).as_millis() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_bit_does_not_inherit_what_its_last_peer_held() {
        let now = Instant::now();
        let mut log = SeenLog::new(FixedState::default(), now);
        let first = log.allocate_bit();
        let number = log.append(Hash::of(b"a"), SeenStatus::Relayed, 1, now);
        log.mark_holder(number, first);
        assert_eq!(log.to_announce(number, first), None);
        log.free_bit(first);
        let second = log.allocate_bit();
        assert_eq!((second.bit, log.to_announce(number, second)), (first.bit, Some(Hash::of(b"a"))));
    }
}
