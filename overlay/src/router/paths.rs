//! Finding paths: a depth-first search that follows the directory's hints.
//!
//! With good hints it visits only the nodes of the path. With stale ones it backs out and tries the next neighbour,
//! within a budget that travels with it. A node takes each path's name once, so a path never loops.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use animesh_wire::agents::{Agents, Open, PathId};
use animesh_wire::{ConnectionId, NodeId, Topic};
use rand::RngExt;
use rand::seq::SliceRandom;

use super::relay::Path;
use super::{Action, Relaying, Router, Stats};
use crate::Protocol;
use crate::limits::*;

/// How often paths are looked over for those that are idle or stalled, and links that we push back on get credit.
const SWEEP: Duration = Duration::from_secs(1);

/// A path that has reached us and is looking for its next hop.
struct Search {
    open: Open,
    /// `None` if we are its opener.
    back: Option<ConnectionId>,
    asked: Option<ConnectionId>,
    /// The best last.
    untried: Vec<ConnectionId>,
    /// When `asked` is given up on, unless it has shown that it is alive.
    hop_due: Option<Instant>,
    ends: Instant,
}

impl Search {
    fn due(&self) -> Instant {
        self.hop_due.map_or(self.ends, |due| due.min(self.ends))
    }
}

#[derive(Default)]
pub(super) struct Paths {
    searches: BTreeMap<PathId, Search>,
    by_due: BTreeSet<(Instant, PathId)>,
    pub(super) open: BTreeMap<PathId, Path>,
    sweep: Option<Instant>,
    pub(super) queued_bytes: usize,
    pub(super) relayed_bytes: u64,
    /// The operator's cap, the links that wait for it, and until when.
    pub(super) cap: TokenBucket,
    pub(super) capped: Vec<(ConnectionId, Topic)>,
    pub(super) cap_due: Option<Instant>,
}

impl Paths {
    pub(super) fn next_timeout(&self) -> Option<Instant> {
        [self.by_due.first().map(|&(due, _)| due), self.sweep, self.cap_due].into_iter().flatten().min()
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            paths: self.len(),
            queued_bytes: self.queued_bytes,
            relayed_bytes: self.relayed_bytes,
            ..Stats::default()
        }
    }

    fn len(&self) -> usize {
        self.searches.len() + self.open.len()
    }

    fn put(&mut self, search: Search) {
        self.by_due.insert((search.due(), search.open.path));
        self.searches.insert(search.open.path, search);
    }

    /// Takes a search out, if it waits for `asked`, or for anyone when that is `None`.
    fn take(&mut self, path: PathId, asked: Option<ConnectionId>) -> Option<Search> {
        self.searches.get(&path).filter(|search| asked.is_none() || search.asked == asked)?;
        self.searches.remove(&path).inspect(|search| _ = self.by_due.remove(&(search.due(), path)))
    }
}

impl Router {
    /// Starts a path to `to`. [`Action::Opened`] or [`Action::Closed`] follows.
    ///
    /// Ask for a `detour` after a path that opened and then carried nothing: some relay on the best way is lying.
    pub fn open(&mut self, to: NodeId, protocol: Protocol, detour: bool, now: Instant) -> PathId {
        let path = PathId(self.random.random());
        self.search(None, Open { path, topic: protocol.topic(), to, hops: 0, budget: SEARCH_BUDGET, detour }, now);
        path
    }

    /// Ends a path that starts or ends here, after what was sent on it.
    pub fn close(&mut self, path: PathId, now: Instant) {
        self.paths.take(path, None);
        self.end_from(path, None, now);
    }

