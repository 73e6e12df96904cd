//! Fetching blobs: the manifest from everyone who offers one, then its chunks from all of them at once.
//! A peer that is still fetching it offers the chunks that it has.
//!
//! - A peer's word starts a download only once a transaction is known to pay for that commitment and size.
//! - Only chunks that were asked for and that hash to a leaf of the commitment reach the store.
//! - A holder that stalls or sends false data delays a blob by about a second, as long as another one is honest.
//!
//! The machine writes to its [`BlobStore`] as it goes, so drive it from a thread that may wait for the disk.

mod job;
pub mod limits;
mod offers;
mod partial;
mod schedule;
mod seeding;
mod source;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use animesh_chain::blobs::{BlobError, BlobStore, Payment};
use animesh_wire::{
    BlobAnnouncement, BlobChunk, BlobInfo, BlobManifest, ConnectionId, Features, Hash, Item, Kind, Message, Object, Tx,
};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::recent::Recent;
use job::Job;
use limits::{MAX_JOBS, MAX_STALLS, STALL};
use offers::Offers;
use seeding::Seeding;
use source::{Asked, Source};

/// Unfinished blobs that each new peer is asked for.
const MAX_RESUMED: usize = 16;
/// Blobs remembered as fetched or put. Without this, a full store would fetch what it evicted from each new peer again.
const MAX_FETCHED: usize = 16_384;
const STALL_PENALTY: u32 = 5;
const INVALID_PENALTY: u32 = 50;

/// Why a blob was not fetched.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// Nobody is left to ask.
    #[error("this node does not hold blob {0}, and no connected peer sent it")]
    NotFound(Hash),
    /// The user waits for too many.
    #[error("{MAX_JOBS} blobs are being fetched already; ask again when one has arrived")]
    Busy,
    /// The store refused it.
    #[error(transparent)]
    Store(#[from] BlobError),
}

/// What the driver is to do.
#[derive(Debug)]
pub enum BlobAction {
    /// Send this request, or this list of chunks.
    Send(ConnectionId, Message),
    /// Announce to subscribers that we hold this blob.
    Announce(BlobAnnouncement),
    /// The peer has sent a chunk that was asked of it.
    Delivered(ConnectionId),
    /// Take these points off a peer's score, for this reason.
    Penalize(ConnectionId, u32, &'static str),
    /// A blob is complete in the store, or given up for now. Each [`BlobFetcher::want`] ends in this.
    Finished(Hash, Result<(), FetchError>),
}

/// Decides which blobs to fetch, and which parts from whom.
pub struct BlobFetcher {
    store: Arc<BlobStore>,
    peers: BTreeMap<ConnectionId, Source>,
    offers: Offers,
    jobs: BTreeMap<Hash, Job>,
    seedings: BTreeMap<Hash, Seeding>,
    fetched: Recent<Hash, ()>,
    rng: Xoshiro256PlusPlus,
    /// The peer whose offer was last taken up; they are served round-robin.
    last_served: ConnectionId,
    actions: VecDeque<BlobAction>,
}

impl BlobFetcher {
    /// A fetcher that fills `store`. The `seed` picks the order of chunks.
    pub fn new(store: Arc<BlobStore>, seed: u64) -> Self {
        let (peers, jobs, seedings, actions) = Default::default();
        Self {
            store,
            peers,
            offers: Offers::new(),
            jobs,
            seedings,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            fetched: Recent::new(MAX_FETCHED),
            last_served: ConnectionId(0),
            actions,
        }
    }

    /// A peer that agreed on the blob feature has connected.
    pub fn handle_connected(&mut self, peer: ConnectionId, features: Features, now: Instant) {
        self.peers.insert(peer, Source::new(features.has(Features::PARTIAL_BLOBS), now));
        self.store.unfinished(MAX_RESUMED).into_iter().for_each(|commitment| self.offer(peer, commitment));
        self.advance(now);
    }

    /// A peer has gone.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, now: Instant) {
        self.peers.remove(&peer);
        self.drop_peer(peer);
        self.advance(now);
    }

    /// Takes an announcement, a CHUNKS, or an INV, DATA or NOTFOUND of blobs. `find_tx` looks in the mempool and the chain.
    pub fn handle_message(
        &mut self,
        peer: ConnectionId,
        message: Message,
        find_tx: impl FnOnce(&Hash) -> Option<Tx>,
        now: Instant,
    ) {
        match message {
            _ if !self.peers.contains_key(&peer) => return,
            Message::Gossip { object: Object::Blob(claim), .. } => self.announced(peer, &claim, find_tx, now),
            Message::Chunks(progress) => self.on_progress(peer, *progress, now),
            Message::Inv { kind: Kind::BLOB, hashes } => hashes.into_iter().for_each(|hash| self.offer(peer, hash)),
            Message::NotFound { kind: Kind::BLOB, hashes } => hashes.iter().for_each(|h| self.not_found(peer, h, now)),
            Message::Data { items, .. } => items.into_iter().for_each(|item| match item {
                Item::BlobManifest(manifest) => self.manifest(peer, *manifest, now),
                Item::BlobChunk(chunk) => self.chunk(peer, &chunk, now),
                _ => {}
            }),
            _ => return,
        }
        self.advance(now);
    }

