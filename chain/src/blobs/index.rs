//! What the store holds, in memory, and how much room is left.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use animesh_wire::{Address, BlobInfo, Hash};

use super::entry::{BlobError, Entry, length_on_disk};
use super::eviction::Eviction;
use super::limits::MAX_BLOBS;

pub(super) struct Index {
    budget: u64,
    used: u64,
    used_by_own: u64,
    pinned: u64,
    eviction: Eviction,
    entries: BTreeMap<Hash, Entry>,
    ages: BTreeSet<(u64, Hash)>,
    /// Pairs of a leaf and a commitment: blobs can share chunks.
    leaves: BTreeSet<(Hash, Hash)>,
}

impl Index {
    pub fn new(budget: u64) -> Self {
        let (entries, ages, leaves) = Default::default();
        Self { budget, used: 0, used_by_own: 0, pinned: 0, eviction: Eviction::new(budget), entries, ages, leaves }
    }

    pub fn get(&self, commitment: &Hash) -> Option<&Entry> {
        self.entries.get(commitment)
    }

    pub fn by_age(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.ages.iter().filter_map(|(_, commitment)| self.get(commitment))
    }

    pub fn next_age(&self) -> u64 {
        self.ages.last().map_or(0, |(age, _)| age.saturating_add(1))
    }

    pub fn room_for_others(&self) -> u64 {
        self.budget.saturating_sub(self.used_by_own)
    }

    /// A blob that has this chunk, and the chunk's position in it.
    pub fn find_leaf(&self, leaf: &Hash) -> Option<(Entry, usize)> {
        self.leaves.range((*leaf, Hash::ZERO)..).take_while(|(found, _)| found == leaf).find_map(|(_, commitment)| {
            let entry = self.get(commitment)?;
            let position = entry.leaves.iter().zip(&entry.present).position(|(found, &is)| is && found == leaf)?;
            Some((entry.clone(), position))
        })
    }

    pub fn insert(&mut self, entry: Entry) {
        let commitment = entry.commitment();
        self.remove(&commitment);
        self.used += entry.charge();
        self.count(&entry);
        self.ages.insert((entry.age, commitment));
        self.leaves.extend(entry.leaves.iter().map(|leaf| (*leaf, commitment)));
        self.entries.insert(commitment, entry);
    }

    pub fn remove(&mut self, commitment: &Hash) {
        let Some(entry) = self.entries.remove(commitment) else { return };
        self.used -= entry.charge();
        self.discount(&entry);
        self.ages.remove(&(entry.age, *commitment));
        for leaf in entry.leaves.iter() {
            self.leaves.remove(&(*leaf, *commitment));
        }
    }

    /// Changes an entry in anything but its size, leaves and age, and returns the result.
    pub fn change(&mut self, commitment: &Hash, change: impl FnOnce(&mut Entry)) -> Option<Entry> {
        let mut entry = self.entries.remove(commitment)?;
        self.discount(&entry);
        change(&mut entry);
        self.count(&entry);
        self.entries.insert(*commitment, entry.clone());
        Some(entry)
    }

    fn count(&mut self, entry: &Entry) {
        self.used_by_own += entry.own_charge();
        self.pinned += entry.pinned_charge();
        self.eviction.set(entry, true);
    }

    fn discount(&mut self, entry: &Entry) {
        self.used_by_own -= entry.own_charge();
        self.pinned -= entry.pinned_charge();
        self.eviction.set(entry, false);
    }

    pub fn end_protections(&mut self, now: Instant) {
        while let Some(commitment) = self.eviction.lapsed(now) {
            self.change(&commitment, |entry| entry.protection = None);
        }
    }

    /// The next that must go for `new` to fit in place of any blob with its commitment, or `None` once it fits.
    pub fn victim(&self, new: &BlobInfo, payer: Option<Address>) -> Result<Option<Hash>, BlobError> {
        let (needed, replaced) = (length_on_disk(new.size), self.get(&new.commitment));
        let room = self.budget.saturating_sub(self.pinned - replaced.map_or(0, Entry::pinned_charge));
        let free = self.budget.saturating_sub(self.used - replaced.map_or(0, Entry::charge));
        if needed > room {
            return Err(BlobError::NoRoom { needed, room });
        }
        if needed <= free && (replaced.is_some() || self.entries.len() < MAX_BLOBS) {
            return Ok(None);
        }
        match self.eviction.next(needed, payer) {
            // The user's own are bounded by the budget alone.
            None if needed <= free && payer.is_none() => Ok(None),
            None => Err(BlobError::NoRoom { needed, room: free }),
            victim => Ok(victim),
        }
    }

    /// The next that must go because the budget has shrunk.
    pub fn surplus(&self) -> Option<Hash> {
        self.eviction.next(0, None).filter(|_| self.used > self.budget || self.entries.len() > MAX_BLOBS)
    }
}
