//! One app's names for its mailboxes, and the choice of a free nameplate.

use std::collections::{BTreeMap, HashMap};

use rand::{Rng, RngExt};

/// Numbers mailboxes, from 1. On disk, `(serial, 0)` is a mailbox and `(serial, n)` its n-th message.
pub(super) type Serial = u64;

/// Up to this many digits, every nameplate is used before a longer one is. Beyond, a tenth is left free, so that a
/// free one is found in a few draws.
const SHORT: u32 = 3;

#[derive(Default)]
pub(super) struct Names {
    pub(super) mailboxes: HashMap<Box<str>, Serial>,
    nameplates: BTreeMap<Box<str>, Serial>,
    /// How many nameplates there are of each length, but for those that start with 0 and so are never allocated.
    of_length: BTreeMap<u32, u64>,
}

impl Names {
    pub(super) fn nameplates(&self) -> &BTreeMap<Box<str>, Serial> {
        &self.nameplates
    }

    pub(super) fn add_nameplate(&mut self, nameplate: &str, serial: Serial) {
        if self.nameplates.insert(nameplate.into(), serial).is_none() && !nameplate.starts_with('0') {
            *self.of_length.entry(nameplate.len() as u32).or_default() += 1;
        }
    }

    pub(super) fn remove_nameplate(&mut self, nameplate: &str) {
        if self.nameplates.remove(nameplate).is_some() && !nameplate.starts_with('0') {
            self.of_length.entry(nameplate.len() as u32).and_modify(|count| *count -= 1);
        }
    }

    /// One of the shortest nameplates that are free, at random.
    pub(super) fn free_nameplate(&self, rng: &mut impl Rng) -> String {
        let mut length = 1;
        let first = loop {
            let first = 10_u64.pow(length - 1);
            let usable = if length <= SHORT { 9 * first } else { 9 * first / 10 * 9 };
            if self.of_length.get(&length).is_none_or(|&used| used < usable) {
                break first;
            }
            length += 1;
        };
        loop {
            let nameplate = rng.random_range(first..10 * first).to_string();
            if !self.nameplates.contains_key(&*nameplate) {
                return nameplate;
            }
        }
    }
}

#[test]
fn a_long_nameplate_is_never_looked_for_among_few_free_ones() {
    let (mut names, mut rng) = (Names::default(), <rand::rngs::StdRng as rand::SeedableRng>::seed_from_u64(1));
    for serial in 0..10_000 {
        names.add_nameplate(&names.free_nameplate(&mut rng), serial);
    }
    assert_eq!(Vec::from_iter(names.of_length.into_values()), [9, 90, 900, 8100, 901]);
}