    pub(super) fn on_open(&mut self, peer: ConnectionId, open: Open, now: Instant) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let path = open.path;
        let share = if self.paths.len() < MAX_PATHS { MAX_PATHS_PER_PEER } else { RESERVED_PATHS };
        let is_welcome = link.opens.take(OPEN_RATE, 1, now).is_ok()
            && link.paths < share
            && !self.paths.searches.contains_key(&path)
            && !self.paths.open.contains_key(&path)
            && (open.to == self.own || (self.relaying != Relaying::Never && open.hops < MAX_HOPS));
        if !is_welcome {
            return self.send(peer, Agents::Refused { path, budget: open.budget });
        }
        link.paths += 1;
        if open.to == self.own {
            self.send(peer, Agents::Opened { path, hops: open.hops });
            self.establish(path, Path::new(open.topic, [Some(peer), None], now), now);
            self.actions.push_back(Action::Incoming(path, open.topic));
        } else {
            self.send(peer, Agents::Taken(path));
            self.search(Some(peer), Open { budget: open.budget.min(SEARCH_BUDGET), ..open }, now);
        }
    }

    fn search(&mut self, back: Option<ConnectionId>, open: Open, now: Instant) {
        let mut untried: Vec<_> = self.directory.next_hops(open.to).collect();
        if open.detour {
            untried.shuffle(&mut self.random);
        }
        untried.reverse();
        // A connection to the node itself is tried first, the newest before an older one that may be dead.
        let direct =
            self.by_node.range((open.to, ConnectionId(0))..=(open.to, ConnectionId(u64::MAX))).map(|&(_, peer)| peer);
        untried.retain(|peer| Some(*peer) != back && self.links.get(peer).is_some_and(|link| link.node != open.to));
        untried.extend(direct.filter(|&peer| Some(peer) != back));
        untried.sort_by_key(|peer| self.links.get(peer).is_some_and(|link| !link.is_suspect));
        self.try_next(Search { open, back, asked: None, untried, hop_due: None, ends: now + SEARCH_TIMEOUT }, now);
    }

    fn try_next(&mut self, mut search: Search, now: Instant) {
        search.untried.retain(|peer| self.links.contains_key(peer));
        let Some(next) = search.untried.pop().filter(|_| search.open.budget > 0 && now < search.ends) else {
            return self.give_up(&search);
        };
        search.open.budget -= 1;
        search.asked = Some(next);
        search.hop_due = self.links.get(&next).map(|link| now + HOP_TIMEOUT + 3 * link.rtt);
        self.send(next, Agents::Open(Open { hops: search.open.hops + 1, ..search.open }));
        self.paths.put(search);
    }

    fn give_up(&mut self, search: &Search) {
        let Open { path, budget, .. } = search.open;
        match search.back {
            None => self.actions.push_back(Action::Closed(path)),
            Some(back) => {
                self.links.entry(back).and_modify(|link| link.paths -= 1);
                self.send(back, Agents::Refused { path, budget });
            }
        }
    }

    pub(super) fn on_taken(&mut self, peer: ConnectionId, path: PathId) {
        if let Some(search) = self.paths.take(path, Some(peer)) {
            self.paths.put(Search { hop_due: None, ..search });
        }
    }

    /// An OPENED that comes too late is ignored; the stub that it leaves further on is soon idle, and is swept.
    pub(super) fn on_opened(&mut self, peer: ConnectionId, path: PathId, hops: u8, now: Instant) {
        let Some(Search { open, back, .. }) = self.paths.take(path, Some(peer)) else { return };
        let hops = hops.max(open.hops + 1);
        self.directory.hint(open.to, peer, hops - open.hops - 1);
        self.establish(path, Path::new(open.topic, [back, Some(peer)], now), now);
        match back {
            Some(back) => self.send(back, Agents::Opened { path, hops }),
            None => self.actions.push_back(Action::Opened(path, hops)),
        }
    }

    pub(super) fn on_refused(&mut self, peer: ConnectionId, path: PathId, budget: u8, now: Instant) {
        let Some(mut search) = self.paths.take(path, Some(peer)) else { return };
        self.directory.doubt(search.open.to, peer);
        search.open.budget = search.open.budget.min(budget);
        self.try_next(search, now);
    }

    fn establish(&mut self, id: PathId, path: Path, now: Instant) {
        self.paths.open.insert(id, path);
        self.paths.sweep.get_or_insert(now + SWEEP);
    }

    pub(super) fn drop_paths_of(&mut self, peer: ConnectionId, now: Instant) {
        let searches = self.paths.searches.values().filter(|search| [search.back, search.asked].contains(&Some(peer)));
        for path in searches.map(|search| search.open.path).collect::<Vec<_>>() {
            if let Some(search) = self.paths.take(path, None).filter(|search| search.back != Some(peer)) {
                self.try_next(search, now);
            }
        }
        let open = self.paths.open.iter().filter(|(_, path)| path.touches(peer));
        open.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.cut(id));
    }

    pub(super) fn paths_timeout(&mut self, now: Instant) {
        while let Some(&(_, path)) = self.paths.by_due.first().filter(|(due, _)| *due <= now)
            && let Some(search) = self.paths.take(path, None)
        {
            if let Some(silent) = search.asked {
                self.directory.doubt(search.open.to, silent);
                self.links.entry(silent).and_modify(|link| link.is_suspect |= search.hop_due.is_some());
            }
            self.try_next(search, now);
        }
        if self.paths.cap_due.take_if(|due| *due <= now).is_some() {
            std::mem::take(&mut self.paths.capped).into_iter().for_each(|(peer, topic)| self.pump(peer, topic, now));
        }
        if self.paths.sweep.is_some_and(|due| due <= now) {
            let dead = self.paths.open.iter().filter(|(_, path)| path.is_dead(now));
            dead.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.cut(id));
            self.relieve_links();
            self.paths.sweep = (!self.paths.open.is_empty()).then_some(now + SWEEP);
        }
    }
}
