//! The event queue, and a frame's way: the sender's pipe, the link, the receiver's pipe.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use animesh_wire::limits::{HANDSHAKE_TIMEOUT, PONG_TIMEOUT};
use animesh_wire::{ConnectionId, Lane, Message};
use rand::RngExt;

use super::pipe::{Backlog, Chunk, Pipe};
use super::{Conditions, Event, Place, SimRng};

/// A record's length and tag.
const RECORD_OVERHEAD: usize = 20;
/// The stream bytes in a full packet.
const PACKET: usize = 1400;
/// IP, UDP and QUIC headers and tag, and the packet's share of an acknowledgement.
const PACKET_OVERHEAD: usize = 66;
/// What a connection sends in one round: five packets, which hold a transfer.
const CHUNK: usize = 5 * PACKET;
/// The round trips from a dial to READY: QUIC's, the handshake's and IDENTIFY's.
const DIAL_ROUND_TRIPS: u32 = 3;

/// What one node has put on its link and taken off it, packet headers included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Bytes sent.
    pub sent: u64,
    /// Bytes received.
    pub received: u64,
    /// Frames sent.
    pub frames: u64,
}

pub(super) struct NodeEvent {
    pub index: usize,
    pub event: Event,
}

#[derive(Clone, Copy)]
enum Direction {
    Up = 0,
    Down = 1,
}

enum Due {
    Timer(usize),
    /// A dial by a host of one generation has had its round trips.
    Dialled {
        from: usize,
        generation: u32,
        to: usize,
        delay: Duration,
    },
    DialFailed {
        from: usize,
        generation: u32,
        to: usize,
    },
    Open(usize),
    Closed(usize),
    Arrive(usize, Chunk),
    Dequeue(usize, Direction),
    CutOff(u32),
}

struct Host {
    place: Place,
    up: bool,
    generation: u32,
    side: bool,
    timer: Option<Duration>,
    pipes: [Pipe; 2],
    ends: Vec<usize>,
    traffic: Traffic,
}

/// One side of a connection. Its number is the node's [`ConnectionId`]; the dialer's is even, and the other side's one more.
struct End {
    host: usize,
    open: bool,
    delay: Duration,
    backlogs: [Backlog; 2],
    /// For each lane that has lost a packet, when the retransmission arrives.
    held_up: Vec<(Lane, Duration)>,
}

pub(super) struct Network {
    pub rng: SimRng,
    pub elapsed: Duration,
    start: Instant,
    conditions: Conditions,
    /// Nanoseconds, a count that breaks ties, and a place in `dues`.
    queue: BinaryHeap<Reverse<(u64, u64, u32)>>,
    dues: Vec<Option<Due>>,
    free: Vec<u32>,
    scheduled: u64,
    hosts: Vec<Host>,
    ends: Vec<End>,
    /// What has reached a partition.
    stopped: Vec<(usize, Chunk)>,
    partitions: u32,
}

impl Network {
    pub fn new(rng: SimRng, conditions: Conditions) -> Self {
        Self {
            rng,
            elapsed: Duration::ZERO,
            start: Instant::now(),
            conditions,
            queue: BinaryHeap::new(),
            dues: Vec::new(),
            free: Vec::new(),
            scheduled: 0,
            hosts: Vec::new(),
            ends: Vec::new(),
            stopped: Vec::new(),
            partitions: 0,
        }
    }

    pub fn now(&self) -> Instant {
        self.start + self.elapsed
    }

