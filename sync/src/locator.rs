//! Locators: how we say where we are, and the one that names a height.
//!
//! The protocol lets a request start only after a hash, so the next request has to wait for the last reply. Our nodes
//! also read a first locator of 24 bytes `0xff` and a height as "your block at this height", which lets requests
//! overlap. To any other node it is an unknown hash, and is skipped.

use animesh_wire::{Hash, Head, Height};

use crate::HeaderStore;
use crate::tuning::MAX_LOCATORS;

const BY_HEIGHT: [u8; 24] = [0xff; 24];
/// The blocks at the top that are named one by one, since most forks are this short.
const DENSE: usize = 6;

/// Samples of our best chain, from its tip down to genesis.
pub struct Locator(Vec<Head>);

impl Locator {
    /// Takes the samples, which may wait for the disk.
    pub fn read(store: &impl HeaderStore) -> Self {
        let sample = |height| Some(Head { height, hash: store.hash_at(height)? });
        Self(heights(store.tip().height()).into_iter().filter_map(sample).collect())
    }

    /// The highest sample that is not above `height`.
    pub(crate) fn at_or_below(&self, height: Height) -> Option<Head> {
        self.0.iter().copied().find(|sample| sample.height <= height)
    }
}

/// Turns a first locator that names a height into the hash of our block there, or of our tip if we are not that far.
/// Whoever serves GETHEADERS calls this first.
pub fn resolve_locators(chain: &impl HeaderStore, locators: &mut [Hash]) {
    if let Some(first) = locators.first_mut()
        && let Some(height) = first.0.strip_prefix(&BY_HEIGHT).and_then(|rest| rest.try_into().ok())
    {
        *first = chain.hash_at(Height(u64::from_be_bytes(height))).unwrap_or_else(|| chain.tip().header.hash());
    }
}

pub(crate) fn by_height(height: Height) -> Hash {
    let mut bytes = [0xff; 32];
    bytes[BY_HEIGHT.len()..].copy_from_slice(&height.0.to_be_bytes());
    Hash(bytes)
}

/// Heights from `top` down to genesis, in steps that double. They leave room for two more locators.
pub(crate) fn heights(top: Height) -> Vec<Height> {
    let (mut heights, mut height, mut step) = (Vec::new(), top.0, 1);
    while height > 0 && heights.len() < MAX_LOCATORS - 3 {
        heights.push(Height(height));
        if heights.len() >= DENSE {
            step *= 2;
        }
        height = height.saturating_sub(step);
    }
    heights.push(Height(0));
    heights
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heights_descend_from_the_top_to_genesis_within_the_bound() {
        for top in [0, 1, 7, 1000, 200_000, u64::MAX] {
            let heights = heights(Height(top));
            assert_eq!((heights[0], heights[heights.len() - 1]), (Height(top), Height(0)));
            assert!(heights.len() + 2 <= MAX_LOCATORS && heights.is_sorted_by(|a, b| a > b), "{heights:?}");
        }
    }
}
