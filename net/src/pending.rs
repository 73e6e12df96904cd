//! Bounds the inbound connections that are not READY yet.
//!
//! When there is no room, the oldest gives way. An honest handshake takes a few round trips, so whoever opens
//! connections and sits on them locks nobody out.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// In all. With the peers, it stays under the common limit of 1,024 open files.
pub(crate) const MAX_PENDING: usize = 512;
/// From one IPv4 address or IPv6 /64, except loopback, which a whole devnet shares.
pub(crate) const MAX_PENDING_PER_ADDRESS: usize = 16;
/// From this many on, a QUIC dialer must first show that it can receive at its address, which costs it a round trip.
const CROWDED: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Pending(Arc<Mutex<Places>>);

#[derive(Default)]
struct Places {
    next: u64,
    /// The oldest first. Dropping the sender evicts.
    taken: BTreeMap<u64, (Option<IpAddr>, oneshot::Sender<()>)>,
}

impl Places {
    /// The place that a newcomer from `source` would push out.
    fn victim(&self, source: Option<IpAddr>) -> Option<u64> {
        let mut same = self.taken.iter().filter(|(_, (other, _))| source.is_some() && *other == source);
        match same.next() {
            Some((&oldest, _)) if 1 + same.count() >= MAX_PENDING_PER_ADDRESS => Some(oldest),
            _ => self.taken.keys().next().copied().filter(|_| self.taken.len() >= MAX_PENDING),
        }
    }
}

impl Pending {
    /// Whether a newcomer from `ip` must not be believed about its address.
    pub(crate) fn is_crowded(&self, ip: IpAddr) -> bool {
        let places = self.0.lock();
        places.taken.len() >= CROWDED || places.victim(source(ip)).is_some()
    }

    pub(crate) fn enter(&self, ip: IpAddr) -> Place {
        let (mut places, (evict, evicted)) = (self.0.lock(), oneshot::channel());
        if let Some(victim) = places.victim(source(ip)) {
            places.taken.remove(&victim);
        }
        let number = places.next;
        places.next += 1;
        places.taken.insert(number, (source(ip), evict));
        Place { pending: self.clone(), number, evicted }
    }

    pub(crate) fn evict_all(&self) {
        self.0.lock().taken.clear();
    }
}

/// What counts as one address.
fn source(ip: IpAddr) -> Option<IpAddr> {
    match ip.to_canonical() {
        ip if ip.is_loopback() => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

/// One connection's place. Dropping it frees it.
pub(crate) struct Place {
    pending: Pending,
    number: u64,
    evicted: oneshot::Receiver<()>,
}

impl Place {
    /// Runs `work` unless the place is lost first.
    pub(crate) async fn hold<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = &mut self.evicted => None,
            done = work => Some(done),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.pending.0.lock().taken.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Enters one connection from each address, and returns which of them lost their place.
    fn evicted(pending: &Pending, ips: impl Iterator<Item = String>) -> Vec<usize> {
        let mut places: Vec<_> = ips.map(|ip| pending.enter(ip.parse().unwrap())).collect();
        (0..places.len())
            .filter(|&i| places[i].evicted.try_recv() == Err(oneshot::error::TryRecvError::Closed))
            .collect()
    }

    #[test]
    fn an_address_pushes_out_only_its_own() {
        let many = (0..=MAX_PENDING_PER_ADDRESS).map(|host| format!("2001:db8::{host}"));
        assert_eq!(evicted(&Pending::default(), ["192.0.2.1".to_owned()].into_iter().chain(many)), [1]);
    }

    #[test]
    fn loopback_has_only_the_total_bound_and_places_are_given_back() {
        let pending = Pending::default();
        assert_eq!(evicted(&pending, (0..MAX_PENDING + 2).map(|_| "127.0.0.1".to_owned())), [0, 1]);
        assert!(pending.0.lock().taken.is_empty());
    }
}
