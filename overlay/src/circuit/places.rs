//! A bounded number of places, shared among the neighbours through which paths come.
//!
//! Node ids cost nothing, so a share for each far node bounds nobody. A neighbour is a connection, and those are
//! limited. When a newcomer finds all places taken, the neighbour that holds the most gives one up.

use std::collections::BTreeMap;
use std::sync::Arc;

use animesh_wire::ConnectionId;
use parking_lot::Mutex;
use tokio::sync::oneshot::{self, error::TryRecvError};

/// Which of that neighbour's places goes.
#[derive(Clone, Copy)]
pub(super) enum Loser {
    /// For work that should end soon. A newcomer always gets in.
    Oldest,
    /// For what may last. A newcomer of that very neighbour is refused.
    Newest,
}

pub(super) struct Places {
    capacity: usize,
    loser: Loser,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    last_number: u64,
    taken: usize,
    /// Dropping a sender tells its place that it is lost.
    by_peer: BTreeMap<ConnectionId, BTreeMap<u64, oneshot::Sender<()>>>,
}

impl Table {
    fn free(&mut self, peer: ConnectionId, number: u64) {
        let Some(places) = self.by_peer.get_mut(&peer) else { return };
        self.taken -= usize::from(places.remove(&number).is_some());
        if places.is_empty() {
            self.by_peer.remove(&peer);
        }
    }
}

impl Places {
    pub(super) fn new(capacity: usize, loser: Loser) -> Self {
        Self { capacity, loser, table: Arc::default() }
    }

    /// A place for what has come through `peer`, unless that is the one to go.
    pub(super) fn enter(&self, peer: ConnectionId) -> Option<Place> {
        let ((holds, lost), mut table) = (oneshot::channel(), self.table.lock());
        table.last_number += 1;
        table.taken += 1;
        let number = table.last_number;
        table.by_peer.entry(peer).or_default().insert(number, holds);
        if table.taken > self.capacity {
            let (&most, places) = table.by_peer.iter().max_by_key(|(other, places)| (places.len(), **other == peer))?;
            let (&loser, _) = match self.loser {
                Loser::Oldest => places.first_key_value(),
                Loser::Newest => places.last_key_value(),
            }?;
            table.free(most, loser);
        }
        let mut place = Place { table: self.table.clone(), peer, number, lost };
        drop(table);
        (!place.is_lost()).then_some(place)
    }
}

/// Dropping it frees it.
pub(super) struct Place {
    table: Arc<Mutex<Table>>,
    peer: ConnectionId,
    number: u64,
    lost: oneshot::Receiver<()>,
}

impl Place {
    fn is_lost(&mut self) -> bool {
        self.lost.try_recv() == Err(TryRecvError::Closed)
    }

    /// Runs `work`, or drops it and gives `None` once the place is lost.
    pub(super) async fn hold<T>(mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = &mut self.lost => None,
            done = work => Some(done),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.table.lock().free(self.peer, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost_after<const N: usize>(loser: Loser, peers: [u64; N]) -> [bool; N] {
        let places = Places::new(3, loser);
        let lost = peers.map(|peer| places.enter(ConnectionId(peer))).map(|mut place| {
            let is_lost = place.as_mut().is_none_or(Place::is_lost);
            (is_lost, place)
        });
        let lost = lost.map(|(is_lost, _)| is_lost);
        let table = places.table.lock();
        assert!(table.taken == 0 && table.by_peer.is_empty());
        lost
    }

    #[test]
    fn the_neighbour_with_the_most_gives_way_but_not_to_an_equal() {
        assert_eq!(lost_after(Loser::Newest, [1, 1, 1, 1, 2, 2]), [false, false, true, true, false, true]);
        assert_eq!(lost_after(Loser::Oldest, [2, 1, 1, 1, 1, 3]), [false, true, true, true, false, false]);
    }
}
