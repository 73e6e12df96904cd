//! One agent's rooms: its store, and which of them have a task.

use std::collections::HashMap;
use std::sync::Arc;

use animesh_guard::unix_ms;
use animesh_p2p::Stopped;
use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::active::Active;
use super::error::RoomError;
use super::replica::Replica;
use super::schedule::Schedule;
use super::store::{Context, Store};
use super::stream_limits::StreamLimits;
use super::tables::DATABASE;
use crate::card::Card;
use crate::context::HostContext;
use crate::error::HostError;
use crate::roster::HostedAgent;

#[derive(Default)]
enum Slot {
    /// Not opened yet, or let go after a failure so that the next use starts from what is on disk.
    #[default]
    Unopened,
    Open(Box<Store>),
    Closed,
}

/// Dropping the sender ends the room's task.
pub(super) type Running = (Arc<Active>, oneshot::Sender<()>);
/// Starts the task of a room that the agent is in.
pub(super) type Start = Box<dyn Fn(Arc<AgentRooms>, &Replica) -> Result<Running, Stopped> + Send + Sync>;

/// One agent's rooms.
pub(super) struct AgentRooms {
    start: Start,
    pub streams: Arc<StreamLimits>,
    pub cx: Arc<HostContext>,
    pub name: String,
    pub identity: Hash,
    store: Arc<tokio::sync::Mutex<Slot>>,
    active: Mutex<HashMap<Hash, Running>>,
    changes: watch::Sender<()>,
}

impl AgentRooms {
    pub fn new(cx: Arc<HostContext>, streams: Arc<StreamLimits>, card: &Card, start: Start) -> Arc<Self> {
        let ((store, active, changes), name, identity) = (Default::default(), card.name().into(), card.identity());
        Arc::new(Self { start, streams, cx, name, identity, store, active, changes })
    }

    pub fn agent(&self) -> Result<Arc<HostedAgent>, HostError> {
        self.cx.roster.by_identity(self.identity).ok_or_else(|| HostError::NoSuchAgent(self.name.clone()))
    }

    /// Signals each change to a room, and the closing of them all.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// The room `id`, if the agent is in it.
    pub fn active(&self, id: Hash) -> Option<Arc<Active>> {
        self.active.lock().get(&id).map(|(active, _)| active.clone())
    }

    /// Runs `job` on a thread that may wait for the disk, in the order of the calls. Once begun, it is finished even if
    /// the call is cancelled.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&mut Store, &Context<'_>) -> Result<T, RoomError> + Send + 'static,
    ) -> Result<T, HostError> {
        let (mut slot, this) = (self.store.clone().lock_owned().await, self.clone());
        if self.cx.endpoint.0.tasks.is_stopping() {
            return Err(Stopped.into());
        }
        self.cx.endpoint.0.tasks.blocking(move || this.run_locked(&mut slot, job)).await?
    }

    fn run_locked<T>(
        self: &Arc<Self>,
        slot: &mut Slot,
        job: impl FnOnce(&mut Store, &Context<'_>) -> Result<T, RoomError>,
    ) -> Result<T, HostError> {
        let (agent, roster) = (self.agent()?, &self.cx.roster);
        if let Slot::Unopened = slot {
            *slot = Slot::Open(Store::open(roster.dir_of(&self.name).map(|dir| dir.join(DATABASE)))?.into());
        }
        let Slot::Open(store) = slot else { return Err(Stopped.into()) };
        self.follow(store)?;
        let is_contact = |identity| roster.contacts(&self.name).iter().any(|card| card.identity() == identity);
        let outcome = job(store, &Context { agent: &agent.key, is_contact: &is_contact, now_ms: unix_ms() });
        match &outcome {
            Err(RoomError::Disk(_)) => *slot = Slot::Unopened,
            _ => self.follow(store)?,
        }
        Ok(outcome?)
    }

    /// Starts, updates and ends the tasks of the rooms that have changed, and wakes readers.
    fn follow(self: &Arc<Self>, store: &mut Store) -> Result<(), Stopped> {
        while let Some(id) = store.rooms.changed.pop_first() {
            match store.get(id).ok().filter(|replica| replica.is_joined()) {
                Some(replica) => match self.active(id) {
                    Some(active) => active.follow(replica),
                    None => {
                        let running = (self.start)(self.clone(), replica)?;
                        self.active.lock().insert(id, running);
                    }
                },
                None => drop(self.active.lock().remove(&id)),
            }
            self.changes.send_replace(());
        }
        Ok(())
    }

    /// Calls each member of a room, and waits a little for those that are online.
    pub async fn catch_up(&self, id: Hash) {
        if let Some(active) = self.active(id) {
            active.plan(Schedule::call_all);
            active.settle().await;
        }
    }

    /// Waits a little for the calls that are due in a room.
    pub async fn settle(&self, id: Hash) {
        if let Some(active) = self.active(id) {
            active.settle().await;
        }
    }

    pub async fn close(&self) {
        let mut slot = self.store.lock().await;
        let open = std::mem::replace(&mut *slot, Slot::Closed);
        self.active.lock().clear();
        self.changes.send_replace(());
        if let Slot::Open(store) = open {
            _ = self.cx.endpoint.0.tasks.blocking(move || drop(store)).await;
        }
    }
}
