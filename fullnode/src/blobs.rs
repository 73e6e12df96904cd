//! Driving the blob fetcher, and what the user does with blobs.
//!
//! Unlike the other machines, this one writes to the disk. So connections only leave its events in an inbox, and a
//! blocking thread works through them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::blobs::{BlobError, BlobStatus, BlobStore, Payment, manifest_of, paid_by};
use animesh_p2p::workers::catch_panic;
use animesh_p2p::{Connection, Stopped};
use animesh_sync::blobs::limits::{MAX_ANNOUNCED_BLOBS, MAX_INBOX};
use animesh_sync::blobs::{BlobAction, BlobFetcher, FetchError};
use animesh_wire::{BlobAnnouncement, Block, ConnectionId, Features, Hash, Item, Message, Object, Tx, Want};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tracing::{debug, warn};

use crate::error::ChainError;
use crate::events::ChainListener;
use crate::report::TxStatus;
use crate::shared::Shared;

/// What an event counts as beside its content.
const EVENT_WEIGHT: usize = 256;
/// How often peers are asked for a blob that the user wants. One that was just put may still be some hops away.
const ROUNDS: usize = 3;
const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
/// After work that took longer than this, the inbox is read again before any timeout is.
const SLOW_WORK: Duration = Duration::from_secs(1);

type Fetched = Result<(), Arc<FetchError>>;

pub(crate) enum BlobEvent {
    Connected(ConnectionId, Features),
    Disconnected(ConnectionId),
    Message(ConnectionId, Box<Message>),
    Malformed(ConnectionId),
    Paid { paid: Payment, mined: bool },
    Put(BlobAnnouncement),
    Want(Hash, Option<oneshot::Sender<Fetched>>),
}

impl BlobEvent {
    /// The memory that it takes, if it may be dropped.
    fn weight(&self) -> Option<usize> {
        let content = match self {
            Self::Connected(..) | Self::Disconnected(_) | Self::Put(_) | Self::Want(_, Some(_)) => return None,
            Self::Message(_, message) => match &**message {
                Message::Data { items, .. } => items.iter().map(|item| EVENT_WEIGHT + item.size()).sum(),
                Message::Inv { hashes, .. } | Message::NotFound { hashes, .. } => size_of_val(hashes.as_slice()),
                Message::Chunks(it) => it.manifest.as_ref().map_or(0, |it| size_of_val(it.leaves.as_slice())),
                _ => 0,
            },
            _ => 0,
        };
        Some(EVENT_WEIGHT + content)
    }
}

pub struct Blobs {
    pub store: Arc<BlobStore>,
    /// Events, and their weight.
    inbox: Mutex<(Vec<BlobEvent>, usize)>,
    arrived: Notify,
    /// Held through a put, so that one that is undone does not undo another.
    putting: tokio::sync::Mutex<()>,
    shared: Arc<Shared>,
}

/// The blobs of the data directory `dir`, or a store in memory. It writes nothing.
pub fn open_blob_store(dir: Option<&Path>, budget: Option<u64>) -> Result<BlobStore, BlobError> {
    const IN_MEMORY: u64 = 256 * 1024 * 1024;
    const ON_DISK: u64 = 1024 * 1024 * 1024;
    match dir {
        Some(dir) => BlobStore::load(&dir.join("blobs"), budget.unwrap_or(ON_DISK)),
        None => Ok(BlobStore::in_memory(budget.unwrap_or(IN_MEMORY))),
    }
}

impl Blobs {
    pub(crate) fn new(shared: Arc<Shared>, store: BlobStore) -> Self {
        let (inbox, arrived, putting) = Default::default();
        Self { store: Arc::new(store), inbox, arrived, putting, shared }
    }

    pub(crate) fn push(&self, event: BlobEvent) {
        let (events, weight) = &mut *self.inbox.lock();
        if let Some(own) = event.weight() {
            if *weight + own > MAX_INBOX {
                return;
            }
            *weight += own;
        }
        events.push(event);
        self.arrived.notify_one();
    }

    /// Queues an event of `peer`, if that peer knows blobs.
    pub(crate) fn push_for(&self, peer: &Connection, event: impl FnOnce(ConnectionId) -> BlobEvent) {
        if peer.0.info().features.has(Features::BLOBS) {
            self.push(event(peer.id()));
        }
    }

    pub(crate) fn on_message(&self, peer: ConnectionId, message: Message) {
        self.push(BlobEvent::Message(peer, Box::new(message)));
    }

