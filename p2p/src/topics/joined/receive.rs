//! From gossip to a topic's subscriptions: checking each batch, putting its messages in order, and saying what to relay.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use animesh_gossip::limits::{LOG_AGE, RETAINED_FOR, RETAINED_TOPIC_BYTES};
use animesh_guard::{Now, Rate, RateLimiter, SeenCache};
use animesh_handshake::PublicKey;
use animesh_wire::limits::MAX_BATCH_BYTES;
use animesh_wire::mesh::ShortId;
use animesh_wire::{Batch, NodeId, Position, Proof};
use bytes::Bytes;
use tokio::time::sleep;

use super::{Joined, State, Validator};
use crate::limits::{MAX_MESSAGE_AGE, MAX_RUNS, MAX_SEEN_CONTENT, MESSAGE_OVERHEAD};
use crate::topics::order::Order;
use crate::topics::subscription::Delivery;
use crate::topics::types::{Message, TopicLimits, Verdict};
use crate::workers::{self, Priority, catch_panic};

/// How often messages that wait behind a gap are looked at.
const GAP_TICK: Duration = Duration::from_millis(100);
/// Batches that one job checks before it lets other jobs run.
const CHECKED_AT_ONCE: usize = 4;

/// Where a batch comes from, and so what is still to be checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::topics) enum Source {
    Peer,
    /// It was published here before we subscribed.
    Retained,
    Own,
}

pub(super) struct Receiving {
    /// Peers' batches are bounded by gossip's validator, and our own by the wait in [`Joined::flush`].
    queue: VecDeque<(Batch, Source)>,
    is_working: bool,
    has_timer: bool,
    order: Order,
    seen: SeenCache<ShortId>,
    rates: RateLimiter<NodeId>,
    pub delivered: u64,
    pub missed: u64,
}

impl Joined {
    /// Delivers what was published here before we subscribed.
    pub(in crate::topics) fn receive_retained(self: &Arc<Self>) {
        let retained = self.shared.gossip.read(|gossip| Vec::from_iter(gossip.retained(self.topic.id).cloned()));
        retained.into_iter().for_each(|batch| self.receive(batch, Source::Retained));
    }

    /// Checks a batch, delivers what is new in it, and answers gossip if it came from a peer.
    pub(in crate::topics) fn receive(self: &Arc<Self>, batch: Batch, source: Source) {
        let mut state = self.state.lock();
        if state.subscriptions.is_empty() {
            drop(state);
            return self.answer(&batch, source, &[], false);
        }
        let (since, is_costly) =
            (state.since, self.topic.is_signed() && source == Source::Peer || state.validator().is_some());
        let receiving = state.receiving.get_or_insert_with(|| Receiving::new(since, self.shared.limits));
        receiving.queue.push_back((batch, source));
        if !std::mem::replace(&mut receiving.is_working, true) {
            drop(state);
            if is_costly { self.clone().work_later() } else { self.work(1) }
        }
    }

    fn work_later(self: Arc<Self>) {
        workers::spawn(Priority::Normal, move || self.work(CHECKED_AT_ONCE));
    }

    fn work(self: &Arc<Self>, batches: usize) {
        for done in 0..=batches {
            let mut state = self.state.lock();
            let (validator, Some(receiving)) = (state.validator(), &mut state.receiving) else { return };
            receiving.is_working = !receiving.queue.is_empty();
            if done == batches && receiving.is_working {
                return self.clone().work_later();
            }
            let Some((batch, source)) = receiving.queue.pop_front() else { return };
            drop(state);
            let (accepted, is_invalid) = self.check(&batch, source, validator.filter(|_| source != Source::Own));
            self.answer(&batch, source, &accepted, is_invalid);
        }
    }

