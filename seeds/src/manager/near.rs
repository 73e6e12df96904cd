//! Giving some outbound slots to near peers, which shortens every path through the network.
//!
//! A feeler that is much nearer than a peer takes its slot. Anyone can buy a place near us, so this touches three slots
//! in eight and never an anchor's, nor that of a peer that led us to a better chain.
//! The others stay as they were drawn, and the rules on netgroups hold for all.

use std::time::Duration;

use animesh_wire::{ConnectionId, NodeId};

use super::Role;
use super::connections::{ANCHORS, Chosen, Connections};
use crate::netgroup::Location;

/// The feelers that are dialled in quick succession after a start. The nearest three of so many are mostly on our
/// continent.
pub const NEAR_PROBES: usize = 16;
/// A peer is not replaced by one that saves less than this and less than a quarter of its round trip.
const LEAST_GAIN: Duration = Duration::from_millis(20);

/// How many of so many outbound slots may go to near peers.
pub fn near_slots(outbound: usize) -> usize {
    (outbound * 3 / 8).min(outbound.saturating_sub(ANCHORS))
}

impl Connections {
    /// The outbound peer that a nearer one would replace, and the round trip that the nearer must stay below.
    ///
    /// It is the furthest of those that were chosen for being near, filled up with the latest of the others. The
    /// furthest of all would leave the others no longer random.
    pub fn replaceable(&self, outbound: usize, anchors: &[NodeId]) -> Option<(ConnectionId, Duration)> {
        let mut peers = Some(self.outbound.clone()).filter(|peers| peers.len() >= outbound)?;
        peers.retain(|peer| self.all[peer].chosen != Chosen::ForItsChain && !anchors.contains(&self.all[peer].node));
        peers.sort_by_key(|peer| self.all[peer].chosen);
        let near = peers.into_iter().rev().take(near_slots(outbound));
        // The last round trip, so that a peer cannot keep its slot by one quick answer.
        let (rtt, peer) = near.filter_map(|peer| Some((self.all[&peer].last_rtt?, peer))).max()?;
        Some((peer, rtt.checked_sub(LEAST_GAIN.max(rtt / 4))?))
    }

    /// The outbound peer whose slot a feeler has earned.
    pub fn displaced_by(&self, feeler: ConnectionId, outbound: usize, anchors: &[NodeId]) -> Option<ConnectionId> {
        let state = self.all.get(&feeler).filter(|state| state.role == Role::Feeler)?;
        let (peer, bound) = self.replaceable(outbound, anchors)?;
        let others = self.outbound.iter().filter(|&&other| other != peer).map(|other| self.all[other].location());
        let fits = state.location().is_diverse(&Vec::<Location>::from_iter(others));
        (state.last_rtt? < bound && fits && state.has_chain() >= self.all[&peer].has_chain()).then_some(peer)
    }
}
