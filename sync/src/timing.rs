//! How fast a peer answers, and how long we back off when it does not.

use std::time::{Duration, Instant};

use crate::limits::{MAX_TIMEOUT, MIN_TIMEOUT};

/// The smoothed time from a request to the end of its answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Latency(Option<Duration>);

impl Latency {
    pub fn get(self) -> Option<Duration> {
        self.0
    }

    pub fn record(&mut self, sample: Duration) {
        self.0 = Some(self.0.map_or(sample, |mean| (mean * 3 + sample) / 4));
    }

    /// The time that the next request has: `first` until there is a measurement.
    pub fn timeout(self, first: Duration) -> Duration {
        self.0.map_or(first, |mean| (mean * 4).clamp(MIN_TIMEOUT, MAX_TIMEOUT))
    }
}

/// A pause that doubles each time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backoff {
    until: Option<Instant>,
    failures: u32,
}

impl Backoff {
    pub fn fail(&mut self, (first, most): (Duration, Duration), now: Instant) {
        if !self.is_active(now) {
            self.until = Some(now + first.saturating_mul(2u32.saturating_pow(self.failures)).min(most));
            self.failures = self.failures.saturating_add(1);
        }
    }

    /// Pauses without making the next pause longer.
    pub fn pause(&mut self, until: Instant) {
        self.until = Some(until);
    }

    /// Lets the next pause be a first one again.
    pub fn reset(&mut self) {
        self.failures = 0;
    }

    /// Whether it has failed since the last reset.
    pub fn has_failed(self) -> bool {
        self.failures > 0
    }

    pub fn is_active(self, now: Instant) -> bool {
        self.ends(now).is_some()
    }

    /// When the pause ends, unless it has.
    pub fn ends(self, now: Instant) -> Option<Instant> {
        self.until.filter(|&until| until > now)
    }
}
