//! Bounds what connections cost before they are READY, and while they close.
//!
//! A pending connection holds a permit for its stage of the handshake, and a full stage evicts its oldest. An honest
//! handshake takes a few round trips, so a flood of idle connections locks nobody out. Under load, no key exchange or
//! signature is spent on an address that has not been validated (RFC 9000, section 8).

use std::net::IpAddr;
use std::num::NonZero;
use std::time::{Duration, Instant};

use animesh_guard::{PendingLimiter, Permit, RateLimiter, address_block};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::limits::*;

/// The permits whose holders may each have a socket.
pub(crate) const SOCKET_PERMITS: usize = MAX_PENDING_TCP + MAX_PENDING_SIGNATURES + MAX_PENDING_PROOFS + LINGERING;
/// A stage has this many permits however few files may be open.
const MIN_PERMITS: usize = 4;
/// How long Retries go on after the attempts that caused them.
const RETRY_PERIOD: Duration = Duration::from_secs(8);

/// What pending connections have cost since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingConnections {
    /// Inbound connections that are not READY yet, now.
    pub present: usize,
    /// Those that were closed to make room for newer ones.
    pub displaced: u64,
    /// QUIC attempts that were sent a Retry to validate their address.
    pub retries: u64,
    /// TLS handshakes, each a key exchange and a signature, that were begun for an address that was not validated.
    pub unvalidated_handshakes: u64,
    /// M1s that were answered, each with a key exchange and a signature. Their addresses have always been validated.
    pub handshakes: u64,
}

pub(crate) struct Admission {
    pub(crate) silent: PendingLimiter,
    pub(crate) connecting: PendingLimiter,
    waiting: PendingLimiter,
    answered: PendingLimiter,
    /// Connections that have been sent a BYE.
    pub(crate) closing: PendingLimiter,
    /// A permit for each core, so that no more than so many handshakes are ever ahead of a peer's task.
    cores: Semaphore,
    rates: Mutex<RateLimiter<IpAddr>>,
    /// The QUIC attempts that have not validated their address, as a leaky bucket: the time at which it will be empty.
    ///
    /// Counting those under way would not do: one that ends itself at once has cost as much. And unlike a token bucket,
    /// this counts the attempts that it refuses, so a flood gets nothing at all for as long as it lasts.
    unvalidated: Mutex<Instant>,
    pub(crate) counts: Mutex<PendingConnections>,
}

