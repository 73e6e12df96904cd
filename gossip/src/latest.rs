//! A topic on which only the latest value matters, and the topic of its summary, such as blocks and headers.
//!
//! Each subscriber is owed the latest value and nothing older, since a peer that has it can ask for the rest. So a
//! pause or a lack of credit holds back one flag, not a queue.

use std::time::Instant;

use animesh_wire::limits::IDENTIFY_TIMEOUT;
use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, Lane, Message, Object};
use rand::seq::SliceRandom;

use crate::limits::QUEUE_FULL;
use crate::peers::{Peer, PeerKey, PerPeer};
use crate::shared::Shared;
use crate::topic::TopicState;
use crate::tuning::{LATEST_PEERS, PUSH_BYTES};
use crate::{Context, Standing};

// The two forms of a value, as indexes.
const FULL: usize = 0;
const SUMMARY: usize = 1;

struct Value {
    id: Hash,
    forms: [Option<Object>; 2],
    published_at: Instant,
}

#[derive(Default)]
struct Subscriber {
    is_owed: [bool; 2],
    /// The last few values that it has sent or announced.
    known: [ShortId; 4],
}

/// Who gets each form, and who gets its INV.
#[derive(Default)]
struct Recipients {
    object: [Vec<PeerKey>; 2],
    inv: [Vec<PeerKey>; 2],
}

pub(crate) struct Latest {
    /// The index of each form's topic.
    topics: [Option<usize>; 2],
    value: Option<Value>,
    subscribers: PerPeer<Subscriber>,
}

impl Latest {
    pub fn new(full: usize, summary: Option<usize>) -> Self {
        Self { topics: [Some(full), summary], value: None, subscribers: PerPeer::new() }
    }

    pub fn carries(&self, topic: usize) -> bool {
        self.topics.contains(&Some(topic))
    }

    /// A new subscriber is owed a value that may be newer than the one in our IDENTIFY.
    pub fn on_subscription(&mut self, peer: &Peer, topic: usize, subscribed: bool) {
        let is_recent =
            self.value.as_ref().is_some_and(|value| value.published_at + IDENTIFY_TIMEOUT >= peer.connected_at);
        let form = if self.topics[FULL] == Some(topic) { FULL } else { SUMMARY };
        self.subscribers.get_or_insert_with(peer.key, Subscriber::default).is_owed[form] = subscribed && is_recent;
    }

    pub fn on_have(&mut self, peer: PeerKey, id: Hash) {
        let known = &mut self.subscribers.get_or_insert_with(peer, Subscriber::default).known;
        if !known.contains(&id.into()) {
            known.rotate_right(1);
            known[0] = id.into();
        }
    }

    pub fn on_disconnected(&mut self, peer: PeerKey) {
        self.subscribers.remove(peer);
    }

    /// Sends a new value, or just its summary. The whole goes to the mesh, to peers without the mesh feature and,
    /// while it is small, to a few more; the summary to the rest.
    pub fn publish(
        &mut self,
        topic: usize,
        object: Object,
        topics: &mut [TopicState],
        shared: &mut Shared,
        cx: &Context,
    ) {
        let (id, copies) = (object.id(), LATEST_PEERS.min(PUSH_BYTES / object.size().max(1)));
        let summary = object.summary();
        let forms = if self.topics[FULL] == Some(topic) { [Some(object), summary] } else { [None, Some(object)] };
        self.value = Some(Value { id, forms, published_at: cx.now });
        let full = self.topics[FULL].unwrap_or(topic);
        let mut peers = shared.peers.keys().to_vec();
        peers.shuffle(&mut shared.rng);
        peers.sort_by_key(|&peer| (!topics[full].mesh.role(peer).in_mesh, shared.peers[peer].rtt));
        let mut recipients = Recipients::default();
        for key in peers {
            let (peer, Some(subscriber)) = (&shared.peers[key], self.subscribers.get_mut(key)) else { continue };
            subscriber.is_owed =
                self.topics.map(|topic| topic.is_some_and(|topic| topics[topic].mesh.role(key).subscribed));
            let has_copy = recipients.object[FULL].len() < copies && peer.standing == Standing::Good;
            let may_push = topics[full].mesh.role(key).in_mesh || !peer.supports_mesh || has_copy;
            self.route(peer, may_push, &mut recipients, topics, cx);
        }
        self.send(recipients, topics, shared);
    }

    /// Sends a peer what was held back from it, if it can go now.
    pub fn flush(&mut self, peer: PeerKey, topics: &mut [TopicState], shared: &mut Shared, cx: &Context) {
        if self.subscribers.get(peer).is_some_and(|subscriber| subscriber.is_owed.contains(&true)) {
            let mut recipients = Recipients::default();
            self.route(&shared.peers[peer], true, &mut recipients, topics, cx);
            self.send(recipients, topics, shared);
        }
    }

    /// Decides what a peer gets of what it is owed. One without the mesh feature gets an INV beside each push, and any
    /// peer gets one instead of a push that it has no credit for.
    fn route(
        &mut self,
        peer: &Peer,
        may_push: bool,
        recipients: &mut Recipients,
        topics: &mut [TopicState],
        cx: &Context,
    ) {
        let (Some(value), subscriber) = (&self.value, &mut self.subscribers[peer.key]) else { return };
        let has_room = |lane| cx.host.queued_bytes(peer.key.id, lane) < QUEUE_FULL;
        let is_open = |form: usize| self.topics[form].is_some_and(|topic| topics[topic].flow.is_open(peer));
        let is_due = [FULL, SUMMARY].map(|form| subscriber.is_owed[form] && is_open(form));
        if !is_due.contains(&true) || !has_room(Lane::Control) {
            return;
        }
        let mut try_spend = |form: usize| match (self.topics[form], &value.forms[form]) {
            (Some(topic), Some(object)) => has_room(Lane::Topic(object.topic())) && topics[topic].flow.spend(peer.key),
            _ => false,
        };
        let is_new = !subscriber.known.contains(&value.id.into());
        let full = is_due[FULL] && is_new && may_push && try_spend(FULL);
        let summary = is_due[SUMMARY] && !(full && peer.supports_mesh) && try_spend(SUMMARY);
        let needs_inv = is_new && !(peer.supports_mesh && (full || summary));
        let invs = [is_due[FULL], is_due[SUMMARY] && !(is_due[FULL] && peer.supports_mesh)];
        for (form, gets_object) in [(FULL, full), (SUMMARY, summary)] {
            recipients.object[form].extend(gets_object.then_some(peer.key));
            recipients.inv[form].extend((needs_inv && invs[form]).then_some(peer.key));
            subscriber.is_owed[form] &= !is_due[form];
        }
    }

    fn send(&self, recipients: Recipients, topics: &[TopicState], shared: &mut Shared) {
        let Some(value) = &self.value else { return };
        for (peers, object) in recipients.object.into_iter().zip(&value.forms) {
            if let (false, Some(object)) = (peers.is_empty(), object) {
                shared.broadcast(peers, Message::pushing(object.clone()));
            }
        }
        for (peers, topic) in recipients.inv.into_iter().zip(self.topics) {
            if let (false, Some(kind)) = (peers.is_empty(), topic.and_then(|topic| topics[topic].spec.topic.kind())) {
                shared.broadcast(peers, Message::Inv { kind, hashes: vec![value.id] });
            }
        }
    }
}
