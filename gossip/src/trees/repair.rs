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
use crate::limits::{MAX_PARENT_BACKOFF, MAX_PARENT_FAULTS, MAX_WATCHED, PARENT_BACKOFF};
use crate::peers::{PeerKey, Peers, PerPeer};
use crate::seen::{SeenLog, SeenStatus};
use crate::tuning::{LAZY_BATCH, PUSHES_PER_FAULT, TRUSTED_AFTER};

/// An object that we pulled, and that our parent should still push.
struct Watch {
    object: ShortId,
    parent: PeerKey,
    since: Instant,
    deadline: Instant,
}

/// How a peer has served us as a parent.
#[derive(Default)]
struct Record {
    pushed_at: Option<Instant>,
    /// The pushes that it takes to make up for its faults.
    debt: u8,
    backoff: Duration,
}

pub(crate) struct Repair {
    watches: VecDeque<Watch>,
    records: PerPeer<Record>,
    /// The objects that must come along their trees before we trust those again.
    lacking: u8,
    pub distrusts: bool,
}

impl Repair {
    pub fn new() -> Self {
        Self { watches: VecDeque::new(), records: PerPeer::new(), lacking: 0, distrusts: false }
    }

    pub fn remove(&mut self, peer: PeerKey) {
        self.records.remove(peer);
        self.watches.retain(|watch| watch.parent != peer);
    }

    /// The parent from which an object is kept.
    pub fn watched(&self, object: ShortId) -> Option<PeerKey> {
        self.watches.iter().rfind(|watch| watch.object == object).map(|watch| watch.parent)
    }

    /// A copy has come from `peer`. Returns a parent from which it need be kept no longer.
    pub fn on_copy(
        &mut self,
        (peer, object, hint): (PeerKey, ShortId, TreeHint),
        (is_first, hold): (bool, Duration),
        trees: &mut Trees,
        peers: &mut Peers,
        now: Instant,
    ) -> Option<PeerKey> {
        match hint {
            TreeHint::Pushed(tree) if trees.relation(peer, tree).is_edge => {
                let watch =
                    self.watches.iter().position(|it| it.object == object).and_then(|at| self.watches.remove(at));
                if is_first || watch.is_some() {
                    let record = self.records.get_or_insert_with(peer, Record::default);
                    (record.pushed_at, record.debt) = (Some(now), record.debt.saturating_sub(1));
                    self.lacking = self.lacking.saturating_sub(1);
                }
                return watch.map(|watch| watch.parent).filter(|&parent| parent != peer);
            }
            TreeHint::Pulled(id) if is_first => {
                // A new parent may not have known of us when the object passed.
                let tree =
                    trees.table.get(id).filter(|tree| tree.is_settled(now) && now >= tree.moved_at + 2 * hold)?;
                match tree.parent {
                    Some(parent) if parent == peer => self.on_fault(parent, None, trees, peers, now),
                    Some(parent) if !trees.relation(peer, id).is_edge && self.watches.len() < MAX_WATCHED => {
                        let deadline = now + hold + LAZY_BATCH + 2 * peers[parent].ping_rtt;
                        self.watches.push_back(Watch { object, parent, since: now, deadline });
                        peers.wake(parent, deadline);
                    }
                    _ => {}
                }
                // While we distrust the trees, a pull may only have been the quicker.
                if !self.distrusts {
                    self.on_miss(trees, peers, now);
                }
            }
            _ => {}
        }
        None
    }

    fn on_miss(&mut self, trees: &Trees, peers: &mut Peers, now: Instant) {
        self.lacking = TRUSTED_AFTER;
        if !std::mem::replace(&mut self.distrusts, true) {
            trees.wake_all(peers, now);
        }
    }

    /// A parent has failed to push an object that we have lacked `since` then. If it has pushed nothing else in that
    /// time either, it is replaced at once.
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
        record.debt += PUSHES_PER_FAULT;
        let is_silent = since.is_some_and(|since| record.pushed_at.is_none_or(|at| at < since));
        if is_silent || record.debt >= MAX_PARENT_FAULTS * PUSHES_PER_FAULT {
            record.debt = 0;
            if trees.links.get(parent).is_some_and(|link| link.cost.is_some()) {
                record.backoff = (2 * record.backoff).clamp(PARENT_BACKOFF, MAX_PARENT_BACKOFF);
                trees.exclude(parent, now + record.backoff, peers, now);
            }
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
                self.on_fault(parent, Some(since), trees, peers, now);
                overdue.push(object);
            }
        }
        overdue
    }

    pub fn heartbeat(&mut self) {
        self.distrusts = self.lacking > 0;
    }
}
