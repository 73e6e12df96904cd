//! What all of one node's connections share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use animesh_guard::Budget;
use animesh_handshake::alg_policy_root;
use animesh_wire::{Bye, ConnectionId, Hello, Identify, NodeId, Rates, Version};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, watch};
use tokio::task::AbortHandle;

use crate::admission::Admission;
use crate::bandwidth::Cap;
use crate::limits::{SHARED_BYTES, SHARED_BYTES_PER_ADDRESS};
use crate::own_dials::OwnDials;
use crate::peer::Meter;
use crate::slow_signer::SlowSigner;
use crate::sockets::Sockets;
use crate::{Handler, ListenError, NetConfig, Peer};

pub(crate) struct LocalNode {
    pub(crate) config: NetConfig,
    pub(crate) hello: Hello,
    /// Drawn at the start, for IDENTIFY.
    instance: u64,
    pub(crate) started: Instant,
    pub(crate) own_dials: OwnDials,
    pub(crate) sockets: Sockets,
    pub(crate) admission: Admission,
    /// What peers make us hold beyond their own bytes.
    pub(crate) budget: Budget,
    pub(crate) slow_signer: SlowSigner,
    pub(crate) upload: Option<Cap>,
    pub(crate) download: Option<Cap>,
    pub(crate) meter: Meter,
    /// Made at the first `wss` dial.
    pub(crate) web_tls: OnceCell<Arc<rustls::ClientConfig>>,
    runtime: Handle,
    /// Each task holds a receiver.
    tasks: watch::Sender<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// There from `serve` until the stop.
    handler: Option<Arc<dyn Handler>>,
    peers: BTreeMap<(NodeId, ConnectionId), Peer>,
    listeners: Vec<AbortHandle>,
    stopped: Option<Bye>,
}

impl LocalNode {
    pub(crate) fn bind(config: NetConfig) -> Result<Self, ListenError> {
        let now = Instant::now();
        Ok(Self {
            runtime: Handle::current(),
            hello: Hello {
                version: Version::CURRENT,
                node_id: config.key.node_id(),
                chain_id: config.chain_id,
                alg_policy_root: alg_policy_root(&config.sig_algs),
                features: config.features,
            },
            instance: rand::random(),
            started: now,
            own_dials: OwnDials::default(),
            sockets: Sockets::bind(&config)?,
            admission: Admission::new(config.spare_sockets, now),
            budget: Budget::new(SHARED_BYTES, SHARED_BYTES_PER_ADDRESS),
            slow_signer: SlowSigner::new(),
            upload: config.upload_cap.map(Cap::new),
            download: config.download_cap.map(Cap::new),
            meter: Meter::default(),
            web_tls: OnceCell::new(),
            tasks: watch::Sender::new(()),
            state: Mutex::default(),
            config,
        })
    }

    pub(crate) fn identify(&self, handler: &dyn Handler) -> Identify {
        let NetConfig { agent, topics, buckets, download_cap, genesis, .. } = &self.config;
        let bytes = download_cap.map_or(buckets.bytes_per_second, |cap| cap.get().min(buckets.bytes_per_second));
        Identify {
            agent: agent.clone(),
            p2p_version: Version::CURRENT.to_string(),
            head: handler.head(),
            topics: topics.clone(),
            rates: Rates { bytes_per_second: Some(bytes), messages_per_second: Some(buckets.messages_per_second) },
            genesis: Some(*genesis),
            keeps_bodies: handler.keeps_bodies(),
            instance: Some(self.instance),
        }
    }

    pub(crate) fn set_handler(&self, handler: Arc<dyn Handler>) {
        let mut state = self.state.lock();
        if state.stopped.is_none() {
            state.handler.get_or_insert(handler);
        }
    }

    pub(crate) fn handler(&self) -> Option<Arc<dyn Handler>> {
        self.state.lock().handler.clone()
    }

    /// Starts a task that a shutdown waits for.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        // Boxed, or the wrapper below would hold room for it twice.
        let (task, running) = (Box::pin(task), self.tasks.subscribe());
        let wrapper = async move {
            task.await;
            drop(running);
        };
        self.runtime.spawn(wrapper).abort_handle()
    }

    /// Starts a task that a shutdown ends.
    pub(crate) fn spawn_listener(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (task, mut state) = (self.spawn(task), self.state.lock());
        if state.stopped.is_some() { task.abort() } else { state.listeners.push(task) }
    }

    pub(crate) async fn tasks_ended(&self) {
        self.tasks.closed().await;
    }

    pub(crate) fn register(&self, peer: &Peer) {
        let mut state = self.state.lock();
        if let Some(bye) = &state.stopped {
            peer.close(bye.clone());
        }
        state.peers.insert((peer.info().node_id, peer.id()), peer.clone());
    }

    pub(crate) fn unregister(&self, peer: &Peer) {
        self.state.lock().peers.remove(&(peer.info().node_id, peer.id()));
    }

    pub(crate) fn connections_to(&self, node: NodeId) -> Vec<Peer> {
        let state = self.state.lock();
        state
            .peers
            .range((node, ConnectionId(0))..=(node, ConnectionId(u64::MAX)))
            .map(|(_, peer)| peer.clone())
            .collect()
    }

    /// Has the connections to `node` check that they are alive, because a handshake claims its id, or because the new
    /// connection `proved_by` has it.
    pub(crate) fn probe_liveness(&self, node: NodeId, proved_by: Option<ConnectionId>) {
        for peer in self.connections_to(node).iter().filter(|peer| Some(peer.id()) != proved_by) {
            peer.shared.probe_liveness(proved_by.is_some());
        }
    }

    /// Stops accepting, and tells every connection to say `bye`.
    pub(crate) fn stop(&self, bye: &Bye) {
        let mut state = self.state.lock();
        state.stopped.get_or_insert_with(|| bye.clone());
        for task in state.listeners.drain(..) {
            task.abort();
        }
        for peer in state.peers.values() {
            peer.close(bye.clone());
        }
        // The handler may own the last `Net`, whose drop comes back here.
        let handler = state.handler.take();
        drop(state);
        drop(handler);
        self.admission.clear();
    }
}
