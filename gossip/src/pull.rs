//! Fetching what was announced on one topic, from one announcer at a time: the first that has room for a request.
//!
//! While the network is quiet, a much nearer announcer is asked without waiting for a far one: the last nodes to get
//! an object are those whose first announcer was on another continent.
//!
//! After an announcer that is overdue, the next is asked within a few round trips, at no penalty: a busy peer is late
//! too. A promise is broken only seconds later, if the object never came, nothing has settled it, and the peer
//! delivers nothing else.
//!
//! An id that is not in flight is in the queue of every peer that announced it and is not overdue with it. So each
//! wanted id is in some peer's lists, and the bounds on those lists bound the whole.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::limits::MAX_GETDATA;
use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, Topic};
use foldhash::fast::FixedState;

use crate::credits::FlowControl;
use crate::estimates::MovingAverage;
use crate::limits::*;
use crate::peers::{PeerKey, Peers, PerPeer};
use crate::score::{Penalty, Standing};
use crate::seen::{SeenLog, SeenStatus};
use crate::shared::Shared;
use crate::tuning::{BROKEN_PROMISE, HEARTBEAT, LARGE_OBJECT, NOT_FOUND, PULL_BYTES, REQUEST_SLACK, SUSPECT_WAIT};
use crate::wanted::{Announcement, RequestState, Wanted};
use crate::{Context, Map, Pressure};

const TIMEOUT_GRANULARITY: Duration = Duration::from_millis(32);
/// The size that we expect before we have seen an object: one with a post-quantum key and signature.
const INITIAL_OBJECT_SIZE: f32 = 5_500.0;

/// Ids with a time, oldest first.
type Timed = VecDeque<(ShortId, Instant)>;

/// A peer that has announced something.
#[derive(Default)]
struct Source {
    /// To be requested. Some may have come from elsewhere since.
    queue: Timed,
    in_flight: Timed,
    overdue: Timed,
    not_found: Timed,
    /// Requested, and no longer wanted.
    cancelled: Vec<ShortId>,
    last_delivery: Option<Instant>,
    /// Whether its last answer was overdue or a refusal.
    is_suspect: bool,
    /// Whether it waits for the validator to drain.
    is_blocked: bool,
    refusals: TokenBucket,
    /// Paces requests under pressure.
    throttle: TokenBucket,
}

impl Source {
    fn outstanding(&self) -> usize {
        self.in_flight.len() + self.overdue.len()
    }

    /// Removes a request, and says when it was made and whether it was still in time.
    fn complete(&mut self, short: ShortId) -> Option<(Instant, bool)> {
        let take =
            |list: &mut Timed| list.remove(list.iter().position(|&(other, _)| other == short)?).map(|(_, at)| at);
        take(&mut self.in_flight).map(|at| (at, true)).or_else(|| take(&mut self.overdue).map(|at| (at, false)))
    }
}

/// When the wait for a request began: a peer that keeps delivering is not late with what is queued behind.
fn waiting_since(requested: Instant, last_delivery: Option<Instant>) -> Instant {
    last_delivery.map_or(requested, |at| at.max(requested))
}

/// What to send a peer.
#[derive(Default)]
pub(crate) struct Requests {
    pub short: Vec<ShortId>,
    pub full: Vec<Hash>,
    pub cancelled: Vec<ShortId>,
}

pub(crate) struct Puller {
    topic: Topic,
    wanted: Map<ShortId, Wanted>,
    sources: PerPeer<Box<Source>>,
    /// The length of all sources' queues.
    queued: usize,
    object_size: MovingAverage,
}

impl Puller {
    pub fn new(topic: Topic, hasher: FixedState) -> Self {
        let object_size = MovingAverage::new(INITIAL_OBJECT_SIZE);
        Self { topic, wanted: Map::with_hasher(hasher), sources: PerPeer::new(), queued: 0, object_size }
    }

