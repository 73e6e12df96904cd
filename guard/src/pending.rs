//! Limits the connections that have not finished their handshake.
//!
//! A new connection is never refused: at the limit, the oldest is evicted.

use std::net::IpAddr;
use std::sync::Arc;

use crate::semaphore::{EvictingSemaphore, Reservation};

/// Counts one port's connections in one stage of the handshake. Clones share the count.
#[derive(Clone)]
pub struct PendingLimiter(pub(crate) Arc<EvictingSemaphore>);

impl PendingLimiter {
    /// `capacity` permits in all, of which one [`address_block`](crate::address_block) may have `per_address`.
    pub fn new(capacity: usize, per_address: usize) -> Self {
        Self(EvictingSemaphore::new(capacity, per_address))
    }

    /// Counts a new connection. An address at its limit loses its own oldest; if all permits are in use, the oldest goes.
    pub fn acquire(&self, ip: IpAddr) -> Permit {
        let reservation = self.0.reserve(Some(ip));
        reservation.resize(1);
        Permit(reservation)
    }

    /// Whether a connection from `ip` would evict nobody.
    pub fn has_capacity(&self, ip: IpAddr) -> bool {
        self.0.fits(ip, 1)
    }

    /// The permits in use.
    pub fn in_use(&self) -> usize {
        self.0.held()
    }

    /// Evicts every connection.
    pub fn clear(&self) {
        self.0.evict_oldest(usize::MAX);
    }
}

/// One connection's permit. Dropping it releases it.
pub struct Permit(Reservation);

impl Permit {
    /// Runs `work`, or drops it and gives `None` once the connection is evicted.
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.0.hold(work).await
    }

    /// Stops counting an authenticated connection. Work under [`Permit::hold`] goes on, and can no longer be evicted.
    pub fn release(&self) {
        self.0.resize(0);
    }

    /// Counts the connection as the newest of `next` instead. With a limiter for each stage of the handshake, a
    /// connection flood evicts only connections of the stages that it reaches.
    pub fn move_to(&self, next: &PendingLimiter) {
        self.0.move_to(&next.0, 1);
    }

    /// Counts it as the newest, for a connection that is in use.
    pub fn renew(&self) {
        self.0.renew();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acquire<const N: usize>(limiter: &PendingLimiter, ips: [&str; N]) -> [Permit; N] {
        ips.map(|ip| limiter.acquire(ip.parse().unwrap()))
    }

    #[test]
    fn an_address_evicts_only_its_own() {
        let limiter = PendingLimiter::new(3, 2);
        let permits = acquire(&limiter, ["192.0.2.1", "2001:db8::1", "2001:db8::2", "2001:db8::3"]);
        assert_eq!(permits.each_ref().map(|permit| permit.0.is_evicted()), [false, true, false, false]);
        drop(permits);
        assert_eq!(limiter.in_use(), 0);
    }

    #[test]
    fn a_flood_does_not_evict_a_later_stage() {
        let (silent, started) = (PendingLimiter::new(1, 1), PendingLimiter::new(1, 1));
        let [first] = acquire(&silent, ["::1"]);
        first.move_to(&started);
        let [late, second] = acquire(&silent, ["::1"; 2]);
        late.move_to(&started);
        assert!(!first.0.is_evicted() && late.0.is_evicted());
        second.move_to(&started);
        assert!(first.0.is_evicted() && (silent.in_use(), started.in_use()) == (0, 1));
    }

    #[tokio::test]
    async fn on_loopback_the_oldest_is_evicted_unless_it_is_released_or_in_use() {
        let limiter = PendingLimiter::new(3, 1);
        let [authenticated, busy, idle] = acquire(&limiter, ["::1"; 3]);
        assert!(!limiter.has_capacity([127, 0, 0, 1].into()));
        authenticated.release();
        busy.renew();
        let _newer = acquire(&limiter, ["::1"; 2]);
        assert_eq!(idle.hold(std::future::pending::<()>()).await, None);
        assert_eq!(busy.hold(async {}).await, Some(()));
        limiter.clear();
        assert_eq!([authenticated.hold(async {}).await, busy.hold(async {}).await], [Some(()), None]);
    }
}
