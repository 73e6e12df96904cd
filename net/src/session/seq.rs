//! Notices frames that never arrive.
//!
//! Each QUIC stream is sealed on its own, so someone in the middle could drop one and leave the others intact. The
//! `seq` that counts all of a connection's frames shows it.

use std::collections::BTreeMap;
use std::time::Instant;

/// What a run of missing frames takes in the map, whose nodes may be half empty.
const BYTES_PER_GAP: usize = 72;

/// The frames that are missing below the highest that has arrived. Numbers here do not wrap.
#[derive(Debug, Default)]
pub(super) struct Gaps {
    pub(super) highest: u64,
    /// Each run's first frame, with its last and the time when it was missed. Lower runs are older.
    missing: BTreeMap<u64, (u64, Instant)>,
}

impl Gaps {
    /// Notes a frame. A `seq` that arrived before is harmless, as the record layer lets nothing be replayed.
    pub(super) fn record(&mut self, seq: u32, now: Instant) {
        let ahead = seq.wrapping_sub(self.highest as u32) as i32;
        let Some(seq) = self.highest.checked_add_signed(ahead.into()) else { return };
        if ahead > 1 {
            self.missing.insert(self.highest + 1, (seq - 1, now));
        }
        if ahead > 0 {
            self.highest = seq;
        } else if let Some((&first, &(last, since))) = self.missing.range(..=seq).next_back()
            && seq <= last
        {
            self.missing.remove(&first);
            let rest = [(first, seq - 1), (seq + 1, last)].into_iter().filter(|(first, last)| first <= last);
            self.missing.extend(rest.map(|(first, last)| (first, (last, since))));
            if self.missing.is_empty() {
                self.missing = BTreeMap::new(); // An emptied map keeps its root node.
            }
        }
    }

    /// The `seq` that has been missing longest, and since when.
    pub(super) fn oldest(&self) -> Option<(u32, Instant)> {
        self.missing.first_key_value().map(|(&first, &(_, since))| (first as u32, since))
    }

    pub(super) fn held(&self) -> usize {
        self.len() * BYTES_PER_GAP
    }

    pub(super) fn len(&self) -> usize {
        self.missing.len()
    }
}
