//! Networks: the parameters that all nodes of a chain share, and the genesis header that commits to them.
//!
//! Two nodes have the same genesis hash exactly if they agree on everything that decides a block's validity, apart
//! from checkpoints. The name, seeds, allow list and mailbox are not hashed, so they can change on a live chain.

mod file;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use animesh_handshake::SecretKey;
use animesh_wire::cbor::{self, Encode, Map};
use animesh_wire::{Address, Amount, Hash, Header, HeaderFields, Height, NetworkId, NodeId, SigAlg};

pub use file::NetworkError;

/// How many accounts the built-in networks fund: `dev0` to `dev9`.
pub const DEV_ACCOUNTS: usize = 10;

/// What each account of a built-in or generated network starts with.
const STARTING_BALANCE: Amount = Amount(1_000_000 * Amount::ANM.0);
/// The first moment of 2025.
const BUILT_IN_GENESIS_TIME: u64 = 1_735_689_600_000;
const GENESIS_DOMAIN: &[u8] = b"animica/1 genesis";

/// The key of the built-in networks' account `dev<n>`. Anyone can derive it, so it must never hold anything of worth.
pub fn dev_key(n: usize) -> SecretKey {
    SecretKey::from_seed(&Hash::of(format!("animesh dev account {n}").as_bytes()).0)
}

/// The addresses of `dev0` to `dev9`.
pub fn dev_addresses() -> &'static [Address; DEV_ACCOUNTS] {
    static ADDRESSES: LazyLock<[Address; DEV_ACCOUNTS]> =
        LazyLock::new(|| std::array::from_fn(|n| dev_key(n).address()));
    &ADDRESSES
}

/// How the difficulty follows the pace of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retarget {
    /// The time between blocks that is aimed at.
    pub block_time_ms: u64,
    /// A block that is early by this much makes the next one e times as hard.
    pub window_ms: u64,
}

/// One chain's rules and starting point.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    /// What people call it. Not hashed.
    pub name: String,
    /// What HELLO and every transaction name.
    pub chain_id: u64,
    /// The algorithms that nodes and accounts may sign with, ascending.
    pub sig_algs: Vec<SigAlg>,
    /// The genesis header's timestamp, in Unix milliseconds.
    pub genesis_time_ms: u64,
    /// `None` where the difficulty is fixed and blocks are mined on demand.
    pub retarget: Option<Retarget>,
    /// The difficulty at genesis.
    pub theta_micro: u64,
    /// The lowest difficulty.
    pub theta_min: u64,
    /// How much easier a share is than a block.
    pub share_gap: u64,
    /// What a block pays its miner, besides fees and a part for each share.
    pub block_reward: Amount,
    /// What an included share pays its finder.
    pub share_reward: Amount,
    /// The balances at genesis.
    pub allocations: BTreeMap<Address, Amount>,
    /// Blocks that the chain must pass through. Not hashed.
    pub checkpoints: BTreeMap<Height, Hash>,
    /// Whether peers may have private and loopback addresses. Not hashed.
    pub allow_private: bool,
    /// Seed sources, as `--seeds` takes them. Not hashed.
    pub seeds: Vec<String>,
    /// The only nodes that may connect; anyone may if it is empty. Not hashed.
    pub allow: Vec<NodeId>,
    /// The URL of the wormhole mailbox server through which agents pair. Not hashed.
    pub mailbox: Option<String>,
}

impl Network {
    /// The name of [`Network::regtest`].
    #[doc(hidden)]
    pub const REGTEST: &str = "regtest";

    /// A block every two seconds, and ten funded accounts whose keys are public.
    pub fn devnet() -> Self {
        let allocations = dev_addresses().iter().map(|&address| (address, STARTING_BALANCE)).collect();
        Self { allocations, ..Self::unfunded("devnet", 1337) }
    }

    /// Like `devnet`, but blocks are trivial and come on demand.
    pub fn regtest() -> Self {
        Self {
            name: Self::REGTEST.into(),
            chain_id: 31337,
            retarget: None,
            theta_micro: 3_000_000,
            share_gap: 2_000_000,
            ..Self::devnet()
        }
    }

    /// What an endpoint needs to join it.
    pub fn id(&self) -> NetworkId {
        let mut id = NetworkId::new(self.chain_id, self.genesis().hash());
        id.sig_algs = self.sig_algs.clone();
        id
    }

    /// The built-in network called `name`.
    pub fn built_in(name: &str) -> Option<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "devnet" => Some(Self::devnet()),
            Self::REGTEST => Some(Self::regtest()),
            _ => None,
        }
    }

    /// A network with `devnet`'s parameters that starts at `now_ms` and funds only `accounts` fresh keys.
    pub fn generate(name: &str, chain_id: u64, accounts: usize, now_ms: u64) -> (Self, Vec<SecretKey>) {
        let fresh = || SecretKey::generate(SigAlg::ML_DSA_65).expect("the default algorithm is known");
        let keys: Vec<_> = std::iter::repeat_with(fresh).take(accounts).collect();
        let allocations = keys.iter().map(|key| (key.address(), STARTING_BALANCE)).collect();
        (Self { genesis_time_ms: now_ms, allocations, ..Self::unfunded(name, chain_id) }, keys)
    }

    fn unfunded(name: &str, chain_id: u64) -> Self {
        Self {
            name: name.into(),
            chain_id,
            sig_algs: SigAlg::ALL.to_vec(),
            genesis_time_ms: BUILT_IN_GENESIS_TIME,
            retarget: Some(Retarget { block_time_ms: 2_000, window_ms: 32_000 }),
            theta_micro: 8_000_000,
            theta_min: 3_000_000,
            share_gap: 2_772_589,
            block_reward: Amount(5 * Amount::ANM.0),
            share_reward: Amount(Amount::ANM.0 / 4),
            allocations: BTreeMap::new(),
            checkpoints: BTreeMap::new(),
            allow_private: true,
            seeds: Vec::new(),
            allow: Vec::new(),
            mailbox: None,
        }
    }

    /// The header at height 0. It needs no proof of work.
    pub fn genesis(&self) -> Header {
        Header::new(HeaderFields {
            parent: Hash::ZERO,
            height: Height(0),
            da_root: Hash::ZERO,
            proofs_root: Hash::ZERO,
            tx_root: Hash::ZERO,
            theta_micro: self.theta_micro,
            mix_seed: Hash::of_parts(&[GENESIS_DOMAIN, &self.hashed_bytes()]),
            timestamp: self.genesis_time_ms,
            coinbase: Address::ZERO,
            nonce: 0,
        })
    }

    fn hashed_bytes(&self) -> Vec<u8> {
        let mut sig_algs = self.sig_algs.clone();
        sig_algs.sort_unstable();
        sig_algs.dedup();
        let allocations: Vec<Vec<&dyn Encode>> =
            self.allocations.iter().map(|(address, amount)| vec![address as &dyn Encode, amount]).collect();
        cbor::encode(&Map([
            ("chainId", &self.chain_id),
            ("sigAlgs", &sig_algs),
            ("blockTime", &self.retarget.map(|retarget| retarget.block_time_ms)),
            ("window", &self.retarget.map(|retarget| retarget.window_ms)),
            ("thetaMin", &self.theta_min),
            ("shareGap", &self.share_gap),
            ("blockReward", &self.block_reward),
            ("shareReward", &self.share_reward),
            ("allocations", &allocations),
        ]))
    }
}
