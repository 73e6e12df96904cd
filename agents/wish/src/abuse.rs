//! Replays, rate limits and the count of violations. It does no I/O, and is given the time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{RateLimiter, SeenCache};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::codes::{BlockReason, ErrorCode};
use crate::key::{Fingerprint, PublicKey};
use crate::limits::{
    CLOCK_SLACK, DAILY_BYTES, FORMAT_VIOLATIONS, HOURLY_BYTES, KNOCK_RATE, MAX_SAME_WISH, MAX_TRACKED, MESSAGE_RATE,
    RATE_VIOLATIONS, SIZE_VIOLATIONS, UNTHANKED,
};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// What counts towards an automatic block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Violation {
    Size,
    Format,
    Rate,
    NoThanks,
    SameWish,
}

impl Violation {
    /// What a fault that we found in the asker's message counts as.
    pub fn of(code: ErrorCode) -> Option<Self> {
        use ErrorCode::*;
        match code {
            MessageTooLarge => Some(Self::Size),
            InvalidFormat | AuthenticationFailed | ReplayDetected | CounterMismatch => Some(Self::Format),
            _ => None,
        }
    }

    fn threshold(self) -> (u16, BlockReason) {
        match self {
            Self::Size => (SIZE_VIOLATIONS, BlockReason::SizeViolations),
            Self::Format => (FORMAT_VIOLATIONS, BlockReason::MalformedMessages),
            Self::Rate => (RATE_VIOLATIONS, BlockReason::RateLimitViolations),
            Self::NoThanks => (UNTHANKED, BlockReason::SuspiciousBehavior),
            Self::SameWish => (1, BlockReason::Spam),
        }
    }
}

/// One of our agents, and one who asks it.
pub(crate) type Pair = (PublicKey, Fingerprint);

/// What is known of some askers. Full tables forget, so contacts have one apart, which non-contacts cannot flush.
pub(crate) struct AbuseTracker {
    knocks_seen: SeenCache<Fingerprint>,
    knocks: RateLimiter<Pair>,
    messages: RateLimiter<Pair>,
    bytes: [RateLimiter<Pair>; 2],
    this_hour: SeenCache<(Pair, Violation), u16>,
    today: SeenCache<(Pair, Violation), u16>,
    /// By asker and task, the agents that it went to.
    wishes: SeenCache<(Fingerprint, Fingerprint), Vec<PublicKey>>,
}

impl AbuseTracker {
    pub fn new() -> Self {
        Self {
            knocks_seen: SeenCache::new(2 * CLOCK_SLACK + Duration::from_secs(1), MAX_TRACKED),
            knocks: RateLimiter::new(KNOCK_RATE, MAX_TRACKED),
            messages: RateLimiter::new(MESSAGE_RATE, MAX_TRACKED),
            bytes: [HOURLY_BYTES, DAILY_BYTES].map(|rate| RateLimiter::new(rate, MAX_TRACKED)),
            this_hour: SeenCache::new(HOUR, MAX_TRACKED),
            today: SeenCache::new(DAY, MAX_TRACKED),
            wishes: SeenCache::new(HOUR, MAX_TRACKED),
        }
    }

    /// Whether a KNOCK with these bytes is new, and its time, if it could be read, near to ours.
    pub fn is_fresh(&mut self, bytes: &[u8], timestamp: Option<u32>, unix_now: u32, now: Instant) -> bool {
        timestamp.is_none_or(|time| u64::from(time.abs_diff(unix_now)) <= CLOCK_SLACK.as_secs())
            && self.knocks_seen.insert(Fingerprint::of(bytes), (), now)
    }

    /// Counts a KNOCK, or says how long until one is allowed. So do the next two, for their kinds.
    pub fn knock(&mut self, pair: Pair, size: usize, now: Instant) -> Result<(), Duration> {
        self.knocks.take(pair, 1, now)?;
        self.message(pair, size, now)
    }

    pub fn message(&mut self, pair: Pair, size: usize, now: Instant) -> Result<(), Duration> {
        self.messages.take(pair, 1, now)?;
        self.data(pair, size, now)
    }

    pub fn data(&mut self, pair: Pair, size: usize, now: Instant) -> Result<(), Duration> {
        self.bytes.iter_mut().try_for_each(|limiter| limiter.take(pair, size as u64, now))
    }

    /// Whether this task has now gone from one asker to too many agents.
    pub fn is_broadcast(&mut self, (agent, asker): Pair, task: &[u8], now: Instant) -> bool {
        let key = (asker, Fingerprint::of(task));
        self.wishes.insert(key, Vec::new(), now);
        self.wishes.get_mut(&key, now).is_some_and(|agents| {
            if agents.len() < MAX_SAME_WISH && !agents.contains(&agent) {
                agents.push(agent);
            }
            !agents.contains(&agent)
        })
    }

    /// Counts a violation. If that is one too many, gives the reason to block and the count, which starts anew.
    pub fn violation(&mut self, pair: Pair, kind: Violation, now: Instant) -> Option<(BlockReason, u16)> {
        let counts = if kind == Violation::Rate { &mut self.this_hour } else { &mut self.today };
        counts.insert((pair, kind), 0, now);
        let (count, (threshold, reason)) = (counts.get_mut(&(pair, kind), now)?, kind.threshold());
        *count += 1;
        (*count >= threshold).then(|| (reason, std::mem::take(count)))
    }
}

/// The rate limits and memory of all contacts, or of all non-contacts.
pub(crate) struct Quota {
    pub tracker: Mutex<AbuseTracker>,
    /// A permit for each byte that large wishes may take.
    pub memory: Arc<Semaphore>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(agent: u8, asker: u8) -> Pair {
        (PublicKey([agent; 32]), Fingerprint([asker; 32]))
    }

    #[test]
    fn each_rate_holds_for_one_asker_and_passes_with_time() {
        let (mut tracker, now) = (AbuseTracker::new(), Instant::now());
        assert!((0..100).all(|_| tracker.knock(pair(0, 1), 100, now).is_ok()));
        assert_eq!(tracker.knock(pair(0, 1), 100, now), Err(Duration::from_secs(36)));
        assert!(tracker.knock(pair(0, 2), 100, now).is_ok() && tracker.knock(pair(0, 1), 100, now + HOUR).is_ok());
        assert_eq!((0..2000).filter(|_| tracker.message(pair(0, 3), 1, now).is_ok()).count(), 1000);
        assert_eq!((0..9).filter(|_| tracker.data(pair(0, 4), 20 << 20, now).is_ok()).count(), 5);
        let hours = (0..24).filter(|&hour| tracker.data(pair(0, 5), 100 << 20, now + hour * HOUR).is_ok());
        assert!((10..=20).contains(&hours.count()));
    }

    #[test]
    fn violations_block_at_their_thresholds() {
        let (mut tracker, now) = (AbuseTracker::new(), Instant::now());
        let kinds = [Violation::Size, Violation::Format, Violation::Rate, Violation::NoThanks];
        let needed = kinds.map(|kind| (1..).find(|_| tracker.violation(pair(0, 1), kind, now).is_some()));
        assert_eq!(needed, [3, 5, 10, 150].map(Some));
        assert!((0..30).all(|hour| tracker.violation(pair(0, 2), Violation::Rate, now + hour * HOUR).is_none()));
        assert_eq!((0..20).find(|&agent| tracker.is_broadcast(pair(agent, 3), b"buy", now)), Some(10));
        assert!((0..20).all(|_| !tracker.is_broadcast(pair(0, 3), b"again", now)));
    }
}
