//! Publish and subscribe, on topics of any name.
//!
//! A message is checked before it is relayed, and reaches each subscriber once. Only a topic's subscribers carry it,
//! and they find each other across nodes that do not. It is not private, and nothing is stored: a subscriber that is
//! away for more than a minute misses what was published meanwhile.

mod finder;
mod joined;
mod links;
mod order;
mod sequence;
mod subscription;
mod types;

use std::fmt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use animesh_guard::BoxFuture;
use animesh_guard::files::stored::FileError;
use animesh_handshake::SecretKey;
use animesh_overlay::Key;
use animesh_overlay::limits::MAX_LISTED_TOPICS;
use animesh_overlay::protocol::TOPICS;
use animesh_wire::pubsub::TopicId;
use animesh_wire::{Batch, ConnectionId, NetworkId};
use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

#[doc(hidden)]
pub use self::finder::{Finder, Step, View};
use self::joined::{Joined, Shared, Source, UNSENT_TICK, Validator};
pub(crate) use self::links::Links;
use self::sequence::Sequence;
use self::subscription::Queue;
pub use self::subscription::Subscription;
pub use self::types::{
    Gap, MAX_MESSAGE, Message, Published, Topic, TopicError, TopicLimits, TopicStats, TopicStatus, Verdict,
};
use crate::gossip::BatchHandler;
use crate::limits::FLUSH_TIMEOUT;
pub use crate::limits::MAX_NAME;

/// The least time between two plans, and that as a multiple of the time that one takes.
const PLAN_PAUSE: Duration = Duration::from_millis(20);
const PLAN_PAUSE_FACTOR: u32 = 50;

/// An endpoint's topics. It does not keep the endpoint running. Clones share it.
#[derive(Clone)]
pub struct Topics(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    links: Arc<Links>,
    /// With those that were left lately, so that coming back does not deliver their last minute again.
    table: Mutex<HashMap<TopicId, Arc<Joined>>>,
    /// Signals that the counts of listeners are fresh.
    planned: watch::Sender<()>,
}

impl Topics {
    /// Subscribes to a topic. The first subscription also gets what its peers retain of the last minute.
    pub fn subscribe(&self, topic: impl Into<Topic>) -> Result<Subscription, TopicError> {
        self.0.subscribe(topic.into(), None)
    }

    /// The same with a validator, which decides what is delivered and relayed while this subscription lasts. A topic
    /// has at most one.
    ///
    /// It sees each message once, after the signature check, on a thread that the node shares, so it must not block.
    /// A message that is published here is shown to it first, and only [`Verdict::Reject`] stops that.
    pub fn subscribe_with(
        &self,
        topic: impl Into<Topic>,
        validator: impl Fn(&Message) -> Verdict + Send + Sync + 'static,
    ) -> Result<Subscription, TopicError> {
        self.0.subscribe(topic.into(), Some(Arc::new(validator)))
    }

    /// Queues a message of up to [`MAX_MESSAGE`] bytes for the topic's subscribers, those at this node included. It needs
    /// no subscription, and no peer yet: the message is retained for a minute.
    ///
    /// Messages that are queued together share a signature. This waits while [`TopicLimits::publisher_rate`] is
    /// exceeded, and while 4 MiB have not been taken by any peer.
    pub async fn publish(&self, topic: impl Into<Topic>, data: impl Into<Bytes>) -> Result<Published, TopicError> {
        self.0.publish(topic.into(), data.into()).await
    }

    /// Waits until some node is known to subscribe to a topic, which may be for ever.
    pub async fn wait_for_listener(&self, topic: impl Into<Topic>) -> Result<(), TopicError> {
        self.0.wait_for_listener(topic.into()).await
    }

