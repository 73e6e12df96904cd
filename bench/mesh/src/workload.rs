//! The chain that every side validates against, and objects for it, made before any meter starts. Also
//! the messages for topics.

use std::fmt;
use std::sync::{LazyLock, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

use animesh_chain::{Chain, ChainOptions, Network, Origin, dev_key, solve};
use animesh_handshake::SecretKey;
use animesh_wire::limits::MAX_TX_PAYLOAD;
use animesh_wire::{Address, Amount, ConnectionId, Hash, Object, Share, Tx, TxFields};
use anyhow::{Context, Result};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

/// The accounts that take turns to send.
pub const SENDERS: usize = 8;

static KEYS: LazyLock<Vec<SecretKey>> = LazyLock::new(|| (0..SENDERS).map(dev_key).collect());
/// The accounts that send once each.
static NEW_KEYS: OnceLock<Vec<SecretKey>> = OnceLock::new();

/// What a run publishes.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Objects {
    /// Hash shares, of 350 bytes.
    Shares,
    /// ML-DSA-65 transfers, of 5,500 bytes.
    Transfers,
    /// Transactions with 128 KiB that do not compress.
    Large,
}

impl Objects {
    /// Deliveries in a trial that finds a side's top rate: a second or two of the slowest side's time.
    pub fn deliveries(self) -> usize {
        match self {
            Self::Shares => 20_000,
            Self::Transfers => 5_000,
            Self::Large => 600,
        }
    }

    /// Deliveries that may be outstanding in a saturated run: enough to keep every core busy, and few enough that
    /// gossipsub's queues stay below the one second after which it drops or asks again.
    pub fn window(self) -> usize {
        self.deliveries() / 5
    }
}

impl fmt::Display for Objects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Shares => "shares",
            Self::Transfers => "transfers",
            Self::Large => "128 KiB",
        })
    }
}

/// The same network in every process, but for the accounts of [`first_transfers`].
pub fn network() -> Network {
    let keys = KEYS.iter().chain(NEW_KEYS.get().into_iter().flatten());
    let allocations = keys.map(|key| (key.address(), Amount(1_000_000 * Amount::ANM.0))).collect();
    Network { name: "bench".into(), allocations, ..Network::regtest() }
}

/// Pools with room for a whole run, since nothing is mined.
pub fn chain_options() -> ChainOptions {
    ChainOptions { pool_shares: 1 << 20, pool_txs_per_sender: 1 << 16, pool_bytes: 1 << 30, ..ChainOptions::default() }
}

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}

fn transaction(key: &SecretKey, nonce: usize, payload: Vec<u8>) -> Object {
    Object::Tx(key.sign_tx(TxFields {
        chain_id: Network::regtest().chain_id,
        from: key.address(),
        to: Some(KEYS[0].address()),
        nonce: nonce as u64,
        gas: TxFields::least_gas(payload.len()),
        fee: Amount(10_000 + payload.len() as u64),
        value: Amount(1),
        payload: payload.into(),
    }))
}

/// Transfers that each have a sender of their own. It funds those, so it comes before any other use of the network.
pub fn first_transfers(count: usize) -> Vec<Object> {
    let key = |n: usize| SecretKey::from_seed(&Hash::of(&n.to_be_bytes()).0);
    NEW_KEYS.get_or_init(|| (0..count).map(key).collect()).iter().map(|key| transaction(key, 0, Vec::new())).collect()
}

/// One transfer from each sender, which warms links and key caches, and then `count` of `objects`.
pub fn make(objects: Objects, count: usize) -> Result<Vec<Object>> {
    let mut random = StdRng::seed_from_u64(0);
    let mut tx = |n: usize, length| transaction(&KEYS[n % SENDERS], n / SENDERS, message(&mut random, length));
    let mut all: Vec<Object> = (0..SENDERS).map(|n| tx(n, 0)).collect();
    match objects {
        Objects::Shares => all.extend(shares(count)?),
        Objects::Transfers => all.extend((0..count).map(|n| tx(SENDERS + n, 0))),
        Objects::Large => all.extend((0..count).map(|n| tx(SENDERS + n, MAX_TX_PAYLOAD))),
    }
    Ok(all)
}

fn shares(count: usize) -> Result<Vec<Object>> {
    let template = Checker::new()?.0.template(Address::ZERO, now_ms());
    let (mut shares, mut nonce) = (Vec::new(), 0);
    while shares.len() < count {
        let header = solve(&template.fields, template.share_target(), nonce..u64::MAX).context("no nonce is left")?;
        nonce = header.nonce + 1;
        if !template.target().is_met_by(header.hash()) {
            shares.push(Object::Share(Share::of_header(&header)));
        }
    }
    Ok(shares)
}

/// The bytes that a rival carries: the object's CBOR and nothing else.
pub fn cbor(object: &Object) -> Bytes {
    match object {
        Object::Tx(tx) => tx.cbor(),
        Object::Share(share) => share.cbor(),
        other => animesh_wire::cbor::encode(other).into(),
    }
}

/// Random bytes, which neither compress nor repeat.
pub fn message(random: &mut StdRng, size: usize) -> Vec<u8> {
    let mut message = vec![0; size];
    random.fill_bytes(&mut message);
    message
}

/// A message's first bytes, which tell it from every other at no cost to any side.
pub fn message_id(message: &[u8]) -> Hash {
    Hash(message.first_chunk().copied().unwrap_or_default())
}

/// A chain in memory, which validates for a rival's node exactly as ours does for itself.
pub struct Checker(Chain);

impl Checker {
    pub fn new() -> Result<Self> {
        Ok(Self(Chain::in_memory(network(), chain_options())?))
    }

    /// Decodes an object and admits it to the mempool.
    pub fn admit_bytes(&self, cbor: &[u8]) -> Result<Hash> {
        const MAP_OF_THREE: u8 = 0xa3;
        let is_share = cbor.first() == Some(&MAP_OF_THREE);
        self.admit(if is_share { Object::Share(Share::from_cbor(cbor)?) } else { Object::Tx(Tx::from_cbor(cbor)?) })
    }

    pub fn admit(&self, object: Object) -> Result<Hash> {
        let id = object.id();
        match object {
            Object::Tx(tx) => self.0.admit_tx(tx, Origin::Peer, now_ms())?,
            Object::Share(share) => self.0.admit_share(share, Some(ConnectionId(0)), now_ms())?,
            other => anyhow::bail!("{other:?} has no mempool"),
        }
        Ok(id)
    }
}
