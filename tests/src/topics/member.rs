//! A simulated subscriber: the gossip machine, the overlay's router, and the finder between them.
//!
//! Every link is a circuit, as if no subscriber could be dialled. It has no handshake, and each frame is one cell.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use animesh_gossip::{Action, Config, Context, Gossip, Host, Scores, Verdict};
use animesh_handshake::SecretKey;
use animesh_overlay::{Action as Routing, DirectoryRecord, Key, Now, ROUTING_PAGE, Relaying, Router};
use animesh_p2p::topics::{Finder, Step, View};
use animesh_wire::mesh::Mesh;
use animesh_wire::overlay::{Open, OverlayMessage, PathId};
use animesh_wire::pubsub::{TopicId, TopicRole};
use animesh_wire::{
    Batch, BatchEntry, ConnectionId, Features, FrameHeader, Hash, Lane, Message, NodeId, Object, Position, Proof, Topic,
};
use foldhash::HashMap;

use super::Outcome;
use crate::sim::{Event, Io, Node};

const EPOCH_MS: u64 = 1_800_000_000_000;
const FEATURES: Features = Features(Features::MESH.0 | Features::TOPICS.0 | Features::TREES.0);
/// The size of a message.
const SIZE: usize = 256;
/// From a change to the next plan.
const PLAN_PAUSE: Duration = Duration::from_millis(20);
/// How often a circuit's initiator speaks, so that its path is not ended as idle.
const KEEP_ALIVE: Duration = Duration::from_secs(25);
/// Links are numbered from here, far above the connections.
const FIRST_LINK: u64 = 1 << 62;

/// What all nodes of a run share.
pub(super) struct World {
    keys: Vec<SecretKey>,
    /// Every record, so that its signature is not checked again at every node.
    records: HashMap<Vec<u8>, DirectoryRecord>,
    /// The round and the time of every batch.
    published: HashMap<Hash, (usize, Duration)>,
    /// Who opened each path, which a handshake would tell.
    initiators: BTreeMap<PathId, NodeId>,
    pub outcome: Outcome,
}

impl World {
    pub(super) fn new(nodes: usize) -> Self {
        let keys = (0..nodes).map(|index| SecretKey::from_seed(&Hash::of(&index.to_be_bytes()).0)).collect();
        let (records, published, initiators, outcome) = Default::default();
        Self { keys, records, published, initiators, outcome }
    }
}

struct Link {
    path: PathId,
    node: NodeId,
    is_ours: bool,
    is_open: bool,
}

struct Queues<'a, 'b>(&'a Io<'b>);

impl Host for Queues<'_, '_> {
    fn get(&self, _: Topic, _: Hash) -> Option<Object> {
        None
    }

    fn pending(&self, _: Topic) -> Vec<Hash> {
        Vec::new()
    }

    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        if peer.0 < FIRST_LINK { self.0.queued_bytes(peer, lane) } else { 0 }
    }
}

pub(super) struct Member {
    world: Rc<RefCell<World>>,
    id: NodeId,
    topic: TopicId,
    gossip: Gossip,
    scores: Scores,
    router: Router,
    finder: Finder,
    /// Each with the FINDs that it has sent us.
    peers: BTreeMap<ConnectionId, (NodeId, usize)>,
    links: BTreeMap<ConnectionId, Link>,
    next_link: u64,
    delivered: Vec<Hash>,
    plan_at: Option<Instant>,
    keep_alive_at: Option<Instant>,
}

fn now(io: &Io<'_>) -> Now {
    Now { instant: io.now(), unix_ms: EPOCH_MS + io.elapsed().as_millis() as u64 }
}

