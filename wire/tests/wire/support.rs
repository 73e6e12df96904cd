//! Sample objects, and CBOR by way of `serde_cbor`, so that our own writer does not vouch for our reader.

use animesh_wire::{
    Address, Amount, Block, DecodeError, Features, Flags, FrameHeader, Hash, Header, HeaderFields, Height, Message,
    MessageId, Object, RelayHint, SigAlg, Tx, TxFields, merkle_root,
};
use proptest::test_runner::{Config, RngSeed};
pub use serde_cbor::Value as Cbor;

/// Every feature that adds messages.
pub const EXTENDED: Features =
    Features(Features::BLOBS.0 | Features::MESH.0 | Features::DISCOVERY.0 | Features::SERVICES.0 | Features::TOPICS.0);

pub fn seeded() -> Config {
    let config = Config { failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random { Config { rng_seed: RngSeed::Fixed(1), ..config } } else { config }
}

pub fn hashes(count: usize) -> Vec<Hash> {
    (0..count).map(|i| Hash::of(&i.to_be_bytes())).collect()
}

/// Bytes that do not compress.
pub fn noise(length: usize) -> Vec<u8> {
    hashes(length.div_ceil(32)).into_iter().flat_map(|hash| hash.0).take(length).collect()
}

pub fn tx(payload: Vec<u8>) -> Tx {
    let fields = TxFields {
        chain_id: 1337,
        from: Address([1; 34]),
        to: Some(Address([2; 34])),
        nonce: 3,
        gas: TxFields::least_gas(payload.len()),
        fee: Amount(10_000),
        value: Amount::ANM,
        payload: payload.into(),
    };
    Tx::new(fields, SigAlg::ML_DSA_65, &[4; 40], &[5; 60])
}

/// A header over these lists whose numbers all take their longest encoding.
pub fn header(txids: &[Hash], proofids: &[Hash]) -> Header {
    Header::new(HeaderFields {
        parent: Hash::of(b"parent"),
        height: Height(u64::MAX),
        da_root: Hash::ZERO,
        proofs_root: merkle_root(proofids),
        tx_root: merkle_root(txids),
        theta_micro: u64::MAX,
        mix_seed: Hash::of(b"mix"),
        timestamp: u64::MAX,
        coinbase: Address([6; 34]),
        nonce: u64::MAX,
    })
}

pub fn block(txs: usize, shares: usize) -> Block {
    let (txids, proofids) = (hashes(txs), hashes(shares));
    Block::new(header(&txids, &proofids), txids, proofids).unwrap()
}

pub fn gossip(object: Object) -> Message {
    Message::Gossip { object, hint: RelayHint::default() }
}

pub fn bytes(content: impl AsRef<[u8]>) -> Cbor {
    Cbor::Bytes(content.as_ref().to_vec())
}

pub fn parse(cbor: &[u8]) -> Cbor {
    serde_cbor::from_slice(cbor).expect("serde_cbor reads it")
}

pub fn write(value: &Cbor) -> Vec<u8> {
    serde_cbor::to_vec(value).unwrap()
}

/// `cbor` with the map entry at `path` set to `value`, or removed.
pub fn edited(cbor: &[u8], path: &[&str], value: impl Into<Option<Cbor>>) -> Vec<u8> {
    fn entries(value: &mut Cbor) -> &mut std::collections::BTreeMap<Cbor, Cbor> {
        let Cbor::Map(entries) = value else { panic!("the path leads through {value:?}") };
        entries
    }
    let key = |name: &str| Cbor::Text(name.to_owned());
    let (last, parents) = path.split_last().unwrap();
    let mut root = parse(cbor);
    let map = parents.iter().fold(entries(&mut root), |map, name| entries(map.get_mut(&key(name)).unwrap()));
    match value.into() {
        Some(value) => _ = map.insert(key(last), value),
        None => _ = map.remove(&key(last)).expect("the key is there"),
    }
    write(&root)
}

/// The header that a correct sender puts before `carried`.
pub fn frame_header(id: MessageId, flags: Flags, carried: &[u8]) -> FrameHeader {
    let checksum = *Hash::of(carried).0.first_chunk().unwrap();
    FrameHeader { id, seq: 1, flags, checksum, payload_len: carried.len() as u32 }
}

/// Receives `payload` in a correct, uncompressed frame.
pub fn receive(id: MessageId, payload: &[u8], features: Features) -> Result<Option<Message>, DecodeError> {
    Message::from_frame(&frame_header(id, Flags::default(), payload), payload, features)
}

/// Sends and receives `message` on a connection with `features`.
pub fn carry(message: &Message, features: Features) -> Result<Option<Message>, DecodeError> {
    let encoded = message.encode();
    let (header, carried) = encoded.frame(1, features);
    let frame = [&header.to_bytes(), carried].concat();
    let (header, carried) = FrameHeader::split(&frame)?;
    Message::from_frame(&header, carried, features)
}

/// The rule that was broken, without the names of the fields around it.
#[track_caller]
pub fn fault<T: std::fmt::Debug>(result: Result<T, DecodeError>) -> DecodeError {
    let mut error = result.expect_err("it is refused");
    while let DecodeError::Field { cause, .. } = error {
        error = *cause;
    }
    error
}
