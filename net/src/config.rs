//! What a node tells the network about itself, and how fast it lets bytes move.

use std::num::NonZeroU64;
use std::sync::Arc;

use animesh_handshake::SecretKey;
use animesh_wire::{Features, Hash, PeerAddr, SigAlg, Topic};

use crate::admission::SOCKET_PERMITS;
use crate::limits::{BURST_BYTES, BURST_MESSAGES, BYTES_PER_SECOND, MESSAGES_PER_SECOND};

/// The settings of a [`Net`](crate::Net). Start from [`NetConfig::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetConfig {
    /// Our identity.
    pub key: Arc<SecretKey>,
    /// Peers on another chain get BYE 402.
    pub chain_id: u64,
    /// Peers that name another first block get BYE 402.
    pub genesis: Hash,
    /// The signature algorithms that the chain allows. Peers with another list, or a key outside it, get BYE 403.
    pub sig_algs: Vec<SigAlg>,
    /// What we offer. By default, the transports, both kinds of compression, and strict CBOR.
    pub features: Features,
    /// The program's name and version, for IDENTIFY.
    pub agent: String,
    /// The topics that we can subscribe to, for IDENTIFY.
    pub topics: Vec<Topic>,
    /// Addresses to listen on. Those of one transport that ask for port 0 get the same free port.
    pub listen: Vec<PeerAddr>,
    /// More addresses, which are left out if they cannot be had, such as IPv6 on a machine without it.
    pub listen_if_possible: Vec<PeerAddr>,
    /// How fast we read from one peer.
    pub buckets: Buckets,
    /// The most bytes a second that we send to all peers together.
    pub upload_cap: Option<NonZeroU64>,
    /// The most bytes a second that we read from all peers together.
    pub download_cap: Option<NonZeroU64>,
    /// The most sockets that connections may hold before they are peers and after, should open files be scarce.
    pub spare_sockets: usize,
    /// DER certificates that a `wss` proxy may chain to, besides the system's.
    pub(crate) extra_roots: Vec<Vec<u8>>,
}

impl NetConfig {
    /// A node that allows every signature algorithm, has no caps and listens nowhere.
    pub fn new(key: Arc<SecretKey>, chain_id: u64, genesis: Hash) -> Self {
        Self {
            key,
            chain_id,
            genesis,
            sig_algs: SigAlg::ALL.to_vec(),
            features: Features::QUIC | Features::WEBSOCKET | Features::ZSTD | Features::SNAPPY | Features::STRICT_CBOR,
            agent: concat!("animesh/", env!("CARGO_PKG_VERSION")).to_owned(),
            topics: Topic::ALL.to_vec(),
            listen: Vec::new(),
            listen_if_possible: Vec::new(),
            buckets: Buckets::default(),
            upload_cap: None,
            download_cap: None,
            spare_sockets: SOCKET_PERMITS,
            extra_roots: Vec::new(),
        }
    }
}

/// Each peer's token buckets. When one is empty we read more slowly; the peer loses nothing. A rate of 0 counts as 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buckets {
    /// Bytes, after decompression, that are read without a pause.
    pub burst_bytes: u64,
    /// Bytes a second after that.
    pub bytes_per_second: u64,
    /// Messages that are read without a pause.
    pub burst_messages: u64,
    /// Messages a second after that.
    pub messages_per_second: u64,
    /// Transactions a second, however many share a message, with a burst of as many. `None` sets no such limit.
    pub txs_per_second: Option<u64>,
}

impl Default for Buckets {
    /// The rates are about what two cores can verify, so that one good peer is enough to catch up at full speed.
    fn default() -> Self {
        Self {
            burst_bytes: BURST_BYTES,
            bytes_per_second: BYTES_PER_SECOND,
            burst_messages: BURST_MESSAGES,
            messages_per_second: MESSAGES_PER_SECOND,
            txs_per_second: None,
        }
    }
}
