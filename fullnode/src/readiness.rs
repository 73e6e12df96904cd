//! Whether the node is ready: the one rule behind `/readyz`, `status`, `doctor` and the check before a payment.
//!
//! A node is ready when it follows the network that it was told to join, or was told to join none. Only headers with
//! valid work, and what came of our own dials, count against that. A height that a peer claims does not, and a peer
//! that dialled us cannot make a node unready by what it withholds.

use std::time::Instant;

use animesh_p2p::Handle;
use animesh_seeds::{Joining, PeerManager};
use animesh_sync::PeerSync;

use crate::shared::Shared;
use crate::sync::SyncDriver;

/// Why the node is not ready.
pub struct NotReady {
    pub reason: String,
    /// Whether the network may have blocks that the node never had a chance to see. False if it has merely lost its
    /// peers since it caught up.
    pub is_behind: bool,
}

/// A node without a chain has nothing to catch up with, so it only has to have joined.
pub(crate) fn check_without_chain(endpoint: &Handle) -> Result<(), NotReady> {
    let endpoint = &endpoint.0;
    let (peers, joining) = (endpoint.open_connections(), endpoint.peers.read(PeerManager::joining));
    let has_dialled = peers.iter().any(|peer| !peer.info().inbound);
    let reason = match joining {
        _ if endpoint.tasks.is_stopping() => "the node is stopping".into(),
        Joining::Nobody => return Ok(()),
        _ if peers.is_empty() => format!("no peers: {}", endpoint.peers.dial_report()),
        Joining::Reached => return Ok(()),
        Joining::Unreached if has_dialled => return Ok(()),
        _ => format!("none of the nodes to join has been reached: {}", endpoint.peers.dial_report()),
    };
    Err(NotReady { reason, is_behind: false })
}

pub(crate) fn check(shared: &Shared, driver: &SyncDriver) -> Result<(), NotReady> {
    let endpoint = &shared.endpoint.0;
    let behind = |reason: String| Err(NotReady { reason, is_behind: true });
    if endpoint.tasks.is_stopping() {
        return behind(shared.failure.get().map_or("the node is stopping".into(), ToString::to_string));
    }
    let sync = driver.status();
    if sync.syncing {
        return behind(format!("syncing, at block {} of {}", sync.height, sync.target));
    }
    let (peers, was_caught_up, has_imported) = driver
        .machine
        .read(|syncer| (syncer.peer_syncs(Instant::now()), syncer.was_caught_up(), syncer.has_imported()));
    let (mut inbound, mut outbound, mut named) = (Vec::new(), Vec::new(), Vec::new());
    for (peer, state) in peers.into_iter().filter_map(|(peer, state)| Some((endpoint.connections.get(peer)?, state))) {
        if !peer.info().inbound && endpoint.peers.read(|manager| manager.is_operators_peer(peer.info().node_id)) {
            named.push(state.clone());
        }
        if peer.info().inbound { inbound.push(state) } else { outbound.push(state) }
    }
    if let Some(proven) = outbound.iter().find(|state| matches!(state, PeerSync::Pruned(_))) {
        return behind(proven.to_string());
    }
    let joining = endpoint.peers.read(PeerManager::joining);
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
        None if !endpoint.open_connections().is_empty() => "no peers that keep a chain".into(),
        None => format!("no peers: {}", endpoint.peers.dial_report()),
        Some(_) if is_outside => {
            format!("none of the nodes to join has been reached: {}", endpoint.peers.dial_report())
        }
        Some(_) if peers().any(|state| *state == PeerSync::CaughtUp) => return Ok(()),
        Some(state) => state.to_string(),
    };
    Err(NotReady { reason, is_behind: is_locked_out || !was_caught_up || !outbound.is_empty() })
}
