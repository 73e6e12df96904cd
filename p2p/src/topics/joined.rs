//! One topic at this node: the way from its publishers to gossip, and from gossip to its subscriptions.
//!
//! Each direction has a queue and at most one job at a time. So a topic's batches keep their order, and a flood on one
//! topic takes its turn on the workers with everything else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use animesh_gossip::limits::{LOG_AGE, RETAINED_FOR, RETAINED_TOPIC_BYTES};
use animesh_guard::{Now, Rate, RateLimiter, SeenCache, TokenBucket, unix_ms};
use animesh_handshake::{PublicKey, SecretKey};
use animesh_wire::limits::{MAX_BATCH_BYTES, MAX_BATCH_MESSAGES};
use animesh_wire::mesh::ShortId;
use animesh_wire::pubsub::TopicRole;
use animesh_wire::{Batch, BatchEntry, NetworkId, NodeId, Position, Proof};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::order::Order;
use super::sequence::Sequence;
use super::subscription::{Delivery, Queue};
use super::types::{Message, Published, Topic, TopicError, TopicLimits, TopicStatus, Verdict};
use crate::gossip::GossipDriver;
use crate::limits::*;
use crate::tasks::Tasks;
use crate::workers::{self, Priority, catch_panic};

/// How often waiting messages are looked at: those behind a gap, and those that no peer has taken.
const GAP_TICK: Duration = Duration::from_millis(100);
pub(super) const UNSENT_TICK: Duration = Duration::from_millis(2);
/// Batches that one job checks before it lets other jobs run.
const CHECKED_AT_ONCE: usize = 4;

pub(super) type Validator = Arc<dyn Fn(&Message) -> Verdict + Send + Sync>;

#[derive(Default)]
pub(super) struct Counters {
    pub published: AtomicU64,
    pub delivered: AtomicU64,
    pub missed: AtomicU64,
    pub rejected: AtomicU64,
    pub ignored: AtomicU64,
    pub rate_limited: AtomicU64,
}

/// What all topics share.
pub(super) struct Shared {
    pub key: Arc<SecretKey>,
    pub network: NetworkId,
    pub limits: TopicLimits,
    pub tasks: Tasks,
    pub gossip: Arc<GossipDriver>,
    pub sequence: Sequence,
    pub counters: Counters,
}

/// Where a batch comes from, and so what is still to be checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Peer,
    /// It was published here before we subscribed.
    Retained,
    Own,
}

#[derive(Default)]
struct Publishing {
    queue: VecDeque<Bytes>,
    bytes: usize,
    /// The number of the first message in the queue, and the time of the last batch.
    position: Position,
    pace: TokenBucket,
    is_working: bool,
    count: u64,
}

struct Receiving {
    /// Peers' batches are bounded by gossip's validator, and our own by the wait in [`Joined::flush`].
    queue: VecDeque<(Batch, Source)>,
    is_working: bool,
    has_timer: bool,
    order: Order,
    seen: SeenCache<ShortId>,
    rates: RateLimiter<NodeId>,
    delivered: u64,
    missed: u64,
}

/// The parts that an idle topic does without are boxed.
#[derive(Default)]
struct State {
    subscriptions: Vec<(Arc<Queue>, Option<Validator>)>,
    /// When the first of them began, in Unix milliseconds.
    since: u64,
    /// Until when we stay in the topic as a publisher, and until when it is remembered at all.
    publishes_until: Option<Instant>,
    kept_until: Option<Instant>,
    /// The other subscribers that we gossip with, and those that are known.
    listeners: (u32, u32),
    publishing: Option<Box<Publishing>>,
    receiving: Option<Box<Receiving>>,
}

impl State {
    fn role(&self) -> TopicRole {
        match (self.subscriptions.is_empty(), self.publishes_until) {
            (false, _) => TopicRole::Subscriber,
            (true, Some(_)) => TopicRole::Publisher,
            (true, None) => TopicRole::None,
        }
    }

    fn validator(&self) -> Option<Validator> {
        self.subscriptions.iter().find_map(|(_, validator)| validator.clone())
    }

    fn listeners(&self) -> usize {
        self.listeners.1 as usize + usize::from(!self.subscriptions.is_empty())
    }
}

pub(super) struct Joined {
    pub topic: Topic,
    shared: Arc<Shared>,
    /// Gossip's lock may be taken under this one, for calls that validate nothing.
    state: Mutex<State>,
    has_room: Notify,
}

impl Joined {
    pub(super) fn new(topic: Topic, shared: Arc<Shared>) -> Arc<Self> {
        Arc::new(Self { topic, shared, state: Mutex::default(), has_room: Notify::new() })
    }

