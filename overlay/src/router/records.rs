//! Record gossip: each record is announced and then pulled, so that a node fetches it once. A FIND floods the network
//! for what is not held.
//!
//! An announcement also says how far the announcer is from the record's origin. That is all the routing there is.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_guard::{Now, SeenCache, TokenBucket};
use animesh_wire::mesh::ShortId;
use animesh_wire::overlay::{Have, MAX_PAGE_REFS, OverlayMessage, Page};
use animesh_wire::{ConnectionId, NodeId, Topic};
use bytes::Bytes;

use super::action::Action;
use super::peers::Peers;
use crate::directory::Directory;
use crate::limits::*;
use crate::record::{DirectoryRecord, Key, ROUTING_PAGE, RecordError, is_current};

/// How often expired records are removed.
const SWEEP: Duration = Duration::from_secs(30);
/// How soon a page is looked at again when its announcers are all busy.
const RETRY: Duration = Duration::from_millis(250);
/// Pages that are requested from one peer at a time, which keeps the wait for each short.
const MAX_REQUESTS_PER_PEER: usize = 8;
/// Announcers that are remembered for a page.
const MAX_ANNOUNCERS: usize = 8;

/// A page that has been announced and is not held in that version.
struct Wanted {
    /// Whose quota it counts against.
    first: ConnectionId,
    announcers: Vec<Announcer>,
    /// Who has been asked, until `due`.
    asked: Option<ConnectionId>,
    due: Instant,
}

struct Announcer {
    peer: ConnectionId,
    issued: u64,
    hops: u8,
}

/// A record that is being checked. It holds one of its sender's credits.
struct Checking {
    peer: ConnectionId,
    hops: u8,
    query: Option<u64>,
}

/// A FIND, and where its answers go.
struct Query {
    /// `None` if it is ours.
    peer: Option<ConnectionId>,
    key: Key,
    answers: u8,
}

pub(super) struct Records {
    own: NodeId,
    own_key: Key,
    pub(super) directory: Directory,
    pub(super) relays_entries: bool,
    wanted: BTreeMap<Page, Wanted>,
    by_due: BTreeSet<(Instant, Page)>,
    origin_rates: SeenCache<NodeId, TokenBucket>,
    checking: BTreeMap<u64, Checking>,
    last_job: u64,
    queries: SeenCache<u64, Query>,
    own_find_rate: TokenBucket,
    /// Our pages that we have signed again because an earlier run's were announced. Once each, as a peer may lie.
    superseded: BTreeSet<u8>,
    /// The topics that we list and that another node has asked for, since this was last taken.
    pub(super) sought: BTreeSet<ShortId>,
    sweep: Option<Instant>,
}

fn message(record: &DirectoryRecord, hops: u8, query: Option<u64>) -> OverlayMessage {
    OverlayMessage::Record { record: record.bytes().clone(), hops, query }
}

impl Records {
    pub(super) fn new(own: NodeId) -> Self {
        Self {
            own,
            own_key: Key::node(own),
            directory: Directory::default(),
            relays_entries: true,
            wanted: BTreeMap::new(),
            by_due: BTreeSet::new(),
            origin_rates: SeenCache::new(RECORD_TTL, MAX_WANTED),
            checking: BTreeMap::new(),
            last_job: 0,
            queries: SeenCache::new(FIND_TTL, MAX_FINDS),
            own_find_rate: TokenBucket::default(),
            superseded: BTreeSet::new(),
            sought: BTreeSet::new(),
            sweep: None,
        }
    }

    pub(super) fn find(&mut self, peers: &mut Peers, query: u64, key: Key, now: Instant) -> bool {
        if peers.connected.is_empty() || self.own_find_rate.take(OWN_FIND_RATE, 1, now).is_err() {
            return false;
        }
        self.queries.insert(query, Query { peer: None, key, answers: 0 }, now);
        self.flood(peers, None, query, key, 1);
        true
    }

    pub(super) fn is_fetching(&self) -> bool {
        self.wanted.keys().any(|&page| self.directory.get(page).is_none())
    }

