//! A room that an agent has joined, as its task, its topic and the API share it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_p2p::topics::{Topic, Topics};
use animesh_wire::Hash;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::timeout;

use super::envelope::{Opened, epoch_of};
use super::epoch::Key;
use super::replica::Replica;
use super::schedule::Schedule;
use crate::limits::ROOM_CHANGE_WAIT;

/// How long a message waits for a topic that is held back. Then members fetch it instead.
const PUBLISH_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Active {
    pub id: Hash,
    started: Instant,
    /// The latest epoch, and its key.
    epoch: Mutex<Option<(u32, Key)>>,
    /// At the owner, the date of the latest card that it has seen of each member.
    pub cards: Mutex<BTreeMap<Hash, u64>>,
    pub schedule: Mutex<Schedule>,
    /// Signals each change to the schedule.
    pub planned: watch::Sender<()>,
    /// At the owner, signals that a member has left.
    pub departure: Notify,
    live: mpsc::Sender<Bytes>,
    topic: (Topics, Topic),
}

impl Active {
    /// `live` takes the envelopes that come on the topic.
    pub fn new(replica: &Replica, topic: (Topics, Topic), live: mpsc::Sender<Bytes>) -> Arc<Self> {
        let ((epoch, cards, planned, departure), started) = (Default::default(), Instant::now());
        let schedule = Schedule::new(started).into();
        let active = Self { id: replica.id, started, epoch, cards, schedule, planned, departure, live, topic };
        active.follow(replica);
        active.into()
    }

    /// Takes up the room's latest epoch, if it is new.
    pub fn follow(&self, replica: &Replica) {
        if !replica.departed.is_empty() {
            self.departure.notify_one();
        }
        let latest = replica.latest();
        let before = self.epoch.lock().replace((latest.number, replica.latest_key().clone())).map(|(number, _)| number);
        if before == Some(latest.number) {
            return;
        }
        if replica.is_owner() {
            *self.cards.lock() = replica.members().map(|(_, card)| (card.identity(), card.issued())).collect();
        }
        let others = replica.members().filter(|(member, _)| member.id != replica.head.me);
        let others = Vec::from_iter(others.map(|(_, card)| card.identity()));
        let removed = latest.removed.as_ref().filter(|_| replica.is_owner()).map(|removed| removed.identity);
        self.plan(|schedule, now| {
            schedule.set_members(&others, removed, now);
            // The owner hands the epoch out, and a member the messages that it has signed again.
            if before.is_none() || replica.is_owner() || replica.has_spoken() {
                schedule.call_all(now);
            }
        });
    }

    pub fn plan(&self, change: impl FnOnce(&mut Schedule, Instant)) {
        change(&mut self.schedule.lock(), Instant::now());
        self.planned.send_replace(());
    }

    /// Whether the agent with this identity is one that we would call.
    pub fn knows(&self, identity: Hash) -> bool {
        self.schedule.lock().contains(identity)
    }

    /// Waits until the calls that are due have ended, but not for members that seem to be away.
    pub async fn settle(&self) {
        let (mut planned, stale) = (self.planned.subscribe(), Instant::now().checked_sub(ROOM_CHANGE_WAIT));
        let is_settled = |_: &()| self.schedule.lock().is_settled(stale);
        _ = timeout(ROOM_CHANGE_WAIT, async { planned.wait_for(is_settled).await.map(drop) }).await;
    }

    /// Gives the first calls a moment, so that an agent that was away does not write under a key that a removed member has.
    pub async fn settle_start(&self) {
        if let Some(left) = ROOM_CHANGE_WAIT.checked_sub(self.started.elapsed()) {
            _ = timeout(left, self.settle()).await;
        }
    }

    pub async fn publish(&self, envelope: Bytes) {
        self.plan(Schedule::on_activity);
        let (topics, topic) = &self.topic;
        _ = timeout(PUBLISH_WAIT, topics.publish(topic, envelope)).await;
    }

    /// Whether a holder of the latest epoch's key has made `envelope`.
    pub fn opens(&self, envelope: &[u8]) -> bool {
        let epoch = self.epoch.lock().clone().filter(|(number, _)| epoch_of(envelope) == Some(*number));
        epoch.is_some_and(|(_, key)| Opened::new(self.id, &key, envelope).is_some())
    }

    /// An envelope that is dropped here is fetched from a member.
    pub fn deliver(&self, envelope: Bytes) {
        let is_current = self.epoch.lock().as_ref().map(|(number, _)| *number) == epoch_of(&envelope);
        if !is_current || self.live.try_send(envelope).is_err() {
            self.plan(Schedule::on_activity);
        }
    }
}
