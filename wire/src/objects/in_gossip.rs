//! The buffer that a transaction or share keeps for relaying.

use std::borrow::Cow;

use bytes::Bytes;

use crate::cbor::{Encode, Field, Writer};
use crate::{Payload, Topic};

/// Content shorter than this is not worth compressing.
pub(crate) const COMPRESSIBLE_FROM: usize = 1024;

/// An object's canonical bytes, kept inside the GOSSIP payload that relays it, so that one buffer serves both.
#[derive(Clone, Debug)]
pub(super) struct InGossip(pub Payload);

impl InGossip {
    /// `{"msg":` in CBOR.
    const BEFORE: usize = 5;
    /// `"topic": n}` in CBOR, for a topic below 24.
    const AFTER: usize = 7;

    /// Writes the payload around `object`, which takes about `size` bytes, `content` of which may compress.
    pub fn new(topic: Topic, object: &dyn Encode, size: usize, content: usize) -> Self {
        let mut out = Writer::with_capacity(Self::BEFORE + size + Self::AFTER);
        out.map([("msg", object), ("topic", &topic)]);
        Self(Payload::new(out.into_vec(), content >= COMPRESSIBLE_FROM))
    }

    pub fn object(&self) -> Bytes {
        let payload = self.0.bytes();
        payload.slice(Self::BEFORE..payload.len() - Self::AFTER)
    }

    /// The byte string in one of the object's own fields, without a copy.
    pub fn slice(&self, field: Field<'_>) -> Bytes {
        self.0.bytes().slice_ref(&field.get::<Cow<[u8]>>().expect("we wrote this byte string"))
    }
}
