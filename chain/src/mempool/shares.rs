//! The hash shares that the next block may include, oldest first, since those are the first to go stale.

use std::collections::BTreeMap;

use animesh_wire::limits::MAX_BLOCK_SHARES;
use animesh_wire::{Hash, Header, HeaderFields, Height, Share};
use foldhash::HashMap;

use super::Origin;
use crate::Rejection;
use crate::rules::share::{Recent, is_in_time};

struct Entry {
    share: Share,
    header: Box<Header>,
    origin: Origin,
}

pub(crate) struct SharePool {
    capacity: usize,
    by_id: HashMap<Hash, Entry>,
    /// By height, then by arrival.
    order: BTreeMap<(Height, u64), Hash>,
    arrivals: u64,
}

impl SharePool {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, by_id: HashMap::default(), order: BTreeMap::new(), arrivals: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn get(&self, id: Hash) -> Option<&Share> {
        self.by_id.get(&id).map(|entry| &entry.share)
    }

    /// Adds a valid share. In a full pool, it takes the place of a peer's share that is older, or of any peer's if it
    /// is the user's own.
    pub(crate) fn insert(&mut self, share: Share, header: Header, origin: Origin) -> Result<(), Rejection> {
        if let Some(known) = self.by_id.get_mut(&share.id()) {
            if origin == Origin::Local {
                known.origin = origin;
            }
            return Err(Rejection::Known);
        }
        if self.len() >= self.capacity {
            let older =
                self.order.iter().take_while(|((height, _), _)| origin == Origin::Local || *height < header.height);
            let mut of_peers = older.filter(|(_, id)| self.by_id[*id].origin == Origin::Peer);
            let (&key, &id) = of_peers.next().ok_or(Rejection::SharePoolFull)?;
            self.order.remove(&key);
            self.by_id.remove(&id);
        }
        self.arrivals += 1;
        self.order.insert((header.height, self.arrivals), share.id());
        self.by_id.insert(share.id(), Entry { share, header: Box::new(header), origin });
        Ok(())
    }

    /// Follows a new tip: drops what is paid or stale.
    pub(crate) fn follow(&mut self, recent: &Recent) {
        self.by_id.retain(|&id, entry| recent.check_unpaid(id, &entry.header).is_ok());
        self.order.retain(|_, id| self.by_id.contains_key(id));
    }

    pub(crate) fn for_block(&self, block: &HeaderFields) -> Vec<Share> {
        let in_time = self.entries().filter(|entry| is_in_time(&entry.header, block));
        in_time.take(MAX_BLOCK_SHARES).map(|entry| entry.share.clone()).collect()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = Hash> {
        self.order.values().copied()
    }

    pub(crate) fn locals(&self) -> impl Iterator<Item = Share> {
        self.entries().filter(|entry| entry.origin == Origin::Local).map(|entry| entry.share.clone())
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.order.values().map(|id| &self.by_id[id])
    }
}
