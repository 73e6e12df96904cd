//! Token buckets, each held as the one moment at which it will be full again.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

/// Far enough to be never, and near enough to add to any `Instant`.
const MAX_DEBT: Duration = Duration::from_secs(365 * 24 * 3600);

/// How fast a bucket fills, and how much it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    count: u64,
    period: Duration,
    burst: u64,
}

impl Rate {
    /// `count` tokens in each `period`, all of which may be spent at once. A count of 0 is taken as 1.
    pub const fn new(count: u64, period: Duration) -> Self {
        Self { count: if count == 0 { 1 } else { count }, period, burst: count }
    }

    /// `count` tokens a second, of which `burst` may be spent at once.
    pub const fn per_second(count: u64, burst: u64) -> Self {
        Self { burst, ..Self::new(count, Duration::from_secs(1)) }
    }

    /// One token in each `gap`, of which `burst` may be spent at once.
    pub const fn every(gap: Duration, burst: u64) -> Self {
        Self { count: 1, period: gap, burst }
    }

    /// The time that `tokens` take to come, up to some centuries.
    #[inline]
    pub fn time_for(&self, tokens: u64) -> Duration {
        let nanos = self.period.as_nanos().saturating_mul(tokens.into());
        // Dividing 128 bits is several times slower, and this runs for every frame.
        let wide = || (nanos / u128::from(self.count)).try_into().unwrap_or(u64::MAX);
        Duration::from_nanos(u64::try_from(nanos).map_or_else(|_| wide(), |nanos| nanos / self.count))
    }
}

/// One token bucket. It starts full.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket(Option<Instant>);

impl TokenBucket {
    /// Spends `tokens`, or says how long until there are that many.
    #[inline]
    pub fn take(&mut self, rate: Rate, tokens: u64, now: Instant) -> Result<(), Duration> {
        let mut after = *self;
        if let Some(wait) = after.reserve(rate, tokens, now) {
            return Err(wait);
        }
        *self = after;
        Ok(())
    }

    /// Spends `tokens` whether or not they are there. If they are not, says how long until they will have come.
    #[inline]
    pub fn reserve(&mut self, rate: Rate, tokens: u64, now: Instant) -> Option<Duration> {
        let debt = self.debt(now) + rate.time_for(tokens);
        self.0 = Some(now + debt.min(MAX_DEBT));
        debt.checked_sub(rate.time_for(rate.burst)).filter(|wait| !wait.is_zero())
    }

    /// How long until there are `tokens`, if there are not that many now. Nothing is spent.
    #[inline]
    pub fn wait_for(mut self, rate: Rate, tokens: u64, now: Instant) -> Option<Duration> {
        self.reserve(rate, tokens, now)
    }

    /// How long until the bucket is full.
    fn debt(&self, now: Instant) -> Duration {
        self.0.map_or(Duration::ZERO, |full| full.saturating_duration_since(now))
    }
}

/// A bucket for each of a bounded number of keys, such as addresses or senders.
#[derive(Debug)]
pub struct RateLimiter<K> {
    rate: Rate,
    max_keys: usize,
    buckets: HashMap<K, TokenBucket>,
}

impl<K: Hash + Eq> RateLimiter<K> {
    /// Buckets of `rate`. Past `max_keys`, the fuller half of them is forgotten.
    pub fn new(rate: Rate, max_keys: usize) -> Self {
        Self { rate, max_keys: max_keys.max(1), buckets: HashMap::new() }
    }

    /// Spends `tokens` of the bucket of `key`, or says how long until it has that many.
    pub fn take(&mut self, key: K, tokens: u64, now: Instant) -> Result<(), Duration> {
        if self.buckets.len() >= self.max_keys && !self.buckets.contains_key(&key) {
            let mut debts: Vec<_> = self.buckets.values().map(|bucket| bucket.debt(now)).collect();
            let middle = (debts.len() - 1) / 2;
            let median = *debts.select_nth_unstable(middle).1;
            self.buckets.retain(|_, bucket| bucket.debt(now) > median);
        }
        self.buckets.entry(key).or_default().take(self.rate, tokens, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_allowed_and_then_the_rate() {
        let (rate, now, mut bucket) = (Rate::per_second(10, 3), Instant::now(), TokenBucket::default());
        assert_eq!(bucket.take(rate, 3, now), Ok(()));
        assert_eq!(bucket.take(rate, 1, now), Err(Duration::from_millis(100)));
        assert_eq!(bucket.take(rate, 1, now + Duration::from_millis(100)), Ok(()));
        assert!(bucket.take(rate, 4, now + Duration::from_secs(1000)).is_err());
        assert!(bucket.take(rate, u64::MAX, now).is_err());
    }

    #[test]
    fn reservations_queue_behind_one_another_and_asking_spends_nothing() {
        let (gap, now, mut bucket) = (Duration::from_secs(2), Instant::now(), TokenBucket::default());
        let rate = Rate::every(gap, 2);
        assert_eq!([bucket.wait_for(rate, 2, now), bucket.wait_for(rate, 3, now)], [None, Some(gap)]);
        assert_eq!(
            [1, 1, 1, 2].map(|tokens| bucket.reserve(rate, tokens, now)),
            [None, None, Some(gap), Some(3 * gap)]
        );
        assert!((0..1000).all(|_| bucket.reserve(rate, u64::MAX, now).is_some()));
    }

    #[test]
    fn many_light_keys_neither_grow_the_map_nor_free_a_heavy_one() {
        let (now, mut limiter) = (Instant::now(), RateLimiter::new(Rate::new(10, Duration::from_secs(60)), 100));
        assert!(limiter.take(0, 10, now).is_ok());
        assert!((1..10_000).all(|key| limiter.take(key, 1, now).is_ok() && limiter.buckets.len() <= 100));
        assert!(limiter.take(0, 1, now).is_err());
    }
}
