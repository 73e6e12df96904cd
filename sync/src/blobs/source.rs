//! One peer as a source of blobs: what it owes us, how much we ask of it at once, and when we stop waiting.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_wire::{BlobManifest, BlobProgress, ChunkSet, Hash};

use super::limits::{BACKOFF, MAX_PARTIAL, MAX_STALLS, STALL};

/// A chunk that takes longer is late, and an idle holder is asked for it too.
pub(super) const LATE: Duration = Duration::from_secs(1);
/// A peer's window grows while its chunks take no longer than this beyond twice its quickest, and otherwise shrinks.
/// What waits in a deep queue could have come sooner from another peer.
const QUEUE_SLACK: Duration = Duration::from_millis(20);
/// Chunks asked of a new peer at once.
const FIRST_WINDOW: usize = 2;
/// Requests that one peer owes at most. 4 MiB of chunks fill 300 Mbit/s at a round trip of 100 ms.
const MAX_WINDOW: usize = 32;

/// What a hash was asked for as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asked {
    Manifest,
    /// A chunk of the blob with this commitment.
    Chunk(Hash),
}

/// What a peer has said that it holds of a blob.
pub(super) struct Partial {
    pub manifest: BlobManifest,
    pub held: ChunkSet,
    pub updated: Instant,
}

pub(super) struct Source {
    /// Whether it has the partial blobs feature.
    pub supports_partial: bool,
    /// Of any other blob that it offers, it holds every chunk.
    partial: BTreeMap<Hash, Partial>,
    /// A NOTFOUND names only the hash, so a hash is owed once at most.
    owed: BTreeMap<Hash, (Asked, Instant)>,
    window: usize,
    quickest: Duration,
    /// Its last answer, or when it began to owe one.
    progress: Instant,
    /// Stalls since its last chunk.
    pub stalls: u32,
    pub backoff_until: Option<Instant>,
}

impl Source {
    pub fn new(supports_partial: bool, now: Instant) -> Self {
        let (partial, owed, stalls, backoff_until) = Default::default();
        Self {
            supports_partial,
            partial,
            owed,
            window: FIRST_WINDOW,
            quickest: STALL,
            progress: now,
            stalls,
            backoff_until,
        }
    }

    pub fn partial(&self, commitment: &Hash) -> Option<&Partial> {
        self.partial.get(commitment)
    }

    /// The chunks that it holds of a blob that it offers.
    pub fn held(&self, commitment: &Hash) -> ChunkSet {
        self.partial(commitment).map_or(ChunkSet::ALL, |partial| partial.held)
    }

    /// Says whether that counts: we need the manifest from it, and it must not keep stalling.
    pub fn on_progress(&mut self, BlobProgress { commitment, held, manifest }: BlobProgress, now: Instant) -> bool {
        let known = self.partial.remove(&commitment).map(|partial| partial.manifest);
        let Some(manifest) = manifest.or(known).filter(|_| self.stalls < MAX_STALLS) else { return false };
        if self.partial.len() >= MAX_PARTIAL
            && let Some((&stalest, _)) = self.partial.iter().min_by_key(|(_, partial)| partial.updated)
        {
            self.partial.remove(&stalest);
        }
        self.partial.insert(commitment, Partial { manifest, held, updated: now });
        true
    }

    /// Says whether it had spoken of the blob's chunks.
    pub fn forget_partial(&mut self, commitment: &Hash) -> bool {
        self.partial.remove(commitment).is_some()
    }

    pub fn is_idle(&self) -> bool {
        self.owed.is_empty()
    }

    /// How many more chunks it may be asked for.
    pub fn room(&self) -> usize {
        self.window.saturating_sub(self.owed.len())
    }

    /// Whether it owes so little that it may be asked for a manifest.
    pub fn takes_more(&self) -> bool {
        self.backoff_until.is_none() && self.owed.len() < 2 * MAX_WINDOW
    }

    pub fn owes(&self, hash: &Hash) -> Option<Asked> {
        self.owed.get(hash).map(|(asked, _)| *asked)
    }

    pub fn ask(&mut self, hash: Hash, asked: Asked, now: Instant) {
        if self.is_idle() {
            self.progress = now;
        }
        self.owed.insert(hash, (asked, now));
    }

    /// Notes an answer, and returns the question.
    pub fn answered(&mut self, hash: &Hash, found: bool, now: Instant) -> Option<Asked> {
        let (asked, at) = self.owed.remove(hash)?;
        self.progress = now;
        if found && asked != Asked::Manifest {
            self.stalls = 0;
            self.quickest = self.quickest.min(now - at);
            let is_timely = now < at + LATE.min(2 * self.quickest + QUEUE_SLACK);
            self.window = if is_timely { self.window + 1 } else { self.window - 1 }.clamp(1, MAX_WINDOW);
        }
        Some(asked)
    }

    pub fn stalls_at(&self) -> Option<Instant> {
        (!self.is_idle()).then(|| self.progress + STALL)
    }

    /// Writes off what it owes.
    pub fn back_off(&mut self, now: Instant) {
        self.owed.clear();
        (self.window, self.stalls, self.backoff_until) = (FIRST_WINDOW, self.stalls + 1, Some(now + BACKOFF));
    }
}
