//! Fetching what was announced, from one announcer at a time.
//!
//! An id that nobody is being asked for is in the queue of every peer that offered it, and the first with room asks.
//! If that peer is late, refuses or leaves, the id goes back to the others' queues. A late peer still owes it.
//! While the network is quiet, a much nearer announcer is asked without waiting for a far one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::limits::MAX_GETDATA;
use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, PeerId, Topic};
use foldhash::fast::FixedState;

use crate::limits::{
    BROKEN_PROMISE, CHECKING_BUSY, DENIED, EXCESS, EXCUSES_BURST, FAIR_OFFERS, HEARTBEAT, LARGE_OBJECT, MAX_DENIED,
    MAX_PATIENCE, NODE_OFFERS, PATIENCE, PEER_OFFERS, PROMISE, PULL_BYTES, SHORTCUT, SUSPECT_WAIT, TRICKLE,
};
use crate::log::Fate;
use crate::machine::{Gossip, Turn};
use crate::pace::{Bucket, Mean, on_grid};
use crate::{Map, Pressure, Standing};

/// Deadlines are rounded up to this, so that many share a wake-up.
const DEADLINE_GRID: Duration = Duration::from_millis(32);
/// The size that we expect before we have seen an object: a transfer's.
const USUAL_SIZE: f32 = 5_500.0;

struct Offer {
    peer: PeerId,
    /// The id, if it came in an INV. Each offer keeps its own, so that a false one cannot spoil the others.
    full: Option<Hash>,
    state: OfferState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OfferState {
    Spare,
    Queued,
    /// With the time when the object should be here.
    Asked(Instant),
    Late,
}

/// The offers of one object.
struct Want(Vec<Offer>);

impl Want {
    fn is_asked(&self) -> bool {
        self.0.iter().any(|offer| matches!(offer.state, OfferState::Asked(_)))
    }

    /// Whether to ask another peer, whose copy would come at `shortcut` if duplicates can be afforded.
    fn is_open(&self, shortcut: Option<Instant>) -> bool {
        self.0.iter().all(|offer| match offer.state {
            OfferState::Asked(due) => shortcut.is_some_and(|sooner| sooner + SHORTCUT < due),
            _ => true,
        })
    }

    fn offer(&mut self, peer: PeerId) -> Option<&mut Offer> {
        self.0.iter_mut().find(|offer| offer.peer == peer)
    }
}

/// One topic's objects that were announced and have not come.
pub(crate) struct Wants {
    objects: Map<ShortId, Want>,
    /// The length of all peers' queues.
    queued: usize,
    size: Mean,
}

impl Wants {
    pub fn new(hasher: FixedState) -> Self {
        Self { objects: Map::with_hasher(hasher), queued: 0, size: Mean::guess(USUAL_SIZE) }
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn contains(&self, short: ShortId) -> bool {
        self.objects.contains_key(&short)
    }

    pub fn release_memory(&mut self) {
        self.objects.shrink_to(FAIR_OFFERS.max(self.objects.len() * 4));
    }
}

/// What one peer has offered on one topic.
#[derive(Debug)]
pub(crate) struct Pulls {
    /// To be asked for, with the time of the offer. Some may have come from elsewhere since.
    queue: VecDeque<(ShortId, Instant)>,
    /// Asked for and neither answered nor late, oldest first.
    asked: VecDeque<(ShortId, Instant)>,
    late: VecDeque<(ShortId, Instant)>,
    denied: VecDeque<(ShortId, Instant)>,
    /// Asked for, and no longer wanted.
    pub skip: Vec<ShortId>,
    last_delivery: Instant,
    /// Whether its last answer was late or a refusal.
    suspect: bool,
    /// Whether it is in [`Checks::waiting`](crate::intake::Checks).
    waiting: bool,
    excuses: Bucket,
    /// Paces requests under pressure.
    trickle: Bucket,
}

impl Pulls {
    fn new(now: Instant) -> Box<Self> {
        Box::new(Self {
            queue: VecDeque::new(),
            asked: VecDeque::new(),
            late: VecDeque::new(),
            denied: VecDeque::new(),
            skip: Vec::new(),
            last_delivery: now,
            suspect: false,
            waiting: false,
            excuses: Bucket::full(now),
            trickle: Bucket::full(now),
        })
    }

    fn owed(&self) -> usize {
        self.asked.len() + self.late.len()
    }

