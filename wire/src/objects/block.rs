//! Compact blocks: a header and the ids of what it includes.

use std::sync::Arc;

use crate::cbor::{Decode, Encode, Value, Writer};
use crate::limits::{MAX_BLOCK_SHARES, MAX_BLOCK_TXS};
use crate::{DecodeError, Hash, Header, merkle_root};

/// A header with the two lists that its roots commit to. Clones share them.
///
/// Lists that do not match never become a `Block`, so they cannot be mistaken for a fault of the header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block(Arc<Inner>);

#[derive(Debug, PartialEq, Eq)]
struct Inner {
    header: Header,
    txids: Vec<Hash>,
    proofids: Vec<Hash>,
}

impl Block {
    /// Checks the lists against their limits and the header's roots.
    pub fn new(header: Header, txids: Vec<Hash>, proofids: Vec<Hash>) -> Result<Self, DecodeError> {
        for (list, limit, root, name) in [
            (&txids, MAX_BLOCK_TXS, header.tx_root, "txRoot"),
            (&proofids, MAX_BLOCK_SHARES, header.proofs_root, "proofsRoot"),
        ] {
            if list.len() > limit {
                return Err(DecodeError::TooMany(limit));
            }
            if merkle_root(list) != root {
                return Err(DecodeError::WrongRoot(name));
            }
        }
        Ok(Self(Arc::new(Inner { header, txids, proofids })))
    }

    /// The whole block, if `header` says that both lists are empty.
    pub fn empty(header: Header) -> Option<Self> {
        Self::new(header, Vec::new(), Vec::new()).ok()
    }

    /// The header.
    pub fn header(&self) -> &Header {
        &self.0.header
    }

    /// The header's hash.
    pub fn hash(&self) -> Hash {
        self.0.header.hash()
    }

    /// The hashes of the transactions, in the order that they apply.
    pub fn txids(&self) -> &[Hash] {
        &self.0.txids
    }

    /// The ids of the shares.
    pub fn proofids(&self) -> &[Hash] {
        &self.0.proofids
    }
}

impl Encode for Block {
    fn encode(&self, out: &mut Writer) {
        out.map([("txids", &self.0.txids), ("header", &self.0.header), ("proofids", &self.0.proofids)]);
    }
}

impl Decode<'_> for Block {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [txids, header, proofids] = value.fields(["txids", "header", "proofids"])?;
        Self::new(header.get()?, txids.list(MAX_BLOCK_TXS)?, proofids.list(MAX_BLOCK_SHARES)?)
    }
}
