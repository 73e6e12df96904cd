//! Random trees of blocks, some of them invalid, in random order, beside a ledger too plain to be wrong.

use std::collections::{BTreeMap, BTreeSet};

use animesh_chain::testing::{Builder, FEE, NOW_MS, key};
use animesh_chain::{Account, Chain, FullBlock, HeaderInfo, Network, Origin, TxStatus, dev_addresses};
use animesh_wire::{Address, Amount, Hash, Header, Height, Share};
use proptest::prelude::*;
use rand::prelude::{IndexedRandom, RngExt, SeedableRng, SmallRng};

use crate::{anm, mine, regtest, tx, verified};

/// A block, with its chain from genesis as the model sees it.
#[derive(Clone)]
pub struct Node {
    builder: Builder,
    pub path: Vec<FullBlock>,
    ledger: BTreeMap<Address, Account>,
    /// Whether every block of `path` is.
    valid: bool,
}

impl Node {
    pub fn tip(&self) -> HeaderInfo {
        self.builder.tip()
    }

    fn pay(&mut self, to: Address, units: u64) {
        self.ledger.entry(to).or_default().balance.0 += units;
    }

    fn child(&self, miner: u8, shares: &mut Vec<Share>, rng: &mut SmallRng) -> Self {
        let mut node = Self { builder: self.builder.clone().miner(miner), ..self.clone() };
        let (mut txs, mut earned) = (Vec::new(), anm(5).0);
        for _ in 0..rng.random_range(0..3) {
            let (dev, to) = (rng.random_range(0..3), dev_addresses()[rng.random_range(0..3)]);
            let sender = node.ledger.get_mut(&key(dev).address()).unwrap();
            let (mut nonce, mut value) = (sender.nonce, rng.random_range(0..=sender.balance.0 / 2));
            match rng.random_range(0..40) {
                0 => (node.valid, nonce) = (false, nonce + 1),
                1 => (node.valid, value) = (false, sender.balance.0),
                _ => *sender = Account { balance: Amount(sender.balance.0 - value - FEE.0), nonce: nonce + 1 },
            }
            txs.push(verified(tx(dev, nonce, |tx| (tx.to, tx.value) = (Some(to), Amount(value)))));
            node.pay(to, value);
            earned += FEE.0;
        }

        shares.push(node.builder.share());
        let parents: Vec<_> = self.path.iter().map(|block| block.header().parent).chain([self.tip().hash()]).collect();
        let is_payable = |share: &Share| {
            parents.iter().rev().take(8).any(|&parent| parent == Header::from_cbor(share.body()).unwrap().parent)
                && !self.path.iter().any(|block| block.shares.contains(share))
        };
        let chosen = shares.choose(rng).filter(|share| is_payable(share) || rng.random_ratio(1, 25));
        if let Some(share) = chosen {
            node.valid &= is_payable(share);
            node.pay(Header::from_cbor(share.body()).unwrap().coinbase, 250_000_000);
            earned += 31_250_000;
        }
        node.pay(node.builder.coinbase(), earned);
        node.path.push(node.builder.block(txs, chosen.into_iter().cloned().collect()));
        node
    }
}

/// Genesis and `size` blocks, each after its parent.
pub fn tree(size: u8, rng: &mut SmallRng) -> Vec<Node> {
    let network = Network::regtest();
    let ledger = network.allocations.iter().map(|(&address, &balance)| (address, Account { balance, nonce: 0 }));
    let mut nodes = vec![Node { builder: Builder::new(&network), path: vec![], ledger: ledger.collect(), valid: true }];
    let mut shares = Vec::new();
    for miner in 0..size {
        let mut parents =
            nodes.iter().rev().filter(|node| node.valid || rng.random_ratio(2, 3)).take(4).collect::<Vec<_>>();
        parents.truncate(rng.random_range(1..=4));
        nodes.push(parents.last().unwrap().child(miner, &mut shares, rng));
    }
    nodes
}

