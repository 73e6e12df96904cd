//! The objects of a run. They have the real sizes and encodings, and no real signatures.

use std::time::Duration;

use animesh_wire::limits::MAX_TX_PAYLOAD;
use animesh_wire::mesh::ShortId;
use animesh_wire::{
    Address, Amount, BlobInfo, Block, Hash, Header, HeaderFields, Height, Object, Share, SigAlg, Tx, TxFields, cbor,
    merkle_root,
};
use foldhash::HashMap;

const SENDERS: u64 = 8;
const PUBLIC_KEY: [u8; 1952] = [0; 1952];
const SIGNATURE: [u8; 3309] = [0; 3309];

/// A kind of object to spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// A hash share.
    Share,
    /// A transaction with no payload, from one of eight senders.
    Transfer,
    /// The same from a sender that has sent no other.
    FirstTransfer,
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
            Self::Transfer => transaction(transfer(number % SENDERS, number)),
            Self::FirstTransfer => transaction(transfer(SENDERS + number, 0)),
            Self::LargeTx => transaction(TxFields { payload: vec![0; MAX_TX_PAYLOAD].into(), ..transfer(0, number) }),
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

fn transfer(sender: u64, nonce: u64) -> TxFields {
    let (from, fee, value) = (Address::of_key(SigAlg::ML_DSA_65, &sender.to_be_bytes()), Amount::ANM, Amount::ANM);
    let (gas, payload) = (TxFields::least_gas(0), Default::default());
    TxFields { chain_id: 1337, from, to: Some(Address::ZERO), nonce, gas, fee, value, payload }
}

fn transaction(fields: TxFields) -> Object {
    Object::Tx(Tx::new(fields, SigAlg::ML_DSA_65, &PUBLIC_KEY, &SIGNATURE))
}

/// The transaction that pays for a blob.
pub(super) fn payment(info: BlobInfo) -> Object {
    transaction(TxFields { to: None, value: Amount::ZERO, payload: cbor::encode(&info).into(), ..transfer(0, 0) })
}

/// Every valid object, by number, with the time when it was published. Any other object is invalid.
#[derive(Default)]
pub(super) struct Catalogue {
    pub objects: Vec<(Object, Duration)>,
    numbers: HashMap<ShortId, usize>,
}

impl Catalogue {
    pub fn add(&mut self, object: Object, now: Duration) {
        self.numbers.insert(object.id().into(), self.objects.len());
        self.objects.push((object, now));
    }

    pub fn get(&self, id: Hash) -> Option<Object> {
        self.number(id).map(|number| self.objects[number].0.clone())
    }

    pub fn number(&self, id: Hash) -> Option<usize> {
        self.numbers.get(&id.into()).copied().filter(|&number| self.objects[number].0.id() == id)
    }
}
