//! Who gets a new object without asking.
//!
//! A push saves a round trip and two frames, and wastes the object's bytes if the peer gets it elsewhere first. That
//! is rare while few nodes have it. So the origin pushes, and tells the next hops how many more of them should,
//! going by how far objects travel to reach it. Each of those pushes only as far as its own estimate allows.

use std::time::Instant;

use animesh_guard::Rate;
use animesh_wire::mesh::{Mesh, Update};
use animesh_wire::{ConnectionId, Hash, Lane, Message, Object, RelayHint, Topic};
use rand::seq::SliceRandom;

use crate::link::LOGGED;
use crate::log::Fate;
use crate::machine::{Gossip, Turn};
use crate::tuning::{
    LARGE_OBJECT, MESH_BURST, MESH_DEGREE, NEAR, PLAIN_FANOUT, PULL_HOPS, PUSH_BYTES, PUSH_HOPS, PUSH_PEERS,
    QUEUE_BUSY, QUIET_PULL_HOPS, QUIET_RATE, SMALL_OBJECT,
};
use crate::{Host, Standing};

impl Gossip {
    /// Spreads an object that the node vouches for: its user's, a blob that it holds, or its new tip.
    pub fn publish(&mut self, object: Object, host: &dyn Host, now: Instant) {
        let (turn, topic, id) = (Turn { host, now }, object.topic(), object.id());
        match object {
            Object::Block(block) => self.publish_tip(*block.header(), Some(block), turn),
            Object::Header(header) => self.publish_tip(*header, None, turn),
            Object::Blob(_) => self.announce(topic, &[id], host, now),
            _ if self.topics[topic].log.find(id.into(), Some(id)).is_some_and(|(_, e)| e.fate == Fate::Relayed) => {
                self.announce(topic, &[id], host, now);
            }
            _ => {
                let holders = self.obtained(topic, id, object.size(), now);
                let hint = RelayHint { hops: 0, pushes: self.push_hops(now).ceil() as u8 + 1 };
                self.spread(object, hint, &holders, turn);
            }
        }
    }

    /// Offers pooled objects again, to everyone and without pushing them: most peers may well have them.
    pub fn announce(&mut self, topic: Topic, ids: &[Hash], host: &dyn Host, now: Instant) {
        if !LOGGED.contains(&topic) {
            return;
        }
        for &id in ids {
            self.obtained(topic, id, 0, now);
            let number = self.topics[topic].log.append(id, Fate::Relayed, 1, now);
            self.hurry_mesh(topic, number);
        }
        self.tell_audience(topic, Turn { host, now });
    }

    /// Spreads an object that came with `hint` and has passed its check.
    pub(crate) fn relay(&mut self, object: Object, hint: RelayHint, holders: &[ConnectionId], turn: Turn) {
        // Zero hops is a peer that does not count them.
        if hint.hops > 0 && object.size() > SMALL_OBJECT {
            self.depth.add(hint.hops.into());
        }
        self.spread(object, RelayHint { hops: hint.hops.max(1), ..hint }, holders, turn);
    }

    /// How many hops after the origin's should push, in a network as deep as ours seems. The last may be a part of one.
    fn push_hops(&self, now: Instant) -> f32 {
        let pull_hops = if self.traffic.is_low(now) { QUIET_PULL_HOPS } else { PULL_HOPS };
        (self.depth.get() - pull_hops).clamp(0.0, PUSH_HOPS)
    }