    pub(super) fn on_checked(
        &mut self,
        peers: &mut Peers,
        job: u64,
        result: Result<DirectoryRecord, RecordError>,
        now: Now,
    ) {
        let Some(Checking { peer, hops, query }) = self.checking.remove(&job) else { return };
        peers.return_credit(peer, Topic::AGENTS);
        let record = match result {
            Ok(record) => record,
            Err(error) => return peers.actions.push_back(Action::Penalize(peer, 50, format!("it sent {error}"))),
        };
        let page = record.page();
        if !is_current(record.issued(), now.unix_ms) || page.origin == self.own {
            return;
        }
        self.store(peers, record.clone(), Some(peer), now);
        self.add_route(peers, page.origin, peer, hops);
        self.on_fetched(peers, page, peer, record.issued(), now);
        if let Some(query) = query {
            self.forward_answer(peers, query, &record, hops, now.instant);
        }
        self.flush_all(peers);
    }

    pub(super) fn store(&mut self, peers: &mut Peers, record: DirectoryRecord, source: Option<ConnectionId>, now: Now) {
        let origin = record.page().origin;
        if self.directory.insert(record, source, now.unix_ms) {
            self.origin_rates.insert(origin, TokenBucket::default(), now.instant);
            if let Some(rate) = self.origin_rates.get_mut(&origin, now.instant) {
                rate.reserve(ORIGIN_RATE, 1, now.instant);
            }
            self.sweep.get_or_insert(now.instant + SWEEP);
            peers.actions.push_back(Action::Changed);
        }
    }

    /// Only the origin itself can be no hops from it.
    fn add_route(&mut self, peers: &mut Peers, origin: NodeId, peer: ConnectionId, hops: u8) {
        if let Some(state) = peers.get(peer).filter(|_| origin != self.own) {
            self.directory.add_route(origin, peer, if state.node == origin { 0 } else { hops.max(1) });
        }
    }

    fn flood(&self, peers: &mut Peers, except: Option<ConnectionId>, query: u64, key: Key, hops: u8) {
        for (&peer, state) in &mut peers.connected {
            if Some(peer) != except && (state.knows_topics || key.as_topic().is_none()) {
                state.queue(OverlayMessage::Find { query, key: key.0, hops });
            }
        }
        self.flush_all(peers);
    }

    fn send(&self, peers: &mut Peers, peer: ConnectionId, message: OverlayMessage) {
        if let Some(state) = peers.get(peer) {
            state.queue(message);
            self.flush(peers, peer);
        }
    }

    pub(super) fn flush_all(&self, peers: &mut Peers) {
        for peer in Vec::from_iter(peers.connected.keys().copied()) {
            self.flush(peers, peer);
        }
    }

    /// Sends `peer` records and requests, then announcements, then FINDs and answers, as far as its credit goes.
    pub(super) fn flush(&self, peers: &mut Peers, peer: ConnectionId) {
        while let Some(state) = peers.get(peer)
            && state.flow(Topic::AGENTS).is_some_and(|flow| flow.has_credit())
        {
            let announce = || {
                let (serials, pages): (Vec<_>, _) =
                    self.directory.announcements(state.announced, self.own).take(MAX_PAGE_REFS).unzip();
                state.announced = *serials.last()?;
                Some(OverlayMessage::Have(pages))
            };
            let next = state.record_queue.pop_front().or_else(announce).or_else(|| state.find_queue.pop_front());
            let Some(message) = next else { return };
            peers.send(peer, message);
        }
    }

    pub(super) fn on_have(&mut self, peers: &mut Peers, peer: ConnectionId, pages: Vec<Have>, now: Now) {
        for Have { page, issued, hops } in pages {
            let held = self.directory.get(page).map(DirectoryRecord::issued);
            if page.number >= MAX_PAGES || !is_current(issued, now.unix_ms) {
                continue;
            }
            self.add_route(peers, page.origin, peer, hops);
            if held.is_some_and(|held| held >= issued) {
                continue;
            }
            if page.origin == self.own {
                if self.superseded.insert(page.number) {
                    peers.actions.push_back(Action::Supersede(page.number, issued));
                }
            } else if held.is_some() || self.directory.has_room_for(peer, now.unix_ms) {
                self.want(peers, page, Announcer { peer, issued, hops }, now);
            }
        }
        peers.return_credit(peer, Topic::AGENTS);
    }

