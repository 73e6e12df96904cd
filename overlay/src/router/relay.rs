//! Forwarding cells along open paths.
//!
//! Each direction of each path has its own queue, and a peer's paths are served round-robin, so a path that is stuck
//! further on blocks no other. A peer whose cells pile up here is slowed, but never stopped: it may be an honest relay
//! of someone who stalls on purpose. If they still pile up, the paths that are stuck are ended.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::overlay::{Cell, MAX_CELL, Open, OverlayMessage, PathId};
use animesh_wire::{ConnectionId, Topic};

use super::action::Action;
use super::peers::Peers;
use crate::limits::*;

/// How often idle and stalled paths are ended, and peers under backpressure get credit.
const SWEEP: Duration = Duration::from_secs(1);

/// Whether a node carries other nodes' circuits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Relaying {
    /// As fast as its connections allow, after other traffic.
    #[default]
    Freely,
    /// Up to this many bytes a second in all.
    Capped(NonZeroU64),
    /// Not at all.
    Never,
}

/// An open path at one of its nodes.
pub(super) struct Path {
    topic: Topic,
    /// Bytes that may wait on each side.
    capacity: usize,
    /// Towards its initiator, and away from it.
    sides: [Side; 2],
    last_active: Instant,
    /// One side has closed it. It is removed once the other has been sent all that waits, and the empty cell.
    is_closing: bool,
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
    fn side_of(&self, peer: Option<ConnectionId>) -> Option<usize> {
        self.sides.iter().position(|side| side.peer == peer)
    }

    fn is_dead(&self, now: Instant) -> bool {
        now >= self.last_active + PATH_IDLE
            || self.sides.iter().any(|side| !side.queue.is_empty() && now >= side.waiting_since + MAX_STALL)
    }
}

/// The open paths.
#[derive(Default)]
pub(super) struct Relay {
    pub(super) relaying: Relaying,
    pub(super) paths: BTreeMap<PathId, Path>,
    pub(super) queued_bytes: usize,
    pub(super) relayed_bytes: u64,
    sweep: Option<Instant>,
    /// The operator's cap, the peers that wait for it, and until when.
    cap: TokenBucket,
    capped: Vec<(ConnectionId, Topic)>,
    cap_due: Option<Instant>,
}

impl Relay {
    pub(super) fn new(relaying: Relaying) -> Self {
        Self { relaying, ..Self::default() }
    }

    pub(super) fn insert(&mut self, open: &Open, peers: [Option<ConnectionId>; 2], now: Instant) {
        let sides = peers.map(|peer| Side { peer, queue: VecDeque::new(), bytes: 0, waiting_since: now });
        let capacity = if open.wide { MAX_WIDE_PATH_QUEUE } else { MAX_PATH_QUEUE };
        self.paths.insert(open.path, Path { topic: open.topic, capacity, sides, last_active: now, is_closing: false });
        self.sweep.get_or_insert(now + SWEEP);
    }

    pub(super) fn send(&mut self, peers: &mut Peers, id: PathId, data: &[u8], now: Instant) {
        if let Some(path) = self.paths.get(&id).filter(|_| !data.is_empty()) {
            self.forward(peers, None, Cell::new(id, path.topic, data), now);
        }
    }

    pub(super) fn on_cell(&mut self, peers: &mut Peers, peer: ConnectionId, cell: Cell, now: Instant) {
        let topic = cell.topic();
        if cell.data().is_empty() {
            self.close(peers, cell.path(), Some(peer), now);
        } else {
            self.forward(peers, Some(peer), cell, now);
        }
        peers.return_credit(peer, topic);
    }

    /// One side closes the path gracefully.
    pub(super) fn close(&mut self, peers: &mut Peers, id: PathId, from: Option<ConnectionId>, now: Instant) {
        let Some(path) = self.paths.get(&id).filter(|path| !path.is_closing) else { return };
        let Some(side) = path.side_of(from) else { return };
        if path.sides[1 - side].peer.is_none() {
            peers.actions.push_back(Action::Closed(id));
            return self.remove(peers, id);
        }
        self.forward(peers, from, Cell::new(id, path.topic, &[]), now);
    }

    /// Ends a path at once, dropping what waits. Each side is told if there is credit for it; if not, the circuit's
    /// ends notice the silence.
    fn abort(&mut self, peers: &mut Peers, id: PathId) {
        let Some(path) = self.paths.get(&id) else { return };
        for side in &path.sides {
            match side.peer {
                Some(peer) => peers.send(peer, OverlayMessage::Cell(Cell::new(id, path.topic, &[]))),
                None => peers.actions.push_back(Action::Closed(id)),
            }
        }
        self.remove(peers, id);
    }

    fn abort_if(&mut self, peers: &mut Peers, condition: impl Fn(&Path) -> bool) {
        for id in Vec::from_iter(self.paths.iter().filter(|(_, path)| condition(path)).map(|(&id, _)| id)) {
            self.abort(peers, id);
        }
    }

