//! A model test of the user's payments, through submissions, replacements, gaps, full mempools, blocks,
//! reorganisations, restarts and power cuts.
//!
//! An acknowledged payment is mined, or is pending, unless another transaction has spent its nonce.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::LazyLock;

use animesh_chain::testing::{self, Builder, FEE, NOW_MS, key};
use animesh_chain::{Account, Chain, ChainOptions, Delay, FullBlock, Network, Origin, Rejection, StoreError, TxStatus};
use animesh_handshake::SecretKey;
use animesh_wire::{Address, Amount, Hash, Tx, TxFields};
use rand::prelude::*;

use crate::disk::Disk;
use crate::{RECIPIENT, anm, import, mine, regtest_with, seeds, tx};

/// The user's accounts, which hold only what `BANK` gives them.
static OWN: LazyLock<[SecretKey; 3]> = LazyLock::new(|| [1, 2, 3].map(|n| SecretKey::from_seed(&[n; 32])));
const BANK: usize = 0;
/// Room for eight transfers, so that most of them meet a limit.
const MEMPOOL_BYTES: usize = 8 * 5_500;

/// The state after one block of the best chain.
#[derive(Clone)]
struct Tip {
    builder: Builder,
    accounts: BTreeMap<Address, Account>,
    /// The transaction that spent each nonce.
    spent: BTreeMap<(Address, u64), Hash>,
}

impl Tip {
    fn account(&self, address: Address) -> Account {
        self.accounts.get(&address).copied().unwrap_or_default()
    }

    /// Says whether `tx` is valid here.
    fn apply(&mut self, tx: &Tx) -> bool {
        let Account { balance, nonce } = self.account(tx.from);
        let left = balance.checked_sub(Amount(tx.value.0 + tx.fee.0)).filter(|_| nonce == tx.nonce);
        let Some(balance) = left else { return false };
        self.accounts.insert(tx.from, Account { balance, nonce: nonce + 1 });
        self.accounts.entry(tx.to.unwrap()).or_default().balance.0 += tx.value.0;
        self.spent.insert((tx.from, nonce), tx.hash());
        true
    }
}

struct Payment {
    tx: Tx,
    /// Whether it was another transaction that spent its nonce, when that was last spent.
    outspent: bool,
}

struct World {
    rng: SmallRng,
    disk: Disk,
    chain: Chain,
    best: Vec<Tip>,
    /// All that has been signed, which another miner may have.
    signed: Vec<Tx>,
    acknowledged: Vec<Payment>,
    /// How often each situation came about.
    seen: BTreeMap<&'static str, usize>,
}

fn open(disk: &Disk) -> Chain {
    let options = ChainOptions { pool_bytes: MEMPOOL_BYTES, pool_txs_per_sender: 4, ..ChainOptions::default() };
    Chain::on_backend(disk.clone(), Network::regtest(), options).unwrap()
}

impl World {
    fn new(seed: u64) -> Self {
        let (network, disk) = (Network::regtest(), Disk::default());
        let accounts = network.allocations.iter().map(|(&address, &balance)| (address, Account { balance, nonce: 0 }));
        let genesis = Tip { builder: Builder::new(&network), accounts: accounts.collect(), spent: BTreeMap::new() };
        let (signed, acknowledged, seen) = Default::default();
        Self {
            rng: SmallRng::seed_from_u64(seed),
            chain: open(&disk),
            disk,
            best: vec![genesis],
            signed,
            acknowledged,
            seen,
        }
    }

    fn tip(&self) -> &Tip {
        self.best.last().unwrap()
    }

    fn note(&mut self, situation: &'static str) {
        *self.seen.entry(situation).or_default() += 1;
    }

    fn sign(&mut self, key: &SecretKey, to: Address, nonce: u64, value: Amount, fee: u64) -> Tx {
        let fields = testing::fields(&Network::regtest(), key.address(), to, nonce, value);
        // No two are the same payment.
        let tx = key.sign_tx(TxFields { fee: Amount(fee + self.signed.len() as u64), ..fields });
        self.signed.push(tx.clone());
        tx
    }

    /// Runs `work`, now and then with a power cut in the middle of it, and says whether it returned.
    fn write(&mut self, work: impl Fn(&Chain) -> Result<(), StoreError>) -> bool {
        if !self.rng.random_ratio(1, 12) {
            return work(&self.chain).map(|()| true).unwrap();
        }
        self.disk.fail_from(self.disk.changes() + self.rng.random_range(0..24), ErrorKind::Other);
        let returned = work(&self.chain).is_ok();
        self.note(if returned { "a power cut after a commit" } else { "a power cut in a commit" });
        self.disk = self.disk.after_power_cut(&mut self.rng);
        self.chain = open(&self.disk);
        returned
    }

