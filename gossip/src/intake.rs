//! From an object's arrival to its verdict.
//!
//! An object is checked once however many peers send it, and its sender's credit stays spent until then. One that
//! may be valid after a block that we lack is parked, and checked again when a block comes.

use std::collections::VecDeque;
use std::time::Instant;

use animesh_wire::mesh::ShortId;
use animesh_wire::{Block, ConnectionId, Hash, NodeId, Object, RelayHint, Topic};
use foldhash::fast::FixedState;

use crate::limits::{CHECKING_BUSY, CHECKING_FULL, PARKED_AGE, PARKED_BLOCKS, PARKED_BYTES};
use crate::log::Fate;
use crate::machine::{Gossip, Turn};
use crate::pace::Mean;
use crate::tuning::{INVALID, OBJECT_OVERHEAD};
use crate::{Action, Host, Map, Verdict};

/// How an object came.
#[derive(Clone, Copy)]
pub(crate) enum Route {
    /// As GOSSIP, for a credit.
    Gossip(RelayHint),
    /// As DATA, which is free and so has to be asked for.
    Data,
}

type Key = (Topic, ShortId);

struct Check {
    object: Object,
    from: ConnectionId,
    node: NodeId,
    hint: RelayHint,
    /// Whether it holds one of the sender's credits.
    charged: bool,
    holders: Vec<ConnectionId>,
    since: Instant,
    parked: bool,
    tries: u8,
    /// The value of [`Checks::blocks`] when this check began.
    blocks: u64,
}

impl Check {
    fn weight(&self) -> usize {
        self.object.size() + OBJECT_OVERHEAD
    }
}

/// The objects that we hold and that have no final verdict.
pub(crate) struct Checks {
    objects: Map<Key, Check>,
    /// Those that are parked, oldest first.
    parked: VecDeque<Key>,
    pub bytes: usize,
    pub parked_bytes: usize,
    /// The seconds that a check takes, queue included: the best sign that we have of the node's load.
    pub time: Mean,
    /// The blocks published so far.
    blocks: u64,
    /// Peers that have offers waiting for the checks to drain.
    pub waiting: VecDeque<(ConnectionId, Topic)>,
}

impl Checks {
    pub fn new(hasher: FixedState) -> Self {
        let (objects, parked, waiting) = (Map::with_hasher(hasher), VecDeque::new(), VecDeque::new());
        Self { objects, parked, bytes: 0, parked_bytes: 0, time: Mean::guess(0.0), blocks: 0, waiting }
    }

    /// Notes that `peer` has an object, if it is one of these.
    pub fn add_holder(&mut self, topic: Topic, short: ShortId, full: Option<Hash>, peer: ConnectionId) -> bool {
        let check = self.objects.get_mut(&(topic, short));
        let Some(check) = check.filter(|check| full.is_none_or(|id| id == check.object.id())) else { return false };
        if !check.holders.contains(&peer) {
            check.holders.push(peer);
        }
        true
    }

    fn begin(&mut self, mut check: Check, now: Instant) -> Action {
        (check.since, check.parked, check.blocks) = (now, false, self.blocks);
        self.bytes += check.weight();
        let action = Action::Validate { from: check.from, object: check.object.clone() };
        self.objects.insert((check.object.topic(), check.object.id().into()), check);
        action
    }

    fn park(&mut self, key: Key, mut check: Check) {
        (check.parked, check.charged) = (true, false);
        self.parked_bytes += check.weight();
        self.objects.insert(key, check);
        self.parked.push_back(key);
        while self.parked_bytes > PARKED_BYTES && self.unpark_oldest().is_some() {}
    }

    fn unpark_oldest(&mut self) -> Option<Check> {
        let check = self.objects.remove(&self.parked.pop_front()?)?;
        self.parked_bytes -= check.weight();
        Some(check)
    }
}

impl Gossip {
    /// A transaction or share came.
    pub(crate) fn receive(&mut self, peer: ConnectionId, object: Object, route: Route, turn: Turn) {
        let (topic, id) = (object.topic(), object.id());
        let short = ShortId::from(id);
        let asked = self.answered(peer, topic, short, object.size(), turn.now);
        if !asked && matches!(route, Route::Data) && !self.wants[topic].contains(short) {
            return;
        }
        self.counts[topic].received += 1;
        if let Some((number, entry)) = self.topics[topic].log.find_settled(id) {
            let invalid = entry.fate == Fate::Invalid;
            self.counts[topic].duplicates += 1;
            self.mark_holder(peer, topic, number);
            if invalid {
                self.punish(peer, Some(topic), INVALID, "it sent invalid objects", turn);
            }
        } else if self.checks.add_holder(topic, short, Some(id), peer) {
            self.counts[topic].duplicates += 1;
        } else if self.checks.objects.contains_key(&(topic, short)) {
            // Another object with this short id is being checked. It takes 2^32 hashes to make such a pair, and
            // both are then their maker's own.
        } else if self.checks.bytes >= CHECKING_FULL {
            self.offered(peer, topic, [(short, Some(id))].into_iter(), turn);
            self.attend(peer, topic, turn);
        } else {
            self.begin_check(peer, object, route, turn);
        }
        if asked {
            self.requeue(topic, &[short], turn);
            self.pull_more(peer, topic, turn);
        }
    }

