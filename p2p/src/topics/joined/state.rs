//! What a topic keeps, and our role in it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use animesh_guard::{RateLimiter, SeenCache, TokenBucket, unix_ms};
use animesh_handshake::SecretKey;
use animesh_wire::mesh::ShortId;
use animesh_wire::pubsub::TopicRole;
use animesh_wire::{Batch, ConnectionId, NetworkId, NodeId, Position};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::gossip::GossipDriver;
use crate::limits::TOPIC_LINGER;
use crate::tasks::Tasks;
use crate::topics::order::Order;
use crate::topics::sequence::Sequence;
use crate::topics::subscription::Queue;
use crate::topics::types::{Message, Topic, TopicError, TopicLimits, TopicStatus, Verdict};

pub(in crate::topics) type Validator = Arc<dyn Fn(&Message) -> Verdict + Send + Sync>;

#[derive(Default)]
pub(in crate::topics) struct Counters {
    pub published: AtomicU64,
    pub delivered: AtomicU64,
    pub missed: AtomicU64,
    pub rejected: AtomicU64,
    pub ignored: AtomicU64,
    pub rate_limited: AtomicU64,
}

/// What all topics share.
pub(in crate::topics) struct Shared {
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
pub(in crate::topics) enum Source {
    Peer(ConnectionId),
    /// It was published here before we subscribed.
    Retained,
    Own,
}

impl Source {
    pub(super) fn is_peer(self) -> bool {
        matches!(self, Self::Peer(_))
    }
}

#[derive(Default)]
pub(super) struct Publishing {
    pub queue: VecDeque<Bytes>,
    pub bytes: usize,
    /// The number of the first message in the queue, and the time of the last batch.
    pub position: Position,
    pub pace: TokenBucket,
    pub is_working: bool,
    /// Whether it has waited in vain for a peer, and so does not wait again until there is one.
    pub is_unheard: bool,
    pub count: u64,
}

pub(super) struct Receiving {
    /// Peers' batches are bounded by gossip's validator, and our own by the wait in [`Joined::flush`].
    pub queue: VecDeque<(Batch, Source)>,
    pub is_working: bool,
    pub has_timer: bool,
    pub warned: Option<Instant>,
    pub order: Order,
    pub seen: SeenCache<ShortId>,
    pub rates: RateLimiter<NodeId>,
    pub delivered: u64,
    pub missed: u64,
}

/// The parts that an idle topic does without are boxed.
#[derive(Default)]
pub(super) struct State {
    pub subscriptions: Vec<(Arc<Queue>, Option<Validator>)>,
    /// When the first of them began, in Unix milliseconds.
    pub since: u64,
    /// Until when we stay in the topic as a publisher, and until when it is remembered at all.
    pub publishes_until: Option<Instant>,
    pub kept_until: Option<Instant>,
    /// The other subscribers that we gossip with, and those that are known.
    pub listeners: (u32, u32),
    pub publishing: Option<Box<Publishing>>,
    pub receiving: Option<Box<Receiving>>,
}

impl State {
    fn role(&self) -> TopicRole {
        match (self.subscriptions.is_empty(), self.publishes_until) {
            (false, _) => TopicRole::Subscriber,
            (true, Some(_)) => TopicRole::Publisher,
            (true, None) => TopicRole::None,
        }
    }

    pub fn validator(&self) -> Option<Validator> {
        self.subscriptions.iter().find_map(|(_, validator)| validator.clone())
    }

    pub fn listeners(&self) -> usize {
        self.listeners.1 as usize + usize::from(!self.subscriptions.is_empty())
    }
}

pub(in crate::topics) struct Joined {
    pub topic: Topic,
    pub(super) shared: Arc<Shared>,
    /// Gossip's lock may be taken under this one, for calls that validate nothing.
    pub(super) state: Mutex<State>,
    pub(super) has_room: Notify,
}

impl Joined {
    pub(in crate::topics) fn new(topic: Topic, shared: Arc<Shared>) -> Arc<Self> {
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
    pub(in crate::topics) fn subscribe(
        &self,
        queue: Arc<Queue>,
        validator: Option<Validator>,
    ) -> Result<bool, TopicError> {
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

    pub(in crate::topics) fn unsubscribe(&self, queue: &Arc<Queue>) {
        // A validator may own anything, so it is dropped outside the lock.
        let _gone = self.change(|state| {
            state.kept_until = Some(Instant::now() + TOPIC_LINGER);
            Vec::from_iter(state.subscriptions.extract_if(.., |(other, _)| Arc::ptr_eq(other, queue)))
        });
    }

    /// Keeps us in the topic for a while, as a publisher if not as a subscriber.
    pub(in crate::topics) fn stay(&self, from: Instant) {
        self.change(|state| state.publishes_until = state.publishes_until.max(Some(from + TOPIC_LINGER)));
    }

    pub(in crate::topics) fn is_joined(&self) -> bool {
        self.state.lock().role() != TopicRole::None
    }

    /// Ends what has lingered long enough. `Err` if the topic can be forgotten, or else when to look again.
    pub(in crate::topics) fn expire(&self, now: Instant) -> Result<Option<Instant>, ()> {
        self.change(|state| {
            state.publishes_until.take_if(|until| now >= *until);
            state.kept_until.take_if(|until| now >= *until);
            let next = state.publishes_until.into_iter().chain(state.kept_until).min();
            if next.is_none() && state.subscriptions.is_empty() { Err(()) } else { Ok(next) }
        })
    }

    pub(in crate::topics) fn set_listeners(&self, (peers, known): (usize, usize)) {
        self.state.lock().listeners = (peers as u32, known as u32);
    }

    pub(in crate::topics) fn has_remote_listener(&self) -> bool {
        self.state.lock().listeners.1 > 0
    }

    pub(in crate::topics) fn status(&self) -> TopicStatus {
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

    pub(in crate::topics) fn close(&self) {
        self.state.lock().subscriptions.iter().for_each(|(queue, _)| queue.close());
        self.has_room.notify_waiters();
    }
}
