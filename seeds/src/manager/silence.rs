//! Connections on which nothing arrives any more: the peer has crashed, a NAT has forgotten us, or the path is down.
//!
//! Only the last mends itself, and we cannot tell which it is. So the connection stays open until its own timeout, its
//! node is dialled again meanwhile, and a new connection replaces it only once that is ready.

use std::net::SocketAddr;

use animesh_wire::{ConnectionId, PeerAddr, Transport};

use super::dialing::{Dial, REDIAL_KEPT};
use super::{Agenda, PeerManager, Role};
use crate::Now;
use crate::time::Backoff;

#[derive(Debug, Default)]
pub(super) struct Silence {
    /// Where the connection's packets seem to come from instead.
    moved_to: Option<SocketAddr>,
    /// Between the dials that are to replace it.
    backoff: Backoff,
}

impl PeerManager {
    /// Nothing has arrived on a connection for some seconds. Its packets may have `moved_to` another port.
    pub fn handle_silent(&mut self, peer: ConnectionId, moved_to: Option<SocketAddr>, now: Now) {
        if self.links.contains_key(&peer) {
            self.silent.entry(peer).or_default().moved_to = moved_to;
            self.replan(now);
        }
    }

    /// A silent connection is heard again.
    pub fn handle_recovered(&mut self, peer: ConnectionId) {
        self.silent.remove(&peer);
    }

    /// Whether no connection works.
    pub(super) fn is_alone(&self) -> bool {
        self.links.len() == self.silent.len()
    }

    /// Dials again where we dialled before. A silent guest is only dialled if it would be without that connection.
    pub(super) fn redial_silent(&mut self, agenda: &mut Agenda) {
        let mut dials = Vec::new();
        for (&peer, silence) in &self.silent {
            let Some(link) = self.links.get(&peer).filter(|link| link.role != Role::Feeler) else { continue };
            let Some((dialed, reach)) = link.dialed.clone() else { continue };
            if !self.dialing.nodes.contains(&link.node) && agenda.is_due(silence.backoff.ends(REDIAL_KEPT)) {
                let moved = silence.moved_to.map(|socket| PeerAddr::new(socket, Transport::Quic).pinned(link.node));
                dials.push(Dial {
                    role: link.role,
                    node: Some(link.node),
                    target: link.target.clone(),
                    addrs: moved.into_iter().chain([dialed]).collect(),
                    reach,
                    place: link.place(),
                    replaces: Some(peer),
                    started: agenda.now.instant,
                });
            }
        }
        dials.into_iter().for_each(|dial| self.start(dial));
    }

    /// A dial that was to replace `peer` has failed. Returns whether that is still open, so that no more follows.
    pub(super) fn redial_failed(&mut self, peer: ConnectionId, now: Now) -> bool {
        if let Some(silence) = self.silent.get_mut(&peer) {
            silence.backoff.set_back(now.instant, &mut self.rng);
        }
        self.links.contains_key(&peer)
    }

    /// A new connection is ready in the place of `peer`, which ends if it is still silent.
    pub(super) fn replace_if_silent(&mut self, peer: ConnectionId, now: Now) {
        if self.silent.contains_key(&peer) {
            self.close(peer, "this connection is silent, and a new one has replaced it", now);
        }
    }
}
