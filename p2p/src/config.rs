//! What an endpoint is started with.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;

use animesh_handshake::SecretKey;
use animesh_net::{Buckets, NetConfig};
use animesh_seeds::nat::Gateway;
use animesh_seeds::{SeedSource, SeedsKey};
use animesh_wire::{Features, NetworkId, NodeId, PeerAddr, SigAlg, Topic, Transport};

use crate::descriptors;
use crate::error::EndpointError;
use crate::topics::TopicLimits;

/// The program and its version, as peers see them.
pub const USER_AGENT: &str = concat!("animesh/", env!("CARGO_PKG_VERSION"));

/// An endpoint's settings. Start from [`EndpointConfig::new`] and change what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EndpointConfig {
    /// The network to join. Endpoints of different networks refuse each other.
    pub network: NetworkId,
    /// The key that its id comes from. With `None` a fresh one is made.
    pub key: Option<Arc<SecretKey>>,
    /// An existing directory in which to keep the address book, the bans, and how far topics' sequence numbers have got.
    pub peers_dir: Option<PathBuf>,
    /// The listeners. `None` is QUIC, TCP and WebSocket on free ports, on every interface.
    pub listen: Option<Vec<PeerAddr>>,
    /// Addresses at which others reach it, if it cannot find them out.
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
    /// Whether to dial nodes that it learns of, from seeds or peers. Without this it dials only its `peers`.
    pub discover: bool,
    /// Whether to dial private and loopback addresses that it learns of.
    pub allow_private: bool,
    /// Whether to find peers on the LAN by mDNS. It needs `allow_private`.
    pub mdns: bool,
    /// If not empty, the only nodes to talk to.
    pub allow: Vec<NodeId>,
    /// How many connections to make.
    pub max_outbound: usize,
    /// How many connections to accept.
    pub max_inbound: usize,
    /// A cap on bytes sent a second.
    pub upload_limit: Option<u64>,
    /// A cap on bytes received a second.
    pub download_limit: Option<u64>,
    /// A cap on the bytes a second of other nodes' circuits that it relays. With 0, it relays none.
    pub relay_limit: Option<u64>,
    /// The bounds on named topics.
    pub topic_limits: TopicLimits,
    /// How fast each peer is read.
    #[doc(hidden)]
    pub peer_buckets: Buckets,
    /// Whether it offers the topics of the Animica specification and blobs, and by default listens on their ports.
    #[doc(hidden)]
    pub has_chain: bool,
    /// More seed sources, whose files need not be there at the start.
    #[doc(hidden)]
    pub network_seeds: Vec<SeedSource>,
    /// How the entries of directory records are checked. Without it, only records with no entries are relayed.
    #[doc(hidden)]
    pub entry_check: Option<animesh_overlay::EntryCheck>,
}

impl EndpointConfig {
    /// An endpoint of `network` with a fresh key, which keeps nothing on disk and knows no peer.
    pub fn new(network: NetworkId) -> Self {
        Self {
            network,
            key: None,
            peers_dir: None,
            listen: None,
            external_addrs: Vec::new(),
            port_mapping: None,
            peers: Vec::new(),
            seeds: Vec::new(),
            seeds_keys: Vec::new(),
            dns_server: None,
            seed_mode: false,
            discover: true,
            allow_private: true,
            mdns: false,
            allow: Vec::new(),
            max_outbound: 8,
            max_inbound: 128,
            upload_limit: None,
            download_limit: None,
            relay_limit: None,
            topic_limits: TopicLimits::default(),
            peer_buckets: Buckets::default(),
            has_chain: false,
            network_seeds: Vec::new(),
            entry_check: None,
        }
    }

    /// A fresh key of `alg`, or of the best algorithm that the network allows.
    #[doc(hidden)]
    pub fn generate_key(&self, alg: Option<SigAlg>) -> Result<Arc<SecretKey>, EndpointError> {
        let allowed = &self.network.sig_algs;
        let preferred = [SigAlg::ML_DSA_65, SigAlg::DILITHIUM3].into_iter().find(|alg| allowed.contains(alg));
        let alg = alg.or(preferred).unwrap_or(SigAlg::SPHINCS);
        let key = SecretKey::generate(alg).ok().filter(|_| allowed.contains(&alg));
        key.map(Arc::new).ok_or(EndpointError::AlgorithmNotAllowed(alg))
    }

    pub(crate) fn net(&self, key: &Arc<SecretKey>) -> NetConfig {
        let port = |transport: Transport| if self.has_chain { transport.default_port() } else { 0 };
        let defaults_on = |ip: IpAddr| {
            [Transport::Quic, Transport::Tcp, Transport::Ws]
                .map(|transport| PeerAddr::new(SocketAddr::new(ip, port(transport)), transport))
                .to_vec()
        };
        let own = Features::MESH | Features::DISCOVERY | Features::AGENTS | Features::SERVICES | Features::TOPICS;
        let mut net = NetConfig::new(key.clone(), self.network.chain_id, self.network.genesis);
        net.sig_algs = self.network.sig_algs.clone();
        net.features = net.features | own | Features::TREES | Features::NO_CHECKSUM | Features::WIDE_CREDITS;
        if self.has_chain {
            net.features = net.features | Features::BLOBS | Features::PARTIAL_BLOBS | Features::KEYLESS_TXS;
        } else {
            net.features = net.features | Features::NO_CHAIN;
            net.topics.clear();
        }
        net.topics.extend(Topic::OF_AGENTS);
        net.agent = USER_AGENT.to_owned();
        (net.listen, net.listen_if_possible) = match &self.listen {
            Some(listen) => (listen.clone(), Vec::new()),
            None => (defaults_on(Ipv4Addr::UNSPECIFIED.into()), defaults_on(Ipv6Addr::UNSPECIFIED.into())),
        };
        net.spare_sockets = descriptors::for_pending();
        net.buckets = self.peer_buckets;
        net.upload_cap = self.upload_limit.and_then(NonZero::new);
        net.download_cap = self.download_limit.and_then(NonZero::new);
        net
    }
}
