//! A bounded number of slots, shared among the peers through which paths come.
//!
//! Node ids cost nothing, so a quota for each remote node bounds nobody. A peer is a connection, and those are
//! limited. When all slots are taken, one is evicted from the peer that holds the most.

use std::collections::BTreeMap;
use std::sync::Arc;

use animesh_wire::ConnectionId;
use parking_lot::Mutex;
use tokio::sync::oneshot::{self, error::TryRecvError};

/// Which of that peer's slots is evicted.
#[derive(Clone, Copy)]
pub(super) enum Evict {
    /// For work that should end soon. A new request always succeeds.
    Oldest,
    /// For what may last. A new request of that very peer is refused.
    Newest,
}

pub(super) struct FairSlots {
    capacity: usize,
    evict: Evict,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    last_number: u64,
    taken: usize,
    /// Dropping a sender tells its slot that it is evicted.
    by_peer: BTreeMap<ConnectionId, BTreeMap<u64, oneshot::Sender<()>>>,
}

impl Table {
    fn free(&mut self, peer: ConnectionId, number: u64) {
        let Some(slots) = self.by_peer.get_mut(&peer) else { return };
        self.taken -= usize::from(slots.remove(&number).is_some());
        if slots.is_empty() {
            self.by_peer.remove(&peer);
        }
    }
}

impl FairSlots {
    pub(super) fn new(capacity: usize, evict: Evict) -> Self {
        Self { capacity, evict, table: Arc::default() }
    }

    /// A slot for what has come through `peer`, unless that is the one to evict.
    pub(super) fn acquire(&self, peer: ConnectionId) -> Option<Slot> {
        let ((sender, evicted), mut table) = (oneshot::channel(), self.table.lock());
        table.last_number += 1;
        table.taken += 1;
        let number = table.last_number;
        table.by_peer.entry(peer).or_default().insert(number, sender);
        if table.taken > self.capacity {
            let (&most, slots) = table.by_peer.iter().max_by_key(|(other, slots)| (slots.len(), **other == peer))?;
            let (&victim, _) = match self.evict {
                Evict::Oldest => slots.first_key_value(),
                Evict::Newest => slots.last_key_value(),
            }?;
            table.free(most, victim);
        }
        let mut slot = Slot { table: self.table.clone(), peer, number, evicted };
        drop(table);
        (!slot.is_evicted()).then_some(slot)
    }
}

/// Dropping it frees it.
pub(super) struct Slot {
    table: Arc<Mutex<Table>>,
    peer: ConnectionId,
    number: u64,
    evicted: oneshot::Receiver<()>,
}

impl Slot {
    fn is_evicted(&mut self) -> bool {
        self.evicted.try_recv() == Err(TryRecvError::Closed)
    }

    /// Runs `work`, or drops it and gives `None` once the slot is evicted.
    pub(super) async fn hold<T>(mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = &mut self.evicted => None,
            done = work => Some(done),
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.table.lock().free(self.peer, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evicted_after<const N: usize>(evict: Evict, peers: [u64; N]) -> [bool; N] {
        let slots = FairSlots::new(3, evict);
        let evicted = peers.map(|peer| slots.acquire(ConnectionId(peer))).map(|mut slot| {
            let is_evicted = slot.as_mut().is_none_or(Slot::is_evicted);
            (is_evicted, slot)
        });
        let evicted = evicted.map(|(is_evicted, _)| is_evicted);
        let table = slots.table.lock();
        assert!(table.taken == 0 && table.by_peer.is_empty());
        evicted
    }

    #[test]
    fn the_peer_with_the_most_is_evicted_but_not_for_an_equal() {
        assert_eq!(evicted_after(Evict::Newest, [1, 1, 1, 1, 2, 2]), [false, false, true, true, false, true]);
        assert_eq!(evicted_after(Evict::Oldest, [2, 1, 1, 1, 1, 3]), [false, true, true, true, false, false]);
    }
}
