//! When an announcer is late, refuses or leaves.
//!
//! The next announcer is asked within a few round trips, which blames nobody: a busy peer is late too. Score is lost
//! only seconds later, for what never came and no block has taken, and only by a peer that delivers nothing else.

use animesh_wire::limits::MAX_GETDATA;
use animesh_wire::mesh::ShortId;
use animesh_wire::{ConnectionId, Topic};

use crate::limits::{EXCUSES, FAIR_OFFERS, MAX_BROKEN, MAX_DENIED, MAX_PATIENCE, PEER_OFFERS, PROMISE, SLOW_PROMISE};
use crate::log::Fate;
use crate::machine::{Gossip, Turn};
use crate::offers::{OfferState, Pulls};
use crate::pace::on_grid;
use crate::pull::DEADLINE_GRID;
use crate::tuning::{BROKEN_PROMISE, DENIED, PATIENCE};

impl Gossip {
    /// A peer will not send these.
    pub(crate) fn denied(&mut self, peer: ConnectionId, topic: Topic, ids: impl Iterator<Item = ShortId>, turn: Turn) {
        let mut failed = Vec::new();
        let Some(pulls) = self.links.get_mut(&peer).and_then(|link| link.channels[topic].pulls.as_mut()) else {
            return;
        };
        for short in ids {
            if pulls.settle(short).is_some() {
                let offer = self.wants[topic].objects.get_mut(&short).and_then(|want| want.offer(peer));
                pulls.suspect |= offer.is_none_or(|offer| !offer.is_refetch);
                failed.push(short);
                if pulls.denied.len() < MAX_DENIED {
                    pulls.denied.push_back((short, turn.now));
                }
            }
        }
        self.ask_others(peer, topic, failed, turn);
    }

    /// Gives up on all that a peer has offered.
    pub(crate) fn abandon(&mut self, peer: ConnectionId, topic: Topic, pulls: Pulls, turn: Turn) {
        self.wants[topic].queued -= pulls.queue.len();
        let ids = pulls.asked.iter().chain(&pulls.late).chain(&pulls.queue).map(|&(short, _)| short);
        self.ask_others(peer, topic, ids.collect(), turn);
    }

    /// Drops a peer's offers of these, and turns to the other announcers.
    fn ask_others(&mut self, failed: ConnectionId, topic: Topic, ids: Vec<ShortId>, turn: Turn) {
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
                // Only a spare offer is in none of its peer's lists, and so can outlast the peer.
                if offer.state == OfferState::Spare {
                    let Some(link) = self.links.get_mut(&offer.peer) else { return false };
                    let Some(pulls) = &mut link.channels[topic].pulls else { return false };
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
    pub(crate) fn watch_requests(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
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

    /// Charges a peer for what it announced and did not deliver, unless a block has taken it since. Only time in which
    /// the peer was heard from counts: one that has gone to sleep, or whose line is down, has broken no promise.
    pub(crate) fn judge_promises(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let (Some(pulls), alive_at) = (link.channels[topic].pulls.as_mut(), link.pulse.alive_at) else { return };
        let log = &self.topics[topic].log;
        let unmined = |short| log.find(short, None).is_none_or(|(_, entry)| entry.fate != Fate::Mined);
        let (mut broken, mut points) = (Vec::new(), 0.0);
        let limit = if link.grace.covers(alive_at) { SLOW_PROMISE } else { PROMISE };
        while broken.len() < MAX_BROKEN
            && let Some((short, asked)) = pulls.late.pop_front_if(|(_, asked)| alive_at >= *asked + limit)
        {
            points += if unmined(short) && !link.grace.covers(asked) { BROKEN_PROMISE } else { 0.0 };
            broken.push(short);
        }
        while let Some((short, at)) = pulls.denied.pop_front_if(|(_, at)| turn.now >= *at + PROMISE) {
            if unmined(short) && !link.grace.covers(at) && pulls.excuses.take(EXCUSES, 1, turn.now).is_err() {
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
