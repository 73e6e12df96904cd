//! The credits that we grant.
//!
//! A credit comes back only when its message has been dealt with, so a peer can never have more in our queues than
//! its window. The window doubles whenever half of it is spent within one round trip while we keep up.

use std::time::{Duration, Instant};

use animesh_wire::{Bye, ByeCode, ConnectionId, Message, Topic};

use crate::limits::{MAX_OVERSPENT, MAX_WINDOW, TRICKLE};
use crate::machine::{Gossip, Turn};
use crate::tuning::{CREDIT_DELAY, EXCESS, WINDOW_RATE};
use crate::{Action, Pressure, Standing};

/// What one peer may send us on one topic.
#[derive(Debug)]
pub(crate) struct Window {
    pub size: u32,
    /// Granted and not yet spent.
    pub held: u32,
    /// Spent on objects that are being checked.
    pub busy: u32,
    /// Spent since `round` began.
    spent: u32,
    round: Instant,
}

impl Window {
    pub fn new(topic: Topic, now: Instant) -> Self {
        let size = topic.initial_credits();
        Self { size, held: size, busy: 0, spent: 0, round: now }
    }

    fn spend(&mut self, cost: u32, rtt: Duration, now: Instant) -> bool {
        let Some(held) = self.held.checked_sub(cost) else { return false };
        self.held = held;
        if now > self.round + rtt {
            (self.round, self.spent) = (now, 0);
        }
        self.spent += cost;
        if self.spent > self.size / 2 {
            self.spent = 0;
            let widest = MAX_WINDOW.min((rtt.as_secs_f64() * WINDOW_RATE) as u32);
            if self.busy <= self.size * 3 / 4 {
                self.size = self.size.max(widest.min(self.size * 2));
            }
        }
        true
    }

    fn owed(&self, size: u32) -> u32 {
        size.saturating_sub(self.held + self.busy)
    }

    /// Whether so much is owed that it is worth a frame of its own.
    pub fn is_due(&self) -> bool {
        self.owed(self.size) >= self.size / 2
    }

    /// Grants what is owed.
    pub fn refill(&mut self) -> u32 {
        self.refill_to(self.size)
    }

    fn refill_to(&mut self, size: u32) -> u32 {
        let owed = self.owed(size);
        self.held += owed;
        owed
    }
}

impl Gossip {
    /// Charges a peer for a message. One that it had no credit for is to be dropped.
    pub(crate) fn charge(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) -> bool {
        let Some(link) = self.links.get_mut(&peer) else { return false };
        if link.channels[topic].window.spend(topic.cost(), link.least_rtt, turn.now) {
            return true;
        }
        link.overspent += 1;
        let too_often = link.overspent >= MAX_OVERSPENT;
        self.punish(peer, Some(topic), EXCESS, "it sent without credit", turn);
        if too_often {
            let reason = format!("{MAX_OVERSPENT} messages were sent without credit, the last on {topic}");
            self.close(peer, Bye::new(ByeCode::RATE_LIMIT, reason), turn);
        }
        false
    }

    /// Has credits go back soon if the peer is running low.
    pub(crate) fn plan_refill(&mut self, peer: ConnectionId, topic: Topic, now: Instant) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        if link.channels[topic].window.is_due() && !link.is_throttled(topic, self.pressure[topic]) {
            self.timers.wake(link, now + CREDIT_DELAY);
        }
    }

    /// Sends CREDITS if they are due. At a heartbeat, throttled peers get their trickle, and peers without feature
    /// bit 17, whose credits have no other frame to ride on, get whatever is owed.
    pub(crate) fn refill(&mut self, peer: ConnectionId, topic: Topic, heartbeat: bool) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let (throttled, plain) = (link.is_throttled(topic, self.pressure[topic]), !link.meshes);
        let window = &mut link.channels[topic].window;
        let credits = match throttled {
            true if heartbeat => window.refill_to(TRICKLE),
            false if window.is_due() || heartbeat && plain => window.refill(),
            _ => 0,
        };
        if credits > 0 {
            self.stats.control_frames += 1;
            self.actions.push_back(Action::Send(peer, Message::Credits { topic, credits }));
        }
    }
}

impl crate::link::Link {
    /// Whether this peer's credits only trickle back. Those of blocks and headers never do.
    pub fn is_throttled(&self, topic: Topic, pressure: Pressure) -> bool {
        !matches!(topic, Topic::BLOCKS | Topic::HEADERS)
            && (pressure != Pressure::None || self.standing >= Standing::Quarantined)
    }
}
