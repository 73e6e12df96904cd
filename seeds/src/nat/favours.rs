//! How often we do one kind of favour: for one party, and for all together.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Party;
use crate::time::{Allowance, Rate};

/// Enough at once for a node to check three transports on two IP families, or to fill its outbound places.
const FOR_ONE: Rate = Rate { burst: 8, every: Duration::from_secs(15) };
/// The dearest favour, a dial back, is one handshake. This also bounds the parties that we remember, to about 150.
const FOR_ALL: Rate = Rate { burst: 32, every: Duration::from_secs(1) };

#[derive(Default)]
pub(super) struct Favours {
    all: Allowance,
    /// Each party's allowance, and its last favour.
    parties: BTreeMap<Party, (Allowance, Instant)>,
}

impl Favours {
    /// Counts a favour, unless it is one too many. One that is refused uses up nothing.
    pub fn grant(&mut self, party: Party, now: Instant) -> bool {
        let mut own = self.parties.get(&party).map(|(own, _)| *own).unwrap_or_default();
        let granted = own.take(FOR_ONE, now) && self.all.take(FOR_ALL, now);
        if granted {
            self.parties.retain(|_, (_, last)| now < *last + FOR_ONE.every * FOR_ONE.burst);
            self.parties.insert(party, (own, now));
        }
        granted
    }
}
