//! The blobs that a node holds: one file each, within a budget.
//!
//! - Every chunk is hashed as it is read, so a damaged one is never handed out. Its blob counts as unfinished again.
//! - What the node's own user put is never evicted.
//! - An unfinished blob keeps its chunks across a restart.
//! - Questions about what is held are answered from memory, and never wait for the disk.

mod entry;
mod eviction;
mod files;
mod index;
pub mod limits;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Instant;

use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::{
    Address, BlobAnnouncement, BlobChunk, BlobInfo, BlobManifest, Hash, Tx, merkle_leaves, merkle_root_of_leaves,
};
use parking_lot::Mutex;

pub use entry::{BlobError, BlobStatus, Protection};
use entry::{Entry, Result, check_size};
use files::Files;
use index::Index;

/// Cuts `data` into chunks and commits to them.
pub fn manifest_of(data: &[u8], ns: u64) -> Result<BlobManifest> {
    let size = check_size(data.len() as u64)?;
    let leaves = merkle_leaves(&Vec::from_iter(data.chunks(BLOB_CHUNK)));
    Ok(BlobManifest { info: BlobInfo { commitment: merkle_root_of_leaves(&leaves), ns, size }, leaves })
}

/// What would announce the blob that `tx` pays for, if it is a blob transaction.
pub fn paid_by(tx: &Tx) -> Option<BlobAnnouncement> {
    crate::blob_of(tx).map(|info| BlobAnnouncement { info, tx: tx.hash() })
}

/// A transaction that pays for a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payment {
    /// What would announce the blob.
    pub blob: BlobAnnouncement,
    /// The transaction's sender.
    pub payer: Address,
}

impl Payment {
    /// `None` unless `tx` is a blob transaction.
    pub fn of(tx: &Tx) -> Option<Self> {
        paid_by(tx).map(|blob| Self { blob, payer: tx.from })
    }
}

/// A node's blobs. Any thread may use it.
pub struct BlobStore {
    files: Files,
    index: Mutex<Index>,
    /// Held across every change, so that `index` is held for moments only.
    changing: Mutex<()>,
}

impl BlobStore {
    /// A store of at most `budget` bytes that ends with the process.
    pub fn in_memory(budget: u64) -> Self {
        Self { files: Files::in_memory(), index: Mutex::new(Index::new(budget)), changing: Mutex::new(()) }
    }

    /// Opens or makes the store in `dir`, and evicts what no longer fits `budget`.
    pub fn open(dir: &Path, budget: u64) -> Result<Self> {
        let store = Self::load(dir, budget)?;
        store.tidy().map(|()| store)
    }

    /// The half of [`BlobStore::open`] that writes nothing. [`BlobStore::tidy`] must follow before the store is used.
    pub fn load(dir: &Path, budget: u64) -> Result<Self> {
        let (files, entries) = Files::read(dir)?;
        let store = Self { files, ..Self::in_memory(budget) };
        for mut entry in entries {
            if !entry.status.complete {
                for position in 0..entry.leaves.len() {
                    entry.present[position] = store.files.read_chunk(&entry, position)?.is_some();
                }
            }
            store.index.lock().insert(entry);
        }
        Ok(store)
    }

    /// Makes the folder, sets damaged files aside, and evicts what does not fit the budget.
    pub fn tidy(&self) -> Result<()> {
        self.files.tidy(|commitment| self.status(commitment).is_some())?;
        let surplus = || self.index.lock().surplus();
        while let Some(commitment) = surplus() {
            self.delete(&commitment)?;
        }
        Ok(())
    }

    /// The bytes that a blob of `size` takes of the budget.
    pub fn charge(size: u64) -> u64 {
        entry::length_on_disk(size)
    }

    /// The budget, less what the user's own blobs take.
    pub fn room_for_others(&self) -> u64 {
        self.index.lock().room_for_others()
    }

    /// What is known of one blob.
    pub fn status(&self, commitment: &Hash) -> Option<BlobStatus> {
        self.index.lock().get(commitment).map(|entry| entry.status)
    }

    /// Every blob, the oldest first.
    pub fn list(&self) -> Vec<BlobStatus> {
        self.index.lock().by_age().map(|entry| entry.status).collect()
    }

    /// Announcements of the newest `limit` blobs that we can announce, the oldest first.
    pub fn announcements(&self, limit: usize) -> Vec<BlobAnnouncement> {
        let index = self.index.lock();
        let mut newest: Vec<_> = index.by_age().rev().filter_map(|e| e.status.announcement()).take(limit).collect();
        newest.reverse();
        newest
    }

