//! One blob on its way: who may hold it, who has shown its manifest, and who is asked for which chunk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use animesh_wire::{BlobManifest, ConnectionId, Hash};

use super::source::{Asked, LATE, Source};

/// Peers that one blob is fetched from at once. The others wait for one of them to fail.
const MAX_HOLDERS: usize = 16;

#[derive(Default)]
pub(super) struct Job {
    /// The user waits for it, so it needs no payment.
    pub wanted: bool,
    /// Other downloads have the room that it needs.
    pub lacks_room: bool,
    /// Not yet asked for the manifest.
    pub candidates: BTreeSet<ConnectionId>,
    /// Asked for it.
    pub asked: BTreeSet<ConnectionId>,
    /// Those who sent one. They may differ in size, which a commitment does not fix; at most one size is true.
    pub holders: BTreeMap<ConnectionId, BlobManifest>,
    pub download: Option<Download>,
}

pub(super) struct Download {
    pub size: u64,
    pub missing: Vec<Chunk>,
}

pub(super) struct Chunk {
    pub leaf: Hash,
    /// Who was last asked for it, and when.
    pub asked: Option<(ConnectionId, Instant)>,
}

impl Job {
    pub fn involves(&self, peer: ConnectionId) -> bool {
        self.asked.contains(&peer) || self.holders.contains_key(&peer)
    }

    pub fn add_candidate(&mut self, peer: ConnectionId) {
        if !self.holders.contains_key(&peer) {
            self.candidates.insert(peer);
        }
    }

    /// Goes on without `peer`, and says whether it had a part.
    pub fn remove(&mut self, peer: ConnectionId) -> bool {
        for chunk in self.download.iter_mut().flat_map(|download| &mut download.missing) {
            chunk.asked.take_if(|(asked, _)| *asked == peer);
        }
        self.candidates.remove(&peer) | self.asked.remove(&peer) | self.holders.remove(&peer).is_some()
    }

    /// The holders whose manifest is the one being downloaded.
    pub fn sources(&self) -> impl Iterator<Item = ConnectionId> {
        let size = self.download.as_ref().map(|download| download.size);
        self.holders.iter().filter(move |(_, manifest)| Some(manifest.info.size) == size).map(|(peer, _)| *peer)
    }

    /// Picks the candidates to ask for the manifest now.
    pub fn ask_manifest(
        &mut self,
        id: Hash,
        peers: &mut BTreeMap<ConnectionId, Source>,
        now: Instant,
    ) -> Vec<ConnectionId> {
        let room = MAX_HOLDERS.saturating_sub(self.asked.len() + self.holders.len());
        let ask = |peer: &ConnectionId| {
            let source = peers.get_mut(peer).filter(|source| source.takes_more() && source.owes(&id).is_none());
            source.map(|source| source.ask(id, Asked::Manifest, now)).is_some()
        };
        let asked: Vec<_> = self.candidates.extract_if(.., ask).take(room).collect();
        self.asked.extend(&asked);
        asked
    }

    /// Picks the chunks to ask `peer` for now: those that nobody owes, and if it is idle, those that are late.
    pub fn ask_chunks(&mut self, id: Hash, peer: ConnectionId, source: &mut Source, now: Instant) -> Vec<Hash> {
        let Some(Download { missing, .. }) = &mut self.download else { return Vec::new() };
        let takes_over = source.is_idle() && missing.iter().all(|chunk| chunk.asked.is_some());
        let mut leaves = Vec::new();
        for chunk in missing {
            let is_open = chunk.asked.is_none_or(|(_, at)| takes_over && now >= at + LATE);
            if source.room() > 0 && is_open && source.owes(&chunk.leaf).is_none() {
                source.ask(chunk.leaf, Asked::Chunk(id), now);
                chunk.asked = Some((peer, now));
                leaves.push(chunk.leaf);
            }
        }
        leaves
    }

    /// When an idle holder can next take over a late chunk.
    pub fn next_takeover(&self, peers: &BTreeMap<ConnectionId, Source>) -> Option<Instant> {
        self.sources().find(|peer| peers.get(peer).is_some_and(Source::is_idle))?;
        self.download.as_ref()?.missing.iter().filter_map(|chunk| chunk.asked).map(|(_, at)| at + LATE).min()
    }
}
