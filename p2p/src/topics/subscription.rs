//! The reading end of a topic.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::{fmt, sync::Arc};

use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;

use super::types::{Gap, Message};
use crate::limits::SUBSCRIPTION_BYTES;

/// A message or a gap, and the memory that it keeps alive.
pub(super) type Delivery = (Result<Message, Gap>, usize);

#[derive(Default)]
struct Waiting {
    items: VecDeque<Delivery>,
    bytes: usize,
    /// Messages that were dropped for room since the reader last read.
    dropped: u64,
    is_closed: bool,
    reader: Option<Waker>,
}

#[derive(Default)]
pub(super) struct Queue(Mutex<Waiting>);

impl Queue {
    pub(super) fn push(&self, items: &[Delivery]) {
        let mut waiting = self.0.lock();
        for item @ (next, weight) in items {
            match (waiting.items.back_mut(), next) {
                (Some((Err(last), _)), Err(gap)) if last.from == gap.from => {
                    last.missed = last.missed.saturating_add(gap.missed);
                }
                _ => {
                    waiting.items.push_back(item.clone());
                    waiting.bytes += weight;
                }
            }
        }
        while waiting.bytes > SUBSCRIPTION_BYTES
            && let Some((oldest, weight)) = waiting.items.pop_front()
        {
            waiting.bytes -= weight;
            waiting.dropped = waiting.dropped.saturating_add(oldest.map_or_else(|gap| gap.missed, |_| 1));
        }
        let reader = waiting.reader.take();
        drop(waiting);
        reader.into_iter().for_each(Waker::wake);
    }

    pub(super) fn close(&self) {
        self.0.lock().is_closed = true;
        self.push(&[]);
    }

    fn poll(&self, reader: Option<&Waker>) -> Poll<Option<Result<Message, Gap>>> {
        let mut waiting = self.0.lock();
        if waiting.dropped > 0 {
            return Poll::Ready(Some(Err(Gap { from: None, missed: std::mem::take(&mut waiting.dropped) })));
        }
        if let Some((item, weight)) = waiting.items.pop_front() {
            waiting.bytes -= weight;
            return Poll::Ready(Some(item));
        }
        if waiting.is_closed {
            return Poll::Ready(None);
        }
        waiting.items.shrink_to(256);
        if reader.is_some() {
            waiting.reader = reader.cloned();
        }
        Poll::Pending
    }
}

/// The messages of a topic: each once, and each publisher's in order. Whatever is missed is reported as a [`Gap`], and
/// a message that turns up after that is still delivered. Dropping the last subscription leaves the topic.
///
/// It holds 48 MiB that have not been read. Past that the oldest are dropped, and the network is not slowed.
pub struct Subscription {
    pub(super) queue: Arc<Queue>,
    pub(super) on_drop: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Subscription {
    /// The next message or gap, or `None` once the endpoint has stopped. It is cancel safe.
    pub async fn recv(&mut self) -> Option<Result<Message, Gap>> {
        self.next().await
    }

    /// The next message or gap, if one is waiting.
    pub fn try_recv(&mut self) -> Option<Result<Message, Gap>> {
        if let Poll::Ready(item) = self.queue.poll(None) { item } else { None }
    }
}

impl Stream for Subscription {
    type Item = Result<Message, Gap>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let budget = std::task::ready!(tokio::task::coop::poll_proceed(cx));
        let item = std::task::ready!(self.queue.poll(Some(cx.waker())));
        budget.made_progress();
        Poll::Ready(item)
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Some(unsubscribe) = self.on_drop.take() {
            unsubscribe();
        }
    }
}

#[test]
fn a_reader_that_stops_holds_a_bounded_queue_and_is_told_how_much_it_missed() {
    let mut subscription = Subscription { queue: Arc::default(), on_drop: None };
    let message = |seq| Message { from: None, seq, run: 0, data: <_>::default() };
    (0..10).for_each(|seq| subscription.queue.push(&[(Ok(message(seq)), SUBSCRIPTION_BYTES / 2)]));
    let read = Vec::from_iter(std::iter::from_fn(|| subscription.try_recv()));
    assert_eq!(read, [Err(Gap { from: None, missed: 8 }), Ok(message(8)), Ok(message(9))]);
}