    fn spread(&mut self, object: Object, hint: RelayHint, holders: &[ConnectionId], turn: Turn) {
        let (topic, id, size) = (object.topic(), object.id(), object.size());
        let number = self.topics[topic].log.append(id, Fate::Relayed, hint.hops, turn.now);
        self.traffic.add(size, QUIET_RATE, turn.now);
        holders.iter().for_each(|&peer| self.mark_holder(peer, topic, number));
        let peers = self.choose_pushes(topic, number, size, hint, turn);
        for &peer in &peers {
            self.mark_holder(peer, topic, number);
            // A push that is slow to arrive would be overtaken by another peer's announcement, and pulled as well.
            let slow = || self.lag.duration() > NEAR || turn.host.queued_bytes(peer, Lane::Topic(topic)) > 0;
            if self.links[&peer].meshes && (size >= LARGE_OBJECT || size > SMALL_OBJECT && slow()) {
                let update = Update { coming: vec![id.into()], ..Update::new(topic) };
                self.send(peer, Message::Mesh(Mesh::Update(Box::new(update))));
            }
        }
        self.stats.pushed += peers.len() as u64;
        if hint.hops == 0 || size >= LARGE_OBJECT {
            self.hurry_mesh(topic, number);
        }
        let hint = RelayHint { hops: hint.hops.saturating_add(1), pushes: hint.pushes.saturating_sub(1) };
        self.broadcast(peers, Message::Gossip { object, hint });
        self.tell_audience(topic, turn);
    }

    /// Has the whole mesh hear of entry `number` soon: only we have it, or a frame is nothing beside it.
    fn hurry_mesh(&mut self, topic: Topic, number: u64) {
        let feeds = &self.topics[topic];
        for peer in &feeds.mesh {
            if let Some(feed) = self.links.get_mut(peer).and_then(|link| link.channels[topic].feed.as_mut()) {
                feed.hurry |= feeds.log.news(number, feed.seat).is_some();
            }
        }
    }

    /// Picks the peers that are pushed entry `number`, and takes their credits.
    fn choose_pushes(
        &mut self,
        topic: Topic,
        number: u64,
        size: usize,
        hint: RelayHint,
        turn: Turn,
    ) -> Vec<ConnectionId> {
        let (origin, small) = (hint.hops == 0, size <= SMALL_OBJECT);
        let copies = (PUSH_BYTES / size.max(1)).clamp(2, if origin { PUSH_PEERS } else { MESH_DEGREE });
        let share = (self.push_hops(turn.now) + 1.0 - f32::from(hint.hops)).clamp(0.0, hint.pushes.min(1).into());
        let (mut copies, mut plain_copies) = ((copies as f32 * share).round() as usize, PLAIN_FANOUT);
        let mut peers = self.topics[topic].audience.clone();
        if copies > 0 {
            peers.shuffle(&mut self.rng);
            peers.sort_by_key(|peer| self.links[peer].least_rtt);
        }
        let (log, load) = (&self.topics[topic].log, self.checks.time.duration());
        peers.retain(|&peer| {
            let Some(link) = self.links.get_mut(&peer) else { return false };
            let possible = copies > 0 || small || !link.meshes;
            if !possible || !link.listens(topic) || link.standing != Standing::Good {
                return false;
            }
            let (gap, near, eager) = (link.batch_gap(load), link.is_near(), link.is_eager(topic));
            let channel = &mut link.channels[topic];
            let Some(feed) = channel.feed.as_mut().filter(|feed| log.news(number, feed.seat).is_some()) else {
                return false;
            };
            let budget = if link.meshes { &mut copies } else { &mut plain_copies };
            // Between near peers a pull is so quick that only the origin's push, never a duplicate, is worth it.
            let budgeted = *budget > 0 && (origin || !near || !link.meshes);
            // A small object takes the place of a batch. Once those are rationed, it joins the next as an id.
            let instead = small && eager && feed.batches.wait_for(Rate::every(gap, MESH_BURST), 1, turn.now).is_none();
            let room = || turn.host.queued_bytes(peer, Lane::Topic(topic)) < QUEUE_BUSY;
            if !(budgeted || instead) || channel.credits == 0 || feed.pending.is_some() || !room() {
                return false;
            }
            if budgeted {
                *budget -= 1;
            } else {
                feed.batches.take(Rate::every(gap, MESH_BURST), 1, turn.now).ok();
            }
            channel.spend(topic)
        });
        peers
    }

    /// Notes that a peer has the object of entry `number`.
    pub(crate) fn mark_holder(&mut self, peer: ConnectionId, topic: Topic, number: u64) {
        if let Some(feed) = self.links.get_mut(&peer).and_then(|link| link.channels[topic].feed.as_mut()) {
            self.topics[topic].log.mark_holder(number, feed.seat);
            feed.cursor += u64::from(feed.cursor == number);
        }
    }
}
