//! One client's replies, in order, each held until the batch that it tells of is on disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;

use super::timestamp;
use crate::limits::MAX_UNSENT;
use crate::websocket::{self, TEXT};

/// Replies are framed until this much is ready to be written.
const WRITE_AT_ONCE: usize = 64 << 10;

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
    /// Queues `reply`, and says whether it is the first to wait for `batch`.
    pub(super) fn push(&self, batch: u64, reply: Reply) -> bool {
        let mut queue = self.0.lock();
        let is_first = queue.replies.back().is_none_or(|(last, _)| *last != batch);
        queue.has_overflowed |= queue.bytes + reply.len() > MAX_UNSENT;
        if !queue.has_overflowed {
            queue.bytes += reply.len();
            queue.replies.push_back((batch, reply));
        }
        is_first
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
            queue.bytes -= reply.len();
            let now = now.get_or_insert_with(timestamp);
            websocket::write_frame(out, TEXT, &[reply.as_bytes(), b",\"server_tx\":", now.as_bytes(), b"}"]);
        }
        if queue.replies.is_empty() {
            queue.replies = VecDeque::new();
        }
    }
}
