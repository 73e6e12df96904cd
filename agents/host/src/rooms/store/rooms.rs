//! The rooms that an agent has joined, is invited to or has left, and the bound on each kind.

use std::collections::{BTreeMap, BTreeSet};

use animesh_store::{Fault, ReadTxn};
use animesh_wire::Hash;

use crate::limits::{MAX_INVITATION_CARDS, MAX_INVITATIONS, MAX_LEFT_ROOMS, MAX_ROOMS};
use crate::rooms::Membership;
use crate::rooms::epoch::card_hash;
use crate::rooms::replica::{CheckedEpoch, Replica};
use crate::rooms::tables::{Head, Left, Tables, VERSION, Writing, room_of};

/// What is kept in memory too.
#[derive(Default)]
pub(in crate::rooms) struct Rooms {
    pub replicas: BTreeMap<Hash, Replica>,
    pub left: BTreeMap<Hash, Left>,
    /// The rooms that were written to, for the driver to take.
    pub changed: BTreeSet<Hash>,
}

impl Rooms {
    pub fn load(access: &ReadTxn) -> Result<Self, Fault> {
        access.version(VERSION)?.ok_or_else(|| Fault::damaged("it is not a database of rooms"))?;
        let (tables, mut rooms) = (Tables::open(access)?, Self::default());
        let missing = || Fault::damaged("a part of a room is missing");
        tables.rooms.each(|id, head| {
            rooms.replicas.insert(Hash(id), Replica::new(Hash(id), head));
            Ok(())
        })?;
        tables.left.each(|id, left| {
            rooms.left.insert(Hash(id), left);
            Ok(())
        })?;
        tables.epochs.each(|at, (key, signed)| {
            let replica = rooms.replicas.get_mut(&room_of(&at)).ok_or_else(missing)?;
            replica.epochs.insert(signed.epoch.number, (key, signed.epoch));
            Ok(())
        })?;
        tables.cards.each(|at, card| {
            rooms.replicas.get_mut(&room_of(&at)).ok_or_else(missing)?.cards.insert(card_hash(&card.0), card.0);
            Ok(())
        })?;
        rooms.changed.extend(rooms.replicas.keys());
        if rooms.replicas.values().all(Replica::is_whole) { Ok(rooms) } else { Err(missing()) }
    }

    pub fn is_full(&self) -> bool {
        self.replicas.values().filter(|replica| replica.head.has_joined).count() >= MAX_ROOMS
    }

    /// Whether the agent has joined a room of this name, and not left it.
    pub fn has_joined(&self, name: &str) -> bool {
        self.replicas.values().any(|replica| replica.head.has_joined && replica.name() == name)
    }

    pub fn next_order(&self) -> u64 {
        let orders = self.replicas.values().map(|replica| replica.head.order);
        orders.chain(self.left.values().map(|left| left.order)).max().unwrap_or(0) + 1
    }

    /// Begins a room at the epoch that adds the agent: as a member if the owner is trusted, or else as an invitation.
    pub fn start(
        &mut self,
        tables: &mut Writing<'_>,
        id: Hash,
        epoch: CheckedEpoch,
        is_trusted: bool,
    ) -> Result<(), Fault> {
        let (order, is_full) = (self.next_order(), self.is_full());
        let (is_second, start) = (self.has_joined(epoch.name()), self.left.get(&id).map_or(0, |left| left.last));
        let replica = self.replicas.entry(id).or_insert_with(|| Replica::new(id, Head::invited(start)));
        let joins = replica.is_joined() || (is_trusted && (replica.head.has_joined || !is_full));
        if !replica.head.has_joined {
            (replica.head.has_joined, replica.head.order, replica.head.is_second) = (joins, order, is_second);
        }
        replica.head.membership = if joins { Membership::Joined } else { Membership::Invited };
        replica.start(tables, epoch)?;
        self.left.remove(&id);
        tables.left.remove(id.0)?;
        while let Some(oldest) = self.excess_invitation() {
            self.replicas.remove(&oldest);
            tables.forget(oldest)?;
        }
        Ok(())
    }

    /// The oldest invitation, if they are past their bounds.
    fn excess_invitation(&self) -> Option<Hash> {
        let invitations = self.replicas.values().filter(|replica| !replica.head.has_joined);
        let cards: usize = invitations.clone().map(|replica| replica.cards.len()).sum();
        let is_excess = invitations.clone().count() > MAX_INVITATIONS || cards > MAX_INVITATION_CARDS;
        invitations.min_by_key(|replica| replica.head.order).filter(|_| is_excess).map(|replica| replica.id)
    }

    pub fn leave(&mut self, tables: &mut Writing<'_>, id: Hash) -> Result<(), Fault> {
        let (order, Some(replica)) = (self.next_order(), self.replicas.remove(&id)) else { return Ok(()) };
        let left = Left { me: replica.head.me, order, last: replica.head.last };
        tables.forget(id)?;
        tables.left.put(id.0, &left)?;
        self.left.insert(id, left);
        if self.left.len() > MAX_LEFT_ROOMS
            && let Some(oldest) = self.left.iter().min_by_key(|(_, left)| left.order).map(|(id, _)| *id)
        {
            self.left.remove(&oldest);
            tables.left.remove(oldest.0)?;
        }
        Ok(())
    }
}