    /// Strikes a request off, and says when it was made and whether it was still in time.
    fn settle(&mut self, short: ShortId) -> Option<(Instant, bool)> {
        let take = |list: &mut VecDeque<(ShortId, Instant)>| {
            list.iter().position(|&(other, _)| other == short).and_then(|at| list.remove(at)).map(|(_, at)| at)
        };
        take(&mut self.asked).map(|at| (at, true)).or_else(|| take(&mut self.late).map(|at| (at, false)))
    }
}

/// What to ask a peer for.
#[derive(Default)]
pub(crate) struct Requests {
    pub short: Vec<ShortId>,
    pub full: Vec<Hash>,
}

impl Gossip {
    fn pulls(&mut self, peer: PeerId, topic: Topic) -> Option<&mut Pulls> {
        self.links.get_mut(&peer)?.channels[topic].pulls.as_deref_mut()
    }

    /// Whether we have an object, noting that `peer` has it too.
    fn is_known(&mut self, peer: PeerId, topic: Topic, short: ShortId, full: Option<Hash>) -> bool {
        let number = self.topics[topic].log.find(short, full).map(|(number, _)| number);
        number.inspect(|&number| self.mark_holder(peer, topic, number)).is_some()
            || self.checks.add_holder(topic, short, full, peer)
    }

    /// When a copy from `peer` would come, if a duplicate of this topic's objects can be afforded now.
    fn shortcut(&self, peer: PeerId, topic: Topic, now: Instant) -> Option<Instant> {
        let cheap = self.traffic.is_low(now) && self.wants[topic].size.get() < LARGE_OBJECT as f32;
        self.links.get(&peer).filter(|_| cheap).map(|link| now + link.least_rtt)
    }

    /// A peer announced these.
    pub(crate) fn offered(
        &mut self,
        peer: PeerId,
        topic: Topic,
        ids: impl Iterator<Item = (ShortId, Option<Hash>)>,
        turn: Turn,
    ) {
        let (mut flooded, shortcut) = (0, self.shortcut(peer, topic, turn.now));
        for (short, full) in ids {
            if self.is_known(peer, topic, short, full) || full.is_some_and(|id| turn.host.has(topic, id)) {
                continue;
            }
            let Some(link) = self.links.get_mut(&peer) else { return };
            if link.standing >= Standing::Quarantined {
                flooded += 1;
                continue;
            }
            let (wants, pulls) = (&mut self.wants[topic], &mut link.channels[topic].pulls);
            let pulls = pulls.get_or_insert_with(|| Pulls::new(turn.now));
            if pulls.queue.len() >= if wants.queued < NODE_OFFERS { PEER_OFFERS } else { FAIR_OFFERS } {
                // A peer that delivers is only faster than we are.
                flooded += usize::from(pulls.suspect);
                continue;
            }
            let want = wants.objects.entry(short).or_insert_with(|| Want(Vec::with_capacity(1)));
            if want.offer(peer).is_none() {
                let state = if want.is_open(shortcut) { OfferState::Queued } else { OfferState::Spare };
                want.0.push(Offer { peer, full, state });
                if state == OfferState::Queued {
                    pulls.queue.push_back((short, turn.now));
                    wants.queued += 1;
                }
            }
        }
        if flooded >= FAIR_OFFERS {
            self.punish(peer, Some(topic), EXCESS, "it flooded us with announcements", turn);
        }
    }

    /// A peer is pushing these, which is as if we had asked it.
    pub(crate) fn coming(&mut self, peer: PeerId, topic: Topic, ids: &[ShortId], now: Instant) {
        for &short in ids {
            // The object has a lane of its own, and may have overtaken this.
            if self.is_known(peer, topic, short, None) || self.wants[topic].contains(short) {
                continue;
            }
            let Some(link) = self.links.get_mut(&peer).filter(|link| link.standing == Standing::Good) else { return };
            let channel = &mut link.channels[topic];
            let pulls = channel.pulls.get_or_insert_with(|| Pulls::new(now));
            if !pulls.suspect && pulls.owed() < channel.window.size as usize {
                pulls.asked.push_back((short, now));
                self.wants[topic]
                    .objects
                    .insert(short, Want(vec![Offer { peer, full: None, state: OfferState::Asked(now) }]));
            }
        }
    }

