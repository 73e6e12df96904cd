//! The way from each event to the machines that deal with it.

mod membership;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_wire::mesh::{Mesh, Update};
use animesh_wire::{
    Address, Bye, ByeCode, ConnectionId, Features, Hash, Item, Message, Object, Propagation, RelayHint, Topic,
    TopicSpec,
};
use foldhash::fast::FixedState;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::Map;
use crate::api::{Action, Config, Context, Pressure, Stats, TopicReport, Usage, Verdict};
use crate::estimates::{Estimates, PerTopic};
use crate::keys::SenderKeys;
use crate::latest::Latest;
use crate::limits::{MAX_OVERSPENT, MAX_REQUEST_TIMEOUT};
use crate::mesh::{MeshEvent, Role};
use crate::named::NamedTopics;
use crate::peers::{PeerKey, Peers};
use crate::score::{Penalty, Standing};
use crate::shared::Shared;
use crate::topic::TopicState;
use crate::tuning::{EXCESS, HEARTBEAT, IN_USE_FOR, INVALID};
use crate::validation::Validator;

/// The reason in our PAUSE. The specification assigns none.
const BUSY: u8 = 1;

/// One endpoint's gossip. It has no socket, clock or thread, and the same seed and events give the same actions.
///
/// # Driving it
///
/// 1. Pass on what the network does, with the `handle_` methods. A connection goes to
///    [`Scores::handle_connected`](crate::Scores::handle_connected) before it comes here.
/// 2. Pass on what the node does, with [`publish`](Self::publish), [`announce`](Self::announce),
///    [`settle`](Self::settle), [`refetch`](Self::refetch) and [`set_pressure`](Self::set_pressure). Named topics have
///    [`set_topic_role`](Self::set_topic_role) and [`publish_batch`](Self::publish_batch).
/// 3. After each call, carry out the actions of [`poll_action`](Self::poll_action) in order, and the bans of
///    [`Scores::poll_ban`](crate::Scores::poll_ban).
/// 4. Call [`handle_timeout`](Self::handle_timeout) at the time that [`poll_timeout`](Self::poll_timeout) gives, which
///    any call may move.
pub struct Gossip {
    shared: Shared,
    /// Those of the configuration, in its order, and then the active named ones. A `usize` called `topic` is an index
    /// into this.
    topics: Vec<TopicState>,
    /// How many are of the configuration.
    configured: usize,
    latest: Vec<Latest>,
    named: NamedTopics,
    /// When we joined or left a named topic, if peers have not been told yet.
    changed_at: Option<Instant>,
    hasher: FixedState,
    next_heartbeat: Instant,
}

