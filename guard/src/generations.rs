//! A cache that keeps what is in use.

use std::collections::HashMap;
use std::hash::Hash;

/// A map of two generations of up to `N` entries each. An entry that is not used for a whole generation is forgotten.
#[derive(Debug)]
pub struct Generations<K, V, const N: usize> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K, V, const N: usize> Default for Generations<K, V, N> {
    fn default() -> Self {
        Self { young: HashMap::new(), old: HashMap::new() }
    }
}

impl<K: Hash + Eq + Copy, V, const N: usize> Generations<K, V, N> {
    /// An entry, which counts as a use.
    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        if let Some(value) = self.old.remove(&key) {
            self.insert(key, value);
        }
        self.young.get_mut(&key)
    }

    /// An entry, which does not count as a use.
    pub fn peek(&self, key: K) -> Option<&V> {
        self.young.get(&key).or_else(|| self.old.get(&key))
    }

    /// Whether `key` is in the young generation. Any such cache that has had the same uses then has it too.
    pub fn is_young(&self, key: K) -> bool {
        self.young.contains_key(&key)
    }

    /// Adds or replaces an entry.
    pub fn insert(&mut self, key: K, value: V) {
        self.old.remove(&key);
        if self.young.len() >= N && !self.is_young(key) {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key, value);
    }
}

#[test]
fn an_entry_lasts_while_it_is_used_in_each_generation() {
    let mut cache = Generations::<u32, (), 4>::default();
    for key in 0..100 {
        cache.insert(key, ());
        assert!(cache.get_mut(0).is_some() && cache.peek(key.saturating_sub(3)).is_some());
        assert!(key < 9 || cache.peek(key - 8).is_none());
    }
}
