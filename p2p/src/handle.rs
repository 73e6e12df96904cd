//! What a service acts through.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use animesh_gossip::{Scores, Standing};
use animesh_handshake::SecretKey;
use animesh_net::{Net, Peer};
use animesh_overlay::Overlay;
use animesh_wire::limits::{MAX_SERVICE_NAME, MAX_SERVICE_PAYLOAD};
use animesh_wire::{Bye, ByeCode, ConnectionId, Features, Head, Message, NodeId, PeerAddr, Transport};
use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::config::EndpointConfig;
use crate::connections::Connections;
use crate::error::EndpointError;
use crate::gossip::GossipDriver;
use crate::nat::NatDriver;
use crate::overlay;
use crate::peers::Peers;
use crate::scores::ScoreDriver;
use crate::tasks::Tasks;
use crate::topics::{Links, Topics};

/// One connection: an entry of `p2p.listPeers`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerStatus {
    /// The peer's id.
    pub node_id: NodeId,
    /// The other end of the connection.
    pub addr: PeerAddr,
    /// The connection's transport.
    pub transport: Transport,
    /// Whether the peer dialled us.
    pub inbound: bool,
    /// What it says it runs.
    pub agent: String,
    /// The round trip, once it is measured.
    pub rtt_ms: Option<f64>,
    /// Its score. Below −50 it is greylisted.
    pub score: f64,
    /// Bytes received from it.
    pub bytes_in: u64,
    /// Bytes sent to it.
    pub bytes_out: u64,
}

/// An endpoint's parts. Each holds only those above it.
pub struct Parts {
    pub config: EndpointConfig,
    pub key: Arc<SecretKey>,
    pub tasks: Tasks,
    pub net: Net,
    pub connections: Arc<Connections>,
    pub nat: Arc<NatDriver>,
    pub peers: Arc<Peers>,
    pub scores: Arc<ScoreDriver>,
    pub gossip: Arc<GossipDriver>,
    pub overlay: Overlay,
    pub topics: Topics,
    /// What IDENTIFY says: the head, and how many bodies are kept unless all are.
    pub head: Mutex<(Head, Option<u64>)>,
}

