//! Exponential backoff with jitter, and the time at which the earliest of several waits ends.

use std::cell::Cell;
use std::time::{Duration, Instant};

use animesh_guard::Now;
use rand::{Rng, RngExt};

/// A delay doubles from `initial` up to `max`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delays {
    pub initial: Duration,
    pub max: Duration,
}

/// A run of attempts. The delay is worked out when it is asked for, so that it shrinks as soon as the need grows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    attempts: u32,
    /// When the last one was, and the share of the delay to wait, which keeps nodes from retrying in step.
    last: Option<(Instant, f32)>,
}

impl Backoff {
    pub fn advance(&mut self, now: Instant, rng: &mut impl Rng) {
        self.attempts = self.attempts.saturating_add(1);
        self.last = Some((now, rng.random_range(0.5..1.0)));
    }

    /// Starts a new run, with the shortest delay.
    pub fn restart(&mut self, now: Instant, rng: &mut impl Rng) {
        self.attempts = 0;
        self.advance(now, rng);
    }

    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// When the delay ends, if there has been an attempt.
    pub fn retry_at(&self, delays: Delays) -> Option<Instant> {
        let (since, jitter) = self.last?;
        let delay = delays.initial.saturating_mul(2u32.saturating_pow(self.attempts - 1)).min(delays.max);
        Some(since + delay.mul_f32(jitter))
    }
}

/// The present, and the earliest time at which something that was found not to be due will be.
pub(crate) struct Schedule {
    pub now: Now,
    next: Cell<Instant>,
}

impl Schedule {
    pub fn new(now: Now, max_wait: Duration) -> Self {
        Self { now, next: Cell::new(now.instant + max_wait) }
    }

    /// Whether the wait that ends `at` is over. If not, [`Schedule::next`] is no later than that.
    pub fn is_due(&self, at: impl Into<Option<Instant>>) -> bool {
        let Some(at) = at.into().filter(|&at| at > self.now.instant) else { return true };
        self.next.set(self.next.get().min(at));
        false
    }

    pub fn next(&self) -> Instant {
        self.next.get()
    }
}
