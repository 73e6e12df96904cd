//! What a server remembers of others: who is registered, whose records it holds, what it has seen, and how much.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Instant;

use animesh_guard::{RateLimiter, SeenCache};

use super::addrs::Scope;
use super::connection::{Connection, Origin};
use crate::identity::fingerprint;
use crate::limits::{
    CLOCK_SLACK, MAX_LIMITED, MAX_RECORDS, MAX_RETURN_PATHS, MAX_SEEN, ORIGIN_RATE, RETURN_PATH_TTL, SENDER_RATE,
};
use crate::{Body, Id, Message, PeerRecord};

/// A connection that has said HELLO for an id.
struct Claim {
    conn: Arc<Connection>,
    is_proven: bool,
}

pub(super) struct StoredRecord {
    pub(super) record: PeerRecord,
    /// How near the peer that sent it was. Its addresses are dialled only if they are no nearer.
    pub(super) scope: Scope,
    serial: u64,
}

pub(super) struct Registry {
    /// For each id, the holder first: the latest to prove itself, or else the earliest to ask. One claim a connection.
    claims: HashMap<Id, Vec<Claim>>,
    /// By requester and what the answer will repeat: the `ts` of the request, and where it came from.
    return_paths: SeenCache<u128, (u64, Weak<Connection>)>,
    seen: SeenCache<u128>,
    records: HashMap<Id, StoredRecord>,
    /// Their ids, by when they were learnt.
    by_serial: BTreeMap<u64, Id>,
    last_serial: u64,
    pub(super) origins: RateLimiter<Origin>,
    /// With the origin as part of the key, so that whoever replays a sender's frames elsewhere cannot use up its rate.
    pub(super) senders: RateLimiter<(Option<Origin>, u128)>,
}

impl Registry {
    pub(super) fn new() -> Self {
        Self {
            claims: HashMap::new(),
            return_paths: SeenCache::new(RETURN_PATH_TTL, MAX_RETURN_PATHS),
            seen: SeenCache::new(2 * CLOCK_SLACK, MAX_SEEN),
            records: HashMap::new(),
            by_serial: BTreeMap::new(),
            last_serial: 0,
            origins: RateLimiter::new(ORIGIN_RATE, MAX_LIMITED),
            senders: RateLimiter::new(SENDER_RATE, MAX_LIMITED),
        }
    }

    /// The connection that is registered for `id`, and whether it has answered a challenge.
    pub(super) fn holder(&self, id: &Id) -> Option<(Arc<Connection>, bool)> {
        self.claims.get(id)?.first().map(|claim| (claim.conn.clone(), claim.is_proven))
    }

    pub(super) fn claim(&mut self, id: &Id, conn: &Arc<Connection>) {
        self.claims.entry(id.clone()).or_default().push(Claim { conn: conn.clone(), is_proven: false });
    }

    /// Only a connection's first proof takes the id over, or two that renew theirs would pass it back and forth.
    pub(super) fn prove(&mut self, id: &Id, conn: &Arc<Connection>) {
        let Some(claims) = self.claims.get_mut(id) else { return };
        if let Some(place) = claims.iter().position(|claim| Arc::ptr_eq(&claim.conn, conn) && !claim.is_proven) {
            claims[place].is_proven = true;
            claims[..=place].rotate_right(1);
        }
    }

    /// Ends a connection's claim, and says whether that was the last proof for `id`.
    pub(super) fn withdraw(&mut self, id: &Id, conn: &Arc<Connection>) -> bool {
        let Some(claims) = self.claims.get_mut(id) else { return false };
        let has_proof = |claims: &[Claim]| claims.iter().any(|claim| claim.is_proven);
        let had_proof = has_proof(claims);
        claims.retain(|claim| !Arc::ptr_eq(&claim.conn, conn));
        let has_proof = has_proof(claims);
        if claims.is_empty() {
            self.claims.remove(id);
        }
        had_proof && !has_proof
    }

