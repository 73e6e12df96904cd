//! Driving the blob fetcher, and what the user does with blobs.
//!
//! Unlike the other machines, this one writes to the disk. So connections only leave its events in an inbox, and a
//! blocking thread works through them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::blobs::{BlobError, BlobStatus, BlobStore, Payment, manifest_of, paid_by};
use animesh_net::Peer;
use animesh_sync::blobs::limits::{MAX_INBOX, MAX_TOLD};
use animesh_sync::blobs::{BlobAction, BlobFetcher, FetchError};
use animesh_wire::{BlobAnnouncement, ConnectionId, Features, Hash, Item, Kind, Message, Object, Want};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tracing::{debug, warn};

use super::Engine;
use crate::data_dir::DataDir;
use crate::workers::catch_panic;
use crate::{Config, Error, Tx};

/// What an event counts as beside its content.
const EVENT_WEIGHT: usize = 256;
/// How often peers are asked for a blob that the user wants. One that was just put may still be some hops away.
const ROUNDS: usize = 3;
const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
/// After work that took longer than this, the inbox is read again before any timeout is.
const SLOW_WORK: Duration = Duration::from_secs(1);

type Fetched = Result<(), Arc<FetchError>>;

pub(super) enum BlobEvent {
    Connected(ConnectionId),
    Disconnected(ConnectionId),
    Message(ConnectionId, Box<Message>),
    Malformed(ConnectionId),
    Paid { paid: Payment, mined: bool },
    Want(Hash, Option<oneshot::Sender<Fetched>>),
}

impl BlobEvent {
    /// The memory that it takes, if it may be dropped.
    fn weight(&self) -> Option<usize> {
        let content = match self {
            Self::Connected(_) | Self::Disconnected(_) | Self::Want(_, Some(_)) => return None,
            Self::Message(_, message) => match &**message {
                Message::Data { items, .. } => items.iter().map(|item| EVENT_WEIGHT + item.size()).sum(),
                Message::Inv { hashes, .. } | Message::NotFound { hashes, .. } => size_of_val(hashes.as_slice()),
                _ => 0,
            },
            _ => 0,
        };
        Some(EVENT_WEIGHT + content)
    }
}

pub(crate) struct Blobs {
    pub(crate) store: Arc<BlobStore>,
    /// Events, and their weight.
    inbox: Mutex<(Vec<BlobEvent>, usize)>,
    arrived: Notify,
    /// Held through a put, so that one that is undone does not undo another.
    putting: tokio::sync::Mutex<()>,
}

impl Blobs {
    pub(super) fn load(config: &Config, dir: Option<&DataDir>) -> Result<Self, Error> {
        /// Without a data directory, the budget is spent in memory.
        const IN_MEMORY: u64 = 256 * 1024 * 1024;
        const ON_DISK: u64 = 1024 * 1024 * 1024;
        let store = match dir {
            Some(dir) => BlobStore::load(&dir.path().join("blobs"), config.blob_budget.unwrap_or(ON_DISK))?,
            None => BlobStore::in_memory(config.blob_budget.unwrap_or(IN_MEMORY)),
        };
        let (inbox, arrived, putting) = Default::default();
        Ok(Self { store: Arc::new(store), inbox, arrived, putting })
    }

