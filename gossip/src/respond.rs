//! Answering peers' requests for one topic's objects.

use std::collections::VecDeque;

use animesh_wire::mesh::ShortId;
use animesh_wire::{Lane, Object, RelayHint, Topic};

use crate::api::Context;
use crate::credits::FlowControl;
use crate::limits::{MAX_REQUESTS, QUEUE_FULL};
use crate::peers::{PeerKey, PerPeer};
use crate::recent::Recent;
use crate::score::{Penalty, Standing};
use crate::seen::{SeenLog, SeenStatus};
use crate::shared::Shared;
use crate::tuning::EXCESS;

pub(crate) struct Responder {
    topic: Topic,
    /// What each peer has asked for and not been sent.
    requests: PerPeer<VecDeque<ShortId>>,
}

impl Responder {
    pub fn new(topic: Topic) -> Self {
        Self { topic, requests: PerPeer::new() }
    }

    pub fn on_want(&mut self, peer: PeerKey, ids: Vec<ShortId>) -> Result<(), Penalty> {
        let requests = self.requests.get_or_insert_with(peer, VecDeque::new);
        if requests.len() + ids.len() > MAX_REQUESTS {
            return Err(Penalty(EXCESS, "it asked for more than it gave credit for"));
        }
        requests.extend(ids);
        Ok(())
    }

    /// Cancels requests, and returns those that were still waiting.
    pub fn on_skip(&mut self, peer: PeerKey, mut ids: Vec<ShortId>) -> Vec<ShortId> {
        let Some(requests) = self.requests.get_mut(peer).filter(|_| !ids.is_empty()) else { return Vec::new() };
        ids.sort_unstable();
        let cancelled = requests.iter().copied().filter(|short| ids.binary_search(short).is_ok()).collect();
        requests.retain(|short| ids.binary_search(short).is_err());
        cancelled
    }

    pub fn remove(&mut self, peer: PeerKey) {
        self.requests.remove(peer);
    }

    /// Sends a peer what it asked for, as far as its credits and its queue allow. Returns what we do not have.
    pub fn serve(
        &mut self,
        peer: PeerKey,
        (log, recent): (&SeenLog, &mut Recent),
        flow: &mut FlowControl,
        shared: &mut Shared,
        cx: &Context,
    ) -> Vec<ShortId> {
        let mut gone = Vec::new();
        let Some(requests) = self.requests.get_mut(peer).filter(|requests| !requests.is_empty()) else { return gone };
        let is_served = flow.channels[peer].subscribed && shared.peers[peer].standing < Standing::Quarantined;
        let (topic, lane) = (self.topic, shared.lane(self.topic, cx.now));
        let mut queued = shared.queued_bytes(peer, lane, cx) + shared.queued_bytes(peer, Lane::Control, cx);
        while let Some(short) = requests.pop_front_if(|_| flow.channels[peer].credits > 0 && queued < QUEUE_FULL) {
            if let Some((number, entry)) = log.find(short, None)
                && is_served
                && entry.status == SeenStatus::Relayed
                && let Some(object) = match recent.get(number) {
                    Some(batch) => Some(Object::Batch { topic, lane, batch: batch.clone() }),
                    None if topic.is_named() => None,
                    None => cx.host.get(topic, entry.id),
                }
            {
                recent.mark_sent(number);
                flow.spend(peer);
                (queued, shared.peers[peer].stalls) = (queued + object.size(), 0);
                let hint = RelayHint { hops: entry.hops.saturating_add(1), pushes: 0, tree: entry.tree };
                shared.send_object(vec![peer], object, hint);
            } else {
                gone.push(short);
            }
        }
        if !requests.is_empty() && flow.channels[peer].credits > 0 {
            shared.peers.back_off(peer, cx.now);
        }
        gone
    }
}
