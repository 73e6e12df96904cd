//! Which subscribers of one topic get its announcements, and how urgently.
//!
//! A subscriber with the mesh feature gets them if it is in our mesh, or if either of us follows the other. Each node
//! follows a fixed number of peers, so announcements do not grow with its connections. Among near peers, where a hop
//! takes no time and a frame still takes CPU, it relies on just two for speed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::mesh::Mesh as Control;
use animesh_wire::{Propagation, TopicSpec};
use rand::seq::SliceRandom;

use crate::api::Context;
use crate::limits::{BACKOFF, MESH_HIGH};
use crate::peers::{Peer, PeerKey, Peers, PerPeer};
use crate::score::{Penalty, Standing};
use crate::shared::Shared;
use crate::tuning::{EXCESS, FOLLOWED, FOLLOWED_OUTBOUND, MESH_DEGREE, MESH_LOW, MESH_OUTBOUND, RELIED_ON};

/// We wait this much longer than the backoff, since the peer's began later than ours.
const BACKOFF_SLACK: Duration = Duration::from_secs(5);

/// What a peer is to us on one topic.
#[derive(Clone, Copy, Default)]
pub(crate) struct Role {
    pub subscribed: bool,
    pub in_mesh: bool,
    pub we_follow: bool,
    pub follows_us: bool,
    pub relies_on_us: bool,
    /// It subscribes to a topic on which we only publish.
    pub is_fanout: bool,
}

#[derive(Default)]
struct Member {
    role: Role,
    we_rely: bool,
    backoff: Option<Instant>,
    /// Whether a graft of the peer's may have crossed our prune.
    graft_may_cross: bool,
}

impl Member {
    fn is_candidate(&self, peer: &Peer) -> bool {
        peer.supports_mesh && self.role.subscribed && peer.standing == Standing::Good
    }

    fn can_be_grafted(&self, peer: &Peer, now: Instant) -> bool {
        self.is_candidate(peer) && !self.role.in_mesh && self.backoff.is_none_or(|end| now >= end + BACKOFF_SLACK)
    }

    fn can_be_followed(&self, peer: &Peer) -> bool {
        self.is_candidate(peer) && !self.role.we_follow
    }
}

pub(crate) enum MeshEvent {
    Send(PeerKey, Control),
    RoleChanged(PeerKey, Role),
}

/// After each call, take the events from [`Self::poll_event`].
pub(crate) struct Mesh {
    spec: TopicSpec,
    /// Whether we only publish. Then there is no mesh, and every subscriber is told at once.
    is_publish_only: bool,
    members: PerPeer<Member>,
    grafted: Vec<PeerKey>,
    followed: Vec<PeerKey>,
    events: VecDeque<MeshEvent>,
}

impl Mesh {
    pub fn new(spec: TopicSpec, is_publish_only: bool) -> Self {
        let (grafted, followed, events) = Default::default();
        Self { spec, is_publish_only, members: PerPeer::new(), grafted, followed, events }
    }

    pub fn poll_event(&mut self) -> Option<MeshEvent> {
        self.events.pop_front()
    }

    pub fn len(&self) -> usize {
        self.grafted.len()
    }

    pub fn role(&self, peer: PeerKey) -> Role {
        self.members.get(peer).map(|member| member.role).unwrap_or_default()
    }

    /// Flooded objects and summaries go to every subscriber, so they need no mesh.
    fn is_enabled(&self) -> bool {
        matches!(self.spec.propagation, Propagation::Pull | Propagation::Latest) && !self.is_publish_only
    }

    fn member(&mut self, peer: PeerKey) -> &mut Member {
        self.members.get_or_insert_with(peer, Member::default)
    }

    pub fn on_subscribe(&mut self, key: PeerKey, shared: &mut Shared, cx: &Context) {
        if self.is_publish_only {
            let role = &mut self.member(key).role;
            (role.subscribed, role.follows_us, role.relies_on_us, role.is_fanout) = (true, true, true, true);
            return;
        }
        let (peer, member) = (&shared.peers[key], self.member(key));
        member.role.subscribed = true;
        let (outbound, graftable) = (peer.outbound, member.can_be_grafted(peer, cx.now));
        let needed = self.len() < MESH_LOW || outbound && count_outbound(&self.grafted, &shared.peers) < MESH_OUTBOUND;
        if graftable && needed && self.is_enabled() {
            self.graft(key, shared, cx);
        }
        self.try_follow(key, &shared.peers);
        if outbound {
            self.try_rely(key);
        }
    }

