//! The bounds on connections, and on the bytes held for them. At a bound, the client that has stalled longest is
//! evicted, so that no flood of idle or slow clients keeps a new one out.
//!
//! A client that subscribes, or shows the token, moves to a class in which only others of that class can evict it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::{Budget, PendingLimiter, Reservation};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use crate::limits::{
    MAX_HELD, MAX_OPEN_CONNECTIONS, MAX_READERS, MAX_SUBMITTED, MAX_SUBSCRIBERS, MAX_TOKEN_CONNECTIONS, SMALL,
};

/// The clients of one server.
pub(super) struct ConnectionLimits {
    pub(super) anonymous: PendingLimiter,
    subscribers: PendingLimiter,
    authenticated: PendingLimiter,
    bytes: Budget,
    readers: Arc<Semaphore>,
    submitted: Arc<Semaphore>,
}

impl ConnectionLimits {
    pub(super) fn new() -> Arc<Self> {
        // Beyond loopback, many clients may come through one proxy, so an address has no share of its own.
        let [anonymous, subscribers, authenticated] = [MAX_OPEN_CONNECTIONS, MAX_SUBSCRIBERS, MAX_TOKEN_CONNECTIONS]
            .map(|most| PendingLimiter::new(most, usize::MAX));
        let [readers, submitted] = [MAX_READERS, MAX_SUBMITTED].map(|most| Arc::new(Semaphore::new(most)));
        Arc::new(Self {
            anonymous,
            subscribers,
            authenticated,
            bytes: Budget::new(MAX_HELD, usize::MAX),
            readers,
            submitted,
        })
    }

    pub(super) fn accept(self: &Arc<Self>, ip: IpAddr) -> Arc<Connection> {
        let state = State { class: Class::Anonymous, calls: 0, since: Instant::now(), held: 0 };
        let (permit, reservation) = (self.anonymous.acquire(ip), self.bytes.reserve(None));
        Arc::new(Connection { limits: self.clone(), permit, reservation, state: Mutex::new(state) })
    }
}

/// Which limit a connection counts against.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Class {
    Anonymous,
    Subscriber,
    /// It has the token. Its bytes are not counted, and it needs no permit to read.
    Authenticated,
}

/// One connection's share of the limits.
pub(super) struct Connection {
    limits: Arc<ConnectionLimits>,
    permit: animesh_guard::Permit,
    reservation: Reservation,
    state: Mutex<State>,
}

struct State {
    class: Class,
    calls: usize,
    /// When it came, or a call of its own last ended. Trickling bytes does not move this.
    since: Instant,
    held: usize,
}

impl Connection {
    /// Runs `work`, or drops it, with all that it holds, and gives `None` once the connection is evicted.
    pub(super) async fn serve<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.permit.hold(self.reservation.hold(work)).await.flatten()
    }

    pub(super) fn promote(&self, class: Class) {
        let mut state = self.state.lock();
        if class > state.class {
            state.class = class;
            self.permit.move_to(if class == Class::Authenticated {
                &self.limits.authenticated
            } else {
                &self.limits.subscribers
            });
        }
    }

    /// Marks the client as being served, until the result is dropped.
    pub(super) fn begin_call(&self) -> CallGuard<'_> {
        self.state.lock().calls += 1;
        self.permit.renew();
        CallGuard(self)
    }

    /// An account of bytes that are kept for the client. It starts empty.
    pub(super) fn hold(self: &Arc<Self>) -> HeldBytes {
        HeldBytes { connection: self.clone(), bytes: 0 }
    }

    fn count(&self, change: impl FnOnce(usize) -> usize) {
        let mut state = self.state.lock();
        let was_large = state.held > SMALL;
        state.held = change(state.held);
        if was_large || state.held > SMALL {
            self.reservation.resize(if state.class == Class::Authenticated {
                0
            } else {
                state.held.saturating_sub(SMALL)
            });
        }
    }

    /// Waits for a permit to use a blocking thread.
    pub(super) async fn read_permit(&self) -> Option<OwnedSemaphorePermit> {
        if self.state.lock().class == Class::Authenticated {
            return None;
        }
        self.limits.readers.clone().acquire_owned().await.ok()
    }

    /// A permit to have a transaction of `size` bytes checked and written.
    pub(super) async fn submit_permit(&self, size: usize) -> Option<OwnedSemaphorePermit> {
        self.limits.submitted.clone().acquire_many_owned(size.min(MAX_SUBMITTED) as u32).await.ok()
    }

    /// Resolves once no call has been served for `timeout`.
    pub(super) async fn stalled(&self, timeout: Duration) {
        let left = || match *self.state.lock() {
            State { calls: 0, since, .. } => timeout.checked_sub(since.elapsed()),
            _ => Some(timeout),
        };
        while let Some(left) = left() {
            sleep(left).await;
        }
    }
}

