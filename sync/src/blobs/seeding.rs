//! The order in which a blob's origin shows its chunks.
//!
//! A blob's origin shows each chunk to one peer at first, as BitTorrent's super-seeding does. Its uplink then carries
//! the blob once before it carries any chunk twice.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_wire::{ChunkSet, ConnectionId};

use super::limits::SEEDING_TIMEOUT;

/// The chunks that a peer is shown for each that it has fetched, so that the quickest peers get the most.
const SHOWN_PER_FETCHED: usize = 2;

/// A blob of our own, of which some chunks have reached no peer yet.
pub(super) struct Seeding {
    pub shown: BTreeMap<ConnectionId, ChunkSet>,
    /// Those chunks, each after the number of peers that have been shown it.
    waiting: BTreeSet<(usize, usize)>,
    progress_at: Instant,
}

impl Seeding {
    /// Shows each of `peers` one of so many `chunks`, while there are any.
    pub fn new(chunks: usize, peers: &[ConnectionId], now: Instant) -> Self {
        let shown = peers.iter().map(|&peer| (peer, ChunkSet::default())).collect();
        let mut this = Self { shown, waiting: (0..chunks).map(|position| (0, position)).collect(), progress_at: now };
        peers.iter().take(chunks).for_each(|&peer| _ = this.show(peer));
        this
    }

    /// A peer holds these chunks. Returns all that it is shown, if that has grown.
    pub fn on_progress(&mut self, peer: ConnectionId, held: ChunkSet, now: Instant) -> Option<ChunkSet> {
        let shown = *self.shown.get(&peer)?;
        let fetched = self.waiting.extract_if(.., |&(_, at)| shown.contains(at) && held.contains(at)).count();
        self.progress_at = if fetched > 0 { now } else { self.progress_at };
        ((0..SHOWN_PER_FETCHED * fetched).filter(|_| self.show(peer)).count() > 0).then(|| self.shown[&peer])
    }

    pub fn ends_at(&self) -> Instant {
        self.progress_at + if self.waiting.is_empty() { Duration::ZERO } else { SEEDING_TIMEOUT }
    }

    /// Shows a peer one more chunk. One that another peer was shown goes only to a peer that has fetched all of its own.
    fn show(&mut self, peer: ConnectionId) -> bool {
        let shown = self.shown.entry(peer).or_default();
        let is_idle = !self.waiting.iter().any(|&(_, position)| shown.contains(position));
        let Some((times, position)) = self.waiting.first().copied().filter(|&(times, _)| times == 0 || is_idle) else {
            return false;
        };
        self.waiting.pop_first();
        self.waiting.insert((times + 1, position));
        shown.extend([position]);
        true
    }
}