    pub fn len(&self) -> usize {
        self.wanted.len()
    }

    pub fn wants(&self, short: ShortId) -> bool {
        self.wanted.contains_key(&short)
    }

    pub fn has_queued(&self, peer: PeerKey) -> bool {
        self.sources.get(peer).is_some_and(|source| !source.queue.is_empty())
    }

    pub fn is_suspect(&self, peer: PeerKey) -> bool {
        self.sources.get(peer).is_some_and(|source| source.is_suspect)
    }

    pub fn suspect(&mut self, peer: PeerKey) {
        self.sources.get_or_insert_with(peer, Box::default).is_suspect = true;
    }

    /// When a copy from `peer` would come, if a duplicate can be afforded now.
    fn shortcut(&self, peer: PeerKey, shared: &Shared, now: Instant) -> Option<Instant> {
        let is_cheap = shared.estimates[self.topic].is_quiet(now) && self.object_size.get() < LARGE_OBJECT as f32;
        is_cheap.then(|| now + shared.peers[peer].min_rtt)
    }

    /// A peer announced an object that we lack. Says whether that counts towards a flood.
    pub fn on_have(
        &mut self,
        peer: PeerKey,
        short: ShortId,
        full: Option<Hash>,
        shared: &mut Shared,
        cx: &Context,
    ) -> bool {
        if shared.peers[peer].standing >= Standing::Quarantined {
            return true;
        }
        let (shortcut, source) =
            (self.shortcut(peer, shared, cx.now), self.sources.get_or_insert_with(peer, Box::default));
        let (theirs, all) =
            if self.topic.is_named() { shared.peers.named_queued(peer) } else { (source.queue.len(), self.queued) };
        if theirs >= if all < MAX_TOPIC_ANNOUNCEMENTS { MAX_PEER_ANNOUNCEMENTS } else { MIN_PEER_ANNOUNCEMENTS } {
            // A peer that delivers is only faster than we are.
            return source.is_suspect && !cx.scores.is_in_grace(peer.id, cx.now);
        }
        let wanted = self.wanted.entry(short).or_insert_with(|| Wanted(Vec::with_capacity(1)));
        if wanted.by(peer).is_none() {
            let state = if wanted.needs_request(shortcut) { RequestState::Queued } else { RequestState::Standby };
            wanted.0.push(Announcement { peer, full, state, is_refetch: false });
            if state == RequestState::Queued {
                source.queue.push_back((short, cx.now));
                self.queued += 1;
                shared.peers.count_queued(self.topic, peer, 1);
            }
        }
        false
    }

    /// A peer is pushing an object that nobody has announced, which is as if we had requested it.
    pub fn on_coming(&mut self, peer: PeerKey, short: ShortId, window: usize, now: Instant) {
        let source = self.sources.get_or_insert_with(peer, Box::default);
        if !source.is_suspect && source.outstanding() < window {
            source.in_flight.push_back((short, now));
            let announcement = Announcement { peer, full: None, state: RequestState::InFlight(now), is_refetch: false };
            self.wanted.insert(short, Wanted(vec![announcement]));
        }
    }

    /// Puts an id at the front of a peer's queue, as if it had announced it.
    pub fn refetch(&mut self, peer: PeerKey, id: Hash, now: Instant) {
        let source = self.sources.get_or_insert_with(peer, Box::default);
        if source.queue.len() < MAX_PEER_ANNOUNCEMENTS && self.queued < MAX_TOPIC_ANNOUNCEMENTS {
            let announcement = Announcement { peer, full: Some(id), state: RequestState::Queued, is_refetch: true };
            self.wanted.entry(id.into()).or_insert_with(|| Wanted(Vec::new())).0.push(announcement);
            source.queue.push_front((id.into(), now));
            self.queued += 1;
        }
    }

