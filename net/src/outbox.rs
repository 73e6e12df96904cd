//! What waits to be sent on one connection: a queue for each lane, bounded in bytes.
//!
//! Any thread may push, and the connection's task takes. Payloads are shared with other connections, never copied.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16};

use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::{Bye, Encoded, Lane, Message, Topic};
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::limits::{AGENT_LANE, BLOCK_LANE, BULK_LANE, CONTROL_LANE, HEADER_LANE, SESSION_LANE, TX_LANE};

/// Each queue's lane and capacity, the most urgent first. A queue takes one more frame while it is under capacity.
const QUEUES: [(Lane, usize); Queue::COUNT] = [
    (Lane::Control, SESSION_LANE),
    (Lane::Control, CONTROL_LANE),
    (Lane::Topic(Topic::BLOCKS), BLOCK_LANE),
    (Lane::Topic(Topic::HEADERS), HEADER_LANE),
    (Lane::Fresh, TX_LANE),
    (Lane::Topic(Topic::SHARES), BLOCK_LANE),
    (Lane::Topic(Topic::TXS), TX_LANE),
    (Lane::Topic(Topic::BLOBS), HEADER_LANE),
    (Lane::QUIET_TOPICS, TX_LANE),
    (Lane::Topic(Topic::AGENTS), AGENT_LANE),
    (Lane::Topic(Topic::WISH), AGENT_LANE),
    (Lane::Topic(Topic::MOLTCOMM), AGENT_LANE),
    (Lane::Topic(Topic::MXP), AGENT_LANE),
    (Lane::Bulk, BULK_LANE),
    (Lane::BUSY_TOPICS, TX_LANE),
];
/// A connection's task counts what it holds whenever a queue has grown by this much.
pub(crate) const COUNTING_STEP: usize = 64 << 10;
/// What a queued message costs besides its frame, so that tiny ones cannot outgrow the bound in memory.
const ENTRY_OVERHEAD: usize = 160;
/// An emptied queue keeps room for this many messages, so that an idle connection stays small.
const KEPT_SLOTS: usize = 4;

/// One of an outbox's queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Queue(pub(crate) usize);

impl Queue {
    pub(crate) const COUNT: usize = 15;
    /// IDENTIFY, PING, PONG, ACK and BYE, which overtake everything.
    pub(crate) const SESSION: Self = Self(0);
    const CONTROL: Self = Self(1);
    const BULK: Self = Self(Self::COUNT - 2);

    fn of(lane: Lane) -> Self {
        QUEUES.iter().rposition(|&(known, _)| known == lane).map_or(Self::BULK, Self)
    }

    pub(crate) fn lane(self) -> Lane {
        QUEUES[self.0].0
    }

    fn capacity(self) -> usize {
        QUEUES[self.0].1
    }
}

/// A set of queues.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Queues(u16);

impl Queues {
    pub(crate) const CONTROL: Self = Self(1 << Queue::SESSION.0 | 1 << Queue::CONTROL.0);

    pub(crate) fn insert(&mut self, queue: Queue) {
        self.0 |= 1 << queue.0;
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The most urgent first.
    pub(crate) fn iter(self) -> impl Iterator<Item = Queue> {
        (0..Queue::COUNT).filter(move |i| self.0 & 1 << i != 0).map(Queue)
    }
}

#[derive(Default)]
struct Waiting {
    messages: VecDeque<Encoded>,
    bytes: usize,
}

#[derive(Default)]
struct State {
    queues: [Waiting; Queue::COUNT],
    bye: Option<Bye>,
}

#[derive(Default)]
pub(crate) struct Outbox {
    state: Mutex<State>,
    /// The queues that hold something. It and `closed` change only under the lock, and are read without it.
    filled: AtomicU16,
    closed: AtomicBool,
    room: Notify,
    /// Wakes the connection's task.
    pub(crate) task: AtomicWaker,
}

impl Outbox {
    pub(crate) fn push(&self, message: Encoded) -> bool {
        let queue = Queue::of(message.lane);
        fits_a_frame(&message) && self.push_below(queue, queue.capacity(), message).is_ok()
    }

    pub(crate) fn push_session(&self, message: &Message) -> bool {
        self.push_below(Queue::SESSION, Queue::SESSION.capacity(), message.encode()).is_ok()
    }

    pub(crate) async fn push_when_room(&self, mut message: Encoded) -> bool {
        let queue = Queue::of(message.lane);
        loop {
            let room = pin!(self.room.notified());
            if self.is_closed() || !fits_a_frame(&message) {
                return false;
            }
            match self.push_below(queue, queue.capacity() / 2, message) {
                Ok(()) => return true,
                Err(refused) => message = refused,
            }
            room.await;
        }
    }

