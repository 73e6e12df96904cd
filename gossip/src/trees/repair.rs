//! Noticing that a tree has failed us, and whose fault that is.
//!
//! When we have had to pull an object, we keep it from our parent for a moment. An honest parent has missed it too,
//! pulls it from elsewhere and then pushes it to us. One that does not is replaced, in every tree.
//!
//! Until the trees deliver again, we also ask our peers to announce at once, which is gossip without trees.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::TreeHint;
use animesh_wire::mesh::ShortId;

use super::Trees;
use crate::limits::{MAX_HOLD, MAX_PARENT_BACKOFF, MAX_PARENT_FAULTS, MAX_WATCHED, PARENT_BACKOFF};
use crate::peers::{PeerKey, Peers, PerPeer};
use crate::seen::{SeenLog, SeenStatus};
use crate::tuning::{LAZY_BATCH, PUSHES_PER_FAULT, TRUSTED_AFTER};

/// A copy of an object that has come with a tree's label.
pub(crate) struct Arrival {
    pub from: PeerKey,
    pub object: ShortId,
    pub hint: TreeHint,
    pub is_first: bool,
}

/// An object that we pulled, and that our parent should still push.
#[derive(Clone, Copy)]
pub(crate) struct Watch {
    object: ShortId,
    pub parent: PeerKey,
    /// Whether we trusted the trees, so that it was announced to us only once every node should have had it.
    pub was_overdue: bool,
    /// When we pulled it. `None` if the parent is new, and may not have known of us when the object passed.
    since: Option<Instant>,
    deadline: Instant,
}

/// How a peer has served us as a parent.
#[derive(Default)]
pub(crate) struct Record {
    pushed_at: Option<Instant>,
    failed_at: Option<Instant>,
    /// The timely pushes that it takes to make up for its faults.
    debt: u8,
    backoff: Duration,
    pub excluded_until: Option<Instant>,
}

pub(crate) struct Repair {
    watches: VecDeque<Watch>,
    pub records: PerPeer<Record>,
    /// The objects that must come along their trees before we trust those again.
    pushes_to_trust: u8,
    pub distrusts: bool,
    /// How long after a node has an object it is overdue at its peers.
    pub hold: Duration,
}

impl Repair {
    pub fn new() -> Self {
        Self { watches: VecDeque::new(), records: PerPeer::new(), pushes_to_trust: 0, distrusts: false, hold: MAX_HOLD }
    }

    pub fn stop_watching(&mut self, parent: PeerKey) {
        self.watches.retain(|watch| watch.parent != parent);
    }

    pub fn watch(&self, object: ShortId) -> Option<Watch> {
        self.watches.iter().rfind(|watch| watch.object == object).copied()
    }

    /// Returns a parent from which the object need be kept no longer.
    pub fn on_arrival(&mut self, copy: Arrival, trees: &mut Trees, peers: &mut Peers, now: Instant) -> Option<PeerKey> {
        let Arrival { from, object, hint, is_first } = copy;
        match hint {
            TreeHint::Pushed(tree) if trees.relation(from, tree).is_edge => {
                let watch =
                    self.watches.iter().position(|it| it.object == object).and_then(|at| self.watches.remove(at));
                if is_first || watch.is_some() {
                    let record = self.records.get_or_insert_with(from, Record::default);
                    (record.pushed_at, record.debt) = (Some(now), record.debt.saturating_sub(is_first.into()));
                    self.pushes_to_trust = self.pushes_to_trust.saturating_sub(1);
                }
                let Watch { parent, was_overdue, .. } = watch?;
                if parent == from && was_overdue {
                    self.on_fault(parent, None, trees, peers, now);
                }
                Some(parent).filter(|&parent| parent != from)
            }
            TreeHint::Pulled(id) if is_first => {
                let (tree, was_overdue) = (trees.table.get(id).filter(|tree| tree.is_settled(now))?, !self.distrusts);
                let since = Some(now).filter(|_| now >= tree.moved_at + 2 * self.hold);
                match tree.parent {
                    Some(parent) if parent == from => self.on_fault(parent, None, trees, peers, now),
                    Some(parent) if !trees.relation(from, id).is_edge && self.watches.len() < MAX_WATCHED => {
                        let deadline = now + self.hold + LAZY_BATCH + 2 * peers[parent].ping_rtt;
                        self.watches.push_back(Watch { object, parent, was_overdue, since, deadline });
                        peers.wake(parent, deadline);
                    }
                    _ => {}
                }
                // While we distrust the trees, a pull may only have been the quicker.
                if was_overdue {
                    self.on_miss(trees, peers, now);
                }
                None
            }
            _ => None,
        }
    }

    fn on_miss(&mut self, trees: &Trees, peers: &mut Peers, now: Instant) {
        self.pushes_to_trust = TRUSTED_AFTER;
        if !std::mem::replace(&mut self.distrusts, true) {
            trees.wake_all(peers, now);
        }
    }

    /// A parent has failed to push an object in time. If it has pushed nothing at all `since` we pulled that, it is
    /// replaced at once. Faults that come together, as when its queue is full, count as one.
    fn on_fault(
        &mut self,
        parent: PeerKey,
        since: Option<Instant>,
        trees: &mut Trees,
        peers: &mut Peers,
        now: Instant,
    ) {
        self.on_miss(trees, peers, now);
        let record = self.records.get_or_insert_with(parent, Record::default);
        if record.failed_at.is_none_or(|at| now >= at + self.hold) {
            (record.failed_at, record.debt) = (Some(now), record.debt + PUSHES_PER_FAULT);
        }
        let is_silent = since.is_some_and(|since| record.pushed_at.is_none_or(|at| at < since));
        if is_silent || record.debt >= MAX_PARENT_FAULTS * PUSHES_PER_FAULT {
            record.debt = 0;
            record.backoff = match record.excluded_until {
                Some(until) if now < until => return,
                Some(until) if now < until + MAX_PARENT_BACKOFF => MAX_PARENT_BACKOFF.min(2 * record.backoff),
                _ => PARENT_BACKOFF,
            };
            record.excluded_until = Some(now + record.backoff);
            trees.exclude(parent, now + record.backoff, peers, now);
        }
    }

    /// Judges a parent by what is overdue from it, and returns those objects, of which it is now to be told.
    pub fn poll(
        &mut self,
        parent: PeerKey,
        log: &SeenLog,
        trees: &mut Trees,
        peers: &mut Peers,
        now: Instant,
    ) -> Vec<ShortId> {
        let mut overdue = Vec::new();
        while let Some(at) = self.watches.iter().position(|watch| watch.parent == parent) {
            let Watch { object, since, deadline, .. } = self.watches[at];
            if now < deadline {
                peers.wake(parent, deadline);
                break;
            }
            self.watches.remove(at);
            // The parent may rightly have dropped what we did not relay either, or what a block has taken.
            if log.find(object, None).is_some_and(|(_, entry)| entry.status == SeenStatus::Relayed) {
                self.on_fault(parent, since, trees, peers, now);
                overdue.push(object);
            }
        }
        overdue
    }

    pub fn heartbeat(&mut self) {
        self.distrusts = self.pushes_to_trust > 0;
    }
}
