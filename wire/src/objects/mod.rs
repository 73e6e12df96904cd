//! The objects of the chain and of named topics, as the wire carries them.

mod batch;
mod blob;
mod block;
mod header;
mod in_gossip;
mod keyless;
mod share;
mod tx;

pub use batch::{Batch, BatchEntry, Position, Proof};
pub use blob::{BlobAnnouncement, BlobChunk, BlobInfo, BlobManifest, BlobProgress, ChunkSet};
pub use block::Block;
pub use header::{Header, HeaderFields};
pub(crate) use in_gossip::COMPRESSIBLE_FROM;
pub use keyless::KeylessTx;
pub use share::Share;
pub use tx::{Tx, TxFields, TxSummary};
