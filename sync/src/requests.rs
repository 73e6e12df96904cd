//! The bodies that one peer was asked for, and how much more it may be asked.
//!
//! A peer's quota is what it has been seen to deliver in two round trips and a little slack. While that is less than
//! its link carries, the quota doubles with each round trip; then it settles, with a short queue. So a request to a
//! slow peer takes about as long as one to a fast peer, and is only smaller.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use animesh_wire::{Hash, Kind};
use foldhash::fast::FixedState;

use crate::limits::{BODY_TIMEOUT, MAX_REQUESTS};
use crate::timing::Latency;
use crate::tuning::{FIRST_QUOTA, MAX_QUOTA, MIN_QUOTA, QUOTA_SLACK};

/// A block's lists, a transaction or a share.
pub(crate) type PartId = (Kind, Hash);

struct Request {
    at: Instant,
    ids: Vec<PartId>,
    unanswered: usize,
    /// The bytes that each item was expected to have.
    item_bytes: usize,
    delivered_before: usize,
    /// The peer had all the work that it was allowed, so a low rate is its own.
    saturated: bool,
    /// Other peers may be asked for the same.
    released: bool,
}

pub(crate) struct Requests {
    open: BTreeMap<u64, Request>,
    next: u64,
    asked: HashMap<PartId, u64, FixedState>,
    /// What was open at the last timeout. It may still come, and then counts as requested.
    overdue: HashSet<PartId, FixedState>,
    expected_bytes: usize,
    delivered: usize,
    last_answer: Option<Instant>,
    quota: usize,
    round_trip: Option<Duration>,
    pub latency: Latency,
}

impl Requests {
    pub fn new(hasher: FixedState) -> Self {
        Self {
            open: BTreeMap::new(),
            next: 0,
            asked: HashMap::with_hasher(hasher.clone()),
            overdue: HashSet::with_hasher(hasher),
            expected_bytes: 0,
            delivered: 0,
            last_answer: None,
            quota: FIRST_QUOTA,
            round_trip: None,
            latency: Latency::default(),
        }
    }

    /// The bytes that the next request may ask for. Requests are a quarter of the quota, so that they are few and the
    /// peer is never without one.
    pub fn room(&self) -> Option<usize> {
        let batch = self.quota / 4;
        (self.expected_bytes + batch <= self.quota && self.open.len() < MAX_REQUESTS && !self.is_behind())
            .then_some(batch)
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether work was taken from the peer that it still owes.
    pub fn is_behind(&self) -> bool {
        self.open.first_key_value().is_some_and(|(_, request)| request.released)
    }

    pub fn has_asked(&self, id: &PartId) -> bool {
        self.asked.contains_key(id)
    }

    pub fn add(&mut self, ids: Vec<PartId>, item_bytes: usize, now: Instant) {
        self.next += 1;
        self.asked.extend(ids.iter().map(|&id| (id, self.next)));
        self.expected_bytes += ids.len() * item_bytes;
        let request = Request {
            at: now,
            unanswered: ids.len(),
            ids,
            item_bytes,
            delivered_before: self.delivered,
            saturated: self.expected_bytes * 2 >= self.quota,
            released: false,
        };
        self.open.insert(self.next, request);
    }

    /// Notes an answer of `bytes`, which are none for NOTFOUND. Returns whether it was asked for.
    pub fn answer(&mut self, id: &PartId, bytes: usize, now: Instant) -> bool {
        let Some(number) = self.asked.remove(id) else { return self.overdue.remove(id) };
        self.delivered += bytes;
        self.last_answer = Some(now);
        if let Some(request) = self.open.get_mut(&number) {
            self.expected_bytes -= request.item_bytes;
            request.unanswered -= 1;
            let (taken, complete) = (now - request.at, request.unanswered == 0);
            self.saw_round_trip(taken);
            if complete && let Some(request) = self.open.remove(&number) {
                self.measure(&request, taken);
            }
        }
        true
    }

    pub fn has_delivered(&self) -> bool {
        self.delivered > 0
    }

    pub fn saw_round_trip(&mut self, taken: Duration) {
        self.round_trip = Some(self.round_trip.map_or(taken, |least| least.min(taken)));
    }

    fn measure(&mut self, request: &Request, taken: Duration) {
        self.latency.record(taken);
        let horizon = self.round_trip.unwrap_or(taken) * 2 + QUOTA_SLACK;
        let rate = (self.delivered - request.delivered_before) as f64 / taken.as_secs_f64().max(1e-6);
        let quota = ((rate * horizon.as_secs_f64()) as usize).clamp(MIN_QUOTA, MAX_QUOTA);
        if quota > self.quota {
            self.quota = quota.min(self.quota * 2);
        } else if request.saturated {
            self.quota = (self.quota * 3 + quota) / 4;
        }
    }

    /// When the oldest request was made that no other peer has been given.
    pub fn oldest_kept(&self) -> Option<Instant> {
        self.open.values().find(|request| !request.released).map(|request| request.at)
    }

    /// Lets other peers have what was asked until `until`, and returns it. This peer may still deliver it.
    pub fn release(&mut self, until: Instant) -> Vec<PartId> {
        let mut ids = Vec::new();
        for request in self.open.values_mut().filter(|request| !request.released && request.at <= until) {
            request.released = true;
            ids.extend(request.ids.iter().filter(|id| self.asked.contains_key(id)));
        }
        ids
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.open.first_key_value().map(|(_, request)| request.at + self.latency.timeout(BODY_TIMEOUT))
    }

    /// Whether nothing at all has come since the oldest open request.
    pub fn is_silent(&self) -> bool {
        self.open.first_key_value().is_some_and(|(_, request)| self.last_answer.is_none_or(|at| at < request.at))
    }

    /// Stops waiting for anything, and returns what no other peer has been given yet.
    pub fn give_up(&mut self, now: Instant) -> Vec<PartId> {
        let ids = self.release(now);
        if let Some((_, oldest)) = self.open.first_key_value() {
            self.latency.record(now - oldest.at);
        }
        self.overdue.clear();
        self.overdue.extend(self.asked.drain().map(|(id, _)| id));
        self.open.clear();
        self.expected_bytes = 0;
        self.quota = (self.quota / 4).max(MIN_QUOTA);
        ids
    }
}
