//! A post-quantum peer-to-peer network, and a full node on it, to run inside your own program.
//!
//! An [`Endpoint`] is the network alone: connections, discovery, NAT traversal and relays. Your own protocols run on it
//! as named streams, or as a [`p2p::Service`]. A `Node` is an endpoint with the chain and the agents as its services:
//!
//! ```
//! # #[cfg(not(feature = "chain"))]
//! # fn main() {}
//! # #[cfg(feature = "chain")]
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use animesh::{Config, Network, Node};
//!
//! let mut config = Config::new(Network::regtest());
//! config.listen = Some(vec!["127.0.0.1:0".parse()?]);
//! let node = Node::start(config).await?;
//! let head = node.mine(3).await?;
//! assert_eq!(head.height.0, 3);
//! node.shutdown().await?;
//! # Ok(())
//! # }
//! ```
//!
//! | feature | adds |
//! |---|---|
//! | `chain` | `Node`, with the ledger, sync, blobs and the miner |
//! | `agents` | agents that speak Wish, MoltComm and MXP |
//! | `rpc` | a node's JSON-RPC, metrics and dashboard; it needs both of those |
//! | `cli` | the `animesh` program |
//!
//! All are on by default. What this page lists stays compatible from release to release. The `animesh-*` crates behind
//! it, and the items hidden from this page, are internal and do not.

#![forbid(unsafe_code)]

#[cfg(feature = "chain")]
mod config;
#[cfg(feature = "chain")]
#[doc(hidden)]
pub mod data_dir;
#[cfg(feature = "chain")]
mod error;
#[cfg(feature = "chain")]
mod node;

/// Agents in your own program: mail, wishes, calls, rooms, services and files, with no RPC in between.
///
/// An [`AgentHost`](agents::AgentHost) comes from `Node::agents`, or with no chain from
/// [`AgentHost::start`](agents::AgentHost::start). `examples/two_agents.rs` shows all three protocols.
#[cfg(feature = "agents")]
pub mod agents {
    pub use animesh_host::card::{Card, CardError};
    pub use animesh_host::rooms::{Membership, Room, RoomError, RoomMessage, RoomStatus};
    pub use animesh_host::services::{
        Access, Exposure, FileReceiver, Forward, RemoteService, Server, ServiceInfo, ServiceKind, ServiceListener,
        Skill, Substream, Transfer,
    };
    pub use animesh_host::wish::WishServer;
    pub use animesh_host::{Agent, AgentHost, Callers, HostConfig, HostError};
    #[doc(no_inline)]
    pub use {animesh_moltcomm as moltcomm, animesh_mxp as mxp, animesh_wish as wish};
}

/// What it takes to run a protocol of your own on an [`Endpoint`].
pub mod p2p {
    pub use animesh_p2p::{Connection, EndpointBuilder, Handle, Message, Service};
    pub use animesh_wire::ConnectionId;
}

/// Publish and subscribe, on topics of any name. Start from [`Endpoint::topics`].
///
/// A message is checked before it is relayed, and reaches each subscriber once. Only a topic's subscribers carry it,
/// and they find each other across nodes that do not. It is not private, and nothing is stored.
pub mod topics {
    pub use animesh_p2p::topics::{
        Gap, MAX_MESSAGE, MAX_NAME, Message, Published, Subscription, Topic, TopicError, TopicLimits, TopicStats,
        TopicStatus, Topics, Verdict,
    };
}

pub use animesh_handshake::SecretKey;
pub use animesh_overlay::{Listener, Stream};
#[doc(hidden)]
pub use animesh_p2p::workers;
pub use animesh_p2p::{Endpoint, EndpointConfig, EndpointError, NatStatus, PeerStatus};
pub use animesh_seeds::nat::{Gateway, Reachability};
pub use animesh_seeds::{SeedSource, SeedsKey};
#[deprecated(note = "renamed to `AgentPort`")]
pub use animesh_wire::AgentPort as Service;
pub use animesh_wire::{
    Address, AgentPort, Amount, Block, Hash, Header, HeaderFields, Height, NetworkId, NodeId, PeerAddr, Share, SigAlg,
    Transport, Tx, TxFields,
};
#[cfg(feature = "chain")]
pub use {
    animesh_chain::blobs::BlobStatus,
    animesh_chain::{ChainOptions, EnvelopeBudget, Network, ProofVerifier, Rejection, Retarget, dev_key},
    animesh_fullnode::{Event, Status, SyncStatus, TxStatus},
    config::{Config, RpcListen},
    error::Error,
    node::{Node, blob_payload},
};
#[cfg(feature = "agents")]
#[doc(hidden)]
pub use {animesh_host::roster, animesh_mailbox::Options as WormholeOptions};
