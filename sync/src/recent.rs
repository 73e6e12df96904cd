//! A map that forgets its oldest key when it is full.

use std::collections::{BTreeMap, VecDeque};

pub(crate) struct Recent<K, V> {
    values: BTreeMap<K, V>,
    order: VecDeque<K>,
    limit: usize,
}

impl<K: Ord + Copy, V> Recent<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { values: BTreeMap::new(), order: VecDeque::new(), limit }
    }

    pub fn insert(&mut self, key: K, value: V) {
        if self.values.insert(key, value).is_none() {
            self.order.push_back(key);
        }
        if self.order.len() > self.limit
            && let Some(oldest) = self.order.pop_front()
        {
            self.values.remove(&oldest);
        }
    }

    pub fn map(&self) -> &BTreeMap<K, V> {
        &self.values
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_is_forgotten() {
        let mut recent = Recent::new(3);
        [0, 1, 2, 3, 3].into_iter().for_each(|key| recent.insert(key, ()));
        assert!(recent.map().keys().eq(&[1, 2, 3]));
    }
}