    fn admit(&mut self, tx: &Tx, origin: Origin) -> bool {
        let admitted = self.chain.admit_tx(tx.clone(), origin, 0);
        if admitted == Err(Rejection::PoolFull) && self.tip().clone().apply(tx) {
            let minable: u64 = self.chain.template(RECIPIENT, NOW_MS).txs.iter().map(|tx| tx.size()).sum();
            assert!(minable + tx.size() > MEMPOOL_BYTES as u64, "it is kept out by what cannot be mined");
            self.note("a full mempool");
        }
        matches!(admitted, Ok(()) | Err(Rejection::Known))
    }

    fn submit(&mut self, tx: Tx) {
        if self.admit(&tx, Origin::Local) && self.write(|chain| chain.keep_local(std::slice::from_ref(&tx), &[])) {
            self.acknowledged.push(Payment { tx, outspent: false });
        }
    }

    /// Replaces the best chain from `height` on with `count` blocks, of what is valid among those that `pick` gives.
    fn extend(&mut self, height: usize, count: usize, mut pick: impl FnMut(&mut Self) -> Vec<Tx>) {
        self.best.truncate(height);
        let mut blocks: Vec<FullBlock> = Vec::new();
        for _ in 0..count {
            let mut tip = self.tip().clone();
            let txs = pick(self).into_iter().filter(|tx| tip.apply(tx)).map(testing::unsigned).collect();
            tip.builder = tip.builder.miner(self.rng.random());
            blocks.push(tip.builder.block(txs, Vec::new()));
            self.best.push(tip);
        }
        while !self.write(|chain| chain.import(blocks.clone(), NOW_MS).map(|done| assert_eq!(done.refused, None))) {}
        assert_eq!(self.chain.tip(), self.tip().builder.tip());
    }

    fn mine_own_block(&mut self) {
        let txs = Vec::from_iter(self.chain.template(RECIPIENT, NOW_MS).txs.iter().map(|tx| tx.tx().clone()));
        self.extend(self.best.len(), 1, |_| txs.clone());
        assert!(txs.iter().all(|tx| self.tip().spent[&(tx.from, tx.nonce)] == tx.hash()));
    }

    fn some_signed(&mut self) -> Vec<Tx> {
        let share = *[0.0, 0.3, 0.9].choose(&mut self.rng).unwrap();
        self.signed.iter().filter(|_| self.rng.random_bool(share)).cloned().collect()
    }

    fn fund(&mut self, to: Address, value: Amount) {
        let funding = self.sign(key(BANK), to, self.tip().account(key(BANK).address()).nonce, value, FEE.0);
        self.extend(self.best.len(), 1, |_| vec![funding.clone()]);
    }

    fn step(&mut self) {
        let (own, value) = (OWN.choose(&mut self.rng).unwrap(), anm(self.rng.random_range(1..30)));
        let (next, fee) = (self.chain.next_nonce(own.address()).unwrap(), FEE.0 * self.rng.random_range(1..6));
        let pending = self.rng.random_range(self.tip().account(own.address()).nonce..=next);
        match self.rng.random_range(0..100) {
            kind @ 0..48 => {
                let nonce = match kind {
                    0..32 => next,
                    32..40 => pending,
                    _ => next + self.rng.random_range(1..4),
                };
                let payment = self.sign(own, RECIPIENT, nonce, value, fee);
                self.submit(payment);
            }
            48..52 => {
                if let Some(again) = self.acknowledged.choose(&mut self.rng).map(|payment| payment.tx.clone()) {
                    self.submit(again);
                }
            }
            52..56 => {
                let from_another_wallet = self.sign(own, RECIPIENT, pending, value, fee);
                self.admit(&from_another_wallet, Origin::Peer);
            }
            56..64 => {
                let gap = self.rng.random_range(0..2);
                for peer in (1..4).map(key).cycle().take(self.rng.random_range(1..10)) {
                    let nonce = self.chain.next_nonce(peer.address()).unwrap() + gap * self.rng.random_range(1..9);
                    let flood = self.sign(peer, RECIPIENT, nonce, Amount(1), fee * 10);
                    self.admit(&flood, Origin::Peer);
                }
            }
            64..76 => self.fund(own.address(), anm(100)),
            76..84 => self.mine_own_block(),
            84..88 => self.extend(self.best.len(), 1, Self::some_signed),
            88..94 => {
                let height = self.rng.random_range(1..=self.best.len());
                self.extend(height, self.best.len() - height + 1, Self::some_signed);
            }
            94..97 => {
                self.chain.expire(u64::MAX);
                self.chain.local_pending().unwrap();
            }
            _ => {
                self.disk = Disk::holding(self.disk.bytes());
                self.chain = open(&self.disk);
            }
        }
    }

