//! One client's replies, in order, each held until the batch that it tells of is on disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use animesh_guard::websocket::{self, TEXT};
use parking_lot::Mutex;

use crate::limits::MAX_UNSENT;

/// Replies are framed until this much is ready to be written.
const WRITE_AT_ONCE: usize = 64 << 10;
/// What a reply takes beyond its text.
const ENTRY_OVERHEAD: usize = 64;

/// A JSON object that lacks its closing brace, since `server_tx` is added as it leaves.
pub(super) type Reply = Arc<str>;

#[derive(Default)]
pub(super) struct Outbox(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    replies: VecDeque<(u64, Reply)>,
    bytes: usize,
    has_overflowed: bool,
    waker: Option<Waker>,
}

impl Outbox {
    /// Queues `reply`, to be sent once `batch` is on disk.
    pub(super) fn push(&self, batch: u64, reply: Reply) {
        let mut queue = self.0.lock();
        queue.has_overflowed |= queue.bytes + reply.len() + ENTRY_OVERHEAD > MAX_UNSENT;
        if !queue.has_overflowed {
            queue.bytes += reply.len() + ENTRY_OVERHEAD;
            queue.replies.push_back((batch, reply));
        }
    }

    /// The memory that the replies take.
    pub(super) fn bytes(&self) -> usize {
        self.0.lock().bytes
    }

    /// Frees the replies of a client that has gone, although a commit may still hold on to this.
    pub(super) fn clear(&self) {
        *self.0.lock() = Queue::default();
    }

    pub(super) fn wake(&self) {
        let waker = self.0.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    /// Has `waker` woken when there may be more to take, and gives the bytes queued, or `None` if replies were lost.
    pub(super) fn watch(&self, waker: &Waker) -> Option<usize> {
        let mut queue = self.0.lock();
        queue.waker.get_or_insert_with(|| waker.clone()).clone_from(waker);
        (!queue.has_overflowed).then_some(queue.bytes)
    }

    /// Frames into `out` the replies whose batch is `committed`.
    pub(super) fn take(&self, committed: u64, out: &mut Vec<u8>) {
        let (mut queue, mut now) = (self.0.lock(), None);
        while out.len() < WRITE_AT_ONCE
            && let Some((_, reply)) = queue.replies.pop_front_if(|(batch, _)| *batch <= committed)
        {
            queue.bytes -= reply.len() + ENTRY_OVERHEAD;
            let now = now.get_or_insert_with(timestamp);
            websocket::write_frame(out, TEXT, &[reply.as_bytes(), b",\"server_tx\":", now.as_bytes(), b"}"]);
        }
        if queue.replies.is_empty() {
            queue.replies = VecDeque::new();
        }
    }
}

/// The time as the protocol writes it: seconds since 1970, with a fraction.
pub(super) fn timestamp() -> String {
    let now = animesh_guard::unix_ms();
    format!("{}.{:03}", now / 1000, now % 1000)
}
