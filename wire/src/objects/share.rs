//! Proof envelopes.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::in_gossip::InGossip;
use crate::cbor::{self, Decode, Encode, Value, Writer};
use crate::{DecodeError, Hash, Header, Payload, Topic};

/// More than an envelope's keys and heads ever take.
const FIXED_PART: usize = 24;

/// A proof envelope: a type, a body and a nullifier that names the work. Clones share one buffer.
#[derive(Clone)]
pub struct Share(Arc<Inner>);

struct Inner {
    proof_type: u64,
    body: Bytes,
    nullifier: Bytes,
    id: Hash,
    encoded: InGossip,
}

struct Envelope<'a> {
    proof_type: u64,
    body: &'a [u8],
    nullifier: &'a [u8],
}

impl Encode for Envelope<'_> {
    fn encode(&self, out: &mut Writer) {
        out.head(ciborium_ll::Header::Map(Some(3)));
        1_u8.encode(out);
        self.proof_type.encode(out);
        2_u8.encode(out);
        out.bytes(self.body);
        3_u8.encode(out);
        out.bytes(self.nullifier);
    }
}

const FIELDS: [&str; 3] = ["type", "body", "nullifier"];

impl Share {
    /// The type of a near miss at a block.
    pub const HASH_TYPE: u64 = 0;

    /// Puts an envelope together and hashes it.
    pub fn new(proof_type: u64, body: &[u8], nullifier: &[u8]) -> Self {
        let size = FIXED_PART + body.len() + nullifier.len();
        let encoded = InGossip::new(Topic::SHARES, &Envelope { proof_type, body, nullifier }, size, body.len());
        let object = encoded.object();
        let [_, strings @ ..] =
            Value::parse(&object).and_then(|value| value.numbered_fields(FIELDS)).expect("we wrote this map");
        let [body, nullifier] = strings.map(|field| encoded.slice(field));
        Self(Arc::new(Inner { proof_type, body, nullifier, id: Hash::of(&object), encoded }))
    }

    /// The hash share that `header` makes.
    pub fn of_header(header: &Header) -> Self {
        Self::new(Self::HASH_TYPE, &header.hashed_bytes(), &header.hash().0)
    }

    /// Reads an envelope's CBOR.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, DecodeError> {
        cbor::decode(bytes)
    }

    /// The hash of the canonical CBOR.
    pub fn id(&self) -> Hash {
        self.0.id
    }

    /// 0 for a hash share; 1 to 4 for AI, quantum, storage and VDF proofs.
    pub fn proof_type(&self) -> u64 {
        self.0.proof_type
    }

    /// The proof.
    pub fn body(&self) -> &[u8] {
        &self.0.body
    }

    /// What two envelopes for the same work have in common.
    pub fn nullifier(&self) -> &[u8] {
        &self.0.nullifier
    }

    /// The canonical CBOR.
    pub fn cbor(&self) -> Bytes {
        self.0.encoded.object()
    }

    pub(crate) fn gossip_payload(&self) -> &Payload {
        &self.0.encoded.0
    }
}

impl PartialEq for Share {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Share {}

impl fmt::Debug for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Share({:?}, type {})", self.id(), self.proof_type())
    }
}

impl Encode for Share {
    fn encode(&self, out: &mut Writer) {
        out.raw(&self.cbor());
    }
}

impl Decode<'_> for Share {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        // Room is left for the GOSSIP or DATA around it, so that whatever we accept we can also send.
        DecodeError::within("the envelope", value.raw().len(), Topic::SHARES.size_limit() - FIXED_PART)?;
        let [proof_type, body, nullifier] = value.numbered_fields(FIELDS)?;
        let [body, nullifier]: [Cow<[u8]>; 2] = [body.get()?, nullifier.get()?];
        if nullifier.is_empty() {
            return Err(DecodeError::Expected("a nullifier that is not empty"));
        }
        Ok(Self::new(proof_type.get()?, &body, &nullifier))
    }
}
