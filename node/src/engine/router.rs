//! Which part of the node hears of what a peer does.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_net::{CloseReason, Handler, Liveness, Peer, PendingConnections};
use animesh_sync::Lookup;
use animesh_wire::{DecodeError, Features, Head, Kind, Message, NodeId, Topic};
use tracing::debug;

use super::blobs::BlobEvent;
use super::meters::TopicBytes;
use super::{Engine, Link};
use crate::Event;

/// The engine owns the sockets, so their way back to it is weak.
pub(super) struct Router(pub(super) Weak<Engine>, pub(super) Arc<TopicBytes>);

impl Engine {
    pub(crate) fn strangers(&self) -> PendingConnections {
        self.net.strangers()
    }
}

impl Handler for Router {
    fn head(&self) -> Head {
        let head = self.0.upgrade().map(|engine| engine.head());
        head.map(|head| Head { height: head.height, hash: head.hash() }).unwrap_or_default()
    }

    fn keeps_bodies(&self) -> Option<u64> {
        self.0.upgrade()?.chain.keeps_bodies()
    }

    fn admits_ip(&self, ip: IpAddr) -> bool {
        self.0.upgrade().is_some_and(|engine| engine.admits_ip(ip))
    }

    fn admits(&self, node: NodeId) -> Result<(), String> {
        self.0.upgrade().ok_or("shutting down")?.admits(node)
    }

    fn connected(&self, peer: Peer) {
        let Some(engine) = self.0.upgrade() else { return };
        let (id, info) = (peer.id(), peer.info());
        debug!(peer = %info.node_id.short(), addr = %info.addr, inbound = info.inbound, "connected");
        let (requests, silence) = Default::default();
        engine.links.write().insert(id, Arc::new(Link { peer: peer.clone(), requests, silence }));
        engine.peering_connected(&peer);
        engine.gossip(|gossip, _, now| gossip.handle_connected(id, info.node_id, info.features, !info.inbound, now));
        let stored = engine.find_stored(&Lookup::of_hash(&info.identify.head.hash));
        engine.sync(|syncer, now| syncer.handle_connected(id, &info.identify, info.features, stored, now));
        engine.blobs.tell_of(&peer, BlobEvent::Connected);
        engine.nat_connected(&peer);
        if info.features.has(Features::AGENTS) {
            engine.agents.mesh.connected(id, info.node_id);
        }
        engine.emit(Event::Connected(info.node_id));
    }

    fn measured(&self, message: &Message, bytes: usize) {
        self.1.add(message, bytes);
    }

    fn message(&self, peer: &Peer, message: Message) {
        let Some(engine) = self.0.upgrade() else { return };
        engine.meters.heard(peer.info().node_id, &message);
        let id = peer.id();
        let to_gossip = |message| engine.gossip(|gossip, host, now| gossip.handle_message(id, message, host, now));
        let to_sync = |message| engine.sync_message(id, message);
        match message {
            Message::GetData { .. } | Message::GetHeaders { .. } | Message::GetBlocks { .. } => {
                engine.serve(id, message)
            }
            Message::Headers(_) | Message::Blocks(_) => to_sync(message),
            Message::Data { kind: Kind::BLOB, .. } | Message::NotFound { kind: Kind::BLOB, .. } => {
                engine.blobs.message(id, message);
            }
            Message::Data { kind, items } => {
                let items = engine.sync_data(id, items);
                if !items.is_empty() {
                    to_gossip(Message::Data { kind, items });
                }
            }
            Message::NotFound { .. } => {
                to_sync(message.clone());
                to_gossip(message);
            }
            Message::Discovery(discovery) => engine.peering_message(id, discovery),
            Message::Nat(message) => engine.nat(|nat, now| nat.handle_message(id, message, now)),
            Message::Agents(message) => engine.agents.mesh.message(id, message),
            Message::Credits { topic, credits } if Topic::OF_AGENTS.contains(&topic) => {
                engine.agents.mesh.credits(id, topic, credits);
            }
            message => to_gossip(message),
        }
    }

    fn malformed(&self, peer: &Peer, error: DecodeError, charged: Option<Topic>) {
        let Some(engine) = self.0.upgrade() else { return };
        debug!(peer = %peer.info().node_id.short(), "dropped a message: {error}");
        engine.gossip(|gossip, host, now| gossip.handle_malformed(peer.id(), charged, host, now));
        engine.sync(|syncer, now| syncer.handle_malformed(peer.id(), now));
        engine.blobs.tell_of(peer, BlobEvent::Malformed);
    }

    fn round_trip(&self, peer: &Peer, rtt: Duration) {
        let Some(engine) = self.0.upgrade() else { return };
        engine.gossip(|gossip, _, _| gossip.handle_rtt(peer.id(), rtt));
        engine.agents.mesh.round_trip(peer.id(), rtt);
        engine.peering_round_trip(peer.id(), rtt);
    }

    fn moved(&self, peer: &Peer, socket: SocketAddr) {
        self.0.upgrade().inspect(|engine| engine.peering_moved(peer, socket));
    }

    fn liveness(&self, peer: &Peer, liveness: Liveness) {
        self.0.upgrade().inspect(|engine| engine.peering_liveness(peer, liveness));
    }

    fn same_key(&self, remote: SocketAddr) {
        self.0.upgrade().inspect(|engine| engine.peering_same_key(remote));
    }

    fn disconnected(&self, peer: &Peer, reason: CloseReason) {
        let Some(engine) = self.0.upgrade() else { return };
        let (id, node) = (peer.id(), peer.info().node_id);
        debug!(peer = %node.short(), "disconnected: {reason}");
        engine.links.write().remove(&id);
        engine.meters.disconnections.inc();
        engine.gossip(|gossip, host, now| gossip.handle_disconnected(id, host, now));
        engine.sync(|syncer, now| syncer.handle_disconnected(id, now));
        engine.blobs.tell_of(peer, BlobEvent::Disconnected);
        engine.nat(|nat, now| nat.handle_disconnected(id, now));
        engine.agents.mesh.disconnected(id);
        engine.peering_disconnected(peer, &reason);
        engine.emit(Event::Disconnected(node));
    }
}
