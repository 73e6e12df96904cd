//! Flow control on one topic: subscriptions, pauses, and credits in both directions.
//!
//! A credit goes back only when its message has been dealt with, so a peer can never have more in our queues than
//! its window. The window doubles whenever half of it is spent within one round trip while we keep up.

use std::time::Instant;

use animesh_wire::{Message, TopicSpec};

use crate::limits::{MAX_WINDOW, THROTTLED_RATE};
use crate::peers::{Peer, PeerKey, Peers, PerPeer};
use crate::shared::Shared;
use crate::tuning::{CREDIT_DELAY, WINDOW_RATE};
use crate::{Pressure, Standing};

/// One topic on one connection.
pub(crate) struct Channel {
    pub subscribed: bool,
    pub paused: bool,
    /// What the peer has granted us.
    pub credits: u32,
    /// Of the peer's credits, those spent on objects that are being validated.
    pub validating: u32,
    window: u32,
    /// What we have granted, and the peer has not spent.
    granted: u32,
    /// What it has spent since `round` began.
    spent: u32,
    round: Instant,
    /// Messages that it may send without credit. When a named topic starts anew, grants from before may be on their way.
    slack: u32,
}

impl Channel {
    pub fn window(&self) -> usize {
        self.window as usize
    }

    fn owed(&self, window: u32) -> u32 {
        window.saturating_sub(self.granted + self.validating)
    }

    /// Whether so much is owed that it is worth a frame of its own.
    fn is_refill_due(&self) -> bool {
        self.owed(self.window) >= self.window / 2
    }

    fn grant_up_to(&mut self, window: u32) -> u32 {
        let owed = self.owed(window);
        self.granted += owed;
        owed
    }
}

pub(crate) struct FlowControl {
    spec: TopicSpec,
    pub pressure: Pressure,
    /// There for each peer that has the topic's feature.
    pub channels: PerPeer<Channel>,
}

impl FlowControl {
    pub fn new(spec: TopicSpec) -> Self {
        Self { spec, pressure: Pressure::None, channels: PerPeer::new() }
    }

    pub fn on_connected(&mut self, peer: &Peer) {
        let credits = self.spec.topic.initial_credits();
        self.channels.get_or_insert_with(peer.key, || Channel {
            subscribed: false,
            paused: false,
            credits,
            validating: 0,
            window: self.spec.mesh_window.filter(|_| peer.supports_mesh).unwrap_or(credits),
            granted: credits,
            spent: 0,
            round: peer.connected_at,
            slack: if self.spec.topic.is_named() { MAX_WINDOW } else { 0 },
        });
    }

    /// Whether the topic exists on this connection, and the connection still does.
    pub fn contains(&self, peer: PeerKey) -> bool {
        self.channels.get(peer).is_some()
    }

    pub fn on_credits(&mut self, peer: PeerKey, credits: u32) {
        let channel = &mut self.channels[peer];
        channel.credits = channel.credits.saturating_add(credits);
        if self.spec.topic.is_named() {
            channel.credits = channel.credits.min(MAX_WINDOW);
        }
    }

    /// Whether the peer may be sent objects and announcements now.
    pub fn is_open(&self, peer: &Peer) -> bool {
        self.channels.get(peer.key).is_some_and(|channel| channel.subscribed && !channel.paused)
            && (peer.standing < Standing::Quarantined || self.spec.propagation.is_latest_only())
    }

    /// Takes the credits for a message to the peer, if it has granted them.
    pub fn spend(&mut self, peer: PeerKey) -> bool {
        let channel = &mut self.channels[peer];
        let Some(left) = channel.credits.checked_sub(self.spec.topic.cost()) else { return false };
        channel.credits = left;
        true
    }

    /// Takes the credits for a message from the peer, if we have granted them.
    pub fn charge(&mut self, peer: &Peer, now: Instant) -> bool {
        let (channel, cost) = (&mut self.channels[peer.key], self.spec.topic.cost());
        let Some(left) = channel.granted.checked_sub(cost) else {
            let has_slack = channel.slack > 0;
            channel.slack -= u32::from(has_slack);
            return has_slack;
        };
        channel.granted = left;
        if now > channel.round + peer.min_rtt {
            (channel.round, channel.spent) = (now, 0);
        }
        channel.spent += cost;
        if channel.spent > channel.window / 2 {
            channel.spent = 0;
            let widest = MAX_WINDOW.min((peer.min_rtt.as_secs_f64() * WINDOW_RATE) as u32);
            if channel.validating <= channel.window * 3 / 4 {
                channel.window = channel.window.max(widest.min(channel.window * 2));
            }
        }
        true
    }

    /// Whether the peer gets only [`THROTTLED_RATE`] credits a second.
    fn is_throttled(&self, peer: &Peer) -> bool {
        !self.spec.propagation.is_latest_only()
            && (self.pressure != Pressure::None || peer.standing >= Standing::Quarantined)
    }

    /// Has credits go back soon if the peer is running low.
    pub fn schedule_refill(&self, peer: PeerKey, peers: &mut Peers, now: Instant) {
        if self.channels.get(peer).is_some_and(Channel::is_refill_due) && !self.is_throttled(&peers[peer]) {
            peers.wake(peer, now + CREDIT_DELAY);
        }
    }

    /// Grants what is owed, for a frame that is sent anyway.
    pub fn piggyback(&mut self, peer: &Peer) -> u32 {
        let (throttled, channel) = (self.is_throttled(peer), &mut self.channels[peer.key]);
        if throttled { 0 } else { channel.grant_up_to(channel.window) }
    }

    /// Sends CREDITS if they are due. At a heartbeat, throttled peers get their few, and peers without the mesh
    /// feature, whose credits have no other frame to ride on, get whatever is owed.
    pub fn refill(&mut self, key: PeerKey, heartbeat: bool, shared: &mut Shared) {
        let peer = &shared.peers[key];
        let (throttled, channel) = (self.is_throttled(peer), &mut self.channels[key]);
        let credits = match throttled {
            true if heartbeat => channel.grant_up_to(THROTTLED_RATE),
            false if channel.is_refill_due() || heartbeat && !peer.supports_mesh => channel.grant_up_to(channel.window),
            _ => 0,
        };
        if credits > 0 {
            shared.send(key, Message::Credits { topic: self.spec.topic, credits });
        }
    }

    /// The unspent credits that we hold, and that we have granted.
    pub fn totals(&self) -> (u64, u64) {
        let sum = |part: fn(&Channel) -> u32| self.channels.values().map(|channel| u64::from(part(channel))).sum();
        (sum(|channel| channel.credits), sum(|channel| channel.granted))
    }
}
