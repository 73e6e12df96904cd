//! The objects of all topics that we hold and that have no final verdict.
//!
//! An object is validated once however many peers send it. One that may depend on a latest value that we lack is
//! parked, and validated again when the next is published.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, NodeId, Object, RelayHint, Topic};
use foldhash::fast::FixedState;

use crate::estimates::{MovingAverage, PerTopic};
use crate::limits::*;
use crate::peers::{Peer, PeerKey};
use crate::tuning::OBJECT_OVERHEAD;
use crate::{Action, Map};

type Key = (Topic, ShortId);

pub(crate) struct Candidate {
    pub object: Object,
    pub from: PeerKey,
    pub node: NodeId,
    pub hint: RelayHint,
    /// Whether it holds one of the sender's credits.
    pub is_charged: bool,
    /// The peers that are known to have it.
    pub holders: Vec<PeerKey>,
    since: Instant,
    is_parked: bool,
    retries: u8,
    /// [`Validator::epoch`] when its validation began.
    epoch: u64,
}

impl Candidate {
    /// With a `hint` it came as GOSSIP, for a credit; without, as DATA.
    pub fn new(object: Object, from: &Peer, hint: Option<RelayHint>, holders: Vec<PeerKey>, since: Instant) -> Self {
        let (from, node, is_charged, hint) = (from.key, from.node, hint.is_some(), hint.unwrap_or_default());
        Self { object, from, node, hint, is_charged, holders, since, is_parked: false, retries: 0, epoch: 0 }
    }

    fn key(&self) -> Key {
        (self.object.topic(), self.object.id().into())
    }

    fn weight(&self) -> usize {
        self.object.size() + OBJECT_OVERHEAD
    }
}

/// What is being validated.
struct Load {
    bytes: usize,
    latency: MovingAverage,
    /// Peers that are asked for nothing more until the queue drains.
    blocked: Vec<(PeerKey, Topic)>,
}

impl Load {
    fn new() -> Self {
        Self { bytes: 0, latency: MovingAverage::new(0.0), blocked: Vec::new() }
    }
}

pub(crate) struct Validator {
    candidates: Map<Key, Candidate>,
    /// Those that are parked, oldest first.
    parked: VecDeque<Key>,
    load: PerTopic<Load>,
    /// The sum of all loads.
    bytes: usize,
    parked_bytes: usize,
    /// The latest values published so far.
    epoch: u64,
}

impl Validator {
    pub fn new(hasher: FixedState) -> Self {
        let (candidates, load) = (Map::with_hasher(hasher.clone()), PerTopic::new(Load::new(), hasher));
        Self { candidates, parked: VecDeque::new(), load, bytes: 0, parked_bytes: 0, epoch: 0 }
    }

    pub fn add_topic(&mut self, named: Topic) {
        self.load.named.insert(named, Load::new());
    }

    /// Verdicts that still come for the topic find nothing.
    pub fn remove_topic(&mut self, named: Topic) {
        self.bytes -= self.load.named.remove(&named).map_or(0, |load| load.bytes);
        self.candidates.retain(|&(topic, _), _| topic != named);
    }

    /// The bytes that are being validated, and those that are parked.
    pub fn bytes(&self) -> (usize, usize) {
        (self.bytes, self.parked_bytes)
    }

    /// How long a verdict takes, queue included: the best sign that we have of the node's load.
    pub fn latency(&self, topic: Topic) -> Duration {
        self.load[topic].latency.duration()
    }

    /// The bytes from which a topic is busy, and full.
    fn bounds(&self, topic: Topic) -> (usize, usize) {
        if !topic.is_named() {
            (VALIDATION_BUSY, VALIDATION_FULL)
        } else if self.bytes - self.load.configured().bytes < NAMED_VALIDATION_FULL {
            (TOPIC_VALIDATION_BUSY, TOPIC_VALIDATION_FULL)
        } else {
            (OBJECT_OVERHEAD, OBJECT_OVERHEAD)
        }
    }

    pub fn is_busy(&self, topic: Topic) -> bool {
        self.load[topic].bytes >= self.bounds(topic).0
    }

    pub fn is_full(&self, topic: Topic) -> bool {
        self.load[topic].bytes >= self.bounds(topic).1
    }

