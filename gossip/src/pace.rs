//! Rates, running means and signs of life.

use std::time::{Duration, Instant};

use crate::limits::DELIVERY_GRACE;

/// Whether a flow has lately stayed below a rate: a leaky bucket, kept as the time at which it is empty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Meter(Instant);

impl Meter {
    /// A second's worth may come at once.
    const BURST: Duration = Duration::from_secs(1);
    /// How long the heaviest flow is remembered.
    const MEMORY: Duration = Duration::from_secs(3);

    pub fn new(now: Instant) -> Self {
        Self(now)
    }

    pub fn add(&mut self, amount: usize, per_second: usize, now: Instant) {
        self.0 = (self.0.max(now) + Duration::from_secs_f32(amount as f32 / per_second as f32)).min(now + Self::MEMORY);
    }

    pub fn is_low(self, now: Instant) -> bool {
        self.0 <= now + Self::BURST
    }
}

/// Until when a peer is known to have been reachable. It lags by a heartbeat, so that when a link comes back, what was
/// held up on it arrives before anything is concluded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pulse {
    /// Whether anything has come since the last heartbeat.
    pub heard: bool,
    latest: Instant,
    pub alive_at: Instant,
}

impl Pulse {
    pub fn new(now: Instant) -> Self {
        Self { heard: false, latest: now, alive_at: now }
    }

    pub fn heartbeat(&mut self, now: Instant) {
        self.alive_at = self.latest;
        if std::mem::take(&mut self.heard) {
            self.latest = now;
        }
    }
}

/// The time until which a peer loses no score for being late or for refusing a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grace(Instant);

impl Grace {
    pub fn none(now: Instant) -> Self {
        Self(now)
    }

    pub fn renew(&mut self, now: Instant) {
        self.0 = now + DELIVERY_GRACE;
    }

    pub fn covers(self, time: Instant) -> bool {
        time < self.0
    }
}

/// A mean of about the last sixteen samples. The first sample replaces the guess that it starts from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mean {
    value: f32,
    samples: u8,
}

impl Mean {
    const MEMORY: u8 = 16;

    pub fn guess(value: f32) -> Self {
        Self { value, samples: 0 }
    }

    pub fn add(&mut self, sample: f32) {
        self.samples = Self::MEMORY.min(self.samples + 1);
        self.value += (sample - self.value) / f32::from(self.samples);
    }

    pub fn get(self) -> f32 {
        self.value
    }

    /// The mean of samples that were seconds.
    pub fn duration(self) -> Duration {
        Duration::try_from_secs_f32(self.value).unwrap_or_default()
    }
}

/// The first multiple of `step` after `origin` that is not before `time`. Timers on one grid share a wake-up.
pub(crate) fn on_grid(origin: Instant, time: Instant, step: Duration) -> Instant {
    let (since, step) = (time.saturating_duration_since(origin).as_nanos() as u64, step.as_nanos() as u64);
    origin + Duration::from_nanos(since.next_multiple_of(step))
}
