//! The machine's state, and the way from each event to the part that deals with it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_wire::mesh::{Mesh, Update};
use animesh_wire::{Bye, ByeCode, ConnectionId, Features, Hash, Item, Message, NodeId, Object, Topic};
use foldhash::fast::FixedState;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::blocks::Tip;
use crate::counts::Counts;
use crate::intake::{Checks, Route};
use crate::limits::{BAN_TIME, MAX_PATIENCE};
use crate::link::{ByTopic, LOGGED, Link, POOLED, Timers};
use crate::log::Log;
use crate::offers::Wants;
use crate::pace::{Mean, Meter};
use crate::score::Scores;
use crate::tuning::{BLOCK_WINDOW, HEARTBEAT, INVALID};
use crate::{Action, Config, Host, Map, PeerReport, Pressure, Standing, Stats, Usage};

/// The reason in our PAUSE. The specification assigns none.
const BUSY: u8 = 1;

/// What comes with every event.
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a> {
    pub host: &'a dyn Host,
    pub now: Instant,
}

/// What is kept for one topic.
pub(crate) struct Feeds {
    pub log: Log,
    /// The peers that have a [`Feed`](crate::link::Feed). Work for an object is in proportion to these.
    pub audience: Vec<ConnectionId>,
    /// The last list of pending ids, the log's end when it was made, and the time.
    pub pending: Option<(Arc<[Hash]>, u64, Instant)>,
    pub mesh: Vec<ConnectionId>,
    /// The peers that we chose to follow.
    pub followed: Vec<ConnectionId>,
}

/// One node's gossip. After each call, take the actions from [`Self::poll_action`] and look at [`Self::poll_timeout`].
pub struct Gossip {
    pub(crate) config: Config,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) born: Instant,
    pub(crate) links: Map<ConnectionId, Box<Link>>,
    /// The keys of `links`, oldest first.
    pub(crate) peers: Vec<ConnectionId>,
    pub(crate) topics: ByTopic<Feeds>,
    pub(crate) wants: ByTopic<Wants>,
    pub(crate) pressure: ByTopic<Pressure>,
    pub(crate) checks: Checks,
    pub(crate) scores: Scores,
    pub(crate) tip: Option<Tip>,
    /// The links that an object crosses to reach us.
    pub(crate) depth: Mean,
    /// The seconds that a pull takes beyond the round trip.
    pub(crate) lag: Mean,
    /// The bytes of new objects.
    pub(crate) traffic: Meter,
    pub(crate) timers: Timers,
    pub(crate) next_heartbeat: Instant,
    pub(crate) actions: VecDeque<Action>,
    pub(crate) stats: Stats,
    pub(crate) counts: Counts,
}

