//! Animica P2P v1: bytes to types and back. Nothing here does I/O.
//!
//! Whatever is written is canonical CBOR. Whatever is read may have its keys in any order and keys that we do not
//! know. A decoded object is consistent with itself: its hash is the hash of its fields, and a block's lists match
//! its roots. Whether it is *valid* is the chain's business.

mod address;
mod amount;
pub mod cbor;
mod compress;
mod error;
mod frame;
mod hash;
mod hash_batch;
mod ids;
pub mod limits;
mod merkle;
mod message;
mod network;
mod newtype;
mod objects;
mod peer_addr;
mod topics;

pub use address::{Address, AddressError};
pub use amount::{Amount, AmountError};
pub use compress::Codec;
pub use error::DecodeError;
pub use frame::{Encoded, Flags, FrameHeader, Lane, Payload, RelayHint, TreeHint};
pub use hash::{Hash, HexError, NodeId, parse_hex, to_hex};
pub use ids::{ByeCode, ConnectionId, Features, Height, Kind, MessageId, SigAlg, Topic};
pub use merkle::{merkle_leaf, merkle_leaves, merkle_root, merkle_root_of_leaves};
pub use message::{
    Bye, Head, Hello, Identify, Item, Message, Object, Ping, Rates, Version, Want, discovery, mesh, nat, overlay,
    pubsub,
};
pub use network::{AgentPort, NetworkId};
pub use objects::{
    Batch, BatchEntry, BlobAnnouncement, BlobChunk, BlobInfo, BlobManifest, BlobProgress, Block, ChunkSet, Header,
    HeaderFields, KeylessTx, Position, Proof, Share, Tx, TxFields, TxSummary,
};
pub use peer_addr::{Host, IpFamily, PeerAddr, PeerAddrError, Transport};
pub use topics::{Propagation, TopicSpec};
