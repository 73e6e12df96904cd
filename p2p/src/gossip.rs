//! Driving the gossip machine: its sends, and its calls to the service that owns the topics.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use animesh_gossip::{Action, Config, Context, Gossip, Host};
use animesh_guard::Driven;
use animesh_wire::{ConnectionId, Hash, Lane, Message, Object, Topic};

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

/// The gossip machine of one endpoint.
pub struct GossipDriver {
    machine: Driven<Gossip>,
    handler: OnceLock<Weak<dyn TopicHandler>>,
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
        let this = Arc::new(Self { machine, handler: OnceLock::new(), connections, scores });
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
        self.machine.step(|gossip, now| *gossip = Gossip::new(config, rand::random(), now));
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
                (Action::Validate { from, object }, Some(handler)) => handler.validate(from, object),
                (Action::Deliver { from, message }, Some(handler)) => handler.deliver(from, message),
                (Action::Close(peer, bye), _) => self.connections.close(peer, bye),
                _ => {}
            }
        }
        bans.into_iter().for_each(|ban| self.scores.ban(ban));
    }
}