    /// The newest `limit` blobs that lack chunks.
    pub fn unfinished(&self, limit: usize) -> Vec<Hash> {
        let index = self.index.lock();
        index.by_age().rev().filter(|entry| !entry.status.complete).map(Entry::commitment).take(limit).collect()
    }

    /// The manifest of a complete blob.
    pub fn manifest(&self, commitment: &Hash) -> Option<BlobManifest> {
        let index = self.index.lock();
        let entry = index.get(commitment).filter(|entry| entry.status.complete)?;
        Some(BlobManifest { info: entry.status.info, leaves: entry.leaves.to_vec() })
    }

    /// The chunk with this leaf hash, from any blob that has it.
    pub fn chunk(&self, leaf: &Hash) -> Result<Option<BlobChunk>> {
        let found = self.index.lock().find_leaf(leaf);
        found.map(|(entry, position)| self.read_chunk(&entry, position)).transpose()
    }

    /// A whole blob. All of its damage is found in one call.
    pub fn read(&self, commitment: &Hash) -> Result<Vec<u8>> {
        let entry = self.entry(commitment).filter(|e| e.status.complete).ok_or(BlobError::NotHeld(*commitment))?;
        let (mut data, mut damage) = (Vec::with_capacity(entry.status.info.size as usize), None);
        for position in 0..entry.leaves.len() {
            match self.read_chunk(&entry, position) {
                Ok(chunk) => data.extend_from_slice(chunk.data()),
                Err(error @ BlobError::Damaged(_)) => damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        damage.map_or(Ok(data), Err)
    }

    /// Keeps the user's own `data` durably, until it is removed. `manifest` is [`manifest_of`] it.
    pub fn put(&self, manifest: &BlobManifest, data: &[u8]) -> Result<()> {
        let commitment = manifest.info.commitment;
        if check_size(data.len() as u64)? != manifest.info.size {
            return Err(BlobError::Misfit(commitment));
        }
        let _changing = self.changing.lock();
        let paid = self.status(&commitment).filter(|old| old.info == manifest.info).and_then(|old| old.tx);
        self.create(manifest, BlobStatus { info: manifest.info, tx: paid, own: true, complete: true }, None, data)
    }

    /// Starts or resumes a download, and returns the leaves that it lacks, each once.
    ///
    /// The blob's room is made now, and it is not evicted until it is complete or [paused](Self::pause). Without a
    /// `protection` it may take the room of any other download that has ended, and any may take its room later.
    pub fn begin(
        &self,
        manifest: &BlobManifest,
        tx: Option<Hash>,
        protection: Option<Protection>,
    ) -> Result<Vec<Hash>> {
        let BlobInfo { commitment, size, .. } = manifest.info;
        check_size(size)?;
        let _changing = self.changing.lock();
        let status = BlobStatus { info: manifest.info, tx, own: false, complete: false };
        // A commitment does not fix the size, so an earlier manifest may have been a false one.
        match self.status(&commitment) {
            Some(old) if old.info.size == size || old.complete => {}
            Some(old) if old.own => return Err(BlobError::Misfit(commitment)),
            _ => self.create(manifest, status, protection, &[])?,
        }
        let entry = self.change(&commitment, |entry| entry.fetching = !entry.status.complete)?;
        self.finish_if_whole(&entry)?;
        Ok(entry.missing())
    }

    /// Ends each [`Protection`] whose time has come. None outlasts the process.
    pub fn end_protections(&self, now: Instant) {
        self.index.lock().end_protections(now);
    }

    /// Adds a chunk to a download, and says whether the blob is now complete.
    pub fn add_chunk(&self, commitment: &Hash, chunk: &BlobChunk) -> Result<bool> {
        let _changing = self.changing.lock();
        let entry = self.entry(commitment).ok_or(BlobError::NotHeld(*commitment))?;
        let positions: Vec<_> =
            (0..entry.leaves.len()).filter(|&position| entry.leaves[position] == chunk.leaf()).collect();
        if positions.is_empty() || positions.iter().any(|&position| entry.chunk_len(position) != chunk.data().len()) {
            return Err(BlobError::Misfit(*commitment));
        }
        for &position in positions.iter().filter(|&&position| !entry.present[position]) {
            self.files.write_chunk(&entry, position, chunk)?;
        }
        let entry =
            self.change(commitment, |entry| positions.iter().for_each(|&position| entry.present[position] = true))?;
        self.finish_if_whole(&entry)
    }

    /// Ends a download for now. Its chunks stay, and are the first to be evicted; with none, nothing stays.
    pub fn pause(&self, commitment: &Hash) -> Result<()> {
        let _changing = self.changing.lock();
        match self.change(commitment, |entry| entry.fetching = false) {
            Ok(entry) if !entry.status.own && !entry.present.contains(&true) => self.delete(commitment),
            _ => Ok(()),
        }
    }

    /// Notes the transaction that pays for a held blob, and returns what announces the blob, if it is complete.
    pub fn set_payment(&self, paid: &BlobAnnouncement) -> Result<Option<BlobAnnouncement>> {
        let _changing = self.changing.lock();
        let entry = self.entry(&paid.info.commitment).filter(|entry| entry.status.info.size == paid.info.size);
        let Some(entry) = entry else { return Ok(None) };
        let status = BlobStatus { info: paid.info, tx: Some(paid.tx), ..entry.status };
        self.set_status(&entry, status).map(|()| status.announcement())
    }

    /// Lets a blob of the user's be evicted like any other.
    pub fn disown(&self, commitment: &Hash) -> Result<()> {
        let _changing = self.changing.lock();
        let entry = self.entry(commitment).ok_or(BlobError::NotHeld(*commitment))?;
        self.set_status(&entry, BlobStatus { own: false, ..entry.status })
    }

    /// Deletes a blob, whoever put it.
    pub fn remove(&self, commitment: &Hash) -> Result<()> {
        let _changing = self.changing.lock();
        self.status(commitment).ok_or(BlobError::NotHeld(*commitment))?;
        self.delete(commitment)
    }

    fn entry(&self, commitment: &Hash) -> Option<Entry> {
        self.index.lock().get(commitment).cloned()
    }

    fn change(&self, commitment: &Hash, change: impl FnOnce(&mut Entry)) -> Result<Entry> {
        self.index.lock().change(commitment, change).ok_or(BlobError::NotHeld(*commitment))
    }

    fn create(
        &self,
        manifest: &BlobManifest,
        status: BlobStatus,
        protection: Option<Protection>,
        data: &[u8],
    ) -> Result<()> {
        let victim = || self.index.lock().victim(&status.info, protection.map(|protection| protection.payer));
        while let Some(commitment) = victim()? {
            self.delete(&commitment)?;
        }
        let entry =
            Entry { protection, ..Entry::new(status, manifest.leaves.as_slice().into(), self.index.lock().next_age()) };
        self.files.create(&entry, data)?;
        self.index.lock().insert(entry);
        Ok(())
    }

    fn delete(&self, commitment: &Hash) -> Result<()> {
        self.files.delete(commitment)?;
        self.index.lock().remove(commitment);
        Ok(())
    }

    fn set_status(&self, entry: &Entry, status: BlobStatus) -> Result<()> {
        if status != entry.status {
            self.files.write_status(&Entry { status, ..entry.clone() })?;
            self.change(&entry.commitment(), |entry| {
                entry.status = status;
                entry.fetching &= !status.complete;
            })?;
        }
        Ok(())
    }

    fn finish_if_whole(&self, entry: &Entry) -> Result<bool> {
        let complete = !entry.present.contains(&false);
        self.set_status(entry, BlobStatus { complete, ..entry.status }).map(|()| complete)
    }

    fn read_chunk(&self, entry: &Entry, position: usize) -> Result<BlobChunk> {
        if let Some(chunk) = self.files.read_chunk(entry, position)? {
            return Ok(chunk);
        }
        // The blob may only have been evicted or replaced under the read. Look again while nothing can change.
        let (_changing, commitment) = (self.changing.lock(), entry.commitment());
        let entry = self.entry(&commitment).filter(|now| now.leaves == entry.leaves);
        let entry = entry.ok_or(BlobError::NotHeld(commitment))?;
        if let Some(chunk) = self.files.read_chunk(&entry, position)? {
            return Ok(chunk);
        }
        if self.files.exists(&commitment) {
            let entry = self.change(&commitment, |entry| {
                entry.present[position] = false;
                entry.status.complete = false;
            })?;
            self.files.write_status(&entry)?;
        } else {
            self.index.lock().remove(&commitment);
        }
        Err(BlobError::Damaged(commitment))
    }
}
