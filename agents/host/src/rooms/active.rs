//! The tasks of one agent in one room that it has joined: they take live messages, and call the other members.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_wire::Hash;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until, timeout};
use tracing::{debug, warn};

use super::envelope::{Opened, epoch_of};
use super::epoch::Key;
use super::replica::{Change, Replica};
use super::schedule::Schedule;
use super::service::{AgentRooms, RoomService};
use super::streams;
use super::topic::RoomTopic;
use crate::directory::{Entry, Listing};
use crate::error::HostError;
use crate::limits::{MAX_ROOM_BACKLOG, ROOM_CHANGE_WAIT, ROOM_RENEWAL_PAUSE};

/// The directory may change many times a second.
const DIRECTORY_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Active {
    id: Hash,
    started: Instant,
    /// The latest epoch, and its key.
    epoch: Mutex<Option<(u32, Key)>>,
    /// At the owner, the date of the latest card that it has seen of each member.
    cards: Mutex<BTreeMap<Hash, u64>>,
    schedule: Mutex<Schedule>,
    /// Signals each change to the schedule.
    planned: watch::Sender<()>,
    /// At the owner, signals that a member has left.
    departure: Notify,
    live: mpsc::Sender<Bytes>,
    topic: Arc<RoomTopic>,
}

impl Active {
    /// It runs until the sender is dropped.
    pub fn start(
        service: &Arc<RoomService>,
        rooms: Arc<AgentRooms>,
        replica: &Replica,
    ) -> (Arc<Self>, oneshot::Sender<()>) {
        let ((live, envelopes), (wanted, dropped)) = (mpsc::channel(MAX_ROOM_BACKLOG), oneshot::channel());
        let (schedule, topic) = (Schedule::new(Instant::now()).into(), service.topics.follow(&service.cx, replica.id));
        let active = Arc::new(Self {
            id: replica.id,
            started: Instant::now(),
            epoch: None.into(),
            cards: Mutex::default(),
            schedule,
            planned: <_>::default(),
            departure: Notify::new(),
            live,
            topic,
        });
        active.follow(replica);
        active.topic.add(&active);
        service.listen();
        let this = active.clone();
        service.cx.endpoint.spawn(async move {
            tokio::select! {
                _ = dropped => {}
                () = this.call_members(&rooms) => {}
                () = this.take_live(&rooms, envelopes) => {}
                () = this.watch_directory(&rooms) => {}
                () = this.remove_departed(&rooms) => {}
            }
        });
        (active, wanted)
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
        self.topic.publish(envelope).await;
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

    async fn take_live(&self, rooms: &Arc<AgentRooms>, mut envelopes: mpsc::Receiver<Bytes>) {
        let (id, mut batch, mut has_failed) = (self.id, Vec::new(), false);
        while envelopes.recv_many(&mut batch, MAX_ROOM_BACKLOG).await > 0 {
            let batch = std::mem::take(&mut batch);
            let outcome = rooms.run(move |store, cx| store.receive_live(cx, id, &batch)).await;
            match (std::mem::replace(&mut has_failed, outcome.is_err()), outcome) {
                (_, Ok(early)) => early.into_iter().for_each(|it| self.plan(|schedule, now| schedule.on_hole(it, now))),
                (false, Err(HostError::Room(error))) => warn!("messages of room {} are not kept: {error}", id.short()),
                _ => {}
            }
        }
    }

    async fn call_members(&self, rooms: &Arc<AgentRooms>) {
        let (id, mut planned, mut calls) = (self.id, self.planned.subscribe(), JoinSet::new());
        loop {
            let due = self.schedule.lock().poll(Instant::now());
            for (peer, node) in due {
                let rooms = rooms.clone();
                calls.spawn(async move { (peer, streams::catch_up(&rooms, id, peer, node).await) });
            }
            let deadline = self.schedule.lock().deadline();
            tokio::select! {
                _ = planned.changed() => {}
                () = sleep_until(deadline.into()) => {}
                Some(Ok((peer, outcome))) = calls.join_next() => {
                    self.plan(|schedule, now| schedule.on_done(peer, outcome.is_ok(), now));
                    if let Err(why) = outcome {
                        debug!("cannot catch up with {} in room {}: {why}", peer.short(), id.short());
                    }
                }
            }
        }
    }

    async fn watch_directory(&self, rooms: &Arc<AgentRooms>) {
        let (mut changes, mut renewed) = (rooms.cx.overlay.changes(), BTreeMap::new());
        loop {
            let peers = self.schedule.lock().unreached().into_iter();
            let date = |peer| Some((peer, streams::listings(&rooms.cx, peer).first()?.issued));
            let dates = Vec::from_iter(peers.filter_map(date));
            self.plan(|schedule, now| {
                dates.into_iter().for_each(|(peer, issued)| schedule.on_listed(peer, issued, now))
            });
            self.follow_rotations(rooms, &mut renewed).await;
            sleep(DIRECTORY_PAUSE).await;
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    /// The owner catches up before each epoch, since that voids the messages that it lacks, and it may lack epochs too.
    async fn remove_departed(&self, rooms: &Arc<AgentRooms>) {
        loop {
            self.departure.notified().await;
            rooms.catch_up(self.id).await;
            let id = self.id;
            if let Err(why) = rooms.run(move |store, cx| store.remove_departed(cx, id)).await {
                debug!("a member that has left room {} stays on its list: {why}", id.short());
            }
        }
    }

    /// A member that has rotated its keys has a new `agent_id`, which only a new epoch can give it in the room.
    async fn follow_rotations(&self, rooms: &Arc<AgentRooms>, renewed: &mut BTreeMap<Hash, Instant>) {
        let (id, known) = (self.id, self.cards.lock().clone());
        renewed.retain(|_, at| at.elapsed() < ROOM_RENEWAL_PAUSE);
        for (identity, issued) in known {
            if let Some(Listing { entry: Entry::Hosted(card), .. }) =
                streams::listings(&rooms.cx, identity).into_iter().next()
                && card.issued() > issued
                && !renewed.contains_key(&identity)
            {
                self.cards.lock().insert(identity, card.issued());
                renewed.insert(identity, Instant::now());
                rooms.catch_up(id).await;
                if let Err(why) = rooms.run(move |store, cx| store.change(cx, id, Change::Renew(card))).await {
                    debug!("a member of room {} keeps its old card: {why}", id.short());
                }
            }
        }
    }
}
