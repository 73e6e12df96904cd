//! The two clocks, and pauses that grow.

use std::time::{Duration, Instant};

use rand::{Rng, RngExt};

pub use animesh_guard::Now;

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
