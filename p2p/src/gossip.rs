//! Driving the gossip machine: its sends, its bans, and its calls to the service that owns the topics.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use animesh_gossip::{Action, Config, Gossip, Host};
use animesh_guard::Driven;
use animesh_wire::{ConnectionId, Hash, Lane, Message, Object, Topic};

use crate::connections::Connections;
use crate::peers::Peers;

/// What gossip needs of the service whose topics it carries. Lookups are answered from memory, under gossip's lock.
pub trait TopicHandler: Send + Sync + 'static {
    /// An object that was announced.
    fn get(&self, topic: Topic, id: Hash) -> Option<Object>;
    /// What a new subscriber should hear of, in the order to announce it.
    fn pending(&self, topic: Topic) -> Vec<Hash>;
    /// Starts to check an object, and answers with exactly one [`Gossip::handle_verdict`].
    fn validate(&self, from: ConnectionId, object: Object);
    /// Takes a message that is relayed only if the service publishes it.
    fn deliver(&self, from: ConnectionId, message: Message);
}

/// The gossip machine of one endpoint.
pub struct GossipDriver {
    machine: Driven<Gossip>,
    handler: OnceLock<Weak<dyn TopicHandler>>,
    connections: Arc<Connections>,
    peers: Arc<Peers>,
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
    pub(crate) fn new(connections: Arc<Connections>, peers: Arc<Peers>) -> Self {
        let machine = Gossip::new(Config { topics: Vec::new() }, rand::random(), Instant::now());
        Self { machine: Driven::new(machine, Gossip::poll_timeout), handler: OnceLock::new(), connections, peers }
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
    pub fn step<T>(&self, event: impl FnOnce(&mut Gossip, &dyn Host, Instant) -> T) -> T {
        let (handler, mut after) = (self.handler.get().and_then(Weak::upgrade), Vec::new());
        let result = self.machine.step(|gossip, now| {
            let result = event(gossip, &Lookups { handler: handler.as_deref(), connections: &self.connections }, now);
            while let Some(action) = gossip.poll_action() {
                match action {
                    Action::Send(peer, message) => self.connections.send(&[peer], &message),
                    Action::Broadcast(peers, message) => self.connections.send(&peers, &message),
                    action => after.push(action),
                }
            }
            result
        });
        for action in after {
            match (action, &handler) {
                (Action::Validate { from, object }, Some(handler)) => handler.validate(from, object),
                (Action::Deliver { from, message }, Some(handler)) => handler.deliver(from, message),
                (Action::Close(peer, bye), _) => self.connections.close(peer, bye),
                (Action::Ban(peer, duration), _) => self.peers.ban_for_score(peer, duration),
                _ => {}
            }
        }
        result
    }

    pub(crate) fn penalize(&self, peer: ConnectionId, points: u32, reason: &str) {
        tracing::debug!(peer = peer.0, points, "{reason}");
        self.step(|gossip, host, now| gossip.penalize(peer, points.into(), reason, host, now));
    }
}