    /// Takes from a peer's queue what there is room to ask for.
    pub(crate) fn next_requests(&mut self, peer: PeerId, topic: Topic, now: Instant) -> Requests {
        let shortcut = self.shortcut(peer, topic, now);
        let (mut requests, wants, pressure) = (Requests::default(), &mut self.wants[topic], self.pressure[topic]);
        let Some(link) = self.links.get_mut(&peer) else { return requests };
        let (channel, greylisted) = (&mut link.channels[topic], link.standing != Standing::Good);
        let Some(pulls) = channel.pulls.as_mut().filter(|pulls| !pulls.queue.is_empty()) else { return requests };
        if self.checks.bytes >= CHECKING_BUSY && !std::mem::replace(&mut pulls.waiting, true) {
            self.checks.waiting.push_back((peer, topic));
        }
        let fitting = (PULL_BYTES / (wants.size.get() as usize).max(1)).max(2);
        let room = fitting.min(MAX_GETDATA).min(channel.window.size as usize);
        // Asking again only once half has come makes for fewer and fuller frames.
        if pulls.waiting || pressure == Pressure::Paused || pulls.owed() > room / 2 {
            return requests;
        }
        let mut wake = None;
        while let Some(&(short, at)) = pulls.queue.front().filter(|_| pulls.owed() < room) {
            let want = wants.objects.get_mut(&short);
            let asked = want.as_ref().is_some_and(|want| !want.is_open(shortcut));
            if let Some(offer) = want.and_then(|want| want.offer(peer)).filter(|o| o.state == OfferState::Queued) {
                if asked {
                    offer.state = OfferState::Spare;
                } else {
                    wake = Some(at + SUSPECT_WAIT).filter(|&until| (pulls.suspect || greylisted) && now < until);
                    if wake.is_none() && pressure == Pressure::High {
                        wake = pulls.trickle.take(HEARTBEAT / TRICKLE, TRICKLE, now).err();
                    }
                    if wake.is_some() {
                        break;
                    }
                    offer.state = OfferState::Asked(now + link.least_rtt);
                    pulls.asked.push_back((short, now));
                    self.stats.pulled += 1;
                    match offer.full {
                        Some(id) => requests.full.push(id),
                        None => requests.short.push(short),
                    }
                }
            }
            pulls.queue.pop_front();
            wants.queued -= 1;
        }
        if let Some(at) = wake {
            self.timers.wake(link, on_grid(self.born, at, DEADLINE_GRID));
        }
        requests
    }

    /// Asks a peer for more, if it has offered more.
    pub(crate) fn pull_more(&mut self, peer: PeerId, topic: Topic, turn: Turn) {
        if self.pulls(peer, topic).is_some_and(|pulls| !pulls.queue.is_empty()) {
            self.attend(peer, topic, turn);
        }
    }

    /// The checks have drained.
    pub(crate) fn resume_pulls(&mut self, peer: PeerId, topic: Topic, turn: Turn) {
        if let Some(pulls) = self.pulls(peer, topic) {
            pulls.waiting = false;
            self.attend(peer, topic, turn);
        }
    }

    /// A peer sent an object. Says whether we had asked it to.
    pub(crate) fn answered(&mut self, peer: PeerId, topic: Topic, short: ShortId, size: usize, now: Instant) -> bool {
        let Some(link) = self.links.get_mut(&peer) else { return false };
        let Some(pulls) = link.channels[topic].pulls.as_mut() else { return false };
        let Some((asked, in_time)) = pulls.settle(short) else { return false };
        let waited = now.saturating_duration_since(asked.max(pulls.last_delivery));
        self.lag.add(waited.saturating_sub(link.least_rtt).min(MAX_PATIENCE).as_secs_f32());
        self.wants[topic].size.add(size as f32);
        pulls.last_delivery = now;
        pulls.suspect &= !in_time;
        // The offer is spent even if the object is not taken in, so that it can be made again.
        if let Some(want) = self.wants[topic].objects.get_mut(&short) {
            want.0.retain(|offer| offer.peer != peer);
        }
        true
    }

    /// We no longer want an object. Returns the peers that offered it.
    pub(crate) fn obtained(&mut self, topic: Topic, id: Hash, size: usize, now: Instant) -> Vec<PeerId> {
        let Some(Want(mut offers)) = self.wants[topic].objects.remove(&id.into()) else { return Vec::new() };
        offers.retain(|offer| offer.full.is_none_or(|full| full == id));
        let owing = offers.iter().filter(|offer| matches!(offer.state, OfferState::Asked(_) | OfferState::Late));
        for offer in owing.filter(|offer| size >= LARGE_OBJECT && offer.full.is_none()) {
            if let Some(link) = self.links.get_mut(&offer.peer)
                && let Some(pulls) = &mut link.channels[topic].pulls
            {
                pulls.skip.push(id.into());
                self.timers.wake(link, now);
            }
        }
        offers.iter().map(|offer| offer.peer).collect()
    }

    /// A peer will not send these.
    pub(crate) fn denied(&mut self, peer: PeerId, topic: Topic, ids: impl Iterator<Item = ShortId>, turn: Turn) {
        let mut failed = Vec::new();
        let Some(pulls) = self.pulls(peer, topic) else { return };
        for short in ids {
            if pulls.settle(short).is_some() {
                pulls.suspect = true;
                failed.push(short);
                if pulls.denied.len() < MAX_DENIED {
                    pulls.denied.push_back((short, turn.now));
                }
            }
        }
        self.ask_others(peer, topic, failed, turn);
    }

