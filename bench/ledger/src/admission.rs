//! The CPU that it takes to decode a transfer and admit it, beside one verification and the hashes that the format demands.

use std::hint::black_box;

use animesh_chain::testing::{NOW_MS, transfer};
use animesh_chain::{Chain, ChainOptions, Network, Origin, dev_key};
use animesh_handshake::PublicKey;
use animesh_wire::{Address, Amount, Hash, Tx};
use anyhow::{Result, ensure};
use bench_common::{Spread, Table};

use crate::cpu_each;

const ROUNDS: usize = 9;
/// The two sides take turns this often, so that a change in the machine's speed hits both.
const TURN: usize = 50;

pub fn run(count: usize) -> Result<()> {
    let mut table = Table::new(["admitting a transfer", "µs", "floor, µs", "ratio"]);
    for (name, senders) in [("ten senders", 10), ("each from a new sender", count)] {
        let keys: Vec<_> = (0..senders).map(dev_key).collect();
        let allocations = keys.iter().map(|key| (key.address(), Amount::ANM)).collect();
        let network = Network { allocations, ..Network::regtest() };
        let sign = |n: usize| transfer(&network, &keys[n % senders], Address::ZERO, (n / senders) as u64, Amount(1));
        let txs: Vec<_> = (0..count).map(sign).collect();
        let rounds = (0..ROUNDS).map(|_| round(&network, &txs, senders == count)).collect::<Result<Vec<_>>>()?;
        let column = |pick: fn(&(f64, f64)) -> f64| Spread::of(rounds.iter().map(pick)).to_string();
        table.row([name.into(), column(|r| r.0), column(|r| r.1), column(|(ours, floor)| ours / floor)]);
    }
    println!("{table}");
    Ok(())
}

/// Ours and the floor. The floor is handed its parsed key and its message, and hashes the key only if it is `new`.
fn round(network: &Network, txs: &[Tx], new: bool) -> Result<(f64, f64)> {
    let folder = tempfile::tempdir()?;
    let chain = Chain::open(folder.path().join("chain.redb"), network.clone(), ChainOptions::default())?;
    let (mut ours, mut floor) = (0.0, 0.0);
    for turn in txs.chunks(TURN) {
        let prepare = |tx: &Tx| Ok((PublicKey::parse(tx.sig_alg(), tx.public_key())?, tx.signing_bytes(), tx.cbor()));
        let prepared = turn.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        floor += cpu_each(txs.len(), || {
            for (tx, (key, message, bytes)) in turn.iter().zip(&prepared) {
                black_box(Hash::of(&bytes[..tx.size() as usize]));
                black_box(new.then(|| Hash::of(tx.public_key())));
                ensure!(key.verify(message, tx.signature()));
            }
            Ok(())
        })?;
        ours += cpu_each(txs.len(), || {
            prepared
                .iter()
                .try_for_each(|(.., bytes)| Ok(chain.admit_tx(Tx::from_cbor(bytes)?, Origin::Peer, NOW_MS)?))
        })?;
    }
    ensure!(chain.mempool_stats().count == txs.len());
    Ok((ours, floor))
}
