//! Passing a blob on while it arrives: telling peers which chunks we hold, and learning which they do.
//!
//! A blob's origin shows each chunk to one peer at first, as BitTorrent's super-seeding does. Its uplink then carries
//! the blob once before it carries any chunk twice.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_wire::{BlobAnnouncement, BlobManifest, BlobProgress, ChunkSet, ConnectionId, Hash, Message};

use super::limits::{MAX_JOBS, SEEDING_TIMEOUT};
use super::{BlobAction, BlobFetcher};

/// The chunks that a peer is shown for each that it has fetched, so that the quickest peers get the most.
const SHOWN_PER_FETCHED: usize = 2;

/// A blob of our own, of which some chunks have reached no peer yet.
pub(super) struct Seeding {
    shown: BTreeMap<ConnectionId, ChunkSet>,
    /// Those chunks, each after the number of peers that have been shown it.
    waiting: BTreeSet<(usize, usize)>,
    progress_at: Instant,
}

impl Seeding {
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

fn chunks(peer: ConnectionId, commitment: Hash, held: ChunkSet, manifest: Option<&BlobManifest>) -> BlobAction {
    BlobAction::Send(peer, Message::Chunks(Box::new(BlobProgress { commitment, held, manifest: manifest.cloned() })))
}

impl BlobFetcher {
    /// Announces a blob that the user has put, or that has just been paid for.
    pub fn publish(&mut self, blob: BlobAnnouncement, now: Instant) {
        let commitment = blob.info.commitment;
        let peers = Vec::from_iter(self.peers.iter().filter(|(_, it)| it.takes_partial).map(|(&peer, _)| peer));
        if let Some(manifest) = self.store.manifest(&commitment).filter(|it| it.leaves.len().min(peers.len()) > 1)
            && self.seedings.len() < MAX_JOBS
            && self.fetched.map().get(&commitment).is_none()
        {
            let waiting = (0..manifest.leaves.len()).map(|position| (0, position)).collect();
            let mut seeding = Seeding { shown: BTreeMap::new(), waiting, progress_at: now };
            for (turn, peer) in peers.into_iter().enumerate() {
                if turn < manifest.leaves.len() {
                    seeding.show(peer);
                }
                self.actions.push_back(chunks(
                    peer,
                    commitment,
                    *seeding.shown.entry(peer).or_default(),
                    Some(&manifest),
                ));
            }
            self.seedings.insert(commitment, seeding);
            self.fetched.insert(commitment, ());
        }
        self.actions.push_back(BlobAction::Announce(blob));
    }

    /// Shows every peer all of each blob whose chunks are all out, or have stopped going out.
    pub(super) fn end_seedings(&mut self, now: Instant) {
        for (commitment, seeding) in self.seedings.extract_if(.., |_, seeding| now >= seeding.ends_at()) {
            self.actions.extend(seeding.shown.into_keys().map(|peer| chunks(peer, commitment, ChunkSet::ALL, None)));
        }
    }

    pub(super) fn on_progress(&mut self, peer: ConnectionId, progress: BlobProgress, now: Instant) {
        let commitment = progress.commitment;
        if let Some(seeding) = self.seedings.get_mut(&commitment) {
            let Some(shown) = seeding.shown.get(&peer).copied() else { return };
            let is_fetched = |&(_, at): &(usize, usize)| shown.contains(at) && progress.held.contains(at);
            let fetched = seeding.waiting.extract_if(.., is_fetched).count();
            seeding.progress_at = if fetched > 0 { now } else { seeding.progress_at };
            if (0..SHOWN_PER_FETCHED * fetched).filter(|_| seeding.show(peer)).count() > 0 {
                self.actions.push_back(chunks(peer, commitment, seeding.shown[&peer], None));
            }
        } else if !self.holds(&commitment) && self.peers.get_mut(&peer).is_some_and(|it| it.on_progress(progress, now))
        {
            self.offer(peer, commitment);
        }
    }

    /// Tells those who lack it of the chunk at `position`, and the peer that it came `from`, which may be seeding.
    pub(super) fn tell_progress(&mut self, commitment: Hash, position: usize, from: ConnectionId) {
        let Some(job) = self.jobs.get_mut(&commitment) else { return };
        let Some(download) = job.download.as_mut().filter(|download| download.is_paid) else { return };
        for (&peer, source) in self.peers.iter().filter(|(_, source)| source.takes_partial) {
            let is_told = match source.partial(&commitment) {
                Some(partial) => peer == from || !partial.held.contains(position),
                None => !job.holders.contains_key(&peer),
            };
            if is_told {
                let manifest = download.told.insert(peer).then_some(&download.manifest);
                self.actions.push_back(chunks(peer, commitment, download.held, manifest));
            }
        }
    }
}
