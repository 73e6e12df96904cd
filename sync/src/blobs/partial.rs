//! Passing a blob on while it arrives: telling peers which chunks we hold, and learning which they do.

use std::time::Instant;

use animesh_wire::{BlobAnnouncement, BlobManifest, BlobProgress, ChunkSet, ConnectionId, Hash, Message};

use super::limits::MAX_JOBS;
use super::seeding::Seeding;
use super::{BlobAction, BlobFetcher};

fn chunks(peer: ConnectionId, commitment: Hash, held: ChunkSet, manifest: Option<&BlobManifest>) -> BlobAction {
    BlobAction::Send(peer, Message::Chunks(Box::new(BlobProgress { commitment, held, manifest: manifest.cloned() })))
}

impl BlobFetcher {
    /// Announces a blob that the user has put, or that has just been paid for.
    pub fn publish(&mut self, blob: BlobAnnouncement, now: Instant) {
        let commitment = blob.info.commitment;
        let peers = Vec::from_iter(self.peers.iter().filter(|(_, it)| it.supports_partial).map(|(&peer, _)| peer));
        if let Some(manifest) = self.store.manifest(&commitment).filter(|it| it.leaves.len().min(peers.len()) > 1)
            && self.seedings.len() < MAX_JOBS
            && self.fetched.map().get(&commitment).is_none()
        {
            let seeding = Seeding::new(manifest.leaves.len(), &peers, now);
            self.actions
                .extend(seeding.shown.iter().map(|(&peer, &shown)| chunks(peer, commitment, shown, Some(&manifest))));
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
            let shown = seeding.on_progress(peer, progress.held, now);
            self.actions.extend(shown.map(|shown| chunks(peer, commitment, shown, None)));
        } else if !self.holds(&commitment) {
            // It has started anew, perhaps with another size.
            if let Some((job, manifest)) = self.jobs.get_mut(&commitment).zip(progress.manifest.as_ref())
                && job.holders.get(&peer).is_some_and(|known| known.info.size != manifest.info.size)
            {
                job.remove(peer);
            }
            if self.peers.get_mut(&peer).is_some_and(|source| source.on_progress(progress, now)) {
                self.offer(peer, commitment);
            }
        }
    }

    /// Tells those who lack it of the chunk at `position`, and the peer that it came `from`, which may be seeding.
    pub(super) fn tell_progress(&mut self, commitment: Hash, position: usize, from: ConnectionId) {
        let Some(job) = self.jobs.get_mut(&commitment) else { return };
        let Some(download) = job.download.as_mut().filter(|download| download.is_paid) else { return };
        for (&peer, source) in self.peers.iter().filter(|(_, source)| source.supports_partial) {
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
