//! The stored form of each kind of record. Numbers are big-endian. A change here needs a new format version.

use std::collections::VecDeque;

use animesh_store::Codec;
use animesh_wire::{Address, Amount, Hash, Header, HeaderFields, Height, Share, SigAlg, Tx, TxFields};
use bytes::{Buf, BufMut, Bytes};

use crate::rules::ledger::Accounts;
use crate::{Account, HeaderInfo, Work};

/// A value of a table.
pub(super) trait Record: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

/// A table of [`Record`]s, under keys of `N` bytes.
pub(super) type Table<A, const N: usize, R> = animesh_store::Table<A, N, R, Binary>;

pub(super) struct Binary;

impl<R: Record> Codec<R> for Binary {
    fn encode(record: &R, out: &mut Vec<u8>) {
        record.write(out);
    }

    fn decode(mut bytes: &[u8]) -> Option<R> {
        R::read(&mut bytes).filter(|_| bytes.is_empty())
    }
}

/// The next field of a record.
fn next<R: Record>(bytes: &mut &[u8]) -> Option<R> {
    R::read(bytes)
}

/// Implements [`Record`] as the named fields, one after another.
macro_rules! record {
    ($name:ty { $($field:tt),* }) => {
        impl Record for $name {
            fn write(&self, out: &mut Vec<u8>) {
                $(self.$field.write(out);)*
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: next(bytes)?),* })
            }
        }
    };
}

macro_rules! integers {
    ($($int:ty),*) => {$(
        impl Record for $int {
            fn write(&self, out: &mut Vec<u8>) {
                out.put_slice(&self.to_be_bytes());
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                next(bytes).map(Self::from_be_bytes)
            }
        }
    )*};
}
integers!(u8, u16, u32, u64, u128);

impl<const N: usize> Record for [u8; N] {
    fn write(&self, out: &mut Vec<u8>) {
        out.put_slice(self);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let mut array = [0; N];
        bytes.try_copy_to_slice(&mut array).ok().map(|()| array)
    }
}

impl Record for bool {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u8::read(bytes).map(|byte| byte != 0)
    }
}

fn write_bytes(data: &[u8], out: &mut Vec<u8>) {
    (data.len() as u32).write(out);
    out.put_slice(data);
}

impl Record for Bytes {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(self, out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let len = u32::read(bytes)? as usize;
        bytes.split_off(..len).map(Self::copy_from_slice)
    }
}

impl<R: Record> Record for Option<R> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|record| record.write(out));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some(if next(bytes)? { Some(next(bytes)?) } else { None })
    }
}

impl<R: Record> Record for Vec<R> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u32).write(out);
        self.iter().for_each(|record| record.write(out));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        (0..u32::read(bytes)?).map(|_| next(bytes)).collect()
    }
}

/// An undo record.
impl Record for Accounts {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u32).write(out);
        for (address, account) in self {
            address.write(out);
            account.write(out);
        }
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        (0..u32::read(bytes)?).map(|_| Some((next(bytes)?, next(bytes)?))).collect()
    }
}

impl Record for Header {
    fn write(&self, out: &mut Vec<u8>) {
        <HeaderFields as Record>::write(self, out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        next(bytes).map(Self::new)
    }
}

impl Record for Share {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(&self.cbor(), out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Self::from_cbor(&Bytes::read(bytes)?).ok()
    }
}

record!(Hash { 0 });
record!(Address { 0 });
record!(Amount { 0 });
record!(Height { 0 });
record!(SigAlg { 0 });
record!(Work { 0 });
record!(Account { balance, nonce });
record!(TxFields { chain_id, from, to, nonce, gas, fee, value, payload });
record!(HeaderInfo { header, total_work, parent_timestamp });
record!(HeaderFields {
    parent,
    height,
    da_root,
    proofs_root,
    tx_root,
    theta_micro,
    mix_seed,
    timestamp,
    coinbase,
    nonce
});

/// Whose store this is.
pub(super) struct Owner {
    pub(super) genesis: Hash,
    pub(super) name: Bytes,
}
record!(Owner { genesis, name });

/// What changes with every commit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct State {
    /// The number of the best chain's last block.
    pub(crate) tip: u64,
    /// How many blocks were ever stored, which is the next one's number.
    pub(crate) blocks: u64,
    /// The same for transactions and shares.
    pub(crate) items: u64,
    /// Blocks up to this height may have lost their bodies.
    pub(crate) pruned_height: Height,
    /// Blocks with a lower number have.
    pub(crate) pruned_blocks: u64,
}
record!(State { tip, blocks, items, pruned_height, pruned_blocks });

