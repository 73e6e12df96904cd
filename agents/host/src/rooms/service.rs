//! The rooms of a host's agents: each agent's store, and a task for each room that it is in.

use std::collections::HashMap;
use std::sync::Arc;

use animesh_p2p::Stopped;
use animesh_wire::Hash;
use parking_lot::Mutex;
use tracing::warn;

use super::agent_rooms::{AgentRooms, Start};
use super::stream_limits::StreamLimits;
use super::task;
use super::topic::RoomTopics;
use crate::card::Card;
use crate::context::HostContext;
use crate::error::HostError;

pub(crate) struct RoomService {
    pub(super) cx: Arc<HostContext>,
    pub(super) streams: Arc<StreamLimits>,
    topics: RoomTopics,
    /// By their identities. `None` once the endpoint has stopped.
    agents: Mutex<Option<HashMap<Hash, Arc<AgentRooms>>>>,
}

impl RoomService {
    pub(crate) fn start(cx: &Arc<HostContext>) -> Arc<Self> {
        let (streams, topics, agents) =
            (StreamLimits::new().into(), RoomTopics::default(), Mutex::new(Some(HashMap::new())));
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
            let is_gone = |identity: &Hash, _: &mut Arc<AgentRooms>| roster.by_identity(*identity).is_none();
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
            let service = Arc::downgrade(self);
            let start: Start = Box::new(move |rooms, replica| {
                let service = service.upgrade().ok_or(Stopped)?;
                service.listen();
                Ok(task::start(rooms, service.topics.follow(&service.cx, replica.id), replica))
            });
            let rooms = AgentRooms::new(self.cx.clone(), self.streams.clone(), card, start);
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
