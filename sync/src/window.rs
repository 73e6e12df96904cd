//! The next blocks on the path to the target, from their headers until they are whole.
//!
//! The window knows what is missing and how much room there is, and nothing of peers. Every part is named by a hash
//! that the header commits to, so a part that arrives is the right one, and one that breaks a rule invalidates its
//! block.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::RangeInclusive;

use animesh_chain::{FullBlock, Rejection, VerifiedTx};
use animesh_wire::limits::{MAX_BLOCK_TX_BYTES, MAX_BLOCK_TXS, MAX_GETDATA};
use animesh_wire::{Block, Hash, Head, Height, Kind, Object, Share, Tx};
use foldhash::fast::FixedState;

use crate::ChainView;
use crate::branch::{HeaderRef, head};
use crate::limits::{MAX_SHARE_BYTES, WINDOW_BLOCKS, WINDOW_BYTES, WINDOW_IDS, WINDOW_OVERSHOOT};
use crate::requests::PartId;

/// About the bytes of a block without ids, and of a hash share.
const SMALL_OBJECT: usize = 400;
const ID_BYTES: usize = 34;
/// The size that a transaction is expected to have before any has come: a transfer's.
const TRANSFER_BYTES: usize = 5500;

/// A block's height, and a position in its list of transactions or shares.
pub(crate) type Position = (Height, usize);

/// A block that can never be valid.
pub(crate) struct InvalidBlock {
    pub block: Head,
    pub reason: String,
}

struct Slot {
    info: HeaderRef,
    block: Option<Block>,
    txs: Vec<Option<VerifiedTx>>,
    shares: Vec<Option<Share>>,
    /// Transactions and shares that have not arrived.
    absent: usize,
    /// Transactions that have arrived and are not verified yet.
    unverified: usize,
    bytes: usize,
    tx_bytes: u64,
}

impl Slot {
    fn has_arrived(&self) -> bool {
        self.block.is_some() && self.absent == 0
    }

    fn ids(&self) -> usize {
        self.txs.len() + self.shares.len()
    }

    fn invalidate(&self, reason: impl ToString) -> InvalidBlock {
        InvalidBlock { block: head(&self.info), reason: reason.to_string() }
    }

    fn count_tx(&mut self, tx: &Tx) -> Result<(), InvalidBlock> {
        self.tx_bytes += tx.size();
        if self.tx_bytes > MAX_BLOCK_TX_BYTES {
            return Err(self.invalidate(format!("its transactions have more than {MAX_BLOCK_TX_BYTES} bytes")));
        }
        Ok(())
    }
}

/// The missing parts of one kind.
struct Missing {
    positions: HashMap<Hash, Position, FixedState>,
    /// Those that no peer is working on.
    unasked: BTreeMap<Position, Hash>,
    /// The size that one is expected to have.
    item_bytes: usize,
}

impl Missing {
    fn new(hasher: &FixedState, item_bytes: usize) -> Self {
        Self { positions: HashMap::with_hasher(hasher.clone()), unasked: BTreeMap::new(), item_bytes }
    }

    /// Returns false if it is missing at another position too.
    fn insert(&mut self, id: Hash, position: Position) -> bool {
        let new = !self.positions.contains_key(&id);
        if new {
            self.positions.insert(id, position);
            self.unasked.insert(position, id);
        }
        new
    }

    fn remove(&mut self, id: Hash) {
        if let Some(position) = self.positions.remove(&id) {
            self.unasked.remove(&position);
        }
    }

    fn bytes_under_way(&self) -> usize {
        (self.positions.len() - self.unasked.len()) * self.item_bytes
    }
}

pub(crate) struct Window {
    slots: VecDeque<Slot>,
    lists: Missing,
    txs: Missing,
    shares: Missing,
    unverified: BTreeMap<Position, Tx>,
    /// The bytes of the slots' transactions and shares.
    bytes: usize,
    ids: usize,
    /// The bytes of the blocks that are being imported, if any are.
    importing: Option<usize>,
}

impl Window {
    pub fn new(hasher: &FixedState) -> Self {
        Self {
            slots: VecDeque::new(),
            lists: Missing::new(hasher, SMALL_OBJECT + MAX_BLOCK_TXS * ID_BYTES),
            txs: Missing::new(hasher, TRANSFER_BYTES),
            shares: Missing::new(hasher, SMALL_OBJECT),
            unverified: BTreeMap::new(),
            bytes: 0,
            ids: 0,
            importing: None,
        }
    }

    pub fn first(&self) -> Option<Head> {
        self.slots.front().map(|slot| head(&slot.info))
    }

    /// The height of the next block to open, if there is a first one.
    pub fn end(&self) -> Option<Height> {
        self.slots.back().map(|slot| slot.info.height().next())
    }

    pub fn free_slots(&self) -> usize {
        WINDOW_BLOCKS.saturating_sub(self.slots.len())
    }

    pub fn has(&self, block: Head) -> bool {
        self.index(block.height).is_some_and(|index| self.slots[index].info.hash() == block.hash)
    }