impl Member {
    pub(super) fn new(
        world: &Rc<RefCell<World>>,
        index: usize,
        topic: TopicId,
        directory: Option<usize>,
        seed: u64,
        now: Instant,
    ) -> Self {
        let id = world.borrow().keys[index].node_id();
        let mut router = Router::new(id, Relaying::Freely, Hash::of(&seed.to_be_bytes()).0);
        directory.into_iter().for_each(|bytes| router.reduce_directory(bytes));
        Self {
            world: Rc::clone(world),
            id,
            topic,
            gossip: Gossip::new(Config::default(), seed, now),
            scores: Scores::new(seed),
            router,
            finder: Finder::new(id, seed),
            peers: BTreeMap::new(),
            links: BTreeMap::new(),
            next_link: FIRST_LINK,
            delivered: Vec::new(),
            plan_at: None,
            keep_alive_at: None,
        }
    }

    pub(super) fn directory_bytes(&self) -> usize {
        self.router.stats().directory_bytes
    }

    /// Subscribes, unless it has, and publishes a message. Its signature has the real size and is not a real one.
    pub(super) fn publish(&mut self, round: usize, io: &mut Io<'_>) {
        self.gossip.set_topic_role(self.topic, TopicRole::Subscriber, io.now());
        let mut world = self.world.borrow_mut();
        let (key, position) = (&world.keys[io.index()], Position { seq: round as u64, ..Position::default() });
        let proof = Proof { position, sig_alg: key.alg(), public_key: key.public_key(), signature: &[0; 3309] };
        let batch = Batch::new(self.topic, &[BatchEntry::new([0; SIZE].as_slice())], Some(&proof));
        world.published.insert(batch.id(), (round, io.elapsed()));
        drop(world);
        self.delivered.push(batch.id());
        self.step(io, |gossip, cx| gossip.publish_batch(batch, cx));
        self.plan_soon(io);
        self.drain(io);
    }

    fn step(&mut self, io: &Io<'_>, event: impl FnOnce(&mut Gossip, &mut Context)) {
        event(&mut self.gossip, &mut Context { host: &Queues(io), scores: &mut self.scores, now: io.now() });
    }

    fn plan_soon(&mut self, io: &Io<'_>) {
        self.plan_at = self.plan_at.into_iter().chain([io.now() + PLAN_PAUSE]).min();
    }

    fn plan(&mut self, io: &Io<'_>) {
        let (mut view, now) = (View::new(&self.gossip), now(io));
        view.read_directory(&mut self.router, self.id, now);
        view.peers.extend(self.peers.values().map(|(node, _)| node));
        view.links.extend(self.links.values().map(|link| (link.node, link.is_ours)));
        let steps;
        (steps, self.plan_at) = self.finder.plan(&view, now.instant);
        for step in steps {
            match step {
                Step::List(topics) => {
                    let mut world = self.world.borrow_mut();
                    let key = &world.keys[io.index()];
                    let record = DirectoryRecord::sign_with_topics(
                        key,
                        Hash::ZERO,
                        ROUTING_PAGE,
                        now.unix_ms,
                        &[],
                        &[],
                        &topics,
                    );
                    world.records.insert(record.bytes().to_vec(), record.clone());
                    self.router.publish(record, now);
                }
                Step::Find(topic) => {
                    self.world.borrow_mut().outcome.finds += usize::from(self.router.find(Key::topic(topic), now));
                }
                Step::Link(node) => {
                    let path = self.router.open(node, Topic::WISH, false, now.instant);
                    self.world.borrow_mut().initiators.insert(path, self.id);
                    self.add_link(path, node, true);
                    self.keep_alive_at.get_or_insert(now.instant + KEEP_ALIVE);
                }
                Step::Unlink(node, is_ours) => {
                    let link = self.links.values().find(|link| (link.node, link.is_ours) == (node, is_ours));
                    if let Some(path) = link.map(|link| link.path) {
                        self.router.close(path, now.instant);
                        self.remove_link(path, io);
                    }
                }
            }
        }
    }

    fn add_link(&mut self, path: PathId, node: NodeId, is_ours: bool) {
        self.next_link += 1;
        self.links.insert(ConnectionId(self.next_link), Link { path, node, is_ours, is_open: false });
    }