    /// A peer sent what does not decode, as a false chunk or manifest does not. What it owes is asked of others.
    pub fn handle_malformed(&mut self, peer: ConnectionId, now: Instant) {
        if self.peers.get(&peer).is_some_and(|source| !source.is_idle()) {
            self.back_off(peer, now);
            self.advance(now);
        }
    }

    /// A transaction that pays for a blob has entered the mempool, or a block if `mined`.
    pub fn handle_paid(&mut self, paid: Payment, mined: bool, now: Instant) {
        self.paid(paid, mined, now);
        self.advance(now);
    }

    /// Asks every peer for a blob, paid for or not.
    pub fn want(&mut self, commitment: Hash, now: Instant) {
        if self.holds(&commitment) {
            return self.actions.push_back(BlobAction::Finished(commitment, Ok(())));
        }
        if !self.jobs.contains_key(&commitment) && self.count_jobs(true) >= MAX_JOBS {
            return self.actions.push_back(BlobAction::Finished(commitment, Err(FetchError::Busy)));
        }
        self.offers.take(commitment);
        let job = self.jobs.entry(commitment).or_default();
        job.wanted = true;
        self.peers.keys().for_each(|&peer| job.add_candidate(peer));
        self.advance(now);
    }

    /// Call this at [`poll_timeout`](Self::poll_timeout), after the messages that have arrived by then.
    pub fn handle_timeout(&mut self, now: Instant) {
        let mut stalled = Vec::new();
        for (&peer, source) in &mut self.peers {
            source.backoff_until.take_if(|until| *until <= now);
            stalled.extend(source.stalls_at().filter(|at| *at <= now).map(|_| peer));
        }
        for peer in stalled {
            self.actions.push_back(BlobAction::Penalize(peer, STALL_PENALTY, "it did not answer a request for a blob"));
            self.back_off(peer, now);
        }
        self.advance(now);
    }

    /// When time alone will next change something.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let peers = self.peers.values().filter_map(|source| source.backoff_until.or(source.stalls_at()));
        let jobs = self
            .jobs
            .iter()
            .flat_map(|(id, job)| [job.next_takeover(id, &self.peers), job.starves_at(id, &self.peers)]);
        peers.chain(jobs.flatten()).chain(self.seedings.values().map(Seeding::ends_at)).min()
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<BlobAction> {
        self.actions.pop_front()
    }

    fn holds(&self, commitment: &Hash) -> bool {
        self.store.status(commitment).is_some_and(|status| status.complete)
    }

    fn count_jobs(&self, wanted: bool) -> usize {
        self.jobs.values().filter(|job| job.wanted == wanted).count()
    }

    fn announced(
        &mut self,
        peer: ConnectionId,
        claim: &BlobAnnouncement,
        find_tx: impl FnOnce(&Hash) -> Option<Tx>,
        now: Instant,
    ) {
        let info = claim.info;
        if self.offers.payment(info.commitment, info.size).map(|paid| paid.blob) != Some(*claim) {
            match find_tx(&claim.tx).as_ref().map(Payment::of) {
                Some(Some(paid)) if paid.blob == *claim => self.paid(paid, false, now),
                Some(_) => return self.on_invalid(peer, "it announced a blob that its transaction does not pay for"),
                None => {}
            }
        }
        if BlobStore::charge(info.size) <= self.store.room_for_others() {
            self.offer(peer, info.commitment);
        }
    }

    fn paid(&mut self, payment: Payment, mined: bool, now: Instant) {
        self.offers.add_payment(payment);
        let paid = payment.blob;
        // A transaction that is only pending may never be mined, so it does not displace another.
        let held = self.store.status(&paid.info.commitment);
        if held.is_some_and(|held| held.tx.is_none_or(|tx| mined && tx != paid.tx))
            && let Ok(Some(announcement)) = self.store.set_payment(&paid)
        {
            self.publish(announcement, now);
        }
    }