    fn schedule(&mut self, at: Duration, due: Due) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.dues.push(None);
            self.dues.len() as u32 - 1
        });
        self.dues[slot as usize] = Some(due);
        self.scheduled += 1;
        self.queue.push(Reverse((at.as_nanos() as u64, self.scheduled, slot)));
    }

    pub fn add_host(&mut self) -> usize {
        let place = self.conditions.place(&mut self.rng);
        let (pipes, ends, traffic) = Default::default();
        self.hosts.push(Host { place, up: true, generation: 0, side: false, timer: None, pipes, ends, traffic });
        self.hosts.len() - 1
    }

    pub fn place(&mut self, index: usize) -> &mut Place {
        &mut self.hosts[index].place
    }

    pub fn is_up(&self, index: usize) -> bool {
        self.hosts[index].up
    }

    pub fn traffic(&self, index: usize) -> Traffic {
        self.hosts[index].traffic
    }

    pub fn remote(&self, peer: ConnectionId) -> usize {
        self.ends[peer.0 as usize ^ 1].host
    }

    pub fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        let end = peer.0 as usize;
        self.ends[end].backlogs[Direction::Up as usize].bytes(lane)
            + self.ends[end ^ 1].backlogs[Direction::Down as usize].bytes(lane)
    }

    pub fn set_timer(&mut self, index: usize, at: Option<Instant>) {
        let at = at.map(|at| at.saturating_duration_since(self.start).max(self.elapsed));
        if std::mem::replace(&mut self.hosts[index].timer, at) != at
            && let Some(at) = at
        {
            self.schedule(at, Due::Timer(index));
        }
    }

    pub fn dial(&mut self, from: usize, to: usize) {
        let (place, generation) = (self.hosts[from].place, self.hosts[from].generation);
        let delay = self.conditions.delay(place, self.hosts.get(to).map_or(place, |host| host.place), &mut self.rng);
        self.schedule(self.elapsed + 2 * DIAL_ROUND_TRIPS * delay, Due::Dialled { from, generation, to, delay });
    }

    pub fn close(&mut self, peer: ConnectionId) {
        let end = peer.0 as usize;
        self.schedule(self.elapsed, Due::Closed(end));
        self.schedule(self.elapsed + self.ends[end].delay, Due::Closed(end ^ 1));
    }

    pub fn stop(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        (host.up, host.generation) = (false, host.generation + 1);
        for end in std::mem::take(&mut host.ends) {
            self.ends[end].open = false;
            self.close(ConnectionId(end as u64));
        }
    }

    pub fn start(&mut self, index: usize) {
        (self.hosts[index].up, self.hosts[index].timer) = (true, None);
    }

    pub fn partition(&mut self, side: impl Fn(usize) -> bool) {
        self.heal();
        self.hosts.iter_mut().enumerate().for_each(|(index, host)| host.side = side(index));
        self.schedule(self.elapsed + PONG_TIMEOUT, Due::CutOff(self.partitions));
    }

    pub fn heal(&mut self) {
        self.partitions += 1;
        self.hosts.iter_mut().for_each(|host| host.side = false);
        for (end, chunk) in std::mem::take(&mut self.stopped) {
            self.schedule(self.elapsed, Due::Arrive(end, chunk));
        }
    }

    fn is_cut(&self, end: usize) -> bool {
        self.partitions > 0 && self.hosts[self.ends[end].host].side != self.hosts[self.ends[end ^ 1].host].side
    }

    pub fn send(&mut self, peer: ConnectionId, message: Message, lane: Lane, frame_len: usize) {
        let (end, mut message, mut left) = (peer.0 as usize, Some(Box::new(message)), frame_len + RECORD_OVERHEAD);
        self.hosts[self.ends[end].host].traffic.frames += 1;
        while left > 0 {
            let bytes = left.min(CHUNK);
            left -= bytes;
            let wire_bytes = (bytes + bytes.div_ceil(PACKET) * PACKET_OVERHEAD) as u32;
            self.enter(end, Direction::Up, Chunk { lane, wire_bytes, message: message.take_if(|_| left == 0) });
        }
    }

    /// A chunk reaches a pipe, and passes it now or is queued.
    fn enter(&mut self, end: usize, direction: Direction, chunk: Chunk) -> Option<NodeEvent> {
        let index = Some(&self.ends[end]).filter(|end| end.open)?.host;
        let pipe = &mut self.hosts[index].pipes[direction as usize];
        if pipe.is_idle(self.elapsed) {
            return self.pass(end, direction, chunk);
        }
        if self.ends[end].backlogs[direction as usize].push(chunk) {
            pipe.backlogged.push_back(end);
            if let (1, at) = (pipe.backlogged.len(), pipe.free_at) {
                self.schedule(at, Due::Dequeue(index, direction));
            }
        }
        None
    }

    fn dequeue(&mut self, index: usize, direction: Direction) -> Option<NodeEvent> {
        let backlogged = &mut self.hosts[index].pipes[direction as usize].backlogged;
        let end = backlogged.pop_front()?;
        let End { open, backlogs, .. } = &mut self.ends[end];
        let backlog = &mut backlogs[direction as usize];
        if !*open {
            *backlog = Backlog::default();
        }
        let chunk = backlog.pop();
        if !backlog.is_empty() {
            backlogged.push_back(end);
        }
        let event = chunk.and_then(|chunk| self.pass(end, direction, chunk));
        let pipe = &self.hosts[index].pipes[direction as usize];
        if !pipe.backlogged.is_empty() {
            self.schedule(pipe.free_at.max(self.elapsed), Due::Dequeue(index, direction));
        }
        event
    }

    /// A chunk passes a pipe. At the receiver it takes no further time, since it came in as it was sent.
    fn pass(&mut self, end: usize, direction: Direction, chunk: Chunk) -> Option<NodeEvent> {
        let index = self.ends[end].host;
        let Host { place, pipes: [up, down], traffic, .. } = &mut self.hosts[index];
        if let Direction::Down = direction {
            down.occupy(&chunk, place.download, self.elapsed);
            traffic.received += u64::from(chunk.wire_bytes);
            return Some(NodeEvent { index, event: Event::Message(ConnectionId(end as u64), *chunk.message?) });
        }
        up.occupy(&chunk, place.upload, self.elapsed);
        traffic.sent += u64::from(chunk.wire_bytes);
        let End { delay, held_up, .. } = &mut self.ends[end];
        let mut arrival = up.free_at + *delay;
        if self.conditions.loss > 0.0 {
            let packets = (chunk.wire_bytes as usize).div_ceil(PACKET + PACKET_OVERHEAD);
            let mut chance = 1.0 - (1.0 - self.conditions.loss).powi(packets as i32);
            while self.rng.random_bool(chance) {
                // QUIC declares a loss after nine eighths of a round trip.
                (arrival, chance) = (arrival + *delay * 9 / 4, self.conditions.loss);
            }
            match held_up.iter_mut().find(|(lane, _)| *lane == chunk.lane) {
                Some((_, last)) => (arrival, *last) = (arrival.max(*last), arrival.max(*last)),
                None => held_up.push((chunk.lane, arrival)),
            }
        }
        self.schedule(arrival, Due::Arrive(end ^ 1, chunk));
        None
    }

    fn finish_dial(&mut self, from: usize, generation: u32, to: usize, delay: Duration) {
        if self.hosts[from].generation != generation {
            return;
        }
        if from == to || !self.hosts.get(to).is_some_and(|host| host.up && host.side == self.hosts[from].side) {
            let wait = HANDSHAKE_TIMEOUT.saturating_sub(2 * DIAL_ROUND_TRIPS * delay);
            return self.schedule(self.elapsed + wait, Due::DialFailed { from, generation, to });
        }
        for host in [from, to] {
            let end = self.ends.len();
            self.ends.push(End { host, open: true, delay, backlogs: Default::default(), held_up: Vec::new() });
            self.hosts[host].ends.push(end);
            self.schedule(self.elapsed, Due::Open(end));
        }
    }

    fn happen(&mut self, due: Due) -> Option<NodeEvent> {
        let (index, event) = match due {
            Due::Timer(index) => {
                let host = &mut self.hosts[index];
                host.timer.take_if(|at| *at == self.elapsed).filter(|_| host.up)?;
                (index, Event::Timeout)
            }
            Due::Dialled { from, generation, to, delay } => {
                self.finish_dial(from, generation, to, delay);
                return None;
            }
            Due::DialFailed { from, generation, to } => {
                (self.hosts[from].generation == generation).then_some((from, Event::DialFailed(to)))?
            }
            Due::Open(end) => {
                let End { host, delay, .. } = *Some(&self.ends[end]).filter(|end| end.open)?;
                (host, Event::Connected { peer: ConnectionId(end as u64), outbound: end % 2 == 0, rtt: 2 * delay })
            }
            Due::Closed(end) => {
                let index = std::mem::take(&mut self.ends[end].open).then_some(self.ends[end].host)?;
                self.hosts[index].ends.retain(|&other| other != end);
                (index, Event::Disconnected(ConnectionId(end as u64)))
            }
            Due::Arrive(end, chunk) if self.is_cut(end) => {
                self.stopped.push((end, chunk));
                return None;
            }
            Due::Arrive(end, chunk) => return self.enter(end, Direction::Down, chunk),
            Due::Dequeue(index, direction) => return self.dequeue(index, direction),
            Due::CutOff(partition) => {
                for end in 0..self.ends.len() {
                    if partition == self.partitions && self.is_cut(end) {
                        self.schedule(self.elapsed, Due::Closed(end));
                    }
                }
                return None;
            }
        };
        Some(NodeEvent { index, event })
    }

    /// Moves the clock to the next event for a node, or to `end` if there is none by then.
    pub fn next(&mut self, end: Duration) -> Option<NodeEvent> {
        let end_nanos = end.as_nanos() as u64;
        while let Some(&Reverse((at, _, slot))) = self.queue.peek().filter(|next| next.0.0 <= end_nanos) {
            self.queue.pop();
            self.elapsed = Duration::from_nanos(at);
            self.free.push(slot);
            if let Some(event) = self.dues[slot as usize].take().and_then(|due| self.happen(due)) {
                return Some(event);
            }
        }
        self.elapsed = end;
        None
    }
}
