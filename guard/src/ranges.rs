//! Sequence numbers that have been passed over, and may still come.

use std::collections::VecDeque;
use std::ops::Range;

/// At most `N` ranges, oldest first. Past that, the oldest is forgotten.
#[derive(Debug, Default)]
pub struct MissingRanges<const N: usize>(VecDeque<Range<u64>>);

impl<const N: usize> MissingRanges<N> {
    /// Adds numbers above all that it has.
    pub fn push(&mut self, range: Range<u64>) {
        self.insert(self.0.len(), [range]);
    }

    /// Whether `number` is missing.
    pub fn contains(&self, number: u64) -> bool {
        self.0.iter().any(|range| range.contains(&number))
    }

    /// Takes out `number`, and says whether it was missing.
    pub fn remove(&mut self, number: u64) -> bool {
        let Some(at) = self.0.iter().position(|range| range.contains(&number)) else { return false };
        let Range { start, end } = self.0.remove(at).unwrap_or_default();
        self.insert(at, [number + 1..end, start..number]);
        true
    }

    /// Forgets the range that starts at 0, if there is one.
    pub fn forget_start(&mut self) {
        self.0.pop_front_if(|range| range.start == 0);
    }

    fn insert(&mut self, at: usize, last_first: impl IntoIterator<Item = Range<u64>>) {
        last_first.into_iter().filter(|range| !range.is_empty()).for_each(|range| self.0.insert(at, range));
        self.0.drain(..self.0.len().saturating_sub(N));
    }
}

#[test]
fn a_number_is_taken_out_once_and_the_oldest_ranges_make_room() {
    let mut missing = MissingRanges::<2>::default();
    [0..2, 5..5, 7..12].into_iter().for_each(|range| missing.push(range));
    assert_eq!([1, 1, 5, 9].map(|number| missing.remove(number)), [true, false, false, true]);
    assert_eq!(Vec::from_iter((0..20).filter(|&number| missing.contains(number))), [7, 8, 10, 11]);
}
