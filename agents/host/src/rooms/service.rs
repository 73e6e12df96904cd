//! The rooms of a host's agents: each agent's store, and a task for each room that it is in.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use animesh_guard::unix_ms;
use animesh_p2p::Stopped;
use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tracing::warn;

use super::DATABASE;
use super::active::Active;
use super::error::RoomError;
use super::schedule::Schedule;
use super::store::{Context, Store};
use super::streams::Streams;
use super::topic::RoomTopics;
use crate::card::{Card, mxp_id_of};
use crate::context::HostContext;
use crate::error::HostError;
use crate::roster::{HostedAgent, Roster};

pub(crate) struct RoomService {
    pub(super) cx: Arc<HostContext>,
    pub(super) streams: Streams,
    pub(super) topics: RoomTopics,
    /// By their identities. `None` once the endpoint has stopped.
    agents: Mutex<Option<HashMap<Hash, Arc<AgentRooms>>>>,
}

/// The agent of this node that has `identity`.
pub(super) fn hosted(roster: &Roster, identity: Hash) -> Option<Arc<HostedAgent>> {
    roster.by_id(&mxp_id_of(identity).to_string()).filter(|agent| agent.card().identity() == identity)
}

impl RoomService {
    pub(crate) fn start(cx: &Arc<HostContext>) -> Arc<Self> {
        let (streams, topics, agents) = (Streams::new(), RoomTopics::default(), Mutex::new(Some(HashMap::new())));
        let service = Arc::new(Self { cx: cx.clone(), streams, topics, agents });
        let (this, stopped) = (service.clone(), cx.endpoint.0.tasks.stopped());
        cx.endpoint.0.tasks.spawn_to_end(async move {
            tokio::select! {
                () = this.follow_roster() => {}
                () = stopped => {}
            }
            let agents = this.agents.lock().take();
            for agent in agents.into_iter().flat_map(HashMap::into_values) {
                agent.close().await;
            }
        });
        service
    }

    /// Opens the rooms of each agent as it comes, and closes them when it goes.
    async fn follow_roster(self: &Arc<Self>) {
        let (roster, mut changes) = (&self.cx.roster, self.cx.roster.changes());
        loop {
            let agents = roster.all();
            if agents.iter().any(|agent| agent.is_listed) {
                self.listen();
            }
            agents.iter().for_each(|agent| _ = self.of(agent.card()));
            let is_gone = |identity: &Hash, _: &mut Arc<AgentRooms>| hosted(roster, *identity).is_none();
            let gone = self.agents.lock().as_mut().map(|agents| Vec::from_iter(agents.extract_if(is_gone)));
            for (_, agent) in gone.into_iter().flatten() {
                self.cx.endpoint.0.tasks.spawn_to_end(async move { agent.close().await });
            }
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    /// The rooms of the hosted agent with this card.
    pub(super) fn of(self: &Arc<Self>, card: &Card) -> Result<Arc<AgentRooms>, HostError> {
        let mut agents = self.agents.lock();
        let rooms = agents.as_mut().ok_or(Stopped)?.entry(card.identity()).or_insert_with(|| {
            let (store, active, changes) = Default::default();
            let (service, name, identity) = (Arc::downgrade(self), card.name().into(), card.identity());
            let rooms = Arc::new(AgentRooms { service, cx: self.cx.clone(), name, identity, store, active, changes });
            let opening = rooms.clone();
            self.cx.endpoint.spawn(async move {
                if let Err(HostError::Room(error)) = opening.run(|_, _| Ok(())).await {
                    warn!("{}: {error}", opening.name);
                }
            });
            rooms
        });
        Ok(rooms.clone())
    }
}

#[derive(Default)]
enum Slot {
    /// Not opened yet, or let go after a failure so that the next use starts from what is on disk.
    #[default]
    Unopened,
    Open(Box<Store>),
    Closed,
}

/// Dropping the sender ends the room's task.
type Running = (Arc<Active>, oneshot::Sender<()>);

/// One agent's rooms.
pub(super) struct AgentRooms {
    service: Weak<RoomService>,
    pub cx: Arc<HostContext>,
    name: String,
    pub identity: Hash,
    store: Arc<tokio::sync::Mutex<Slot>>,
    active: Mutex<HashMap<Hash, Running>>,
    changes: watch::Sender<()>,
}

impl AgentRooms {
    pub fn service(&self) -> Result<Arc<RoomService>, Stopped> {
        self.service.upgrade().ok_or(Stopped)
    }

    pub fn agent(&self) -> Result<Arc<HostedAgent>, HostError> {
        hosted(&self.cx.roster, self.identity).ok_or_else(|| HostError::NoSuchAgent(self.name.clone()))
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
                        let running = Active::start(&self.service()?, self.clone(), replica);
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

    async fn close(&self) {
        let mut slot = self.store.lock().await;
        let open = std::mem::replace(&mut *slot, Slot::Closed);
        self.active.lock().clear();
        self.changes.send_replace(());
        if let Slot::Open(store) = open {
            _ = self.cx.endpoint.0.tasks.blocking(move || drop(store)).await;
        }
    }
}
