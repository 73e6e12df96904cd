//! What a node is started with.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use animesh_chain::{ChainOptions, Network};
use animesh_seeds::nat::Gateway;
use animesh_seeds::{SeedSource, SeedsKey};
use animesh_wire::{Address, Height, NodeId, PeerAddr, SigAlg};

use crate::AgentPort;

/// Where the JSON-RPC server listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RpcListen {
    /// Nowhere.
    Off,
    /// On loopback port 8545, or on a free one if that is taken.
    Default,
    /// Exactly here.
    At(SocketAddr),
}

/// A node's settings. Start from [`Config::new`] and change what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The chain to follow.
    pub network: Network,
    /// Where the key, the chain and the address book are kept. With `None`, nothing outlives the node.
    pub data_dir: Option<PathBuf>,
    /// The algorithm of the node's key. `None` is that of the stored key, or ML-DSA-65 for a new one.
    pub sig_alg: Option<SigAlg>,
    /// Pruning, the depth of reorganisations, the pools' sizes and verifiers of shares.
    pub chain: ChainOptions,
    /// The bytes that blobs may take. `None` is 1 GiB on disk, or 256 MiB of memory without a data directory.
    pub blob_budget: Option<u64>,

    /// The listeners. `None` is QUIC, TCP and WebSocket on their default ports, on every interface.
    pub listen: Option<Vec<PeerAddr>>,
    /// Addresses at which others reach this node, if it cannot find them out.
    pub external_addrs: Vec<PeerAddr>,
    /// The router to ask to forward the listeners' ports, if any.
    pub port_mapping: Option<Gateway>,
    /// Peers to stay connected to for good.
    pub peers: Vec<PeerAddr>,
    /// Where to learn of first peers.
    pub seeds: Vec<SeedSource>,
    /// The Ed25519 keys of which one must have signed a seed document.
    pub seeds_keys: Vec<SeedsKey>,
    /// The name server that `dns:` seeds are asked of, in place of the system's.
    pub dns_server: Option<SocketAddr>,
    /// Whether to hand out addresses and keep few connections.
    pub seed_mode: bool,
    /// Whether to find neighbours on the LAN by mDNS. It is not used on `regtest`, nor where private addresses are barred.
    pub mdns: bool,
    /// If not empty, the only nodes to talk to, beside those that the network allows.
    pub allow: Vec<NodeId>,
    /// How many connections to make.
    pub max_outbound: usize,
    /// How many connections to accept.
    pub max_inbound: usize,
    /// A cap on bytes sent a second.
    pub upload_limit: Option<u64>,
    /// A cap on bytes received a second.
    pub download_limit: Option<u64>,
    /// How fast each peer is read.
    #[doc(hidden)]
    pub peer_buckets: animesh_net::Buckets,

    /// Where the JSON-RPC server listens.
    pub rpc: RpcListen,
    /// Names that an RPC request's `Host` may hold, beside `localhost` and addresses.
    pub rpc_hosts: Vec<String>,

    /// The agent protocols that get a port of their own, and where.
    pub services: BTreeMap<AgentPort, SocketAddr>,
    /// A cap on the bytes a second of other nodes' circuits that this one relays. With 0, it relays none.
    pub relay_limit: Option<u64>,
    /// How the wormhole mailbox server and transit relay behave, if they are among the services.
    #[doc(hidden)]
    pub wormhole: crate::WormholeOptions,
    /// MoltComm relays at which the listed agents stay registered.
    #[doc(hidden)]
    pub moltcomm_relays: Vec<animesh_moltcomm::Addr>,
    /// A bootstrap manifest of more such relays. Its signature is beside it, in a file that ends in `.sig`.
    #[doc(hidden)]
    pub moltcomm_manifest: Option<PathBuf>,
    /// The keys of which one must have signed that manifest.
    #[doc(hidden)]
    pub moltcomm_manifest_keys: Vec<animesh_moltcomm::PublicKey>,

    /// Whether to mine: steadily, or on a network without a block time, whenever a transaction is waiting.
    pub mine: bool,
    /// The height at which steady mining ends.
    pub mine_until: Option<Height>,
    /// The hashes a second that steady mining tries while blocks come on time.
    pub hash_rate: u64,
    /// Who is paid for this node's blocks and shares. `None` is the account of the node's own key.
    pub coinbase: Option<Address>,
}

impl Config {
    /// A node of `network` that keeps nothing on disk, knows no peer, and has no RPC.
    pub fn new(network: Network) -> Self {
        Self {
            network,
            data_dir: None,
            sig_alg: None,
            chain: ChainOptions::default(),
            blob_budget: None,
            listen: None,
            external_addrs: Vec::new(),
            port_mapping: None,
            peers: Vec::new(),
            seeds: Vec::new(),
            seeds_keys: Vec::new(),
            dns_server: None,
            seed_mode: false,
            mdns: false,
            allow: Vec::new(),
            max_outbound: 8,
            max_inbound: 128,
            upload_limit: None,
            download_limit: None,
            peer_buckets: Default::default(),
            rpc: RpcListen::Off,
            rpc_hosts: Vec::new(),
            services: BTreeMap::new(),
            relay_limit: None,
            wormhole: Default::default(),
            moltcomm_relays: Vec::new(),
            moltcomm_manifest: None,
            moltcomm_manifest_keys: Vec::new(),
            mine: false,
            mine_until: None,
            // One miner at this rate finds a block in two seconds at devnet's first difficulty.
            hash_rate: 1500,
            coinbase: None,
        }
    }
}
