//! Who holds a connection, and how many bytes. Both are bounded, and it is whoever has stalled longest that gives way,
//! so that no crowd of idle, slow or deaf clients keeps a new one out.
//!
//! A client that subscribes, or shows the token, moves to a lobby where only its like can push it out.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::{Budget, PendingLimiter, Reservation};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use super::limits::{
    MAX_HELD, MAX_OPEN_CONNECTIONS, MAX_READERS, MAX_SUBMITTED, MAX_SUBSCRIBERS, MAX_TOKEN_CONNECTIONS, SMALL,
};

/// The clients of one server.
pub(super) struct Seats {
    pub(super) newcomers: PendingLimiter,
    subscribers: PendingLimiter,
    owners: PendingLimiter,
    bytes: Budget,
    readers: Arc<Semaphore>,
    submitted: Arc<Semaphore>,
}

impl Seats {
    pub(super) fn new() -> Arc<Self> {
        // Beyond loopback, many clients may come through one proxy, so an address has no share of its own.
        let [newcomers, subscribers, owners] = [MAX_OPEN_CONNECTIONS, MAX_SUBSCRIBERS, MAX_TOKEN_CONNECTIONS]
            .map(|seats| PendingLimiter::new(seats, usize::MAX));
        let [readers, submitted] = [MAX_READERS, MAX_SUBMITTED].map(|room| Arc::new(Semaphore::new(room)));
        Arc::new(Self { newcomers, subscribers, owners, bytes: Budget::new(MAX_HELD, usize::MAX), readers, submitted })
    }

    pub(super) fn take(self: &Arc<Self>, ip: IpAddr) -> Arc<Seat> {
        let state = State { rank: Rank::Newcomer, calls: 0, since: Instant::now(), held: 0 };
        let (place, claim) = (self.newcomers.enter(ip), self.bytes.claim(None));
        Arc::new(Seat { seats: self.clone(), place, claim, state: Mutex::new(state) })
    }
}

/// What a client has shown of itself.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Rank {
    Newcomer,
    Subscriber,
    /// It has the token. Its bytes are not counted, and it never waits for a reader.
    Owner,
}

/// One connection's place.
pub(super) struct Seat {
    seats: Arc<Seats>,
    place: animesh_guard::Permit,
    claim: Reservation,
    state: Mutex<State>,
}

struct State {
    rank: Rank,
    calls: usize,
    /// When it came, or a call of its own last ended. Trickling bytes does not move this.
    since: Instant,
    held: usize,
}

impl Seat {
    /// Runs `work`, or drops it, with all that it holds, and gives `None` once others need the room.
    pub(super) async fn serve<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.place.hold(self.claim.hold(work)).await.flatten()
    }

    pub(super) fn promote(&self, rank: Rank) {
        let mut state = self.state.lock();
        if rank > state.rank {
            state.rank = rank;
            self.place.move_to(if rank == Rank::Owner { &self.seats.owners } else { &self.seats.subscribers });
        }
    }

    /// Marks the client as being served, until the result is dropped.
    pub(super) fn call(&self) -> Call<'_> {
        self.state.lock().calls += 1;
        self.place.renew();
        Call(self)
    }

    /// An account of bytes that are kept for the client. It starts empty.
    pub(super) fn hold(self: &Arc<Self>) -> Hold {
        Hold { seat: self.clone(), bytes: 0 }
    }

    fn count(&self, change: impl FnOnce(usize) -> usize) {
        let mut state = self.state.lock();
        let was_large = state.held > SMALL;
        state.held = change(state.held);
        if was_large || state.held > SMALL {
            self.claim.resize(if state.rank == Rank::Owner { 0 } else { state.held.saturating_sub(SMALL) });
        }
    }

    /// Waits for a turn on a thread that may block.
    pub(super) async fn reader(&self) -> Option<OwnedSemaphorePermit> {
        if self.state.lock().rank == Rank::Owner {
            return None;
        }
        self.seats.readers.clone().acquire_owned().await.ok()
    }

    /// A turn to have a transaction of `size` bytes checked and written.
    pub(super) async fn submitter(&self, size: usize) -> Option<OwnedSemaphorePermit> {
        self.seats.submitted.clone().acquire_many_owned(size.min(MAX_SUBMITTED) as u32).await.ok()
    }

    /// Resolves once no call has been served for `patience`.
    pub(super) async fn stalled(&self, patience: Duration) {
        let left = || match *self.state.lock() {
            State { calls: 0, since, .. } => patience.checked_sub(since.elapsed()),
            _ => Some(patience),
        };
        while let Some(left) = left() {
            sleep(left).await;
        }
    }
}

