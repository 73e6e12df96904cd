//! Who is told of a topic, and how urgently.
//!
//! A subscriber without feature bit 17 is always told. One with it is told if it is in our mesh, or if either of us
//! follows the other. Each node follows a fixed number of peers, so announcements do not grow with its connections.
//! Among near peers, where a hop takes no time and a frame still takes CPU, it relies on just two for speed.
//! Headers and blobs are rare and go to every subscriber, so they have no mesh.

use std::time::{Duration, Instant};

use animesh_wire::mesh::Mesh;
use animesh_wire::{ConnectionId, Message, Topic};
use rand::seq::SliceRandom;

use crate::Standing;
use crate::limits::{BACKOFF, CHANGES, MESH_HIGH};
use crate::link::{Link, POOLED};
use crate::machine::{Gossip, Turn};
use crate::tuning::{EXCESS, FOLLOWED, FOLLOWED_OUTBOUND, MESH_DEGREE, MESH_LOW, MESH_OUTBOUND, RELIED_ON};

const MESHED: [Topic; 3] = [Topic::TXS, Topic::SHARES, Topic::BLOCKS];
/// We wait this much longer than the backoff, since the peer's began later than ours.
const BACKOFF_SLACK: Duration = Duration::from_secs(5);

impl Link {
    fn is_candidate(&self, topic: Topic) -> bool {
        self.meshes && self.channels[topic].subscribed && self.standing == Standing::Good
    }

    fn can_be_grafted(&self, topic: Topic, now: Instant) -> bool {
        let channel = &self.channels[topic];
        self.is_candidate(topic) && !channel.in_mesh && channel.backoff.is_none_or(|end| now >= end + BACKOFF_SLACK)
    }

    fn can_be_followed(&self, topic: Topic) -> bool {
        self.meshes && self.standing == Standing::Good && !self.channels[topic].we_follow
    }
}

impl Gossip {
    pub(crate) fn subscribe(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        if self.links.get(&peer).is_none_or(|link| link.channels[topic].subscribed) {
            return;
        }
        let Some(link) = self.change(peer, turn) else { return };
        link.channels[topic].subscribed = true;
        let (outbound, graftable) = (link.outbound, link.can_be_grafted(topic, turn.now));
        let mesh = &self.topics[topic].mesh;
        let needed = mesh.len() < MESH_LOW || outbound && self.count_outbound(mesh) < MESH_OUTBOUND;
        if graftable && needed && self.has_mesh(topic) {
            self.graft(peer, topic, turn);
        }
        self.consider_following(peer, topic, turn);
        if outbound {
            self.consider_relying(peer, topic);
        }
        self.owe_recent_tip(peer, topic);
        self.review_feed(peer, topic, turn);
    }

    pub(crate) fn unsubscribe(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let channel = &mut link.channels[topic];
        (channel.subscribed, channel.owed_tip, channel.we_follow, channel.we_rely) = (false, false, false, false);
        channel.requests.clear();
        self.topics[topic].followed.retain(|&other| other != peer);
        self.leave_mesh(peer, topic, turn);
    }

    pub(crate) fn grafted(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let (wanted, size) = (self.has_mesh(topic), MESHED.contains(&topic).then(|| self.topics[topic].mesh.len()));
        let (Some(link), Some(size)) = (self.change(peer, turn), size) else { return };
        let welcome = wanted && link.is_candidate(topic) && (size < MESH_HIGH || link.outbound);
        let channel = &mut link.channels[topic];
        if channel.backoff.is_some_and(|end| turn.now < end) {
            if !std::mem::take(&mut channel.graft_may_cross) {
                self.punish(peer, Some(topic), EXCESS, "it grafted during its backoff", turn);
            }
        } else if channel.in_mesh {
            // The two grafts crossed.
        } else if welcome {
            self.join_mesh(peer, topic, turn);
        } else {
            self.prune(peer, topic, turn);
        }
    }

    pub(crate) fn pruned(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        if let Some(link) = self.change(peer, turn).filter(|_| MESHED.contains(&topic)) {
            link.channels[topic].backoff = Some(turn.now + BACKOFF);
            self.leave_mesh(peer, topic, turn);
        }
    }

    pub(crate) fn followed(&mut self, peer: ConnectionId, topic: Topic, relies: bool, turn: Turn) {
        if let Some(link) = self.change(peer, turn).filter(|_| POOLED.contains(&topic)) {
            link.channels[topic].follows_us = true;
            link.channels[topic].relies_on_us |= relies;
            self.review_feed(peer, topic, turn);
        }
    }

    /// The link of a peer that may make one more change. One too many is punished.
    fn change(&mut self, peer: ConnectionId, turn: Turn) -> Option<&mut Link> {
        if self.links.get_mut(&peer)?.changes.take(CHANGES, 1, turn.now).is_err() {
            self.punish(peer, None, EXCESS, "it flooded us with subscriptions or grafts", turn);
            return None;
        }
        self.links.get_mut(&peer).map(|link| &mut **link)
    }

    /// Takes a peer's places from it, now that its score is bad.
    pub(crate) fn demote(&mut self, peer: ConnectionId, turn: Turn) {
        for topic in MESHED {
            let Some(link) = self.links.get_mut(&peer) else { return };
            let (quarantined, channel) = (link.standing >= Standing::Quarantined, &mut link.channels[topic]);
            // It stays in the audience, since it has been told that we follow it, but another is followed too.
            channel.follows_us |= std::mem::take(&mut channel.we_follow);
            channel.we_rely = false;
            self.topics[topic].followed.retain(|&other| other != peer);
            let (in_mesh, pulls) = (channel.in_mesh, channel.pulls.take_if(|_| quarantined));
            if let Some(pulls) = pulls {
                self.abandon(peer, topic, *pulls, turn);
            }
            if in_mesh {
                self.prune(peer, topic, turn);
            }
        }
    }