    pub fn block(&mut self, peer: PeerKey, topic: Topic) {
        self.load[topic].blocked.push((peer, topic));
    }

    /// Who may be asked again, after a verdict on `topic`.
    pub fn take_unblocked(&mut self, topic: Topic) -> Vec<(PeerKey, Topic)> {
        let has_drained = self.load[topic].bytes < self.bounds(topic).0 / 2;
        if has_drained { std::mem::take(&mut self.load[topic].blocked) } else { Vec::new() }
    }

    pub fn contains(&self, topic: Topic, short: ShortId) -> bool {
        self.candidates.contains_key(&(topic, short))
    }

    /// Notes that `peer` has an object, if it is one of these.
    pub fn add_holder(&mut self, topic: Topic, short: ShortId, full: Option<Hash>, peer: PeerKey) -> bool {
        let candidate = self.candidates.get_mut(&(topic, short));
        let Some(candidate) = candidate.filter(|it| full.is_none_or(|id| id == it.object.id())) else { return false };
        if !candidate.holders.contains(&peer) {
            candidate.holders.push(peer);
        }
        true
    }

    pub fn start(&mut self, mut candidate: Candidate, actions: &mut VecDeque<Action>, now: Instant) {
        (candidate.since, candidate.is_parked, candidate.epoch) = (now, false, self.epoch);
        self.bytes += candidate.weight();
        self.load[candidate.object.topic()].bytes += candidate.weight();
        actions.push_back(Action::Validate { from: candidate.from.id, object: candidate.object.clone() });
        self.candidates.insert(candidate.key(), candidate);
    }

    /// Takes out the object that a verdict is about.
    pub fn finish(&mut self, topic: Topic, id: Hash, now: Instant) -> Option<Candidate> {
        let key = (topic, id.into());
        self.candidates.get(&key).filter(|candidate| !candidate.is_parked)?;
        let candidate = self.candidates.remove(&key)?;
        self.bytes -= candidate.weight();
        let load = &mut self.load[topic];
        load.bytes -= candidate.weight();
        load.latency.add(now.saturating_duration_since(candidate.since).as_secs_f32());
        Some(candidate)
    }

    /// Parks an object, or validates it again at once if a latest value was published meanwhile.
    pub fn retry_later(&mut self, mut candidate: Candidate, actions: &mut VecDeque<Action>, now: Instant) {
        if candidate.retries >= MAX_RETRIES {
            return;
        }
        (candidate.retries, candidate.is_charged) = (candidate.retries + 1, false);
        if candidate.epoch != self.epoch {
            return self.start(candidate, actions, now);
        }
        candidate.is_parked = true;
        self.parked_bytes += candidate.weight();
        self.parked.push_back(candidate.key());
        self.candidates.insert(candidate.key(), candidate);
        while self.parked_bytes > PARKED_BYTES && self.unpark(0).is_some() {}
    }

    /// Validates an object again now, if it is parked. Says whether we hold it, parked or not.
    pub fn retry(&mut self, topic: Topic, id: Hash, actions: &mut VecDeque<Action>, now: Instant) -> bool {
        let key = (topic, id.into());
        let Some(held) = self.candidates.get(&key) else { return false };
        if held.is_parked
            && let Some(candidate) = self.parked.iter().position(|&other| other == key).and_then(|at| self.unpark(at))
        {
            self.start(candidate, actions, now);
        }
        true
    }

    /// A latest value was published, which is what parked objects wait for.
    pub fn retry_all(&mut self, actions: &mut VecDeque<Action>, now: Instant) {
        self.epoch += 1;
        while let Some(candidate) = self.unpark(0) {
            self.start(candidate, actions, now);
        }
    }

    pub fn heartbeat(&mut self, now: Instant) {
        while self
            .parked
            .front()
            .and_then(|key| self.candidates.get(key))
            .is_some_and(|it| now >= it.since + PARKED_AGE)
        {
            self.unpark(0);
        }
    }

    fn unpark(&mut self, position: usize) -> Option<Candidate> {
        let candidate = self.candidates.remove(&self.parked.remove(position)?)?;
        self.parked_bytes -= candidate.weight();
        Some(candidate)
    }
}