/// A block on any branch. Blocks are numbered as they arrive, and so are the items that they list.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StoredBlock {
    pub(crate) number: u64,
    pub(crate) info: HeaderInfo,
    /// The parent's number.
    pub(crate) parent: u64,
    /// The number of its first transaction. The others follow, and then the shares.
    pub(crate) first_item: u64,
    pub(crate) txs: u16,
    pub(crate) shares: u16,
    pub(crate) tx_bytes: u32,
    /// It, or an ancestor, broke a rule when its branch was to become the best.
    pub(crate) invalid: bool,
}
record!(StoredBlock { number, info, parent, first_item, txs, shares, tx_bytes, invalid });

impl StoredBlock {
    pub(crate) fn is_empty(&self) -> bool {
        self.txs == 0 && self.shares == 0
    }
}

/// A block's ids.
#[derive(Default)]
pub(super) struct Lists {
    pub(super) txids: Vec<Hash>,
    pub(super) proofids: Vec<Hash>,
}
record!(Lists { txids, proofids });

/// A transaction without its public key, which is kept once for each sender.
pub(super) struct KeylessTx {
    pub(super) fields: TxFields,
    alg: SigAlg,
    signature: Bytes,
}
record!(KeylessTx { fields, alg, signature });

impl KeylessTx {
    pub(super) fn of(tx: &Tx) -> Self {
        Self { fields: TxFields::clone(tx), alg: tx.sig_alg(), signature: tx.cbor().slice_ref(tx.signature()) }
    }

    pub(super) fn with_key(self, public_key: &[u8]) -> Tx {
        Tx::new(self.fields, self.alg, public_key, &self.signature)
    }
}

/// What a block lists.
pub(super) enum Content {
    Tx(KeylessTx),
    Share(Share),
}

impl Record for Content {
    fn write(&self, out: &mut Vec<u8>) {
        matches!(self, Self::Share(_)).write(out);
        match self {
            Self::Tx(tx) => tx.write(out),
            Self::Share(share) => share.write(out),
        }
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        if next(bytes)? { next(bytes).map(Self::Share) } else { next(bytes).map(Self::Tx) }
    }
}

impl Content {
    /// At least the bytes that it is stored in.
    fn size(&self) -> usize {
        match self {
            Self::Tx(tx) => 120 + tx.fields.payload.len() + tx.signature.len(),
            Self::Share(share) => 5 + share.cbor().len(),
        }
    }
}

/// A run of one block's items. Each record costs system calls of its own, so nine transfers make one.
pub(super) struct Pack {
    /// The number of the block.
    pub(super) block: u64,
    pub(super) items: Vec<Content>,
}
record!(Pack { block, items });

impl Pack {
    /// What fits in one page of redb, and in eight, beside the key and the checksum.
    const SMALL: usize = 4096 - 64;
    const LARGE: usize = 8 * 4096 - 64;

    /// Takes the next pack from `items`. redb rounds a record up to a power of two, so a large one must be nearly full.
    pub(super) fn take(block: u64, items: &mut VecDeque<Content>) -> Option<Self> {
        let fit = |room| {
            let sums = items.iter().scan(0, |sum, item| {
                *sum += item.size();
                Some(*sum)
            });
            (1..).zip(sums).take_while(|&(_, sum)| sum <= room).last()
        };
        let large = fit(Self::LARGE).filter(|&(_, size)| size >= Self::LARGE / 4 * 3);
        let count = large.or_else(|| fit(Self::SMALL)).map_or(1, |(count, _)| count);
        (!items.is_empty()).then(|| Self { block, items: items.drain(..count).collect() })
    }
}

/// A share that the user submitted, and when.
pub(crate) struct LocalShare {
    pub(crate) added_ms: u64,
    pub(crate) share: Share,
}
record!(LocalShare { added_ms, share });
