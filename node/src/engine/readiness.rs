//! Whether the node is ready: the one rule behind `/readyz`, `status`, `doctor` and the check before a payment.
//!
//! A node is ready when it follows the network that it was told to join, or was told to join none. Only headers with
//! valid work, and what came of our own dials, count against that. A height that a peer claims does not, and a peer
//! that dialled us cannot make a node unready by what it withholds.

use std::time::Instant;

use animesh_seeds::Joining;
use animesh_sync::{PeerSync, Syncer};

use super::Engine;

/// Why the node is not ready.
pub(crate) struct NotReady {
    pub(crate) reason: String,
    /// Whether the network may have blocks that the node never had a chance to see. False if it has merely lost its
    /// peers since it caught up.
    pub(crate) is_behind: bool,
}

impl Engine {
    pub(crate) fn readiness(&self) -> Result<(), NotReady> {
        let behind = |reason: String| Err(NotReady { reason, is_behind: true });
        if self.is_stopping() {
            return behind(self.failure.get().map_or("the node is stopping".into(), ToString::to_string));
        }
        let sync = self.sync_status();
        if sync.syncing {
            return behind(format!("syncing, at block {} of {}", sync.height, sync.target));
        }
        let (peers, was_caught_up, has_imported) = self
            .syncer
            .read(|syncer| (syncer.peer_syncs(Instant::now()), syncer.was_caught_up(), syncer.has_imported()));
        let (mut inbound, mut outbound, mut named) = (Vec::new(), Vec::new(), Vec::new());
        for (link, state) in peers.into_iter().filter_map(|(peer, state)| Some((self.link(peer)?, state))) {
            if !link.peer.info().inbound && self.is_operators_peer(link.peer.info().node_id) {
                named.push(state.clone());
            }
            if link.peer.info().inbound { inbound.push(state) } else { outbound.push(state) }
        }
        if let Some(proven) = outbound.iter().find(|state| matches!(state, PeerSync::Pruned(_))) {
            return behind(proven.to_string());
        }
        let joining = self.joining();
        if joining == Joining::Nobody {
            return Ok(());
        }
        // Nodes that are stuck or locked out together may well find each other, so the operator's peers count first.
        for peers in [&named, &outbound].into_iter().filter(|peers| !peers.contains(&PeerSync::CaughtUp)) {
            if let Some(obstacle) = peers.iter().find(|state| state.is_obstacle()) {
                return behind(obstacle.to_string());
            }
        }
        let is_locked_out = joining == Joining::Refused || joining == Joining::Unreached && sync.height.0 == 0;
        let is_outside = is_locked_out || joining == Joining::Unreached && outbound.is_empty() && !has_imported;
        let peers = || outbound.iter().chain(&inbound);
        let reason = match peers().find(|state| state.is_obstacle()).or(peers().next()) {
            None => format!("no peers: {}", self.dial_report()),
            Some(_) if is_outside => format!("none of the nodes to join has been reached: {}", self.dial_report()),
            Some(_) if peers().any(|state| *state == PeerSync::CaughtUp) => return Ok(()),
            Some(state) => state.to_string(),
        };
        Err(NotReady { reason, is_behind: is_locked_out || !was_caught_up || !outbound.is_empty() })
    }

    /// Whether the node has not heard from the peers of an earlier run. One that was told to join nobody is ready even so.
    pub(crate) fn misses_former_peers(&self) -> bool {
        !self.syncer.read(Syncer::was_caught_up) && self.has_former_peers()
    }
}
