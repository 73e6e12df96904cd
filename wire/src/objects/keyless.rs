//! Transactions without their public keys.

use std::borrow::Cow;

use bytes::Bytes;

use super::tx::{FIXED_PART, Parts, Proof, Tx, TxFields, TxMap};
use crate::cbor::{Decode, Encode, Value, Writer};
use crate::{DecodeError, Hash, SigAlg};

/// A transaction as it is sent to a peer that should have its public key. Nothing in it can be checked without that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeylessTx {
    /// The hash of the whole transaction, as its sender states it.
    pub hash: Hash,
    /// The signed fields.
    pub fields: TxFields,
    alg: SigAlg,
    signature: Bytes,
}

impl KeylessTx {
    /// Leaves out the key of `tx`.
    pub fn of(tx: &Tx) -> Self {
        Self {
            hash: tx.hash(),
            fields: TxFields::clone(tx),
            alg: tx.sig_alg(),
            signature: tx.gossip_payload().bytes().slice_ref(tx.signature()),
        }
    }

    /// At least the length of its CBOR.
    pub fn size(&self) -> usize {
        FIXED_PART + self.fields.payload.len() + self.signature.len()
    }

    /// The whole transaction, if `public_key` gives it the stated hash.
    pub fn with_key(&self, public_key: &[u8]) -> Option<Tx> {
        self.parts(public_key).finish().ok()
    }

    /// The same for many, which are hashed together.
    pub fn with_keys<'a>(all: impl Iterator<Item = (&'a Self, &'a [u8])>) -> Vec<Option<Tx>> {
        Parts::finish_all(all.map(|(tx, key)| tx.parts(key)).collect()).map(Result::ok).collect()
    }

    fn parts<'a>(&'a self, public_key: &'a [u8]) -> Parts<'a> {
        let [payload, public_key, signature] = [&self.fields.payload, public_key, &self.signature].map(Cow::Borrowed);
        let stated = (Some(self.hash), None);
        Parts { fields: self.fields.clone(), alg: self.alg, payload, public_key, signature, stated }
    }
}

impl Encode for KeylessTx {
    fn encode(&self, out: &mut Writer) {
        let proof = Some(Proof { alg: self.alg, public_key: None, signature: &self.signature });
        TxMap { fields: &self.fields, payload: &self.fields.payload, proof, hash: Some(self.hash), size: None }
            .encode(out);
    }
}

impl Decode<'_> for KeylessTx {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let Parts { fields, alg, payload, signature, stated, .. } = Parts::read(value, |_| Ok(Cow::default()))?;
        let hash = stated.0.ok_or(DecodeError::Expected("a `hash` in a transaction without `pubkey`"))?;
        let [payload, signature] = [payload, signature].map(|bytes| Bytes::from(bytes.into_owned()));
        Ok(Self { hash, fields: TxFields { payload, ..fields }, alg, signature })
    }
}
