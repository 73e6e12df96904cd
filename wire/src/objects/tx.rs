//! Transactions.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::in_gossip::InGossip;
use crate::cbor::{self, ByteString, Decode, Encode, Field, Value, Writer};
use crate::limits::MAX_TX_PAYLOAD;
use crate::{Address, Amount, DecodeError, Hash, Payload, SigAlg, Topic};

const SIGNING_DOMAIN: &[u8] = b"animica/1 tx";
/// More than the keys, numbers and addresses of a transaction ever take.
const FIXED_PART: usize = 288;

/// What a sender signs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TxFields {
    /// The chain that it is for.
    pub chain_id: u64,
    /// Who pays.
    pub from: Address,
    /// Who is paid. A transaction that pays for a blob has none.
    pub to: Option<Address>,
    /// How many transactions the sender made before.
    pub nonce: u64,
    /// At least [`TxFields::least_gas`].
    pub gas: u64,
    /// What the miner gets.
    pub fee: Amount,
    /// What `to` gets.
    pub value: Amount,
    /// Any bytes, up to 128 KiB.
    pub payload: Bytes,
}

impl TxFields {
    /// The least `gas` for a payload of this length.
    pub fn least_gas(payload_len: usize) -> u64 {
        (payload_len as u64).saturating_mul(16).saturating_add(21_000)
    }

    /// The message that the signature covers.
    pub fn signing_bytes(&self) -> Vec<u8> {
        let mut out = Writer::with_capacity(FIXED_PART + self.payload.len());
        out.raw(SIGNING_DOMAIN);
        TxMap { fields: self, payload: &self.payload, proof: None, name: None }.encode(&mut out);
        out.into_vec()
    }
}

#[derive(Clone, Copy)]
struct Proof<'a> {
    alg: SigAlg,
    public_key: &'a [u8],
    signature: &'a [u8],
}

/// The signed fields, with the key and signature if there is a `proof`, and `hash` and `size` if it has a `name`.
struct TxMap<'a> {
    fields: &'a TxFields,
    payload: &'a [u8],
    proof: Option<Proof<'a>>,
    name: Option<(Hash, u64)>,
}

impl Encode for TxMap<'_> {
    fn encode(&self, out: &mut Writer) {
        out.map([
            ("to", &self.fields.to),
            ("fee", &self.fields.fee),
            ("gas", &self.fields.gas),
            ("from", &self.fields.from),
            ("hash", &self.name.map(|(hash, _)| hash)),
            ("size", &self.name.map(|(_, size)| size)),
            ("nonce", &self.fields.nonce),
            ("value", &self.fields.value),
            ("pubkey", &self.proof.map(|proof| ByteString(proof.public_key))),
            ("sigAlg", &self.proof.map(|proof| proof.alg)),
            ("chainId", &self.fields.chain_id),
            ("payload", &ByteString(self.payload)),
            ("signature", &self.proof.map(|proof| ByteString(proof.signature))),
        ]);
    }
}

/// A transaction with its key and signature, which may yet prove false. Clones share one buffer.
#[derive(Clone)]
pub struct Tx(Arc<Inner>);

struct Inner {
    fields: TxFields,
    alg: SigAlg,
    public_key: Bytes,
    signature: Bytes,
    hash: Hash,
    size: u64,
    encoded: InGossip,
}

impl Tx {
    /// Puts a transaction together and hashes it.
    pub fn new(fields: TxFields, alg: SigAlg, public_key: &[u8], signature: &[u8]) -> Self {
        let payload = fields.payload.clone();
        Self::assemble(fields, &payload, Proof { alg, public_key, signature })
    }

    /// Reads a transaction's CBOR.
    pub fn from_cbor(bytes: &[u8]) -> Result<Self, DecodeError> {
        cbor::decode(bytes)
    }

    fn assemble(mut fields: TxFields, payload: &[u8], proof: Proof<'_>) -> Self {
        let capacity = FIXED_PART + payload.len() + proof.public_key.len() + proof.signature.len();
        let map = TxMap { fields: &fields, payload, proof: Some(proof), name: None };
        let mut hashed = Writer::with_capacity(capacity);
        map.encode(&mut hashed);
        let hashed = hashed.into_vec();
        let (hash, size) = (Hash::of(&hashed), hashed.len() as u64);

        let encoded = InGossip::new(Topic::TXS, &TxMap { name: Some((hash, size)), ..map }, capacity, payload.len());
        let object = encoded.object();
        let strings = Value::parse(&object).and_then(|value| value.fields(["payload", "pubkey", "signature"]));
        let [payload, public_key, signature] = strings.expect("we wrote this map").map(|field| encoded.slice(field));
        fields.payload = payload;
        Self(Arc::new(Inner { fields, alg: proof.alg, public_key, signature, hash, size, encoded }))
    }

