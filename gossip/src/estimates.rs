//! Running estimates of the network.

use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use animesh_wire::Topic;
use foldhash::fast::FixedState;

use crate::Map;
use crate::tuning::QUIET_RATE;

/// One `T` for the configured topics together, and one for each active named topic, whose subscribers are a network of
/// their own.
pub(crate) struct PerTopic<T> {
    configured: T,
    pub named: Map<Topic, T>,
}

impl<T> PerTopic<T> {
    pub fn new(configured: T, hasher: FixedState) -> Self {
        Self { configured, named: Map::with_hasher(hasher) }
    }

    pub fn configured(&self) -> &T {
        &self.configured
    }
}

impl<T> Index<Topic> for PerTopic<T> {
    type Output = T;

    fn index(&self, topic: Topic) -> &T {
        if topic.is_named() { &self.named[&topic] } else { &self.configured }
    }
}

impl<T> IndexMut<Topic> for PerTopic<T> {
    fn index_mut(&mut self, topic: Topic) -> &mut T {
        if topic.is_named() { self.named.get_mut(&topic).expect("the topic is active") } else { &mut self.configured }
    }
}

pub(crate) struct Estimates {
    /// The hops that an object takes to reach us.
    pub depth: MovingAverage,
    /// The seconds that a pull takes beyond the round trip.
    pub lag: MovingAverage,
    /// A leaky bucket of the bytes of new objects, kept as the time at which it is empty.
    traffic: Instant,
}

impl Estimates {
    /// A second's worth of traffic may come at once.
    const BURST: Duration = Duration::from_secs(1);
    /// How long the heaviest traffic is remembered.
    const MEMORY: Duration = Duration::from_secs(3);

    pub fn new(now: Instant) -> Self {
        Self { depth: MovingAverage::new(0.0), lag: MovingAverage::new(0.1), traffic: now }
    }

    pub fn add_traffic(&mut self, bytes: usize, now: Instant) {
        let drain_time = Duration::from_secs_f32(bytes as f32 / QUIET_RATE as f32);
        self.traffic = (self.traffic.max(now) + drain_time).min(now + Self::MEMORY);
    }

    /// Whether traffic has lately stayed below [`QUIET_RATE`].
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.traffic <= now + Self::BURST
    }
}

/// A mean of about the last sixteen samples. The first sample replaces the initial value.
#[derive(Clone, Copy)]
pub(crate) struct MovingAverage {
    value: f32,
    samples: u8,
}

impl MovingAverage {
    const MEMORY: u8 = 16;

    pub fn new(value: f32) -> Self {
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
