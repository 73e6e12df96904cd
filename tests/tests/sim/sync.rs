//! Whole nodes that catch up, race, split and come together again.

use std::ops::Range;
use std::time::Duration;

use animesh_chain::testing::Builder;
use animesh_chain::{FullBlock, Network, TxStatus};
use animesh_tests::sim::{Conditions, Latency, Sim, for_each_seed};
use animesh_tests::sync::FullNode;
use animesh_wire::limits::MAX_BLOCK_TXS;
use animesh_wire::{Address, Hash};
use rand::RngExt;

const SECOND: Duration = Duration::from_secs(1);
const NODES: usize = 16;

/// Regtest with next to no work, so that long chains are quick to build.
fn network() -> Network {
    Network { theta_micro: 100_000, theta_min: 100_000, share_gap: 50_000, ..Network::regtest() }
}

/// Has each node dial its neighbour, so that either half hangs together alone, and two others.
fn wire_up(sim: &mut Sim<FullNode>) {
    for from in 0..NODES {
        sim.connect(from, (from + 1) % NODES);
        for _ in 0..2 {
            let to = (from + sim.rng().random_range(2..NODES)) % NODES;
            sim.connect(from, to);
        }
    }
}

fn swarm(seed: u64, conditions: Conditions) -> Sim<FullNode> {
    let mut sim = Sim::new(seed, conditions);
    for _ in 0..NODES {
        let node = FullNode::new(&network(), &[], sim.rng().random(), sim.now());
        sim.add(node);
    }
    wire_up(&mut sim);
    sim.run_for(3 * SECOND);
    sim
}

fn mine(sim: &mut Sim<FullNode>, among: Range<usize>) -> Hash {
    let miner = sim.rng().random_range(among);
    sim.act(miner, |node, io| node.mine(Address([miner as u8; 34]), io))
}

/// Submits the next transfer of `dev` at one of `among`.
fn pay(sim: &mut Sim<FullNode>, wallet: &mut Builder, dev: usize, among: Range<usize>) -> Hash {
    let (tx, at) = (wallet.transfer(dev).into_tx(), sim.rng().random_range(among));
    sim.act(at, |node, io| node.submit(tx.clone(), io));
    tx.hash()
}

fn all_reach(sim: &mut Sim<FullNode>, tip: Hash, limit: Duration) {
    let reached = sim.run_until(limit, |sim| sim.nodes().iter().all(|node| node.chain.tip().hash() == tip));
    assert!(reached, "{:?}", sim.nodes().iter().map(FullNode::status).collect::<Vec<_>>());
}

#[test]
fn a_block_of_pooled_transactions_crosses_the_network_without_a_request() {
    for_each_seed(2, |seed| {
        let (mut sim, mut wallet) = (swarm(seed, Conditions::INTERNET), Builder::new(&network()));
        for _ in 0..3 {
            for dev in 0..10 {
                pay(&mut sim, &mut wallet, dev, 0..NODES);
            }
            sim.run_for(5 * SECOND);
            let tip = mine(&mut sim, 0..NODES);
            all_reach(&mut sim, tip, SECOND);
            assert_eq!(sim.nodes()[0].chain.block(tip).unwrap().unwrap().txids().len(), 10);
        }
        assert_eq!(sim.nodes().iter().map(|node| node.body_requests).sum::<usize>(), 0);
    });
}

#[test]
fn miners_that_race_on_lossy_links_agree_in_the_end() {
    for_each_seed(3, |seed| {
        let (mut sim, mut wallet) =
            (swarm(seed, Conditions { loss: 0.02, ..Conditions::INTERNET }), Builder::new(&network()));
        for round in 0..40 {
            pay(&mut sim, &mut wallet, round % 10, round % 10..round % 10 + 1);
            mine(&mut sim, 0..NODES);
            let pause = sim.rng().random_range(0..300);
            sim.run_for(SECOND * pause / 1000);
        }
        let tips = sim.nodes().iter().map(|node| node.chain.tip());
        let best = tips.reduce(|best, tip| if tip.is_better_than(&best) { tip } else { best }).unwrap();
        all_reach(&mut sim, best.hash(), 5 * SECOND);
        assert!(sim.nodes().iter().all(|node| node.penalties == 0));
    });
}

