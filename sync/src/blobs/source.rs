//! One peer as a source of blobs: what it owes us, how much we ask of it at once, and when we stop waiting.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_wire::Hash;

use super::limits::{BACKOFF, STALL};

/// A chunk that takes longer is late: its peer's window shrinks, and an idle holder is asked for it too.
pub(super) const LATE: Duration = Duration::from_secs(1);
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

pub(super) struct Source {
    /// A NOTFOUND names only the hash, so a hash is owed once at most.
    owed: BTreeMap<Hash, (Asked, Instant)>,
    window: usize,
    /// Its last answer, or when it began to owe one.
    progress: Instant,
    /// Stalls since its last chunk.
    pub stalls: u32,
    pub backoff_until: Option<Instant>,
}

impl Source {
    pub fn new(now: Instant) -> Self {
        Self { owed: BTreeMap::new(), window: FIRST_WINDOW, progress: now, stalls: 0, backoff_until: None }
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
            self.window = if now < at + LATE { self.window + 1 } else { self.window - 1 }.clamp(1, MAX_WINDOW);
        }
        Some(asked)
    }

    pub fn stalls_at(&self) -> Option<Instant> {
        (!self.is_idle()).then(|| self.progress + STALL)
    }

    /// Writes off what it owes.
    pub fn back_off(&mut self, now: Instant) {
        *self = Self { stalls: self.stalls + 1, backoff_until: Some(now + BACKOFF), ..Self::new(now) };
    }
}