    /// Notes where a request came from. A copy of it from elsewhere cannot draw the answer away; a later retry can.
    pub(super) fn record_return_path(&mut self, request: &Message, conn: &Arc<Connection>, now: Instant) {
        let other = match request.body() {
            Body::Ping { nonce } => Some(nonce.as_str()),
            Body::Hello { .. } => Some(""),
            _ => None,
        };
        for echo in [request.id()].into_iter().chain(other) {
            let (key, path) = (fingerprint([request.from().as_str(), echo]), (request.ts(), Arc::downgrade(conn)));
            match self.return_paths.get_mut(&key, now) {
                Some((ts, held)) if *ts >= path.0 && held.upgrade().is_some_and(|held| held.is_open()) => {}
                Some(held) => *held = path,
                None => _ = self.return_paths.insert(key, path, now),
            }
        }
    }

    pub(super) fn return_path(&mut self, to: &Id, echo: &str, now: Instant) -> Option<Arc<Connection>> {
        self.return_paths.get_mut(&fingerprint([to.as_str(), echo]), now)?.1.upgrade().filter(|conn| conn.is_open())
    }

    pub(super) fn is_new(&mut self, message: &Message, now: Instant) -> bool {
        self.seen.insert(fingerprint([message.from().as_str(), message.id()]), (), now)
    }

    /// Keeps a genuine record, unless a later one is held. When room is short, those of our clients go last.
    pub(super) fn learn(&mut self, record: PeerRecord, scope: Scope) {
        match self.records.get(&record.peer_id) {
            Some(held) if held.record.ts >= record.ts => return,
            Some(held) => _ = self.by_serial.remove(&held.serial),
            None if self.records.len() >= MAX_RECORDS => {
                let mut oldest =
                    Vec::from_iter(self.by_serial.iter().map(|(&serial, id)| (self.is_client(id), serial)));
                for (_, serial) in oldest.select_nth_unstable(MAX_RECORDS / 8).0 {
                    self.by_serial.remove(serial).and_then(|id| self.records.remove(&id));
                }
            }
            None => {}
        }
        self.last_serial += 1;
        self.by_serial.insert(self.last_serial, record.peer_id.clone());
        self.records.insert(record.peer_id.clone(), StoredRecord { record, scope, serial: self.last_serial });
    }

    fn is_client(&self, id: &Id) -> bool {
        self.claims.contains_key(id)
    }

    pub(super) fn record(&self, id: &Id, now_ms: u64) -> Option<&StoredRecord> {
        self.records.get(id).filter(|known| now_ms < known.record.expires)
    }

    /// Up to `count` records that still hold: our clients' first, and then the latest learnt.
    pub(super) fn records(&self, count: usize, now_ms: u64) -> Vec<PeerRecord> {
        let others = self.by_serial.values().rev().filter(|id| !self.is_client(id));
        let held = self.claims.keys().chain(others).filter_map(|id| self.record(id, now_ms));
        held.take(count).map(|known| known.record.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_bounded_and_the_latest_that_hold_are_given() {
        let (mut registry, id) = (Registry::new(), |number: usize| Id(number.to_string()));
        let mut learn = |number, ts, expires| {
            let (addrs, key, sig) = Default::default();
            registry.learn(PeerRecord { peer_id: id(number), addrs, ts, expires, key, sig }, Scope::Public);
            assert!(registry.records.len() <= MAX_RECORDS && registry.records.len() == registry.by_serial.len());
        };
        let last = 3 * MAX_RECORDS;
        (0..=last).for_each(|number| learn(number, 1, 10));
        learn(last - 9, 2, 10);
        learn(last - 8, 0, 10);
        learn(last, 2, 5);
        let given = Vec::from_iter(registry.records(2, 5).into_iter().map(|record| record.peer_id));
        assert_eq!(given, [id(last - 9), id(last - 1)]);
    }
}
