//! Named topics: joining and leaving them, giving them state once they are used, and reading peers' numbers for them.

use std::time::Instant;

use animesh_wire::limits::MAX_MEMBERSHIPS;
use animesh_wire::mesh::Mesh;
use animesh_wire::pubsub::{Membership, Memberships, TopicId, TopicRole};
use animesh_wire::{Batch, ConnectionId, Hash, Lane, Message, NodeId, Object, Topic, TopicSpec};

use super::Gossip;
use crate::api::{Context, Verdict};
use crate::limits::{RETAINED_BYTES, RETAINED_TOPIC_BYTES};
use crate::peers::PeerKey;
use crate::topic::TopicState;
use crate::tuning::{INVALID, OPENED_AT_ONCE, QUEUE_BUSY, QUEUE_RETRY};

impl Gossip {
    /// Joins a named topic, changes our role in it, or leaves it. False if all topic numbers are taken.
    pub fn set_topic_role(&mut self, id: TopicId, role: TopicRole, now: Instant) -> bool {
        let before = self.named.number(id).and_then(|number| self.named.get(number));
        if before.map_or(TopicRole::None, |joined| joined.role) == role {
            return true;
        }
        let active = before.and_then(|joined| joined.index).map(usize::from);
        if self.named.set_role(id, role, self.shared.peers.keys()).is_none() {
            return false;
        }
        self.changed_at.get_or_insert(now);
        let Some(topic) = active else { return true };
        for peer in self.shared.peers.keys().to_vec() {
            self.topics[topic].on_disconnected(peer, &mut self.shared, now);
        }
        if role == TopicRole::None {
            let state = self.topics.swap_remove(topic);
            self.shared.remove_topic(state.spec.topic, state.recent.bytes);
            if let Some(moved) = self.topics.get(topic) {
                self.named.set_index(moved.spec.topic, topic);
            }
        } else {
            self.topics[topic].set_role(role);
        }
        true
    }

    /// Bounds the named topics that one peer shares with us. Further ones are not carried between us.
    pub fn set_max_peer_topics(&mut self, most: usize) {
        self.named.max_per_peer = most;
    }

    /// Spreads a batch of our own, on a topic that we have joined.
    pub fn publish_batch(&mut self, batch: Batch, cx: &mut Context) {
        let Some(topic) = self.named.number(batch.topic()).and_then(|number| self.activate(number, cx.now)) else {
            return;
        };
        let state = &mut self.topics[topic];
        if state.log.find_id(batch.id()).is_none() {
            state.publish(state.object(batch), &mut self.shared, cx);
            self.trim_recent(topic, cx.now);
        }
    }

    /// Spreads the accepted part of a batch that we were sent.
    pub fn relay_batch(&mut self, part: Batch, cx: &mut Context) {
        self.publish_batch(part.clone(), cx);
        if let Some(topic) = self.named.number(part.topic()).and_then(|number| self.index(number))
            && let Some((number, _)) = self.topics[topic].log.find_id(part.id())
        {
            self.topics[topic].recent.mark_sent(number);
        }
    }

    /// A topic's validator has rejected a message that `peer` sent, which costs it points if it is the `signer`.
    pub fn handle_rejection(&mut self, peer: ConnectionId, signer: NodeId, cx: &mut Context) {
        if cx.scores.node(peer) == Some(signer) {
            cx.scores.penalize_on(Some(Topic::FIRST_NAMED), peer, INVALID, "it published rejected messages", cx.now);
            self.handle_penalty(peer, cx);
        }
    }

    /// The answer to an [`Action::Validate`](crate::Action::Validate) of a batch.
    pub fn handle_batch_verdict(&mut self, topic: TopicId, id: Hash, verdict: Verdict, cx: &mut Context) {
        if let Some(number) = self.named.number(topic) {
            self.handle_verdict(number, id, verdict, cx);
            if let Some(topic) = self.index(number) {
                self.trim_recent(topic, cx.now);
            }
        }
    }

