//! How often we do one kind of favour: for one party, and for all together.

use std::collections::BTreeMap;
use std::time::Instant;

use animesh_guard::{Rate, TokenBucket};

use super::Party;
use crate::limits::{FAVOURS_FOR_ALL, FAVOURS_FOR_ONE};

/// At this rate a bucket has to wait until it owes nothing.
const ALL_BACK: Rate = Rate::per_second(1, 0);

#[derive(Default)]
pub(super) struct Favours {
    all: TokenBucket,
    /// The allowances that are not full.
    parties: BTreeMap<Party, TokenBucket>,
}

impl Favours {
    /// Counts a favour, unless it is one too many. One that is refused uses up nothing.
    pub fn grant(&mut self, party: Party, now: Instant) -> bool {
        let mut own = self.parties.get(&party).copied().unwrap_or_default();
        let granted = own.take(FAVOURS_FOR_ONE, 1, now).is_ok() && self.all.take(FAVOURS_FOR_ALL, 1, now).is_ok();
        if granted {
            self.parties.retain(|_, allowance| allowance.wait_for(ALL_BACK, 0, now).is_some());
            self.parties.insert(party, own);
        }
        granted
    }
}
