//! The objects of the chain, as the wire carries them.

mod blob;
mod block;
mod header;
mod share;
mod tx;

pub use blob::{BlobAnnouncement, BlobChunk, BlobInfo, BlobManifest};
pub use block::Block;
pub use header::{Header, HeaderFields};
pub use share::Share;
pub use tx::{Tx, TxFields, TxSummary};

use bytes::Bytes;

use crate::cbor::{Encode, Writer};
use crate::{Payload, Topic};

/// Content shorter than this is not worth a try at compression.
const COMPRESSIBLE_FROM: usize = 1024;

/// An object's canonical bytes, kept inside the GOSSIP payload that relays it, so that one buffer serves both.
#[derive(Clone, Debug)]
struct InGossip(Payload);

impl InGossip {
    /// `{"msg":` in CBOR.
    const BEFORE: usize = 5;
    /// `"topic": n}` in CBOR, for a topic below 24.
    const AFTER: usize = 7;

    /// Writes the payload around `object`, which takes about `size` bytes.
    fn write(topic: Topic, object: &dyn Encode, size: usize) -> Vec<u8> {
        let mut out = Writer::with_capacity(Self::BEFORE + size + Self::AFTER);
        out.map([("msg", object), ("topic", &topic)]);
        out.into_vec()
    }

    fn object(&self) -> Bytes {
        let payload = self.0.bytes();
        payload.slice(Self::BEFORE..payload.len() - Self::AFTER)
    }
}
