//! Bounds what connections cost before they are peers, and after.
//!
//! A stranger moves through a lobby for each stage of its handshake, and a full lobby drops its oldest. An honest
//! handshake takes a few round trips, so whoever opens connections and sits on them locks nobody out. Under load, no
//! key exchange or signature is spent on an address that has not shown that it can receive.

use std::net::IpAddr;
use std::num::NonZero;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use animesh_guard::{PendingLimiter, Permit, RateLimiter, address_block};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::limits::*;

/// The seats whose holders may each have a socket.
pub(crate) const SOCKET_SEATS: usize = SILENT_STRANGERS + WAITING_STRANGERS + ANSWERED_STRANGERS + LINGERING;
/// A lobby has this many seats however few files may be open.
const MIN_SEATS: usize = 4;
/// How long Retries go on after the attempts that caused them.
const WARY_FOR: Duration = Duration::from_secs(8);

/// What strangers have cost since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingConnections {
    /// Inbound connections that are not READY yet, now.
    pub present: usize,
    /// Those that were closed to make room for newer ones.
    pub displaced: u64,
    /// QUIC attempts that were told to prove their address first.
    pub retries: u64,
    /// TLS handshakes, each a key exchange and a signature, that were begun for an address that had not proved itself.
    pub unproved_handshakes: u64,
    /// M1s that were answered, each with a key exchange and a signature. Their addresses have always been proved.
    pub handshakes: u64,
}

pub(crate) struct Door {
    pub(crate) silent: PendingLimiter,
    pub(crate) connecting: PendingLimiter,
    waiting: PendingLimiter,
    answered: PendingLimiter,
    /// Those who have been sent a BYE.
    pub(crate) leaving: PendingLimiter,
    /// A turn for each core, so that no more than so many handshakes are ever ahead of a peer's task.
    turns: Semaphore,
    rates: Mutex<RateLimiter<IpAddr>>,
    unproved: Mutex<Unproved>,
    displaced: AtomicU64,
    retries: AtomicU64,
    unproved_handshakes: AtomicU64,
    handshakes: AtomicU64,
}

impl Door {
    /// With fewer than [`SOCKET_SEATS`] `sockets` to spare, the lobbies shrink in proportion.
    pub(crate) fn new(sockets: usize, now: Instant) -> Self {
        let fitted = |seats: usize| (seats * sockets.min(SOCKET_SEATS) / SOCKET_SEATS).max(MIN_SEATS);
        Self {
            silent: PendingLimiter::new(fitted(SILENT_STRANGERS), STRANGERS_PER_ADDRESS),
            connecting: PendingLimiter::new(QUIC_STRANGERS, STRANGERS_PER_ADDRESS),
            waiting: PendingLimiter::new(fitted(WAITING_STRANGERS), STRANGERS_PER_ADDRESS),
            answered: PendingLimiter::new(fitted(ANSWERED_STRANGERS), STRANGERS_PER_ADDRESS),
            leaving: PendingLimiter::new(fitted(LINGERING), usize::MAX),
            turns: Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)),
            rates: Mutex::new(RateLimiter::new(HANDSHAKES_PER_ADDRESS, RATED_ADDRESSES)),
            unproved: Mutex::new(Unproved { forgiven_at: now }),
            displaced: 0.into(),
            retries: 0.into(),
            unproved_handshakes: 0.into(),
            handshakes: 0.into(),
        }
    }

    /// Counts a connection from `ip`, and says whether that address is within its rate. It must have been proved, or
    /// anyone could use up another's.
    pub(crate) fn is_within_rate(&self, ip: IpAddr, now: Instant) -> bool {
        address_block(ip).is_none_or(|block| self.rates.lock().take(block, 1, now).is_ok())
    }

    /// Counts a QUIC attempt that only claims to come from `ip`, and says whether to go on without a Retry.
    pub(crate) fn believes(&self, ip: IpAddr, now: Instant) -> bool {
        let under_way = self.connecting.taken() + self.waiting.taken() + self.answered.taken();
        let believed = self.unproved.lock().add(now) && under_way < CROWDED && self.connecting.has_room(ip);
        if believed { &self.unproved_handshakes } else { &self.retries }.fetch_add(1, Relaxed);
        believed
    }

    /// An attempt that was believed has proved its address.
    pub(crate) fn was_right(&self, now: Instant) {
        self.unproved.lock().remove(now);
    }

    /// Waits for a turn to answer the M1 that has come from `seat`.
    pub(crate) async fn turn(&self, seat: &Permit) -> Option<SemaphorePermit<'_>> {
        seat.move_to(&self.waiting);
        let turn = self.turns.acquire().await.ok();
        if self.turns.available_permits() == 0 {
            // A turn that began and ended within one poll would never make another task wait for it.
            tokio::task::yield_now().await;
        }
        seat.move_to(&self.answered);
        self.handshakes.fetch_add(1, Relaxed);
        turn
    }

    pub(crate) fn count_displaced(&self) {
        self.displaced.fetch_add(1, Relaxed);
    }

    fn lobbies(&self) -> [&PendingLimiter; 4] {
        [&self.silent, &self.connecting, &self.waiting, &self.answered]
    }

    /// Sends every stranger away.
    pub(crate) fn clear(&self) {
        self.lobbies().into_iter().for_each(PendingLimiter::clear);
    }

    pub(crate) fn report(&self) -> PendingConnections {
        PendingConnections {
            present: self.lobbies().into_iter().map(PendingLimiter::taken).sum(),
            displaced: self.displaced.load(Relaxed),
            retries: self.retries.load(Relaxed),
            unproved_handshakes: self.unproved_handshakes.load(Relaxed),
            handshakes: self.handshakes.load(Relaxed),
        }
    }
}

