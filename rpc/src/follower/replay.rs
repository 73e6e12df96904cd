//! Joining the events of one connection to those of the last.
//!
//! A node that has restarted is given the topic's last minute again, and knows nothing of what it delivered before.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use animesh_guard::{MissingRanges, SeenCache};
use animesh_wire::NodeId;

use crate::api::{TopicGap, TopicMessage};
use crate::limits::{MAX_OPEN_GAPS, MAX_REMEMBERED};

/// How long an unsigned message counts as a repeat: longer than it is replayed, and shorter than a node counts it so.
const UNSIGNED_AGE: Duration = Duration::from_secs(180);

#[derive(Default)]
struct Publisher {
    next: u64,
    /// Numbers below `next` that have not come, and may still.
    missing: MissingRanges<MAX_OPEN_GAPS>,
    /// Whether `next` is from an earlier connection, so that the node will not report a jump.
    is_stale: bool,
    /// The count of messages at its last one.
    last: usize,
}

pub(super) struct ReplayFilter {
    publishers: HashMap<NodeId, Publisher>,
    count: usize,
    unsigned: SeenCache<u64>,
    hasher: RandomState,
}

impl Default for ReplayFilter {
    fn default() -> Self {
        let unsigned = SeenCache::new(UNSIGNED_AGE, MAX_REMEMBERED);
        Self { publishers: HashMap::new(), count: 0, unsigned, hasher: RandomState::new() }
    }
}

impl ReplayFilter {
    pub(super) fn on_disconnected(&mut self) {
        for publisher in self.publishers.values_mut() {
            publisher.is_stale = true;
            // What precedes the first message that was given is older than the subscription.
            publisher.missing.forget_start();
        }
    }

    /// The node has reported a gap itself.
    pub(super) fn on_gap(&mut self, gap: TopicGap) {
        if let Some(publisher) = gap.from.and_then(|from| self.publishers.get_mut(&from)) {
            publisher.is_stale = false;
        }
    }

    /// `None` for a repeat. Otherwise, how many of its publisher's messages were lost between two connections.
    pub(super) fn admit(&mut self, message: &TopicMessage, now: Instant) -> Option<u64> {
        let &TopicMessage { from, seq, run, ref payload, .. } = message;
        let Some(from) = from else {
            let digest = self.hasher.hash_one((std::mem::discriminant(payload), payload.as_str()));
            return self.unsigned.insert(digest, (), now).then_some(0);
        };
        self.count += 1;
        if self.publishers.len() >= MAX_REMEMBERED {
            self.publishers.retain(|_, publisher| publisher.last + MAX_REMEMBERED / 2 > self.count);
        }
        let publisher = self.publishers.entry(from).or_default();
        publisher.last = self.count;
        if seq < publisher.next {
            return publisher.missing.remove(seq).then_some(0);
        }
        // The numbers between two runs were never used.
        let jump = seq.saturating_sub(publisher.next.max(run.unwrap_or(seq)));
        let missed = if std::mem::take(&mut publisher.is_stale) { jump } else { 0 };
        publisher.missing.push(publisher.next..seq);
        publisher.next = seq.saturating_add(1);
        Some(missed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Payload;

    fn admit(filter: &mut ReplayFilter, from: Option<NodeId>, run: u64, seq: u64, text: &str) -> Option<u64> {
        let message =
            TopicMessage { topic: "t".into(), from, seq, run: Some(run), payload: Payload::of(text.as_bytes()) };
        filter.admit(&message, Instant::now())
    }

    #[test]
    fn a_replay_is_dropped_and_a_jump_between_connections_is_a_gap() {
        let (mut filter, from) = (ReplayFilter::default(), Some(NodeId([1; 32])));
        let mut connection = |run, seqs: &[u64]| {
            filter.on_disconnected();
            Vec::from_iter(seqs.iter().map(|&seq| admit(&mut filter, from, run, seq, "same")))
        };
        // Within a connection, the node reports the gaps.
        assert_eq!(connection(99, &[100, 101, 104, 103]), [Some(0); 4]);
        assert_eq!(connection(99, &[99, 101, 102, 103, 104, 105]), [None, None, Some(0), None, None, Some(0)]);
        assert_eq!(connection(99, &[105, 110, 112]), [None, Some(4), Some(0)]);
        assert_eq!(connection(900, &[900]), [Some(0)]);
        assert_eq!(connection(2000, &[2003]), [Some(3)]);
    }

    #[test]
    fn unsigned_messages_are_told_apart_by_content() {
        let mut filter = ReplayFilter::default();
        assert_eq!(["a", "b", "a"].map(|text| admit(&mut filter, None, 0, 0, text)), [Some(0), Some(0), None]);
    }

    #[test]
    fn what_is_remembered_is_bounded() {
        let mut filter = ReplayFilter::default();
        for n in 0..2 * MAX_REMEMBERED as u64 {
            admit(&mut filter, Some(NodeId(std::array::from_fn(|i| n.to_le_bytes()[i % 8]))), 1, 1, "");
        }
        assert!(filter.publishers.len() <= MAX_REMEMBERED);
    }
}
