//! What the store holds, in memory, and what has to go when room is needed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::{BlobInfo, Hash};

use super::{BlobError, BlobStatus, BlobStore};

/// Blobs held before those of others are evicted, whatever the budget. Each is a file to open at the start.
const MAX_BLOBS: usize = 32_768;

/// One blob.
#[derive(Clone)]
pub(super) struct Entry {
    pub status: BlobStatus,
    pub leaves: Arc<[Hash]>,
    /// Counts up as blobs are added.
    pub age: u64,
    /// For each chunk, whether we have it.
    pub present: Vec<bool>,
    pub fetching: bool,
}

impl Entry {
    pub fn new(status: BlobStatus, leaves: Arc<[Hash]>, age: u64) -> Self {
        Self { status, present: vec![status.complete; leaves.len()], leaves, age, fetching: false }
    }

    pub fn commitment(&self) -> Hash {
        self.status.info.commitment
    }

    pub fn chunk_len(&self, place: usize) -> usize {
        (self.status.info.size as usize).saturating_sub(place * BLOB_CHUNK).min(BLOB_CHUNK)
    }

    pub fn missing(&self) -> Vec<Hash> {
        let mut named = BTreeSet::new();
        let absent = self.leaves.iter().zip(&self.present).filter(|(_, present)| !**present);
        absent.map(|(leaf, _)| *leaf).filter(|leaf| named.insert(*leaf)).collect()
    }

    fn charge(&self) -> u64 {
        BlobStore::charge(self.status.info.size)
    }

    fn own_charge(&self) -> u64 {
        if self.status.own { self.charge() } else { 0 }
    }
}

pub(super) struct Index {
    budget: u64,
    used: u64,
    used_by_own: u64,
    entries: BTreeMap<Hash, Entry>,
    ages: BTreeSet<(u64, Hash)>,
    /// Pairs of a leaf and a commitment: blobs can share chunks.
    leaves: BTreeSet<(Hash, Hash)>,
}

impl Index {
    pub fn new(budget: u64) -> Self {
        let (entries, ages, leaves) = Default::default();
        Self { budget, used: 0, used_by_own: 0, entries, ages, leaves }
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

    /// A blob that has this chunk, and the chunk's place in it.
    pub fn find_leaf(&self, leaf: &Hash) -> Option<(Entry, usize)> {
        self.leaves.range((*leaf, Hash::ZERO)..).take_while(|(found, _)| found == leaf).find_map(|(_, commitment)| {
            let entry = self.get(commitment)?;
            let place = entry.leaves.iter().zip(&entry.present).position(|(found, &is)| is && found == leaf)?;
            Some((entry.clone(), place))
        })
    }

    pub fn insert(&mut self, entry: Entry) {
        let commitment = entry.commitment();
        self.remove(&commitment);
        self.used += entry.charge();
        self.used_by_own += entry.own_charge();
        self.ages.insert((entry.age, commitment));
        self.leaves.extend(entry.leaves.iter().map(|leaf| (*leaf, commitment)));
        self.entries.insert(commitment, entry);
    }

    pub fn remove(&mut self, commitment: &Hash) {
        let Some(entry) = self.entries.remove(commitment) else { return };
        self.used -= entry.charge();
        self.used_by_own -= entry.own_charge();
        self.ages.remove(&(entry.age, *commitment));
        for leaf in entry.leaves.iter() {
            self.leaves.remove(&(*leaf, *commitment));
        }
    }

    /// Changes an entry in anything but its size, leaves and age, and returns the result.
    pub fn change(&mut self, commitment: &Hash, change: impl FnOnce(&mut Entry)) -> Option<Entry> {
        let entry = self.entries.get_mut(commitment)?;
        self.used_by_own -= entry.own_charge();
        change(entry);
        self.used_by_own += entry.own_charge();
        Some(entry.clone())
    }

    /// What must go for `new` to fit in place of any blob with its commitment.
    pub fn victims(&self, new: &BlobInfo) -> Result<Vec<Hash>, BlobError> {
        let needed = BlobStore::charge(new.size);
        let others = self.used - self.get(&new.commitment).map_or(0, Entry::charge);
        let (victims, left) = self.evict(others, self.budget.saturating_sub(needed), Some(new.commitment));
        let room = self.budget.saturating_sub(left);
        if needed <= room { Ok(victims) } else { Err(BlobError::NoRoom { needed, room }) }
    }

    /// What must go because the budget has shrunk.
    pub fn surplus(&self) -> Vec<Hash> {
        self.evict(self.used, self.budget, None).0
    }

    /// Picks blobs until `used` is down to `target`: abandoned downloads, then the oldest. Returns what is still used.
    fn evict(&self, mut used: u64, target: u64, adding: Option<Hash>) -> (Vec<Hash>, u64) {
        let evictable = |complete| {
            self.by_age().filter(move |entry| {
                entry.status.complete == complete
                    && !(entry.status.own || entry.fetching || Some(entry.commitment()) == adding)
            })
        };
        let (mut order, mut victims) = (evictable(false).chain(evictable(true)), Vec::new());
        let count = self.entries.len() + usize::from(adding.is_some());
        while (used > target || count - victims.len() > MAX_BLOBS)
            && let Some(entry) = order.next()
        {
            used -= entry.charge();
            victims.push(entry.commitment());
        }
        (victims, used)
    }
}