    pub(crate) fn on_mempool_tx(&self, tx: &Tx) {
        if let Some(paid) = Payment::of(tx) {
            self.push(BlobEvent::Paid { paid, mined: false });
        }
    }

    pub(crate) fn announcement(&self, commitment: Hash) -> Option<Object> {
        Some(Object::Blob(Box::new(self.store.status(&commitment)?.announcement()?)))
    }

    pub(crate) fn announced(&self) -> Vec<Hash> {
        self.store.announcements(MAX_ANNOUNCED_BLOBS).iter().map(|held| held.info.commitment).collect()
    }

    /// The answer to one hash of a GETDATA. It waits for the disk.
    pub(crate) fn look_up(&self, hash: Hash, want: Want) -> Option<Item> {
        if !want.body {
            return self.store.manifest(&hash).map(|manifest| Item::BlobManifest(Box::new(manifest)));
        }
        match self.store.chunk(&hash) {
            Ok(chunk) => return chunk.map(Item::BlobChunk),
            Err(BlobError::Damaged(commitment)) => {
                warn!("blob {commitment} is damaged on disk; asking peers for it");
                self.push(BlobEvent::Want(commitment, None));
            }
            Err(error) => debug!("cannot serve a chunk: {error}"),
        }
        None
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut driver =
            Driver { fetcher: BlobFetcher::new(self.store.clone(), rand::random()), waiting: BTreeMap::new() };
        loop {
            match driver.fetcher.poll_timeout() {
                Some(due) => _ = tokio::time::timeout_at(due.into(), self.arrived.notified()).await,
                None => self.arrived.notified().await,
            }
            let this = self.clone();
            // After a panic its state cannot be trusted.
            let work = move || Ok(catch_panic(|| driver.work(&this)).map_or_else(|| Driver::new(&this), |()| driver));
            let Ok(back) = self.shared.blocking(work).await else { return };
            driver = back;
        }
    }

    fn announce(&self, held: BlobAnnouncement) {
        self.shared.endpoint.0.gossip.step(|gossip, cx| gossip.publish(Object::Blob(Box::new(held)), cx));
    }

    /// Keeps `data`, has `submit` take the transaction that pays for it, and announces it. If either fails, neither is kept.
    pub(crate) async fn put(
        self: Arc<Self>,
        tx: Tx,
        data: Vec<u8>,
        submit: impl AsyncFnOnce(Tx) -> Result<Hash, ChainError>,
    ) -> Result<Hash, ChainError> {
        let paid = paid_by(&tx).ok_or(ChainError::BlobNotPaid)?;
        let (_putting, commitment) = (self.putting.lock().await, paid.info.commitment);
        let before = self.store.status(&commitment);
        let this = self.clone();
        let store = move || {
            let manifest = manifest_of(&data, paid.info.ns)?;
            if manifest.info != paid.info {
                return Err(ChainError::BlobNotPaid);
            }
            this.store.put(&manifest, &data)?;
            Ok(matches!(this.shared.tx_status(paid.tx)?, TxStatus::Mined { .. }))
        };
        let is_mined = self.shared.blocking(store).await?;
        let submitted = if is_mined { Ok(paid.tx) } else { submit(tx).await };
        let this = self.clone();
        self.shared
            .blocking(move || {
                let store = &this.store;
                match submitted {
                    Ok(_) => store.set_payment(&paid)?.into_iter().for_each(|held| this.push(BlobEvent::Put(held))),
                    Err(refusal) => {
                        return Err(undo_put(store, commitment, before).map_or_else(ChainError::from, |()| refusal));
                    }
                }
                Ok(commitment)
            })
            .await
    }

    /// A blob's bytes, from peers as far as we lack them.
    pub async fn get(self: &Arc<Self>, commitment: Hash) -> Result<Vec<u8>, ChainError> {
        let read = || {
            let store = self.store.clone();
            self.shared.blocking(move || Ok(store.read(&commitment)?))
        };
        let damage = match read().await {
            Err(ChainError::Blob(BlobError::NotHeld(_))) => None,
            Err(damage @ ChainError::Blob(BlobError::Damaged(_))) => Some(damage),
            held => return held,
        };
        let mut fetched = self.fetch(commitment).await?;
        for _ in 1..ROUNDS {
            if fetched.as_ref().is_err_and(|why| matches!(**why, FetchError::NotFound(_))) {
                tokio::time::sleep(BETWEEN_ROUNDS).await;
                fetched = self.fetch(commitment).await?;
            }
        }
        fetched.map_err(|why| damage.unwrap_or(ChainError::BlobFetch(why)))?;
        read().await
    }