    /// The topics that this node subscribes to or has lately published on, by name.
    pub fn list(&self) -> Vec<TopicStatus> {
        let mut list = Vec::from_iter(self.0.all().iter().filter(|it| it.is_joined()).map(|joined| joined.status()));
        list.sort_unstable_by(|a, b| (&a.name, a.signed).cmp(&(&b.name, b.signed)));
        list
    }

    #[doc(hidden)]
    pub fn stats(&self) -> TopicStats {
        let Shared { gossip, counters, .. } = &*self.0.shared;
        let (topics, retained_bytes) = gossip.read(|gossip| (gossip.joined().count(), gossip.usage().retained_bytes));
        TopicStats {
            topics,
            links: self.0.links.open.lock().len(),
            retained_bytes,
            published: counters.published.load(Relaxed),
            delivered: counters.delivered.load(Relaxed),
            missed: counters.missed.load(Relaxed),
            rejected: counters.rejected.load(Relaxed),
            ignored: counters.ignored.load(Relaxed),
            rate_limited: counters.rate_limited.load(Relaxed),
        }
    }

    pub(crate) fn new(
        key: &Arc<SecretKey>,
        network: &NetworkId,
        limits: TopicLimits,
        dir: Option<&Path>,
        links: Links,
    ) -> Result<Self, FileError> {
        let shared = Arc::new(Shared {
            key: key.clone(),
            network: network.clone(),
            limits,
            tasks: links.tasks.clone(),
            gossip: links.gossip.clone(),
            sequence: Sequence::load(dir)?,
            counters: <_>::default(),
        });
        let inner = Arc::new(Inner { shared, links: links.into(), table: <_>::default(), planned: <_>::default() });
        let handler: Weak<Inner> = Arc::downgrade(&inner);
        inner.shared.gossip.carry_named_topics(limits.max_peer_subscriptions, handler);
        Ok(Self(inner))
    }

    pub(crate) fn start(&self) {
        let Inner { shared, links, .. } = &*self.0;
        if let Ok(listener) = links.overlay.listen(TOPICS) {
            shared.tasks.spawn(links.clone().accept(listener));
        }
        shared.tasks.spawn(self.0.clone().keep_connected());
    }

    /// Gives peers a moment to take what was just published.
    pub(crate) fn flush(&self) -> BoxFuture<'_, ()> {
        let gossip = &self.0.shared.gossip;
        let flushed = async {
            let mut peers = Vec::new();
            for joined in self.0.all().iter().filter(|joined| joined.is_flushed().is_some()) {
                let is_unsent = || gossip.read(|gossip| gossip.unsent(joined.topic.id)).is_some();
                // A message that no known listener could take is not waited for.
                while joined.is_flushed() == Some(false) || is_unsent() && joined.has_remote_listener() {
                    sleep(UNSENT_TICK).await;
                }
                gossip.read(|gossip| peers.extend(gossip.subscribers(joined.topic.id)));
            }
            gossip.wait_until_read(peers).await;
        };
        Box::pin(async { _ = tokio::time::timeout(FLUSH_TIMEOUT, flushed).await })
    }

    /// Ends the subscriptions, once the endpoint is stopping.
    pub(crate) fn close(&self) {
        self.0.all().iter().for_each(|joined| joined.close());
        self.0.planned.send_replace(());
    }
}

impl fmt::Debug for Topics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Topics").finish_non_exhaustive()
    }
}

impl Inner {
    fn all(&self) -> Vec<Arc<Joined>> {
        self.table.lock().values().cloned().collect()
    }

    /// Calls `join` on a topic while it cannot be forgotten.
    fn join<T>(&self, topic: Topic, join: impl FnOnce(&Arc<Joined>) -> T) -> Result<(Arc<Joined>, T), TopicError> {
        if !(1..=MAX_NAME).contains(&topic.name().len()) {
            return Err(TopicError::Name);
        }
        let (mut table, most) = (self.table.lock(), self.shared.limits.max_topics.min(MAX_LISTED_TOPICS));
        if self.shared.tasks.is_stopping() {
            return Err(TopicError::Stopped);
        }
        if table.len() >= most && !table.contains_key(&topic.id) {
            table.retain(|_, joined| joined.is_joined());
            if table.len() >= most {
                return Err(TopicError::TooManyTopics(most));
            }
        }
        let joined = table.entry(topic.id).or_insert_with(|| Joined::new(topic, self.shared.clone()));
        Ok((joined.clone(), join(joined)))
    }

