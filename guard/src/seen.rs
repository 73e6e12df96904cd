//! What has been seen lately.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::{Duration, Instant};

/// Keys that are remembered for a time, each with a value. When it is full, the oldest are forgotten early.
#[derive(Debug)]
pub struct SeenCache<K, V = ()> {
    keep: Duration,
    capacity: usize,
    values: HashMap<K, V>,
    by_age: VecDeque<(Instant, K)>,
}

impl<K: Hash + Eq + Clone, V> SeenCache<K, V> {
    /// Remembers up to `capacity` keys, each for `keep`.
    pub fn new(keep: Duration, capacity: usize) -> Self {
        Self { keep, capacity: capacity.max(1), values: HashMap::new(), by_age: VecDeque::new() }
    }

    /// Remembers `key`, and says whether it is new. One that is not keeps its value and its age.
    pub fn insert(&mut self, key: K, value: V, now: Instant) -> bool {
        if self.get_mut(&key, now).is_some() {
            return false;
        }
        if self.by_age.len() == self.capacity {
            self.forget_oldest();
        }
        self.by_age.push_back((now, key.clone()));
        self.values.insert(key, value);
        true
    }

    /// The value of `key`, if it is remembered.
    pub fn get_mut(&mut self, key: &K, now: Instant) -> Option<&mut V> {
        while self.by_age.front().is_some_and(|(since, _)| now.saturating_duration_since(*since) >= self.keep) {
            self.forget_oldest();
        }
        self.values.get_mut(key)
    }

    fn forget_oldest(&mut self) {
        if let Some((_, key)) = self.by_age.pop_front() {
            self.values.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_forgotten_by_age_or_for_room() {
        let (now, minute) = (Instant::now(), Duration::from_secs(60));
        let mut seen = SeenCache::new(minute, 2);
        assert!(seen.insert('a', (), now) && !seen.insert('a', (), now + minute / 2));
        assert!(seen.insert('a', (), now + minute));
        assert!(seen.insert('b', (), now + minute) && seen.insert('c', (), now + minute));
        assert!(seen.get_mut(&'a', now + minute).is_none() && seen.get_mut(&'b', now + minute).is_some());
    }
}