    /// Who signed a batch. `Err` if it is not what its topic calls for.
    fn publisher(&self, batch: &Batch, source: Source) -> Result<Option<(NodeId, Position)>, ()> {
        let Some(Proof { position, sig_alg, public_key, signature }) = batch.proof() else {
            return if self.topic.is_signed() { Err(()) } else { Ok(None) };
        };
        if source != Source::Peer {
            // What is retained was checked when it came.
            return Ok(Some((NodeId::of_key(*sig_alg, public_key), *position)));
        }
        let signed = Batch::signing_bytes(&self.shared.network, self.topic.id, *position, batch.entries());
        let is_valid = self.topic.is_signed()
            && self.shared.network.sig_algs.contains(sig_alg)
            && PublicKey::parse(*sig_alg, public_key).is_ok_and(|key| key.verify(&signed, signature));
        if is_valid { Ok(Some((NodeId::of_key(*sig_alg, public_key), *position))) } else { Err(()) }
    }

    /// Delivers a batch. Returns which of its messages are new and accepted, and whether its sender is at fault.
    fn check(self: &Arc<Self>, batch: &Batch, source: Source, validator: Option<Validator>) -> (Vec<bool>, bool) {
        let (counters, entries, now) = (&self.shared.counters, batch.entries(), Now::system());
        let refuse = |counter: &AtomicU64, is_invalid| {
            counter.fetch_add(entries.len() as u64, Relaxed);
            (Vec::new(), is_invalid)
        };
        let Ok(publisher) = self.publisher(batch, source) else { return refuse(&counters.rejected, true) };
        if publisher.is_some_and(|(_, it)| it.time.abs_diff(now.unix_ms) > MAX_MESSAGE_AGE.as_millis() as u64) {
            return refuse(&counters.ignored, false);
        }
        let (from, position) = (publisher.map(|(from, _)| from), publisher.map(|(_, it)| it).unwrap_or_default());
        let seq = |index: usize| from.map_or(0, |_| position.seq + index as u64);

        let mut state = self.state.lock();
        let Some(receiving) = &mut state.receiving else { return (Vec::new(), false) };
        let is_new = entries.iter().enumerate().map(|(index, entry)| {
            entry.data.is_some()
                && match from {
                    Some(from) => receiving.order.is_new(from, position, seq(index)),
                    None => receiving.seen.insert(entry.hash.into(), (), now.instant),
                }
        });
        let is_new = Vec::from_iter(is_new);
        let new = || {
            entries
                .iter()
                .enumerate()
                .filter(|&(index, _)| is_new[index])
                .flat_map(|(index, it)| Some(index).zip(it.data.as_ref()))
        };
        let (count, cost) =
            new().fold((0, 0), |(count, cost), (_, data)| (count + 1, cost + data.len() + MESSAGE_OVERHEAD));
        if count == 0 {
            return (is_new, false);
        }
        if source == Source::Peer
            && from.is_some_and(|from| receiving.rates.take(from, cost as u64, now.instant).is_err())
        {
            return refuse(&counters.rate_limited, false);
        }

        let message = |index, data: &Bytes| Message { from, seq: seq(index), run: position.run, data: data.clone() };
        let (mut accepted, mut is_invalid) = (is_new.clone(), false);
        if let Some(validate) = validator {
            parking_lot::MutexGuard::unlocked(&mut state, || {
                for (index, data) in new() {
                    let verdict = catch_panic(|| validate(&message(index, data))).unwrap_or(Verdict::Ignore);
                    (accepted[index], is_invalid) =
                        (verdict == Verdict::Accept, is_invalid || verdict == Verdict::Reject);
                    match verdict {
                        Verdict::Accept => {}
                        Verdict::Reject => _ = counters.rejected.fetch_add(1, Relaxed),
                        Verdict::Ignore => _ = counters.ignored.fetch_add(1, Relaxed),
                    }
                }
            });
        }

        // Any one message keeps the whole batch in memory.
        let weight = MESSAGE_OVERHEAD + batch.size() / accepted.iter().filter(|&&it| it).count().max(1);
        let mut out = Vec::with_capacity(count);
        match (publisher, &mut state.receiving) {
            (Some(publisher), Some(receiving)) => {
                let messages = new().map(|(index, data)| (seq(index), accepted[index].then(|| data.clone())));
                receiving.order.insert(publisher, messages, weight, now, &mut out);
                if receiving.order.is_waiting() && !std::mem::replace(&mut receiving.has_timer, true) {
                    self.shared.tasks.spawn(self.clone().report_gaps());
                }
            }
            _ => out.extend(
                new().filter(|&(index, _)| accepted[index]).map(|(index, data)| (Ok(message(index, data)), weight)),
            ),
        }
        self.deliver(&mut state, &out);
        (accepted, is_invalid)
    }