    /// Gives up on all that a peer has offered.
    pub(crate) fn abandon(&mut self, peer: PeerId, topic: Topic, pulls: Pulls, turn: Turn) {
        self.wants[topic].queued -= pulls.queue.len();
        let ids = pulls.asked.iter().chain(&pulls.late).chain(&pulls.queue).map(|&(short, _)| short);
        self.ask_others(peer, topic, ids.collect(), turn);
    }

    /// Drops a peer's offers of these, and turns to the other announcers.
    fn ask_others(&mut self, failed: PeerId, topic: Topic, ids: Vec<ShortId>, turn: Turn) {
        for short in &ids {
            if let Some(want) = self.wants[topic].objects.get_mut(short) {
                want.0.retain(|offer| offer.peer != failed);
            }
        }
        self.requeue(topic, &ids, turn);
    }

    /// Puts ids that nobody is being asked for back in their announcers' queues, and has the nearest ask first.
    pub(crate) fn requeue(&mut self, topic: Topic, ids: &[ShortId], turn: Turn) {
        let (wants, mut peers) = (&mut self.wants[topic], Vec::new());
        for &short in ids.iter().rev() {
            let Some(want) = wants.objects.get_mut(&short).filter(|want| !want.is_asked()) else { continue };
            want.0.retain_mut(|offer| {
                let Some(link) = self.links.get_mut(&offer.peer) else { return false };
                let Some(pulls) = &mut link.channels[topic].pulls else { return false };
                if offer.state == OfferState::Spare {
                    if pulls.queue.len() >= PEER_OFFERS + MAX_GETDATA {
                        return false;
                    }
                    offer.state = OfferState::Queued;
                    pulls.queue.push_front((short, turn.now));
                    wants.queued += 1;
                    peers.push((link.rtt, offer.peer));
                }
                true
            });
            if want.0.is_empty() {
                wants.objects.remove(&short);
            }
        }
        peers.sort_unstable();
        peers.dedup();
        for (_, peer) in peers {
            if let Some(link) = self.links.get_mut(&peer) {
                self.timers.wake(link, turn.now);
            }
        }
    }

    /// Finds the requests that a peer is late with, and sets its timer for the next. A peer that keeps delivering is
    /// not late with what stands behind in its queue.
    pub(crate) fn watch_requests(&mut self, peer: PeerId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let Some(pulls) = link.channels[topic].pulls.as_mut().filter(|pulls| !pulls.asked.is_empty()) else { return };
        let patience = 2 * link.rtt + PATIENCE + 3 * self.lag.duration();
        let (mut late, mut next) = (Vec::new(), None);
        while let Some(&(short, asked)) = pulls.asked.front() {
            let deadline = (asked.max(pulls.last_delivery) + patience).min(asked + MAX_PATIENCE);
            if turn.now < deadline {
                next = Some(deadline);
                break;
            }
            pulls.late.extend(pulls.asked.pop_front());
            pulls.suspect = true;
            self.stats.overdue += 1;
            if let Some(offer) = self.wants[topic].objects.get_mut(&short).and_then(|want| want.offer(peer)) {
                offer.state = OfferState::Late;
                late.push(short);
            }
        }
        if let Some(deadline) = next {
            self.timers.wake(link, on_grid(self.born, deadline, DEADLINE_GRID));
        }
        self.requeue(topic, &late, turn);
    }

    /// Charges a peer for what it announced and did not deliver, unless a block has taken it since.
    pub(crate) fn judge_promises(&mut self, peer: PeerId, topic: Topic, turn: Turn) {
        let Some(pulls) = self.links.get_mut(&peer).and_then(|link| link.channels[topic].pulls.as_mut()) else {
            return;
        };
        let log = &self.topics[topic].log;
        let unmined = |short| log.find(short, None).is_none_or(|(_, entry)| entry.fate != Fate::Mined);
        let (mut broken, mut points) = (Vec::new(), 0.0);
        // A peer that delivers other things has longer, but not for ever.
        let limit = if turn.now >= pulls.last_delivery + PROMISE { PROMISE } else { 4 * PROMISE };
        while let Some((short, _)) = pulls.late.pop_front_if(|(_, asked)| turn.now >= *asked + limit) {
            points += if unmined(short) { BROKEN_PROMISE } else { 0.0 };
            broken.push(short);
        }
        while let Some((short, _)) = pulls.denied.pop_front_if(|(_, at)| turn.now >= *at + PROMISE) {
            if unmined(short) && pulls.excuses.take(HEARTBEAT, EXCUSES_BURST, turn.now).is_err() {
                points += DENIED;
            }
        }
        if pulls.queue.is_empty() {
            pulls.queue.shrink_to(FAIR_OFFERS);
        }
        self.ask_others(peer, topic, broken, turn);
        if points > 0.0 {
            self.punish(peer, Some(topic), points, "it announced objects that it did not deliver", turn);
        }
    }
}
