//! The two clocks, and the two ways in which we hold back: growing pauses and steady allowances.

use std::ops::Add;
use std::time::{Duration, Instant, SystemTime};

use rand::{Rng, RngExt};

/// One moment on both clocks. Timers run on the first; records and bans expire by the second, and only the second
/// goes on while the machine sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// The monotonic clock.
    pub instant: Instant,
    /// Unix time in milliseconds.
    pub unix_ms: u64,
}

impl Now {
    /// Reads the system's clocks.
    pub fn system() -> Self {
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
        Self { instant: Instant::now(), unix_ms }
    }

    /// Unix time in seconds.
    pub fn unix(self) -> u64 {
        self.unix_ms / 1000
    }
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self { instant: self.instant + time, unix_ms: self.unix_ms + time.as_millis() as u64 }
    }
}

/// How a pause grows: it doubles from `first` up to `longest`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pauses {
    pub first: Duration,
    pub longest: Duration,
}

/// A run of setbacks. The pause is worked out when it is asked for, so that it shrinks as soon as the need grows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    setbacks: u32,
    /// When the last one was, and the share of the pause to wait, which keeps nodes from retrying in step.
    last: Option<(Instant, f32)>,
}

impl Backoff {
    pub fn set_back(&mut self, now: Instant, rng: &mut impl Rng) {
        self.setbacks = self.setbacks.saturating_add(1);
        self.last = Some((now, rng.random_range(0.5..1.0)));
    }

    /// Starts a new run, with the shortest pause.
    pub fn start_over(&mut self, now: Instant, rng: &mut impl Rng) {
        self.setbacks = 0;
        self.set_back(now, rng);
    }

    pub fn setbacks(&self) -> u32 {
        self.setbacks
    }

    /// When the pause ends, if there has been a setback.
    pub fn ends(&self, pauses: Pauses) -> Option<Instant> {
        let (since, share) = self.last?;
        let pause = pauses.first.saturating_mul(2u32.saturating_pow(self.setbacks - 1)).min(pauses.longest);
        Some(since + pause.mul_f32(share))
    }
}

/// How often something may happen: `burst` times at once, and then once `every` so long.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub burst: u32,
    pub every: Duration,
}

/// A token bucket, kept as the time at which it is full again.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allowance(Option<Instant>);

impl Allowance {
    /// When the next token is there, if there is none now.
    pub fn empty_until(&self, rate: Rate, now: Instant) -> Option<Instant> {
        let owed = self.0?.saturating_duration_since(now);
        owed.checked_sub(rate.every * (rate.burst - 1)).filter(|wait| !wait.is_zero()).map(|wait| now + wait)
    }

    /// Takes a token if there is one.
    pub fn take(&mut self, rate: Rate, now: Instant) -> bool {
        let allowed = self.empty_until(rate, now).is_none();
        if allowed {
            self.0 = Some(self.0.map_or(now, |full| full.max(now)) + rate.every);
        }
        allowed
    }
}
