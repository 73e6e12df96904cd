//! The parts of the chain service, put together and registered with an endpoint.

use std::sync::{Arc, Weak};
use std::time::Instant;

use animesh_chain::blobs::BlobStore;
use animesh_chain::{Chain, StoreError};
use animesh_p2p::workers::{self, Priority};
use animesh_p2p::{Connection, EndpointBuilder, Service, Stopped, TopicHandler};
use animesh_sync::Lookup;
use animesh_wire::{ConnectionId, Features, Hash, Header, Kind, Message, Object, Topic, Tx, Want};
use tokio::sync::{broadcast, oneshot};

use crate::blobs::{BlobEvent, Blobs};
use crate::error::ChainError;
use crate::import::Importer;
use crate::journal::Journal;
use crate::keyless::ReceivedKeys;
use crate::metrics::Metrics;
use crate::mining::{Miner, WorkTemplates};
use crate::readiness::{self, NotReady};
use crate::relay::Relay;
use crate::report::{Event, Status, SyncStatus, TxStatus};
use crate::serve::Server;
use crate::shared::{ChainConfig, Shared};
use crate::sync::SyncDriver;

/// A full node of the chain, on an endpoint. A shutdown of that endpoint waits until this is dropped.
pub struct ChainService {
    /// The blobs that it holds and fetches.
    pub blobs: Arc<Blobs>,
    /// What its own user submits.
    pub journal: Arc<Journal>,
    /// Its miner, and work for outside ones.
    pub miner: Arc<Miner>,
    pub(crate) relay: Arc<Relay>,
    pub(crate) sync: Arc<SyncDriver>,
    server: Arc<Server>,
    keys: ReceivedKeys,
    started: Instant,
    shared: Arc<Shared>,
}

impl ChainService {
    /// Registers the service and starts its tasks. What the user submitted before a restart is then in the mempool.
    pub async fn register(
        builder: &mut EndpointBuilder,
        config: ChainConfig,
        chain: Chain,
        blobs: BlobStore,
    ) -> Result<Arc<Self>, ChainError> {
        let this = Self::new(builder, config, chain, blobs);
        let journal = this.journal.clone();
        this.shared.blocking(move || journal.rebroadcast()).await?;
        this.spawn_tasks();
        Ok(this)
    }

    fn new(builder: &mut EndpointBuilder, config: ChainConfig, chain: Chain, blobs: BlobStore) -> Arc<Self> {
        let endpoint = builder.handle().clone();
        let shared = Arc::new(Shared::new(config, chain, endpoint.clone()));
        let (blobs, templates) = (Arc::new(Blobs::new(shared.clone(), blobs)), Arc::<WorkTemplates>::default());
        let relay = Arc::new(Relay::new(shared.clone(), blobs.clone()));
        let importer =
            Importer::new(shared.clone(), vec![blobs.clone(), relay.clone(), templates.clone(), shared.clone()]);
        let sync = Arc::new(SyncDriver::new(shared.clone(), relay.clone(), importer));
        let this = Arc::new(Self {
            journal: Arc::new(Journal::new(shared.clone(), relay.clone())),
            miner: Arc::new(Miner::new(shared.clone(), relay.clone(), sync.clone(), templates)),
            server: Arc::new(Server::new(shared.clone(), blobs.clone())),
            keys: ReceivedKeys::default(),
            started: Instant::now(),
            blobs,
            relay,
            sync,
            shared,
        });
        let topics = animesh_wire::TopicSpec::CHAIN.to_vec();
        endpoint.0.gossip.subscribe(animesh_gossip::Config { topics }, Arc::downgrade(&this) as Weak<Self>);
        builder.register_animica(this.clone());
        this
    }

    /// In an `async fn`, these tasks would be compiled in the crate that awaits it, and at that crate's `opt-level`.
    fn spawn_tasks(&self) {
        let Shared { endpoint, config, .. } = &*self.shared;
        endpoint.spawn(self.relay.clone().run());
        endpoint.spawn(self.sync.clone().run());
        endpoint.spawn(self.blobs.clone().run());
        endpoint.spawn(self.journal.clone().maintenance());
        if config.mine {
            endpoint.spawn(self.miner.clone().run());
        }
    }

    /// The ledger, its store and the mempool.
    pub fn chain(&self) -> &Chain {
        &self.shared.chain
    }

    /// What it has counted.
    pub fn metrics(&self) -> &Metrics {
        &self.shared.metrics
    }

