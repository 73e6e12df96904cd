//! All the rooms of one agent, and their database. Whatever a method has reported is on disk.

mod names;
mod rooms;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use animesh_store::{Check, Database, Fault, Mode, Options, ReadTxn};
use animesh_wire::Hash;
use bytes::Bytes;

use self::rooms::Rooms;
use super::epoch::{card_hash, is_name, room_id};
use super::error::{RoomError, quoted};
use super::replica::{Change, CheckedEpoch, Replica};
use super::tables::{self, Tables, Writing};
use super::wire::{State, Turn};
use super::{Membership, RoomMessage};
use crate::card::{AgentKey, Card};
use crate::limits::MAX_ROOM_TEXT;

/// The cache is for each agent that has rooms.
const OPTIONS: Options = Options { cache_bytes: 4 << 20, check: Check::OnRead };

type Result<T> = std::result::Result<T, RoomError>;

/// What a step is given beside its event.
pub(super) struct Context<'a> {
    pub agent: &'a AgentKey,
    /// Whether the agent trusts the one with this identity.
    pub is_contact: &'a dyn Fn(Hash) -> bool,
    pub now_ms: u64,
}

/// After a [`RoomError::Disk`], its memory may be ahead of its file, and it must be dropped.
pub(super) struct Store {
    path: Option<PathBuf>,
    /// `None` until there is something to keep.
    db: Option<Database>,
    pub rooms: Rooms,
}

impl Store {
    /// Reads the file at `path` if there is one, and writes nothing. With no path, the rooms are in memory.
    pub fn open(path: Option<PathBuf>) -> Result<Self> {
        let db = match &path {
            Some(path) if animesh_store::exists(path)? => Some(Database::open(path, Mode::ReadWrite, OPTIONS)?),
            _ => None,
        };
        let rooms = db.as_ref().map(|db| db.read(Rooms::load)).transpose()?.unwrap_or_default();
        Ok(Self { path, db, rooms })
    }

    pub fn verify(path: &Path) -> Result<()> {
        let db = Database::open(path, Mode::ReadOnly, OPTIONS)?;
        db.read(|access| {
            let (rooms, tables) = (Rooms::load(access)?, Tables::open(access)?);
            rooms.replicas.values().try_for_each(|replica| replica.verify(&tables))?;
            tables.messages.each(|_, _| Ok(()))
        })?;
        Ok(db.check_pages()?)
    }

