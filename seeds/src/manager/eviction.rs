//! Making room for a guest when the inbound places are taken.
//!
//! A newcomer is let in, so that whoever came first cannot lock the door. Over half of the guests are spared for
//! what is hard to fake: having brought something new, having stayed long, being near. Of the rest, the most crowded
//! network prefix gives up its latest arrival, so that a flood from a few prefixes only displaces itself.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use animesh_wire::ConnectionId;

use super::PeerManager;
use super::connections::{DUPLICATE, Link};
use crate::Now;
use crate::place::Group;

/// One in so many guests is spared for having been useful most lately.
const SPARE_USEFUL: usize = 4;
/// One in so many for having stayed longest.
const SPARE_OLDEST: usize = 4;
/// One in so many for the shortest round trip.
const SPARE_NEAREST: usize = 8;
/// A guest that is newer than this goes only after its elders, so that it can at least learn where else to go.
const SETTLING: Duration = Duration::from_secs(2);

impl PeerManager {
    /// Closes one guest's connection for `newcomer`'s sake, or the newcomer's own if there is no other to close.
    pub(super) fn evict_for(&mut self, newcomer: ConnectionId, now: Now) {
        // A guest that is here twice loses nothing by it. Nor may second connections lift the count past its bound.
        if let Some((&twin, _)) = self.links.iter().find(|&(&peer, link)| link.inbound && self.has_later_twin(peer)) {
            return self.close(twin, DUPLICATE, now);
        }
        let kept = self.targets.kept_nodes();
        let guests = self.links.iter().filter(|(_, link)| link.inbound && !kept.contains(&link.node));
        let (newest, mut guests): (Vec<_>, Vec<_>) =
            guests.map(|(&peer, link)| (peer, link)).partition(|&(peer, _)| peer == newcomer);
        let count = guests.len();
        spare(&mut guests, count / SPARE_USEFUL, |link| link.last_useful.map(Reverse));
        spare(&mut guests, count / SPARE_OLDEST, |link| Some(link.since));
        spare(&mut guests, count / SPARE_NEAREST, |link| link.round_trip);

        let mut crowds = BTreeMap::<Group, usize>::new();
        for (_, link) in guests.iter().chain(&newest) {
            *crowds.entry(crowd_of(link)).or_default() += 1;
        }
        let is_settled = |link: &Link| link.since + SETTLING <= now.instant;
        let victim = guests.iter().max_by_key(|(_, link)| (crowds.get(&crowd_of(link)), is_settled(link), link.since));
        if let Some(&(peer, _)) = victim.or(newest.first()) {
            self.close(peer, "this node has no room for more peers", now);
        }
    }
}

/// Takes out the `count` guests with the lowest `merit`, among those that have one.
fn spare<M: Ord>(guests: &mut Vec<(ConnectionId, &Link)>, count: usize, merit: impl Fn(&Link) -> Option<M>) {
    let count = count.min(guests.iter().filter(|(_, link)| merit(link).is_some()).count());
    if count < guests.len() {
        guests.select_nth_unstable_by_key(count, |&(peer, link)| (merit(link).is_none(), merit(link), peer));
    }
    guests.drain(..count);
}

/// A guest picks its own port, so on a LAN its crowd is its host. On loopback it has none.
fn crowd_of(link: &Link) -> Group {
    match link.group() {
        Group::Local(socket) if !socket.ip().is_loopback() => Group::Local(SocketAddr::new(socket.ip(), 0)),
        group => group,
    }
}
