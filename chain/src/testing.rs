//! Valid chains and forks, made quickly and without a store, for tests and benchmarks.

use std::sync::{Arc, LazyLock};

use animesh_handshake::SecretKey;
use animesh_wire::{Address, Amount, Header, HeaderFields, Share, Tx, TxFields};

use crate::rules::share::share_target;
use crate::{DEV_ACCOUNTS, FullBlock, HeaderInfo, Network, Target, Template, VerifiedTx, dev_addresses, dev_key};

/// A clock, in the year 2100, for which no built block is in the future.
pub const NOW_MS: u64 = 4_102_444_800_000;
/// The fee of each transfer made here. It meets the relay floor with any signature algorithm.
pub const FEE: Amount = Amount(10_000);

/// The key of `dev<n>`, derived once.
pub fn key(n: usize) -> &'static SecretKey {
    static KEYS: LazyLock<[SecretKey; DEV_ACCOUNTS]> = LazyLock::new(|| std::array::from_fn(dev_key));
    &KEYS[n]
}

/// The fields of a plain transfer.
pub fn fields(network: &Network, from: Address, to: Address, nonce: u64, value: Amount) -> TxFields {
    let (chain_id, gas) = (network.chain_id, TxFields::least_gas(0));
    TxFields { chain_id, from, to: Some(to), nonce, gas, fee: FEE, value, payload: Default::default() }
}

/// A plain transfer.
pub fn transfer(network: &Network, key: &SecretKey, to: Address, nonce: u64, value: Amount) -> Tx {
    key.sign_tx(fields(network, key.address(), to, nonce, value))
}

/// Takes a transaction's signature on trust, where signing would be too slow or would make its hash vary.
pub fn unsigned(tx: Tx) -> VerifiedTx {
    VerifiedTx::trusted(tx)
}

/// The end of a chain that grows by one block every two seconds from genesis. A clone is a fork.
#[derive(Clone, Debug)]
pub struct Builder {
    network: Arc<Network>,
    tip: HeaderInfo,
    coinbase: Address,
    nonces: [u64; DEV_ACCOUNTS],
    /// The header nonce at which the search for a share goes on.
    share_nonce: u64,
    transfers: usize,
}

impl Builder {
    /// Starts at the genesis of a network that funds the dev accounts.
    pub fn new(network: &Network) -> Self {
        let (tip, network) = (HeaderInfo::genesis(network), Arc::new(network.clone()));
        Self { network, tip, coinbase: Address::ZERO, nonces: [0; DEV_ACCOUNTS], share_nonce: 0, transfers: 0 }.miner(0)
    }

    /// Goes on with another coinbase, and so with other blocks than its clones.
    #[must_use]
    pub fn miner(self, n: u8) -> Self {
        Self { coinbase: Address([n ^ 0xa5; 34]), ..self }
    }

    /// Whom its blocks and shares pay.
    pub fn coinbase(&self) -> Address {
        self.coinbase
    }

    /// The last block.
    pub fn tip(&self) -> HeaderInfo {
        self.tip
    }

    /// The time of the last block.
    pub fn now_ms(&self) -> u64 {
        self.tip.header.timestamp
    }

    /// The next transfer of `dev<n>`: one base unit, to the account after it.
    pub fn transfer(&mut self, dev: usize) -> VerifiedTx {
        self.nonces[dev] += 1;
        let to = dev_addresses()[(dev + 1) % DEV_ACCOUNTS];
        VerifiedTx::trusted(transfer(&self.network, key(dev), to, self.nonces[dev] - 1, Amount(1)))
    }

    /// `count` transfers, from each dev account in turn.
    pub fn transfers(&mut self, count: usize) -> Vec<VerifiedTx> {
        self.transfers += count;
        (self.transfers - count..self.transfers).map(|n| self.transfer(n % DEV_ACCOUNTS)).collect()
    }

    /// A new share on the tip, which is not also a block.
    pub fn share(&mut self) -> Share {
        let fields = self.next_fields();
        let (block, share) = (Target::of(fields.theta_micro), share_target(&self.network, fields.theta_micro));
        assert_ne!(block, share, "the network has no shares");
        loop {
            self.share_nonce += 1;
            let header = Header::new(HeaderFields { nonce: self.share_nonce, ..fields });
            if share.is_met_by(header.hash()) && !block.is_met_by(header.hash()) {
                return Share::of_header(&header);
            }
        }
    }

    /// The next block, unsolved, with contents that are not checked.
    pub fn template(&self, txs: Vec<VerifiedTx>, shares: Vec<Share>) -> Template {
        Template::new(&self.network, self.next_fields(), txs, shares)
    }

    /// Mines a template whose header follows the tip, and moves on to it.
    pub fn mine(&mut self, template: &Template) -> FullBlock {
        let block = template.mine();
        self.tip = self.tip.child(&self.network, *block.header()).expect("the template follows the tip");
        block
    }

    /// Mines the next block, with contents that are not checked.
    pub fn block(&mut self, txs: Vec<VerifiedTx>, shares: Vec<Share>) -> FullBlock {
        self.mine(&self.template(txs, shares))
    }

    /// Mines `count` empty blocks.
    pub fn empty(&mut self, count: usize) -> Vec<FullBlock> {
        (0..count).map(|_| self.block(Vec::new(), Vec::new())).collect()
    }

    fn next_fields(&self) -> HeaderFields {
        let step = self.network.retarget.map_or(2_000, |retarget| retarget.block_time_ms);
        self.tip.next_fields(&self.network, self.coinbase, self.now_ms() + step)
    }
}
