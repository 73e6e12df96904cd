//! Fetching what was announced, from one announcer at a time: the first that has room for a request.
//!
//! While the network is quiet, a much nearer announcer is asked without waiting for a far one. The last nodes to
//! get an object are those whose first announcer was on another continent.

use std::time::{Duration, Instant};

use animesh_guard::Rate;
use animesh_wire::limits::MAX_GETDATA;
use animesh_wire::mesh::ShortId;
use animesh_wire::{ConnectionId, Hash, Topic};

use crate::limits::{CHECKING_BUSY, FAIR_OFFERS, MAX_PATIENCE, NODE_OFFERS, PEER_OFFERS, TRICKLE};
use crate::machine::{Gossip, Turn};
use crate::offers::{Offer, OfferState, Pulls, Want};
use crate::pace::on_grid;
use crate::tuning::{EXCESS, HEARTBEAT, LARGE_OBJECT, PULL_BYTES, SUSPECT_WAIT};
use crate::{Pressure, Standing};

/// Deadlines are rounded up to this, so that many share a wake-up.
pub(crate) const DEADLINE_GRID: Duration = Duration::from_millis(32);

/// What to ask a peer for.
#[derive(Default)]
pub(crate) struct Requests {
    pub short: Vec<ShortId>,
    pub full: Vec<Hash>,
}

impl Gossip {
    pub(crate) fn pulls(&mut self, peer: ConnectionId, topic: Topic) -> Option<&mut Pulls> {
        self.links.get_mut(&peer)?.channels[topic].pulls.as_deref_mut()
    }

    /// Whether we have an object, noting that `peer` has it too.
    fn is_known(&mut self, peer: ConnectionId, topic: Topic, short: ShortId, full: Option<Hash>) -> bool {
        let number = self.topics[topic].log.find(short, full).map(|(number, _)| number);
        number.inspect(|&number| self.mark_holder(peer, topic, number)).is_some()
            || self.checks.add_holder(topic, short, full, peer)
    }

    /// When a copy from `peer` would come, if a duplicate of this topic's objects can be afforded now.
    fn shortcut(&self, peer: ConnectionId, topic: Topic, now: Instant) -> Option<Instant> {
        let cheap = self.traffic.is_low(now) && self.wants[topic].size.get() < LARGE_OBJECT as f32;
        self.links.get(&peer).filter(|_| cheap).map(|link| now + link.least_rtt)
    }

    /// A peer announced these.
    pub(crate) fn offered(
        &mut self,
        peer: ConnectionId,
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
                flooded += usize::from(pulls.suspect && !link.grace.covers(turn.now));
                continue;
            }
            let want = wants.objects.entry(short).or_insert_with(|| Want(Vec::with_capacity(1)));
            if want.offer(peer).is_none() {
                let state = if want.is_open(shortcut) { OfferState::Queued } else { OfferState::Spare };
                want.0.push(Offer { peer, full, state, is_refetch: false });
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
    pub(crate) fn coming(&mut self, peer: ConnectionId, topic: Topic, ids: &[ShortId], now: Instant) {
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
                let offer = Offer { peer, full: None, state: OfferState::Asked(now), is_refetch: false };
                self.wants[topic].objects.insert(short, Want(vec![offer]));
            }
        }
    }

    /// Takes from a peer's queue what there is room to ask for.
    pub(crate) fn next_requests(&mut self, peer: ConnectionId, topic: Topic, now: Instant) -> Requests {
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
                    if wake.is_none() && pressure == Pressure::High && !offer.is_refetch {
                        wake = pulls
                            .trickle
                            .take(Rate::new(TRICKLE.into(), HEARTBEAT), 1, now)
                            .err()
                            .map(|wait| now + wait);
                    }
                    if wake.is_some() {
                        break;
                    }
                    offer.state = OfferState::Asked(now + link.least_rtt);
                    pulls.asked.push_back((short, now));
                    self.stats.pulled += 1;
                    if offer.is_refetch {
                        link.grace.renew(now);
                    }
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
    pub(crate) fn pull_more(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        if self.pulls(peer, topic).is_some_and(|pulls| !pulls.queue.is_empty()) {
            self.attend(peer, topic, turn);
        }
    }

    /// The checks have drained.
    pub(crate) fn resume_pulls(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        if let Some(pulls) = self.pulls(peer, topic) {
            pulls.waiting = false;
            self.attend(peer, topic, turn);
        }
    }

    /// A peer sent an object. Says whether we had asked it to.
    pub(crate) fn answered(
        &mut self,
        peer: ConnectionId,
        topic: Topic,
        short: ShortId,
        size: usize,
        now: Instant,
    ) -> bool {
        let Some(link) = self.links.get_mut(&peer) else { return false };
        let Some(pulls) = link.channels[topic].pulls.as_mut() else { return false };
        let Some((asked, in_time)) = pulls.settle(short) else { return false };
        let waited = now.saturating_duration_since(asked.max(pulls.last_delivery));
        self.lag.add(waited.saturating_sub(link.least_rtt).min(MAX_PATIENCE).as_secs_f32());
        self.wants[topic].size.add(size as f32);
        pulls.last_delivery = now;
        link.grace.renew(now);
        pulls.suspect &= !in_time;
        // The offer is spent even if the object is not taken in, so that it can be made again.
        if let Some(want) = self.wants[topic].objects.get_mut(&short) {
            // An answer bounds the round trip, which a PING in a busy moment may have overstated. A push does not.
            if want.offer(peer).is_some_and(|offer| matches!(offer.state, OfferState::Asked(due) if due > asked)) {
                link.least_rtt = link.least_rtt.min(now.saturating_duration_since(asked));
            }
            want.0.retain(|offer| offer.peer != peer);
        }
        true
    }

    /// We no longer want an object. Returns the peers that offered it.
    pub(crate) fn obtained(&mut self, topic: Topic, id: Hash, size: usize, now: Instant) -> Vec<ConnectionId> {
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
}
