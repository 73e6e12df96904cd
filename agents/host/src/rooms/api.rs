//! The typed API of rooms. The RPC's methods are made of the same functions.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use animesh_wire::Hash;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::agent_rooms::AgentRooms;
use super::error::{RoomError, quoted};
use super::replica::Change;
use super::store::{Context, Store};
use super::streams;
use super::types::{RoomMessage, RoomStatus};
use crate::agent::Agent;
use crate::calls::resolve;
use crate::card::Card;
use crate::error::HostError;
use crate::limits::{MAX_ROOM_PAGE, MAX_ROOM_WAIT};
use crate::roster::unique;

/// One agent's handle on a private group of agents. Its host takes the messages whether or not this exists.
#[derive(Clone)]
pub struct Room {
    agent: Agent,
    id: Hash,
}

impl fmt::Debug for Room {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Room({:?})", self.id)
    }
}

impl Agent {
    /// Makes a room that this agent owns, and is the only member of.
    pub async fn create_room(&self, name: &str) -> Result<Room, HostError> {
        let name = name.to_owned();
        let id = self.own_rooms()?.run(move |store, cx| store.create(cx, &name, rand::random())).await?;
        Ok(Room { agent: self.clone(), id })
    }

    /// The room with this [label](RoomStatus::label) or id. A name means the first room of that name that it joined.
    pub async fn room(&self, name: &str) -> Result<Room, HostError> {
        self.find_room(name, |store, name| store.resolve(name)).await
    }

    /// Joins a room to which it is invited, by its [label](RoomStatus::label) or id. It needs no invitation to a contact's room.
    pub async fn accept_room(&self, name: &str) -> Result<Room, HostError> {
        let room = self.find_room(name, Store::accept).await?;
        self.own_rooms()?.settle(room.id).await;
        Ok(room)
    }

    /// Its rooms in the order in which it joined them, and then its invitations.
    pub async fn rooms(&self) -> Result<Vec<RoomStatus>, HostError> {
        let rooms = self.own_rooms()?;
        streams::fetch_invitations(&rooms).await;
        rooms.run(|store, _| store.list()).await
    }

    async fn find_room(
        &self,
        name: &str,
        find: fn(&mut Store, &str) -> Result<Hash, RoomError>,
    ) -> Result<Room, HostError> {
        let rooms = self.own_rooms()?;
        let attempt = || {
            let name = name.to_owned();
            rooms.run(move |store, _| find(store, &name))
        };
        let mut found = attempt().await;
        if let Err(HostError::Room(RoomError::NoSuchRoom(_))) = found {
            streams::fetch_invitations(&rooms).await;
            found = attempt().await;
        }
        Ok(Room { agent: self.clone(), id: found? })
    }

    fn own_rooms(&self) -> Result<Arc<AgentRooms>, HostError> {
        self.host.rooms.of(&self.current()?)
    }

    /// The card that it means by `text`, with an ML-KEM key.
    async fn card_to_add(&self, text: &str) -> Result<Card, HostError> {
        let card = resolve(&self.host.cx, self.current()?.name(), text).await?;
        let why = || {
            let text = quoted(text);
            format!("{text:?} is neither a contact, an agent of this node nor an id in the directory; trust its card")
        };
        match card.ok_or_else(|| HostError::UnknownRecipient(why()))? {
            card if card.has_kem_key() => Ok(card),
            card => Ok(streams::fetch_extension(&self.host.cx, &card).await?),
        }
    }
}

impl Room {
    /// The hash of its owner's key and a random number.
    pub fn id(&self) -> Hash {
        self.id
    }

    /// Its name and members, as the agent knows them now.
    pub async fn status(&self) -> Result<RoomStatus, HostError> {
        self.run(|store, _, id| store.status(id)).await
    }

    /// Adds an agent, which reads what is written from now on. Only the owner may.
    ///
    /// `agent` is the name of a contact or of another agent of the same host, or any id on its [`Card`]. It need not be
    /// online if it is a contact. Adding a member again is no error.
    pub async fn add(&self, agent: &str) -> Result<(), HostError> {
        self.run(|store, _, id| store.get(id)?.check_owner()).await?;
        let card = self.agent.until_stopped(self.agent.card_to_add(agent)).await?;
        self.change(Change::Add(card)).await
    }

