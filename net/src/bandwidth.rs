//! The node-wide caps on upload and download.
//!
//! Nothing here refuses. A caller books what it wants to move and is told when it may, so callers are served in the
//! order in which they asked, and a frame is either sent whole or not yet begun.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::Lane;
use parking_lot::Mutex;

/// A cap lets this much time's worth of bytes through at once, which makes up for timers that fire late.
const CAP_BURST: Duration = Duration::from_millis(100);
/// A cap counts one byte more for every so many, for the IP, UDP and QUIC headers around them.
const BYTES_PER_HEADER_BYTE: u64 = 20;

/// Who goes first under a cap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// PING, PONG and the like.
    Session,
    /// Blocks, headers, announcements and requests.
    Urgent,
    /// Transactions, shares and replies about them.
    Normal,
    /// The archive.
    Bulk,
}

impl Class {
    pub(crate) fn of(lane: Lane) -> Self {
        match lane.priority() {
            priority if priority >= Lane::Control.priority() => Self::Urgent,
            priority if priority > Lane::Bulk.priority() => Self::Normal,
            _ => Self::Bulk,
        }
    }
}

/// The part of a cap that each class may use, together with those above it. What is left keeps those below moving.
const SHARES: [f64; 4] = [0.5, 0.8, 0.95, 1.0];

/// A rate that all connections share. Each class waits for its own bytes and those of the classes above it, even those
/// that were booked later, and never for those below.
pub(crate) struct Cap(Mutex<[Tier; 4]>);

struct Tier {
    rate: Rate,
    bucket: TokenBucket,
    /// The time that the classes above have taken from this one, since the start.
    overtaken: Duration,
}

/// A position in a cap's queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    class: Class,
    due: Instant,
    overtaken: Duration,
}

impl Cap {
    pub(crate) fn new(bytes_per_second: NonZeroU64) -> Self {
        Self(Mutex::new(SHARES.map(|share| {
            let rate = share * bytes_per_second.get() as f64;
            let rate = Rate::per_second(rate as u64, (rate * CAP_BURST.as_secs_f64()) as u64);
            Tier { rate, bucket: TokenBucket::default(), overtaken: Duration::ZERO }
        })))
    }

    /// Books `bytes`, unless `ticket` says that they are booked. Returns when to ask again, or `None`, with the
    /// ticket used up, if they may move now.
    pub(crate) fn wait(
        &self,
        ticket: &mut Option<Ticket>,
        class: Class,
        bytes: usize,
        now: Instant,
    ) -> Option<Instant> {
        let mut tiers = self.0.lock();
        let held = ticket.take().or_else(|| {
            let tokens = bytes as u64 + bytes as u64 / BYTES_PER_HEADER_BYTE;
            for below in &mut tiers[class as usize + 1..] {
                below.bucket.reserve(below.rate, tokens, now);
                below.overtaken += below.rate.time_for(tokens);
            }
            let own = &mut tiers[class as usize];
            Some(Ticket { class, due: now + own.bucket.reserve(own.rate, tokens, now)?, overtaken: own.overtaken })
        })?;
        let due = held.due + (tiers[held.class as usize].overtaken - held.overtaken);
        *ticket = (due > now).then_some(held);
        ticket.and(Some(due))
    }
}

/// The earlier of two times that may not be there.
pub(crate) fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn extreme_caps_do_not_overflow() {
        let now = Instant::now();
        assert_eq!(Cap::new(NonZeroU64::MAX).wait(&mut None, Class::Session, 1 << 20, now), None);
        assert!(Cap::new(NonZeroU64::MIN).wait(&mut None, Class::Session, 1 << 20, now).is_some());
    }

    const RATE: usize = 1_000_000;
    const CLASSES: [Class; 4] = [Class::Session, Class::Urgent, Class::Normal, Class::Bulk];

    /// Each sender moves frames of 20 KB as fast as it may, from its starting second. Returns what each has moved
    /// after a minute, and checks the total all along.
    fn contend(senders: &[(Class, u32)]) -> Vec<usize> {
        let start = Instant::now();
        let cap = Cap::new(NonZeroU64::new(RATE as u64).unwrap());
        let (mut tickets, mut moved) = (vec![None; senders.len()], vec![0; senders.len()]);
        for tick in 0..6000 {
            let elapsed = tick * SECOND / 100;
            for (i, &(class, from)) in senders.iter().enumerate() {
                while elapsed >= from * SECOND && cap.wait(&mut tickets[i], class, 20_000, start + elapsed).is_none() {
                    moved[i] += 20_000;
                }
            }
            assert!(moved.iter().sum::<usize>() as f64 <= RATE as f64 * (elapsed + 4 * CAP_BURST).as_secs_f64());
        }
        moved
    }

    #[test]
    fn a_cap_holds_when_a_long_queue_is_overtaken() {
        let moved = contend(&[vec![(Class::Bulk, 0); 500], vec![(Class::Normal, 1)]].concat());
        assert!(moved.iter().sum::<usize>() > 55 * RATE && moved[500] > 50 * RATE);
    }

    #[test]
    fn no_class_starves_another_and_equals_share_alike() {
        assert!(contend(&CLASSES.map(|class| (class, 0))).iter().all(|&moved| moved > 2 * RATE));
        assert!(contend(&[(Class::Bulk, 0); 5]).iter().all(|&moved| moved > 11 * RATE));
    }

    #[test]
    fn a_block_and_a_pong_do_not_wait_for_a_backlog() {
        let now = Instant::now();
        let cap = Cap::new(NonZeroU64::new(RATE as u64).unwrap());
        assert!(cap.wait(&mut None, Class::Normal, 100 * RATE, now).is_some());
        assert_eq!(cap.wait(&mut None, Class::Urgent, 50_000, now), None);
        assert!(cap.wait(&mut None, Class::Urgent, 100 * RATE, now).is_some());
        assert_eq!(cap.wait(&mut None, Class::Session, 60, now), None);
    }
}
