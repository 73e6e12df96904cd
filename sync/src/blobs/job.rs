//! One blob on its way: who may hold it, who has shown its manifest, and who is asked for which chunk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use animesh_wire::{BlobManifest, ChunkSet, ConnectionId, Hash};

use super::limits::STALL;
use super::source::{Asked, LATE, Source};

/// Peers that are asked for one blob's manifest. The others wait for one of them to fail, unless they send it unasked.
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
    pub manifest: BlobManifest,
    /// Only then are its chunks announced.
    pub is_paid: bool,
    pub held: ChunkSet,
    pub missing: Vec<Chunk>,
    /// The peers that have been sent the manifest.
    pub told: BTreeSet<ConnectionId>,
    progress_at: Instant,
}

impl Download {
    pub fn new(manifest: BlobManifest, is_paid: bool, lacking: &[Hash], now: Instant) -> Self {
        let (mut held, leaves) = (ChunkSet::default(), &manifest.leaves);
        held.extend((0..leaves.len()).filter(|&position| !lacking.contains(&leaves[position])));
        let chunk = |&leaf| Some(Chunk { leaf, position: leaves.iter().position(|&it| it == leaf)?, asked: None });
        let missing = lacking.iter().filter_map(chunk).collect();
        Self { manifest, is_paid, held, missing, told: BTreeSet::new(), progress_at: now }
    }

    /// The chunk with this leaf is in the store, at each of its positions.
    pub fn on_stored(&mut self, leaf: Hash, now: Instant) {
        self.missing.retain(|chunk| chunk.leaf != leaf);
        self.held.extend((0..self.manifest.leaves.len()).filter(|&position| self.manifest.leaves[position] == leaf));
        self.progress_at = now;
    }
}

pub(super) struct Chunk {
    pub leaf: Hash,
    /// The first that has this leaf.
    pub position: usize,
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
        let size = self.download.as_ref().map(|download| download.manifest.info.size);
        self.holders.iter().filter(move |(_, manifest)| Some(manifest.info.size) == size).map(|(peer, _)| *peer)
    }

    /// Picks the candidates to ask for the manifest now.
    pub fn ask_manifest(
        &mut self,
        id: Hash,
        peers: &mut BTreeMap<ConnectionId, Source>,
        now: Instant,
    ) -> Vec<ConnectionId> {
        let whole = self.holders.keys().filter(|peer| peers.get(peer).is_some_and(|it| it.partial(&id).is_none()));
        let room = MAX_HOLDERS.saturating_sub(self.asked.len() + whole.count());
        let ask = |peer: &ConnectionId| {
            let source = peers.get_mut(peer).filter(|source| source.takes_more() && source.owes(&id).is_none());
            source.map(|source| source.ask(id, Asked::Manifest, now)).is_some()
        };
        let asked: Vec<_> = self.candidates.extract_if(.., ask).take(room).collect();
        self.asked.extend(&asked);
        asked
    }

    /// Picks the chunks to ask each source for now: the rarest that nobody owes, or if it is idle, those that are late.
    pub fn ask_chunks(
        &mut self,
        id: Hash,
        peers: &mut BTreeMap<ConnectionId, Source>,
        now: Instant,
    ) -> Vec<(ConnectionId, Vec<Hash>)> {
        let sources = Vec::from_iter(self.sources().filter_map(|peer| Some((peer, peers.get(&peer)?.held(&id)))));
        let mut requests = Vec::new();
        let Some(Download { missing, .. }) = &mut self.download else { return requests };
        for (peer, held) in &sources {
            let Some(source) = peers.get_mut(peer).filter(|source| source.room() > 0) else { continue };
            let is_late = |chunk: &Chunk| source.is_idle() && chunk.asked.is_some_and(|(_, at)| now >= at + LATE);
            let mut open = Vec::from_iter(missing.iter_mut().filter(|chunk| {
                held.contains(chunk.position)
                    && (chunk.asked.is_none() || is_late(chunk))
                    && source.owes(&chunk.leaf).is_none()
            }));
            if open.iter().any(|chunk| chunk.asked.is_none()) {
                open.retain(|chunk| chunk.asked.is_none());
            }
            open.sort_by_cached_key(|chunk| sources.iter().filter(|(_, held)| held.contains(chunk.position)).count());
            open.truncate(source.room());
            for chunk in &mut open {
                source.ask(chunk.leaf, Asked::Chunk(id), now);
                chunk.asked = Some((*peer, now));
            }
            requests.extend((!open.is_empty()).then(|| (*peer, open.iter().map(|chunk| chunk.leaf).collect())));
        }
        requests
    }

    /// When an idle holder can next take over a late chunk.
    pub fn next_takeover(&self, id: &Hash, peers: &BTreeMap<ConnectionId, Source>) -> Option<Instant> {
        let idle = self.sources().filter_map(|peer| peers.get(&peer)).filter(|source| source.is_idle());
        let held = idle.map(|source| source.held(id)).reduce(|all, held| all | held)?;
        let missing = self.download.as_ref()?.missing.iter().filter(|chunk| held.contains(chunk.position));
        missing.filter_map(|chunk| chunk.asked).map(|(_, at)| at + LATE).min()
    }

    /// When to stop waiting for its sources, if none has a chunk that we lack.
    pub fn starves_at(&self, id: &Hash, peers: &BTreeMap<ConnectionId, Source>) -> Option<Instant> {
        let held = self.sources().filter_map(|peer| Some(peers.get(&peer)?.held(id))).reduce(|all, held| all | held)?;
        let is_out_of_reach = |chunk: &Chunk| chunk.asked.is_none() && !held.contains(chunk.position);
        self.download.as_ref().filter(|it| it.missing.iter().all(is_out_of_reach)).map(|it| it.progress_at + STALL)
    }
}