pub(super) struct CallGuard<'a>(&'a Connection);

impl Drop for CallGuard<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        (state.calls, state.since) = (state.calls - 1, Instant::now());
    }
}

/// Bytes that count against [`MAX_HELD`] until this is dropped.
pub(super) struct HeldBytes {
    connection: Arc<Connection>,
    bytes: usize,
}

impl HeldBytes {
    /// Counts more bytes. Clients are closed until all fit, and this one may be among them.
    pub(super) fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.connection.count(|held| held + bytes);
    }

    /// Counts at least `bytes` in all.
    pub(super) fn raise_to(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.add(bytes - self.bytes);
        }
    }
}

impl Drop for HeldBytes {
    fn drop(&mut self) {
        self.connection.count(|held| held - self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::net::Ipv4Addr;

    use futures_util::FutureExt;

    use super::*;

    fn closed(clients: &[Arc<Connection>]) -> Vec<usize> {
        (0..clients.len()).filter(|&n| clients[n].serve(pending::<()>()).now_or_never().is_some()).collect()
    }

    fn accept(limits: &Arc<ConnectionLimits>, count: usize) -> Vec<Arc<Connection>> {
        (0..count).map(|_| limits.accept(Ipv4Addr::LOCALHOST.into())).collect()
    }

    #[test]
    fn a_flood_evicts_only_within_its_class_and_the_idlest_first() {
        let limits = ConnectionLimits::new();
        let old = accept(&limits, 4);
        old[0].promote(Class::Authenticated);
        old[0].promote(Class::Subscriber);
        old[1].promote(Class::Subscriber);
        drop(old[2].begin_call());
        let mut flood = accept(&limits, MAX_OPEN_CONNECTIONS - 1);
        assert_eq!(closed(&old), [3]);

        for (class, count, gone) in
            [(Class::Subscriber, MAX_SUBSCRIBERS, 1), (Class::Authenticated, MAX_TOKEN_CONNECTIONS, 0)]
        {
            assert!(!closed(&old).contains(&gone));
            (0..count).flat_map(|_| accept(&limits, 1)).for_each(|connection| {
                connection.promote(class);
                flood.push(connection);
            });
            assert!(closed(&old).contains(&gone));
        }
    }

    #[test]
    fn the_oldest_large_holder_is_evicted_and_all_is_given_back() {
        let limits = ConnectionLimits::new();
        let clients = accept(&limits, 5);
        clients[4].promote(Class::Authenticated);
        let mut holds = Vec::from_iter(clients.iter().map(Connection::hold));
        for (hold, bytes) in holds.iter_mut().zip([SMALL, MAX_HELD / 3, MAX_HELD / 3, 0, 2 * MAX_HELD]) {
            hold.add(bytes);
        }
        holds[1].add(1);
        assert!(closed(&clients).is_empty());
        holds[3].raise_to(MAX_HELD / 2);
        assert_eq!(closed(&clients), [1]);
        drop(holds);
        assert_eq!(limits.bytes.held(), 0);
    }

    #[tokio::test]
    async fn all_clients_share_the_limit_on_submissions() {
        let clients = accept(&ConnectionLimits::new(), 2);
        let permit = clients[0].submit_permit(MAX_SUBMITTED).await;
        assert!(clients[1].submit_permit(1).now_or_never().is_none());
        drop(permit);
        assert!(clients[1].submit_permit(1).await.is_some());
    }

    #[tokio::test]
    async fn only_a_client_without_a_call_stalls() {
        let (clients, timeout) = (accept(&ConnectionLimits::new(), 2), Duration::from_millis(5));
        let _call = clients[0].begin_call();
        tokio::select! {
            biased;
            () = clients[0].stalled(timeout) => panic!("it is being served"),
            () = clients[1].stalled(4 * timeout) => {}
        }
    }
}
