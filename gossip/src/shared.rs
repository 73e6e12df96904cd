//! What all topics share.

use std::collections::VecDeque;
use std::time::Instant;

use animesh_wire::mesh::Mesh;
use animesh_wire::{ConnectionId, KeylessTx, Lane, Message, Object, RelayHint, Topic};
use rand::rngs::Xoshiro256PlusPlus;

use crate::Map;
use crate::api::{Action, Context, Stats};
use crate::estimates::{Estimates, PerTopic};
use crate::keys::SenderKeys;
use crate::peers::{PeerKey, Peers};
use crate::tuning::OBJECT_OVERHEAD;
use crate::validation::Validator;

pub(crate) struct Shared {
    pub peers: Peers,
    pub validator: Validator,
    pub estimates: PerTopic<Estimates>,
    pub keys: SenderKeys,
    pub rng: Xoshiro256PlusPlus,
    pub actions: VecDeque<Action>,
    pub stats: Stats,
    /// Of all named topics.
    pub retained_bytes: usize,
    /// The bytes of named topics' messages among the actions. Thousands of topics can send in one step, and share lanes.
    pub unapplied: Map<(ConnectionId, Lane), usize>,
}

impl Shared {
    pub fn add_topic(&mut self, named: Topic, now: Instant) {
        self.estimates.named.insert(named, Estimates::new(now));
        self.validator.add_topic(named);
    }

    pub fn remove_topic(&mut self, named: Topic, retained_bytes: usize) {
        self.estimates.named.remove(&named);
        self.validator.remove_topic(named);
        self.retained_bytes -= retained_bytes;
    }

    /// Where a topic's objects queue now. A flood on one named topic is kept out of the way of the others.
    pub fn lane(&self, topic: Topic, now: Instant) -> Lane {
        match topic.is_named() {
            false => Lane::Topic(topic),
            true if self.estimates[topic].is_quiet(now) => Lane::QUIET_TOPICS,
            true => Lane::BUSY_TOPICS,
        }
    }

    /// What a peer's lane will hold once the actions have been carried out.
    pub fn queued_bytes(&self, peer: PeerKey, lane: Lane, cx: &Context) -> usize {
        cx.host.queued_bytes(peer.id, lane) + self.unapplied.get(&(peer.id, lane)).unwrap_or(&0)
    }

    pub fn send(&mut self, peer: PeerKey, message: Message) {
        let named = match &message {
            Message::Gossip { object: Object::Batch { lane, batch, .. }, .. } => Some((*lane, batch.size())),
            Message::Mesh(Mesh::Update(it)) if it.topic.is_named() => {
                Some((Lane::Control, 8 * (it.have.len() + it.want.len() + it.routes.len())))
            }
            _ => None,
        };
        if let Some((lane, bytes)) = named {
            *self.unapplied.entry((peer.id, lane)).or_default() += bytes + OBJECT_OVERHEAD;
        }
        self.actions.push_back(Action::Send(peer.id, message));
    }

    /// Sends an object, without its sender's key to those who should have that.
    pub fn send_object(&mut self, mut peers: Vec<PeerKey>, object: Object, hint: RelayHint) {
        if let Object::Tx(tx) = &object {
            let has_key = self.keys.is_held_by(tx);
            let keyless = Vec::from_iter(peers.extract_if(.., |peer| has_key(&self.peers[*peer])));
            if !keyless.is_empty() {
                self.broadcast(keyless, Message::Keyless { tx: Box::new(KeylessTx::of(tx)), hint });
            }
        }
        match peers[..] {
            [peer] => self.send(peer, Message::Gossip { object, hint }),
            _ => self.broadcast(peers, Message::Gossip { object, hint }),
        }
    }

    /// The ids reuse the allocation of `peers`.
    pub fn broadcast(&mut self, peers: Vec<PeerKey>, message: Message) {
        if !peers.is_empty() {
            self.actions.push_back(Action::Broadcast(peers.into_iter().map(|peer| peer.id).collect(), message));
        }
    }
}
