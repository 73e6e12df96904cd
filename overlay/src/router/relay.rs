//! Moving cells along open paths.
//!
//! Each direction of each path has its own queue, and the paths of a link take turns, so a path that is stuck further on
//! holds up no other. A peer whose cells pile up here is slowed, but never stopped: it may be an honest relay of
//! someone who stalls on purpose. If they still pile up, the paths that are stuck are ended.

use std::collections::VecDeque;
use std::time::Instant;

use animesh_guard::Rate;
use animesh_wire::agents::{Agents, Cell, MAX_CELL, PathId};
use animesh_wire::{ConnectionId, Message, Topic};

use super::{Action, Relaying, Router};
use crate::limits::{CELL_OVERHEAD, MAX_BACKLOG, MAX_PATH_QUEUE, MAX_RELAY_QUEUE, MAX_STALL, PATH_IDLE};

/// A path at one of its nodes.
pub(super) struct Path {
    topic: Topic,
    /// Towards its opener, and away from it.
    sides: [Side; 2],
    last_moved: Instant,
    /// One side has ended it. It goes once the other has been sent all that waits, and the empty cell after that.
    is_ending: bool,
}

struct Side {
    /// `None` if the path ends here.
    peer: Option<ConnectionId>,
    /// What waits to go to `peer`.
    queue: VecDeque<Cell>,
    bytes: usize,
    waiting_since: Instant,
}

fn weight(cell: &Cell) -> usize {
    cell.data().len() + CELL_OVERHEAD
}

impl Path {
    pub(super) fn new(topic: Topic, peers: [Option<ConnectionId>; 2], now: Instant) -> Self {
        let sides = peers.map(|peer| Side { peer, queue: VecDeque::new(), bytes: 0, waiting_since: now });
        Self { topic, sides, last_moved: now, is_ending: false }
    }

    fn side_of(&self, peer: Option<ConnectionId>) -> Option<usize> {
        self.sides.iter().position(|side| side.peer == peer)
    }

    pub(super) fn touches(&self, peer: ConnectionId) -> bool {
        self.side_of(Some(peer)).is_some()
    }

    pub(super) fn is_dead(&self, now: Instant) -> bool {
        now >= self.last_moved + PATH_IDLE
            || self.sides.iter().any(|side| !side.queue.is_empty() && now >= side.waiting_since + MAX_STALL)
    }
}

impl Router {
    /// Sends up to [`MAX_CELL`] bytes on a path that starts or ends here. The caller keeps within the window.
    pub fn send_on(&mut self, id: PathId, data: &[u8], now: Instant) {
        if let Some(path) = self.paths.open.get(&id).filter(|_| !data.is_empty()) {
            self.forward(None, Cell::new(id, path.topic, data), now);
        }
    }

    /// The neighbour through which a path has come.
    pub(crate) fn way_in(&self, id: PathId) -> Option<ConnectionId> {
        self.paths.open.get(&id)?.sides[0].peer
    }

    pub(super) fn on_cell(&mut self, peer: ConnectionId, cell: Cell, now: Instant) {
        let topic = cell.topic();
        if cell.data().is_empty() {
            self.end_from(cell.path(), Some(peer), now)
        } else {
            self.forward(Some(peer), cell, now)
        }
        self.return_credit(peer, topic);
    }

    /// One side ends the path, in good order.
    pub(super) fn end_from(&mut self, id: PathId, from: Option<ConnectionId>, now: Instant) {
        let Some(path) = self.paths.open.get(&id).filter(|path| !path.is_ending) else { return };
        let Some(side) = path.side_of(from) else { return };
        if path.sides[1 - side].peer.is_none() {
            self.actions.push_back(Action::Closed(id));
            return self.forget(id);
        }
        self.forward(from, Cell::new(id, path.topic, &[]), now);
    }

    /// Ends a path at once, dropping what waits. Each side is told if there is credit for it; if not, the circuit's
    /// ends notice the silence.
    pub(super) fn cut(&mut self, id: PathId) {
        let Some(path) = self.paths.open.get(&id) else { return };
        let (topic, peers) = (path.topic, [path.sides[0].peer, path.sides[1].peer]);
        for peer in peers {
            let Some(peer) = peer else {
                self.actions.push_back(Action::Closed(id));
                continue;
            };
            if let Some(channel) = self.links.get_mut(&peer).and_then(|link| link.channel(topic))
                && channel.has_credit()
            {
                channel.spend();
                self.send(peer, Agents::Cell(Cell::new(id, topic, &[])));
            }
        }
        self.forget(id);
    }