    /// Commits what `change` does to the room `id`, unless that is nothing.
    fn write<T>(
        &mut self,
        id: Hash,
        change: impl FnOnce(&mut Rooms, &mut Writing<'_>) -> std::result::Result<T, Fault>,
    ) -> Result<T> {
        let db = match (self.db.take(), &self.path) {
            (Some(db), _) => db,
            (None, Some(path)) => Database::open_or_create(path, OPTIONS, tables::start)?,
            (None, None) => Database::in_memory(OPTIONS, tables::start)?,
        };
        let rooms = &mut self.rooms;
        let summary = |rooms: &Rooms| {
            let replica = rooms.replicas.get(&id)?;
            let extensions = replica.cards.values().filter(|card| card.extension().is_some()).count();
            Some((replica.head.clone(), Vec::from_iter(replica.epochs.keys().copied()), extensions))
        };
        Ok(self.db.insert(db).write(|access| {
            let (mut tables, before) = (Tables::open(access)?, summary(rooms));
            let outcome = change(rooms, &mut tables)?;
            let is_changed = summary(rooms) != before;
            if is_changed {
                rooms.replicas.get(&id).iter().try_for_each(|replica| replica.save(&mut tables))?;
                rooms.changed.insert(id);
            }
            Ok((outcome, is_changed))
        })?)
    }

    /// The same for a room that must be there.
    fn update<T>(
        &mut self,
        id: Hash,
        change: impl FnOnce(&mut Replica, &mut Writing<'_>) -> std::result::Result<T, Fault>,
    ) -> Result<T> {
        self.get(id)?;
        self.write(id, |rooms, tables| change(rooms.replicas.get_mut(&id).expect("it was just seen"), tables))
    }

    fn view<T>(
        &self,
        id: Hash,
        read: impl FnOnce(&Replica, &Tables<ReadTxn>) -> std::result::Result<T, Fault>,
    ) -> Result<T> {
        let replica = self.get(id)?;
        Ok(self.db.as_ref().expect("a room is in a database").read(|access| read(replica, &Tables::open(access)?))?)
    }

    pub fn get(&self, id: Hash) -> Result<&Replica> {
        self.rooms.replicas.get(&id).ok_or_else(|| RoomError::NoSuchRoom(id.to_string()))
    }

    pub fn create(&mut self, cx: &Context<'_>, name: &str, nonce: [u8; 32]) -> Result<Hash> {
        if !is_name(name) {
            return Err(RoomError::Name);
        }
        if self.named(name).iter().any(|replica| replica.head.has_joined) {
            return Err(RoomError::Exists(name.into()));
        }
        if self.rooms.is_full() {
            return Err(RoomError::TooManyRooms);
        }
        let id = room_id(cx.agent.card().identity(), &nonce);
        let epoch = CheckedEpoch::first(cx.agent, name, nonce, cx.now_ms)?;
        self.write(id, |rooms, tables| rooms.start(tables, id, epoch, true)).map(|()| id)
    }

    /// Joins the room to which the agent is invited. That it has joined already is no error.
    pub fn accept(&mut self, text: &str) -> Result<Hash> {
        let id = self.resolve(text)?;
        let is_invited = |room: &&Replica| room.head.membership == Membership::Invited;
        let (order, is_second) = match self.get(id)? {
            room if is_invited(&room) && room.head.has_joined => (room.head.order, room.head.is_second),
            room if is_invited(&room) && self.rooms.is_full() => return Err(RoomError::TooManyRooms),
            room if is_invited(&room) => (self.rooms.next_order(), self.rooms.has_joined(room.name())),
            _ if self.named(text).iter().any(is_invited) => return Err(RoomError::Ambiguous(quoted(text))),
            room => return room.check_joined().map(|()| id),
        };
        self.update(id, |Replica { head, .. }, _| {
            (head.membership, head.has_joined, head.order, head.is_second) =
                (Membership::Joined, true, order, is_second);
            Ok(id)
        })
    }

    /// Deletes a room or an invitation, and gives its owner's identity.
    pub fn leave(&mut self, id: Hash) -> Result<Hash> {
        let replica = self.get(id)?;
        if replica.is_owner() && replica.members().count() > 1 {
            return Err(RoomError::Owner(replica.name().into()));
        }
        let owner = replica.owner().identity();
        self.write(id, |rooms, tables| rooms.leave(tables, id)).map(|()| owner)
    }

    pub fn change(&mut self, cx: &Context<'_>, id: Hash, change: Change) -> Result<()> {
        if let Change::Add(card) = &change {
            self.update(id, |replica, tables| replica.learn_extension(tables, card))?;
        }
        self.remove_departed(cx, id)?;
        self.start_epoch(cx, id, change)
    }

    /// Removes the members that have told the owner that they have left.
    pub fn remove_departed(&mut self, cx: &Context<'_>, id: Hash) -> Result<()> {
        while let Some(member) = self.rooms.replicas.get_mut(&id).and_then(|replica| replica.departed.pop_first()) {
            self.start_epoch(cx, id, Change::Depart(member))?;
        }
        Ok(())
    }

    fn start_epoch(&mut self, cx: &Context<'_>, id: Hash, change: Change) -> Result<()> {
        let Some(epoch) = self.get(id)?.next_epoch(cx.agent, change, cx.now_ms)? else { return Ok(()) };
        self.update(id, |replica, tables| replica.insert(tables, epoch))
    }

    pub fn send(&mut self, cx: &Context<'_>, id: Hash, text: String) -> Result<(Bytes, RoomMessage)> {
        self.get(id)?.check_joined()?;
        if text.len() > MAX_ROOM_TEXT {
            return Err(RoomError::TooLong(text.len()));
        }
        self.update(id, |replica, tables| replica.send(tables, cx.agent, text, cx.now_ms))
    }

    pub fn read(&self, id: Hash, after: u64, limit: usize) -> Result<Vec<RoomMessage>> {
        let replica = self.get(id)?;
        if !replica.head.has_joined {
            replica.check_joined()?;
        }
        self.view(id, |replica, tables| replica.read(tables, after, limit))
    }

    /// Takes in envelopes from the room's topic, and gives the identities of the senders whose earlier ones it lacks.
    pub fn receive_live(&mut self, cx: &Context<'_>, id: Hash, envelopes: &[Bytes]) -> Result<Vec<Hash>> {
        let early = self.update(id, |replica, tables| replica.receive_live(tables, envelopes, cx.now_ms))?;
        Ok(self.get(id)?.members().filter(|(it, _)| early.contains(&it.id)).map(|(_, card)| card.identity()).collect())
    }

    /// The rooms that the agent owns, and in which the one with this identity is a member.
    pub fn rooms_with(&self, identity: Hash) -> Vec<Hash> {
        let replicas = self.rooms.replicas.values();
        replicas.filter(|it| it.is_owner() && it.member(identity).is_some()).map(|it| it.id).collect()
    }

    /// Our turn with `peer`: our state, and what it lacks by its own, if that is given.
    pub fn offer(&self, id: Hash, peer: Hash, theirs: Option<&State>) -> Result<Turn> {
        let Ok(replica) = self.get(id) else {
            let left = self.rooms.left.get(&id).map(|left| State { member: left.me, left: true, ..State::default() });
            return Ok(Turn { state: left.unwrap_or_default(), ..Turn::default() });
        };
        let mut turn = Turn { state: replica.state(peer), ..Turn::default() };
        if let Some(theirs) = theirs {
            self.view(id, |replica, tables| replica.offer(tables, peer, theirs, &mut turn))?;
        }
        Ok(turn)
    }

    /// Takes in a turn of `peer`, who has proved that identity. What is not sound is passed over.
    pub fn apply(&mut self, cx: &Context<'_>, id: Hash, peer: Hash, turn: &Turn) -> Result<()> {
        let cards = BTreeMap::from_iter(turn.cards.iter().map(|card| (card_hash(card), card)));
        if let Some(epoch) = self.invitation(cx, id, turn, &cards) {
            let is_trusted = (cx.is_contact)(epoch.owner().identity());
            self.write(id, |rooms, tables| rooms.start(tables, id, epoch, is_trusted))?;
        }
        let Ok(replica) = self.get(id) else { return Ok(()) };
        if let Some(removal) = turn.epochs.last().filter(|signed| replica.is_removal(signed)) {
            if !replica.head.has_joined {
                return self.write(id, |rooms, tables| rooms.leave(tables, id));
            }
            return self.update(id, |Replica { head, .. }, _| {
                (head.membership, head.removed_by) = (Membership::Removed, removal.epoch.number);
                Ok(())
            });
        }
        let has_left = turn.state.left && replica.member(peer).is_some_and(|member| member.id == turn.state.member);
        if has_left && replica.is_owner() {
            // The driver removes it once the owner has caught up with the others.
            if self.rooms.replicas.get_mut(&id).is_some_and(|replica| replica.departed.insert(turn.state.member)) {
                self.rooms.changed.insert(id);
            }
            return Ok(());
        }
        if !turn.has_items() {
            return Ok(());
        }
        self.update(id, |replica, tables| replica.apply(tables, cx.agent, peer, (turn, &cards), cx.now_ms))
    }

    /// The turn's first epoch, if it adds the agent and is later than all that the agent knows of the room.
    fn invitation(
        &self,
        cx: &Context<'_>,
        id: Hash,
        turn: &Turn,
        cards: &BTreeMap<Hash, &Card>,
    ) -> Option<CheckedEpoch> {
        let (signed, known) = (turn.epochs.first()?, self.get(id).ok());
        let since = known.map(|it| it.latest().number.max(it.head.removed_by));
        let since = since.or(self.rooms.left.get(&id).map(|left| left.me));
        let me = Some(signed.epoch.number).filter(|&number| Some(number) > since)?;
        let epoch = CheckedEpoch::check(signed, id, (me, cx.agent), |hash| cards.get(hash).copied())?;
        known.is_none_or(|known| known.name() == epoch.name()).then_some(epoch)
    }
}
