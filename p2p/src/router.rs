//! Which part of the endpoint, or which service, hears of what a peer does.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_guard::Now;
use animesh_net::{CloseReason, Handler, Liveness, Peer};
use animesh_wire::{Bye, ByeCode, DecodeError, Features, Head, Kind, Message, NodeId, Topic};
use tracing::debug;

use crate::handle::Parts;
use crate::service::{self, ANIMICA, Connection, Service};
use crate::topic_bytes::TopicBytes;
use crate::workers::catch_panic;

pub(crate) struct Routes {
    pub(crate) parts: Arc<Parts>,
    pub(crate) services: Vec<(String, Arc<dyn Service>)>,
}

/// A service is the embedding program's code. Its panic must not end the connection's task, which has yet to clean up.
fn call(peer: &Peer, method: impl FnOnce(&Connection)) {
    if catch_panic(|| method(&Connection(peer.clone()))).is_none() {
        peer.close(Bye::new(ByeCode::GENERIC, "a service has failed"));
    }
}

impl Routes {
    fn service(&self, name: &str) -> Option<&dyn Service> {
        self.services.iter().find(|(known, _)| known == name).map(|(_, service)| &**service)
    }

    fn notify(&self, peer: &Peer, event: fn(&dyn Service, &Connection)) {
        for (_, service) in &self.services {
            call(peer, |connection| event(&**service, connection));
        }
    }

    /// Without a service for them, requests get empty answers, since a peer takes silence for a fault.
    fn on_request_or_answer(&self, peer: &Peer, message: Message) {
        let empty = match (self.service(ANIMICA), message) {
            (Some(service), message) => return call(peer, |from| service.message(from, service::Message(message))),
            (None, Message::GetHeaders { .. }) => Message::Headers(Vec::new()),
            (None, Message::GetData { kind, hashes, .. }) => Message::NotFound { kind, hashes },
            (None, Message::GetBlocks { hashes, .. }) => Message::NotFound { kind: Kind::BLOCK, hashes },
            (None, _) => return,
        };
        self.parts.connections.send(&[peer.id()], &empty);
    }
}

/// The endpoint owns the sockets, so their way back to it is weak.
pub(crate) struct Router(pub(crate) Weak<Routes>, pub(crate) Arc<TopicBytes>);

impl Handler for Router {
    fn head(&self) -> Head {
        self.0.upgrade().map(|routes| routes.parts.head.lock().0).unwrap_or_default()
    }

    fn keeps_bodies(&self) -> Option<u64> {
        self.0.upgrade()?.parts.head.lock().1
    }

    fn admits_ip(&self, ip: IpAddr) -> bool {
        self.0.upgrade().is_some_and(|routes| routes.parts.peers.read(|manager| manager.admits_ip(ip, Now::system())))
    }

    fn admits(&self, node: NodeId) -> Result<(), String> {
        self.0.upgrade().ok_or("shutting down")?.parts.peers.read(|manager| manager.admits(node, Now::system()))
    }

    fn connected(&self, peer: Peer) {
        let Some(routes) = self.0.upgrade() else { return };
        let (parts, id, info) = (&routes.parts, peer.id(), peer.info());
        debug!(peer = %info.node_id.short(), addr = %info.addr, inbound = info.inbound, "connected");
        parts.connections.insert(peer.clone());
        parts.peers.on_connected(&peer);
        parts.gossip.connected(id, info.node_id, info.features, !info.inbound);
        parts.nat.on_connected(&peer);
        if info.features.has(Features::AGENTS) {
            parts.overlay.connected(id, info.node_id);
            parts.overlay.step(|router, _| router.handle_features(id, info.features));
        }
        routes.notify(&peer, |service, connection| service.connected(connection));
    }

    fn measured(&self, message: &Message, bytes: usize) {
        self.1.add(message, bytes);
    }

    fn message(&self, peer: &Peer, message: Message) {
        let Some(routes) = self.0.upgrade() else { return };
        let (parts, id) = (&routes.parts, peer.id());
        match message {
            Message::GetData { .. }
            | Message::GetHeaders { .. }
            | Message::GetBlocks { .. }
            | Message::Data { .. }
            | Message::Headers(_)
            | Message::Blocks(_)
            | Message::Chunks(_)
            | Message::NotFound { .. } => routes.on_request_or_answer(peer, message),
            Message::Service { ref name, .. } => {
                if let Some(service) = routes.service(name) {
                    call(peer, |from| service.message(from, service::Message(message)));
                }
            }
            Message::Discovery(message) => parts.peers.step(|manager, now| manager.handle_message(id, message, now)),
            Message::Nat(message) => parts.nat.step(|nat, now| nat.handle_message(id, message, now)),
            Message::Overlay(message) => parts.overlay.message(id, message),
            Message::Credits { topic, credits } if Topic::OF_AGENTS.contains(&topic) => {
                parts.overlay.credits(id, topic, credits);
            }
            message => parts.gossip.message(id, message),
        }
    }

    fn malformed(&self, peer: &Peer, error: DecodeError, charged: Option<Topic>) {
        let Some(routes) = self.0.upgrade() else { return };
        debug!(peer = %peer.info().node_id.short(), "dropped a message: {error}");
        routes.parts.gossip.step(|gossip, cx| gossip.handle_malformed(peer.id(), charged, cx));
        routes.notify(peer, |service, connection| service.malformed(connection));
    }

    fn round_trip(&self, peer: &Peer, rtt: Duration) {
        let Some(routes) = self.0.upgrade() else { return };
        routes.parts.gossip.step(|gossip, _| gossip.handle_rtt(peer.id(), rtt));
        routes.parts.overlay.round_trip(peer.id(), rtt);
        routes.parts.peers.on_round_trip(peer.id(), rtt);
    }

    fn moved(&self, peer: &Peer, socket: SocketAddr) {
        let Some(routes) = self.0.upgrade() else { return };
        debug!(peer = %peer.info().node_id.short(), "moved to {socket}");
        routes.parts.nat.step(|nat, _| nat.handle_moved(peer.id(), socket));
    }

    fn liveness(&self, peer: &Peer, liveness: Liveness) {
        let Some(routes) = self.0.upgrade() else { return };
        debug!(peer = %peer.info().node_id.short(), ?liveness, "the connection's state has changed");
        routes.parts.peers.step(|manager, now| match liveness {
            Liveness::Alive => manager.handle_recovered(peer.id()),
            Liveness::Silent { moved_to } => manager.handle_silent(peer.id(), moved_to, now),
        });
    }

    fn same_key(&self, remote: SocketAddr) {
        let Some(routes) = self.0.upgrade() else { return };
        routes.parts.peers.step(|manager, now| manager.handle_same_key(remote, now));
    }

    fn disconnected(&self, peer: &Peer, reason: CloseReason) {
        let Some(routes) = self.0.upgrade() else { return };
        let (parts, id, why) = (&routes.parts, peer.id(), reason.to_string());
        debug!(peer = %peer.info().node_id.short(), "disconnected: {why}");
        parts.connections.remove(id);
        parts.gossip.disconnected(id);
        parts.nat.step(|nat, now| nat.handle_disconnected(id, now));
        parts.overlay.disconnected(id);
        parts.peers.step(|manager, now| match &reason {
            CloseReason::Local(_) => manager.handle_disconnected(id, &why, now),
            CloseReason::Remote(bye) => manager.handle_bye(id, bye, &why, now),
            CloseReason::Lost(_) => manager.handle_lost(id, &why, now),
        });
        routes.notify(peer, |service, connection| service.disconnected(connection));
    }
}
