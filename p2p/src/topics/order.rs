//! Delivering a signed topic's messages once, and each publisher's in order.
//!
//! Gossip reorders batches, so one that is early waits for those before it. After [`GAP_WAIT`] they are reported as a
//! gap, which a late message can still fill.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_gossip::limits::RETAINED_FOR;
use animesh_guard::{MissingRanges, Now};
use animesh_wire::{NodeId, Position};
use bytes::Bytes;

use super::subscription::Delivery;
use super::types::{Gap, Message};
use crate::limits::{GAP_WAIT, HELD_BYTES, MAX_OPEN_GAPS, MAX_RUNS, MESSAGE_OVERHEAD};

/// How long the first message that we see of a run waits for earlier ones, from before we subscribed.
const START_WAIT: Duration = Duration::from_millis(500);

/// A publisher and the first number of its run.
type RunId = (NodeId, u64);

struct Held {
    /// `None` if the validator did not accept it.
    data: Option<Bytes>,
    weight: usize,
    arrived: Instant,
    /// When the message before it was signed.
    previous: u64,
}

struct Run {
    next: u64,
    /// Numbers below `next` that have not come.
    missing: MissingRanges<MAX_OPEN_GAPS>,
    held: BTreeMap<u64, Held>,
    held_bytes: usize,
    /// When a message last came in order.
    progressed: Instant,
    /// The latest time that it has signed.
    time: u64,
}

pub(super) struct Order {
    runs: BTreeMap<RunId, Run>,
    /// The runs that hold messages.
    waiting: BTreeSet<RunId>,
    held_bytes: usize,
    /// When we subscribed, in Unix milliseconds. What was published before is not missed.
    since: u64,
    /// The latest time of a run that was forgotten.
    forgotten: u64,
}

impl Order {
    pub(super) fn new(since: u64) -> Self {
        Self { runs: BTreeMap::new(), waiting: BTreeSet::new(), held_bytes: 0, since, forgotten: 0 }
    }

    /// Whether a batch is as old as runs that were forgotten, so that it cannot be told from a replay.
    pub(super) fn is_forgotten(&self, from: NodeId, position: Position) -> bool {
        position.time <= self.forgotten && !self.runs.contains_key(&(from, position.run))
    }

    /// Whether the message `seq` of a batch has surely not been seen.
    pub(super) fn is_new(&self, from: NodeId, position: Position, seq: u64) -> bool {
        let Some(run) = self.runs.get(&(from, position.run)) else { return position.time > self.forgotten };
        if seq >= run.next { !run.held.contains_key(&seq) } else { run.missing.contains(seq) }
    }

    /// Takes a batch's new messages by their numbers, without the data of those that are not to be delivered. Each
    /// keeps `weight` bytes alive.
    pub(super) fn insert(
        &mut self,
        (from, position): (NodeId, Position),
        messages: impl Iterator<Item = (u64, Option<Bytes>)>,
        weight: usize,
        now: Now,
        out: &mut Vec<Delivery>,
    ) {
        let (id, arrived) = ((from, position.run), now.instant);
        if self.runs.len() >= MAX_RUNS && !self.runs.contains_key(&id) {
            self.forget_idle(now, out);
        }
        let (missing, held, held_bytes, time) = Default::default();
        let first = Run { next: position.run, missing, held, held_bytes, progressed: arrived, time };
        let run = self.runs.entry(id).or_insert(first);
        // A time ahead of ours must not shut other publishers out once the run is forgotten.
        run.time = run.time.max(position.time.min(now.unix_ms));
        for (seq, data) in messages {
            if seq > run.next {
                let previous = if seq == position.seq { position.previous } else { position.time };
                run.held.insert(seq, Held { data, weight, arrived, previous });
                run.held_bytes += weight;
                self.held_bytes += weight;
                continue;
            }
            if seq == run.next {
                (run.next, run.progressed) = (seq + 1, arrived);
            } else {
                run.missing.remove(seq);
            }
            out.extend(data.map(|data| delivery(id, seq, data, weight)));
            self.held_bytes -= run.release(id, out);
        }
        if run.held.is_empty() {
            self.waiting.remove(&id);
            return;
        }
        self.waiting.insert(id);
        while self.is_due(id, now) {
            self.skip_gap(id, out);
        }
        while self.held_bytes > HELD_BYTES
            && let Some(&largest) = self.waiting.iter().max_by_key(|&id| self.runs[id].held_bytes)
        {
            self.skip_gap(largest, out);
        }
    }

