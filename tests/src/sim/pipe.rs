//! One direction of a node's link. Connections are served round-robin, and within a connection the highest lane goes first.

use std::collections::VecDeque;
use std::time::Duration;

use animesh_wire::{Lane, Message};

/// A few packets of one frame. The last chunk of a frame carries its message.
pub(super) struct Chunk {
    pub lane: Lane,
    pub wire_bytes: u32,
    pub message: Option<Box<Message>>,
}

/// What one connection has waiting at one pipe.
#[derive(Default)]
pub(super) struct Backlog {
    /// Highest priority first.
    lanes: Vec<(Lane, usize, VecDeque<Chunk>)>,
    chunks: usize,
}

impl Backlog {
    /// Adds a chunk, and says whether it is the only one.
    pub fn push(&mut self, chunk: Chunk) -> bool {
        let at = self.lanes.iter().position(|(lane, ..)| *lane == chunk.lane).unwrap_or_else(|| {
            let at = self.lanes.partition_point(|(lane, ..)| lane.priority() >= chunk.lane.priority());
            self.lanes.insert(at, (chunk.lane, 0, VecDeque::new()));
            at
        });
        let (_, bytes, chunks) = &mut self.lanes[at];
        *bytes += chunk.wire_bytes as usize;
        chunks.push_back(chunk);
        self.chunks += 1;
        self.chunks == 1
    }

    pub fn pop(&mut self) -> Option<Chunk> {
        let (_, bytes, chunks) = self.lanes.iter_mut().find(|(_, _, chunks)| !chunks.is_empty())?;
        let chunk = chunks.pop_front()?;
        *bytes -= chunk.wire_bytes as usize;
        self.chunks -= 1;
        Some(chunk)
    }

    pub fn is_empty(&self) -> bool {
        self.chunks == 0
    }

    pub fn bytes(&self, lane: Lane) -> usize {
        if self.is_empty() {
            return 0;
        }
        self.lanes.iter().find(|(other, ..)| *other == lane).map_or(0, |(_, bytes, _)| *bytes)
    }
}

#[derive(Default)]
pub(super) struct Pipe {
    /// When the chunk that is passing has passed.
    pub free_at: Duration,
    /// The ends that have a backlog here, in the order in which they are served.
    pub backlogged: VecDeque<usize>,
}

impl Pipe {
    pub fn is_idle(&self, now: Duration) -> bool {
        self.backlogged.is_empty() && self.free_at <= now
    }

    pub fn occupy(&mut self, chunk: &Chunk, bits_per_second: u64, now: Duration) {
        self.free_at = now + Duration::from_nanos(u64::from(chunk.wire_bytes) * 8_000_000_000 / bits_per_second.max(1));
    }
}
