//! Finding paths: a depth-first search that follows the directory's routes.
//!
//! With good routes it visits only the nodes of the path. With stale ones it backtracks and tries the next peer,
//! within a budget that travels with it. A node takes each path id once, so a path never loops.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use animesh_wire::overlay::{Open, OverlayMessage, PathId};
use animesh_wire::{ConnectionId, NodeId};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::action::Action;
use super::peers::Peers;
use super::relay::{Relay, Relaying};
use crate::directory::Directory;
use crate::limits::*;
use crate::protocol::CUSTOM_TOPIC;

/// A path that has reached us and is looking for its next hop.
struct Search {
    open: Open,
    /// The previous hop, or `None` if the path starts here.
    back: Option<ConnectionId>,
    asked: Option<ConnectionId>,
    /// The best last.
    untried: Vec<ConnectionId>,
    /// When `asked` is given up on, unless it has sent TAKEN.
    hop_deadline: Option<Instant>,
    deadline: Instant,
}

impl Search {
    fn due(&self) -> Instant {
        self.hop_deadline.map_or(self.deadline, |due| due.min(self.deadline))
    }
}

/// The paths at this node: those being searched for, and in `relay` those that are open.
pub(super) struct Paths {
    own: NodeId,
    pub(super) by_node: BTreeSet<(NodeId, ConnectionId)>,
    searches: BTreeMap<PathId, Search>,
    by_due: BTreeSet<(Instant, PathId)>,
    pub(super) relay: Relay,
    random: StdRng,
}

impl Paths {
    pub(super) fn new(own: NodeId, relaying: Relaying, random: StdRng) -> Self {
        let (by_node, searches, by_due) = Default::default();
        Self { own, by_node, searches, by_due, relay: Relay::new(relaying), random }
    }

    pub(super) fn len(&self) -> usize {
        self.searches.len() + self.relay.paths.len()
    }

    fn put(&mut self, search: Search) {
        self.by_due.insert((search.due(), search.open.path));
        self.searches.insert(search.open.path, search);
    }

    /// Takes a search out, if it waits for `asked`, or for anyone when that is `None`.
    fn take(&mut self, path: PathId, asked: Option<ConnectionId>) -> Option<Search> {
        let search = self.searches.get(&path).filter(|search| asked.is_none() || search.asked == asked)?;
        self.by_due.remove(&(search.due(), path));
        self.searches.remove(&path)
    }

    pub(super) fn close(&mut self, peers: &mut Peers, path: PathId, now: Instant) {
        self.take(path, None);
        self.relay.close(peers, path, None, now);
    }

    pub(super) fn on_open(
        &mut self,
        peers: &mut Peers,
        routes: &Directory,
        peer: ConnectionId,
        open: Open,
        now: Instant,
    ) {
        let Some(state) = peers.get(peer) else { return };
        let (path, open) = (open.path, Open { wide: open.wide && open.topic == CUSTOM_TOPIC, ..open });
        let quota = if self.len() < MAX_PATHS { MAX_PATHS_PER_PEER } else { RESERVED_PATHS };
        let is_allowed = state.open_rate.take(OPEN_RATE, 1, now).is_ok()
            && state.paths < quota
            && !self.searches.contains_key(&path)
            && !self.relay.paths.contains_key(&path)
            && (open.to == self.own || (self.relay.relaying != Relaying::Never && open.hops < MAX_HOPS));
        if !is_allowed {
            return peers.send(peer, OverlayMessage::Refused { path, budget: open.budget });
        }
        state.paths += 1;
        if open.to == self.own {
            peers.send(peer, OverlayMessage::Opened { path, hops: open.hops });
            self.relay.insert(&open, [Some(peer), None], now);
            peers.actions.push_back(Action::Incoming(open, peer));
        } else {
            peers.send(peer, OverlayMessage::Taken(path));
            self.search(peers, routes, Some(peer), Open { budget: open.budget.min(SEARCH_BUDGET), ..open }, now);
        }
    }

