//! Driving the gossip machine: its sends, and its calls to the service that owns the topics.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use animesh_gossip::{Action, Config, Context, Gossip, Host};
use animesh_guard::Driven;
use animesh_wire::pubsub::{Memberships, TopicId, TopicRole};
use animesh_wire::{Batch, ConnectionId, Encoded, Features, Hash, Lane, Message, NodeId, Object, Topic};
use tokio::sync::{Notify, watch};

use crate::connections::Connections;
use crate::scores::ScoreDriver;

/// What gossip needs of the service whose topics it carries. Lookups are answered from memory, under gossip's lock.
pub trait TopicHandler: Send + Sync + 'static {
    /// An object that was announced.
    fn get(&self, topic: Topic, id: Hash) -> Option<Object>;
    /// What a new subscriber should hear of, in the order to announce it.
    fn pending(&self, topic: Topic) -> Vec<Hash>;
    /// Starts to validate an object, and answers with exactly one [`Gossip::handle_verdict`].
    fn validate(&self, from: ConnectionId, object: Object);
    /// Takes a message that is relayed only if the service publishes it.
    fn deliver(&self, from: ConnectionId, message: Message);
}

/// The same for named topics.
pub(crate) trait BatchHandler: Send + Sync + 'static {
    /// Starts to validate a batch, and answers with [`Gossip::handle_batch_verdict`].
    fn validate(&self, from: ConnectionId, batch: Batch);
}

/// The gossip machine of one endpoint.
pub struct GossipDriver {
    machine: Driven<Gossip>,
    handler: OnceLock<Weak<dyn TopicHandler>>,
    batch_handler: OnceLock<Weak<dyn BatchHandler>>,
    /// Signals that we or a peer may have joined or left a named topic.
    pub(crate) members_changed: Notify,
    /// The answers that each peer still owes to [`Self::wait_until_read`].
    unread: watch::Sender<BTreeMap<ConnectionId, usize>>,
    connections: Arc<Connections>,
    scores: Arc<ScoreDriver>,
}

struct Lookups<'a> {
    handler: Option<&'a dyn TopicHandler>,
    connections: &'a Connections,
}

impl Host for Lookups<'_> {
    fn get(&self, topic: Topic, id: Hash) -> Option<Object> {
        self.handler?.get(topic, id)
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        self.handler.map(|handler| handler.pending(topic)).unwrap_or_default()
    }

    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        self.connections.queued_bytes(peer, lane)
    }
}

impl GossipDriver {
    pub(crate) fn new(connections: Arc<Connections>, scores: Arc<ScoreDriver>) -> Arc<Self> {
        let machine = Driven::new(Gossip::new(Config::default(), rand::random(), Instant::now()), Gossip::poll_timeout);
        let (handler, batch_handler, members_changed, unread) = Default::default();
        let this = Arc::new(Self { machine, handler, batch_handler, members_changed, unread, connections, scores });
        let weak = Arc::downgrade(&this);
        _ = this.scores.on_bad_standing.set(Box::new(move |peer| {
            if let Some(this) = weak.upgrade() {
                this.step(|gossip, cx| gossip.handle_penalty(peer, cx));
            }
        }));
        this
    }

    /// Subscribes to the topics of `config`, for `handler`. Call it once, before the endpoint starts.
    pub fn subscribe(&self, config: Config, handler: Weak<dyn TopicHandler>) {
        _ = self.handler.set(handler);
        self.machine.step(|gossip, now| gossip.configure(config, now));
    }

    pub(crate) fn carry_named_topics(&self, max_per_peer: usize, handler: Weak<dyn BatchHandler>) {
        _ = self.batch_handler.set(handler);
        self.machine.step(|gossip, _| gossip.set_max_peer_topics(max_per_peer));
    }

    pub(crate) fn set_topic_role(&self, id: TopicId, role: TopicRole) {
        self.step(|gossip, cx| _ = gossip.set_topic_role(id, role, cx.now));
        self.members_changed.notify_one();
    }

    /// A connection or a link is ready.
    pub(crate) fn connected(&self, id: ConnectionId, node: NodeId, features: Features, outbound: bool) {
        self.step(|gossip, cx| {
            cx.scores.handle_connected(id, node, cx.now);
            gossip.handle_connected(id, features, outbound, cx);
        });
        self.members_changed.notify_one();
    }