/// Splits the network for `blocks` block times, in which one half mines more than the other.
fn split_and_heal(seed: u64, blocks: usize) {
    let (mut sim, mut wallet) = (swarm(seed, Conditions::INTERNET), Builder::new(&network()));
    let (winners, losers) = (0..NODES / 2, NODES / 2..NODES);
    sim.partition(|index| index < NODES / 2);
    let (mut paid, mut tip) = (Vec::new(), Hash::ZERO);
    for round in 0..blocks {
        paid.extend([pay(&mut sim, &mut wallet, 0, winners.clone()), pay(&mut sim, &mut wallet, 1, losers.clone())]);
        sim.run_for(2 * SECOND);
        tip = mine(&mut sim, winners.clone());
        if round % 2 == 0 {
            mine(&mut sim, losers.clone());
        }
    }
    sim.run_for(2 * SECOND);
    assert!(losers.clone().all(|index| sim.nodes()[index].chain.header(tip).unwrap().is_none()));
    sim.heal();
    if 2 * blocks > 45 {
        wire_up(&mut sim);
    }
    all_reach(&mut sim, tip, 10 * SECOND);

    // What only the losers had mined is pending again, and reaches a miner on the other side.
    sim.run_for(10 * SECOND);
    let tip = mine(&mut sim, winners);
    all_reach(&mut sim, tip, 2 * SECOND);
    for node in sim.nodes() {
        assert!(paid.iter().all(|&tx| matches!(node.chain.tx_status(tx), Ok(TxStatus::Mined { .. }))));
        assert!(!node.status().syncing);
    }
}

#[test]
fn a_short_partition_heals_and_no_transaction_is_lost() {
    for_each_seed(2, |seed| split_and_heal(seed, 5));
}

#[test]
fn a_partition_that_ends_the_connections_heals_too() {
    for_each_seed(1, |seed| split_and_heal(seed, 25));
}

/// The share of a 50 Mbit/s link, 100 ms from `peers` peers, that carries `blocks` to a new node. It counts each
/// block's own bytes once, and all the time from the end of the handshake to the last commit.
fn line_used(blocks: &[FullBlock], peers: usize) -> f64 {
    let conditions = Conditions { latency: Latency::Fixed(SECOND / 20), ..Conditions::INTERNET };
    let mut sim = Sim::new(1, conditions);
    let (late, source) =
        (FullNode::new(&network(), &[], 0, sim.now()), FullNode::new(&network(), blocks, 0, sim.now()));
    sim.add(late);
    for seed in 1..=peers {
        let peer = sim.add(FullNode::over(source.chain.clone(), seed as u64, sim.now()));
        sim.connect(0, peer);
    }
    assert!(sim.run_until(5 * SECOND, |sim| sim.traffic(0).received > 0));
    let began = sim.elapsed();
    all_reach(&mut sim, source.chain.tip().hash(), 600 * SECOND);
    let bytes = |full: &FullBlock| {
        let txs: usize = full.txs.iter().map(|tx| tx.cbor().len() + Hash::ZERO.0.len()).sum();
        txs + animesh_wire::cbor::encode(full.header()).len()
    };
    let bits = 8 * blocks.iter().map(bytes).sum::<usize>();
    let used = bits as f64 / (sim.elapsed() - began).as_secs_f64() / conditions.bits_per_second as f64;
    println!(
        "{} blocks from {peers} peers: {:.1}% of the link, {:.2?}",
        blocks.len(),
        used * 100.0,
        sim.elapsed() - began
    );
    assert_eq!(sim.nodes()[0].penalties, 0);
    used
}

fn transfers(count: usize, per_block: usize) -> Vec<FullBlock> {
    let mut builder = Builder::new(&network());
    let mut block = |done: usize| {
        let txs = builder.transfers(per_block.min(count - done));
        builder.block(txs, Vec::new())
    };
    (0..count).step_by(per_block).map(&mut block).collect()
}

#[test]
fn a_distant_node_fills_its_line_with_transfers() {
    assert!(line_used(&transfers(5000, 1000), 3) >= 0.8);
}

#[test]
#[ignore = "takes minutes: cargo test -p animesh-tests --test sim a_distant_node -- --ignored --nocapture"]
fn a_distant_node_fills_its_line_at_full_length() {
    let chains = [transfers(100_000, MAX_BLOCK_TXS), transfers(20_000, 3), Builder::new(&network()).empty(200_000)];
    let used: Vec<f64> = chains.iter().flat_map(|blocks| [1, 3].map(|peers| line_used(blocks, peers))).collect();
    assert!(used.iter().all(|&used| used >= 0.8), "{used:?}");
}
