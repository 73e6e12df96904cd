//! Chains that share a stem, two of them invalid, and a store that panics if it is given what sync must never import.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;

use animesh_chain::testing::{Builder, unsigned};
use animesh_chain::{FullBlock, HeaderInfo, Imported, Refused, Rejection, VerifiedTx};
use animesh_sync::{ChainView, HeaderStore};
use animesh_wire::{Amount, Hash, Header, Height, Kind, Object, Share};

use crate::samples::{NETWORK, tx};

/// The nonces of the transaction whose signature is forged, and of the one that the ledger refuses.
pub const FORGED: u64 = 1_000_001;
const OVERDRAWN: u64 = 1_000_002;
/// The first so many of [`Tree::chains`] are valid.
pub const VALID_CHAINS: usize = 5;

pub struct Tree {
    pub chains: Vec<Vec<Header>>,
    pub objects: HashMap<(Kind, Hash), Object>,
}

pub static TREE: LazyLock<Tree> = LazyLock::new(|| {
    let mut objects = HashMap::new();
    let mut grow = |(mut builder, mut chain): (Builder, Vec<Header>), miner, count, bad: Option<u64>| {
        builder = builder.miner(miner);
        for n in 0..count {
            let first = 40 * (chain.len() as u64 + u64::from(miner % 2));
            let nonces = (first..).take(if n < 12 { [0, 2, 0, 35][n % 4] } else { 0 }).chain(bad.filter(|_| n == 1));
            let shares = (n < 12 && n % 3 == 1).then(|| builder.share());
            let full = builder.block(nonces.map(|nonce| unsigned(tx(nonce, 0))).collect(), Vec::from_iter(shares));
            chain.push(*full.header());
            let parts = full
                .txs
                .iter()
                .map(|tx| Object::Tx(tx.tx().clone()))
                .chain(full.shares.iter().cloned().map(Object::Share));
            for object in parts.chain([Object::Header(Box::new(*full.header())), Object::Block(full.block)]) {
                objects.insert((object.topic().kind().unwrap(), object.id()), object);
            }
        }
        (builder, chain)
    };
    let stem = grow((Builder::new(&NETWORK), vec![NETWORK.genesis()]), 0, 3, None);
    let next = grow(stem.clone(), 0, 1, None);
    let main = grow(next.clone(), 0, 9, None);
    let grown = [
        grow(stem.clone(), 1, 14, None),
        grow(main.clone(), 0, 900, None),
        grow(stem.clone(), 2, 20, Some(FORGED)),
        grow(main.clone(), 3, 9, Some(OVERDRAWN)),
    ];
    let chains = [stem, next, main].into_iter().chain(grown).map(|(_, chain)| chain).collect();
    Tree { chains, objects }
});

/// The stored headers, and those of the best chain in order. The `ledger` target tries the real store.
pub struct Store(RefCell<(HashMap<Hash, HeaderInfo>, Vec<HeaderInfo>)>);

impl ChainView for &Store {
    fn tip(&self) -> HeaderInfo {
        *self.0.borrow().1.last().unwrap()
    }

    fn final_height(&self) -> Height {
        Height(0)
    }

    fn mempool_tx(&self, hash: Hash) -> Option<VerifiedTx> {
        match TREE.objects.get(&(Kind::TX, hash)) {
            Some(Object::Tx(tx)) if tx.nonce % 4 == 0 => Some(unsigned(tx.clone())),
            _ => None,
        }
    }

    fn pending_share(&self, _: Hash) -> Option<Share> {
        None
    }
}

impl HeaderStore for &Store {
    fn header(&self, hash: Hash) -> Option<HeaderInfo> {
        self.0.borrow().0.get(&hash).copied()
    }

    fn hash_at(&self, height: Height) -> Option<Hash> {
        self.0.borrow().1.get(height.0 as usize).map(HeaderInfo::hash)
    }
}

impl Store {
    pub fn at_genesis() -> Self {
        let genesis = HeaderInfo::genesis(&NETWORK);
        Self(RefCell::new(([(genesis.hash(), genesis)].into(), vec![genesis])))
    }

    pub fn import(&self, blocks: &[FullBlock]) -> Imported {
        let (mut imported, (stored, best)) = (Imported::default(), &mut *self.0.borrow_mut());
        for full in blocks {
            let parent = stored.get(&full.header().parent).expect("a block is imported before its parent");
            let info = parent.child(&NETWORK, *full.header()).expect("a bad header is imported");
            assert!(full.txs.iter().map(|tx| tx.hash()).eq(full.block.txids().iter().copied()));
            assert!(full.shares.iter().map(Share::id).eq(full.block.proofids().iter().copied()));
            assert!(full.txs.iter().all(|tx| tx.nonce != FORGED), "a forged transaction is imported");
            if full.txs.iter().any(|tx| tx.nonce == OVERDRAWN) {
                let rule = Rejection::Balance { needed: Amount::ANM, balance: Amount::ZERO };
                imported.refused = Some(Refused { hash: info.hash(), height: info.height(), rule });
                break;
            }
            imported.stored += usize::from(stored.insert(info.hash(), info).is_none());
            if info.is_better_than(&best[best.len() - 1]) {
                let is_new =
                    |it: &HeaderInfo| best.get(it.height().0 as usize).is_none_or(|old| old.hash() != it.hash());
                let ancestors = std::iter::successors(Some(info), |it| stored.get(&it.header.parent).copied());
                let branch: Vec<_> = ancestors.take_while(is_new).collect();
                best.truncate(info.height().0 as usize + 1 - branch.len());
                best.extend(branch.into_iter().rev());
                imported.tip = Some(info);
            }
        }
        imported
    }
}