impl Gossip {
    /// A machine with no peers. Peers must not know the `seed`: it keys the tables and picks the mesh.
    pub fn new(config: Config, seed: u64, now: Instant) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let hasher = FixedState::with_seed(rng.random());
        Self {
            config,
            born: now,
            links: Map::with_hasher(hasher.clone()),
            peers: Vec::new(),
            topics: ByTopic::new(|_| Feeds {
                log: Log::new(hasher.clone(), now),
                audience: Vec::new(),
                pending: None,
                mesh: Vec::new(),
                followed: Vec::new(),
            }),
            wants: ByTopic::new(|_| Wants::new(hasher.clone())),
            pressure: ByTopic::default(),
            checks: Checks::new(hasher.clone()),
            scores: Scores::new(hasher),
            tip: None,
            depth: Mean::guess(0.0),
            lag: Mean::guess(0.1),
            traffic: Meter::new(now),
            timers: Timers::default(),
            next_heartbeat: now + HEARTBEAT.mul_f32(rng.random()),
            actions: VecDeque::new(),
            stats: Stats::default(),
            counts: Counts::default(),
            rng,
        }
    }

    /// A connection is ready, with these agreed `features`.
    pub fn handle_connected(
        &mut self,
        peer: ConnectionId,
        node: NodeId,
        features: Features,
        outbound: bool,
        now: Instant,
    ) {
        let mut link = Box::new(Link::new(peer, node, features, outbound, now));
        link.standing = self.scores.connect(node, now).min(Standing::Quarantined);
        let topics: Vec<_> = self.config.topics.iter().copied().filter(|&topic| link.knows(topic)).collect();
        let paused: Vec<_> = topics.iter().copied().filter(|&topic| self.pressure[topic] == Pressure::Paused).collect();
        if !paused.is_empty() {
            self.send(peer, Message::Pause { topics: paused, reason: BUSY });
        }
        if !topics.is_empty() {
            self.send(peer, Message::Subscribe(topics));
        }
        if link.meshes {
            link.channels[Topic::BLOCKS].window.size = BLOCK_WINDOW;
        }
        self.links.insert(peer, link);
        self.peers.push(peer);
        self.refill(peer, Topic::BLOCKS, false);
    }

    /// A connection has ended. What we had asked of it is asked of others.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, host: &dyn Host, now: Instant) {
        let turn = Turn { host, now };
        for topic in Topic::ALL {
            self.unsubscribe(peer, topic, turn);
        }
        let Some(mut link) = self.links.remove(&peer) else { return };
        self.peers.retain(|&other| other != peer);
        self.scores.disconnect(link.node, now);
        for topic in POOLED {
            if let Some(pulls) = link.channels[topic].pulls.take() {
                self.abandon(peer, topic, *pulls, turn);
            }
        }
    }

    /// A round trip was measured.
    pub fn handle_rtt(&mut self, peer: ConnectionId, rtt: Duration) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.measure(rtt.min(MAX_PATIENCE));
            link.pulse.heard = true;
        }
    }

    /// A message came. Those that are not about gossip are ignored.
    pub fn handle_message(&mut self, peer: ConnectionId, message: Message, host: &dyn Host, now: Instant) {
        let turn = Turn { host, now };
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.pulse.heard = true;
        let known = |topics: Vec<Topic>| Topic::ALL.map(|t| Some(t).filter(|&t| topics.contains(&t) && link.knows(t)));
        if let Some(topic) = message.charged_topic() {
            if link.knows(topic) && self.charge(peer, topic, turn) {
                match message {
                    _ if !self.config.topics.contains(&topic) && topic == Topic::BLOBS => {}
                    Message::Gossip { object, hint } if POOLED.contains(&topic) => {
                        self.receive(peer, object, Route::Gossip(hint), turn);
                    }
                    message => self.deliver(peer, message),
                }
                self.plan_refill(peer, topic, now);
            }
            return;
        }
        match message {
            Message::Inv { kind, hashes } => match kind.topic().filter(|&topic| link.knows(topic)) {
                Some(topic) if POOLED.contains(&topic) => {
                    self.offered(peer, topic, hashes.into_iter().map(|id| (id.into(), Some(id))), turn);
                    self.attend(peer, topic, turn);
                }
                Some(_) => self.deliver(peer, Message::Inv { kind, hashes }),
                None => {}
            },
            Message::Data { items, .. } => {
                for item in items {
                    if let Item::Object(object @ (Object::Tx(_) | Object::Share(_))) = item {
                        self.receive(peer, object, Route::Data, turn);
                    }
                }
            }
            Message::NotFound { kind, hashes } => {
                if let Some(topic) = kind.topic().filter(|topic| POOLED.contains(topic)) {
                    self.denied(peer, topic, hashes.into_iter().map(Into::into), turn);
                    self.attend(peer, topic, turn);
                }
            }
            Message::Subscribe(topics) => {
                known(topics).into_iter().flatten().for_each(|topic| self.subscribe(peer, topic, turn));
            }
            Message::Unsubscribe(topics) => {
                known(topics).into_iter().flatten().for_each(|topic| self.unsubscribe(peer, topic, turn));
            }
            Message::Pause { topics, .. } => {
                known(topics).into_iter().flatten().for_each(|topic| self.paused(peer, topic, true, turn));
            }
            Message::Resume(topics) => {
                known(topics).into_iter().flatten().for_each(|topic| self.paused(peer, topic, false, turn));
            }
            Message::Credits { topic, credits } if link.knows(topic) => {
                self.credited(peer, topic, credits);
                self.attend(peer, topic, turn);
            }
            Message::Mesh(message) if link.meshes => match message {
                Mesh::Graft(topic) => self.grafted(peer, topic, turn),
                Mesh::Prune(topic) => self.pruned(peer, topic, turn),
                Mesh::Follow(topic) => self.followed(peer, topic, false, turn),
                Mesh::Rely(topic) => self.followed(peer, topic, true, turn),
                Mesh::Update(update) if POOLED.contains(&update.topic) => self.updated(peer, *update, turn),
                Mesh::Update(_) => {}
            },
            _ => {}
        }
    }

    fn updated(&mut self, peer: ConnectionId, update: Update, turn: Turn) {
        let Update { topic, credits, have, coming, want, skip, gone } = update;
        self.credited(peer, topic, credits);
        self.coming(peer, topic, &coming, turn.now);
        self.offered(peer, topic, have.into_iter().map(|short| (short, None)), turn);
        self.denied(peer, topic, gone.into_iter(), turn);
        self.requested(peer, topic, want, skip, turn);
        self.attend(peer, topic, turn);
    }

    fn credited(&mut self, peer: ConnectionId, topic: Topic, credits: u32) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.channels[topic].credits = link.channels[topic].credits.saturating_add(credits);
        }
    }

    fn paused(&mut self, peer: ConnectionId, topic: Topic, paused: bool, turn: Turn) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.channels[topic].paused = paused;
            self.attend(peer, topic, turn);
        }
    }

    /// A message did not decode. It costs the credits of the topic that it was `charged` to, if that could be told.
    pub fn handle_malformed(&mut self, peer: ConnectionId, charged: Option<Topic>, host: &dyn Host, now: Instant) {
        let turn = Turn { host, now };
        let topic = charged.filter(|&topic| self.links.get(&peer).is_some_and(|link| link.knows(topic)));
        if let Some(topic) = topic.filter(|&topic| self.charge(peer, topic, turn)) {
            self.plan_refill(peer, topic, now);
        }
        self.punish(peer, topic, INVALID, "it sent messages that do not decode", turn);
    }

    /// Takes `points` from a peer's score, for a fault that another part found.
    pub fn penalize(&mut self, peer: ConnectionId, points: f64, reason: &str, host: &dyn Host, now: Instant) {
        self.punish(peer, None, points.abs(), reason, Turn { host, now });
    }

    /// The same for a request that the peer did not answer in time, which costs nothing while it delivers other things.
    pub fn penalize_timeout(&mut self, peer: ConnectionId, points: f64, reason: &str, host: &dyn Host, now: Instant) {
        if self.links.get(&peer).is_some_and(|link| !link.grace.covers(now)) {
            self.penalize(peer, points, reason, host, now);
        }
    }

    /// A peer has sent what another part asked it for: blocks, their contents, or a blob's chunks.
    pub fn handle_delivery(&mut self, peer: ConnectionId, now: Instant) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.grace.renew(now);
        }
    }

    pub(crate) fn punish(&mut self, peer: ConnectionId, topic: Option<Topic>, points: f64, reason: &str, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.standing = self.scores.punish(link.node, topic, points, turn.now);
        match link.standing {
            Standing::Good => {}
            Standing::Greylisted | Standing::Quarantined => self.demote(peer, turn),
            Standing::Banned => {
                self.actions.push_back(Action::Ban(peer, BAN_TIME));
                self.close(
                    peer,
                    Bye::new(ByeCode::GENERIC, format!("this node is banned for an hour: {reason}")),
                    turn,
                );
            }
        }
    }

    pub(crate) fn close(&mut self, peer: ConnectionId, bye: Bye, turn: Turn) {
        if self.links.contains_key(&peer) {
            self.handle_disconnected(peer, turn.host, turn.now);
            self.actions.push_back(Action::Close(peer, bye));
        }
    }

    /// Says how much of a topic we can take. Blocks and headers are never held back.
    pub fn set_pressure(&mut self, topic: Topic, pressure: Pressure, host: &dyn Host, now: Instant) {
        if !LOGGED.contains(&topic) || self.pressure[topic] == pressure {
            return;
        }
        let before = std::mem::replace(&mut self.pressure[topic], pressure);
        let peers: Vec<_> = self.peers.iter().copied().filter(|peer| self.links[peer].knows(topic)).collect();
        if pressure == Pressure::Paused {
            self.broadcast(peers.clone(), Message::Pause { topics: vec![topic], reason: BUSY });
        } else if before == Pressure::Paused {
            self.broadcast(peers.clone(), Message::Resume(vec![topic]));
        }
        peers.into_iter().for_each(|peer| self.attend(peer, topic, Turn { host, now }));
    }

    /// Does what was due by `now`.
    pub fn handle_timeout(&mut self, host: &dyn Host, now: Instant) {
        let turn = Turn { host, now };
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT;
            self.heartbeat(turn);
        }
        while let Some(peer) = self.timers.pop(&mut self.links, now) {
            Topic::ALL.into_iter().for_each(|topic| self.attend(peer, topic, turn));
        }
    }

    fn heartbeat(&mut self, turn: Turn) {
        self.expire_parked(turn.now);
        for peer in self.peers.clone() {
            let Some(link) = self.links.get_mut(&peer) else { continue };
            if link.standing != Standing::Good {
                link.standing = Standing::of(self.scores.total(link.node, turn.now)).min(link.standing);
            }
            link.overspent = link.overspent.saturating_sub(1);
            link.pulse.heartbeat(turn.now);
            POOLED.into_iter().for_each(|topic| self.judge_promises(peer, topic, turn));
            for topic in Topic::ALL {
                self.refill(peer, topic, true);
                self.attend_at_heartbeat(peer, topic, turn);
            }
        }
        for topic in Topic::ALL {
            self.topics[topic].log.expire(turn.now);
            self.topics[topic].pending = None;
            self.wants[topic].release_memory();
            self.tend_mesh(topic, turn);
        }
    }

    /// When [`Self::handle_timeout`] is next due. With no peers and nothing to forget, never.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let idle = self.peers.is_empty() && self.usage() == Usage::default();
        (!idle).then(|| self.timers.next().map_or(self.next_heartbeat, |at| at.min(self.next_heartbeat)))
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(crate) fn send(&mut self, peer: ConnectionId, message: Message) {
        self.actions.push_back(Action::Send(peer, message));
    }

    pub(crate) fn broadcast(&mut self, peers: Vec<ConnectionId>, message: Message) {
        if !peers.is_empty() {
            self.actions.push_back(Action::Broadcast(peers, message));
        }
    }

    /// A connected peer's score.
    pub fn score(&self, peer: ConnectionId, now: Instant) -> Option<f64> {
        self.links.get(&peer).map(|link| self.scores.total(link.node, now))
    }

    /// A connected peer's scores, subscriptions and places in the mesh.
    pub fn report(&self, peer: ConnectionId, now: Instant) -> Option<PeerReport> {
        let link = self.links.get(&peer)?;
        let score = self.scores.get(link.node, now)?;
        Some(PeerReport {
            score: score.total(),
            topic_scores: Topic::ALL.map(|topic| (topic, score.topics[topic])),
            standing: link.standing,
            subscribed: Topic::ALL.into_iter().filter(|&topic| link.channels[topic].subscribed).collect(),
            mesh: Topic::ALL.into_iter().filter(|&topic| link.channels[topic].in_mesh).collect(),
        })
    }

    /// What has happened since the start.
    pub fn stats(&self) -> Stats {
        let copies = POOLED.map(|topic| &self.counts[topic]);
        let received = copies.iter().map(|copies| copies.received).sum();
        Stats { received, duplicates: copies.iter().map(|copies| copies.duplicates).sum(), ..self.stats }
    }

    /// What is held now.
    pub fn usage(&self) -> Usage {
        Usage {
            wanted: self.wants.0.iter().map(Wants::len).sum(),
            remembered: self.topics.0.iter().map(|topic| topic.log.len()).sum(),
            checking_bytes: self.checks.bytes,
            parked_bytes: self.checks.parked_bytes,
        }
    }
}