    fn deliver(&self, state: &mut State, items: &[Delivery]) {
        let Some(receiving) = state.receiving.as_mut().filter(|_| !items.is_empty()) else { return };
        let delivered = items.iter().filter(|(item, _)| item.is_ok()).count() as u64;
        let missed =
            items.iter().flat_map(|(item, _)| item.as_ref().err()).fold(0, |sum, gap| gap.missed.saturating_add(sum));
        (receiving.delivered, receiving.missed) =
            (receiving.delivered + delivered, receiving.missed.saturating_add(missed));
        self.shared.counters.delivered.fetch_add(delivered, Relaxed);
        self.shared.counters.missed.fetch_add(missed, Relaxed);
        state.subscriptions.iter().for_each(|(queue, _)| queue.push(items));
    }

    async fn report_gaps(self: Arc<Self>) {
        loop {
            sleep(GAP_TICK).await;
            let (mut state, mut out) = (self.state.lock(), Vec::new());
            let Some(receiving) = &mut state.receiving else { return };
            receiving.order.handle_timeout(Now::system(), &mut out);
            let is_waiting = receiving.order.is_waiting();
            receiving.has_timer = is_waiting;
            self.deliver(&mut state, &out);
            if !is_waiting {
                return;
            }
        }
    }

    /// Has gossip relay exactly the messages that were accepted: the batch as it came, or a copy without the others.
    fn answer(&self, batch: &Batch, source: Source, accepted: &[bool], is_invalid: bool) {
        if source != Source::Peer {
            return;
        }
        let count = accepted.iter().filter(|&&it| it).count();
        let is_whole = count == batch.entries().iter().filter(|entry| entry.data.is_some()).count();
        let verdict = match (is_invalid, is_whole) {
            (true, _) => animesh_gossip::Verdict::Invalid,
            (false, true) => animesh_gossip::Verdict::Accept,
            (false, false) => animesh_gossip::Verdict::Ignore,
        };
        let part = (count > 0 && !is_whole).then(|| batch.keeping(accepted));
        self.shared.gossip.step(|gossip, cx| {
            gossip.handle_batch_verdict(self.topic.id, batch.id(), verdict, cx);
            if let Some(part) = part {
                gossip.publish_batch(part, cx);
            }
        });
    }
}

impl Receiving {
    fn new(since: u64, limits: TopicLimits) -> Box<Self> {
        let replayed =
            limits.publisher_rate.saturating_mul(RETAINED_FOR.as_secs()).min(4 * RETAINED_TOPIC_BYTES as u64);
        let burst = replayed.saturating_add(limits.publisher_rate) + 4 * MAX_BATCH_BYTES as u64;
        Box::new(Self {
            queue: VecDeque::new(),
            is_working: false,
            has_timer: false,
            order: Order::new(since),
            seen: SeenCache::new(LOG_AGE, MAX_SEEN_CONTENT),
            rates: RateLimiter::new(Rate::per_second(limits.publisher_rate, burst), MAX_RUNS),
            delivered: 0,
            missed: 0,
        })
    }

    pub(super) fn own_bytes(&self) -> usize {
        self.queue
            .iter()
            .filter(|(_, source)| *source == Source::Own)
            .map(|(batch, _)| batch.size() + MESSAGE_OVERHEAD)
            .sum()
    }
}