    pub fn on_unsubscribe(&mut self, peer: PeerKey) {
        self.member(peer).role.subscribed = false;
        self.unfollow(peer);
        self.leave(peer);
    }

    pub fn on_disconnected(&mut self, peer: PeerKey) {
        self.members.remove(peer);
        self.grafted.retain(|&other| other != peer);
        self.followed.retain(|&other| other != peer);
    }

    pub fn on_graft(&mut self, key: PeerKey, shared: &mut Shared, cx: &Context) -> Result<(), Penalty> {
        if !self.is_enabled() {
            return Ok(());
        }
        let peer = &shared.peers[key];
        let (has_room, member) = (self.len() < MESH_HIGH || peer.outbound, self.member(key));
        if member.backoff.is_some_and(|end| cx.now < end) {
            if !std::mem::take(&mut member.graft_may_cross) {
                return Err(Penalty(EXCESS, "it grafted during its backoff"));
            }
        } else if member.role.in_mesh {
            // The two grafts crossed.
        } else if has_room && member.is_candidate(peer) {
            self.join(key, shared, cx);
        } else {
            self.prune(key, cx.now);
        }
        Ok(())
    }

    pub fn on_prune(&mut self, peer: PeerKey, now: Instant) {
        if self.is_enabled() {
            self.member(peer).backoff = Some(now + BACKOFF);
            self.leave(peer);
        }
    }

    /// FOLLOW, or RELY, which implies it.
    pub fn on_follow(&mut self, peer: PeerKey, relies: bool) {
        if self.spec.propagation == Propagation::Pull {
            self.change(peer, |role| (role.follows_us, role.relies_on_us) = (true, role.relies_on_us || relies));
        }
    }

    /// Prunes a peer whose score is bad, and frees its place among the followed.
    pub fn demote(&mut self, peer: PeerKey, now: Instant) {
        // It still gets announcements, since there is no message that takes FOLLOW back.
        let role = &mut self.member(peer).role;
        role.follows_us |= role.we_follow;
        self.unfollow(peer);
        if self.role(peer).in_mesh {
            self.prune(peer, now);
        }
    }

    /// Fills a mesh that is too small or too inbound, and replaces followed peers that have gone.
    pub fn heartbeat(&mut self, shared: &mut Shared, cx: &Context) {
        if !self.is_enabled() {
            return;
        }
        let graftable = |member: &Member, peer: &Peer| member.can_be_grafted(peer, cx.now);
        let lacking = MESH_OUTBOUND.saturating_sub(count_outbound(&self.grafted, &shared.peers));
        for peer in self.choose(lacking, shared, cx, |member, peer| peer.outbound && graftable(member, peer)) {
            self.graft(peer, shared, cx);
        }
        let lacking = if self.len() < MESH_LOW { MESH_DEGREE - self.len() } else { 0 };
        for peer in self.choose(lacking, shared, cx, graftable) {
            self.graft(peer, shared, cx);
        }
        for outbound in [true, false] {
            let followable = |member: &Member, peer: &Peer| peer.outbound == outbound && member.can_be_followed(peer);
            for peer in self.choose(self.follow_slots(outbound, &shared.peers), shared, cx, followable) {
                self.try_follow(peer, &shared.peers);
            }
            let fits =
                |member: &Member, peer: &Peer| peer.outbound == outbound && member.role.we_follow && !member.we_rely;
            for peer in self.choose(self.rely_slots(), shared, cx, fits) {
                self.try_rely(peer);
            }
        }
    }

