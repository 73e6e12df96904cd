//! The wiring: sockets, state machines, workers and the store, made into one node.
//!
//! There is no central task and no queue of events. A connection's task hands each message straight to the machine
//! that wants it ([`router`]), and carries out what the machine answers. Each machine has its own lock and timer
//! ([`Driven`]). Signatures are checked on [`crate::workers`], and whatever waits for the disk runs on a blocking thread.

mod blobs;
mod descriptors;
mod gossiping;
mod importing;
mod limits;
mod meshing;
mod meters;
mod mining;
mod nat;
mod outside_work;
mod peering;
mod readiness;
mod router;
mod serve;
mod start;
mod status;
mod submitting;
mod syncing;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use animesh_chain::{Chain, StoreError};
use animesh_gossip::Gossip;
use animesh_guard::Driven;
pub(crate) use animesh_guard::unix_ms;
use animesh_handshake::SecretKey;
use animesh_net::{Net, Peer};
use animesh_sync::Syncer;
use animesh_wire::{Bye, ByeCode, ConnectionId};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::{broadcast, watch};

pub use self::start::check_files;
pub(crate) use self::start::start;
use crate::agents::Agents;
use crate::data_dir::DataDir;
use crate::{AgentPort, Config, Error, Event};

/// The program and its version, as peers see them.
pub(crate) const AGENT: &str = concat!("animesh/", env!("CARGO_PKG_VERSION"));
/// How far a listener may fall behind the events: two full blocks' transactions.
const EVENT_BACKLOG: usize = 8192;
/// How long a shutdown waits, in all. A commit that takes longer is atomic all the same.
const SHUTDOWN_LIMIT: Duration = Duration::from_millis(1500);

/// A connection, with what the engine keeps for it.
struct Link {
    peer: Peer,
    requests: serve::Requests,
    silence: syncing::Silence,
}

pub(crate) struct Engine {
    pub(crate) config: Config,
    pub(crate) key: Arc<SecretKey>,
    pub(crate) chain: Arc<Chain>,
    net: Net,
    /// As many as the peer manager allows.
    links: RwLock<HashMap<ConnectionId, Arc<Link>>>,

    gossip: Driven<Gossip>,
    syncer: Driven<Syncer<Arc<Chain>>>,
    peering: peering::Peering,
    nat: nat::Traversal,
    pub(crate) blobs: blobs::Blobs,
    pub(crate) agents: Agents,
    pub(crate) meters: meters::Meters,
    services: BTreeMap<AgentPort, SocketAddr>,

    /// Held through an import and the news of it, so that heads are announced in order.
    importing: Mutex<()>,
    /// Held while mining on demand, so that two calls do not build rival blocks.
    mining: Mutex<()>,
    /// Held through a whole call for several blocks where the difficulty moves, so that the next call sees what it did.
    mining_many: tokio::sync::Mutex<()>,
    outside_work: outside_work::Handouts,
    journal: submitting::Journal,
    readers: serve::Readers,

    /// Made when first listened to, since its backlog is allocated whole.
    events: OnceLock<broadcast::Sender<Event>>,
    runtime: Handle,
    started: Instant,
    stopping: watch::Sender<bool>,
    failure: OnceLock<StoreError>,
    // Fields are dropped in order: the store is closed before the directory is let go, and `gone` says so last.
    data_dir: Option<DataDir>,
    gone: watch::Sender<()>,
}

impl Engine {
    fn link(&self, peer: ConnectionId) -> Option<Arc<Link>> {
        self.links.read().get(&peer).cloned()
    }

    fn close(&self, peer: ConnectionId, bye: Bye) {
        if let Some(link) = self.link(peer) {
            link.peer.close(bye);
        }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.events.get_or_init(|| broadcast::Sender::new(EVENT_BACKLOG)).subscribe()
    }

    fn emit(&self, event: Event) {
        if let Some(events) = self.events.get() {
            _ = events.send(event);
        }
    }

    /// Runs `task` until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stopped = self.stopped();
        self.runtime.spawn(async move {
            tokio::select! {
                () = task => {}
                () = stopped => {}
            }
        });
    }

    /// Runs `job` on a thread that may wait for the disk.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Arc<Self>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let engine = self.clone();
        self.runtime.spawn_blocking(move || job(&engine)).await.unwrap_or(Err(Error::Stopped))
    }

    /// Resolves once the node has been told to stop.
    pub(crate) fn stopped(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut stopping = self.stopping.subscribe();
        async move { _ = stopping.wait_for(|&stopping| stopping).await }
    }

    fn is_stopping(&self) -> bool {
        *self.stopping.borrow()
    }

    pub(crate) fn stop(&self) {
        self.stopping.send_replace(true);
    }

    /// Stops the node, because a store that is full or damaged must neither be built on nor served.
    fn fail(&self, error: StoreError) {
        self.failure.get_or_init(|| error);
        self.stop();
    }

    pub(crate) async fn failed(&self) -> Error {
        self.stopped().await;
        self.failure.get().map_or(Error::Stopped, |error| error.clone().into())
    }

    /// Waits for the order to stop, then takes leave.
    async fn wind_down(self: Arc<Self>) {
        self.stopped().await;
        _ = self.save_peering().await;
        self.net.shutdown(Bye::new(ByeCode::NORMAL, "shutting down")).await;
        if let Some(dir) = &self.data_dir {
            dir.withdraw();
        }
    }

    /// Stops the node. The future ends when every other holder of the engine has let go and the store is closed.
    pub(crate) fn shutdown(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        self.stop();
        let (mut gone, failure) = (self.gone.subscribe(), self.failure.get().cloned());
        async move {
            let waited = tokio::time::timeout(SHUTDOWN_LIMIT, gone.changed()).await;
            match failure {
                Some(error) => Err(error.into()),
                None => waited.map(drop).map_err(|_| Error::ShutdownTimeout(SHUTDOWN_LIMIT)),
            }
        }
    }
}