    pub fn misses(&mut self, (kind, id): &PartId) -> bool {
        self.missing(*kind).positions.contains_key(id)
    }

    /// The first block and how much of it has come, if nothing but the network holds it up.
    pub fn awaited(&self) -> Option<(Head, usize)> {
        let slot = self.slots.front().filter(|slot| !slot.has_arrived() && self.importing.is_none())?;
        Some((head(&slot.info), slot.bytes + slot.ids() * ID_BYTES))
    }

    /// Appends a block. One with empty roots is whole at once.
    pub fn open(&mut self, info: HeaderRef) {
        let block = Block::empty(info.header);
        if block.is_none() {
            self.lists.insert(info.hash(), (info.height(), 0));
        }
        let (txs, shares) = (Vec::new(), Vec::new());
        self.slots.push_back(Slot { info, block, txs, shares, absent: 0, unverified: 0, bytes: 0, tx_bytes: 0 });
    }

    /// Keeps the leading blocks for which `keep` holds. Returns whether any went.
    pub fn retain(&mut self, keep: impl Fn(Head) -> bool) -> bool {
        let kept = self.slots.partition_point(|slot| keep(head(&slot.info)));
        let Some(end) = self.slots.get(kept).map(|slot| slot.info.height()) else { return false };
        for slot in self.slots.drain(kept..) {
            self.bytes -= slot.bytes;
            self.ids -= slot.ids();
        }
        for missing in [&mut self.lists, &mut self.txs, &mut self.shares] {
            missing.positions.retain(|_, position| position.0 < end);
            missing.unasked.split_off(&(end, 0));
        }
        self.unverified.split_off(&(end, 0));
        true
    }

    fn missing(&mut self, kind: Kind) -> &mut Missing {
        match kind {
            Kind::TX => &mut self.txs,
            Kind::SHARE => &mut self.shares,
            _ => &mut self.lists,
        }
    }

    fn index(&self, height: Height) -> Option<usize> {
        let index = height.0.checked_sub(self.first()?.height.0)?.try_into().ok()?;
        (index < self.slots.len()).then_some(index)
    }

    /// Picks about `bytes` of the earliest parts of one kind that are in `heights` and that nobody is working on.
    /// Returns them with the size that each is expected to have.
    pub fn assign(
        &mut self,
        kind: Kind,
        heights: RangeInclusive<Height>,
        (bytes, count): (usize, usize),
        skip: impl Fn(&PartId) -> bool,
    ) -> Option<(Vec<PartId>, usize)> {
        let first = self.first()?.height;
        let has_room = match kind {
            Kind::BLOCK => self.ids + self.lists.bytes_under_way() / ID_BYTES < WINDOW_IDS,
            _ => self.held() + self.txs.bytes_under_way() + self.shares.bytes_under_way() + bytes <= WINDOW_BYTES,
        };
        let last = match has_room {
            true => *heights.end(),
            false if self.importing.is_none() => first.min(*heights.end()),
            false => return None,
        };
        let missing = self.missing(kind);
        let count = (bytes / missing.item_bytes).clamp(1, count.min(MAX_GETDATA));
        let unasked = missing.unasked.range((*heights.start(), 0)..).take_while(|(position, _)| position.0 <= last);
        let picked: Vec<_> =
            unasked.map(|(&position, &id)| (position, (kind, id))).filter(|(_, id)| !skip(id)).take(count).collect();
        for (position, _) in &picked {
            missing.unasked.remove(position);
        }
        (!picked.is_empty()).then(|| (picked.into_iter().map(|(_, id)| id).collect(), missing.item_bytes))
    }

    /// Takes back what was assigned.
    pub fn unassign(&mut self, ids: impl IntoIterator<Item = PartId>) {
        for (kind, id) in ids {
            let missing = self.missing(kind);
            if let Some(&position) = missing.positions.get(&id) {
                missing.unasked.insert(position, id);
            }
        }
    }

    fn held(&self) -> usize {
        self.bytes + self.importing.unwrap_or(0)
    }

