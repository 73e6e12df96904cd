//! Block headers.

use crate::cbor::{self, Decode, Encode, Value, Writer};
use crate::{Address, DecodeError, Hash, Height};

/// More than a header's CBOR ever takes.
const MAX_CBOR_LEN: usize = 400;

/// The fields that a header's hash covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
pub struct HeaderFields {
    /// The hash of the block before.
    pub parent: Hash,
    /// One more than the parent's.
    pub height: Height,
    /// The Merkle root of the commitments of the blobs that the block pays for.
    pub da_root: Hash,
    /// The Merkle root of the shares' ids.
    pub proofs_root: Hash,
    /// The Merkle root of the transactions' hashes.
    pub tx_root: Hash,
    /// The difficulty, in millionths of a nat.
    pub theta_micro: u64,
    /// The hash of the parent's `mix_seed` and hash.
    pub mix_seed: Hash,
    /// Unix time in milliseconds.
    pub timestamp: u64,
    /// Who is paid for the block.
    pub coinbase: Address,
    /// What the miner varies.
    pub nonce: u64,
}

impl HeaderFields {
    /// The canonical CBOR that is hashed.
    pub fn hashed_bytes(&self) -> Vec<u8> {
        let mut out = Writer::with_capacity(MAX_CBOR_LEN);
        self.write(None, &mut out);
        out.into_vec()
    }

    fn write(&self, hash: Option<Hash>, out: &mut Writer) {
        out.map([
            ("hash", &hash),
            ("nonce", &self.nonce),
            ("daRoot", &self.da_root),
            ("height", &self.height),
            ("parent", &self.parent),
            ("txRoot", &self.tx_root),
            ("mixSeed", &self.mix_seed),
            ("coinbase", &self.coinbase),
            ("timestamp", &self.timestamp),
            ("proofsRoot", &self.proofs_root),
            ("thetaMicro", &self.theta_micro),
        ]);
    }
}

/// A header with its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(from = "HeaderFields")]
pub struct Header {
    hash: Hash,
    #[serde(flatten)]
    fields: HeaderFields,
}

impl Header {
    /// Hashes `fields`.
    pub fn new(fields: HeaderFields) -> Self {
        Self { hash: Hash::of(&fields.hashed_bytes()), fields }
    }

    /// Reads a header's CBOR, with or without its `hash`.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, DecodeError> {
        cbor::decode(bytes)
    }

    /// Reads headers, and hashes them together.
    pub(crate) fn decode_all(values: &[Value<'_>]) -> Result<Vec<Self>, DecodeError> {
        let read = values.iter().map(|&value| HeaderFields::read(value)).collect::<Result<Vec<_>, _>>()?;
        let hashes = Hash::of_each(&[], &Vec::from_iter(read.iter().map(|(fields, _)| fields.hashed_bytes())));
        let check = |((fields, stated), hash): (_, Hash)| hash.confirm(stated).map(|()| Self { hash, fields });
        read.into_iter().zip(hashes).map(check).collect()
    }

    /// The hash of the fields, which is also the block's.
    pub fn hash(&self) -> Hash {
        self.hash
    }
}

impl From<HeaderFields> for Header {
    fn from(fields: HeaderFields) -> Self {
        Self::new(fields)
    }
}

impl std::ops::Deref for Header {
    type Target = HeaderFields;

    fn deref(&self) -> &HeaderFields {
        &self.fields
    }
}

impl Encode for Header {
    fn encode(&self, out: &mut Writer) {
        self.fields.write(Some(self.hash), out);
    }
}

impl Decode<'_> for Header {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let (fields, stated) = HeaderFields::read(value)?;
        let header = Self::new(fields);
        header.hash.confirm(stated).map(|()| header)
    }
}

impl HeaderFields {
    /// The fields, and the hash that is stated beside them.
    fn read(value: Value<'_>) -> Result<(Self, Option<Hash>), DecodeError> {
        let [hash, nonce, da_root, height, parent, tx_root, mix_seed, coinbase, timestamp, proofs_root, theta_micro] =
            value.fields([
                "hash",
                "nonce",
                "daRoot",
                "height",
                "parent",
                "txRoot",
                "mixSeed",
                "coinbase",
                "timestamp",
                "proofsRoot",
                "thetaMicro",
            ])?;
        let fields = Self {
            parent: parent.get()?,
            height: height.get()?,
            da_root: da_root.get()?,
            proofs_root: proofs_root.get()?,
            tx_root: tx_root.get()?,
            theta_micro: theta_micro.get()?,
            mix_seed: mix_seed.get()?,
            timestamp: timestamp.get()?,
            coinbase: coinbase.get()?,
            nonce: nonce.get()?,
        };
        Ok((fields, hash.optional()?))
    }
}
