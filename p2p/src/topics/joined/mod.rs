//! One topic at this node: the way from its publishers to gossip, and from gossip to its subscriptions.
//!
//! Each direction has a queue and at most one job at a time. So a topic's batches keep their order, and a flood on one
//! topic takes its turn on the workers with everything else.

mod publish;
mod receive;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use animesh_guard::unix_ms;
use animesh_handshake::SecretKey;
use animesh_wire::NetworkId;
use animesh_wire::pubsub::TopicRole;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::publish::Publishing;
pub(super) use self::publish::UNSENT_TICK;
use self::receive::Receiving;
pub(super) use self::receive::Source;
use super::sequence::Sequence;
use super::subscription::Queue;
use super::types::{Message, Topic, TopicError, TopicLimits, TopicStatus, Verdict};
use crate::gossip::GossipDriver;
use crate::limits::TOPIC_LINGER;
use crate::tasks::Tasks;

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

    pub(super) fn unsubscribe(&self, queue: &Arc<Queue>) {
        // A validator may own anything, so it is dropped outside the lock.
        let _gone = self.change(|state| {
            state.kept_until = Some(Instant::now() + TOPIC_LINGER);
            Vec::from_iter(state.subscriptions.extract_if(.., |(other, _)| Arc::ptr_eq(other, queue)))
        });
    }

    /// Keeps us in the topic for a while, as a publisher if not as a subscriber.
    pub(super) fn stay(&self, from: Instant) {
        self.change(|state| state.publishes_until = state.publishes_until.max(Some(from + TOPIC_LINGER)));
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
}