    fn want(&mut self, peers: &mut Peers, page: Page, announcer: Announcer, now: Now) {
        if let Some(Wanted { announcers, .. }) = self.wanted.get_mut(&page) {
            announcers.retain(|other| other.peer != announcer.peer);
            announcers.truncate(MAX_ANNOUNCERS - 1);
            return announcers.push(announcer);
        }
        let quota = if self.wanted.len() < MAX_WANTED { MAX_WANTED_PER_PEER } else { RESERVED_WANTED };
        if let Some(state) = peers.get(announcer.peer).filter(|state| state.wanted < quota) {
            state.wanted += 1;
            let wanted = Wanted { first: announcer.peer, announcers: vec![announcer], asked: None, due: now.instant };
            self.wanted.insert(page, wanted);
            self.request(peers, page, now);
        }
    }

    /// Requests `page` from its first announcer that is not busy, or gives the page up when none is left.
    fn request(&mut self, peers: &mut Peers, page: Page, now: Now) {
        let Some(wanted) = self.wanted.get_mut(&page) else { return };
        self.by_due.remove(&(wanted.due, page));
        if let Some(state) = wanted.asked.take().and_then(|peer| peers.get(peer)) {
            state.requested.retain(|&other| other != page);
        }
        // The directory may have filled up while the page waited.
        let is_held = self.directory.get(page).is_some();
        wanted.announcers.retain(|Announcer { peer, .. }| {
            peers.connected.contains_key(peer) && (is_held || self.directory.has_room_for(*peer, now.unix_ms))
        });
        if wanted.announcers.is_empty() {
            peers.connected.entry(wanted.first).and_modify(|state| state.wanted -= 1);
            self.wanted.remove(&page);
            return;
        }
        let is_free = |peer: &ConnectionId| peers.connected[peer].requested.len() < MAX_REQUESTS_PER_PEER;
        let free = wanted.announcers.iter().map(|announcer| announcer.peer).find(is_free);
        let mut wait = RETRY;
        if let Some(state) = free.and_then(|peer| peers.get(peer)) {
            let origin_rate = self.origin_rates.get_mut(&page.origin, now.instant);
            if let Some(time) = origin_rate.and_then(|rate| rate.wait_for(ORIGIN_RATE, 1, now.instant)) {
                wait = time;
            } else if let Err(time) = state.request_rate.take(RECORD_RATE, 1, now.instant) {
                wait = time.max(RETRY);
            } else {
                state.requested.push(page);
                (wanted.asked, wait) = (free, WANT_TIMEOUT + state.rtt);
            }
        }
        wanted.due = now.instant + wait;
        self.by_due.insert((wanted.due, page));
        if let Some(peer) = wanted.asked {
            self.send(peers, peer, OverlayMessage::Want(vec![page]));
        }
    }

    /// `peer` has delivered the version `issued` of `page`. Its announcers become routes to the origin.
    fn on_fetched(&mut self, peers: &mut Peers, page: Page, peer: ConnectionId, issued: u64, now: Now) {
        let Some(wanted) = self.wanted.get_mut(&page) else { return };
        let satisfied = wanted.announcers.extract_if(.., |other| other.issued <= issued || other.peer == peer);
        for Announcer { peer, hops, .. } in Vec::from_iter(satisfied) {
            self.add_route(peers, page.origin, peer, hops);
        }
        self.request(peers, page, now);
        // The peer now has room for the next page that waits.
        let waits_for_it =
            |wanted: &Wanted| wanted.asked.is_none() && wanted.announcers.iter().any(|other| other.peer == peer);
        let mut waiting = self.by_due.iter().take(64).map(|&(_, page)| page);
        if let Some(next) = waiting.find(|page| self.wanted.get(page).is_some_and(waits_for_it)) {
            self.request(peers, next, now);
        }
    }

    pub(super) fn on_disconnected(&mut self, peers: &mut Peers, peer: ConnectionId, now: Now) {
        self.directory.remove_routes_via(peer);
        let asked = self.wanted.iter().filter(|(_, wanted)| wanted.asked == Some(peer));
        for page in Vec::from_iter(asked.map(|(&page, _)| page)) {
            self.request(peers, page, now);
        }
    }

    pub(super) fn on_want(&mut self, peers: &mut Peers, peer: ConnectionId, pages: Vec<Page>, now: Instant) {
        for page in pages {
            if let Some(record) = self.directory.get(page).filter(|record| record.is_relayable())
                && peers.get(peer).is_some_and(|state| state.serve_rate.take(SERVE_RATE, 1, now).is_ok())
            {
                self.send(peers, peer, message(record, self.directory.distance(page.origin, self.own), None));
            }
        }
        peers.return_credit(peer, Topic::AGENTS);
    }

