//! Blobs: what pays for one, what announces it, and its parts.

use bytes::Bytes;

use crate::cbor::{ByteString, Decode, Encode, Value, Writer};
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

/// Some of a blob's chunks, by position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChunkSet([u8; MAX_BLOB as usize / BLOB_CHUNK / 8]);

impl ChunkSet {
    /// Every chunk that a blob can have.
    pub const ALL: Self = Self([u8::MAX; _]);

    /// Whether it has the chunk at `position`.
    pub fn contains(&self, position: usize) -> bool {
        self.0.get(position / 8).is_some_and(|byte| byte & 0x80 >> (position % 8) != 0)
    }
}

impl std::ops::BitOr for ChunkSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl Extend<usize> for ChunkSet {
    fn extend<I: IntoIterator<Item = usize>>(&mut self, positions: I) {
        positions.into_iter().for_each(|position| self.0[position / 8] |= 0x80 >> (position % 8));
    }
}

/// "These are the chunks that I hold of this blob."
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlobProgress {
    /// The blob.
    pub commitment: Hash,
    /// The chunks.
    pub held: ChunkSet,
    /// The blob's manifest, in the first such message to each peer.
    pub manifest: Option<BlobManifest>,
}

impl Encode for BlobProgress {
    fn encode(&self, out: &mut Writer) {
        out.map([("held", &ByteString(&self.held.0)), ("manifest", &self.manifest), ("commitment", &self.commitment)]);
    }
}

impl Decode<'_> for BlobProgress {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [held, manifest, commitment] = value.fields(["held", "manifest", "commitment"])?;
        let (commitment, manifest): (Hash, Option<BlobManifest>) = (commitment.get()?, manifest.optional()?);
        commitment.confirm(manifest.as_ref().map(|manifest| manifest.info.commitment))?;
        Ok(Self { commitment, held: ChunkSet(held.get::<Hash>()?.0), manifest })
    }
}
