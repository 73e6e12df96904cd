//! The order in which blobs are evicted: abandoned downloads, then the unprotected by age, then the protected.
//!
//! Among those, the payer that holds the most loses its oldest, and never to a payer that would then hold more. So to
//! displace a blob, an attacker must fill the store from accounts that each hold less than that blob's payer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use animesh_wire::{Address, Hash};

use super::entry::{Entry, Protection};
use super::limits::MAX_BLOBS;

#[derive(Default)]
struct Holding {
    weight: u64,
    by_age: BTreeSet<(u64, Hash)>,
}

/// Every blob that may be evicted. An entry is taken out before it changes, and added again after.
pub(super) struct Eviction {
    /// What the smallest blob counts as, since their number is bounded too.
    least_weight: u64,
    /// By whether it is complete, and by age.
    unprotected: BTreeSet<(bool, u64, Hash)>,
    payers: BTreeMap<Address, Holding>,
    by_weight: BTreeSet<(u64, Address)>,
    by_end: BTreeSet<(Instant, Hash)>,
}

impl Eviction {
    pub fn new(budget: u64) -> Self {
        let (unprotected, payers, by_weight, by_end) = Default::default();
        Self { least_weight: budget / MAX_BLOBS as u64, unprotected, payers, by_weight, by_end }
    }

    /// Adds `entry`, or takes it out.
    pub fn set(&mut self, entry: &Entry, is_in: bool) {
        fn mark<T: Ord>(set: &mut BTreeSet<T>, member: T, is_in: bool) {
            _ = if is_in { set.insert(member) } else { set.remove(&member) };
        }
        let (commitment, is_complete) = (entry.commitment(), entry.status.complete);
        if entry.is_pinned() {
            return;
        }
        let Some(Protection { payer, until }) = entry.protection.filter(|_| is_complete) else {
            return mark(&mut self.unprotected, (is_complete, entry.age, commitment), is_in);
        };
        mark(&mut self.by_end, (until, commitment), is_in);
        let (holding, weight) = (self.payers.entry(payer).or_default(), entry.charge().max(self.least_weight));
        self.by_weight.remove(&(holding.weight, payer));
        mark(&mut holding.by_age, (entry.age, commitment), is_in);
        holding.weight = if is_in { holding.weight + weight } else { holding.weight - weight };
        if holding.by_age.is_empty() {
            self.payers.remove(&payer);
        } else {
            self.by_weight.insert((holding.weight, payer));
        }
    }

    /// A blob whose protection is over.
    pub fn lapsed(&self, now: Instant) -> Option<Hash> {
        self.by_end.first().filter(|(until, _)| *until <= now).map(|&(_, commitment)| commitment)
    }

    /// The next to go for a blob of `charge` bytes that `payer` pays for. What the user asks for has no payer.
    pub fn next(&self, charge: u64, payer: Option<Address>) -> Option<Hash> {
        if let Some(&(.., commitment)) = self.unprotected.first() {
            return Some(commitment);
        }
        let &(most, heaviest) = self.by_weight.last()?;
        let would_hold = |payer| self.payers.get(payer).map_or(0, |held| held.weight) + charge.max(self.least_weight);
        let loser = payer.as_ref().filter(|payer| would_hold(payer) > most).unwrap_or(&heaviest);
        self.payers.get(loser)?.by_age.first().map(|&(_, commitment)| commitment)
    }
}
