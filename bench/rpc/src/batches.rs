//! Transactions a second through `tx.sendRawTransaction`, beside the same bytes decoded and admitted on every core.

use std::time::Instant;

use animesh::{Address, Amount, ChainOptions, Network, Tx, dev_key};
use animesh_chain::testing::{NOW_MS, transfer};
use animesh_chain::{Chain, Origin};
use animesh_wire::to_hex;
use anyhow::{Result, ensure};
use bench_common::{Spread, Table};
use serde_json::json;

use crate::{Running, client, post};

/// Each sender is a client with its own connection.
const SENDERS: usize = 4;
const EACH: usize = 1000;
const BATCH: usize = 250;
const ROUNDS: usize = 5;

pub fn run() -> Result<()> {
    let keys: Vec<_> = (0..SENDERS).map(dev_key).collect();
    let network =
        Network { allocations: keys.iter().map(|key| (key.address(), Amount::ANM)).collect(), ..Network::regtest() };
    let sign = |key, nonce| transfer(&network, key, Address::ZERO, nonce as u64, Amount(1)).cbor().to_vec();
    let txs: Vec<Vec<_>> = keys.iter().map(|key| (0..EACH).map(|nonce| sign(key, nonce)).collect()).collect();
    let call =
        |tx: &Vec<u8>| json!({"jsonrpc": "2.0", "id": 1, "method": "tx.sendRawTransaction", "params": [to_hex(tx)]});
    let body = |batch: &[Vec<u8>]| json!(Vec::from_iter(batch.iter().map(call))).to_string();
    let bodies: Vec<Vec<_>> = txs.iter().map(|txs| txs.chunks(BATCH).map(body).collect()).collect();

    let round = |_| Ok([direct(&network, &txs)?, by_rpc(&network, &bodies, false)?, by_rpc(&network, &bodies, true)?]);
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let mut table = Table::new(["admitting transfers", "a second", "% of the mempool's"]);
    for (way, name) in
        ["the mempool, directly", "RPC, no data directory", "RPC, each on disk before its answer"].iter().enumerate()
    {
        let (rate, share) = (rounds.iter().map(|r| r[way]), rounds.iter().map(|r| 100.0 * r[way] / r[0]));
        table.row([name.to_string(), Spread::of(rate).to_string(), Spread::of(share).to_string()]);
    }
    println!("{table}");
    Ok(())
}

/// Runs `admit` on each sender's items, on a thread for each sender, and gives the transactions a second.
fn rate<T: Sync>(senders: &[T], admit: impl Fn(&T) -> Result<()> + Sync) -> Result<f64> {
    let start = Instant::now();
    std::thread::scope(|scope| {
        let threads: Vec<_> = senders.iter().map(|items| scope.spawn(|| admit(items))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a sender does not panic"))
    })?;
    Ok((SENDERS * EACH) as f64 / start.elapsed().as_secs_f64())
}

fn direct(network: &Network, txs: &[Vec<Vec<u8>>]) -> Result<f64> {
    let chain = Chain::in_memory(network.clone(), ChainOptions::default())?;
    let rate = rate(txs, |txs| {
        txs.iter().try_for_each(|tx| Ok(chain.admit_tx(Tx::from_cbor(tx)?, Origin::Local, NOW_MS)?))
    })?;
    ensure!(chain.mempool_stats().count == SENDERS * EACH);
    Ok(rate)
}

fn by_rpc(network: &Network, bodies: &[Vec<String>], on_disk: bool) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    let running = Running::start(network.clone(), on_disk.then(|| folder.path()), None)?;
    let (url, client) = (running.url()?, client());
    let rate = rate(bodies, |bodies| bodies.iter().try_for_each(|body| post(&client, url, body)))?;
    ensure!(running.node.status().pending_txs == SENDERS * EACH);
    running.runtime.block_on(running.node.shutdown())?;
    Ok(rate)
}