    fn remove(&mut self, peers: &mut Peers, id: PathId) {
        let Some(Path { topic, sides, .. }) = self.paths.remove(&id) else { return };
        if let Some(back) = sides[0].peer.and_then(|peer| peers.get(peer)) {
            back.paths -= 1;
        }
        for (side, other) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
            self.release(peers, other.peer, side.bytes);
            if let Some(flow) = side.peer.and_then(|peer| peers.flow(peer, topic)) {
                flow.ready.retain(|&ready| ready != id);
            }
        }
    }

    fn forward(&mut self, peers: &mut Peers, from: Option<ConnectionId>, cell: Cell, now: Instant) {
        let (id, topic, bytes) = (cell.path(), cell.topic(), weight(&cell));
        let Some(path) = self.paths.get_mut(&id).filter(|path| path.topic == topic && !path.is_closing) else { return };
        let Some(source) = path.side_of(from) else { return };
        (path.last_active, path.is_closing) = (now, cell.data().is_empty());
        let side = &mut path.sides[1 - source];
        let Some(to) = side.peer else { return peers.actions.push_back(Action::Data(id, cell.data().clone())) };
        if side.bytes + bytes > path.capacity {
            return self.abort(peers, id);
        }
        if let Some(flow) = peers.flow(to, topic).filter(|_| side.queue.is_empty()) {
            side.waiting_since = now;
            flow.ready.push_back(id);
        }
        side.queue.push_back(cell);
        side.bytes += bytes;
        self.queued_bytes += bytes;
        if let Some(sender) = from.and_then(|from| peers.get(from)) {
            sender.backlog += bytes;
        }
        self.flush(peers, to, topic, now);
        if let Some(sender) = from.and_then(|from| peers.get(from))
            && (sender.backlog > MAX_BACKLOG || self.queued_bytes > MAX_RELAY_QUEUE)
            && self.paths.get(&id).is_some_and(|path| !path.sides[1 - source].queue.is_empty())
        {
            self.abort(peers, id);
        }
    }

    /// `bytes` of the cells that came from `from` no longer wait here.
    fn release(&mut self, peers: &mut Peers, from: Option<ConnectionId>, bytes: usize) {
        self.queued_bytes -= bytes;
        let Some(from) = from else { return };
        peers.connected.entry(from).and_modify(|sender| sender.backlog -= bytes);
        for topic in Topic::CIRCUITS {
            peers.send_credits(from, topic);
        }
    }

    /// Sends `peer` the cells that wait for it, a path at a time, as far as its credit and the operator's cap allow.
    pub(super) fn flush(&mut self, peers: &mut Peers, peer: ConnectionId, topic: Topic, now: Instant) {
        // Paths that the cap holds back keep their position, and our own pass them.
        let mut held_back = 0;
        while let Some(flow) = peers.flow(peer, topic).filter(|flow| flow.has_credit())
            && let Some(&id) = flow.ready.get(held_back)
            && let Some(path) = self.paths.get_mut(&id)
            && let Some(to) = path.side_of(Some(peer))
            && let Some(bytes) = path.sides[to].queue.front().map(weight)
        {
            let from = path.sides[1 - to].peer;
            if let (Some(_), Relaying::Capped(cap)) = (from, self.relaying) {
                let rate = Rate::per_second(cap.get(), (cap.get() / 10).max((MAX_CELL + CELL_OVERHEAD) as u64));
                if let Err(wait) = self.cap.take(rate, bytes as u64, now) {
                    self.cap_due = Some(self.cap_due.map_or(now + wait, |due| due.min(now + wait)));
                    if !self.capped.contains(&(peer, topic)) {
                        self.capped.push((peer, topic));
                    }
                    held_back += 1;
                    continue;
                }
            }
            let side = &mut path.sides[to];
            let Some(cell) = side.queue.pop_front() else { return };
            (side.bytes, side.waiting_since) = (side.bytes - bytes, now);
            flow.ready.remove(held_back);
            if !side.queue.is_empty() {
                flow.ready.push_back(id);
            }
            let is_last = cell.data().is_empty();
            self.relayed_bytes += if from.is_some() { cell.data().len() as u64 } else { 0 };
            peers.send(peer, OverlayMessage::Cell(cell));
            self.release(peers, from, bytes);
            if is_last {
                self.remove(peers, id);
            }
        }
    }

    pub(super) fn on_disconnected(&mut self, peers: &mut Peers, peer: ConnectionId) {
        self.abort_if(peers, |path| path.side_of(Some(peer)).is_some());
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.sweep.into_iter().chain(self.cap_due).min()
    }

    pub(super) fn on_timeout(&mut self, peers: &mut Peers, now: Instant) {
        if self.cap_due.take_if(|due| *due <= now).is_some() {
            for (peer, topic) in std::mem::take(&mut self.capped) {
                self.flush(peers, peer, topic, now);
            }
        }
        if self.sweep.is_some_and(|due| due <= now) {
            self.abort_if(peers, |path| path.is_dead(now));
            // The credits that backpressure has withheld.
            for (&peer, state) in &mut peers.connected {
                let owed = Topic::CIRCUITS.into_iter().filter_map(|topic| state.owed_credits(topic));
                peers.actions.extend(owed.map(|credits| Action::Send(peer, credits)));
            }
            self.sweep = (!self.paths.is_empty()).then_some(now + SWEEP);
        }
    }
}