    /// Fills a mesh that is too small or too inbound, and the places of followed peers that have gone.
    pub(crate) fn tend_mesh(&mut self, topic: Topic, turn: Turn) {
        if !self.has_mesh(topic) {
            return;
        }
        let lacking = MESH_OUTBOUND.saturating_sub(self.count_outbound(&self.topics[topic].mesh));
        for peer in self.choose(lacking, turn.now, |link| link.outbound && link.can_be_grafted(topic, turn.now)) {
            self.graft(peer, topic, turn);
        }
        let size = self.topics[topic].mesh.len();
        let lacking = if size < MESH_LOW { MESH_DEGREE - size } else { 0 };
        for peer in self.choose(lacking, turn.now, |link| link.can_be_grafted(topic, turn.now)) {
            self.graft(peer, topic, turn);
        }
        if POOLED.contains(&topic) {
            for outbound in [true, false] {
                let fits = |link: &Link| link.outbound == outbound && link.channels[topic].subscribed;
                let places = self.places_to_follow(topic, outbound);
                for peer in self.choose(places, turn.now, |link| fits(link) && link.can_be_followed(topic)) {
                    self.consider_following(peer, topic, turn);
                }
                let places = self.places_to_rely(topic);
                let free = |link: &Link| link.channels[topic].we_follow && !link.channels[topic].we_rely;
                for peer in self.choose(places, turn.now, |link| fits(link) && free(link)) {
                    self.consider_relying(peer, topic);
                }
            }
        }
    }

    /// Up to `count` of the peers that `fit`: at random, but those with a negative score last.
    fn choose(&mut self, count: usize, now: Instant, fit: impl Fn(&Link) -> bool) -> Vec<ConnectionId> {
        if count == 0 {
            return Vec::new();
        }
        let mut peers: Vec<_> = self.peers.iter().copied().filter(|peer| fit(&self.links[peer])).collect();
        peers.shuffle(&mut self.rng);
        peers.sort_by_cached_key(|peer| self.scores.total(self.links[peer].node, now) < 0.0);
        peers.truncate(count);
        peers
    }

    fn has_mesh(&self, topic: Topic) -> bool {
        MESHED.contains(&topic) && self.config.topics.contains(&topic)
    }

    fn count_outbound(&self, peers: &[ConnectionId]) -> usize {
        peers.iter().filter(|peer| self.links[peer].outbound).count()
    }

    fn places_to_follow(&self, topic: Topic, outbound: bool) -> usize {
        let followed = &self.topics[topic].followed;
        let kept = if outbound { 0 } else { FOLLOWED_OUTBOUND.saturating_sub(self.count_outbound(followed)) };
        FOLLOWED.saturating_sub(followed.len() + kept)
    }

    fn consider_following(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get(&peer).filter(|_| POOLED.contains(&topic)) else { return };
        if !link.can_be_followed(topic) || self.places_to_follow(topic, link.outbound) == 0 {
            return;
        }
        if let Some(link) = self.links.get_mut(&peer) {
            link.channels[topic].we_follow = true;
        }
        self.topics[topic].followed.push(peer);
        self.send(peer, Message::Mesh(Mesh::Follow(topic)));
        self.review_feed(peer, topic, turn);
    }

    fn places_to_rely(&self, topic: Topic) -> usize {
        let followed = self.topics[topic].followed.iter();
        RELIED_ON.saturating_sub(followed.filter(|peer| self.links[peer].channels[topic].we_rely).count())
    }

    fn consider_relying(&mut self, peer: ConnectionId, topic: Topic) {
        let places = self.places_to_rely(topic);
        if let Some(link) = self.links.get_mut(&peer).filter(|link| places > 0 && link.channels[topic].we_follow) {
            link.channels[topic].we_rely = true;
            self.send(peer, Message::Mesh(Mesh::Rely(topic)));
        }
    }

    fn graft(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        self.send(peer, Message::Mesh(Mesh::Graft(topic)));
        self.join_mesh(peer, topic, turn);
    }

    fn prune(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.channels[topic].backoff = Some(turn.now + BACKOFF);
        link.channels[topic].graft_may_cross = true;
        self.send(peer, Message::Mesh(Mesh::Prune(topic)));
        self.leave_mesh(peer, topic, turn);
    }

    fn join_mesh(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.channels[topic].in_mesh = true;
        self.topics[topic].mesh.push(peer);
        self.review_feed(peer, topic, turn);
        if self.topics[topic].mesh.len() > MESH_HIGH {
            self.shrink_mesh(topic, turn);
        }
    }

    fn leave_mesh(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.channels[topic].in_mesh = false;
        self.topics[topic].mesh.retain(|&other| other != peer);
        self.review_feed(peer, topic, turn);
    }

    /// Goes back to the degree: the best scores stay, and the share of outbound peers.
    fn shrink_mesh(&mut self, topic: Topic, turn: Turn) {
        let mut peers = self.topics[topic].mesh.clone();
        peers.shuffle(&mut self.rng);
        let score = |peer| self.scores.total(self.links[&peer].node, turn.now);
        peers.sort_by(|&a, &b| score(b).total_cmp(&score(a)));
        let outbound = peers.iter().copied().filter(|peer| self.links[peer].outbound);
        let kept: Vec<_> = outbound.take(MESH_OUTBOUND).collect();
        peers.retain(|peer| !kept.contains(peer));
        for peer in peers.split_off(MESH_DEGREE - kept.len()) {
            self.prune(peer, topic, turn);
        }
    }
}
