//! From gossip to a topic's subscriptions: checking each batch, putting its messages in order, and saying what to relay.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use animesh_gossip::limits::{LOG_AGE, RETAINED_FOR, RETAINED_TOPIC_BYTES};
use animesh_guard::{Now, Rate, RateLimiter, SeenCache};
use animesh_handshake::PublicKey;
use animesh_wire::limits::MAX_BATCH_BYTES;
use animesh_wire::{Batch, NodeId, Position, Proof};
use bytes::Bytes;
use tokio::time::sleep;
use tracing::warn;

use super::state::{Joined, Receiving, Source, State, Validator};
use crate::limits::{MAX_MESSAGE_AGE, MAX_RUNS, MAX_SEEN_CONTENT, MESSAGE_OVERHEAD};
use crate::topics::order::Order;
use crate::topics::subscription::Delivery;
use crate::topics::types::{Gap, Message, TopicLimits, Verdict};
use crate::workers::{self, Priority, catch_panic};

/// How often messages that wait behind a gap are looked at.
const GAP_TICK: Duration = Duration::from_millis(100);
/// Batches that one job checks before it lets other jobs run.
const CHECKED_AT_ONCE: usize = 4;
/// The least time between two warnings of one topic.
const WARNING_PAUSE: Duration = Duration::from_secs(60);

/// Who is to blame for a batch.
#[derive(Clone, Copy)]
enum Fault {
    /// Whoever sent it.
    Sender,
    /// The node that signed it. A relay may have no validator, so it is not blamed for what ours rejects.
    Signer(NodeId),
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
            return self.answer(&batch, source, &[], None);
        }
        let (since, is_costly) =
            (state.since, self.topic.is_signed() && source.is_peer() || state.validator().is_some());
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
            let (accepted, fault) = self.check(&batch, source, validator.filter(|_| source != Source::Own));
            self.answer(&batch, source, &accepted, fault);
        }
    }

    /// Who signed a batch. `Err` if it is not what its topic calls for.
    fn publisher(&self, batch: &Batch, source: Source) -> Result<Option<(NodeId, Position)>, ()> {
        let Some(Proof { position, sig_alg, public_key, signature }) = batch.proof() else {
            return if self.topic.is_signed() { Err(()) } else { Ok(None) };
        };
        if !source.is_peer() {
            // What is retained was checked when it came.
            return Ok(Some((NodeId::of_key(*sig_alg, public_key), *position)));
        }
        let signed = Batch::signing_bytes(&self.shared.network, self.topic.id, *position, batch.entries());
        let is_valid = self.topic.is_signed()
            && self.shared.network.sig_algs.contains(sig_alg)
            && PublicKey::parse(*sig_alg, public_key).is_ok_and(|key| key.verify(&signed, signature));
        if is_valid { Ok(Some((NodeId::of_key(*sig_alg, public_key), *position))) } else { Err(()) }
    }

    /// Delivers a batch. Returns which of its messages are new and accepted, and who is at fault.
    fn check(
        self: &Arc<Self>,
        batch: &Batch,
        source: Source,
        validator: Option<Validator>,
    ) -> (Vec<bool>, Option<Fault>) {
        let (counters, entries, now) = (&self.shared.counters, batch.entries(), Now::system());
        let refuse = |counter: &AtomicU64, fault| {
            counter.fetch_add(entries.len() as u64, Relaxed);
            (Vec::new(), fault)
        };
        let Ok(publisher) = self.publisher(batch, source) else {
            return refuse(&counters.rejected, Some(Fault::Sender));
        };
        let (from, position) = (publisher.map(|(from, _)| from), publisher.map(|(_, it)| it).unwrap_or_default());
        let seq = |index: usize| from.map_or(0, |_| position.seq + index as u64);
        let gap = |missed: usize| (Err(Gap { from, missed: missed as u64 }), MESSAGE_OVERHEAD);

        let mut state = self.state.lock();
        let Some(receiving) = &mut state.receiving else { return (Vec::new(), None) };
        if let Some(from) = from {
            let skew = Duration::from_millis(position.time.abs_diff(now.unix_ms));
            if skew > MAX_MESSAGE_AGE {
                if receiving.warned.is_none_or(|warned| now.instant >= warned + WARNING_PAUSE) {
                    receiving.warned = Some(now.instant);
                    let (name, from, minutes) = (self.topic.name(), from.short(), skew.as_secs() / 60);
                    warn!(
                        "ignoring messages of node {from} on the topic {name:?} that are dated {minutes} minutes from now: a clock is wrong, or they are replayed"
                    );
                }
                return refuse(&counters.ignored, None);
            }
            if receiving.order.is_forgotten(from, position) {
                self.deliver(&mut state, &[gap(entries.len())]);
                return refuse(&counters.ignored, None);
            }
        }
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
            return (is_new, None);
        }
        let is_excess =
            source.is_peer() && from.is_some_and(|from| receiving.rates.take(from, cost as u64, now.instant).is_err());

        let message = |index, data: &Bytes| Message { from, seq: seq(index), run: position.run, data: data.clone() };
        let (mut accepted, mut is_invalid) = (Vec::from_iter(is_new.iter().map(|&it| it && !is_excess)), false);
        if let Some(validate) = validator.filter(|_| !is_excess) {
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
        let weight =
            MESSAGE_OVERHEAD + batch.size().checked_div(accepted.iter().filter(|&&it| it).count()).unwrap_or(0);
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
        if is_excess {
            counters.rate_limited.fetch_add(count as u64, Relaxed);
            out.push(gap(count));
        }
        self.deliver(&mut state, &out);
        (accepted, is_invalid.then(|| from.map_or(Fault::Sender, Fault::Signer)))
    }

    fn deliver(&self, state: &mut State, items: &[Delivery]) {
        let Some(receiving) = state.receiving.as_mut().filter(|_| !items.is_empty()) else { return };
        let delivered = items.iter().filter(|(item, _)| item.is_ok()).count() as u64;
        // A gap's size is its publisher's word, which must not overflow the counts.
        let missed: u64 =
            items.iter().flat_map(|(item, _)| item.as_ref().err()).map(|gap| gap.missed.min(1 << 24)).sum();
        (receiving.delivered, receiving.missed) = (receiving.delivered + delivered, receiving.missed + missed);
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
    fn answer(&self, batch: &Batch, source: Source, accepted: &[bool], fault: Option<Fault>) {
        let Source::Peer(sender) = source else { return };
        let count = accepted.iter().filter(|&&it| it).count();
        let is_whole = count == batch.entries().iter().filter(|entry| entry.data.is_some()).count();
        let verdict = match fault {
            Some(Fault::Sender) => animesh_gossip::Verdict::Invalid,
            None if is_whole => animesh_gossip::Verdict::Accept,
            _ => animesh_gossip::Verdict::Ignore,
        };
        let part = (count > 0 && !is_whole).then(|| batch.keeping(accepted));
        self.shared.gossip.step(|gossip, cx| {
            gossip.handle_batch_verdict(self.topic.id, batch.id(), verdict, cx);
            if let Some(part) = part {
                gossip.relay_batch(part, cx);
            }
            if let Some(Fault::Signer(signer)) = fault {
                gossip.handle_rejection(sender, signer, cx);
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
            warned: None,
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
