//! Who gets a new object without asking, where no tree carries it.
//!
//! A push saves a round trip and two frames, and wastes the object's bytes if the peer gets it elsewhere first. That
//! is rare while few nodes have it. So the origin pushes, and tells the next hops how many more of them should,
//! going by how far objects travel to reach it. Each of those pushes only as far as its own estimate allows.

use std::time::Instant;

use animesh_wire::RelayHint;

use crate::estimates::Estimates;
use crate::peers::Peer;
use crate::tuning::{MESH_DEGREE, PLAIN_FANOUT, PULL_HOPS, PUSH_BYTES, PUSH_HOPS, PUSH_PEERS, QUIET_PULL_HOPS};

/// How many hops after the origin's should push, in a network as deep as ours seems. The last may be a part of one.
fn push_hops(estimates: &Estimates, now: Instant) -> f32 {
    let pull_hops = if estimates.is_quiet(now) { QUIET_PULL_HOPS } else { PULL_HOPS };
    (estimates.depth.get() - pull_hops).clamp(0.0, PUSH_HOPS)
}

/// The hint with which an object of our own starts.
pub(crate) fn origin_hint(estimates: &Estimates, now: Instant) -> RelayHint {
    RelayHint { hops: 0, pushes: push_hops(estimates, now).ceil() as u8 + 1, tree: None }
}

/// The copies of one object that we may still push.
pub(crate) struct PushBudget {
    is_origin: bool,
    /// To peers with the mesh feature, and to the others.
    copies: usize,
    plain_copies: usize,
}

impl PushBudget {
    pub fn new(size: usize, hint: RelayHint, estimates: &Estimates, now: Instant) -> Self {
        let is_origin = hint.hops == 0;
        let copies = (PUSH_BYTES / size.max(1)).clamp(2, if is_origin { PUSH_PEERS } else { MESH_DEGREE });
        let share = (push_hops(estimates, now) + 1.0 - f32::from(hint.hops)).clamp(0.0, hint.pushes.min(1).into());
        Self { is_origin, copies: (copies as f32 * share).round() as usize, plain_copies: PLAIN_FANOUT }
    }

    /// Whether peers with the mesh feature get any.
    pub fn has_copies(&self) -> bool {
        self.copies > 0
    }

    /// Between near peers a pull is so quick that only the origin's push, never a duplicate, is worth it.
    pub fn covers(&self, peer: &Peer) -> bool {
        if peer.supports_mesh { self.copies > 0 && (self.is_origin || !peer.is_near()) } else { self.plain_copies > 0 }
    }

    pub fn spend(&mut self, peer: &Peer) {
        *if peer.supports_mesh { &mut self.copies } else { &mut self.plain_copies } -= 1;
    }
}