    /// Up to `count` of the peers that fit: at random, but those with a negative score last.
    fn choose(
        &self,
        count: usize,
        shared: &mut Shared,
        cx: &Context,
        fits: impl Fn(&Member, &Peer) -> bool,
    ) -> Vec<PeerKey> {
        if count == 0 {
            return Vec::new();
        }
        let fits = |&peer: &PeerKey| self.members.get(peer).is_some_and(|member| fits(member, &shared.peers[peer]));
        let mut peers: Vec<_> = shared.peers.keys().iter().copied().filter(fits).collect();
        peers.shuffle(&mut shared.rng);
        peers.sort_by_cached_key(|&peer| cx.scores.of_node(shared.peers[peer].node, cx.now) < 0.0);
        peers.truncate(count);
        peers
    }

    fn follow_slots(&self, outbound: bool, peers: &Peers) -> usize {
        let reserved =
            if outbound { 0 } else { FOLLOWED_OUTBOUND.saturating_sub(count_outbound(&self.followed, peers)) };
        let most = if self.spec.propagation == Propagation::Pull { FOLLOWED } else { 0 };
        most.saturating_sub(self.followed.len() + reserved)
    }

    fn try_follow(&mut self, peer: PeerKey, peers: &Peers) {
        if self.members[peer].can_be_followed(&peers[peer]) && self.follow_slots(peers[peer].outbound, peers) > 0 {
            self.followed.push(peer);
            self.events.push_back(MeshEvent::Send(peer, Control::Follow(self.spec.topic)));
            self.change(peer, |role| role.we_follow = true);
        }
    }

    fn unfollow(&mut self, peer: PeerKey) {
        let member = self.member(peer);
        (member.role.we_follow, member.we_rely) = (false, false);
        self.followed.retain(|&other| other != peer);
    }

    fn rely_slots(&self) -> usize {
        RELIED_ON.saturating_sub(self.followed.iter().filter(|&&peer| self.members[peer].we_rely).count())
    }

    fn try_rely(&mut self, peer: PeerKey) {
        if self.role(peer).we_follow && self.rely_slots() > 0 {
            self.members[peer].we_rely = true;
            self.events.push_back(MeshEvent::Send(peer, Control::Rely(self.spec.topic)));
        }
    }

    fn graft(&mut self, peer: PeerKey, shared: &mut Shared, cx: &Context) {
        self.events.push_back(MeshEvent::Send(peer, Control::Graft(self.spec.topic)));
        self.join(peer, shared, cx);
    }

    fn prune(&mut self, peer: PeerKey, now: Instant) {
        let member = self.member(peer);
        (member.backoff, member.graft_may_cross) = (Some(now + BACKOFF), true);
        self.events.push_back(MeshEvent::Send(peer, Control::Prune(self.spec.topic)));
        self.leave(peer);
    }

    /// Adds a peer. A mesh that is then too large goes back to the degree: the best scores stay, and the outbound
    /// quota.
    fn join(&mut self, peer: PeerKey, shared: &mut Shared, cx: &Context) {
        self.grafted.push(peer);
        self.change(peer, |role| role.in_mesh = true);
        if self.len() <= MESH_HIGH {
            return;
        }
        let mut peers = self.grafted.clone();
        peers.shuffle(&mut shared.rng);
        let score = |peer| cx.scores.of_node(shared.peers[peer].node, cx.now);
        peers.sort_by(|&a, &b| score(b).total_cmp(&score(a)));
        let kept: Vec<_> =
            peers.iter().copied().filter(|&peer| shared.peers[peer].outbound).take(MESH_OUTBOUND).collect();
        peers.retain(|peer| !kept.contains(peer));
        for peer in peers.split_off(MESH_DEGREE - kept.len()) {
            self.prune(peer, cx.now);
        }
    }

    fn leave(&mut self, peer: PeerKey) {
        self.grafted.retain(|&other| other != peer);
        self.change(peer, |role| role.in_mesh = false);
    }

    fn change(&mut self, peer: PeerKey, change: impl FnOnce(&mut Role)) {
        change(&mut self.member(peer).role);
        self.events.push_back(MeshEvent::RoleChanged(peer, self.role(peer)));
    }
}

fn count_outbound(keys: &[PeerKey], peers: &Peers) -> usize {
    keys.iter().filter(|&&peer| peers[peer].outbound).count()
}