    /// The named topics that we have joined, with our role in each.
    pub fn joined(&self) -> impl Iterator<Item = (TopicId, TopicRole)> {
        self.named.memberships().map(|it| (it.id, it.role))
    }

    /// Each peer's role in each of them.
    pub fn members(&self) -> impl Iterator<Item = (TopicId, NodeId, TopicRole)> {
        self.shared.peers.keys().iter().flat_map(move |&peer| {
            self.named.shared_with(peer).map(move |(id, role)| (id, self.shared.peers[peer].node, role))
        })
    }

    /// The peers that subscribe to a named topic that we have joined.
    pub fn subscribers(&self, id: TopicId) -> impl Iterator<Item = ConnectionId> {
        let number = self.named.number(id);
        let subscribes = move |peer| number.is_some_and(|it| self.named.role_of(peer, it) == TopicRole::Subscriber);
        let peers = self.shared.peers.keys().iter().filter(move |&&peer| subscribes(peer));
        peers.map(|&peer| peer.id)
    }

    /// The batches that a named topic retains, oldest first.
    pub fn retained(&self, id: TopicId) -> impl Iterator<Item = &Batch> {
        self.active(id).into_iter().flat_map(|state| state.recent.batches())
    }

    /// The bytes that we have published on a named topic and sent to nobody, and the time of the oldest.
    pub fn unsent(&self, id: TopicId) -> Option<(usize, Instant)> {
        self.active(id)?.recent.unsent()
    }

    fn active(&self, id: TopicId) -> Option<&TopicState> {
        self.index(self.named.number(id)?).map(|topic| &self.topics[topic])
    }

    /// Keeps the retained batches within their bounds. When all topics hold too much, the largest pays.
    fn trim_recent(&mut self, topic: usize, now: Instant) {
        self.topics[topic].used_at = now;
        while self.topics[topic].recent.bytes > RETAINED_TOPIC_BYTES {
            self.topics[topic].drop_oldest_batch(&mut self.shared);
        }
        if self.shared.retained_bytes > RETAINED_BYTES
            && let Some(largest) = self.topics.iter_mut().max_by_key(|state| state.recent.bytes)
        {
            while self.shared.retained_bytes > RETAINED_BYTES && largest.drop_oldest_batch(&mut self.shared) {}
        }
    }

    /// The index of a joined topic, which gets its state if it has none.
    fn activate(&mut self, number: Topic, now: Instant) -> Option<usize> {
        let joined = self.named.get(number)?;
        if let Some(index) = joined.index {
            return Some(index.into());
        }
        let mut state = TopicState::new(TopicSpec::named(number), &self.hasher, now);
        state.set_role(joined.role);
        self.named.set_index(number, self.topics.len());
        self.topics.push(state);
        self.shared.add_topic(number, now);
        // The credits that each channel starts with make the peers activate the topic too.
        for peer in self.shared.peers.keys().to_vec() {
            if self.named.queue_opening(peer, number) {
                self.shared.peers.wake(peer, now);
            }
        }
        Some(self.topics.len() - 1)
    }

    /// Opens a topic's channel to a peer that has joined it, unless it is open.
    fn open(&mut self, peer: PeerKey, number: Topic, cx: &mut Context) -> Option<usize> {
        let role = Some(self.named.role_of(peer, number)).filter(|&role| role != TopicRole::None)?;
        let topic = self.activate(number, cx.now)?;
        let state = &mut self.topics[topic];
        state.used_at = cx.now;
        if !state.flow.contains(peer) {
            state.flow.on_connected(&self.shared.peers[peer]);
            state.flow.refill(peer, false, &mut self.shared);
            if role == TopicRole::Subscriber {
                self.subscribe(peer, topic, cx);
            }
        }
        Some(topic)
    }

