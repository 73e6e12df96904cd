//! The established connections, and sending on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use animesh_net::Peer;
use animesh_wire::{Bye, ByeCode, ConnectionId, Encoded, Lane, Message};
use foldhash::HashMap;
use parking_lot::RwLock;

use crate::link::Link;
use crate::topic_bytes::TopicBytes;

struct Established {
    peer: Peer,
    /// The bytes that it had sent when it was last reported for a timeout.
    received_at_timeout: AtomicU64,
}

/// As many connections as the peer manager allows, and what is counted of them.
#[derive(Default)]
pub struct Connections {
    established: RwLock<HashMap<ConnectionId, Established>>,
    /// Only gossip sends on these.
    links: RwLock<HashMap<ConnectionId, Arc<Link>>>,
    pub received: Arc<TopicBytes>,
    pub sent: TopicBytes,
    pub ended: AtomicU64,
}

impl Connections {
    pub(crate) fn insert(&self, peer: Peer) {
        self.established.write().insert(peer.id(), Established { peer, received_at_timeout: AtomicU64::new(0) });
    }

    pub(crate) fn remove(&self, id: ConnectionId) {
        self.established.write().remove(&id);
        self.ended.fetch_add(1, Relaxed);
    }

    pub(crate) fn insert_link(&self, id: ConnectionId, link: Arc<Link>) {
        self.links.write().insert(id, link);
    }

    pub(crate) fn remove_link(&self, id: ConnectionId) {
        self.links.write().remove(&id);
    }

    pub fn get(&self, id: ConnectionId) -> Option<Peer> {
        self.established.read().get(&id).map(|connection| connection.peer.clone())
    }

    pub fn all(&self) -> Vec<Peer> {
        self.established.read().values().map(|connection| connection.peer.clone()).collect()
    }

    pub(crate) fn close(&self, id: ConnectionId, bye: Bye) {
        if let Some(peer) = self.get(id) {
            peer.close(bye);
        } else if let Some(link) = self.links.read().get(&id) {
            link.close.notify_one();
        }
    }

    pub(crate) fn queued_bytes(&self, id: ConnectionId, lane: Lane) -> usize {
        let direct = self.established.read().get(&id).map(|connection| connection.peer.queued_bytes(lane));
        direct.or_else(|| self.links.read().get(&id).map(|link| link.queued_bytes(lane))).unwrap_or(0)
    }

    /// Whether nothing has arrived on a connection since this was last asked.
    pub(crate) fn is_still_silent(&self, id: ConnectionId) -> bool {
        self.established.read().get(&id).is_some_and(|connection| {
            let received = connection.peer.traffic().bytes_received;
            connection.received_at_timeout.swap(received, Relaxed) == received
        })
    }

    /// Encodes a message, and counts it as sent to so many `peers`.
    pub fn encode(&self, message: &Message, peers: usize) -> Encoded {
        let encoded = message.encode();
        self.sent.add(message, encoded.frame_len() * peers);
        encoded
    }

    /// Queues a message for each of `ids`.
    pub fn send(&self, ids: &[ConnectionId], message: &Message) {
        self.send_encoded(ids, &self.encode(message, ids.len()));
    }

    /// The state machines keep the lanes short, so a peer whose lane is full does not read, and is disconnected.
    pub(crate) fn send_encoded(&self, ids: &[ConnectionId], message: &Encoded) {
        let established = self.established.read();
        for id in ids {
            if let Some(Established { peer, .. }) = established.get(id) {
                if !peer.send(message.clone()) && !peer.is_closed() {
                    peer.close(Bye::new(ByeCode::RATE_LIMIT, "you do not read what we send"));
                }
            } else if let Some(link) = self.links.read().get(id) {
                link.send(message.clone());
            }
        }
    }

    /// How far the peers' clocks are ahead of ours, by their median.
    pub fn clock_offset_ms(&self) -> Option<i64> {
        let established = self.established.read();
        let open = established.values().map(|connection| &connection.peer).filter(|peer| !peer.is_closed());
        let mut offsets: Vec<_> = open.filter_map(Peer::clock_offset_ms).collect();
        let middle = offsets.len() / 2;
        (!offsets.is_empty()).then(|| *offsets.select_nth_unstable(middle).1)
    }
}
