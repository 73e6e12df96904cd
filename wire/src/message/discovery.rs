//! Peer exchange: message ids 80 to 87, under the `DISCOVERY` feature.
//!
//! A decoded record is within its bounds, and its node id is the hash of its key. Its signature is still unchecked.

use std::sync::Arc;

use bytes::Bytes;

use crate::cbor::{self, Decode, Encode, Map, Value, Writer};
use crate::limits::MAX_RECORD;
pub use crate::limits::{MAX_RECORD_ADDRS, MAX_RECORDS};
use crate::{DecodeError, Hash, MessageId, NodeId, PeerAddr, SigAlg};

const GETPEERS: MessageId = MessageId(80);
const PEERS: MessageId = MessageId(81);
const ADVERTISE: MessageId = MessageId(82);
const DUPLICATEID: MessageId = MessageId(83);

/// A message about whom to dial.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Discovery {
    /// Send me records.
    GetPeers,
    /// The answer.
    Peers(Vec<Record>),
    /// My own record.
    Advertise(Record),
    /// I have refused another running node that proved your id.
    DuplicateId,
}

impl Discovery {
    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        match self {
            Self::GetPeers => GETPEERS.write(out, []),
            Self::Peers(records) => PEERS.write(out, [("records", records)]),
            Self::Advertise(record) => ADVERTISE.write(out, [("record", record)]),
            Self::DuplicateId => DUPLICATEID.write(out, []),
        }
    }

    pub(super) fn read(id: MessageId, payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        let field = |key| Value::parse(payload)?.fields([key]).map(|[field]| field);
        Ok(match id {
            GETPEERS => Some(Value::parse(payload).map(|_| Self::GetPeers)?),
            PEERS => Some(Self::Peers(field("records")?.list(MAX_RECORDS)?)),
            ADVERTISE => Some(Self::Advertise(field("record")?.get()?)),
            DUPLICATEID => Some(Value::parse(payload).map(|_| Self::DuplicateId)?),
            _ => None,
        })
    }
}

/// What a node states about itself, and signs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    /// Where it listens. They stay text, so that an address of a kind that we do not know still verifies.
    pub addrs: Vec<String>,
    /// When it said so, in Unix seconds. A node's later record replaces its earlier one.
    pub issued: u64,
    /// When the record stops being passed on, in Unix seconds.
    pub expires: u64,
}

impl Claim {
    /// What is signed. The genesis hash keeps a record from counting on another network.
    pub fn signing_bytes(&self, genesis: Hash) -> Vec<u8> {
        let fields = Map([("addrs", &self.addrs), ("issued", &self.issued), ("expires", &self.expires)]);
        [b"animica/1 address record".as_slice(), &genesis.0, &cbor::encode(&fields)].concat()
    }
}

/// A signed [`Claim`]. Clones share their bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Record(Arc<Signed>);

#[derive(PartialEq, Eq)]
struct Signed {
    claim: Claim,
    sig_alg: SigAlg,
    public_key: Bytes,
    signature: Bytes,
    node_id: NodeId,
    addrs: Vec<PeerAddr>,
}

impl Record {
    /// Joins a claim with its signature.
    pub fn new(claim: Claim, sig_alg: SigAlg, public_key: Bytes, signature: Bytes) -> Self {
        let node_id = NodeId::of_key(sig_alg, &public_key);
        let known = claim.addrs.iter().filter_map(|text| text.parse::<PeerAddr>().ok());
        let addrs = known.map(|addr| addr.pinned(None)).collect();
        Self(Arc::new(Signed { claim, sig_alg, public_key, signature, node_id, addrs }))
    }

    /// The node that it is about.
    pub fn node_id(&self) -> NodeId {
        self.0.node_id
    }

    /// Those of its addresses that we can read, without node ids.
    pub fn addrs(&self) -> &[PeerAddr] {
        &self.0.addrs
    }

    /// What was signed.
    pub fn claim(&self) -> &Claim {
        &self.0.claim
    }

    /// The key's algorithm.
    pub fn sig_alg(&self) -> SigAlg {
        self.0.sig_alg
    }

    /// The node's public key.
    pub fn public_key(&self) -> &[u8] {
        &self.0.public_key
    }

    /// The signature over [`Claim::signing_bytes`].
    pub fn signature(&self) -> &[u8] {
        &self.0.signature
    }
}

impl std::fmt::Debug for Record {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Record").field(&self.0.node_id).field(&self.0.claim).finish()
    }
}

impl Encode for Record {
    fn encode(&self, out: &mut Writer) {
        let Signed { claim, sig_alg, public_key, signature, .. } = &*self.0;
        out.map([
            ("addrs", &claim.addrs),
            ("issued", &claim.issued),
            ("expires", &claim.expires),
            ("sigAlg", sig_alg),
            ("pubkey", public_key),
            ("signature", signature),
        ]);
    }
}

impl Decode<'_> for Record {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        DecodeError::within("an address record", value.raw().len(), MAX_RECORD)?;
        let [addrs, issued, expires, sig_alg, public_key, signature] =
            value.fields(["addrs", "issued", "expires", "sigAlg", "pubkey", "signature"])?;
        let claim = Claim { addrs: addrs.list(MAX_RECORD_ADDRS)?, issued: issued.get()?, expires: expires.get()? };
        Ok(Self::new(claim, sig_alg.get()?, public_key.get()?, signature.get()?))
    }
}
