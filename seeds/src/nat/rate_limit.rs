//! The rate limit on one kind of request: for each netgroup, and for all together.

use std::collections::BTreeMap;
use std::time::Instant;

use animesh_guard::{Rate, TokenBucket};

use super::types::Party;
use crate::limits::{NAT_REQUESTS, NAT_REQUESTS_PER_NETGROUP};

/// At this rate a bucket has to wait until it owes nothing.
const UNTIL_FULL: Rate = Rate::per_second(1, 0);

#[derive(Default)]
pub(super) struct KeyedRateLimiter {
    all: TokenBucket,
    /// The allowances that are not full.
    parties: BTreeMap<Party, TokenBucket>,
}

impl KeyedRateLimiter {
    /// Counts a request, unless it is one too many. One that is refused uses up nothing.
    pub fn try_acquire(&mut self, party: Party, now: Instant) -> bool {
        let mut own = self.parties.get(&party).copied().unwrap_or_default();
        let granted =
            own.take(NAT_REQUESTS_PER_NETGROUP, 1, now).is_ok() && self.all.take(NAT_REQUESTS, 1, now).is_ok();
        if granted {
            self.parties.retain(|_, allowance| allowance.wait_for(UNTIL_FULL, 0, now).is_some());
            self.parties.insert(party, own);
        }
        granted
    }
}