    async fn fetch(&self, commitment: Hash) -> Result<Fetched, ChainError> {
        let (caller, fetched) = oneshot::channel();
        self.push(BlobEvent::Want(commitment, Some(caller)));
        tokio::select! {
            fetched = fetched => Ok(fetched.unwrap_or_else(|_| Err(Arc::new(FetchError::NotFound(commitment))))),
            () = self.shared.endpoint.0.tasks.stopped() => Err(Stopped.into()),
        }
    }
}

impl ChainListener for Blobs {
    fn on_block_connected(&self, _: &Block, payments: &[Payment], _: bool) {
        for paid in payments {
            self.push(BlobEvent::Paid { paid: *paid, mined: true });
        }
    }
}

struct Driver {
    fetcher: BlobFetcher,
    /// The callers that wait for each blob.
    waiting: BTreeMap<Hash, Vec<oneshot::Sender<Fetched>>>,
}

impl Driver {
    /// A fetcher with no jobs, which knows the peers that are connected.
    fn new(blobs: &Blobs) -> Self {
        let mut fetcher = BlobFetcher::new(blobs.store.clone(), rand::random());
        let peers = blobs.shared.endpoint.0.connections.all();
        for peer in peers.iter().filter(|peer| peer.info().features.has(Features::BLOBS)) {
            fetcher.handle_connected(peer.id(), peer.info().features, Instant::now());
        }
        Self { fetcher, waiting: BTreeMap::new() }
    }

    fn work(&mut self, blobs: &Blobs) {
        // What had arrived by `cut_off` is seen before any timeout, so that our own slow disk never counts as a stall.
        let cut_off = Instant::now();
        let (events, _) = std::mem::take(&mut *blobs.inbox.lock());
        for event in events.into_iter().take_while(|_| blobs.shared.check_running().is_ok()) {
            let (fetcher, now) = (&mut self.fetcher, Instant::now());
            match event {
                BlobEvent::Connected(peer, features) => fetcher.handle_connected(peer, features, now),
                BlobEvent::Put(held) => fetcher.publish(held, now),
                BlobEvent::Disconnected(peer) => fetcher.handle_disconnected(peer, now),
                BlobEvent::Malformed(peer) => fetcher.handle_malformed(peer, now),
                BlobEvent::Message(peer, message) => {
                    fetcher.handle_message(peer, *message, |hash| blobs.shared.chain.tx(*hash).ok().flatten(), now);
                }
                BlobEvent::Paid { paid, mined } => fetcher.handle_paid(paid, mined, now),
                BlobEvent::Want(commitment, caller) => {
                    self.waiting.entry(commitment).or_default().extend(caller);
                    fetcher.want(commitment, now);
                }
            }
            self.act(blobs);
        }
        if cut_off.elapsed() < SLOW_WORK {
            self.fetcher.handle_timeout(cut_off);
            self.act(blobs);
        }
    }

    fn act(&mut self, blobs: &Blobs) {
        while let Some(action) = self.fetcher.poll_action() {
            match action {
                BlobAction::Send(peer, message) => blobs.shared.endpoint.0.connections.send(&[peer], &message),
                BlobAction::Announce(held) => blobs.announce(held),
                BlobAction::Delivered(peer) => blobs.shared.endpoint.report_delivery(peer),
                BlobAction::Penalize(peer, points, reason) => blobs.shared.report(peer, points, reason),
                BlobAction::Finished(commitment, result) => {
                    match &result {
                        Ok(()) => debug!(blob = %commitment, "fetched"),
                        Err(FetchError::Store(error @ BlobError::Io { .. })) => warn!("cannot keep a blob: {error}"),
                        Err(error) => debug!("{error}"),
                    }
                    let result = result.map_err(Arc::new);
                    self.waiting.remove(&commitment).into_iter().flatten().for_each(|to| _ = to.send(result.clone()));
                }
            }
        }
    }
}

fn undo_put(store: &BlobStore, commitment: Hash, before: Option<BlobStatus>) -> Result<(), BlobError> {
    let Some(before) = before else { return store.remove(&commitment) };
    if let Some(tx) = before.tx {
        store.set_payment(&BlobAnnouncement { info: before.info, tx })?;
    }
    if before.own { Ok(()) } else { store.disown(&commitment) }
}