    /// Changes the state, and tells gossip if that changes our role.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let (before, result) = (state.role(), change(&mut state));
        if state.role() != before {
            self.shared.gossip.set_topic_role(self.topic.id, state.role());
        }
        result
    }

    /// Says whether it is the first subscription.
    pub(super) fn subscribe(&self, queue: Arc<Queue>, validator: Option<Validator>) -> Result<bool, TopicError> {
        self.change(|state| {
            if validator.is_some() && state.validator().is_some() {
                return Err(TopicError::HasValidator);
            }
            if state.subscriptions.is_empty() && state.receiving.is_none() {
                state.since = unix_ms();
            }
            state.subscriptions.reserve_exact(1);
            state.subscriptions.push((queue, validator));
            Ok(state.subscriptions.len() == 1)
        })
    }

    /// Delivers what was published here before we subscribed.
    pub(super) fn receive_retained(self: &Arc<Self>) {
        let retained = self.shared.gossip.read(|gossip| Vec::from_iter(gossip.retained(self.topic.id).cloned()));
        retained.into_iter().for_each(|batch| self.receive(batch, Source::Retained));
    }

    pub(super) fn unsubscribe(&self, queue: &Arc<Queue>) {
        // A validator may own anything, so it is dropped outside the lock.
        let _gone = self.change(|state| {
            state.kept_until = Some(Instant::now() + TOPIC_LINGER);
            Vec::from_iter(state.subscriptions.extract_if(.., |(other, _)| Arc::ptr_eq(other, queue)))
        });
    }

    /// Keeps us in the topic for a while, as a publisher if not as a subscriber.
    pub(super) fn stay(&self, now: Instant) {
        self.change(|state| state.publishes_until = Some(now + TOPIC_LINGER));
    }

    pub(super) fn is_joined(&self) -> bool {
        self.state.lock().role() != TopicRole::None
    }

    /// Ends what has lingered long enough. `Err` if the topic can be forgotten, or else when to look again.
    pub(super) fn expire(&self, now: Instant) -> Result<Option<Instant>, ()> {
        self.change(|state| {
            state.publishes_until.take_if(|until| now >= *until);
            state.kept_until.take_if(|until| now >= *until);
            let next = state.publishes_until.into_iter().chain(state.kept_until).min();
            if next.is_none() && state.subscriptions.is_empty() { Err(()) } else { Ok(next) }
        })
    }

    pub(super) fn set_listeners(&self, (peers, known): (usize, usize)) {
        self.state.lock().listeners = (peers as u32, known as u32);
    }

    pub(super) fn has_remote_listener(&self) -> bool {
        self.state.lock().listeners.1 > 0
    }

    pub(super) fn status(&self) -> TopicStatus {
        let state = self.state.lock();
        let (delivered, missed) = state.receiving.as_ref().map_or((0, 0), |it| (it.delivered, it.missed));
        TopicStatus {
            name: self.topic.name().into(),
            signed: self.topic.is_signed(),
            subscriptions: state.subscriptions.len(),
            peers: state.listeners.0 as usize,
            listeners: state.listeners(),
            published: state.publishing.as_ref().map_or(0, |publishing| publishing.count),
            delivered,
            missed,
        }
    }

    pub(super) fn close(&self) {
        self.state.lock().subscriptions.iter().for_each(|(queue, _)| queue.close());
        self.has_room.notify_waiters();
    }

    /// `None` if we have not published lately, or else whether gossip has been given all of it.
    pub(super) fn is_flushed(&self) -> Option<bool> {
        let state = self.state.lock();
        state.publishes_until.and(state.publishing.as_ref()).map(|publishing| !publishing.is_working)
    }

    pub(super) async fn publish(self: &Arc<Self>, data: Bytes) -> Result<Published, TopicError> {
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
            Some(wait) => sleep(wait).await,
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
            let unsent = self.shared.gossip.read(|gossip| gossip.unsent(self.topic.id));
            let is_local_behind = self.state.lock().receiving.as_ref().is_some_and(|it| it.own_bytes() >= UNSENT_BYTES);
            if is_local_behind
                || unsent.is_some_and(|(bytes, since)| bytes >= UNSENT_BYTES && since.elapsed() < UNSENT_WAIT)
            {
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

    /// Checks a batch, delivers what is new in it, and answers gossip if it came from a peer.
    pub(super) fn receive(self: &Arc<Self>, batch: Batch, source: Source) {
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

    fn own_bytes(&self) -> usize {
        self.queue
            .iter()
            .filter(|(_, source)| *source == Source::Own)
            .map(|(batch, _)| batch.size() + MESSAGE_OVERHEAD)
            .sum()
    }
}
