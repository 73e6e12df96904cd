//! Token buckets, and the node-wide caps that are made of them.
//!
//! Nothing here refuses. A caller books what it wants to move and is told when it may, so callers are served in the
//! order in which they asked, and a frame is either sent whole or not yet begun.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A cap lets this much time's worth of bytes through at once, which makes up for timers that fire late.
const CAP_BURST: Duration = Duration::from_millis(100);
/// A cap counts one byte more for every so many, for the IP, UDP and QUIC headers around them.
const BYTES_PER_HEADER_BYTE: u64 = 20;
/// Far enough to be never, and near enough to add to any `Instant`.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);

/// A token bucket that can go into debt.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bucket {
    seconds_per_token: f64,
    /// How long an empty bucket takes to fill.
    depth: Duration,
    full_at: Instant,
}

impl Bucket {
    /// A full bucket of `burst` tokens, which gains `per_second`.
    pub(crate) fn new(burst: u64, per_second: f64, now: Instant) -> Self {
        Self { seconds_per_token: per_second.recip(), depth: seconds(burst as f64 / per_second), full_at: now }
    }

    /// Takes `tokens`. If they are not there yet, returns when they will be.
    pub(crate) fn book(&mut self, tokens: u64, now: Instant) -> Option<Instant> {
        let debt = self.full_at.saturating_duration_since(now) + seconds(tokens as f64 * self.seconds_per_token);
        self.full_at = now + debt.min(FOREVER);
        (debt > self.depth).then(|| now + (debt - self.depth))
    }

    /// Takes one token, if there is one.
    pub(crate) fn try_take(&mut self, now: Instant) -> bool {
        let mut after = *self;
        let there = after.book(1, now).is_none();
        if there {
            *self = after;
        }
        there
    }
}

fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).map_or(FOREVER, |duration| duration.min(FOREVER))
}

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

/// A rate that all connections share. Each class waits for its own bytes and those of the classes above it, and never
/// for those below.
pub(crate) struct Cap(Mutex<[Bucket; 4]>);

impl Cap {
    pub(crate) fn new(bytes_per_second: NonZeroU64, now: Instant) -> Self {
        let rate = bytes_per_second.get() as f64;
        Self(Mutex::new([Bucket::new((rate * CAP_BURST.as_secs_f64()) as u64, rate, now); 4]))
    }

    /// Books `bytes`. If they may not move now, returns when they may.
    pub(crate) fn book(&self, class: Class, bytes: usize, now: Instant) -> Option<Instant> {
        let tokens = bytes as u64 + bytes as u64 / BYTES_PER_HEADER_BYTE;
        let mut buckets = self.0.lock();
        for below in &mut buckets[class as usize + 1..] {
            below.book(tokens, now);
        }
        buckets[class as usize].book(tokens, now)
    }
}

/// The earlier of two times that may not be there.
pub(crate) fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