/// The QUIC attempts that have not proved their address, as the time at which all of them will be forgiven.
///
/// Counting those under way would not do: one that ends itself at once has cost as much. And unlike a token bucket,
/// this counts the attempts that it turns away, so a flood gets nothing at all for as long as it lasts.
struct Unproved {
    forgiven_at: Instant,
}

impl Unproved {
    fn add(&mut self, now: Instant) -> bool {
        let debt = self.forgiven_at.saturating_duration_since(now) + UNPROVED_FORGIVEN;
        let tolerated = UNPROVED_ATTEMPTS * UNPROVED_FORGIVEN;
        self.forgiven_at = now + debt.min(tolerated + WARY_FOR);
        debt <= tolerated
    }

    fn remove(&mut self, now: Instant) {
        let debt = self.forgiven_at.saturating_duration_since(now);
        self.forgiven_at = now + debt.saturating_sub(UNPROVED_FORGIVEN);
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
    fn a_flood_of_unproved_attempts_gets_its_burst_and_then_nothing_until_it_ends() {
        let (start, burst) = (Instant::now(), u64::from(UNPROVED_ATTEMPTS));
        let door = Door::new(SOCKET_SEATS, start);
        let believed = Vec::from_iter((0..60_000).filter(|&ms| door.believes(LOOPBACK, start + ms * MILLISECOND)));
        assert_eq!(believed, Vec::from_iter(0..UNPROVED_ATTEMPTS));
        assert_eq!((door.report().unproved_handshakes, door.report().retries), (burst, 60_000 - burst));
        assert!(door.believes(LOOPBACK, start + 61_000 * MILLISECOND + WARY_FOR));
    }

    #[test]
    fn attempts_that_prove_their_address_never_cause_a_retry() {
        let now = Instant::now();
        let door = Door::new(SOCKET_SEATS, now);
        for _ in 0..10_000 {
            assert!(door.believes(LOOPBACK, now));
            door.was_right(now);
        }
    }

    #[test]
    fn an_unproved_attempt_pushes_nobody_out() {
        let (now, ip) = (Instant::now(), IpAddr::from([192, 0, 2, 1]));
        let door = Door::new(SOCKET_SEATS, now);
        let mut seats = Vec::from_iter((0..STRANGERS_PER_ADDRESS).map(|_| door.connecting.enter(ip)));
        assert!(!door.believes(ip, now) && door.believes(LOOPBACK, now));
        seats.extend((seats.len()..CROWDED).map(|_| door.connecting.enter(LOOPBACK)));
        assert!(!door.believes(LOOPBACK, now));
    }

    #[test]
    fn a_subnet_has_one_rate_and_loopback_has_none() {
        let now = Instant::now();
        let door = Door::new(SOCKET_SEATS, now);
        let host = |host| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, host]);
        let admitted = (0..1000).filter(|&n| door.is_within_rate(host(n), now)).count();
        assert_eq!(admitted, 200);
        assert!(
            door.is_within_rate([192, 0, 2, 1].into(), now) && (0..1000).all(|_| door.is_within_rate(LOOPBACK, now))
        );
    }

    #[tokio::test]
    async fn a_silent_crowd_does_not_push_out_one_who_has_spoken() {
        let door = Door::new(SOCKET_SEATS, Instant::now());
        let honest = door.silent.enter(LOOPBACK);
        drop(door.turn(&honest).await);
        let crowd = Vec::from_iter((0..=SILENT_STRANGERS).map(|_| door.silent.enter(LOOPBACK)));
        let is_seated = |seat: &Permit| seat.hold(async {}).now_or_never().flatten().is_some();
        assert!(is_seated(&honest) && !is_seated(&crowd[0]) && is_seated(&crowd[1]));
    }
}