    pub(super) fn tell(&self, event: BlobEvent) {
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

    /// Tells of an event of `peer`, if that peer knows blobs.
    pub(super) fn tell_of(&self, peer: &Peer, event: fn(ConnectionId) -> BlobEvent) {
        if peer.info().features.has(Features::BLOBS) {
            self.tell(event(peer.id()));
        }
    }

    pub(super) fn message(&self, peer: ConnectionId, message: Message) {
        self.tell(BlobEvent::Message(peer, Box::new(message)));
    }

    pub(super) fn pooled(&self, tx: &Tx) {
        if let Some(paid) = Payment::of(tx) {
            self.tell(BlobEvent::Paid { paid, mined: false });
        }
    }

    pub(super) fn mined(&self, paid: Payment) {
        self.tell(BlobEvent::Paid { paid, mined: true });
    }

    pub(super) fn announcement(&self, commitment: Hash) -> Option<Object> {
        Some(Object::Blob(Box::new(self.store.status(&commitment)?.announcement()?)))
    }

    pub(super) fn announced(&self) -> Vec<Hash> {
        self.store.announcements(MAX_TOLD).iter().map(|held| held.info.commitment).collect()
    }

    /// The answer to one hash of a GETDATA. It waits for the disk.
    pub(super) fn look_up(&self, hash: Hash, want: Want) -> Option<Item> {
        if !want.body {
            return self.store.manifest(&hash).map(|manifest| Item::BlobManifest(Box::new(manifest)));
        }
        match self.store.chunk(&hash) {
            Ok(chunk) => return chunk.map(Item::BlobChunk),
            Err(BlobError::Damaged(commitment)) => {
                warn!("blob {commitment} is damaged on disk; asking peers for it");
                self.tell(BlobEvent::Want(commitment, None));
            }
            Err(error) => debug!("cannot serve a chunk: {error}"),
        }
        None
    }
}

/// Whether a message that gossip delivers is about blobs.
pub(super) fn is_of_blobs(message: &Message) -> bool {
    matches!(message, Message::Gossip { object: Object::Blob(_), .. } | Message::Inv { kind: Kind::BLOB, .. })
}

struct Driver {
    fetcher: BlobFetcher,
    /// The callers that wait for each blob.
    waiting: BTreeMap<Hash, Vec<oneshot::Sender<Fetched>>>,
}

impl Driver {
    /// A fetcher with no jobs, which knows the peers that are connected.
    fn new(engine: &Engine) -> Self {
        let mut fetcher = BlobFetcher::new(engine.blobs.store.clone());
        let peers: Vec<_> = engine.links.read().values().map(|link| link.peer.clone()).collect();
        for peer in peers.iter().filter(|peer| peer.info().features.has(Features::BLOBS)) {
            fetcher.handle_connected(peer.id(), Instant::now());
        }
        Self { fetcher, waiting: BTreeMap::new() }
    }

    fn work(&mut self, engine: &Arc<Engine>) {
        // What had arrived by `cut_off` is seen before any timeout, so that our own slow disk never counts as a stall.
        let cut_off = Instant::now();
        let (events, _) = std::mem::take(&mut *engine.blobs.inbox.lock());
        for event in events.into_iter().take_while(|_| !engine.is_stopping()) {
            let (fetcher, now) = (&mut self.fetcher, Instant::now());
            match event {
                BlobEvent::Connected(peer) => fetcher.handle_connected(peer, now),
                BlobEvent::Disconnected(peer) => fetcher.handle_disconnected(peer, now),
                BlobEvent::Malformed(peer) => fetcher.handle_malformed(peer, now),
                BlobEvent::Message(peer, message) => {
                    fetcher.handle_message(peer, *message, |hash| engine.chain.tx(*hash).ok().flatten(), now);
                }
                BlobEvent::Paid { paid, mined } => fetcher.handle_paid(paid, mined, now),
                BlobEvent::Want(commitment, caller) => {
                    self.waiting.entry(commitment).or_default().extend(caller);
                    fetcher.want(commitment, now);
                }
            }
            self.act(engine);
        }
        if cut_off.elapsed() < SLOW_WORK {
            self.fetcher.handle_timeout(cut_off);
            self.act(engine);
        }
    }

