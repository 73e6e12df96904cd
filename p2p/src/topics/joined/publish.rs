//! From a topic's publishers at this node to gossip: pacing, numbering, batching and signing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, unix_ms};
use animesh_wire::limits::{MAX_BATCH_BYTES, MAX_BATCH_MESSAGES};
use animesh_wire::{Batch, BatchEntry, Position, Proof};
use bytes::Bytes;
use tokio::time::sleep;

use super::state::{Joined, Shared, Source};
use crate::limits::{MESSAGE_OVERHEAD, UNSENT_BYTES, UNSENT_WAIT};
use crate::topics::types::{Message, Published, TopicError, Verdict};
use crate::workers::{self, Priority};

/// How often messages that no peer has taken are looked at.
pub(in crate::topics) const UNSENT_TICK: Duration = Duration::from_millis(2);

impl Joined {
    /// `None` if we have not published lately, or else whether gossip has been given all of it.
    pub(in crate::topics) fn is_flushed(&self) -> Option<bool> {
        let state = self.state.lock();
        state.publishes_until.and(state.publishing.as_ref()).map(|publishing| !publishing.is_working)
    }

    pub(in crate::topics) async fn publish(self: &Arc<Self>, data: Bytes) -> Result<Published, TopicError> {
        let (Shared { key, limits, tasks, .. }, now) = (&*self.shared, Instant::now());
        let rate = Rate::per_second(limits.publisher_rate, limits.publisher_rate.max(2 * MAX_BATCH_BYTES as u64));
        let (validator, Position { run, seq, .. }, wait) = {
            let mut state = self.state.lock();
            let (validator, publishing) = (state.validator(), state.publishing.get_or_insert_default());
            (validator, publishing.position, publishing.pace.reserve(rate, (data.len() + MESSAGE_OVERHEAD) as u64, now))
        };
        let from = self.topic.is_signed().then(|| key.node_id());
        if validator
            .is_some_and(|validate| validate(&Message { from, seq, run, data: data.clone() }) == Verdict::Reject)
        {
            return Err(TopicError::Rejected);
        }
        match wait {
            Some(wait) => {
                self.stay(now + wait);
                sleep(wait).await;
            }
            None => tokio::task::coop::consume_budget().await,
        }
        loop {
            let has_room = self.has_room.notified();
            match self.enqueue(&data) {
                Ok(published) => return Ok(published),
                Err(_) if tasks.is_stopping() => return Err(TopicError::Stopped),
                Err(None) => has_room.await,
                Err(Some(seq)) => {
                    let shared = self.shared.clone();
                    let reserved = tasks.blocking(move || shared.sequence.reserve(seq)).await;
                    reserved.map_err(|_| TopicError::Stopped)?.map_err(TopicError::Sequence)?;
                }
            }
        }
    }

    /// Fails if the queue is full, or with a number that must first be reserved.
    fn enqueue(self: &Arc<Self>, data: &Bytes) -> Result<Published, Option<u64>> {
        let mut state = self.state.lock();
        let (listeners, publishing) = (state.listeners(), state.publishing.get_or_insert_default());
        if publishing.bytes >= 2 * MAX_BATCH_BYTES || publishing.queue.len() >= 2 * MAX_BATCH_MESSAGES {
            return Err(None);
        }
        let mut seq = 0;
        if self.topic.is_signed() {
            if publishing.position.run == 0 {
                let run = self.shared.sequence.start(unix_ms());
                publishing.position = Position { run, seq: run, ..Position::default() };
            }
            seq = publishing.position.seq + publishing.queue.len() as u64;
            if !self.shared.sequence.take(seq) {
                return Err(Some(seq));
            }
        }
        publishing.queue.push_back(data.clone());
        (publishing.bytes, publishing.count) = (publishing.bytes + data.len(), publishing.count + 1);
        self.shared.counters.published.fetch_add(1, Relaxed);
        // The task starts when the publisher yields, so a burst shares a batch and a lone message waits for nothing.
        if !std::mem::replace(&mut publishing.is_working, true) {
            self.shared.tasks.spawn(self.clone().flush());
        }
        Ok(Published { seq, listeners })
    }

    async fn flush(self: Arc<Self>) {
        while self.has_more_to_flush() {
            if self.is_too_far_ahead() {
                sleep(UNSENT_TICK).await;
            } else if self.topic.is_signed() {
                let this = self.clone();
                workers::run(Priority::Normal, move || this.send_batch()).await;
            } else {
                self.send_batch();
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// Whether so much has not been taken, by peers or by our own subscriptions, that the next batch is to wait.
    fn is_too_far_ahead(&self) -> bool {
        let unsent = self.shared.gossip.read(|gossip| gossip.unsent(self.topic.id));
        let is_late =
            unsent.filter(|&(bytes, _)| bytes >= UNSENT_BYTES).map(|(_, since)| since.elapsed() >= UNSENT_WAIT);
        let mut state = self.state.lock();
        let (is_alone, publishing) = (state.listeners.0 == 0, state.publishing.get_or_insert_default());
        publishing.is_unheard = is_alone && (publishing.is_unheard || is_late == Some(true));
        is_late == Some(false) && !publishing.is_unheard
            || state.receiving.as_ref().is_some_and(|it| it.own_bytes() >= UNSENT_BYTES)
    }

    fn has_more_to_flush(&self) -> bool {
        let mut state = self.state.lock();
        let publishing = state.publishing.get_or_insert_default();
        publishing.is_working = !publishing.queue.is_empty();
        publishing.is_working
    }

    /// Signs what is queued, as far as one batch goes, and gives it to gossip and to our own subscriptions.
    fn send_batch(self: &Arc<Self>) {
        let (Shared { key, network, gossip, .. }, mut messages, mut bytes) = (&*self.shared, Vec::new(), 0);
        let position = {
            let mut state = self.state.lock();
            let publishing = state.publishing.get_or_insert_default();
            while messages.len() < MAX_BATCH_MESSAGES
                && let Some(data) = publishing.queue.pop_front_if(|data| bytes + data.len() <= MAX_BATCH_BYTES)
            {
                bytes += data.len();
                messages.push(data);
            }
            publishing.bytes -= bytes;
            let position = Position { time: unix_ms(), previous: publishing.position.time, ..publishing.position };
            publishing.position = Position { seq: position.seq + messages.len() as u64, ..position };
            position
        };
        self.has_room.notify_waiters();
        let entries = Vec::from_iter(messages.into_iter().map(BatchEntry::new));
        let proof = self.topic.is_signed().then(|| Proof {
            position,
            sig_alg: key.alg(),
            public_key: Bytes::copy_from_slice(key.public_key()),
            signature: key.sign(&Batch::signing_bytes(network, self.topic.id, position, &entries)).into(),
        });
        let batch = Batch::new(self.topic.id, &entries, proof.as_ref());
        self.stay(Instant::now());
        gossip.step(|gossip, cx| gossip.publish_batch(batch.clone(), cx));
        self.receive(batch, Source::Own);
    }
}
