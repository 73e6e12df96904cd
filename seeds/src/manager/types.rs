//! What goes into the peer manager and what comes out.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use animesh_wire::discovery::{Claim, Discovery};
use animesh_wire::{Bye, ConnectionId, Features, NodeId, PeerAddr};

use crate::{Reach, Saved, Unchecked};

/// How a node chooses its peers.
#[derive(Clone, Debug)]
pub struct PeerConfig {
    /// Our own id.
    pub node_id: NodeId,
    /// Whether peers may tell us of private and loopback addresses.
    pub allow_private: bool,
    /// Whether to look for peers. Without it, only those given to [`super::PeerManager::add_peer`] are dialled, but
    /// other nodes are still told of the ones that we know.
    pub discover: bool,
    /// The connections that we choose ourselves, each in another network prefix.
    pub outbound: usize,
    /// The connections that others may make.
    pub max_inbound: usize,
    /// Whether to be a seed: hand out addresses, close each inbound connection soon, and keep checking known nodes.
    pub seed_mode: bool,
    /// Whether this node keeps a chain, and so needs full nodes as its outbound peers.
    pub has_chain: bool,
    /// The only nodes that may be peers, if the network is private.
    pub allow: Option<BTreeSet<NodeId>>,
    /// A name for each seed source. [`Action::FetchSeeds`] refers to them by position.
    pub seed_sources: Vec<String>,
}

impl PeerConfig {
    /// The outbound connections by default.
    pub const DEFAULT_OUTBOUND: usize = 8;
    /// The inbound connections by default.
    pub const DEFAULT_MAX_INBOUND: usize = crate::limits::DEFAULT_MAX_INBOUND;

    /// The defaults, for a public network.
    pub fn new(node_id: NodeId) -> Self {
        Self {
            node_id,
            allow_private: false,
            discover: true,
            outbound: Self::DEFAULT_OUTBOUND,
            max_inbound: Self::DEFAULT_MAX_INBOUND,
            seed_mode: false,
            has_chain: true,
            allow: None,
            seed_sources: Vec::new(),
        }
    }

    /// The outbound slots in which a full node displaces a node without a chain. A node that has none itself keeps a few
    /// full peers, so that the two kinds stay one network.
    pub(super) fn full_outbound(&self) -> usize {
        if self.has_chain { self.outbound } else { self.outbound.div_ceil(4) }
    }
}

/// A connection that is ready.
#[derive(Clone, Debug)]
pub struct Connection {
    /// Its number.
    pub peer: ConnectionId,
    /// The id that the other side proved.
    pub node_id: NodeId,
    /// The address that was dialled, or that the peer dialled from.
    pub addr: PeerAddr,
    /// The other side's socket.
    pub remote: SocketAddr,
    /// Whether the other side dialled.
    pub inbound: bool,
    /// The features that both have, and `NO_CHAIN` if the other side has that.
    pub features: Features,
    /// The number by which the other side tells its process from others with its key, if it states one.
    pub instance: Option<u64>,
}

/// Why a connection is there, like Bitcoin Core's `ConnectionType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The other side dialled.
    Inbound,
    /// It holds one of our outbound slots.
    Outbound,
    /// The operator named the peer.
    Manual,
    /// mDNS found the peer.
    Lan,
    /// We are only checking that the node answers.
    Feeler,
}

/// One dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DialId(pub(super) u64);

/// What a failed dial means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DialFailure {
    /// It may work later.
    Unreachable,
    /// This one of its addresses is our own.
    Ourselves(PeerAddr),
    /// At this one of its addresses, another process has our key.
    SameKey(PeerAddr),
    /// The node there has another version, chain or policy.
    OtherNetwork,
    /// The node there will not have us, though it has room.
    Refused,
    /// The node answered, on a connection that had fallen silent.
    Recovered,
}

/// What the driver is to do.
#[derive(Debug)]
pub enum Action {
    /// Race these addresses of one node, and answer with `handle_dialed` or `handle_dial_failed`.
    Dial {
        /// For the answer.
        id: DialId,
        /// The addresses, pinned to the node's id if that is known.
        addrs: Vec<PeerAddr>,
        /// Which IP addresses a DNS name may lead to.
        reach: Reach,
    },
    /// End a connection.
    Close(ConnectionId, Bye),
    /// Send a message.
    Send(ConnectionId, Discovery),
    /// Read the seed source at this position, and answer with `handle_seeds`.
    FetchSeeds(usize),
    /// Run [`crate::sign_record`] off the event loop, and answer with `handle_signed`.
    Sign(Claim),
    /// Run [`Unchecked::check`] off the event loop, and answer with `handle_checked`.
    Check(Unchecked),
    /// Run [`Saved::store`], in the order of these actions.
    Save(Saved),
}

/// What has come of the peers and seeds that the operator named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joining {
    /// None were named, so the node may well stand alone.
    Nobody,
    /// None has let us in since the start.
    Unreached,
    /// The same, and each has turned us away.
    Refused,
    /// One has let us in.
    Reached,
}

/// How many peers a node has and knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct PeerCounts {
    /// Connections that others made.
    pub inbound: usize,
    /// Connections that we made.
    pub outbound: usize,
    /// Dials under way.
    pub dialing: usize,
    /// Nodes in the address book.
    pub known: usize,
}