    /// What happens from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.shared.events.subscribe()
    }

    /// The tip of the best chain.
    pub fn head(&self) -> Header {
        self.shared.head()
    }

    /// Where a transaction is.
    pub fn tx_status(&self, hash: Hash) -> Result<TxStatus, StoreError> {
        self.shared.tx_status(hash)
    }

    /// How far it is behind its peers.
    pub fn sync_status(&self) -> SyncStatus {
        self.sync.status()
    }

    /// Whether it follows the network that it was told to join.
    pub fn readiness(&self) -> Result<(), NotReady> {
        readiness::check(&self.shared, &self.sync)
    }

    /// Whether it has not heard from the peers of an earlier run. One that was told to join nobody is ready even so.
    pub fn misses_former_peers(&self) -> bool {
        !self.sync.machine.read(|syncer| syncer.was_caught_up())
            && self.shared.endpoint.0.peers.read(|manager| manager.has_former_peers())
    }

    /// The fault of the store that has stopped the endpoint, if any.
    pub fn failure(&self) -> Option<StoreError> {
        self.shared.failure.get().cloned()
    }

    /// Keeps `data` as a blob, submits `tx`, which pays for it, and announces it.
    pub async fn put_blob(&self, tx: Tx, data: Vec<u8>) -> Result<Hash, ChainError> {
        // A task of its own, so that a caller who stops waiting leaves nothing half done.
        let (journal, (done, outcome)) = (self.journal.clone(), oneshot::channel());
        let put = self.blobs.clone().put(tx, data, async move |tx| journal.submit(Object::Tx(tx), None).await);
        self.shared.endpoint.spawn(async move { _ = done.send(put.await) });
        outcome.await.map_err(|_| Stopped)?
    }

    /// The node at a glance, without the ports of other services.
    pub fn status(&self) -> Status {
        let chain = self.chain();
        Status {
            has_chain: true,
            pruned_height: chain.pruned_height(),
            sync: self.sync_status(),
            why_not_ready: self.readiness().err().map(|why| why.reason),
            pending_txs: chain.mempool_stats().count,
            ..Status::of_endpoint(&self.shared.endpoint, chain.network(), self.head(), self.started)
        }
    }
}

impl Service for ChainService {
    fn connected(&self, peer: &Connection) {
        let info = peer.0.info();
        // An endpoint without a chain must not pass for a peer that we have caught up with.
        if !info.features.has(Features::NO_CHAIN) {
            let stored = self.sync.find_stored(&Lookup::of_hash(&info.identify.head.hash));
            self.sync
                .step(|syncer, now| syncer.handle_connected(peer.id(), &info.identify, info.features, stored, now));
        }
        self.blobs.push_for(peer, |id| BlobEvent::Connected(id, info.features));
        self.shared.events.emit(Event::Connected(info.node_id));
    }

    fn message(&self, peer: &Connection, message: animesh_p2p::Message) {
        let (id, gossip) = (peer.id(), &self.shared.endpoint.0.gossip);
        let to_gossip = |message| gossip.step(|gossip, cx| gossip.handle_message(id, message, cx));
        match message.0 {
            message @ (Message::Data { kind: Kind::BLOB, .. }
            | Message::NotFound { kind: Kind::BLOB, .. }
            | Message::Chunks(_)) => {
                self.blobs.on_message(id, message);
            }
            Message::Data { kind, items } => {
                let (items, hashes) = self.keys.restore(items, |items| self.sync.on_data(id, items));
                if !hashes.is_empty() {
                    self.shared.endpoint.0.connections.send(&[id], &Message::GetData { kind, hashes, want: Want::ALL });
                }
                if !items.is_empty() {
                    to_gossip(Message::Data { kind, items });
                }
            }
            message @ Message::NotFound { .. } => {
                self.sync.on_message(id, message.clone());
                to_gossip(message);
            }
            message @ (Message::Headers(_) | Message::Blocks(_)) => self.sync.on_message(id, message),
            request => {
                if let Message::GetData { kind: Kind::TX, hashes, want: Want::ALL } = &request
                    && let Some(&first) = hashes.first()
                {
                    gossip.step(|gossip, cx| gossip.handle_tx_request(id, first, cx.now));
                }
                self.server.on_request(&peer.0, request);
            }
        }
    }

    fn malformed(&self, peer: &Connection) {
        self.sync.step(|syncer, now| syncer.handle_malformed(peer.id(), now));
        self.blobs.push_for(peer, BlobEvent::Malformed);
    }

    fn disconnected(&self, peer: &Connection) {
        self.server.on_disconnected(peer.id());
        self.sync.step(|syncer, now| syncer.handle_disconnected(peer.id(), now));
        self.blobs.push_for(peer, BlobEvent::Disconnected);
        self.shared.events.emit(Event::Disconnected(peer.remote_id()));
    }
}

impl TopicHandler for ChainService {
    fn get(&self, topic: Topic, id: Hash) -> Option<Object> {
        match topic {
            Topic::TXS => self.chain().mempool_tx(id).map(|tx| Object::Tx(tx.into_tx())),
            Topic::SHARES => self.chain().pending_share(id).map(Object::Share),
            Topic::BLOBS => self.blobs.announcement(id),
            _ => None,
        }
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        match topic {
            Topic::TXS => self.chain().pending_txs(),
            Topic::SHARES => self.chain().pending_shares(),
            Topic::BLOBS => self.blobs.announced(),
            _ => Vec::new(),
        }
    }

    fn validate(&self, from: ConnectionId, object: Object) {
        let relay = self.relay.clone();
        workers::spawn(Priority::Normal, move || relay.validate(from, &object));
    }

    fn deliver(&self, from: ConnectionId, message: Message) {
        if let Message::Gossip { object: Object::Blob(_), .. } | Message::Inv { kind: Kind::BLOB, .. } = message {
            return self.blobs.on_message(from, message);
        }
        self.relay.on_announcement(from, &message);
        self.sync.on_message(from, message);
    }
}