    /// Whether a message waits for an earlier one, so that [`Self::handle_timeout`] is to be called now and then.
    pub(super) fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn handle_timeout(&mut self, now: Now, out: &mut Vec<Delivery>) {
        for id in self.waiting.clone() {
            while self.is_due(id, now) {
                self.skip_gap(id, out);
            }
        }
    }

    /// Whether what precedes a run's first held message was published while we subscribed.
    fn is_missed(&self, id: RunId, first: &Held) -> bool {
        self.runs[&id].next != id.1 || first.previous > self.since.max(self.forgotten)
    }

    fn is_due(&self, id: RunId, now: Now) -> bool {
        let run = &self.runs[&id];
        let Some((_, first)) = run.held.first_key_value() else { return false };
        let wait = if self.is_missed(id, first) {
            GAP_WAIT
        } else if first.previous.saturating_add(RETAINED_FOR.as_millis() as u64) > now.unix_ms {
            START_WAIT
        } else {
            Duration::ZERO
        };
        now.instant >= first.arrived.max(run.progressed) + wait
    }

    fn skip_gap(&mut self, id: RunId, out: &mut Vec<Delivery>) {
        let Some((&seq, first)) = self.runs[&id].held.first_key_value() else { return };
        let is_missed = self.is_missed(id, first);
        let Some(run) = self.runs.get_mut(&id) else { return };
        if is_missed {
            out.push((Err(Gap { from: Some(id.0), missed: seq - run.next }), MESSAGE_OVERHEAD));
        }
        run.missing.push(run.next..seq);
        run.next = seq;
        self.held_bytes -= run.release(id, out);
        if run.held.is_empty() {
            self.waiting.remove(&id);
        }
    }

    fn forget_idle(&mut self, now: Now, out: &mut Vec<Delivery>) {
        let mut by_time = Vec::from_iter(self.runs.iter().map(|(&id, run)| (run.time, id)));
        by_time.sort_unstable();
        for &(_, id) in &by_time[..MAX_RUNS / 2] {
            while self.waiting.contains(&id) {
                self.skip_gap(id, out);
            }
            self.runs.remove(&id);
        }
        self.forgotten = self.forgotten.max(by_time[MAX_RUNS / 2 - 1].0).min(now.unix_ms);
    }
}

fn delivery((from, run): RunId, seq: u64, data: Bytes, weight: usize) -> Delivery {
    (Ok(Message { from: Some(from), seq, run, data }), weight)
}