    /// A record is checked only if we asked its sender for a page, or if it answers a FIND that we passed on.
    pub(super) fn on_record(
        &mut self,
        peers: &mut Peers,
        peer: ConnectionId,
        record: Bytes,
        hops: u8,
        query: Option<u64>,
        now: Now,
    ) {
        let Some(state) = peers.get(peer) else { return };
        let is_expected = match query {
            None => !state.requested.is_empty(),
            Some(query) => {
                self.queries.get_mut(&query, now.instant).is_some_and(|query| query.answers < MAX_ANSWERS)
                    && state.answer_rate.take(RECORD_RATE, 1, now.instant).is_ok()
            }
        };
        if !is_expected {
            return peers.return_credit(peer, Topic::AGENTS);
        }
        if query.is_none() {
            // Each request pays for one check, whatever the record turns out to be.
            state.requested.remove(0);
        }
        self.last_job += 1;
        self.checking.insert(self.last_job, Checking { peer, hops, query });
        peers.actions.push_back(Action::Check(self.last_job, record));
    }

    pub(super) fn on_find(
        &mut self,
        peers: &mut Peers,
        peer: ConnectionId,
        query: u64,
        key: Key,
        hops: u8,
        now: Instant,
    ) {
        peers.return_credit(peer, Topic::AGENTS);
        let is_allowed = self.queries.get_mut(&query, now).is_none()
            && peers.get(peer).is_some_and(|state| state.find_rate.take(FIND_RATE, 1, now).is_ok());
        if !is_allowed {
            return;
        }
        self.queries.insert(query, Query { peer: Some(peer), key, answers: 0 }, now);
        let answers = self.directory.pages_with(key).filter(|record| record.page().origin == self.own);
        if key == self.own_key {
            // A record without entries comes first, since every node passes it on.
            if let Some(record) = answers.chain(self.directory.pages_of(self.own)).next() {
                self.send(peers, peer, message(record, 0, Some(query)));
            }
            return;
        }
        for record in answers {
            self.send(peers, peer, message(record, 0, Some(query)));
        }
        let topic = key.as_topic();
        if let Some(topic) = topic
            && let Some(record) = self.directory.get(Page { origin: self.own, number: ROUTING_PAGE })
            && record.answers(key)
        {
            self.send(peers, peer, message(record, 0, Some(query)));
            self.sought.insert(topic);
            peers.actions.push_back(Action::Changed);
        }
        // An origin answers only the first copy of a FIND, so that copy must not come by a node that drops the answer.
        if hops < MAX_HOPS
            && (self.relays_entries || topic.is_some() || self.directory.pages_with(key).next().is_some())
        {
            self.flood(peers, Some(peer), query, key, hops + 1);
        }
    }

    fn forward_answer(&mut self, peers: &mut Peers, id: u64, record: &DirectoryRecord, hops: u8, now: Instant) {
        let Some(query) = self.queries.get_mut(&id, now) else { return };
        if !record.answers(query.key) {
            return;
        }
        query.answers = query.answers.saturating_add(1);
        match query.peer {
            Some(peer) if record.is_relayable() => {
                self.send(peers, peer, message(record, hops.saturating_add(1), Some(id)))
            }
            Some(_) => {}
            None => peers.actions.push_back(Action::Changed),
        }
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.by_due.first().map(|&(due, _)| due).into_iter().chain(self.sweep).min()
    }

    pub(super) fn on_timeout(&mut self, peers: &mut Peers, now: Now) {
        while let Some(&(_, page)) = self.by_due.first().filter(|(due, _)| *due <= now.instant) {
            // The peer that was asked has timed out.
            if let Some(Wanted { announcers, asked, .. }) = self.wanted.get_mut(&page) {
                announcers.retain(|announcer| Some(announcer.peer) != *asked);
            }
            self.request(peers, page, now);
        }
        if self.sweep.is_some_and(|due| due <= now.instant) {
            if self.directory.expire(now.unix_ms) {
                peers.actions.push_back(Action::Changed);
            }
            self.sweep = (self.directory.len() > 0).then_some(now.instant + SWEEP);
        }
    }
}
