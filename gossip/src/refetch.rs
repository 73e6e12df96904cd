//! Asking again for objects that the node dropped, or had no room for, and can take now.
//!
//! Relays announce an object once, so it is up to us to ask. The request is a GETDATA, which every peer answers from
//! its pool and which takes no credit.

use std::time::Instant;

use animesh_wire::{ConnectionId, Hash, Topic};

use crate::limits::{NODE_OFFERS, PEER_OFFERS};
use crate::log::Fate;
use crate::machine::{Gossip, Turn};
use crate::offers::{Offer, OfferState, Pulls, Want};
use crate::{Host, Standing};

impl Gossip {
    /// Fetches these transactions or shares, in this order and ahead of what is announced. Peers are asked one at a
    /// time: those known to have had the object, or else all. One that does not have it loses no score.
    pub fn refetch(&mut self, topic: Topic, ids: &[Hash], host: &dyn Host, now: Instant) {
        let missing: Vec<_> = ids.iter().copied().filter(|&id| !self.check_again(topic, id, now)).collect();
        let mut peers = self.peers.clone();
        peers.retain(|peer| self.links[peer].standing == Standing::Good);
        peers.sort_by_key(|peer| self.links[peer].rtt);
        for &id in missing.iter().rev() {
            let log = &self.topics[topic].log;
            let entry = log.find(id.into(), Some(id));
            if entry.is_some_and(|(_, entry)| entry.fate == Fate::Invalid) || self.wants[topic].contains(id.into()) {
                continue;
            }
            let mut holders = Vec::new();
            if let Some((number, _)) = entry {
                let feed = |peer: &ConnectionId| self.links[peer].channels[topic].feed.as_ref();
                holders
                    .extend(peers.iter().filter(|peer| feed(peer).is_some_and(|feed| log.is_held(number, feed.seat))));
                self.topics[topic].log.forget(id.into());
            }
            for &peer in if holders.is_empty() { &peers } else { &holders } {
                self.queue_refetch(peer, topic, id, now);
            }
        }
        peers.into_iter().for_each(|peer| self.pull_more(peer, topic, Turn { host, now }));
    }

    fn queue_refetch(&mut self, peer: ConnectionId, topic: Topic, id: Hash, now: Instant) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let (wants, pulls) =
            (&mut self.wants[topic], link.channels[topic].pulls.get_or_insert_with(|| Pulls::new(now)));
        if pulls.queue.len() < PEER_OFFERS && wants.queued < NODE_OFFERS {
            let offer = Offer { peer, full: Some(id), state: OfferState::Queued, is_refetch: true };
            wants.objects.entry(id.into()).or_insert_with(|| Want(Vec::new())).0.push(offer);
            pulls.queue.push_front((id.into(), now));
            wants.queued += 1;
        }
    }

    /// Stops pulling an object that the node cannot take yet, and remembers who has it.
    pub(crate) fn mark_deferred(&mut self, topic: Topic, id: Hash, holders: &[ConnectionId], now: Instant) {
        let log = &mut self.topics[topic].log;
        let known = log.find(id.into(), Some(id)).map(|(number, _)| number);
        let number = known.unwrap_or_else(|| log.append(id, Fate::Deferred, 0, now));
        holders.iter().for_each(|&peer| self.mark_holder(peer, topic, number));
    }
}