pub(super) struct Call<'a>(&'a Seat);

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        (state.calls, state.since) = (state.calls - 1, Instant::now());
    }
}

/// Bytes that count against [`MAX_HELD`] until this is dropped.
pub(super) struct Hold {
    seat: Arc<Seat>,
    bytes: usize,
}

impl Hold {
    /// Counts more bytes. Clients are closed until all fit, and this one may be among them.
    pub(super) fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.seat.count(|held| held + bytes);
    }

    /// Counts at least `bytes` in all.
    pub(super) fn raise_to(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.add(bytes - self.bytes);
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.seat.count(|held| held - self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::net::Ipv4Addr;

    use futures_util::FutureExt;

    use super::*;

    fn closed(seats: &[Arc<Seat>]) -> Vec<usize> {
        (0..seats.len()).filter(|&n| seats[n].serve(pending::<()>()).now_or_never().is_some()).collect()
    }

    fn take(seats: &Arc<Seats>, count: usize) -> Vec<Arc<Seat>> {
        (0..count).map(|_| seats.take(Ipv4Addr::LOCALHOST.into())).collect()
    }

    #[test]
    fn a_crowd_pushes_out_only_its_like_and_the_idlest_first() {
        let seats = Seats::new();
        let old = take(&seats, 4);
        old[0].promote(Rank::Owner);
        old[0].promote(Rank::Subscriber);
        old[1].promote(Rank::Subscriber);
        drop(old[2].call());
        let mut crowd = take(&seats, MAX_OPEN_CONNECTIONS - 1);
        assert_eq!(closed(&old), [3]);

        for (rank, count, gone) in [(Rank::Subscriber, MAX_SUBSCRIBERS, 1), (Rank::Owner, MAX_TOKEN_CONNECTIONS, 0)] {
            assert!(!closed(&old).contains(&gone));
            (0..count).flat_map(|_| take(&seats, 1)).for_each(|seat| {
                seat.promote(rank);
                crowd.push(seat);
            });
            assert!(closed(&old).contains(&gone));
        }
    }

    #[test]
    fn the_oldest_large_holder_makes_room_and_all_is_given_back() {
        let seats = Seats::new();
        let clients = take(&seats, 5);
        clients[4].promote(Rank::Owner);
        let mut holds = Vec::from_iter(clients.iter().map(Seat::hold));
        for (hold, bytes) in holds.iter_mut().zip([SMALL, MAX_HELD / 3, MAX_HELD / 3, 0, 2 * MAX_HELD]) {
            hold.add(bytes);
        }
        holds[1].add(1);
        assert!(closed(&clients).is_empty());
        holds[3].raise_to(MAX_HELD / 2);
        assert_eq!(closed(&clients), [1]);
        drop(holds);
        assert_eq!(seats.bytes.held(), 0);
    }

    #[tokio::test]
    async fn all_clients_share_the_room_for_submissions() {
        let clients = take(&Seats::new(), 2);
        let turn = clients[0].submitter(MAX_SUBMITTED).await;
        assert!(clients[1].submitter(1).now_or_never().is_none());
        drop(turn);
        assert!(clients[1].submitter(1).await.is_some());
    }

    #[tokio::test]
    async fn only_a_client_without_a_call_stalls() {
        let (clients, patience) = (take(&Seats::new(), 2), Duration::from_millis(5));
        let _call = clients[0].call();
        tokio::select! {
            biased;
            () = clients[0].stalled(patience) => panic!("it is being served"),
            () = clients[1].stalled(4 * patience) => {}
        }
    }
}