    fn subscribe(&self, topic: Topic, validator: Option<Validator>) -> Result<Subscription, TopicError> {
        let queue = Arc::<Queue>::default();
        let (joined, is_first) = self.join(topic, |joined| joined.subscribe(queue.clone(), validator))?;
        if is_first? {
            joined.receive_retained();
        }
        let ours = queue.clone();
        Ok(Subscription { queue, on_drop: Some(Box::new(move || joined.unsubscribe(&ours))) })
    }

    /// Boxed, so that it is compiled here and not in each caller's crate.
    fn publish(&self, topic: Topic, data: Bytes) -> BoxFuture<'_, Result<Published, TopicError>> {
        Box::pin(async move {
            if data.len() > MAX_MESSAGE {
                return Err(TopicError::TooLarge(data.len()));
            }
            self.join(topic, |joined| joined.stay(Instant::now()))?.0.publish(data).await
        })
    }

    fn wait_for_listener(&self, topic: Topic) -> BoxFuture<'_, Result<(), TopicError>> {
        Box::pin(async move {
            let mut planned = self.planned.subscribe();
            while self.join(topic.clone(), |joined| joined.stay(Instant::now()))?.0.status().listeners == 0 {
                _ = planned.changed().await;
            }
            Ok(())
        })
    }

    /// Drives the [`Finder`].
    async fn keep_connected(self: Arc<Self>) {
        let (Links { connections, gossip, overlay, .. }, own) = (&*self.links, self.shared.key.node_id());
        let (mut finder, mut directory) = (Finder::new(own, rand::random()), overlay.changes());
        loop {
            let (now, mut expiries) = (Instant::now(), Vec::new());
            self.table.lock().retain(|_, joined| joined.expire(now).map(|next| expiries.extend(next)).is_ok());
            directory.mark_unchanged();
            let mut view = gossip.read(View::new);
            overlay.step(|router, now| view.read_directory(router, own, now));
            view.peers.extend(connections.all().iter().map(|peer| peer.info().node_id));
            view.links.extend(self.links.open.lock().keys());
            self.all().iter().for_each(|joined| joined.set_listeners(finder.listeners(&view, joined.topic.id.short())));
            self.planned.send_replace(());
            let (steps, due) = finder.plan(&view, now);
            drop(view);
            for step in steps {
                match step {
                    Step::List(topics) => overlay.list_topics(topics),
                    Step::Find(topic) => _ = overlay.step(|router, now| router.find(Key::topic(topic), now)),
                    Step::Link(node) => self.links.connect(node),
                    Step::Unlink(node, is_ours) => self.links.close((node, is_ours)),
                }
            }
            let (due, is_used) = (expiries.into_iter().chain(due).min(), !self.table.lock().is_empty());
            sleep(PLAN_PAUSE.max(PLAN_PAUSE_FACTOR * now.elapsed()).min(Duration::from_secs(1))).await;
            tokio::select! {
                () = gossip.members_changed.notified() => {}
                _ = directory.changed(), if is_used => {}
                () = tokio::time::sleep_until(due.unwrap_or(now).into()), if due.is_some() => {}
            }
        }
    }
}

impl BatchHandler for Inner {
    fn validate(&self, from: ConnectionId, batch: Batch) {
        // Gossip has dropped the batches of a topic that we have left.
        let joined = self.table.lock().get(&batch.topic()).cloned();
        if let Some(joined) = joined {
            joined.receive(batch, Source::Peer(from));
        }
    }
}