    fn forget(&mut self, id: PathId) {
        let Some(Path { topic, sides, .. }) = self.paths.open.remove(&id) else { return };
        if let Some(back) = sides[0].peer {
            self.links.entry(back).and_modify(|link| link.paths -= 1);
        }
        for (side, other) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
            self.release(other.peer, side.bytes);
            if let Some(channel) = side.peer.and_then(|peer| self.links.get_mut(&peer)?.channel(topic)) {
                channel.ready.retain(|&ready| ready != id);
            }
        }
    }

    fn forward(&mut self, from: Option<ConnectionId>, cell: Cell, now: Instant) {
        let (id, topic, bytes) = (cell.path(), cell.topic(), weight(&cell));
        let Some(path) = self.paths.open.get_mut(&id).filter(|path| path.topic == topic && !path.is_ending) else {
            return;
        };
        let Some(source) = path.side_of(from) else { return };
        (path.last_moved, path.is_ending) = (now, cell.data().is_empty());
        let side = &mut path.sides[1 - source];
        let Some(to) = side.peer else { return self.actions.push_back(Action::Data(id, cell.data().clone())) };
        if side.bytes + bytes > MAX_PATH_QUEUE {
            return self.cut(id);
        }
        if side.queue.is_empty() {
            side.waiting_since = now;
            self.links
                .get_mut(&to)
                .and_then(|link| link.channel(topic))
                .into_iter()
                .for_each(|channel| channel.ready.push_back(id));
        }
        side.queue.push_back(cell);
        side.bytes += bytes;
        self.paths.queued_bytes += bytes;
        if let Some(from) = from {
            self.links.entry(from).and_modify(|link| link.backlog += bytes);
        }
        self.pump(to, topic, now);
        let backlog = from.and_then(|from| self.links.get(&from)).map(|link| link.backlog);
        if backlog.is_some_and(|backlog| backlog > MAX_BACKLOG || self.paths.queued_bytes > MAX_RELAY_QUEUE)
            && self.paths.open.get(&id).is_some_and(|path| !path.sides[1 - source].queue.is_empty())
        {
            self.cut(id);
        }
    }

    /// Returns the credits that pushing back has withheld.
    pub(super) fn relieve_links(&mut self) {
        for (&peer, link) in &mut self.links {
            for topic in Topic::CIRCUITS {
                let credits = link.owed_credits(topic).map(|credits| Message::Credits { topic, credits });
                self.actions.extend(credits.map(|credits| Action::Send(peer, credits)));
            }
        }
    }

    /// `bytes` of the cells that came from `from` no longer wait here.
    fn release(&mut self, from: Option<ConnectionId>, bytes: usize) {
        self.paths.queued_bytes -= bytes;
        if let Some(from) = from {
            self.links.entry(from).and_modify(|link| link.backlog -= bytes);
            Topic::CIRCUITS.into_iter().for_each(|topic| self.send_credits(from, topic));
        }
    }

    /// Sends `peer` the cells that wait for it, a path at a time, as far as its credit and the operator's cap allow.
    pub(super) fn pump(&mut self, peer: ConnectionId, topic: Topic, now: Instant) {
        // Paths that the cap holds back keep their place, and our own pass them.
        let mut held_back = 0;
        while let Some(channel) = self.links.get_mut(&peer).and_then(|link| link.channel(topic))
            && channel.has_credit()
            && let Some(&id) = channel.ready.get(held_back)
            && let Some(path) = self.paths.open.get_mut(&id)
            && let Some(to) = path.side_of(Some(peer))
            && let Some(bytes) = path.sides[to].queue.front().map(weight)
        {
            let from = path.sides[1 - to].peer;
            if let (Some(_), Relaying::Capped(cap)) = (from, self.relaying) {
                let rate = Rate::per_second(cap.get(), (cap.get() / 10).max((MAX_CELL + CELL_OVERHEAD) as u64));
                if let Err(wait) = self.paths.cap.take(rate, bytes as u64, now) {
                    self.paths.cap_due = Some(self.paths.cap_due.map_or(now + wait, |due| due.min(now + wait)));
                    if !self.paths.capped.contains(&(peer, topic)) {
                        self.paths.capped.push((peer, topic));
                    }
                    held_back += 1;
                    continue;
                }
            }
            let side = &mut path.sides[to];
            let Some(cell) = side.queue.pop_front() else { return };
            (side.bytes, side.waiting_since) = (side.bytes - bytes, now);
            channel.spend();
            channel.ready.remove(held_back);
            if !side.queue.is_empty() {
                channel.ready.push_back(id);
            }
            let is_last = cell.data().is_empty();
            self.paths.relayed_bytes += if from.is_some() { cell.data().len() as u64 } else { 0 };
            self.send(peer, Agents::Cell(cell));
            self.release(from, bytes);
            if is_last {
                self.forget(id);
            }
        }
    }
}