impl Admission {
    /// With fewer than [`SOCKET_PERMITS`] `sockets` to spare, the stages shrink in proportion.
    pub(crate) fn new(sockets: usize, now: Instant) -> Self {
        let fitted = |permits: usize| (permits * sockets.min(SOCKET_PERMITS) / SOCKET_PERMITS).max(MIN_PERMITS);
        Self {
            silent: PendingLimiter::new(fitted(MAX_PENDING_TCP), MAX_PENDING_PER_ADDRESS),
            connecting: PendingLimiter::new(MAX_PENDING_QUIC, MAX_PENDING_PER_ADDRESS),
            waiting: PendingLimiter::new(fitted(MAX_PENDING_SIGNATURES), MAX_PENDING_PER_ADDRESS),
            answered: PendingLimiter::new(fitted(MAX_PENDING_PROOFS), MAX_PENDING_PER_ADDRESS),
            closing: PendingLimiter::new(fitted(LINGERING), usize::MAX),
            cores: Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)),
            rates: Mutex::new(RateLimiter::new(HANDSHAKES_PER_ADDRESS, RATED_ADDRESSES)),
            unvalidated: Mutex::new(now),
            counts: Mutex::default(),
        }
    }

    /// Counts a connection from `ip`, and says whether that address is within its rate. It must have been validated, or
    /// anyone could use up another's.
    pub(crate) fn is_within_rate(&self, ip: IpAddr, now: Instant) -> bool {
        address_block(ip).is_none_or(|block| self.rates.lock().take(block, 1, now).is_ok())
    }

    /// Counts a QUIC attempt that only claims to come from `ip`, and says whether to go on without a Retry.
    pub(crate) fn accepts_unvalidated(&self, ip: IpAddr, now: Instant) -> bool {
        let under_way = self.connecting.in_use() + self.waiting.in_use() + self.answered.in_use();
        let (mut empty_at, tolerated) = (self.unvalidated.lock(), UNVALIDATED_ATTEMPTS * UNVALIDATED_DECAY);
        let level = empty_at.saturating_duration_since(now) + UNVALIDATED_DECAY;
        *empty_at = now + level.min(tolerated + RETRY_PERIOD);
        let accepted = level <= tolerated && under_way < RETRY_THRESHOLD && self.connecting.has_capacity(ip);
        let mut counts = self.counts.lock();
        counts.unvalidated_handshakes += u64::from(accepted);
        counts.retries += u64::from(!accepted);
        accepted
    }

    /// An attempt that was accepted without a Retry has validated its address.
    pub(crate) fn on_validated(&self, now: Instant) {
        let mut empty_at = self.unvalidated.lock();
        *empty_at = now + empty_at.saturating_duration_since(now).saturating_sub(UNVALIDATED_DECAY);
    }

    /// Waits for a core on which to answer the M1 of the connection that holds `permit`.
    pub(crate) async fn signing_permit(&self, permit: &Permit) -> Option<SemaphorePermit<'_>> {
        permit.move_to(&self.waiting);
        let core = self.cores.acquire().await.ok();
        if self.cores.available_permits() == 0 {
            // A permit that was taken and dropped within one poll would never make another task wait for it.
            tokio::task::yield_now().await;
        }
        permit.move_to(&self.answered);
        self.counts.lock().handshakes += 1;
        core
    }

    fn stages(&self) -> [&PendingLimiter; 4] {
        [&self.silent, &self.connecting, &self.waiting, &self.answered]
    }

    /// Evicts every pending connection.
    pub(crate) fn clear(&self) {
        self.stages().into_iter().for_each(PendingLimiter::clear);
    }

    pub(crate) fn report(&self) -> PendingConnections {
        PendingConnections {
            present: self.stages().into_iter().map(PendingLimiter::in_use).sum(),
            ..*self.counts.lock()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use futures_util::FutureExt;

    use super::*;

    const LOOPBACK: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);
    const MILLISECOND: Duration = Duration::from_millis(1);

    #[test]
    fn a_flood_of_unvalidated_attempts_gets_its_burst_and_then_nothing_until_it_ends() {
        let (start, burst) = (Instant::now(), u64::from(UNVALIDATED_ATTEMPTS));
        let admission = Admission::new(SOCKET_PERMITS, start);
        let accepted =
            Vec::from_iter((0..60_000).filter(|&ms| admission.accepts_unvalidated(LOOPBACK, start + ms * MILLISECOND)));
        assert_eq!(accepted, Vec::from_iter(0..UNVALIDATED_ATTEMPTS));
        assert_eq!((admission.report().unvalidated_handshakes, admission.report().retries), (burst, 60_000 - burst));
        assert!(admission.accepts_unvalidated(LOOPBACK, start + 61_000 * MILLISECOND + RETRY_PERIOD));
    }

    #[test]
    fn attempts_that_validate_their_address_never_cause_a_retry() {
        let now = Instant::now();
        let admission = Admission::new(SOCKET_PERMITS, now);
        for _ in 0..10_000 {
            assert!(admission.accepts_unvalidated(LOOPBACK, now));
            admission.on_validated(now);
        }
    }

    #[test]
    fn an_unvalidated_attempt_evicts_nobody() {
        let (now, ip) = (Instant::now(), IpAddr::from([192, 0, 2, 1]));
        let admission = Admission::new(SOCKET_PERMITS, now);
        let mut permits = Vec::from_iter((0..MAX_PENDING_PER_ADDRESS).map(|_| admission.connecting.acquire(ip)));
        assert!(!admission.accepts_unvalidated(ip, now) && admission.accepts_unvalidated(LOOPBACK, now));
        permits.extend((permits.len()..RETRY_THRESHOLD).map(|_| admission.connecting.acquire(LOOPBACK)));
        assert!(!admission.accepts_unvalidated(LOOPBACK, now));
    }

    #[test]
    fn a_subnet_has_one_rate_and_loopback_has_none() {
        let now = Instant::now();
        let admission = Admission::new(SOCKET_PERMITS, now);
        let host = |host| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, host]);
        let admitted = (0..1000).filter(|&n| admission.is_within_rate(host(n), now)).count();
        assert_eq!(admitted, 200);
        assert!(
            admission.is_within_rate([192, 0, 2, 1].into(), now)
                && (0..1000).all(|_| admission.is_within_rate(LOOPBACK, now))
        );
    }

    #[tokio::test]
    async fn a_flood_of_silent_connections_does_not_evict_one_that_has_sent_m1() {
        let admission = Admission::new(SOCKET_PERMITS, Instant::now());
        let honest = admission.silent.acquire(LOOPBACK);
        drop(admission.signing_permit(&honest).await);
        let flood = Vec::from_iter((0..=MAX_PENDING_TCP).map(|_| admission.silent.acquire(LOOPBACK)));
        let is_held = |permit: &Permit| permit.hold(async {}).now_or_never().flatten().is_some();
        assert!(is_held(&honest) && !is_held(&flood[0]) && is_held(&flood[1]));
    }
}