    pub(crate) fn disconnected(&self, id: ConnectionId) {
        self.step(|gossip, cx| {
            gossip.handle_disconnected(id, cx.now);
            cx.scores.handle_disconnected(id, cx.now);
        });
        self.unread.send_if_modified(|unread| unread.remove(&id).is_some());
        self.members_changed.notify_one();
    }

    pub(crate) fn message(&self, id: ConnectionId, message: Message) {
        let is_change = match &message {
            Message::Topics(Memberships { topics, is_reply: true }) if topics.is_empty() => {
                return self
                    .unread
                    .send_modify(|unread| _ = unread.entry(id).and_modify(|owed| *owed = owed.saturating_sub(1)));
            }
            message => matches!(message, Message::Topics(_)),
        };
        let message = self.with_key(&message).unwrap_or(message);
        self.step(|gossip, cx| gossip.handle_message(id, message, cx));
        if is_change {
            self.members_changed.notify_one();
        }
    }

    /// The GOSSIP that a keyless one stands for, if we have the key. It is hashed outside gossip's lock.
    fn with_key(&self, message: &Message) -> Option<Message> {
        let Message::Keyless { tx, hint } = message else { return None };
        let key = self.read(|gossip| gossip.sender_key(tx.fields.from))?;
        Some(Message::Gossip { object: Object::Tx(tx.with_key(&key)?), hint: *hint })
    }

    /// Waits until `peers` have read the batches that are queued for them, by asking behind those on each lane.
    pub(crate) async fn wait_until_read(&self, peers: Vec<ConnectionId>) {
        let lanes = [Lane::QUIET_TOPICS, Lane::BUSY_TOPICS];
        let unread = BTreeMap::from_iter(peers.into_iter().map(|peer| (peer, lanes.len())));
        let (peers, question) =
            (Vec::from_iter(unread.keys().copied()), Memberships { topics: Vec::new(), is_reply: false });
        self.unread.send_replace(unread);
        for lane in lanes {
            self.connections.send_encoded(&peers, &Encoded { lane, ..Message::Topics(question.clone()).encode() });
        }
        _ = self.unread.subscribe().wait_for(|unread| unread.values().all(|&owed| owed == 0)).await;
    }

    pub(crate) async fn run(self: Arc<Self>) {
        self.machine.run_timer(|| self.step(Gossip::handle_timeout)).await;
    }

    /// Looks at the machine.
    pub fn read<T>(&self, look: impl FnOnce(&Gossip) -> T) -> T {
        self.machine.read(look)
    }

    /// Gives the machine an event, and does what it asks. Sends happen under its lock, which keeps them in order.
    pub fn step(&self, event: impl FnOnce(&mut Gossip, &mut Context)) {
        let (handler, mut after, mut bans) = (self.handler.get().and_then(Weak::upgrade), Vec::new(), Vec::new());
        let host = &Lookups { handler: handler.as_deref(), connections: &self.connections };
        self.machine.step(|gossip, now| {
            let mut scores = self.scores.lock();
            event(gossip, &mut Context { host, scores: &mut scores, now });
            bans.extend(std::iter::from_fn(|| scores.poll_ban()));
            drop(scores);
            while let Some(action) = gossip.poll_action() {
                match action {
                    Action::Send(peer, message) => self.connections.send(&[peer], &message),
                    Action::Broadcast(peers, message) => self.connections.send(&peers, &message),
                    action => after.push(action),
                }
            }
        });
        for action in after {
            match (action, &handler) {
                (Action::Validate { from, object: Object::Batch { batch, .. } }, _) => {
                    if let Some(handler) = self.batch_handler.get().and_then(Weak::upgrade) {
                        handler.validate(from, batch);
                    }
                }
                (Action::Validate { from, object }, Some(handler)) => handler.validate(from, object),
                (Action::Deliver { from, message }, Some(handler)) => handler.deliver(from, message),
                (Action::Close(peer, bye), _) => self.connections.close(peer, bye),
                _ => {}
            }
        }
        bans.into_iter().for_each(|ban| self.scores.ban(ban));
    }
}