    /// A peer sent an object. Says whether we had requested it.
    pub fn on_object(
        &mut self,
        key: PeerKey,
        short: ShortId,
        size: usize,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> bool {
        let Some(source) = self.sources.get_mut(key) else { return false };
        let Some((requested, in_time)) = source.complete(short) else { return false };
        let peer = &mut shared.peers[key];
        let waited = cx.now.saturating_duration_since(waiting_since(requested, source.last_delivery));
        shared.estimates[self.topic]
            .lag
            .add(waited.saturating_sub(peer.min_rtt).min(MAX_REQUEST_TIMEOUT).as_secs_f32());
        self.object_size.add(size as f32);
        source.last_delivery = Some(cx.now);
        source.is_suspect &= !in_time;
        cx.scores.handle_delivery(key.id, cx.now);
        // The announcement is spent even if the object is not taken in, so that it can be made again.
        if let Some(wanted) = self.wanted.get_mut(&short) {
            // An answer bounds the round trip, which a PING in a busy moment may have overstated. A push does not.
            if wanted.by(key).is_some_and(|it| matches!(it.state, RequestState::InFlight(due) if due > requested)) {
                peer.min_rtt = peer.min_rtt.min(cx.now.saturating_duration_since(requested));
            }
            wanted.remove(key);
        }
        true
    }

    /// A peer sent a transaction that it was asked for or was pushing, without a key that we have. Says whether to ask
    /// it for the whole, which is done once and gives it no more time.
    pub fn on_keyless(&mut self, peer: PeerKey, id: Hash) -> bool {
        let announcement = self.wanted.get_mut(&id.into()).and_then(|wanted| wanted.by(peer));
        announcement.is_some_and(|it| {
            it.full.replace(id).is_none() && matches!(it.state, RequestState::InFlight(_) | RequestState::Overdue)
        })
    }

    /// A peer will not send these.
    pub fn on_not_found(&mut self, peer: PeerKey, ids: impl Iterator<Item = ShortId>, peers: &mut Peers, now: Instant) {
        let Some(source) = self.sources.get_mut(peer) else { return };
        let mut failed = Vec::new();
        for short in ids {
            if source.complete(short).is_some() {
                let announcement = self.wanted.get_mut(&short).and_then(|wanted| wanted.by(peer));
                source.is_suspect |= announcement.is_none_or(|it| !it.is_refetch);
                failed.push(short);
                if source.not_found.len() < MAX_NOT_FOUND {
                    source.not_found.push_back((short, now));
                }
            }
        }
        self.ask_others(peer, &failed, peers, now);
    }

    /// Stops wanting an object, and cancels the requests for a large one. Returns the peers that announced it.
    pub fn finish(&mut self, id: Hash, size: usize, peers: &mut Peers, now: Instant) -> Vec<PeerKey> {
        let Some(Wanted(mut announcements)) = self.wanted.remove(&id.into()) else { return Vec::new() };
        announcements.retain(|it| it.full.is_none_or(|full| full == id));
        for Announcement { peer, state, .. } in
            announcements.iter().filter(|it| size >= LARGE_OBJECT && it.full.is_none())
        {
            if let (RequestState::InFlight(_) | RequestState::Overdue, Some(source)) =
                (state, self.sources.get_mut(*peer))
            {
                source.cancelled.push(id.into());
                peers.wake(*peer, now);
            }
        }
        announcements.iter().map(|it| it.peer).collect()
    }

    /// Gives up on all that a peer has announced.
    pub fn remove(&mut self, peer: PeerKey, peers: &mut Peers, now: Instant) {
        let Some(source) = self.sources.remove(peer) else { return };
        self.queued -= source.queue.len();
        peers.count_queued(self.topic, peer, -(source.queue.len() as isize));
        let ids = source.in_flight.iter().chain(&source.overdue).chain(&source.queue).map(|&(short, _)| short);
        self.ask_others(peer, &Vec::from_iter(ids), peers, now);
    }

    /// Lets a peer be asked again, now that the validator has drained. Says whether it is still a source.
    pub fn unblock(&mut self, peer: PeerKey) -> bool {
        let Some(source) = self.sources.get_mut(peer) else { return false };
        source.is_blocked = false;
        true
    }

    fn ask_others(&mut self, failed: PeerKey, ids: &[ShortId], peers: &mut Peers, now: Instant) {
        for short in ids {
            if let Some(wanted) = self.wanted.get_mut(short) {
                wanted.remove(failed);
            }
        }
        self.requeue(ids, peers, now);
    }

    /// Puts ids that are not in flight back in their announcers' queues, and wakes those.
    pub fn requeue(&mut self, ids: &[ShortId], peers: &mut Peers, now: Instant) {
        for &short in ids.iter().rev() {
            let Some(wanted) = self.wanted.get_mut(&short).filter(|wanted| wanted.needs_request(None)) else {
                continue;
            };
            wanted.0.retain_mut(|announcement| {
                // Only one on standby is in none of its peer's lists, and so can outlast the peer.
                if announcement.state == RequestState::Standby {
                    let Some(source) = self.sources.get_mut(announcement.peer) else { return false };
                    if source.queue.len() >= MAX_PEER_ANNOUNCEMENTS + MAX_GETDATA {
                        return false;
                    }
                    announcement.state = RequestState::Queued;
                    source.queue.push_front((short, now));
                    self.queued += 1;
                    peers.count_queued(self.topic, announcement.peer, 1);
                    peers.wake(announcement.peer, now);
                }
                true
            });
            if wanted.0.is_empty() {
                self.wanted.remove(&short);
            }
        }
    }

    /// What to send a peer now. Its timer is set for the rest, and for its next request that can become overdue.
    pub fn poll(&mut self, peer: PeerKey, flow: &FlowControl, shared: &mut Shared, cx: &mut Context) -> Requests {
        let mut requests = Requests::default();
        if self.has_queued(peer) {
            self.dequeue(peer, &mut requests, flow, shared, cx);
        }
        let Some(source) = self.sources.get_mut(peer) else { return requests };
        requests.cancelled = std::mem::take(&mut source.cancelled);
        let mut overdue = Vec::new();
        while let Some(&(short, requested)) = source.in_flight.front() {
            let timeout = 2 * shared.peers[peer].rtt + REQUEST_SLACK + 3 * shared.estimates[self.topic].lag.duration();
            let deadline =
                (waiting_since(requested, source.last_delivery) + timeout).min(requested + MAX_REQUEST_TIMEOUT);
            if cx.now < deadline {
                shared.peers.wake_coarsely(peer, deadline, TIMEOUT_GRANULARITY);
                break;
            }
            source.overdue.extend(source.in_flight.pop_front());
            source.is_suspect = true;
            shared.stats.overdue += 1;
            if let Some(announcement) = self.wanted.get_mut(&short).and_then(|wanted| wanted.by(peer)) {
                announcement.state = RequestState::Overdue;
                overdue.push(short);
            }
        }
        self.requeue(&overdue, &mut shared.peers, cx.now);
        requests
    }

    /// Takes from a peer's queue what there is room to request.
    fn dequeue(
        &mut self,
        peer: PeerKey,
        requests: &mut Requests,
        flow: &FlowControl,
        shared: &mut Shared,
        cx: &mut Context,
    ) {
        let (now, shortcut, source) = (cx.now, self.shortcut(peer, shared, cx.now), &mut self.sources[peer]);
        if shared.validator.is_busy(self.topic) && !std::mem::replace(&mut source.is_blocked, true) {
            shared.validator.block(peer, self.topic);
        }
        let fitting = (PULL_BYTES / (self.object_size.get() as usize).max(1)).max(2);
        let room = fitting.min(MAX_GETDATA).min(flow.channels[peer].window());
        // Asking again only once half has come makes for fewer and fuller frames.
        if source.is_blocked || flow.pressure == Pressure::Paused || source.outstanding() > room / 2 {
            return;
        }
        let is_suspect = source.is_suspect || shared.peers[peer].standing != Standing::Good;
        while let Some(&(short, announced)) = source.queue.front().filter(|_| source.outstanding() < room) {
            let wanted = self.wanted.get_mut(&short);
            let is_needed = wanted.as_ref().is_some_and(|wanted| wanted.needs_request(shortcut));
            match wanted.and_then(|wanted| wanted.by(peer)).filter(|it| it.state == RequestState::Queued) {
                Some(announcement) if is_needed => {
                    if is_suspect && now < announced + SUSPECT_WAIT {
                        return shared.peers.wake_coarsely(peer, announced + SUSPECT_WAIT, TIMEOUT_GRANULARITY);
                    }
                    if announcement.is_refetch {
                        // The peer promised nothing, so a refusal must cost it nothing.
                        cx.scores.handle_delivery(peer.id, now);
                    } else if flow.pressure == Pressure::High
                        && let Err(wait) = source.throttle.take(Rate::new(THROTTLED_RATE.into(), HEARTBEAT), 1, now)
                    {
                        return shared.peers.wake_coarsely(peer, now + wait, TIMEOUT_GRANULARITY);
                    }
                    announcement.state = RequestState::InFlight(now + shared.peers[peer].min_rtt);
                    source.in_flight.push_back((short, now));
                    match announcement.full {
                        Some(id) => requests.full.push(id),
                        None => requests.short.push(short),
                    }
                }
                Some(announcement) => announcement.state = RequestState::Standby,
                None => {}
            }
            source.queue.pop_front();
            self.queued -= 1;
            shared.peers.count_queued(self.topic, peer, -1);
        }
    }

    /// Penalises a peer for what it announced and did not deliver, unless that has been settled since. Only time in
    /// which the peer was heard from counts: one that is asleep, or whose link is down, has broken no promise.
    pub fn check_promises(
        &mut self,
        peer: PeerKey,
        log: &SeenLog,
        peers: &mut Peers,
        cx: &Context,
    ) -> Result<(), Penalty> {
        let Some(source) = self.sources.get_mut(peer) else { return Ok(()) };
        let is_settled = |short| log.find(short, None).is_some_and(|(_, entry)| entry.status == SeenStatus::Settled);
        let is_at_fault = |(short, at)| !is_settled(short) && !cx.scores.is_in_grace(peer.id, at);
        let (mut broken, mut points, alive_at) = (Vec::new(), 0.0, peers[peer].alive_at);
        let timeout = if cx.scores.is_in_grace(peer.id, alive_at) { SLOW_PROMISE_TIMEOUT } else { PROMISE_TIMEOUT };
        while broken.len() < MAX_BROKEN_PROMISES
            && let Some(request) = source.overdue.pop_front_if(|(_, requested)| alive_at >= *requested + timeout)
        {
            points += if is_at_fault(request) { BROKEN_PROMISE } else { 0.0 };
            broken.push(request.0);
        }
        while let Some(refusal) = source.not_found.pop_front_if(|(_, at)| cx.now >= *at + PROMISE_TIMEOUT) {
            if is_at_fault(refusal) && source.refusals.take(NOT_FOUND_RATE, 1, cx.now).is_err() {
                points += NOT_FOUND;
            }
        }
        if source.queue.is_empty() {
            source.queue.shrink_to(MIN_PEER_ANNOUNCEMENTS);
        }
        self.ask_others(peer, &broken, peers, cx.now);
        if points > 0.0 { Err(Penalty(points, "it announced objects that it did not deliver")) } else { Ok(()) }
    }

    pub fn heartbeat(&mut self) {
        self.wanted.shrink_to(MIN_PEER_ANNOUNCEMENTS.max(self.wanted.len() * 4));
    }
}