    fn push_below(&self, queue: Queue, bound: usize, message: Encoded) -> Result<(), Encoded> {
        let mut state = self.state.lock();
        let waiting = &mut state.queues[queue.0];
        if waiting.bytes >= bound || self.is_closed() {
            return Err(message);
        }
        let before = waiting.bytes;
        waiting.bytes += cost(&message);
        waiting.messages.push_back(message);
        // The task knows of a queue that was not empty, and is waiting for the link. It need only count again.
        if before == 0 || before / COUNTING_STEP != waiting.bytes / COUNTING_STEP {
            self.filled.fetch_or(1 << queue.0, SeqCst);
            drop(state);
            self.task.wake();
        }
        Ok(())
    }

    pub(crate) fn queued_bytes(&self, lane: Lane) -> usize {
        self.state.lock().queues[Queue::of(lane).0].bytes
    }

    /// The bytes in all queues.
    pub(crate) fn held(&self) -> usize {
        if self.filled().is_empty() { 0 } else { self.state.lock().queues.iter().map(|queue| queue.bytes).sum() }
    }

    pub(crate) fn filled(&self) -> Queues {
        Queues(self.filled.load(SeqCst))
    }

    /// Takes messages from `queues`, the most urgent first, until they make up `enough` bytes. A queue is passed over
    /// from the first message that is not `allowed`.
    pub(crate) fn take(
        &self,
        queues: Queues,
        enough: usize,
        mut allowed: impl FnMut(Queue, &Encoded) -> bool,
    ) -> Vec<Encoded> {
        let (mut taken, mut bytes, mut made_room) = (Vec::new(), 0, false);
        let mut state = self.state.lock();
        for queue in Queues(queues.0 & self.filled().0).iter() {
            let waiting = &mut state.queues[queue.0];
            let was_half_full = waiting.bytes >= queue.capacity() / 2;
            while let Some(message) = waiting.messages.pop_front_if(|next| bytes < enough && allowed(queue, next)) {
                waiting.bytes -= cost(&message);
                bytes += message.frame_len();
                taken.push(message);
            }
            made_room |= was_half_full && waiting.bytes < queue.capacity() / 2;
            if waiting.messages.is_empty() {
                waiting.messages.shrink_to(KEPT_SLOTS);
                self.filled.fetch_and(!(1 << queue.0), SeqCst);
            }
        }
        drop(state);
        if made_room {
            self.room.notify_waiters();
        }
        taken
    }

    /// Refuses all further messages. With a `bye`, the control lane and then the BYE are left to be sent.
    pub(crate) fn close(&self, bye: Option<Bye>) {
        let mut state = self.state.lock();
        if self.closed.swap(true, SeqCst) {
            return;
        }
        let [mut last, control, ..] = std::mem::take(&mut state.queues);
        self.filled.store(u16::from(bye.is_some()) << Queue::SESSION.0, SeqCst);
        if let Some(bye) = bye {
            last.messages.extend(control.messages);
            last.messages.push_back(Message::Bye(bye.clone()).encode());
            last.bytes = last.messages.iter().map(cost).sum();
            state.queues[Queue::SESSION.0] = last;
            state.bye = Some(bye);
        }
        drop(state);
        self.room.notify_waiters();
        self.task.wake();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// The BYE that closed the outbox.
    pub(crate) fn bye(&self) -> Option<Bye> {
        self.is_closed().then(|| self.state.lock().bye.clone()).flatten()
    }
}

fn cost(message: &Encoded) -> usize {
    message.frame_len() + ENTRY_OVERHEAD
}

fn fits_a_frame(message: &Encoded) -> bool {
    message.payload.bytes().len() <= MAX_PAYLOAD
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_lane_has_a_queue_and_a_stream_id_of_its_own_in_order_of_priority() {
        let mut lanes = Topic::ALL.map(Lane::Topic).into_iter().chain([Lane::Control, Lane::Fresh, Lane::Bulk]);
        assert!(lanes.all(|lane| Queue::of(lane).lane() == lane));
        let ids: std::collections::BTreeSet<_> = QUEUES.iter().map(|(lane, _)| lane.stream_id()).collect();
        assert_eq!(ids.len(), Queue::COUNT - 1);
        assert!(QUEUES.is_sorted_by(|a, b| a.0.priority() >= b.0.priority()));
    }
}
