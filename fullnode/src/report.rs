//! What a node says about itself. The RPC sends the same values as JSON.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use animesh_chain::Network;
use animesh_handshake::alg_policy_root;
use animesh_p2p::{Handle, NatStatus, USER_AGENT};
use animesh_wire::{AgentPort, Features, Hash, Header, Height, NodeId, PeerAddr};
use serde::{Deserialize, Serialize};

/// Something that has just happened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The best chain has left its last `depth` blocks for another branch, whose tip is the next event.
    Reorganised {
        /// How many blocks were left.
        depth: u64,
    },
    /// The best chain has this new tip, and it is on disk.
    Head(Box<Header>),
    /// The transaction with this hash entered the mempool.
    Tx(Hash),
    /// The share with this id entered the mempool.
    Share(Hash),
    /// A connection to this node is ready.
    Connected(NodeId),
    /// A connection to this node has ended.
    Disconnected(NodeId),
}

/// A node at a glance: the result of `p2p.getStatus`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Status {
    /// Its id.
    pub node_id: NodeId,
    /// The program and its version.
    pub agent: String,
    /// Its network's name.
    pub network: String,
    /// Its network's chain id.
    pub chain_id: u64,
    /// The hash of the algorithms that its network allows.
    pub alg_policy_root: Hash,
    /// The hash of its first block.
    pub genesis: Hash,
    /// Its listeners, each pinned to its id.
    pub listen: Vec<PeerAddr>,
    /// Whether, and where, others can dial it.
    pub nat: NatStatus,
    /// The ports that it has open for agents' protocols.
    pub services: BTreeMap<AgentPort, SocketAddr>,
    /// Whether it keeps a chain. If not, its head is the genesis block, and it never syncs.
    #[serde(default = "is_full_node")]
    pub has_chain: bool,
    /// The tip of its best chain.
    pub head: Header,
    /// If it has ever pruned: the height up to which it has only headers.
    pub pruned_height: Option<Height>,
    /// How far it is behind.
    pub sync: SyncStatus,
    /// How many peers it has.
    pub peers: usize,
    /// How many of them dialled it.
    pub inbound: usize,
    /// How many of them keep no chain.
    #[serde(default)]
    pub peers_without_chain: usize,
    /// If it has no peers: each address that it tried, and what came of that.
    pub why_no_peers: Option<String>,
    /// If it is catching up, or cannot follow the network that it was told to join: why.
    pub why_not_ready: Option<String>,
    /// How far its peers' clocks are ahead of its own, by their median.
    pub clock_offset_ms: Option<i64>,
    /// Transactions in its mempool.
    pub pending_txs: usize,
    /// Bytes received from peers since it started.
    pub bytes_in: u64,
    /// Bytes sent to them.
    pub bytes_out: u64,
    /// Seconds since it started.
    pub uptime_secs: u64,
}

/// Every node of version 0.1.0 is.
fn is_full_node() -> bool {
    true
}

impl Status {
    /// All that does not depend on a chain.
    pub(crate) fn of_endpoint(endpoint: &Handle, network: &Network, head: Header, started: Instant) -> Self {
        let endpoint = &endpoint.0;
        let (traffic, peers) = (endpoint.net.traffic(), endpoint.open_connections());
        Self {
            node_id: endpoint.key.node_id(),
            agent: USER_AGENT.to_owned(),
            network: network.name.clone(),
            chain_id: network.chain_id,
            alg_policy_root: alg_policy_root(&network.sig_algs),
            genesis: endpoint.config.network.genesis,
            listen: endpoint.listen_addrs(),
            nat: endpoint.nat.status(),
            services: BTreeMap::new(),
            has_chain: false,
            head,
            pruned_height: None,
            sync: SyncStatus::IDLE,
            peers: peers.len(),
            inbound: peers.iter().filter(|peer| peer.info().inbound).count(),
            peers_without_chain: peers.iter().filter(|peer| peer.info().features.has(Features::NO_CHAIN)).count(),
            why_no_peers: peers.is_empty().then(|| endpoint.peers.dial_report()),
            why_not_ready: None,
            clock_offset_ms: endpoint.connections.clock_offset_ms(),
            pending_txs: 0,
            bytes_in: traffic.bytes_received,
            bytes_out: traffic.bytes_sent,
            uptime_secs: started.elapsed().as_secs(),
        }
    }
}

/// The result of `sync.getStatus`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SyncStatus {
    /// Whether it is catching up.
    pub syncing: bool,
    /// The height of its head.
    pub height: Height,
    /// The height that it is heading for.
    pub target: Height,
    /// Its recent speed while catching up.
    pub blocks_per_second: f64,
    /// The height of a better chain that it knows of, if no peer serves that chain's blocks.
    pub out_of_reach: Option<Height>,
}

impl SyncStatus {
    /// That of a node without a chain.
    pub(crate) const IDLE: Self =
        Self { syncing: false, height: Height(0), target: Height(0), blocks_per_second: 0.0, out_of_reach: None };
}

/// The result of `tx.getStatus`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "status", rename_all = "lowercase")]
#[non_exhaustive]
pub enum TxStatus {
    /// It is neither pending nor on the best chain.
    Unknown,
    /// It is in the mempool, or it was submitted to this node and its nonce is not spent.
    Pending,
    /// It is on the best chain.
    Mined {
        /// The height of its block.
        height: Height,
    },
}