/// A service's way to act on its endpoint. It does not keep the endpoint running. Clones share it.
#[derive(Clone)]
pub struct Handle(#[doc(hidden)] pub Arc<Parts>);

impl Handle {
    pub(crate) async fn bind(config: EndpointConfig) -> Result<Self, EndpointError> {
        let key = config.key.clone().map_or_else(|| config.generate_key(None), Ok)?;
        if !config.network.sig_algs.contains(&key.alg()) {
            return Err(EndpointError::AlgorithmNotAllowed(key.alg()));
        }
        let (tasks, net) = (Tasks::new(), Net::bind(config.net(&key))?);
        let (connections, manager) = (Arc::<Connections>::default(), Peers::load(&config, &key).await?);
        let nat = Arc::new(NatDriver::new(&config, &tasks, &net, &connections, &manager));
        let peers = Arc::new(Peers::new(&config, &key, &tasks, &net, &connections, &nat, manager));
        let scores = Arc::new(ScoreDriver::new(connections.clone(), peers.clone()));
        let gossip = GossipDriver::new(connections.clone(), scores.clone());
        let overlay = overlay::new(&config, &key, &tasks, &connections, &peers, &scores);
        let links = Links {
            tasks: tasks.clone(),
            connections: connections.clone(),
            peers: peers.clone(),
            scores: scores.clone(),
            gossip: gossip.clone(),
            overlay: overlay.clone(),
            open: Mutex::default(),
        };
        let (limits, dir) = (config.topic_limits, config.peers_dir.as_deref());
        let topics = Topics::new(&key, &config.network, limits, dir, links).map_err(EndpointError::SequenceFile)?;
        let head = Mutex::new((Head { hash: config.network.genesis, ..Head::default() }, None));
        Ok(Self(Arc::new(Parts {
            config,
            key,
            tasks,
            net,
            connections,
            nat,
            peers,
            scores,
            gossip,
            overlay,
            topics,
            head,
        })))
    }

    /// The endpoint's own id.
    pub fn id(&self) -> NodeId {
        self.0.key.node_id()
    }

    /// The endpoint's topics.
    pub fn topics(&self) -> Topics {
        self.0.topics.clone()
    }

    /// Queues up to 255 KiB for the peer's service called `service`, waiting while the connection's queue is full.
    ///
    /// Messages arrive in order. A peer that runs no such service drops them, and so does the end of the connection
    /// those that are still queued. The error is `NotConnected` once it has ended, and `Unsupported` if the peer's
    /// program knows no services.
    pub async fn send(&self, to: ConnectionId, service: &str, payload: &[u8]) -> io::Result<()> {
        if service.len() > MAX_SERVICE_NAME || payload.len() > MAX_SERVICE_PAYLOAD {
            let why = format!("a name has up to {MAX_SERVICE_NAME} bytes, and a payload up to {MAX_SERVICE_PAYLOAD}");
            return Err(io::Error::new(ErrorKind::InvalidInput, why));
        }
        let message = Message::Service { name: service.into(), payload: payload.to_vec().into() };
        match self.0.connections.get(to) {
            Some(peer) if !peer.info().features.has(Features::SERVICES) => {
                Err(io::Error::new(ErrorKind::Unsupported, "the peer's program knows no services"))
            }
            Some(peer) if peer.send_when_room(message.encode()).await => Ok(()),
            _ => Err(io::Error::new(ErrorKind::NotConnected, "the connection has ended")),
        }
    }

    /// The same without waiting, as in a service's methods: while the queue is full, the error is `WouldBlock`.
    pub fn try_send(&self, to: ConnectionId, service: &str, payload: &[u8]) -> io::Result<()> {
        let full = || Err(io::Error::new(ErrorKind::WouldBlock, "the connection's send queue is full"));
        self.send(to, service, payload).now_or_never().unwrap_or_else(full)
    }

    /// Takes `points` from the peer's score, which recovers by half in ten minutes. At −50 the peer is greylisted, and
    /// at −500 it is banned for an hour. An invalid message usually costs 20.
    pub fn report(&self, connection: ConnectionId, points: u32, reason: &str) {
        self.0.scores.report(Scores::penalize, connection, points, reason);
    }

    /// The same for a request that was not answered in time. That may only be a slow link, so it costs nothing while
    /// the peer delivers other things. A link that is down fails every request, so it counts once while nothing arrives.
    #[doc(hidden)]
    pub fn report_timeout(&self, connection: ConnectionId, points: u32, reason: &str) {
        if !self.0.connections.is_still_silent(connection) {
            self.0.scores.report(Scores::penalize_timeout, connection, points, reason);
        }
    }

    /// The peer has sent what it was asked for. Its other answers may be waiting behind that.
    #[doc(hidden)]
    pub fn report_delivery(&self, connection: ConnectionId) {
        self.0.scores.lock().handle_delivery(connection, Instant::now());
    }

    /// Ends a connection, and tells the peer why. It may connect again.
    pub fn close(&self, connection: ConnectionId, reason: &str) {
        self.0.connections.close(connection, Bye::new(ByeCode::GENERIC, reason));
    }

    /// Runs `task` until it ends or the endpoint stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.tasks.spawn(task);
    }
}

impl Parts {
    /// The listeners, each pinned to our id.
    pub fn listen_addrs(&self) -> Vec<PeerAddr> {
        self.net.listen_addrs().iter().map(|addr| addr.clone().pinned(self.key.node_id())).collect()
    }

    /// The open connections, the oldest first, and one to each node.
    pub fn open_connections(&self) -> Vec<Peer> {
        let mut peers = self.connections.all();
        self.peers.read(|manager| peers.retain(|peer| !peer.is_closed() && !manager.has_newer_duplicate(peer.id())));
        peers.sort_by_key(Peer::id);
        peers
    }

    pub fn peer_statuses(&self) -> Vec<PeerStatus> {
        let describe = |peer: &Peer| {
            let (info, traffic) = (peer.info(), peer.traffic());
            PeerStatus {
                node_id: info.node_id,
                addr: PeerAddr::new(peer.socket(), peer.transport()),
                transport: peer.transport(),
                inbound: info.inbound,
                agent: info.identify.agent.clone(),
                rtt_ms: peer.rtt().map(|rtt| rtt.as_micros() as f64 / 1000.0),
                score: self.scores.lock().score(peer.id(), Instant::now()).unwrap_or_default(),
                bytes_in: traffic.bytes_received,
                bytes_out: traffic.bytes_sent,
            }
        };
        self.open_connections().iter().map(describe).collect()
    }

    /// The standing of each connected node, in the order of their ids.
    pub fn peer_standings(&self) -> BTreeMap<NodeId, Standing> {
        let (peers, now) = (self.connections.all(), Instant::now());
        let standings = peers.iter().map(|peer| (peer.info().node_id, self.scores.lock().standing(peer.id(), now)));
        standings.filter(|&(_, standing)| standing != Standing::Banned).collect()
    }
}
