//! What a node is started with.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;

use animesh_chain::{ChainOptions, Network};
use animesh_p2p::EndpointConfig;
use animesh_p2p::topics::TopicLimits;
use animesh_seeds::nat::Gateway;
use animesh_seeds::{SeedSource, SeedsKey};
use animesh_wire::{Address, Height, NodeId, PeerAddr, SigAlg, Transport};

use crate::error::Error;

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

#[cfg(feature = "rpc")]
impl RpcListen {
    pub(crate) fn bind(self) -> Result<Option<animesh_rpc::Server>, Error> {
        const DEFAULT_PORT: u16 = 8545;
        let at = |address| animesh_rpc::Server::bind(address).map_err(|source| Error::RpcListen { address, source });
        let loopback = |port| at(SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        match self {
            Self::Off => Ok(None),
            Self::At(address) => at(address).map(Some),
            Self::Default => loopback(DEFAULT_PORT).or_else(|_| loopback(0)).map(Some),
        }
    }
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
    /// Whether to run without a ledger, a mempool, blobs or a miner: only peers, topics and agents. A chain in the data
    /// directory is left as it is, and what needs one fails with [`Error::NoChain`].
    pub no_chain: bool,
    /// Pruning, the depth of reorganisations, the mempool's size and verifiers of shares.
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
    /// Whether to dial nodes that it learns of, from seeds or peers. With `None` it does, except on `regtest` without
    /// seeds, where a test keeps the topology that it set up.
    pub discover: Option<bool>,
    /// Whether to find peers on the LAN by mDNS. It is not used without `discover`, nor where private addresses are barred.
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
    /// The bounds on named topics.
    pub topic_limits: TopicLimits,
    /// How fast each peer is read.
    #[doc(hidden)]
    pub peer_buckets: animesh_net::Buckets,

    /// Where the JSON-RPC server listens.
    #[cfg(feature = "rpc")]
    pub rpc: RpcListen,
    /// Names that an RPC request's `Host` may hold, beside `localhost` and addresses.
    #[cfg(feature = "rpc")]
    pub rpc_hosts: Vec<String>,

    /// The agent protocols that get a port of their own, and where.
    #[cfg(feature = "agents")]
    pub services: std::collections::BTreeMap<animesh_wire::AgentPort, SocketAddr>,
    /// A cap on the bytes a second of other nodes' circuits that this one relays. With 0, it relays none.
    pub relay_limit: Option<u64>,
    /// The agents' other settings. Its own directory and ports are not used.
    #[cfg(feature = "agents")]
    #[doc(hidden)]
    pub host: animesh_host::HostConfig,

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
            no_chain: false,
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
            discover: None,
            mdns: false,
            allow: Vec::new(),
            max_outbound: 8,
            max_inbound: 128,
            upload_limit: None,
            download_limit: None,
            topic_limits: TopicLimits::default(),
            peer_buckets: Default::default(),
            #[cfg(feature = "rpc")]
            rpc: RpcListen::Off,
            #[cfg(feature = "rpc")]
            rpc_hosts: Vec::new(),
            #[cfg(feature = "agents")]
            services: Default::default(),
            relay_limit: None,
            #[cfg(feature = "agents")]
            host: Default::default(),
            mine: false,
            mine_until: None,
            // One miner at this rate finds a block in two seconds at devnet's first difficulty.
            hash_rate: 1500,
            coinbase: None,
        }
    }

    /// The endpoint's settings, but for its key.
    pub(crate) fn endpoint(&self) -> Result<EndpointConfig, Error> {
        let (this, mut config) = (self.clone(), EndpointConfig::new(self.network.id()));
        let discover = this.discover.unwrap_or_else(|| this.network.name != Network::REGTEST);
        config.network_seeds = this.network.seeds.iter().map(|source| source.parse()).collect::<Result<_, _>>()?;
        config.discover =
            this.discover.unwrap_or(discover || !this.seeds.is_empty() || !config.network_seeds.is_empty());
        config.mdns = this.mdns && discover;
        config.allow = [this.allow, this.network.allow].concat();
        config.allow_private = this.network.allow_private;
        config.has_chain = !this.no_chain;
        (config.peers_dir, config.topic_limits) = (this.data_dir, this.topic_limits);
        (config.listen, config.external_addrs, config.port_mapping) =
            (this.listen.or_else(|| this.no_chain.then(default_listeners)), this.external_addrs, this.port_mapping);
        (config.peers, config.seeds, config.seeds_keys) = (this.peers, this.seeds, this.seeds_keys);
        (config.dns_server, config.seed_mode) = (this.dns_server, this.seed_mode);
        (config.max_outbound, config.max_inbound) = (this.max_outbound, this.max_inbound);
        (config.upload_limit, config.download_limit) = (this.upload_limit, this.download_limit);
        (config.relay_limit, config.peer_buckets) = (this.relay_limit, this.peer_buckets);
        #[cfg(feature = "agents")]
        {
            config.entry_check = Some(animesh_host::directory::check_entry);
        }
        Ok(config)
    }

    #[cfg(feature = "agents")]
    pub(crate) fn agents(&self) -> animesh_host::HostConfig {
        let mut host = self.host.clone();
        (host.data_dir, host.ports) = (self.data_dir.clone(), self.services.clone());
        host
    }
}

/// A full node's default listeners. An endpoint without a chain would take free ports.
fn default_listeners() -> Vec<PeerAddr> {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    let ips = [Some(IpAddr::from(Ipv4Addr::UNSPECIFIED)), has_ipv6.then_some(Ipv6Addr::UNSPECIFIED.into())];
    let on = |ip| {
        [Transport::Quic, Transport::Tcp, Transport::Ws].map(|it| PeerAddr::new((ip, it.default_port()).into(), it))
    };
    ips.into_iter().flatten().flat_map(on).collect()
}