    /// Removes the member with this name or id, which reads and writes nothing further. Only the owner may.
    pub async fn remove(&self, agent: &str) -> Result<(), HostError> {
        let members = self.run(|store, _, id| {
            let replica = store.get(id)?;
            replica.check_owner()?;
            Ok(Vec::from_iter(replica.members().map(|(member, card)| (member.id, card.clone()))))
        });
        let members = members.await?;
        let mut card = unique(members.iter().map(|(_, card)| card.clone()).collect(), agent)?;
        if card.is_none() {
            // A contact may have newer ids than the room has for it.
            card = self.agent.host.roster.resolve(self.agent.current()?.name(), agent)?;
        }
        let member = card.and_then(|card| members.into_iter().find(|(_, it)| it.identity() == card.identity()));
        let (member, _) = member.ok_or_else(|| RoomError::NoSuchMember(quoted(agent)))?;
        self.change(Change::Remove(member)).await
    }

    async fn change(&self, change: Change) -> Result<(), HostError> {
        let rooms = self.agent.own_rooms()?;
        // The new epoch voids the messages that the owner lacks, and a member may have left without its having heard.
        rooms.catch_up(self.id).await;
        self.run(|store, cx, id| store.change(cx, id, change)).await?;
        rooms.settle(self.id).await;
        Ok(())
    }

    /// Writes a text of up to 188 KiB to the room, and gives it as the agent itself reads it. By then it is on disk, and
    /// it reaches each member when that and any member that has it are online.
    pub async fn send(&self, text: impl Into<String>) -> Result<RoomMessage, HostError> {
        let (text, active) = (text.into(), self.agent.own_rooms()?.active(self.id));
        if let Some(active) = &active {
            active.settle_start().await;
        }
        let (envelope, message) = self.run(|store, cx, id| store.send(cx, id, text)).await?;
        if let Some(active) = active {
            active.publish(envelope).await;
        }
        Ok(message)
    }

    /// Waits until there are messages whose `seq` is above `after`, and gives up to 1,000 of them, in order. The agent's
    /// own are among them. It fails once the agent is removed and has read all. It is safe to cancel this.
    pub async fn read(&self, after: u64) -> Result<Vec<RoomMessage>, HostError> {
        loop {
            let page = self.read_page(after, MAX_ROOM_PAGE, MAX_ROOM_WAIT).await?;
            if !page.is_empty() {
                return Ok(page);
            }
        }
    }

    /// The messages whose `seq` is above `after`, old and new. It ends after the first error, such as a removal.
    pub fn messages(&self, after: u64) -> impl Stream<Item = Result<RoomMessage, HostError>> + Send + Unpin + use<> {
        let pages = stream::try_unfold((self.clone(), after), async |(room, after)| {
            let page = room.read(after).await?;
            let after = page.last().map_or(after, |last| last.seq);
            Ok::<_, HostError>(Some((stream::iter(page).map(Ok), (room, after))))
        });
        pages.try_flatten().boxed()
    }

    /// As [`Self::read`], but it gives none after `wait`. If that is zero, a removed agent is given none too.
    #[doc(hidden)]
    pub async fn read_page(&self, after: u64, limit: usize, wait: Duration) -> Result<Vec<RoomMessage>, HostError> {
        let (mut changes, until) = (self.agent.own_rooms()?.changes(), Instant::now() + wait.min(MAX_ROOM_WAIT));
        loop {
            let read = move |store: &mut Store, _: &Context<'_>, id| {
                let page = store.read(id, after, limit.clamp(1, MAX_ROOM_PAGE))?;
                if page.is_empty() && !wait.is_zero() {
                    store.get(id)?.check_joined()?;
                }
                Ok(page)
            };
            let page = self.run(read).await?;
            if !page.is_empty() || wait.is_zero() || timeout_at(until, changes.changed()).await.is_err() {
                return Ok(page);
            }
        }
    }

    /// Leaves the room or declines the invitation, and deletes the agent's copy of its messages. The owner removes the
    /// agent when it hears of that. An owner can leave only a room that has no other member.
    pub async fn leave(self) -> Result<(), HostError> {
        let rooms = self.agent.own_rooms()?;
        // So that what it has written is not deleted before another member has it.
        rooms.catch_up(self.id).await;
        let owner = self.run(|store, _, id| store.leave(id)).await?;
        streams::tell_owner(&rooms, self.id, owner).await;
        Ok(())
    }

    async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Store, &Context<'_>, Hash) -> Result<T, RoomError> + Send + 'static,
    ) -> Result<T, HostError> {
        let id = self.id;
        self.agent.own_rooms()?.run(move |store, cx| job(store, cx, id)).await
    }
}
