//! Blobs: what pays for one, what announces it, and its parts.

use bytes::Bytes;

use crate::cbor::{Decode, Encode, Value, Writer};
use crate::limits::{BLOB_CHUNK, MAX_BLOB};
use crate::{DecodeError, Hash, merkle_leaf, merkle_root_of_leaves};

/// What a blob transaction's payload says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BlobInfo {
    /// The Merkle root of the chunks.
    pub commitment: Hash,
    /// A namespace of the payer's choice.
    pub ns: u64,
    /// The blob's length in bytes.
    pub size: u64,
}

impl BlobInfo {
    /// How many chunks the blob has.
    pub fn chunks(&self) -> usize {
        self.size.div_ceil(BLOB_CHUNK as u64) as usize
    }

    fn write(&self, tx: Option<Hash>, leaves: Option<&[Hash]>, out: &mut Writer) {
        out.map([
            ("ns", &self.ns),
            ("tx", &tx),
            ("size", &self.size),
            ("leaves", &leaves),
            ("commitment", &self.commitment),
        ]);
    }
}

impl Encode for BlobInfo {
    fn encode(&self, out: &mut Writer) {
        self.write(None, None, out);
    }
}

impl Decode<'_> for BlobInfo {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [commitment, ns, size] = value.fields(["commitment", "ns", "size"])?;
        let info = Self { commitment: commitment.get()?, ns: ns.get()?, size: size.get()? };
        DecodeError::within("the blob", usize::try_from(info.size).unwrap_or(usize::MAX), MAX_BLOB as usize)?;
        Ok(info)
    }
}

/// "I hold this blob, and this transaction pays for it."
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlobAnnouncement {
    /// The blob.
    pub info: BlobInfo,
    /// The hash of the transaction.
    pub tx: Hash,
}

impl Encode for BlobAnnouncement {
    fn encode(&self, out: &mut Writer) {
        self.info.write(Some(self.tx), None, out);
    }
}

impl Decode<'_> for BlobAnnouncement {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [tx] = value.fields(["tx"])?;
        Ok(Self { info: BlobInfo::decode(value)?, tx: tx.get()? })
    }
}

/// A blob's leaf hashes. When decoded, they match its commitment and size.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlobManifest {
    /// The blob.
    pub info: BlobInfo,
    /// The leaf hash of each chunk, in order.
    pub leaves: Vec<Hash>,
}

impl Encode for BlobManifest {
    fn encode(&self, out: &mut Writer) {
        self.info.write(None, Some(&self.leaves), out);
    }
}

impl Decode<'_> for BlobManifest {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let (info, [leaves]) = (BlobInfo::decode(value)?, value.fields(["leaves"])?);
        let leaves = leaves.list(info.chunks())?;
        if leaves.len() != info.chunks() || merkle_root_of_leaves(&leaves) != info.commitment {
            return Err(DecodeError::Expected("leaves that match the blob's commitment and size"));
        }
        Ok(Self { info, leaves })
    }
}

/// One chunk of a blob, with the leaf hash that it really has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlobChunk {
    leaf: Hash,
    data: Bytes,
}

impl BlobChunk {
    /// Hashes `data`.
    pub fn new(data: Bytes) -> Self {
        Self { leaf: merkle_leaf(&data), data }
    }

    /// The leaf hash.
    pub fn leaf(&self) -> Hash {
        self.leaf
    }

    /// The bytes.
    pub fn data(&self) -> &Bytes {
        &self.data
    }
}

impl Encode for BlobChunk {
    fn encode(&self, out: &mut Writer) {
        out.map([("data", &self.data), ("leaf", &self.leaf)]);
    }
}

impl Decode<'_> for BlobChunk {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [data, leaf] = value.fields(["data", "leaf"])?;
        let data: Bytes = data.get()?;
        DecodeError::within("the chunk", data.len(), BLOB_CHUNK)?;
        let chunk = Self::new(data);
        chunk.leaf.confirm(Some(leaf.get()?))?;
        Ok(chunk)
    }
}