    /// Opens a few of a peer's channels. Thousands at once would overflow its control lane.
    pub(super) fn open_some(&mut self, peer: PeerKey, cx: &mut Context) {
        if !self.named.has_unopened(peer) {
            return;
        }
        if self.shared.queued_bytes(peer, Lane::Control, cx) >= QUEUE_BUSY {
            return self.shared.peers.back_off(peer, cx.now);
        }
        for _ in 0..OPENED_AT_ONCE {
            let Some(number) = self.named.next_unopened(peer) else { return };
            self.open(peer, number, cx);
        }
        self.shared.peers.wake(peer, cx.now + QUEUE_RETRY);
    }

    /// Tells a new peer of all our named topics.
    pub(super) fn send_memberships(&mut self, peer: PeerKey) {
        self.send_changes();
        self.named.on_connected(peer);
        for topics in Vec::from_iter(self.named.memberships()).chunks(MAX_MEMBERSHIPS) {
            self.shared.send(peer, Message::Topics(Memberships { topics: topics.to_vec(), is_reply: false }));
        }
    }

    pub(super) fn send_changes(&mut self) {
        self.changed_at = None;
        for topics in std::mem::take(&mut self.named.changes).chunks(MAX_MEMBERSHIPS) {
            let peers = self.shared.peers.keys().iter().copied().filter(|&peer| self.named.has_feature(peer)).collect();
            self.shared.broadcast(peers, Message::Topics(Memberships { topics: topics.to_vec(), is_reply: false }));
        }
    }

    pub(super) fn on_memberships(&mut self, peer: PeerKey, message: Memberships, cx: &mut Context) {
        if !self.named.has_feature(peer) {
            return;
        }
        // The peer must know our numbers before we use them.
        self.send_changes();
        let mut answers = Vec::new();
        for &theirs in &message.topics {
            let Some(number) = self.named.number(theirs.id) else { continue };
            if message.is_reply && theirs.role != TopicRole::None && self.named.role_of(peer, number) != TopicRole::None
            {
                continue;
            }
            let active = self.index(number);
            self.named.remove(peer, number);
            if let Some(topic) = active {
                self.topics[topic].restart_channel(peer, &mut self.shared, cx.now);
            }
            if theirs.role == TopicRole::None {
                continue;
            }
            let ours = |role| Membership { id: theirs.id, number, role };
            if !self.named.add(peer, number, theirs) {
                // Or it would count on us for the topic.
                answers.push(ours(TopicRole::None));
                continue;
            }
            answers.extend(self.named.get(number).filter(|_| !message.is_reply).map(|joined| ours(joined.role)));
            if active.is_some() {
                self.named.queue_opening(peer, number);
            }
        }
        if !answers.is_empty() || !message.is_reply && message.topics.is_empty() {
            self.shared.send(peer, Message::Topics(Memberships { topics: answers, is_reply: true }));
        }
        self.open_some(peer, cx);
    }

    /// Puts our number for a named topic in place of the peer's. `None` if the message is not for us.
    pub(super) fn translate(&mut self, peer: PeerKey, mut message: Message, cx: &mut Context) -> Option<Message> {
        let (topic, id) = match &mut message {
            Message::Gossip { object: Object::Batch { topic, batch, .. }, .. } => (topic, Some(batch.topic())),
            Message::Credits { topic, .. }
            | Message::Mesh(Mesh::Graft(topic) | Mesh::Prune(topic) | Mesh::Follow(topic) | Mesh::Rely(topic)) => {
                (topic, None)
            }
            Message::Mesh(Mesh::Update(update)) => (&mut update.topic, None),
            _ => return Some(message),
        };
        if !topic.is_named() {
            return Some(message);
        }
        *topic = id.map_or_else(|| self.named.translate(peer, *topic), |id| self.named.number(id))?;
        let number = *topic;
        self.open(peer, number, cx)?;
        if self.named.get(number)?.role == TopicRole::Publisher {
            // What the peer sent while we still subscribed.
            match &mut message {
                Message::Mesh(Mesh::Update(update)) => (update.have, update.coming) = Default::default(),
                Message::Credits { .. } => {}
                _ => return None,
            }
        }
        Some(message)
    }
}