    fn link_on(&self, path: PathId) -> Option<ConnectionId> {
        self.links.iter().find(|(_, link)| link.path == path).map(|(&id, _)| id)
    }

    fn open_link(&mut self, path: PathId, io: &Io<'_>) {
        if let Some((&id, link)) = self.links.iter_mut().find(|(_, link)| link.path == path) {
            link.is_open = true;
            let (node, is_ours) = (link.node, link.is_ours);
            self.connected(id, node, is_ours, io);
        }
    }

    fn remove_link(&mut self, path: PathId, io: &Io<'_>) {
        if let Some(id) = self.link_on(path) {
            self.links.remove(&id);
            self.gossip.handle_disconnected(id, io.now());
            self.scores.handle_disconnected(id, io.now());
            self.plan_soon(io);
        }
    }

    fn connected(&mut self, peer: ConnectionId, node: NodeId, outbound: bool, io: &Io<'_>) {
        self.scores.handle_connected(peer, node, io.now());
        self.step(io, |gossip, cx| gossip.handle_connected(peer, FEATURES, outbound, cx));
        self.plan_soon(io);
    }

    fn received(&mut self, peer: ConnectionId, message: Message, io: &Io<'_>) {
        // Mesh control names a topic by its sender's number, and each node has only one topic.
        let is_stray = match &message {
            Message::Gossip { object: Object::Batch { batch, .. }, .. } => batch.topic() != self.topic,
            Message::Mesh(Mesh::Update(_)) => peer.0 < FIRST_LINK && !self.shares_topic(io.remote(peer), io),
            _ => false,
        };
        self.world.borrow_mut().outcome.stray += usize::from(is_stray);
        if matches!(message, Message::Topics(_)) {
            self.plan_soon(io);
        }
        self.step(io, |gossip, cx| gossip.handle_message(peer, message, cx));
    }

    fn shares_topic(&self, other: usize, io: &Io<'_>) -> bool {
        other / super::SUBSCRIBERS == io.index() / super::SUBSCRIBERS
    }

    fn send(&mut self, peer: ConnectionId, message: Message, io: &mut Io<'_>) {
        let encoded = message.encode();
        if let Some(link) = self.links.get(&peer) {
            let (header, payload) = encoded.frame(0, FEATURES);
            return self.router.send_on(link.path, &[&header.to_bytes(), payload].concat(), io.now());
        }
        let sent = &mut self.world.borrow_mut().outcome.sent;
        *match &message {
            _ if peer.0 >= FIRST_LINK => return,
            Message::Overlay(OverlayMessage::Find { .. } | OverlayMessage::Record { query: Some(_), .. }) => {
                &mut sent.find
            }
            Message::Overlay(OverlayMessage::Have(_) | OverlayMessage::Want(_) | OverlayMessage::Record { .. }) => {
                &mut sent.directory
            }
            Message::Credits { topic: Topic::AGENTS, .. } => &mut sent.credits,
            Message::Overlay(_) | Message::Credits { topic: Topic::WISH, .. } => &mut sent.circuits,
            _ => &mut sent.gossip,
        } += encoded.frame_len() as u64;
        io.send_as(peer, message, encoded.lane, encoded.frame_len());
    }

    fn validate(&mut self, object: Object, io: &Io<'_>) {
        let Object::Batch { batch, .. } = object else { panic!("only batches are published") };
        let is_new = !self.delivered.contains(&batch.id());
        if is_new {
            self.delivered.push(batch.id());
            let World { published, outcome, .. } = &mut *self.world.borrow_mut();
            let (round, time) = published[&batch.id()];
            outcome.delays[round].push(io.elapsed() - time);
        }
        let verdict = if is_new { Verdict::Accept } else { Verdict::Ignore };
        self.step(io, |gossip, cx| gossip.handle_batch_verdict(batch.topic(), batch.id(), verdict, cx));
    }

