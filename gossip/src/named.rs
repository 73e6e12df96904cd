//! Which named topics we have joined, and which of those each peer has.
//!
//! A topic that is joined costs only its entries here. It gets a mesh, credits and a log when it is first published on
//! or spoken of, so a node can follow thousands of idle ones. Nothing is kept of topics that we have not joined.

use std::collections::{BTreeSet, VecDeque};

use animesh_wire::Topic;
use animesh_wire::pubsub::{Membership, TopicId, TopicRole};
use foldhash::fast::FixedState;

use crate::Map;
use crate::peers::{PeerKey, PerPeer};

pub(crate) struct Joined {
    pub id: TopicId,
    pub role: TopicRole,
    /// Its place among the machine's topics, once it is active.
    pub index: Option<u16>,
}

/// A peer with the topics feature.
struct Member {
    /// Our number for each of its numbers.
    ours: Map<Topic, Topic>,
    /// Its number and role, by our number.
    theirs: Map<Topic, (Topic, TopicRole)>,
    /// Active topics that have no channel to it yet. A topic is here at most once.
    unopened: BTreeSet<Topic>,
}

pub(crate) struct NamedTopics {
    numbers: Map<TopicId, Topic>,
    /// By number, from [`Topic::FIRST_NAMED`].
    joined: Vec<Option<Joined>>,
    free: VecDeque<Topic>,
    members: PerPeer<Member>,
    /// What peers have not been told yet. It waits only so that a burst of changes makes one frame.
    pub changes: Vec<Membership>,
    pub max_per_peer: usize,
}

fn slot(number: Topic) -> usize {
    usize::from(number.0.wrapping_sub(Topic::FIRST_NAMED.0))
}

impl NamedTopics {
    pub fn new(hasher: FixedState) -> Self {
        let (joined, free, changes) = Default::default();
        let (numbers, members) = (Map::with_hasher(hasher), PerPeer::new());
        Self { numbers, joined, free, members, changes, max_per_peer: usize::MAX }
    }

    pub fn number(&self, id: TopicId) -> Option<Topic> {
        self.numbers.get(&id).copied()
    }

    pub fn get(&self, number: Topic) -> Option<&Joined> {
        self.joined.get(slot(number))?.as_ref()
    }

    pub fn set_index(&mut self, number: Topic, index: usize) {
        if let Some(Some(joined)) = self.joined.get_mut(slot(number)) {
            joined.index = Some(index as u16);
        }
    }

    /// Our role in each topic.
    pub fn memberships(&self) -> impl Iterator<Item = Membership> {
        let numbered = (Topic::FIRST_NAMED.0..=u16::MAX).map(Topic).zip(&self.joined);
        numbered.filter_map(|(number, it)| it.as_ref().map(|&Joined { id, role, .. }| Membership { id, number, role }))
    }

    /// Takes a role, and forgets the topic's peers: they answer the change. `None` if all numbers are taken.
    pub fn set_role(&mut self, id: TopicId, role: TopicRole, peers: &[PeerKey]) -> Option<Topic> {
        let number = self.number(id).or_else(|| self.free.pop_front()).or_else(|| {
            let number = u16::try_from(self.joined.len()).ok()?.checked_add(Topic::FIRST_NAMED.0)?;
            self.joined.push(None);
            Some(Topic(number))
        })?;
        peers.iter().for_each(|&peer| self.remove(peer, number));
        let joined = &mut self.joined[slot(number)];
        if role == TopicRole::None {
            *joined = None;
            self.numbers.remove(&id);
            self.free.push_back(number);
        } else {
            *joined = Some(Joined { id, role, index: joined.as_ref().and_then(|joined| joined.index) });
            self.numbers.insert(id, number);
        }
        self.changes.push(Membership { id, number, role });
        Some(number)
    }

    pub fn on_connected(&mut self, peer: PeerKey) {
        let hasher = self.numbers.hasher();
        let (ours, theirs) = (Map::with_hasher(hasher.clone()), Map::with_hasher(hasher.clone()));
        self.members.get_or_insert_with(peer, || Member { ours, theirs, unopened: BTreeSet::new() });
    }

    pub fn on_disconnected(&mut self, peer: PeerKey) {
        self.members.remove(peer);
    }

    pub fn has_feature(&self, peer: PeerKey) -> bool {
        self.members.get(peer).is_some()
    }

    /// Notes a peer's role in the topic that we call `number`. Says whether there was room.
    pub fn add(&mut self, peer: PeerKey, number: Topic, theirs: Membership) -> bool {
        let member = &mut self.members[peer];
        let has_room = member.theirs.len() < self.max_per_peer && !member.ours.contains_key(&theirs.number);
        if has_room {
            member.ours.insert(theirs.number, number);
            member.theirs.insert(number, (theirs.number, theirs.role));
        }
        has_room
    }

    pub fn remove(&mut self, peer: PeerKey, number: Topic) {
        if let Some(member) = self.members.get_mut(peer)
            && let Some((theirs, _)) = member.theirs.remove(&number)
        {
            member.ours.remove(&theirs);
            member.unopened.remove(&number);
        }
    }

    /// Our number for the topic that a peer calls `theirs`.
    pub fn translate(&self, peer: PeerKey, theirs: Topic) -> Option<Topic> {
        self.members.get(peer)?.ours.get(&theirs).copied()
    }

    pub fn role_of(&self, peer: PeerKey, number: Topic) -> TopicRole {
        self.members.get(peer).and_then(|member| member.theirs.get(&number)).map_or(TopicRole::None, |&(_, role)| role)
    }

    /// The topics that a peer shares with us, with its role in each.
    pub fn shared_with(&self, peer: PeerKey) -> impl Iterator<Item = (TopicId, TopicRole)> {
        let theirs = self.members.get(peer).into_iter().flat_map(|member| &member.theirs);
        theirs.filter_map(|(&number, &(_, role))| Some((self.get(number)?.id, role)))
    }

    /// Queues the opening of a topic's channel, if the peer has joined it. Says whether it has.
    pub fn queue_opening(&mut self, peer: PeerKey, number: Topic) -> bool {
        let member = self.members.get_mut(peer).filter(|member| member.theirs.contains_key(&number));
        member.map(|member| member.unopened.insert(number)).is_some()
    }

    pub fn has_unopened(&self, peer: PeerKey) -> bool {
        self.members.get(peer).is_some_and(|member| !member.unopened.is_empty())
    }

    pub fn next_unopened(&mut self, peer: PeerKey) -> Option<Topic> {
        self.members.get_mut(peer)?.unopened.pop_first()
    }
}
