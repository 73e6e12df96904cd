//! The task of one agent in one room: it takes live messages, calls the other members, and makes the owner's own changes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_wire::Hash;
use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};
use tracing::{debug, warn};

use super::active::Active;
use super::agent_rooms::{AgentRooms, Running};
use super::replica::{Change, Replica};
use super::streams;
use super::topic::RoomTopic;
use crate::directory::{Entry, Listing};
use crate::error::HostError;
use crate::limits::{MAX_ROOM_BACKLOG, ROOM_RENEWAL_PAUSE};

/// The directory may change many times a second.
const DIRECTORY_PAUSE: Duration = Duration::from_millis(250);

pub(super) fn start(rooms: Arc<AgentRooms>, topic: Arc<RoomTopic>, replica: &Replica) -> Running {
    let ((live, envelopes), (wanted, dropped)) = (mpsc::channel(MAX_ROOM_BACKLOG), oneshot::channel());
    let active = Active::new(replica, (rooms.cx.endpoint.topics(), topic.topic.clone()), live);
    topic.add(&active);
    let (this, cx) = (active.clone(), rooms.cx.clone());
    cx.endpoint.spawn(async move {
        let _followed = topic;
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

impl Active {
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
            let date = |peer| Some((peer, rooms.cx.overlay.of_identity(peer).first()?.issued));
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
                rooms.cx.overlay.of_identity(identity).into_iter().next()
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