    pub(super) fn search(
        &mut self,
        peers: &mut Peers,
        routes: &Directory,
        back: Option<ConnectionId>,
        open: Open,
        now: Instant,
    ) {
        let mut untried: Vec<_> = routes.next_hops(open.to).collect();
        if open.detour {
            untried.shuffle(&mut self.random);
        }
        untried.reverse();
        // A connection to the node itself is tried first, the newest before an older one that may be dead.
        let direct = self.by_node.range((open.to, ConnectionId(0))..=(open.to, ConnectionId(u64::MAX)));
        untried.retain(|&peer| peers.get(peer).is_some_and(|state| state.node != open.to));
        untried.extend(direct.map(|&(_, peer)| peer));
        untried.retain(|&peer| Some(peer) != back);
        untried.sort_by_key(|&peer| peers.get(peer).is_some_and(|state| !state.is_unresponsive));
        let search = Search { open, back, asked: None, untried, hop_deadline: None, deadline: now + SEARCH_TIMEOUT };
        self.try_next(peers, search, now);
    }

    /// Asks the next peer, or gives the search up.
    fn try_next(&mut self, peers: &mut Peers, mut search: Search, now: Instant) {
        let Open { path, budget, hops, .. } = search.open;
        search.untried.retain(|peer| peers.connected.contains_key(peer));
        if let Some(next) = search.untried.pop().filter(|_| budget > 0 && now < search.deadline) {
            search.open.budget -= 1;
            search.asked = Some(next);
            search.hop_deadline = peers.get(next).map(|state| now + HOP_TIMEOUT + 3 * state.rtt);
            peers.send(next, OverlayMessage::Open(Open { hops: hops + 1, ..search.open }));
            self.put(search);
        } else if let Some(back) = search.back {
            peers.connected.entry(back).and_modify(|state| state.paths -= 1);
            peers.send(back, OverlayMessage::Refused { path, budget });
        } else {
            peers.actions.push_back(Action::Closed(path));
        }
    }

    pub(super) fn on_taken(&mut self, peer: ConnectionId, path: PathId) {
        if let Some(search) = self.take(path, Some(peer)) {
            self.put(Search { hop_deadline: None, ..search });
        }
    }

    /// An OPENED that comes too late is ignored; the stub that it leaves further on is soon idle, and is swept.
    pub(super) fn on_opened(
        &mut self,
        peers: &mut Peers,
        routes: &mut Directory,
        peer: ConnectionId,
        path: PathId,
        hops: u8,
        now: Instant,
    ) {
        let Some(Search { open, back, .. }) = self.take(path, Some(peer)) else { return };
        let hops = hops.max(open.hops + 1);
        routes.add_route(open.to, peer, hops - open.hops - 1);
        self.relay.insert(&open, [back, Some(peer)], now);
        match back {
            Some(back) => peers.send(back, OverlayMessage::Opened { path, hops }),
            None => peers.actions.push_back(Action::Opened(path, hops)),
        }
    }

    pub(super) fn on_refused(
        &mut self,
        peers: &mut Peers,
        routes: &mut Directory,
        peer: ConnectionId,
        path: PathId,
        budget: u8,
        now: Instant,
    ) {
        let Some(mut search) = self.take(path, Some(peer)) else { return };
        routes.demote_route(search.open.to, peer);
        search.open.budget = search.open.budget.min(budget);
        self.try_next(peers, search, now);
    }

    pub(super) fn on_disconnected(&mut self, peers: &mut Peers, peer: ConnectionId, now: Instant) {
        let affected = self.searches.values().filter(|search| [search.back, search.asked].contains(&Some(peer)));
        for path in Vec::from_iter(affected.map(|search| search.open.path)) {
            if let Some(search) = self.take(path, None).filter(|search| search.back != Some(peer)) {
                self.try_next(peers, search, now);
            }
        }
        self.relay.on_disconnected(peers, peer);
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.by_due.first().map(|&(due, _)| due).into_iter().chain(self.relay.next_timeout()).min()
    }

    pub(super) fn on_timeout(&mut self, peers: &mut Peers, routes: &mut Directory, now: Instant) {
        while let Some(&(_, path)) = self.by_due.first().filter(|(due, _)| *due <= now)
            && let Some(search) = self.take(path, None)
        {
            if let Some(silent) = search.asked {
                routes.demote_route(search.open.to, silent);
                peers
                    .connected
                    .entry(silent)
                    .and_modify(|state| state.is_unresponsive |= search.hop_deadline.is_some());
            }
            self.try_next(peers, search, now);
        }
        self.relay.on_timeout(peers, now);
    }
}
