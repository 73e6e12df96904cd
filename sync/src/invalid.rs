//! The latest blocks that were found invalid, so that none is downloaded twice.

use std::collections::{BTreeSet, VecDeque};

use animesh_wire::Hash;

use crate::limits::MAX_INVALID;

#[derive(Default)]
pub(crate) struct InvalidBlocks {
    hashes: BTreeSet<Hash>,
    order: VecDeque<Hash>,
}

impl InvalidBlocks {
    pub fn contains(&self, hash: Hash) -> bool {
        self.hashes.contains(&hash)
    }

    pub fn insert(&mut self, hash: Hash) {
        if self.hashes.insert(hash) {
            self.order.push_back(hash);
        }
        if self.order.len() > MAX_INVALID
            && let Some(oldest) = self.order.pop_front()
        {
            self.hashes.remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_is_forgotten() {
        let hash = |n: usize| Hash::of(&n.to_be_bytes());
        let mut invalid = InvalidBlocks::default();
        (0..=MAX_INVALID).chain([MAX_INVALID]).for_each(|n| invalid.insert(hash(n)));
        assert!(!invalid.contains(hash(0)) && invalid.contains(hash(1)) && invalid.contains(hash(MAX_INVALID)));
    }
}