    fn act(&mut self, engine: &Arc<Engine>) {
        while let Some(action) = self.fetcher.poll_action() {
            match action {
                BlobAction::Send(peer, message) => engine.send(&[peer], &engine.meters.encode(&message, 1)),
                BlobAction::Announce(held) => engine.announce_blob(held),
                BlobAction::Delivered(peer) => engine.note_delivery(peer),
                BlobAction::Penalize(peer, points, reason) => engine.penalize(peer, points, reason),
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

impl Engine {
    pub(super) async fn fetch_blobs(self: Arc<Self>) {
        let mut driver = Driver { fetcher: BlobFetcher::new(self.blobs.store.clone()), waiting: BTreeMap::new() };
        loop {
            match driver.fetcher.poll_timeout() {
                Some(due) => _ = tokio::time::timeout_at(due.into(), self.blobs.arrived.notified()).await,
                None => self.blobs.arrived.notified().await,
            }
            let work = move |engine: &Arc<Self>| {
                // After a panic its state cannot be trusted.
                Ok(catch_panic(|| driver.work(engine)).map_or_else(|| Driver::new(engine), |()| driver))
            };
            let Ok(back) = self.blocking(work).await else { return };
            driver = back;
        }
    }

    fn announce_blob(self: &Arc<Self>, held: BlobAnnouncement) {
        self.relay(Object::Blob(Box::new(held)));
    }

    /// Keeps `data`, submits the transaction that pays for it, and announces it. If either fails, neither is kept.
    pub(crate) async fn put_blob(self: &Arc<Self>, tx: Tx, data: Vec<u8>) -> Result<Hash, Error> {
        // A task of its own, so that a caller who stops waiting leaves nothing half done.
        let (engine, (done, outcome)) = (self.clone(), oneshot::channel());
        self.spawn(async move { _ = done.send(engine.store_and_pay(tx, data).await) });
        outcome.await.unwrap_or(Err(Error::Stopped))
    }

    async fn store_and_pay(self: &Arc<Self>, tx: Tx, data: Vec<u8>) -> Result<Hash, Error> {
        let paid = paid_by(&tx).ok_or(Error::BlobNotPaid)?;
        let (_putting, commitment) = (self.blobs.putting.lock().await, paid.info.commitment);
        let before = self.blobs.store.status(&commitment);
        let store = move |engine: &Arc<Self>| {
            let manifest = manifest_of(&data, paid.info.ns)?;
            if manifest.info != paid.info {
                return Err(Error::BlobNotPaid);
            }
            engine.blobs.store.put(&manifest, &data)?;
            Ok(matches!(engine.tx_status(paid.tx)?, crate::TxStatus::Mined { .. }))
        };
        let is_mined = self.blocking(store).await?;
        let submitted = if is_mined { Ok(paid.tx) } else { self.submit(Object::Tx(tx)).await };
        self.blocking(move |engine| {
            let store = &engine.blobs.store;
            match submitted {
                Ok(_) => store.set_payment(&paid)?.into_iter().for_each(|held| engine.announce_blob(held)),
                Err(refusal) => return Err(undo_put(store, commitment, before).map_or_else(Error::from, |()| refusal)),
            }
            Ok(commitment)
        })
        .await
    }

    /// A blob's bytes, from peers as far as we lack them.
    pub(crate) async fn get_blob(self: &Arc<Self>, commitment: Hash) -> Result<Vec<u8>, Error> {
        let read = move |engine: &Arc<Self>| Ok(engine.blobs.store.read(&commitment)?);
        let damage = match self.blocking(read).await {
            Err(Error::Blob(BlobError::NotHeld(_))) => None,
            Err(damage @ Error::Blob(BlobError::Damaged(_))) => Some(damage),
            held => return held,
        };
        let mut fetched = self.ask_for_blob(commitment).await?;
        for _ in 1..ROUNDS {
            if fetched.as_ref().is_err_and(|why| matches!(**why, FetchError::NotFound(_))) {
                tokio::time::sleep(BETWEEN_ROUNDS).await;
                fetched = self.ask_for_blob(commitment).await?;
            }
        }
        fetched.map_err(|why| damage.unwrap_or(Error::BlobFetch(why)))?;
        self.blocking(read).await
    }

    async fn ask_for_blob(&self, commitment: Hash) -> Result<Fetched, Error> {
        let (caller, fetched) = oneshot::channel();
        self.blobs.tell(BlobEvent::Want(commitment, Some(caller)));
        tokio::select! {
            fetched = fetched => Ok(fetched.unwrap_or_else(|_| Err(Arc::new(FetchError::NotFound(commitment))))),
            () = self.stopped() => Err(Error::Stopped),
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
