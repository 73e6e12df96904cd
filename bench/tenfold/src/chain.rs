//! What the chain takes in: pending transactions, blocks, reorganisations and network files.

use std::sync::LazyLock;

use animesh_chain::testing::{Builder, NOW_MS, key, transfer};
use animesh_chain::{Chain, ChainOptions, Network, Origin};
use animesh_wire::limits::MAX_BLOCK_TXS;
use animesh_wire::{Address, Amount, Tx};

use crate::{Case, Work, case};

pub const CASES: &[Case] = &[
    case("mempool: one sender's transactions, the last first", 1000, backwards),
    case("chain: transactions in a block", MAX_BLOCK_TXS, block),
    case("chain: blocks that a reorganisation takes back", 2000, reorganisation),
    case("network file: allocations", 50_000, network_file),
];

fn chain() -> Chain {
    Chain::in_memory(Network::regtest(), ChainOptions::default()).unwrap()
}

fn backwards(count: usize) -> Work {
    static TXS: LazyLock<Vec<Tx>> = LazyLock::new(|| {
        (0..1000).map(|nonce| transfer(&Network::regtest(), key(0), Address::ZERO, nonce, Amount(1))).collect()
    });
    let (chain, txs) = (chain(), TXS[..count].to_vec());
    Box::new(move || txs.into_iter().rev().for_each(|tx| chain.admit_tx(tx, Origin::Peer, NOW_MS).unwrap()))
}

fn block(count: usize) -> Work {
    let (chain, mut builder) = (chain(), Builder::new(&Network::regtest()));
    let txs = builder.transfers(count);
    let block = builder.block(txs, Vec::new());
    Box::new(move || assert_eq!(chain.import(vec![block], NOW_MS).unwrap().stored, 1))
}

fn reorganisation(count: usize) -> Work {
    let (chain, branch) = (chain(), |miner, length| Builder::new(&Network::regtest()).miner(miner).empty(length));
    chain.import(branch(1, count), NOW_MS).unwrap();
    let longer = branch(2, count + 1);
    Box::new(move || assert_eq!(chain.import(longer, NOW_MS).unwrap().reorg_depth, count as u64))
}

fn network_file(count: usize) -> Work {
    let address = |n: usize| Address::of_key(animesh_wire::SigAlg::ML_DSA_65, &n.to_be_bytes());
    let text =
        Network { allocations: (0..count).map(|n| (address(n), Amount(1))).collect(), ..Network::regtest() }.to_toml();
    Box::new(move || assert_eq!(Network::from_toml(&text).unwrap().allocations.len(), count))
}