impl Gossip {
    /// A machine with no peers. Peers must not know the `seed`: it keys the tables and picks the mesh.
    pub fn new(config: Config, seed: u64, now: Instant) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let hasher = FixedState::with_seed(rng.random());
        let mut this = Self {
            topics: Vec::new(),
            configured: 0,
            latest: Vec::new(),
            named: NamedTopics::new(hasher.clone()),
            changed_at: None,
            hasher: hasher.clone(),
            next_heartbeat: now + HEARTBEAT.mul_f32(rng.random()),
            shared: Shared {
                peers: Peers::new(hasher.clone(), now),
                validator: Validator::new(hasher.clone()),
                unapplied: Map::with_hasher(hasher.clone()),
                estimates: PerTopic::new(Estimates::new(now), hasher),
                keys: SenderKeys::default(),
                rng,
                actions: VecDeque::new(),
                stats: Stats::default(),
                retained_bytes: 0,
            },
        };
        this.configure(config, now);
        this
    }

    /// Replaces the configuration of a machine that has had no peer yet.
    pub fn configure(&mut self, Config { topics }: Config, now: Instant) {
        let summary_of = |topic| topics.iter().position(|spec| spec.propagation == Propagation::SummaryOf(topic));
        let latest = topics.iter().enumerate().filter(|(_, spec)| spec.propagation == Propagation::Latest);
        self.latest = latest.map(|(topic, spec)| Latest::new(topic, summary_of(spec.topic))).collect();
        self.topics.splice(..self.configured, topics.iter().map(|&spec| TopicState::new(spec, &self.hasher, now)));
        self.configured = topics.len();
        for (index, state) in self.topics.iter().enumerate() {
            self.named.set_index(state.spec.topic, index);
        }
    }

    fn index(&self, topic: Topic) -> Option<usize> {
        if topic.is_named() {
            return self.named.get(topic)?.index.map(usize::from);
        }
        self.topics[..self.configured].iter().position(|state| state.spec.topic == topic)
    }

    /// The index of a topic that exists on this connection.
    fn index_for(&self, peer: PeerKey, topic: Topic) -> Option<usize> {
        self.index(topic).filter(|&topic| self.topics[topic].flow.contains(peer))
    }

    fn is_pulled(&self, topic: usize) -> bool {
        self.topics[topic].spec.propagation == Propagation::Pull
    }

    /// A connection is ready, with these agreed `features`.
    pub fn handle_connected(&mut self, id: ConnectionId, features: Features, outbound: bool, cx: &mut Context) {
        let Some(node) = cx.scores.node(id) else { return };
        let peer = self.shared.peers.add(id, node, features, outbound, cx.now);
        self.shared.peers[peer].standing = cx.scores.standing(id, cx.now).min(Standing::Quarantined);
        let (mut topics, mut paused) = (Vec::new(), Vec::new());
        let is_carried = |spec: &TopicSpec| features.has(spec.feature) && !features.has(Features::NO_CHAIN);
        for state in self.topics[..self.configured].iter_mut().filter(|state| is_carried(&state.spec)) {
            state.flow.on_connected(&self.shared.peers[peer]);
            topics.push(state.spec.topic);
            paused.extend((state.flow.pressure == Pressure::Paused).then_some(state.spec.topic));
        }
        if !paused.is_empty() {
            self.shared.send(peer, Message::Pause { topics: paused, reason: BUSY });
        }
        if !topics.is_empty() {
            self.shared.send(peer, Message::Subscribe(topics));
        }
        for state in self.topics.iter_mut().filter(|state| state.flow.contains(peer)) {
            state.flow.refill(peer, false, &mut self.shared);
        }
        if features.has(Features::TOPICS | Features::MESH) {
            self.send_memberships(peer);
        }
    }

    /// A connection has ended. What we had requested of it is requested of others.
    pub fn handle_disconnected(&mut self, id: ConnectionId, now: Instant) {
        let Some(peer) = self.shared.peers.key(id) else { return };
        for state in &mut self.topics {
            state.on_disconnected(peer, &mut self.shared, now);
        }
        for latest in &mut self.latest {
            latest.on_disconnected(peer);
        }
        self.named.on_disconnected(peer);
        self.shared.peers.remove(peer);
    }

    /// A round trip was measured.
    pub fn handle_rtt(&mut self, id: ConnectionId, rtt: Duration) {
        if let Some(peer) = self.shared.peers.key(id) {
            self.shared.peers[peer].on_rtt(rtt);
        }
    }

    /// The public key of a recent sender, with which the driver makes a [`Message::Keyless`] a [`Message::Gossip`].
    pub fn sender_key(&self, sender: Address) -> Option<Arc<[u8]>> {
        self.shared.keys.get(sender)
    }

    /// A peer has asked for a whole transaction. If we have just relayed it, we guessed wrong that the peer has its key,
    /// and other guesses are likely to be wrong too.
    pub fn handle_tx_request(&mut self, id: ConnectionId, tx: Hash, now: Instant) {
        if let (Some(peer), Some(log)) =
            (self.shared.peers.key(id), self.index(Topic::TXS).map(|it| &self.topics[it].log))
            && log.find_id(tx).is_some_and(|(_, entry)| log.age(entry, now) < MAX_REQUEST_TIMEOUT)
        {
            self.shared.peers[peer].forget_keys(now);
        }
    }

    /// A message came. Those that are not about our topics are ignored. One that is still keyless is asked for whole.
    pub fn handle_message(&mut self, id: ConnectionId, message: Message, cx: &mut Context) {
        let Some(peer) = self.shared.peers.key(id) else { return };
        self.shared.peers[peer].is_active = true;
        let Some(message) = self.translate(peer, message, cx) else { return };
        if let Some(topic) = message.charged_topic() {
            let Some(topic) = self.index_for(peer, topic) else { return };
            if self.charge(peer, topic, cx) {
                match message {
                    Message::Gossip { object, hint } if self.is_pulled(topic) => {
                        self.on_object(peer, topic, object, Some(hint), cx)
                    }
                    Message::Keyless { tx, .. } if self.is_pulled(topic) => {
                        let result = self.topics[topic].on_keyless(peer, &tx, &mut self.shared, cx);
                        self.penalize_if(result, peer, topic, cx);
                        self.flush(peer, topic, false, cx);
                    }
                    message => self.deliver(peer, topic, message),
                }
                self.topics[topic].flow.schedule_refill(peer, &mut self.shared.peers, cx.now);
            }
            return;
        }
        match message {
            Message::Inv { kind, hashes } => match kind.topic().and_then(|topic| self.index_for(peer, topic)) {
                Some(topic) if self.is_pulled(topic) => {
                    let ids = hashes.into_iter().map(|id| (id.into(), Some(id)));
                    let result = self.topics[topic].on_have(peer, ids, &mut self.shared, cx);
                    self.penalize_if(result, peer, topic, cx);
                    self.flush(peer, topic, false, cx);
                }
                Some(topic) => self.deliver(peer, topic, Message::Inv { kind, hashes }),
                None => {}
            },
            Message::Data { items, .. } => {
                for item in items {
                    if let Item::Object(object) = item
                        && let Some(topic) = self.index_for(peer, object.topic()).filter(|&topic| self.is_pulled(topic))
                    {
                        self.on_object(peer, topic, object, None, cx);
                    }
                }
            }
            Message::NotFound { kind, hashes } => {
                if let Some(topic) = kind.topic().and_then(|topic| self.index(topic)).filter(|&it| self.is_pulled(it)) {
                    let ids = hashes.into_iter().map(Into::into);
                    self.topics[topic].puller.on_not_found(peer, ids, &mut self.shared.peers, cx.now);
                    self.flush(peer, topic, false, cx);
                }
            }
            Message::Subscribe(topics) => self.for_each(peer, &topics, |this, it| this.on_subscribe(peer, it, cx)),
            Message::Unsubscribe(topics) => self.for_each(peer, &topics, |this, it| this.on_unsubscribe(peer, it, cx)),
            Message::Pause { topics, .. } => self.for_each(peer, &topics, |this, it| this.on_pause(peer, it, true, cx)),
            Message::Resume(topics) => self.for_each(peer, &topics, |this, it| this.on_pause(peer, it, false, cx)),
            Message::Credits { topic, credits } => {
                if let Some(topic) = self.index_for(peer, topic) {
                    self.topics[topic].flow.on_credits(peer, credits);
                    self.flush(peer, topic, false, cx);
                }
            }
            Message::Mesh(message) if self.shared.peers[peer].supports_mesh => self.on_mesh(peer, message, cx),
            Message::Topics(message) => self.on_memberships(peer, message, cx),
            _ => {}
        }
    }

    /// Calls `handle` once for each of our topics that a peer has listed, while the peer is connected.
    fn for_each(&mut self, peer: PeerKey, listed: &[Topic], mut handle: impl FnMut(&mut Self, usize)) {
        for topic in 0..self.configured {
            if self.topics[topic].flow.contains(peer) && listed.contains(&self.topics[topic].spec.topic) {
                handle(self, topic);
            }
        }
    }

    /// DATA, which has no `hint`, takes no credit, and so counts only if the object is wanted.
    fn on_object(&mut self, peer: PeerKey, topic: usize, object: Object, hint: Option<RelayHint>, cx: &mut Context) {
        let (state, short) = (&mut self.topics[topic], object.id().into());
        let is_requested = state.puller.on_object(peer, short, object.size(), &mut self.shared, cx);
        if is_requested || hint.is_some() || state.puller.wants(short) {
            let result = state.on_object(peer, object, hint, &mut self.shared, cx);
            self.penalize_if(result, peer, topic, cx);
        }
        if is_requested {
            self.topics[topic].puller.requeue(&[short], &mut self.shared.peers, cx.now);
            self.topics[topic].request_more(peer, &mut self.shared, cx);
        }
    }

    fn deliver(&mut self, peer: PeerKey, topic: usize, message: Message) {
        if let Some(id) = message.object_id() {
            self.topics[topic].count_delivery(id);
        }
        let id = if let Message::Inv { hashes, .. } = &message { hashes.last().copied() } else { message.object_id() };
        if let (Some(id), Some(latest)) = (id, carrying(&mut self.latest, topic)) {
            latest.on_have(peer, id);
        }
        self.shared.actions.push_back(Action::Deliver { from: peer.id, message });
    }

    fn on_subscribe(&mut self, peer: PeerKey, topic: usize, cx: &mut Context) {
        if !self.topics[topic].flow.channels[peer].subscribed && self.allows_control(peer, cx) {
            self.subscribe(peer, topic, cx);
        }
    }

    fn subscribe(&mut self, peer: PeerKey, topic: usize, cx: &mut Context) {
        self.topics[topic].flow.channels[peer].subscribed = true;
        self.topics[topic].mesh.on_subscribe(peer, &mut self.shared, cx);
        self.drain_mesh(topic, cx);
        if let Some(latest) = carrying(&mut self.latest, topic) {
            latest.on_subscription(&self.shared.peers[peer], topic, true);
        }
        self.set_role(peer, topic, self.topics[topic].mesh.role(peer), cx);
    }

    fn on_unsubscribe(&mut self, peer: PeerKey, topic: usize, cx: &mut Context) {
        let state = &mut self.topics[topic];
        state.flow.channels[peer].subscribed = false;
        state.responder.remove(peer);
        state.mesh.on_unsubscribe(peer);
        if let Some(latest) = carrying(&mut self.latest, topic) {
            latest.on_subscription(&self.shared.peers[peer], topic, false);
        }
        self.drain_mesh(topic, cx);
    }

    fn on_pause(&mut self, peer: PeerKey, topic: usize, paused: bool, cx: &mut Context) {
        self.topics[topic].flow.channels[peer].paused = paused;
        if self.topics[topic].spec.topic == Topic::TXS {
            self.shared.peers[peer].forget_keys(cx.now);
        }
        self.flush(peer, topic, false, cx);
    }

    fn on_mesh(&mut self, peer: PeerKey, message: Mesh, cx: &mut Context) {
        let topic = match message {
            Mesh::Update(update) => return self.on_update(peer, *update, cx),
            Mesh::Graft(topic) | Mesh::Prune(topic) | Mesh::Follow(topic) | Mesh::Rely(topic) => topic,
        };
        // A peer may share thousands of named topics. The rate at which it is read bounds their control.
        let is_allowed = topic.is_named() || self.allows_control(peer, cx);
        let (true, Some(topic)) = (is_allowed, self.index_for(peer, topic)) else { return };
        let mesh = &mut self.topics[topic].mesh;
        match message {
            Mesh::Graft(_) => {
                let result = mesh.on_graft(peer, &mut self.shared, cx);
                self.penalize_if(result, peer, topic, cx);
            }
            Mesh::Prune(_) => mesh.on_prune(peer, cx.now),
            _ => mesh.on_follow(peer, matches!(message, Mesh::Rely(_))),
        }
        self.drain_mesh(topic, cx);
    }

    fn on_update(&mut self, peer: PeerKey, update: Update, cx: &mut Context) {
        let Update { topic, credits, have, coming, want, skip, gone, routes, trusts_trees } = update;
        let Some(topic) = self.index_for(peer, topic).filter(|&topic| self.is_pulled(topic)) else { return };
        let state = &mut self.topics[topic];
        state.flow.on_credits(peer, credits);
        state.trees.on_update(peer, routes, trusts_trees, cx.now);
        state.on_coming(peer, &coming, &mut self.shared, cx.now);
        let result = state.on_have(peer, have.into_iter().map(|short| (short, None)), &mut self.shared, cx);
        self.penalize_if(result, peer, topic, cx);
        if self.shared.peers.contains(peer) {
            let state = &mut self.topics[topic];
            state.puller.on_not_found(peer, gone.into_iter(), &mut self.shared.peers, cx.now);
            state.on_skip(peer, skip, &mut self.shared);
            let result = state.on_want(peer, want, &self.shared, cx.now);
            self.penalize_if(result, peer, topic, cx);
            self.flush(peer, topic, false, cx);
        }
    }

    fn drain_mesh(&mut self, topic: usize, cx: &mut Context) {
        while let Some(event) = self.topics[topic].mesh.poll_event() {
            match event {
                MeshEvent::Send(peer, message) => self.shared.send(peer, Message::Mesh(message)),
                MeshEvent::RoleChanged(peer, role) => self.set_role(peer, topic, role, cx),
            }
        }
    }

    fn set_role(&mut self, peer: PeerKey, topic: usize, role: Role, cx: &mut Context) {
        self.topics[topic].set_peer_role(peer, role, &mut self.shared, cx);
        if role.subscribed {
            self.flush(peer, topic, false, cx);
        }
    }

    /// Sends what is due on one topic, if the peer is still connected.
    fn flush(&mut self, peer: PeerKey, topic: usize, heartbeat: bool, cx: &mut Context) {
        if !self.topics[topic].flow.contains(peer) {
            return;
        }
        if let Some(latest) = carrying(&mut self.latest, topic) {
            latest.flush(peer, &mut self.topics, &mut self.shared, cx);
            self.topics[topic].flow.refill(peer, false, &mut self.shared);
        } else {
            self.topics[topic].flush(peer, heartbeat, &mut self.shared, cx);
        }
    }

    /// A message did not decode. It costs the credits of the topic that it was `charged` to, if that could be told.
    pub fn handle_malformed(&mut self, id: ConnectionId, charged: Option<Topic>, cx: &mut Context) {
        let Some(peer) = self.shared.peers.key(id) else { return };
        let topic = charged.and_then(|topic| self.index_for(peer, topic));
        if let Some(topic) = topic
            && self.charge(peer, topic, cx)
        {
            self.topics[topic].flow.schedule_refill(peer, &mut self.shared.peers, cx.now);
        }
        self.penalize(Penalty(INVALID, "it sent messages that do not decode"), peer, topic, cx);
    }

    /// Charges a peer for a message. One that it had no credit for is to be dropped.
    fn charge(&mut self, peer: PeerKey, topic: usize, cx: &mut Context) -> bool {
        if self.topics[topic].flow.charge(&self.shared.peers[peer], cx.now) {
            return true;
        }
        let is_too_often = self.shared.peers[peer].overspend();
        self.penalize(Penalty(EXCESS, "it sent without credit"), peer, Some(topic), cx);
        if is_too_often && self.shared.peers.contains(peer) {
            let topic = self.topics[topic].spec.topic;
            let reason = format!("{MAX_OVERSPENT} messages were sent without credit, the last on {topic}");
            self.handle_disconnected(peer.id, cx.now);
            self.shared.actions.push_back(Action::Close(peer.id, Bye::new(ByeCode::RATE_LIMIT, reason)));
        }
        false
    }

    fn allows_control(&mut self, peer: PeerKey, cx: &mut Context) -> bool {
        let is_allowed = self.shared.peers[peer].allows_control(cx.now);
        if !is_allowed {
            self.penalize(Penalty(EXCESS, "it flooded us with subscriptions or grafts"), peer, None, cx);
        }
        is_allowed
    }

    fn penalize_if(&mut self, result: Result<(), Penalty>, peer: PeerKey, topic: usize, cx: &mut Context) {
        if let Err(penalty) = result {
            self.penalize(penalty, peer, Some(topic), cx);
        }
    }

    /// The peer may be banned, and so gone, afterwards.
    fn penalize(&mut self, Penalty(points, reason): Penalty, peer: PeerKey, topic: Option<usize>, cx: &mut Context) {
        if self.shared.peers.contains(peer) {
            cx.scores.penalize_on(topic.map(|topic| self.topics[topic].spec.topic), peer.id, points, reason, cx.now);
            self.handle_penalty(peer.id, cx);
        }
    }

    /// A peer has lost score. If it is greylisted it leaves the mesh, and if it is banned it is forgotten.
    pub fn handle_penalty(&mut self, id: ConnectionId, cx: &mut Context) {
        let (Some(peer), standing) = (self.shared.peers.key(id), cx.scores.standing(id, cx.now)) else { return };
        self.shared.peers[peer].standing = standing;
        match standing {
            Standing::Good => {}
            Standing::Greylisted | Standing::Quarantined => {
                for topic in 0..self.topics.len() {
                    if !self.topics[topic].flow.contains(peer) {
                        continue;
                    }
                    if standing == Standing::Quarantined {
                        self.topics[topic].puller.remove(peer, &mut self.shared.peers, cx.now);
                    }
                    self.topics[topic].mesh.demote(peer, cx.now);
                    self.drain_mesh(topic, cx);
                }
            }
            Standing::Banned => self.handle_disconnected(id, cx.now),
        }
    }

    /// The answer to an [`Action::Validate`].
    pub fn handle_verdict(&mut self, topic: Topic, id: Hash, verdict: Verdict, cx: &mut Context) {
        let (Some(index), Some(candidate)) = (self.index(topic), self.shared.validator.finish(topic, id, cx.now))
        else {
            return;
        };
        let (peer, node) = (candidate.from, candidate.node);
        match self.topics[index].on_verdict(candidate, verdict, &mut self.shared, cx) {
            Err(Penalty(points, _)) if !self.shared.peers.contains(peer) => {
                cx.scores.penalize_node(Some(topic), node, points, cx.now)
            }
            result => self.penalize_if(result, peer, index, cx),
        }
        self.topics[index].flow.schedule_refill(peer, &mut self.shared.peers, cx.now);
        for (peer, topic) in self.shared.validator.take_unblocked(topic) {
            if let Some(topic) = self.index(topic)
                && self.topics[topic].puller.unblock(peer)
            {
                self.flush(peer, topic, false, cx);
            }
        }
    }

    /// Spreads an object that the node vouches for. A latest value also [settles](Self::settle) what it names, and has
    /// the objects that got [`Verdict::Retry`] validated again.
    pub fn publish(&mut self, object: Object, cx: &mut Context) {
        let Some(topic) = self.index(object.topic()) else { return };
        let propagation = self.topics[topic].spec.propagation;
        if let Some(latest) = carrying(&mut self.latest, topic) {
            latest.publish(topic, object.clone(), &mut self.topics, &mut self.shared, cx);
        }
        match propagation {
            Propagation::Pull => self.topics[topic].publish(object, &mut self.shared, cx),
            Propagation::Flood => self.topics[topic].announce(&[object.id()], &mut self.shared, cx),
            Propagation::Latest => {
                self.settle(&object, cx.now);
                self.shared.validator.retry_all(&mut self.shared.actions, cx.now);
            }
            Propagation::SummaryOf(_) => {}
        }
    }

    /// Announces objects that the host holds, to everyone and without pushing them: most peers may well have them.
    pub fn announce(&mut self, topic: Topic, ids: &[Hash], cx: &mut Context) {
        if let Some(topic) = self.index(topic).filter(|&topic| !self.topics[topic].spec.propagation.is_latest_only()) {
            self.topics[topic].announce(ids, &mut self.shared, cx);
        }
    }

    /// Nobody needs the objects that `object` [settles](Object::settles) from us, and we need them from nobody.
    pub fn settle(&mut self, object: &Object, now: Instant) {
        for (topic, ids) in object.settles() {
            let Some(topic) = self.index(topic) else { continue };
            for &id in ids {
                self.topics[topic].log.mark_settled(id, now);
                self.topics[topic].puller.finish(id, 0, &mut self.shared.peers, now);
            }
        }
    }

    /// Fetches objects that the node dropped or deferred, in this order and ahead of what is announced. Peers are asked
    /// one at a time: those known to have had the object, or else all. One that does not have it loses no score.
    pub fn refetch(&mut self, topic: Topic, ids: &[Hash], cx: &mut Context) {
        if let Some(topic) = self.index(topic).filter(|&topic| self.is_pulled(topic)) {
            self.topics[topic].refetch(ids, &mut self.shared, cx);
        }
    }

    /// Says how much of a topic we can take. Latest values are never held back.
    pub fn set_pressure(&mut self, topic: Topic, pressure: Pressure, cx: &mut Context) {
        let Some(state) = self.index(topic).map(|topic| &mut self.topics[topic]) else { return };
        if state.spec.propagation.is_latest_only() || state.flow.pressure == pressure {
            return;
        }
        let before = std::mem::replace(&mut state.flow.pressure, pressure);
        let peers: Vec<_> =
            self.shared.peers.keys().iter().copied().filter(|&peer| state.flow.contains(peer)).collect();
        if pressure == Pressure::Paused {
            self.shared.broadcast(peers.clone(), Message::Pause { topics: vec![topic], reason: BUSY });
        } else if before == Pressure::Paused {
            self.shared.broadcast(peers.clone(), Message::Resume(vec![topic]));
        }
        for peer in peers {
            state.flush(peer, false, &mut self.shared, cx);
        }
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        if cx.now >= self.next_heartbeat {
            self.next_heartbeat = cx.now + HEARTBEAT;
            self.heartbeat(cx);
        }
        self.send_changes();
        while let Some(peer) = self.shared.peers.pop_due(cx.now) {
            for topic in 0..self.configured {
                self.flush(peer, topic, false, cx);
            }
            // Named topics share their lanes, so none may always be the first to fill them.
            let named = self.configured..self.topics.len();
            let first = if named.len() > 1 { self.shared.rng.random_range(named.clone()) } else { named.start };
            for topic in (first..named.end).chain(named.start..first) {
                if cx.now < self.topics[topic].used_at + IN_USE_FOR {
                    self.flush(peer, topic, false, cx);
                }
            }
            self.open_some(peer, cx);
        }
    }

    fn heartbeat(&mut self, cx: &mut Context) {
        self.shared.validator.heartbeat(cx.now);
        for key in self.shared.peers.keys().to_vec() {
            let peer = &mut self.shared.peers[key];
            if peer.standing != Standing::Good {
                peer.standing = cx.scores.standing(key.id, cx.now).min(peer.standing);
            }
            peer.heartbeat(cx.now);
            for topic in 0..self.topics.len() {
                let state = &mut self.topics[topic];
                let result = state.puller.check_promises(key, &state.log, &mut self.shared.peers, cx);
                self.penalize_if(result, key, topic, cx);
            }
            for topic in 0..self.topics.len() {
                if self.topics[topic].flow.contains(key) {
                    self.topics[topic].flow.refill(key, true, &mut self.shared);
                    self.flush(key, topic, true, cx);
                }
            }
        }
        for topic in 0..self.topics.len() {
            let state = &mut self.topics[topic];
            state.heartbeat(&mut self.shared, cx.now);
            state.mesh.heartbeat(&mut self.shared, cx);
            self.drain_mesh(topic, cx);
        }
    }

    /// When [`Self::handle_timeout`] is next due. With no peers and nothing to forget, never.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let is_idle = self.shared.peers.keys().is_empty() && self.usage() == Usage::default();
        let heartbeat = (!is_idle).then_some(self.next_heartbeat);
        [heartbeat, heartbeat.and(self.shared.peers.next_timer()), self.changed_at].into_iter().flatten().min()
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.shared.actions.is_empty() {
            self.shared.unapplied.clear();
        }
        self.shared.actions.pop_front()
    }

    /// Whether a peer is in a topic's mesh.
    pub fn is_in_mesh(&self, id: ConnectionId, topic: Topic) -> bool {
        self.shared
            .peers
            .key(id)
            .zip(self.index(topic))
            .is_some_and(|(peer, it)| self.topics[it].mesh.role(peer).in_mesh)
    }

    /// What has happened since the start.
    pub fn stats(&self) -> Stats {
        self.shared.stats
    }

    /// The counts and credits of each topic of the configuration.
    pub fn topic_reports(&self) -> Vec<(Topic, TopicReport)> {
        self.topics[..self.configured].iter().map(|state| (state.spec.topic, state.report())).collect()
    }

    /// What is held now.
    pub fn usage(&self) -> Usage {
        let (validating_bytes, parked_bytes) = self.shared.validator.bytes();
        let sum = |count: fn(&TopicState) -> usize| self.topics.iter().map(count).sum();
        Usage {
            wanted: sum(|state| state.puller.len()),
            seen: sum(|state| state.log.len()),
            trees: sum(|state| state.trees.len()),
            validating_bytes,
            parked_bytes,
            retained_bytes: self.shared.retained_bytes,
        }
    }
}

fn carrying(latest: &mut [Latest], topic: usize) -> Option<&mut Latest> {
    latest.iter_mut().find(|latest| latest.carries(topic))
}