    fn begin_check(&mut self, from: ConnectionId, object: Object, route: Route, turn: Turn) {
        let topic = object.topic();
        let mut holders = self.obtained(topic, object.id(), object.size(), turn.now);
        holders.push(from);
        let Some(link) = self.links.get_mut(&from) else { return };
        let (hint, charged) = match route {
            Route::Gossip(hint) => (hint, true),
            Route::Data => (RelayHint::default(), false),
        };
        link.channels[topic].window.busy += u32::from(charged);
        let (node, since) = (link.node, turn.now);
        let check = Check { object, from, node, hint, charged, holders, since, parked: false, tries: 0, blocks: 0 };
        self.actions.push_back(self.checks.begin(check, turn.now));
    }

    /// The answer to an [`Action::Validate`].
    pub fn handle_verdict(&mut self, topic: Topic, id: Hash, verdict: Verdict, host: &dyn Host, now: Instant) {
        let (turn, key) = (Turn { host, now }, (topic, id.into()));
        if self.checks.objects.get(&key).is_none_or(|check| check.parked) {
            return;
        }
        let Some(mut check) = self.checks.objects.remove(&key) else { return };
        self.checks.bytes -= check.weight();
        self.checks.time.add(now.saturating_duration_since(check.since).as_secs_f32());
        let from = check.from;
        if let Some(link) = self.links.get_mut(&from) {
            link.channels[topic].window.busy -= u32::from(std::mem::take(&mut check.charged));
            if verdict == Verdict::Accept {
                link.grace.renew(now);
            }
        }
        // A block or our own user may have brought it in the meantime.
        let logged = self.topics[topic].log.find_settled(id).is_some();
        match verdict {
            Verdict::Invalid => {
                self.stats.invalid += 1;
                self.topics[topic].log.append(id, Fate::Invalid, 0, now);
                if self.links.contains_key(&from) {
                    self.punish(from, Some(topic), INVALID, "it sent invalid objects", turn);
                } else {
                    self.scores.punish(check.node, Some(topic), INVALID, now);
                }
            }
            _ if logged => {}
            Verdict::Accept => {
                self.stats.accepted += 1;
                self.scores.reward(check.node, topic, now);
                self.relay(check.object, check.hint, &check.holders, turn);
            }
            Verdict::Ignore => drop(self.topics[topic].log.append(id, Fate::Ignored, 0, now)),
            Verdict::Retry => self.check_again_later(key, check, now),
            Verdict::Defer => {
                self.mark_deferred(topic, id, &check.holders, now);
                self.check_again_later(key, check, now);
            }
        }
        self.plan_refill(from, topic, now);
        if self.checks.bytes < CHECKING_BUSY / 2 {
            for (peer, topic) in std::mem::take(&mut self.checks.waiting) {
                self.resume_pulls(peer, topic, turn);
            }
        }
    }

    fn check_again_later(&mut self, key: Key, mut check: Check, now: Instant) {
        if check.tries >= PARKED_BLOCKS {
            return;
        }
        check.tries += 1;
        if check.blocks == self.checks.blocks {
            self.checks.park(key, check);
        } else {
            self.actions.push_back(self.checks.begin(check, now));
        }
    }

    /// Checks an object again now, if it is parked. Says whether we hold it, parked or not.
    pub(crate) fn check_again(&mut self, topic: Topic, id: Hash, now: Instant) -> bool {
        let key = (topic, id.into());
        let Some(is_parked) = self.checks.objects.get(&key).map(|check| check.parked) else { return false };
        if is_parked && let Some(check) = self.checks.objects.remove(&key) {
            self.checks.parked.retain(|&other| other != key);
            self.checks.parked_bytes -= check.weight();
            self.actions.push_back(self.checks.begin(check, now));
        }
        true
    }

    /// A block has come, which is what parked objects wait for.
    pub(crate) fn retry_parked(&mut self, now: Instant) {
        self.checks.blocks += 1;
        while let Some(check) = self.checks.unpark_oldest() {
            self.actions.push_back(self.checks.begin(check, now));
        }
    }

    pub(crate) fn expire_parked(&mut self, now: Instant) {
        let checks = &mut self.checks;
        let expired = |check: &Check| now >= check.since + PARKED_AGE;
        while checks.parked.front().and_then(|key| checks.objects.get(key)).is_some_and(expired) {
            checks.unpark_oldest();
        }
    }

    /// A block has joined the best chain, so nobody needs its contents from us and we need them from nobody.
    /// [`Self::publish`] does this for the tip.
    pub fn handle_mined(&mut self, block: &Block, now: Instant) {
        for (topic, ids) in [(Topic::TXS, block.txids()), (Topic::SHARES, block.proofids())] {
            for &id in ids {
                self.topics[topic].log.mark_mined(id, now);
                self.obtained(topic, id, 0, now);
            }
        }
    }
}