    /// Takes a block's lists, a transaction or a share, if it is missing and there is room.
    pub fn receive(&mut self, object: &Object, chain: &impl ChainView) -> Result<(), InvalidBlock> {
        let (kind, has_room) = match object {
            Object::Block(_) => (Kind::BLOCK, self.ids < 2 * WINDOW_IDS),
            Object::Tx(_) => (Kind::TX, self.held() < WINDOW_BYTES + WINDOW_OVERSHOOT),
            Object::Share(_) => (Kind::SHARE, self.held() < WINDOW_BYTES + WINDOW_OVERSHOOT),
            Object::Header(_) | Object::Blob(_) | Object::Batch { .. } => return Ok(()),
        };
        let (id, size) = (object.id(), object.size());
        let missing = self.missing(kind);
        let Some(&position) = missing.positions.get(&id) else { return Ok(()) };
        let weight = if kind == Kind::BLOCK { 2 } else { 8 };
        missing.item_bytes = (missing.item_bytes * (weight - 1) + size).div_ceil(weight);
        let Some(index) = self.index(position.0) else { return Ok(()) };
        if !has_room && (index > 0 || self.importing.is_some()) {
            self.unassign([(kind, id)]);
            return Ok(());
        }
        self.missing(kind).remove(id);
        let slot = &mut self.slots[index];
        match object {
            Object::Block(block) => return self.fill_from_mempool(index, block, chain),
            Object::Tx(tx) => {
                slot.count_tx(tx)?;
                slot.unverified += 1;
                self.unverified.insert(position, tx.clone());
            }
            Object::Share(share) if share.proof_type() == Share::HASH_TYPE && size <= MAX_SHARE_BYTES => {
                slot.shares[position.1] = Some(share.clone());
            }
            _ => return Err(slot.invalidate(format!("its share {id} is not a hash share"))),
        }
        slot.absent -= 1;
        slot.bytes += size;
        self.bytes += size;
        Ok(())
    }

    fn fill_from_mempool(&mut self, index: usize, block: &Block, chain: &impl ChainView) -> Result<(), InvalidBlock> {
        let (slot, height) = (&mut self.slots[index], block.header().height);
        slot.txs = block.txids().iter().map(|&id| chain.mempool_tx(id)).collect();
        slot.shares = block.proofids().iter().map(|&id| chain.pending_share(id)).collect();
        slot.block = Some(block.clone());
        slot.tx_bytes = slot.txs.iter().flatten().map(|tx| tx.size()).sum();
        slot.bytes = slot.tx_bytes as usize + slot.shares.iter().flatten().count() * SMALL_OBJECT;
        self.bytes += slot.bytes;
        self.ids += slot.ids();
        let txs = block.txids().iter().enumerate().filter(|&(at, _)| slot.txs[at].is_none());
        let shares = block.proofids().iter().enumerate().filter(|&(at, _)| slot.shares[at].is_none());
        let absent: Vec<_> = txs.map(|tx| (Kind::TX, tx)).chain(shares.map(|share| (Kind::SHARE, share))).collect();
        slot.absent = absent.len();
        for (kind, (at, &id)) in absent {
            let missing = self.missing(kind);
            if !missing.insert(id, (height, at)) {
                // Nothing can be included twice, and it is the later block that repeats it.
                let later = missing.positions.get(&id).map_or(height, |other| other.0.max(height));
                let later = self.index(later).unwrap_or(index);
                let invalid = self.slots[later].invalidate(format!("it includes {id} a second time"));
                // This block is only half set up, so it starts anew even if it is the valid one.
                self.retain(|block| block.height < height);
                return Err(invalid);
            }
        }
        Ok(())
    }

    /// The earliest transactions that wait for a worker.
    pub fn take_unverified(&mut self, count: usize) -> Vec<(Position, Tx)> {
        std::iter::from_fn(|| self.unverified.pop_first()).take(count).collect()
    }

    /// Takes a worker's finding on transaction `id`, unless its block has left the window meanwhile.
    pub fn verified(
        &mut self,
        position: Position,
        id: Hash,
        result: Result<VerifiedTx, Rejection>,
    ) -> Result<(), InvalidBlock> {
        let Some(index) = self.index(position.0) else { return Ok(()) };
        let slot = &mut self.slots[index];
        let listed = slot.block.as_ref().is_some_and(|block| block.txids().get(position.1) == Some(&id));
        if !listed || slot.txs[position.1].is_some() || self.txs.positions.contains_key(&id) {
            return Ok(());
        }
        slot.txs[position.1] = Some(result.map_err(|rule| slot.invalidate(rule.in_tx(id)))?);
        slot.unverified -= 1;
        self.unverified.remove(&position);
        Ok(())
    }

    /// The block that `position` is in.
    pub fn block_of(&self, position: Position) -> Option<Head> {
        Some(head(&self.slots[self.index(position.0)?].info))
    }

    /// Removes the leading blocks that are whole, unless an import is under way.
    pub fn take_whole(&mut self) -> Option<(Vec<HeaderRef>, Vec<FullBlock>)> {
        let is_whole = |slot: &&Slot| slot.has_arrived() && slot.unverified == 0;
        let count = if self.importing.is_none() { self.slots.iter().take_while(is_whole).count() } else { 0 };
        let (mut infos, mut blocks, mut bytes) = (Vec::with_capacity(count), Vec::with_capacity(count), 0);
        for slot in self.slots.drain(..count) {
            bytes += slot.bytes;
            self.ids -= slot.ids();
            let (txs, shares) = (slot.txs.into_iter().flatten().collect(), slot.shares.into_iter().flatten().collect());
            blocks.extend(slot.block.map(|block| FullBlock { block, txs, shares }));
            infos.push(slot.info);
        }
        self.bytes -= bytes;
        (count > 0).then(|| {
            self.importing = Some(bytes);
            (infos, blocks)
        })
    }

    pub fn imported(&mut self) {
        self.importing = None;
    }
}
