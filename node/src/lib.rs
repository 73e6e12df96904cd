//! A post-quantum peer-to-peer full node, to run inside your own program.
//!
//! ```
//! use animesh::{Config, Network, Node};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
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
//! What this page lists stays compatible from release to release. The `animesh-*` crates behind it, and the items
//! hidden from this page, are the program's insides and do not.

#![forbid(unsafe_code)]

mod agents;
mod config;
#[doc(hidden)]
pub mod data_dir;
mod engine;
mod error;
mod node;
mod report;
mod rpc;
#[doc(hidden)]
pub mod workers;

pub use agents::AgentPort;
#[deprecated(note = "renamed to `AgentPort`")]
pub use agents::AgentPort as Service;
#[doc(hidden)]
pub use agents::roster;
pub use animesh_chain::blobs::BlobStatus;
pub use animesh_chain::{ChainOptions, EnvelopeBudget, Network, ProofVerifier, Rejection, Retarget, dev_key};
pub use animesh_handshake::SecretKey;
#[doc(hidden)]
pub use animesh_mailbox::Options as WormholeOptions;
pub use animesh_seeds::nat::{Gateway, Reachability};
pub use animesh_seeds::{SeedSource, SeedsKey};
pub use animesh_wire::{
    Address, Amount, Block, Hash, Header, HeaderFields, Height, NodeId, PeerAddr, Share, SigAlg, Transport, Tx,
    TxFields,
};
pub use config::{Config, RpcListen};
#[doc(hidden)]
pub use engine::check_files;
pub use error::Error;
pub use node::{Node, blob_payload};
pub use report::{Event, NatStatus, PeerStatus, Status, SyncStatus, TxStatus};

/// The lines of output that this process has dropped because nobody read them, for `/metrics`.
#[doc(hidden)]
pub static DROPPED_LINES: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
