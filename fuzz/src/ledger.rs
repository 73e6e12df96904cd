//! The real chain and its pools, given blocks on any parent with any contents, mined so that the rules are reached.
//!
//! The best chain replays on a second, plain ledger to the same accounts, the store passes its own check, and a block
//! made from the pool is always accepted.

use std::collections::BTreeMap;

use animesh_chain::testing::{key, unsigned};
use animesh_chain::{Chain, ChainOptions, FullBlock, HeaderInfo, Network, Origin, Target, dev_addresses, solve};
use animesh_wire::*;

use crate::check::is_one_line;
use crate::input::Input;
pub use crate::samples::noise as seeds;
use crate::samples::{NETWORK, NOW_MS, hash};

const ACCOUNTS: usize = 3;

struct World {
    chain: Chain,
    stored: Vec<HeaderInfo>,
    txs: Vec<Tx>,
    shares: Vec<Share>,
}

pub fn run(input: &mut Input) {
    let balance = Amount(input.pick(&[1_000_000, 1_000_000, 60_000, u64::MAX / 4]));
    let allocations = dev_addresses()[..ACCOUNTS].iter().map(|&address| (address, balance)).collect();
    let network = Network { allocations, genesis_time_ms: NOW_MS - 100_000, ..NETWORK.clone() };
    let (pool_bytes, max_reorg_depth) = (input.pick(&[1 << 20, 40_000]), input.pick(&[None, None, Some(2)]));
    let options =
        ChainOptions { pool_bytes, pool_txs_per_sender: 4, pool_shares: 4, max_reorg_depth, ..ChainOptions::default() };
    let chain = Chain::in_memory(network, options).unwrap();
    let mut world = World { stored: vec![chain.tip()], chain, txs: Vec::new(), shares: Vec::new() };
    for _ in 0..24 {
        if !input.is_empty() {
            world.step(input);
        }
    }
    world.mine_pool();
    world.audit();
}

fn address(input: &mut Input) -> Address {
    dev_addresses()[input.below(ACCOUNTS + 1)]
}

impl World {
    fn step(&mut self, input: &mut Input) {
        let outcome = match input.below(10) {
            0..=2 => {
                let sender = input.below(ACCOUNTS);
                let tx = key(sender).sign_tx(self.fields(
                    sender,
                    self.chain.next_nonce(key(sender).address()).unwrap(),
                    input,
                ));
                self.txs.push(tx.clone());
                self.chain.admit_tx(tx, input.pick(&[Origin::Peer, Origin::Local]), NOW_MS)
            }
            3 => {
                let share = self.share(input);
                self.chain.admit_share(share, input.pick(&[None, Some(ConnectionId(1))]), NOW_MS)
            }
            4 => return self.mine_pool(),
            _ => {
                let mut parent = self.parent(input);
                let batch = (0..input.pick(&[1, 1, 2, 3])).map(|_| {
                    let block = self.block(parent, input);
                    parent = parent.child(self.chain.network(), *block.header()).unwrap_or(parent);
                    block
                });
                let batch = batch.collect();
                self.import(batch).map_or(Ok(()), Err)
            }
        };
        _ = outcome.map_err(is_one_line);
    }

    fn import(&mut self, batch: Vec<FullBlock>) -> Option<animesh_chain::Rejection> {
        let (before, hashes) = (self.chain.tip(), Vec::from_iter(batch.iter().map(FullBlock::hash)));
        let imported = self.chain.import(batch, NOW_MS).unwrap();
        assert!(!before.is_better_than(&self.chain.tip()), "the tip has fallen back");
        self.stored.extend(hashes.into_iter().filter_map(|hash| self.chain.header(hash).unwrap()));
        imported.refused.map(|refused| refused.rule)
    }

    fn mine_pool(&mut self) {
        let block = self.chain.template(Address::ZERO, NOW_MS).mine();
        // A tip at the edge of the future leaves no time for a child yet.
        if !animesh_chain::is_from_the_future(block.header(), NOW_MS) {
            assert_eq!(self.import(vec![block.clone()]), None, "our own block is refused");
            assert_eq!(self.chain.tip().hash(), block.hash());
        }
    }

    fn parent(&self, input: &mut Input) -> HeaderInfo {
        if input.flag() { input.pick(&self.stored) } else { self.chain.tip() }
    }

    fn fields(&self, sender: usize, nonce: u64, input: &mut Input) -> TxFields {
        let mut fields = animesh_chain::testing::fields(
            self.chain.network(),
            key(sender).address(),
            address(input),
            nonce,
            Amount(1),
        );
        match input.below(12) {
            1 => fields.nonce = input.number(),
            2 => (fields.nonce, fields.fee) = (nonce.saturating_sub(1), Amount(input.pick(&[10_999, 11_000, 50_000]))),
            3 => fields.nonce += 1,
            4 => fields.fee = Amount(input.number()),
            5 => fields.value = Amount(input.number()),
            6 => fields.value = Amount(self.chain.account(fields.from).unwrap().balance.0.saturating_sub(fields.fee.0)),
            7 => {
                let payload = cbor::encode(&BlobInfo { commitment: hash(1), ns: 1, size: input.byte().into() });
                (fields.to, fields.value, fields.gas, fields.payload) = (None, Amount::ZERO, u64::MAX, payload.into());
            }
            _ => {}
        }
        fields
    }

