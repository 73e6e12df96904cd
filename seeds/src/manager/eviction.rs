//! Which inbound connection to evict when the inbound slots are full, after Bitcoin Core's `SelectNodeToEvict`.
//!
//! A new connection is let in, so that whoever came first cannot lock others out. Over half of the peers are protected
//! for what is hard to fake: having brought something new, a long uptime, a low round-trip time. Of the rest, the
//! netgroup with the most connections loses its newest, so that a flood from a few prefixes only displaces itself.
//! While nodes without a chain have over half of the slots, one of those goes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_wire::{ConnectionId, NodeId};

use super::connections::{ConnectionState, Connections, DUPLICATE};
use crate::netgroup::NetGroup;

/// One in so many inbound peers is protected for having been useful most recently.
const PROTECT_USEFUL: usize = 4;
/// One in so many for the longest uptime.
const PROTECT_OLDEST: usize = 4;
/// One in so many for the shortest round trip.
const PROTECT_NEAREST: usize = 8;
/// A connection that is newer than this goes only after older ones, so that its peer can at least ask for addresses.
const MIN_UPTIME: Duration = Duration::from_secs(2);

/// The connection to close for `new`'s sake, which is `new` itself if there is no other, and the reason for its BYE.
pub(super) fn select(
    connections: &Connections,
    manual: &BTreeSet<NodeId>,
    new: ConnectionId,
    now: Instant,
) -> Option<(ConnectionId, &'static str)> {
    let inbound = connections.all.iter().filter(|(_, state)| state.inbound).map(|(&peer, state)| (peer, state));
    // A peer that is connected twice loses nothing by it. Nor may duplicates lift the count past its bound.
    if let Some((older, _)) = inbound.clone().find(|&(peer, _)| connections.newer_duplicate(peer).is_some()) {
        return Some((older, DUPLICATE));
    }
    let (newest, mut candidates): (Vec<_>, Vec<_>) =
        inbound.filter(|(_, state)| !manual.contains(&state.node)).partition(|&(peer, _)| peer == new);
    let no_chain = candidates.iter().chain(&newest).filter(|(_, state)| !state.has_chain()).count();
    if 2 * no_chain > candidates.len() + newest.len() {
        candidates.retain(|(_, state)| !state.has_chain());
    }
    let count = candidates.len();
    protect(&mut candidates, count / PROTECT_USEFUL, |state| state.last_useful.map(Reverse));
    protect(&mut candidates, count / PROTECT_OLDEST, |state| Some(state.since));
    protect(&mut candidates, count / PROTECT_NEAREST, |state| state.min_rtt);

    let mut sizes = BTreeMap::<NetGroup, usize>::new();
    for (_, state) in candidates.iter().chain(&newest) {
        *sizes.entry(group_of(state)).or_default() += 1;
    }
    let rank = |state: &ConnectionState| (sizes.get(&group_of(state)), state.since + MIN_UPTIME <= now, state.since);
    let &(victim, _) = candidates.iter().max_by_key(|(_, state)| rank(state)).or(newest.first())?;
    Some((victim, "this node has no room for more peers"))
}

/// Takes out the `count` candidates with the lowest `key`, among those that have one.
fn protect<K: Ord>(
    candidates: &mut Vec<(ConnectionId, &ConnectionState)>,
    count: usize,
    key: impl Fn(&ConnectionState) -> Option<K>,
) {
    let count = count.min(candidates.iter().filter(|(_, state)| key(state).is_some()).count());
    if count < candidates.len() {
        candidates.select_nth_unstable_by_key(count, |&(peer, state)| (key(state).is_none(), key(state), peer));
    }
    candidates.drain(..count);
}

/// An inbound peer picks its own port, so on a LAN its group is its host. On loopback each is a group of its own.
fn group_of(state: &ConnectionState) -> NetGroup {
    match state.location().group {
        NetGroup::Local(socket) if !socket.ip().is_loopback() => NetGroup::Local(SocketAddr::new(socket.ip(), 0)),
        group => group,
    }
}