    fn offer(&mut self, peer: ConnectionId, commitment: Hash) {
        match (self.jobs.get_mut(&commitment), self.store.status(&commitment)) {
            (Some(job), _) => job.add_candidate(peer),
            (None, Some(held)) if !held.complete => self.offers.add(peer, commitment, true),
            (None, None) if !self.fetched.map().contains_key(&commitment) => {
                self.offers.add(peer, commitment, self.offers.is_paid(commitment));
            }
            _ => {}
        }
    }

    fn not_found(&mut self, peer: ConnectionId, hash: &Hash, now: Instant) {
        let commitment = match self.peers.get_mut(&peer).and_then(|source| source.answered(hash, false, now)) {
            Some(Asked::Manifest) => *hash,
            // An old list of chunks is no promise, since the peer may have evicted them.
            Some(Asked::Chunk(id)) if self.peers[&peer].partial(&id).is_some_and(|it| now < it.updated + STALL) => {
                return self.back_off(peer, now);
            }
            Some(Asked::Chunk(commitment)) => commitment,
            None => return,
        };
        if let Some(job) = self.jobs.get_mut(&commitment) {
            // An offer that has come since we asked is newer than this answer.
            let offers_again = job.candidates.contains(&peer);
            job.remove(peer);
            job.candidates.extend(offers_again.then_some(peer));
        }
    }

    fn manifest(&mut self, peer: ConnectionId, manifest: BlobManifest, now: Instant) {
        let commitment = manifest.info.commitment;
        let source = self.peers.get_mut(&peer).filter(|source| source.owes(&commitment) == Some(Asked::Manifest));
        let asked = source.and_then(|source| source.answered(&commitment, true, now));
        if asked.and(self.jobs.get_mut(&commitment)).is_some_and(|job| job.asked.remove(&peer)) {
            self.add_holder(peer, manifest);
        }
    }

    /// Says whether the manifest has a size that we would fetch.
    fn add_holder(&mut self, peer: ConnectionId, manifest: BlobManifest) -> bool {
        let BlobInfo { commitment, size, .. } = manifest.info;
        let resumes = self.store.status(&commitment).is_some_and(|held| held.info.size == size);
        let is_paid = self.offers.payment(commitment, size).is_some();
        let job = self.jobs.get_mut(&commitment).filter(|job| size > 0 && (job.wanted || resumes || is_paid));
        job.map(|job| (job.candidates.remove(&peer), job.holders.insert(peer, manifest))).is_some()
    }

    fn chunk(&mut self, peer: ConnectionId, chunk: &BlobChunk, now: Instant) {
        let leaf = chunk.leaf();
        let source = self.peers.get_mut(&peer).filter(|source| source.owes(&leaf) != Some(Asked::Manifest));
        let Some(Asked::Chunk(commitment)) = source.and_then(|source| source.answered(&leaf, true, now)) else {
            return;
        };
        self.actions.push_back(BlobAction::Delivered(peer));
        let Some(job) = self.jobs.get_mut(&commitment) else { return };
        let Some(download) = &mut job.download else { return };
        let Some(position) = download.missing.iter().find(|it| it.leaf == leaf).map(|it| it.position) else { return };
        match self.store.add_chunk(&commitment, chunk) {
            Ok(is_complete) => {
                download.on_stored(leaf, now);
                self.tell_progress(commitment, position, peer);
                if is_complete {
                    self.finish(commitment, Ok(()));
                }
            }
            // The chunk is the committed one, so it is the manifest's size that is false. Only a peer that holds the
            // chunk can know that.
            Err(BlobError::Misfit(_)) => {
                let knows = |it: &ConnectionId| *it == peer || self.peers[it].held(&commitment).contains(position);
                for source in Vec::from_iter(job.sources().filter(knows)) {
                    self.on_invalid(source, "it sent a blob's manifest with a false size");
                }
            }
            Err(error) => self.finish(commitment, Err(error.into())),
        }
    }

    fn on_invalid(&mut self, peer: ConnectionId, reason: &'static str) {
        self.actions.push_back(BlobAction::Penalize(peer, INVALID_PENALTY, reason));
        self.drop_peer(peer);
    }

    fn drop_peer(&mut self, peer: ConnectionId) {
        self.offers.forget(peer);
        self.jobs.values_mut().for_each(|job| _ = job.remove(peer));
    }

    /// Takes a peer off its jobs for a while. It may be the only holder, so its offers stand.
    fn back_off(&mut self, peer: ConnectionId, now: Instant) {
        let Some(source) = self.peers.get_mut(&peer) else { return };
        source.back_off(now);
        if source.stalls >= MAX_STALLS {
            return self.drop_peer(peer);
        }
        for job in self.jobs.values_mut() {
            let was_involved = job.remove(peer);
            job.candidates.extend(was_involved.then_some(peer));
        }
    }
}