    fn route(&mut self, action: Routing, io: &mut Io<'_>) {
        match action {
            Routing::Send(peer, message) => self.send(peer, message, io),
            Routing::Check(job, bytes) => {
                let record = self.world.borrow().records[&bytes[..]].clone();
                self.router.handle_checked(job, Ok(record), now(io));
            }
            Routing::Changed => self.plan_soon(io),
            Routing::Opened(path, _) => self.open_link(path, io),
            Routing::Incoming(Open { path, .. }, _) => {
                let node = self.world.borrow().initiators[&path];
                self.add_link(path, node, false);
                self.open_link(path, io);
            }
            Routing::Data(path, cell) => {
                if let (Some(link), Ok((header, payload))) = (self.link_on(path), FrameHeader::split(&cell)) {
                    let message = Message::from_frame(&header, payload, FEATURES).ok().flatten();
                    self.received(link, message.expect("a link carries only known messages"), io);
                }
            }
            Routing::Closed(path) => self.remove_link(path, io),
            Routing::Close(..) | Routing::Penalize(..) | Routing::Supersede(..) => panic!("unexpected {action:?}"),
        }
    }

    fn drain(&mut self, io: &mut Io<'_>) {
        loop {
            match self.gossip.poll_action() {
                Some(Action::Send(peer, message)) => self.send(peer, message, io),
                Some(Action::Broadcast(peers, message)) => {
                    peers.into_iter().for_each(|peer| self.send(peer, message.clone(), io))
                }
                Some(Action::Validate { object, .. }) => self.validate(object, io),
                Some(action) => panic!("unexpected {action:?}"),
                None => match self.router.poll_action() {
                    Some(action) => self.route(action, io),
                    None => return assert!(self.scores.poll_ban().is_none(), "an honest peer is banned"),
                },
            }
        }
    }

    fn timeout(&mut self, io: &Io<'_>) {
        let is_due = |time: Option<Instant>| time.is_some_and(|time| time <= io.now());
        if is_due(self.gossip.poll_timeout()) {
            self.step(io, Gossip::handle_timeout);
        }
        if is_due(self.router.poll_timeout()) {
            self.router.handle_timeout(now(io));
        }
        if is_due(self.plan_at) {
            self.plan(io);
        }
        if is_due(self.keep_alive_at) {
            self.keep_alive_at = Some(io.now() + KEEP_ALIVE);
            let ours = self.links.values().filter(|link| link.is_ours && link.is_open);
            ours.for_each(|link| self.router.send_on(link.path, &[0], io.now()));
        }
    }
}

impl Node for Member {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        match event {
            Event::Connected { peer, outbound, rtt } => {
                let node = self.world.borrow().keys[io.remote(peer)].node_id();
                self.peers.insert(peer, (node, 0));
                self.connected(peer, node, outbound, io);
                self.gossip.handle_rtt(peer, rtt);
                self.router.handle_connected(peer, node);
                self.router.handle_features(peer, Features::TOPICS);
                self.router.handle_rtt(peer, rtt);
            }
            Event::Message(peer, Message::Overlay(message)) => {
                if let (OverlayMessage::Find { .. }, Some((_, finds))) = (&message, self.peers.get_mut(&peer)) {
                    let most = &mut self.world.borrow_mut().outcome.most_finds;
                    *finds += 1;
                    *most = (*most).max(*finds);
                }
                self.router.handle_message(peer, message, now(io));
            }
            Event::Message(peer, Message::Credits { topic, credits }) if !topic.is_named() => {
                self.router.handle_credits(peer, topic, credits, now(io))
            }
            Event::Message(peer, message) => self.received(peer, message, io),
            Event::Timeout => self.timeout(io),
            Event::DialFailed(_) | Event::Disconnected(_) => panic!("no connection fails in these runs"),
        }
        self.drain(io);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        [self.gossip.poll_timeout(), self.router.poll_timeout(), self.plan_at, self.keep_alive_at]
            .into_iter()
            .flatten()
            .min()
    }
}
