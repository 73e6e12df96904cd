//! One agent's copy of one room, as a state machine over the tables of a transaction.
//!
//! A sender numbers its messages from 1 through all epochs, and each epoch fixes where they end in those before. So a
//! number is valid in one epoch only. A message beyond that end is void, and its sender signs it again, with the same
//! number, for the new epoch.

mod epochs;
mod messages;
mod sync;

use std::collections::{BTreeMap, BTreeSet};

use animesh_store::{Access, Fault};
use animesh_wire::Hash;

pub(super) use self::epochs::{Change, CheckedEpoch};
use super::Membership;
use super::epoch::{Epoch, Key, Member, MemberId, OWNER};
use super::error::RoomError;
use super::tables::{Head, Tables, Writing};
use crate::card::Card;
use crate::limits::{MAX_ROOM_BYTES, MAX_ROOM_EPOCHS, MAX_ROOM_MEMBERS};

/// Cards, and senders, that the kept epochs name. An owner of ours brings at most one with each epoch.
pub(super) const MAX_CARDS: usize = MAX_ROOM_MEMBERS + MAX_ROOM_EPOCHS;

pub(super) struct Replica {
    pub id: Hash,
    pub head: Head,
    /// Never empty once it is started. There is a hole where a member that joined later has passed on newer ones.
    pub epochs: BTreeMap<u32, (Key, Epoch)>,
    /// Each card that those epochs name, by its hash. The owner's copies have their extensions.
    pub cards: BTreeMap<Hash, Card>,
    /// At the owner, the members that have left and are still to be removed. It is not stored, since they say so again.
    pub departed: BTreeSet<MemberId>,
    pub max_bytes: u64,
}

impl Replica {
    /// A room that has no epoch yet.
    pub fn new(id: Hash, head: Head) -> Self {
        let (epochs, cards, departed) = Default::default();
        Self { id, head, epochs, cards, departed, max_bytes: MAX_ROOM_BYTES }
    }

    pub fn is_whole(&self) -> bool {
        let mut members = self.epochs.values().flat_map(|(_, epoch)| &epoch.members);
        !self.epochs.is_empty() && members.all(|member| self.cards.contains_key(&member.card))
    }

    pub fn save(&self, tables: &mut Writing<'_>) -> Result<(), Fault> {
        tables.rooms.put(self.id.0, &self.head)
    }

    pub fn latest(&self) -> &Epoch {
        &self.epochs.values().next_back().expect("a room has an epoch").1
    }

    pub fn latest_key(&self) -> &Key {
        &self.epochs[&self.latest().number].0
    }

    fn first(&self) -> &Epoch {
        &self.epochs.values().next().expect("a room has an epoch").1
    }

    pub fn name(&self) -> &str {
        &self.latest().name
    }

    /// The members of the latest epoch, the owner first.
    pub fn members(&self) -> impl Iterator<Item = (&Member, &Card)> {
        self.latest().members.iter().map(|member| (member, &self.cards[&member.card]))
    }

    pub fn member(&self, identity: Hash) -> Option<&Member> {
        self.members().find(|(_, card)| card.identity() == identity).map(|(member, _)| member)
    }

    pub fn owner(&self) -> &Card {
        &self.cards[&self.latest().members[0].card]
    }

    pub fn is_owner(&self) -> bool {
        self.head.me == OWNER
    }

    pub fn is_joined(&self) -> bool {
        self.head.membership == Membership::Joined
    }

    pub fn check_joined(&self) -> Result<(), RoomError> {
        match self.head.membership {
            Membership::Joined => Ok(()),
            Membership::Invited => Err(RoomError::NotAccepted(self.name().into())),
            Membership::Removed => Err(RoomError::Removed(self.name().into())),
        }
    }

    pub fn check_owner(&self) -> Result<(), RoomError> {
        if self.is_owner() { Ok(()) } else { Err(RoomError::NotOwner(self.name().into())) }
    }

    /// Whether the agent has messages in the latest epoch.
    pub fn has_spoken(&self) -> bool {
        self.head.senders.get(&self.head.me).map(|me| me.have) > self.latest().last_of(self.head.me)
    }

    /// Reads every message that the head promises.
    pub fn verify(&self, tables: &Tables<impl Access>) -> Result<(), Fault> {
        let mut positions = self.head.trimmed + 1..=self.head.last;
        positions.try_for_each(|position| tables.log.require(super::tables::log_key(self.id, position)).map(drop))
    }
}
