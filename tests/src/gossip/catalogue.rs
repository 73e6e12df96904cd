//! The objects of a run. They have the real sizes and encodings, and no real signatures.

use std::time::Duration;

use animesh_wire::limits::MAX_TX_PAYLOAD;
use animesh_wire::mesh::ShortId;
use animesh_wire::{
    Address, Amount, Block, Hash, Header, HeaderFields, Height, Object, Share, SigAlg, Tx, TxFields, merkle_root,
};
use foldhash::HashMap;

const PUBLIC_KEY: [u8; 1952] = [0; 1952];
const SIGNATURE: [u8; 3309] = [0; 3309];

/// A kind of object to spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// A hash share.
    Share,
    /// A transaction with no payload.
    Transfer,
    /// A transaction with a payload of 128 KiB.
    LargeTx,
    /// A compact block that names this many transactions, all of them in every mempool.
    Block(usize),
}

impl Workload {
    /// An object of this kind that differs from that of any other `number`.
    pub fn make(self, number: u64) -> Object {
        match self {
            Self::Share => Object::Share(Share::of_header(&header(number, &[]))),
            Self::Transfer => transaction(number, 0),
            Self::LargeTx => transaction(number, MAX_TX_PAYLOAD),
            Self::Block(count) => {
                let txids: Vec<_> = (0..count as u64).map(|n| Hash::of(&n.to_be_bytes())).collect();
                Object::Block(Block::new(header(number, &txids), txids, Vec::new()).expect("the roots are the lists'"))
            }
        }
    }
}

fn header(nonce: u64, txids: &[Hash]) -> Header {
    Header::new(HeaderFields {
        parent: Hash::default(),
        height: Height(1),
        da_root: Hash::default(),
        proofs_root: Hash::default(),
        tx_root: merkle_root(txids),
        theta_micro: 8_000_000,
        mix_seed: Hash::default(),
        timestamp: 1_800_000_000_000,
        coinbase: Address::ZERO,
        nonce,
    })
}

fn transaction(nonce: u64, payload_len: usize) -> Object {
    let fields = TxFields {
        chain_id: 1337,
        from: Address::ZERO,
        to: Some(Address::ZERO),
        nonce,
        gas: TxFields::least_gas(payload_len),
        fee: Amount::ANM,
        value: Amount::ANM,
        payload: vec![0; payload_len].into(),
    };
    Object::Tx(Tx::new(fields, SigAlg::ML_DSA_65, &PUBLIC_KEY, &SIGNATURE))
}

/// Every valid object, by number, with the time when it was published. Any other object is invalid.
#[derive(Default)]
pub(super) struct Catalogue {
    pub objects: Vec<(Object, Duration)>,
    numbers: HashMap<ShortId, usize>,
}

impl Catalogue {
    pub fn add(&mut self, workload: Workload, now: Duration) -> Object {
        let object = workload.make(self.objects.len() as u64);
        self.numbers.insert(object.id().into(), self.objects.len());
        self.objects.push((object.clone(), now));
        object
    }

    pub fn number(&self, id: Hash) -> Option<usize> {
        self.numbers.get(&id.into()).copied().filter(|&number| self.objects[number].0.id() == id)
    }
}