/// The tree's blocks in a random order that has each after its parent, cut into batches.
pub fn batches(nodes: &[Node], rng: &mut SmallRng) -> Vec<Vec<FullBlock>> {
    let mut waiting: Vec<_> = nodes.iter().filter_map(|node| node.path.last().cloned()).collect();
    let (mut given, mut batches) = (BTreeSet::from([nodes[0].tip().hash()]), vec![vec![]]);
    while !waiting.is_empty() {
        let ready: Vec<_> = (0..waiting.len()).filter(|&i| given.contains(&waiting[i].header().parent)).collect();
        // Mostly the newest, so that one branch runs ahead and another then overtakes it.
        let block = waiting.remove(*if rng.random_ratio(3, 4) { ready.last() } else { ready.choose(rng) }.unwrap());
        given.insert(block.hash());
        batches.last_mut().unwrap().push(block);
        if rng.random_ratio(1, 3) {
            batches.push(vec![]);
        }
    }
    batches
}

/// Imports a batch, going on after each block that is refused.
pub fn import_all(chain: &Chain, mut batch: &[FullBlock]) -> Result<(), animesh_chain::StoreError> {
    while !batch.is_empty() {
        batch = batch.get(chain.import(batch.to_vec(), NOW_MS)?.stored + 1..).unwrap_or_default();
    }
    Ok(())
}

/// The best valid node among genesis and the `given` blocks.
pub fn best<'n>(nodes: &'n [Node], given: &[Vec<FullBlock>]) -> &'n Node {
    let given: BTreeSet<Hash> = given.iter().flatten().map(FullBlock::hash).collect();
    let candidates =
        nodes.iter().filter(|node| node.valid && (node.path.is_empty() || given.contains(&node.tip().hash())));
    candidates.max_by_key(|node| (node.path.len(), std::cmp::Reverse(node.tip().hash()))).unwrap()
}

#[track_caller]
pub fn assert_is_at(chain: &Chain, best: &Node, nodes: &[Node]) {
    assert_eq!(chain.tip(), best.tip());
    let mut coins = 0;
    for address in nodes.iter().flat_map(|node| node.ledger.keys()).collect::<BTreeSet<_>>() {
        let account = chain.account(*address).unwrap();
        assert_eq!(account, best.ledger.get(address).copied().unwrap_or_default());
        coins += account.balance.0;
    }
    let issued: u64 = best.path.iter().map(|block| anm(5).0 + 281_250_000 * block.shares.len() as u64).sum();
    assert_eq!(coins, anm(10_000_000).0 + issued);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: crate::seeds(24).end as u32,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        max_shrink_iters: 0,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_ledger_is_a_plain_replay_of_the_best_valid_chain(seed: u64, size in 10..50_u8) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (nodes, (chain, _)) = (tree(size, &mut rng), regtest());
        let batches = batches(&nodes, &mut rng);
        for (done, batch) in batches.iter().enumerate() {
            for tx in batch.iter().flat_map(|block| &block.txs).filter(|_| rng.random_ratio(1, 3)) {
                let _ = chain.admit_tx(tx.tx().clone(), Origin::Peer, 0);
            }
            import_all(&chain, batch).unwrap();
            assert_is_at(&chain, best(&nodes, &batches[..=done]), &nodes);
        }

        let best = best(&nodes, &batches);
        for block in batches.iter().flatten() {
            let (height, on_best): (Height, _) = (block.header().height, best.path.contains(block));
            prop_assert_eq!(crate::is_on_best_chain(&chain, block), on_best);
            for tx in &block.txs {
                let mined = chain.tx_status(tx.hash()) == Ok(TxStatus::Mined { height, block: block.hash() });
                prop_assert_eq!(mined, on_best);
            }
        }
        // Whatever the reorganisations left in the pools makes a valid block.
        mine(&chain);
        chain.verify(|_| ()).unwrap();
    }
}