    fn check(&mut self) {
        let (chain, tip) = (&self.chain, self.best.last().unwrap());
        let minable = Vec::from_iter(chain.template(RECIPIENT, NOW_MS).txs.iter().map(|tx| tx.hash()));
        for Payment { tx, outspent } in &mut self.acknowledged {
            let (status, spender) = (chain.tx_status(tx.hash()).unwrap(), tip.spent.get(&(tx.from, tx.nonce)));
            *outspent = spender.map_or(*outspent, |&spender| spender != tx.hash());
            let situation = match spender {
                Some(_) if *outspent => (status == TxStatus::Unknown).then_some("outspent"),
                Some(_) => matches!(status, TxStatus::Mined { .. }).then_some("mined"),
                None if *outspent => continue,
                None => {
                    assert_eq!(chain.tx(tx.hash()).unwrap().as_ref(), Some(&*tx));
                    assert_ne!(chain.next_nonce(tx.from).unwrap(), tx.nonce);
                    let delay = chain.tx_delay(tx.hash());
                    assert_eq!(delay.is_none(), minable.contains(&tx.hash()), "nonce {}: {delay:?}", tx.nonce);
                    (status == TxStatus::Pending).then_some(match delay {
                        None => "ready",
                        Some(Delay::Gap { .. }) => "behind a gap",
                        Some(Delay::Funds { .. }) => "unfunded",
                        Some(Delay::Room) => "without room",
                        Some(Delay::Replaced { .. }) => "replaced",
                    })
                }
            };
            let situation =
                situation.unwrap_or_else(|| panic!("nonce {} is {status:?}, spent by {spender:?}", tx.nonce));
            *self.seen.entry(situation).or_default() += 1;
        }
    }

    /// With funds, and with its gaps filled, the node mines all that it has acknowledged by itself.
    fn settle(&mut self) {
        OWN.iter().for_each(|own| self.fund(own.address(), anm(100_000)));
        for _ in 0..200 {
            let is_open = |payment: &&Payment| self.chain.tx_status(payment.tx.hash()) == Ok(TxStatus::Pending);
            let Some(open) = self.acknowledged.iter().find(is_open).map(|payment| payment.tx.clone()) else { return };
            let next = self.chain.next_nonce(open.from).unwrap();
            if next < open.nonce {
                let own = OWN.iter().find(|own| own.address() == open.from).unwrap();
                let filler = self.sign(own, RECIPIENT, next, Amount(1), FEE.0);
                self.submit(filler);
            }
            self.mine_own_block();
            self.check();
        }
        panic!("a payment that can be mined stays pending");
    }
}

#[test]
fn what_is_acknowledged_is_mined_or_pending_until_its_nonce_is_spent() {
    let mut seen = BTreeMap::new();
    for seed in seeds(6) {
        println!("seed {seed}");
        let mut world = World { seen, ..World::new(seed) };
        for _ in 0..200 {
            world.step();
            world.check();
        }
        world.settle();
        world.chain.verify(|_| ()).unwrap();
        seen = world.seen;
    }
    assert_eq!(seen.len(), 10, "some situation never came about: {seen:?}");
}

#[test]
fn a_reorganisation_returns_more_payments_than_the_mempool_holds() {
    let (chain, mut rival) = regtest_with(ChainOptions { pool_bytes: 3 * 5_500, ..ChainOptions::default() });
    let payments = Vec::from_iter((0..20).map(|nonce| tx(0, nonce, |_| ())));
    // A node without a data directory does not write its submissions down.
    for pair in payments.chunks(2) {
        pair.iter().for_each(|payment| chain.admit_tx(payment.clone(), Origin::Local, 0).unwrap());
        mine(&chain);
    }
    assert_eq!(import(&chain, rival.empty(11)).returned, payments[..3]);
    assert_eq!((chain.next_nonce(payments[0].from), chain.tx_delay(payments[19].hash())), (Ok(20), Some(Delay::Room)));
    let mined = Vec::from_iter((0..7).flat_map(|_| mine(&chain).txs).map(|tx| tx.into_tx()));
    assert_eq!(mined, payments);
}