    fn header_fields(&self, parent: HeaderInfo, input: &mut Input) -> HeaderFields {
        let mut fields = parent.next_fields(self.chain.network(), address(input), parent.header.timestamp + 1_000);
        match input.byte() {
            1 => fields.height = Height(input.number()),
            2 => fields.theta_micro = input.number(),
            3 => fields.timestamp = input.number(),
            4 => fields.timestamp = NOW_MS + 59_900 + u64::from(input.byte()),
            5 => fields.parent = hash(1),
            6 => fields.mix_seed = hash(1),
            _ => {}
        }
        fields
    }

    fn share(&mut self, input: &mut Input) -> Share {
        let fields = self.header_fields(self.parent(input), input);
        let (block, share) = (Target::of(NETWORK.theta_micro), Target::of(NETWORK.theta_micro - NETWORK.share_gap));
        let mut headers = (u64::from(input.byte()) << 8..).map(|nonce| Header::new(HeaderFields { nonce, ..fields }));
        let header = headers.find(|it| share.is_met_by(it.hash()) && !block.is_met_by(it.hash())).unwrap();
        self.shares.push(match input.byte() {
            1 => Share::new(input.number(), &header.hashed_bytes(), &header.hash().0),
            2 => Share::new(Share::HASH_TYPE, &cbor::encode(&header), &header.hash().0),
            3 => Share::new(Share::HASH_TYPE, &header.hashed_bytes(), &hash(1).0),
            4 => Share::of_header(&Header::new(fields)),
            _ => Share::of_header(&header),
        });
        self.shares[self.shares.len() - 1].clone()
    }

    /// Its transactions are signed only so that the store's own check passes, and are new or seen before.
    fn block(&mut self, parent: HeaderInfo, input: &mut Input) -> FullBlock {
        let mut nonces = Vec::from_iter((0..ACCOUNTS).map(|n| self.chain.account(key(n).address()).unwrap().nonce));
        let txs = input.list(2, |input| match input.below(ACCOUNTS + 1) {
            ACCOUNTS => self.txs.get(input.below(self.txs.len())).cloned(),
            sender => {
                nonces[sender] += 1;
                self.txs.push(key(sender).sign_tx(self.fields(sender, nonces[sender] - 1, input)));
                self.txs.last().cloned()
            }
        });
        let is_sound = |tx: &Tx| tx.value.checked_add(tx.fee).is_some();
        let txs = Vec::from_iter(txs.into_iter().flatten().filter(is_sound).map(unsigned));
        let shares = input.list(1, |input| match self.shares.get(input.below(2 * self.shares.len())) {
            Some(share) => share.clone(),
            None => self.share(input),
        });
        let (txids, proofids) =
            (Vec::from_iter(txs.iter().map(|tx| tx.hash())), Vec::from_iter(shares.iter().map(Share::id)));
        let blobs = Vec::from_iter(txs.iter().filter_map(|tx| Some(tx.blob()?.commitment)));
        let [tx_root, proofs_root, da_root] = [&txids, &proofids, &blobs].map(|list| merkle_root(list));
        let fields = HeaderFields { tx_root, proofs_root, da_root, ..self.header_fields(parent, input) };
        let header = solve(&fields, Target::of(NETWORK.theta_micro), 0..u64::MAX).unwrap();
        FullBlock { block: Block::new(header, txids, proofids).unwrap(), txs, shares }
    }

    fn audit(&self) {
        let network = self.chain.network();
        let mut ledger: BTreeMap<_, _> = network.allocations.iter().map(|(&to, amount)| (to, (amount.0, 0))).collect();
        let (mut tip, mut paid) = (HeaderInfo::genesis(network), Vec::new());
        for height in 1..=self.chain.tip().height().0 {
            let hash = self.chain.header_at(Height(height)).unwrap().unwrap().hash();
            let full = self.chain.full_block(hash).unwrap().unwrap();
            tip = tip.child(network, *full.header()).unwrap();
            let mut earned = network.block_reward.0;
            for tx in &full.txs {
                let (balance, nonce) = ledger.entry(tx.from).or_default();
                assert_eq!(tx.nonce, *nonce);
                (*balance, *nonce) = (balance.checked_sub(tx.value.0 + tx.fee.0).expect("it is overdrawn"), *nonce + 1);
                tx.to.into_iter().for_each(|to| ledger.entry(to).or_default().0 += tx.value.0);
                earned += tx.fee.0;
            }
            for share in &full.shares {
                let header = Header::from_cbor(share.body()).unwrap();
                assert!(!paid.contains(&header), "the same work is paid twice");
                paid.push(header);
                ledger.entry(header.coinbase).or_default().0 += network.share_reward.0;
                earned += network.share_reward.0 / 8;
            }
            ledger.entry(full.header().coinbase).or_default().0 += earned;
        }
        for (address, expected) in ledger {
            let account = self.chain.account(address).unwrap();
            assert_eq!((account.balance.0, account.nonce), expected);
        }
        self.chain.verify(|_| {}).unwrap();
    }
}