impl Run {
    /// Delivers the held messages that are next, and returns their weight.
    fn release(&mut self, id: RunId, out: &mut Vec<Delivery>) -> usize {
        let mut released = 0;
        while let Some(Held { data, weight, .. }) = self.held.remove(&self.next) {
            out.extend(data.map(|data| delivery(id, self.next, data, weight)));
            (self.next, released) = (self.next + 1, released + weight);
        }
        self.held_bytes -= released;
        released
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FROM: NodeId = NodeId([1; 32]);
    const SINCE: u64 = 1_000_000;

    struct Rig(Order, Now);

    impl Rig {
        fn new() -> Self {
            Self(Order::new(SINCE), Now { instant: Instant::now(), unix_ms: SINCE + 10 })
        }

        /// What is delivered: a message's number, or a gap's size.
        fn give(&mut self, from: NodeId, seq: u64, previous: u64) -> Vec<Result<u64, u64>> {
            let (position, mut out) = (Position { run: 100, seq, time: SINCE + 5, previous }, Vec::new());
            if self.0.is_new(from, position, seq) {
                self.0.insert((from, position), [(seq, Some(Bytes::new()))].into_iter(), 1 << 20, self.1, &mut out);
            }
            shown(out)
        }

        fn wait(&mut self, time: Duration) -> Vec<Result<u64, u64>> {
            let mut out = Vec::new();
            self.1.instant += time;
            self.0.handle_timeout(self.1, &mut out);
            shown(out)
        }
    }

    fn shown(out: Vec<Delivery>) -> Vec<Result<u64, u64>> {
        out.into_iter().map(|(item, _)| item.map(|message| message.seq).map_err(|gap| gap.missed)).collect()
    }

    #[test]
    fn messages_come_in_order_and_once_and_a_reported_gap_can_still_be_filled() {
        let mut rig = Rig::new();
        let given = [101, 100, 100, 101, 105, 107].map(|seq| rig.give(FROM, seq, SINCE + 1));
        assert_eq!(given.concat(), [Ok(100), Ok(101)]);
        assert_eq!(rig.wait(GAP_WAIT / 2), []);
        assert_eq!(rig.wait(GAP_WAIT / 2), [Err(3), Ok(105), Err(1), Ok(107)]);
        assert_eq!([103, 103, 102, 105].map(|seq| rig.give(FROM, seq, SINCE + 1)).concat(), [Ok(103), Ok(102)]);
        assert!(!rig.0.is_waiting() && rig.0.held_bytes == 0);
    }

    #[test]
    fn the_start_of_a_run_is_missed_only_if_it_was_published_while_we_subscribed() {
        let (mut rig, node) = (Rig::new(), |n| NodeId([n; 32]));
        assert_eq!(rig.give(node(1), 110, SINCE - 100_000), [Ok(110)]);
        assert_eq!([rig.give(node(2), 120, SINCE - 1), rig.give(node(3), 130, SINCE + 1)].concat(), []);
        assert_eq!(rig.wait(START_WAIT), [Ok(120)]);
        assert_eq!(rig.wait(GAP_WAIT), [Err(30), Ok(130)]);
    }

    #[test]
    fn what_waits_is_bounded_and_a_forgotten_publisher_cannot_be_replayed() {
        let mut rig = Rig::new();
        let delivered = (101..200).flat_map(|seq| rig.give(FROM, seq, SINCE + 1)).count();
        assert_eq!((delivered, rig.0.held_bytes), (100, 0));
        for n in 0..MAX_RUNS {
            rig.give(NodeId(std::array::from_fn(|i| 0x80 | (n >> (7 * (i % 2))) as u8)), 100, 0);
        }
        assert!(rig.0.runs.len() <= MAX_RUNS && !rig.0.runs.contains_key(&(FROM, 100)));
        assert_eq!(rig.give(FROM, 150, SINCE + 1), []);
        assert!(rig.0.is_forgotten(FROM, Position { run: 100, seq: 150, time: SINCE + 5, previous: 0 }));
    }

    #[test]
    fn the_publisher_that_holds_most_makes_room() {
        let (mut rig, other) = (Rig::new(), NodeId([2; 32]));
        assert_eq!((101..101 + (HELD_BYTES as u64 >> 20)).flat_map(|seq| rig.give(FROM, seq, SINCE + 1)).count(), 0);
        assert_eq!(rig.give(other, 101, SINCE + 1)[..2], [Err(1), Ok(101)]);
        assert_eq!(rig.give(other, 100, SINCE + 1), [Ok(100), Ok(101)]);
    }

    #[test]
    fn messages_that_a_relay_left_out_of_a_runs_first_batch_are_a_gap() {
        let (mut rig, mut out) = (Rig::new(), Vec::new());
        let position = Position { run: 100, seq: 100, time: SINCE + 5, previous: 0 };
        rig.0.insert((FROM, position), [(102, Some(Bytes::new()))].into_iter(), 1, rig.1, &mut out);
        assert_eq!((shown(out), rig.wait(GAP_WAIT)), (vec![], vec![Err(2), Ok(102)]));
    }
}
