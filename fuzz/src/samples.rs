//! Fixed keys and objects, and the published test vectors.

use std::sync::LazyLock;
use std::time::Duration;

use animesh_chain::Network;
use animesh_wire::{Address, Amount, Block, Hash, Header, HeaderFields, Height, NodeId, SigAlg, Tx, TxFields};
use animesh_wire::{merkle_root, parse_hex};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use serde_json::Value;

/// Where the clocks of the machines start.
pub const NOW_MS: u64 = 1_800_000_000_000;

/// A network on which nearly every nonce mines a block, and some mine a share.
pub static NETWORK: LazyLock<Network> =
    LazyLock::new(|| Network { theta_micro: 100_000, theta_min: 100_000, share_gap: 50_000, ..Network::regtest() });

pub fn vectors(name: &str) -> Value {
    let path = format!("{}/../tests/vectors/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).expect("the vectors exist")).expect("the vectors are JSON")
}

pub fn unhex(value: &Value) -> Vec<u8> {
    parse_hex(value.as_str().expect("it is text")).expect("it is hex")
}

/// A name that looks like a hash and costs none.
pub fn hash(number: u64) -> Hash {
    let mut hash = Hash::ZERO;
    Xoshiro256PlusPlus::seed_from_u64(number).fill_bytes(&mut hash.0);
    hash
}

pub fn node(number: u64) -> NodeId {
    NodeId(hash(number).0)
}

/// A transaction that nobody has signed.
pub fn tx(nonce: u64, payload_len: usize) -> Tx {
    let (from, fee, value, payload) = (Address::ZERO, Amount::ANM, Amount::ANM, vec![0; payload_len].into());
    let gas = TxFields::least_gas(payload_len);
    let fields = TxFields { chain_id: NETWORK.chain_id, from, to: Some(from), nonce, gas, fee, value, payload };
    Tx::new(fields, SigAlg::ML_DSA_65, b"key", b"signature")
}

/// A block that is on no chain.
pub fn block(height: u64, txids: Vec<Hash>) -> Block {
    let fields = HeaderFields { height: Height(height), tx_root: merkle_root(&txids), ..*NETWORK.genesis() };
    Block::new(Header::new(fields), txids, Vec::new()).expect("the roots are those of the lists")
}

/// Seeds for a target to which any bytes are a sequence of events.
pub fn noise() -> Vec<Vec<u8>> {
    let script = |seed| {
        let mut bytes = vec![0; 32 * seed as usize];
        Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
        bytes
    };
    (0..24).map(script).collect()
}

/// Runs `work` on a clock that jumps whenever everything waits. It must end by itself within a day of that time.
pub fn on_a_paused_clock<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(86_400), work).await.expect("it never ends") })
}
