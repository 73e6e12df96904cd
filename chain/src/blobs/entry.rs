//! What the store knows of one blob, and what can go wrong with it.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use animesh_wire::limits::{BLOB_CHUNK, MAX_BLOB};
use animesh_wire::{Address, BlobAnnouncement, BlobInfo, Hash};

/// The bytes of a file before the leaves.
pub(super) const STATUS_LEN: usize = 80;
/// File systems allocate blocks of about this size.
const BLOCK: u64 = 4096;

pub(super) fn length_on_disk(size: u64) -> u64 {
    (offset(size, 0) + size).next_multiple_of(BLOCK)
}

/// Where a chunk starts in the file of a blob of `size`.
pub(super) fn offset(size: u64, position: usize) -> u64 {
    (STATUS_LEN + position * BLOB_CHUNK) as u64 + size.div_ceil(BLOB_CHUNK as u64) * 32
}

/// Why a blob was not stored or read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BlobError {
    #[error("a blob holds from 1 to {MAX_BLOB} bytes (32 MiB), and this has {0}")]
    Size(u64),
    #[error(
        "the blob needs {needed} bytes, and the blob budget has {room} to spare; raise the budget or remove a blob"
    )]
    NoRoom { needed: u64, room: u64 },
    #[error("the chunk is no part of blob {0} as its manifest describes it")]
    Misfit(Hash),
    #[error("blob {0} is not held")]
    NotHeld(Hash),
    #[error("blob {0} is damaged on disk; it can be fetched from a peer or put again")]
    Damaged(Hash),
    #[error("{} has blob format {version}, which only a newer animesh can read", path.display())]
    Newer { path: PathBuf, version: u16 },
    #[error("cannot use {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
}

pub(super) type Result<T> = std::result::Result<T, BlobError>;

/// What the store knows of one blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BlobStatus {
    /// The blob.
    #[serde(flatten)]
    pub info: BlobInfo,
    /// The transaction that pays for it, if we know of one.
    pub tx: Option<Hash>,
    /// Whether the node's own user put it.
    pub own: bool,
    /// Whether every chunk is there.
    pub complete: bool,
}

impl BlobStatus {
    /// What tells peers that we hold it, if it is complete and paid for.
    pub fn announcement(&self) -> Option<BlobAnnouncement> {
        self.tx.filter(|_| self.complete).map(|tx| BlobAnnouncement { info: self.info, tx })
    }
}

pub(super) fn check_size(size: u64) -> Result<u64> {
    if (1..=MAX_BLOB).contains(&size) { Ok(size) } else { Err(BlobError::Size(size)) }
}

/// Whose share a download counts against, and until when that protects it.
#[derive(Clone, Copy, Debug)]
pub struct Protection {
    /// The account that pays for it.
    pub payer: Address,
    /// When it becomes a blob like any other.
    pub until: Instant,
}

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
    pub protection: Option<Protection>,
}

impl Entry {
    pub fn new(status: BlobStatus, leaves: Arc<[Hash]>, age: u64) -> Self {
        Self { status, present: vec![status.complete; leaves.len()], leaves, age, fetching: false, protection: None }
    }

    pub fn commitment(&self) -> Hash {
        self.status.info.commitment
    }

    pub fn chunk_len(&self, position: usize) -> usize {
        (self.status.info.size as usize).saturating_sub(position * BLOB_CHUNK).min(BLOB_CHUNK)
    }

    pub fn missing(&self) -> Vec<Hash> {
        let mut named = BTreeSet::new();
        let absent = self.leaves.iter().zip(&self.present).filter(|(_, present)| !**present);
        absent.map(|(leaf, _)| *leaf).filter(|leaf| named.insert(*leaf)).collect()
    }

    /// Whether it is never evicted.
    pub fn is_pinned(&self) -> bool {
        self.status.own || self.fetching
    }

    pub fn charge(&self) -> u64 {
        length_on_disk(self.status.info.size)
    }

    pub fn own_charge(&self) -> u64 {
        if self.status.own { self.charge() } else { 0 }
    }

    pub fn pinned_charge(&self) -> u64 {
        if self.is_pinned() { self.charge() } else { 0 }
    }
}