    /// The hash of the signed fields, the key and the signature.
    pub fn hash(&self) -> Hash {
        self.0.hash
    }

    /// The number of bytes that were hashed.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// The signature's algorithm.
    pub fn sig_alg(&self) -> SigAlg {
        self.0.alg
    }

    /// The sender's public key.
    pub fn public_key(&self) -> &[u8] {
        &self.0.public_key
    }

    /// The signature over [`TxFields::signing_bytes`].
    pub fn signature(&self) -> &[u8] {
        &self.0.signature
    }

    /// The canonical CBOR, with `hash` and `size`.
    pub fn cbor(&self) -> Bytes {
        self.0.encoded.object()
    }

    /// The transaction without its payload, key and signature.
    pub fn summary(&self) -> TxSummary {
        let fields = TxFields { payload: Bytes::new(), ..self.0.fields };
        TxSummary { hash: self.hash(), size: self.size(), sig_alg: self.sig_alg(), fields }
    }

    pub(crate) fn gossip_payload(&self) -> &Payload {
        &self.0.encoded.0
    }
}

impl std::ops::Deref for Tx {
    type Target = TxFields;

    fn deref(&self) -> &TxFields {
        &self.0.fields
    }
}

impl PartialEq for Tx {
    fn eq(&self, other: &Self) -> bool {
        self.hash() == other.hash()
    }
}

impl Eq for Tx {}

impl fmt::Debug for Tx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tx({:?}, nonce {})", self.hash(), self.nonce)
    }
}

impl Encode for Tx {
    fn encode(&self, out: &mut Writer) {
        out.raw(&self.cbor());
    }
}

/// The keys of a transaction's map, read once: the signed fields without the payload, then the rest as they came.
fn read(value: Value<'_>) -> Result<(TxFields, [Field<'_>; 6]), DecodeError> {
    let [to, fee, gas, from, nonce, amount, chain_id, rest @ ..] = value.fields([
        "to",
        "fee",
        "gas",
        "from",
        "nonce",
        "value",
        "chainId",
        "hash",
        "size",
        "sigAlg",
        "pubkey",
        "payload",
        "signature",
    ])?;
    let fields = TxFields {
        chain_id: chain_id.get()?,
        from: from.get()?,
        to: to.optional()?,
        nonce: nonce.get()?,
        gas: gas.get()?,
        fee: fee.get()?,
        value: amount.get()?,
        payload: Bytes::new(),
    };
    Ok((fields, rest))
}

impl Decode<'_> for Tx {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        DecodeError::within("the transaction", value.raw().len(), Topic::TXS.size_limit())?;
        let (fields, [hash, size, alg, public_key, payload, signature]) = read(value)?;
        let [public_key, payload, signature]: [Cow<[u8]>; 3] = [public_key.get()?, payload.get()?, signature.get()?];
        DecodeError::within("the transaction's payload", payload.len(), MAX_TX_PAYLOAD)?;
        let tx =
            Self::assemble(fields, &payload, Proof { alg: alg.get()?, public_key: &public_key, signature: &signature });
        tx.hash().confirm(hash.optional()?)?;
        match size.optional()? {
            Some(stated) if stated != tx.size() => Err(DecodeError::WrongSize { stated, actual: tx.size() }),
            _ => Ok(tx),
        }
    }
}

/// A transaction as it is sent when its body is not wanted. Nothing in it can be checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TxSummary {
    /// The transaction's hash.
    pub hash: Hash,
    /// The transaction's size.
    pub size: u64,
    /// The signature's algorithm.
    pub sig_alg: SigAlg,
    /// The signed fields, with an empty payload.
    pub fields: TxFields,
}

impl Encode for TxSummary {
    fn encode(&self, out: &mut Writer) {
        let TxFields { chain_id, from, to, nonce, gas, fee, value, payload: _ } = &self.fields;
        out.map([
            ("to", to),
            ("fee", fee),
            ("gas", gas),
            ("from", from),
            ("hash", &self.hash),
            ("size", &self.size),
            ("nonce", nonce),
            ("value", value),
            ("sigAlg", &self.sig_alg),
            ("chainId", chain_id),
        ]);
    }
}

impl Decode<'_> for TxSummary {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let (fields, [hash, size, alg, ..]) = read(value)?;
        Ok(Self { hash: hash.get()?, size: size.get()?, sig_alg: alg.get()?, fields })
    }
}
