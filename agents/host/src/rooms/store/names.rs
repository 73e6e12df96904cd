//! Which room a name means, and how each room is shown.

use animesh_wire::Hash;

use super::{Result, Store};
use crate::rooms::epoch::MemberId;
use crate::rooms::error::{RoomError, quoted};
use crate::rooms::replica::Replica;
use crate::rooms::{Membership, RoomStatus};

impl Store {
    /// The rooms as they were joined, and then the invitations as they came.
    fn in_order(&self) -> Vec<&Replica> {
        let mut replicas = Vec::from_iter(self.rooms.replicas.values());
        replicas.sort_by_key(|replica| (!replica.head.has_joined, replica.head.order));
        replicas
    }

    /// The rooms that go by `text`, in that order.
    pub(super) fn named(&self, text: &str) -> Vec<&Replica> {
        let text = text.trim();
        if let Some(replica) = text.parse().ok().and_then(|id| self.rooms.replicas.get(&id)) {
            return vec![replica];
        }
        let mut replicas = self.in_order();
        replicas.retain(|it| text.strip_prefix(it.name()).is_some_and(|rest| rest.is_empty() || text == long_name(it)));
        replicas
    }

    /// The room that `text` means. Of several, that is the one that was joined first.
    pub fn resolve(&self, text: &str) -> Result<Hash> {
        match self.named(text)[..] {
            [] => Err(RoomError::NoSuchRoom(quoted(text))),
            [first, _, ..] if !first.head.has_joined => Err(RoomError::Ambiguous(quoted(text))),
            [first, ..] if first.head.has_joined && first.head.is_second && first.name() == text.trim() => {
                Err(RoomError::Ambiguous(quoted(text)))
            }
            [first, ..] => Ok(first.id),
        }
    }

    pub fn status(&self, id: Hash) -> Result<RoomStatus> {
        let replica = self.get(id)?;
        let mut labels = [replica.name().into(), long_name(replica)].into_iter();
        let is_shown = |id: MemberId| replica.head.membership != Membership::Removed || id != replica.head.me;
        Ok(RoomStatus {
            name: replica.name().into(),
            id,
            label: labels.find(|label| self.resolve(label) == Ok(id)).unwrap_or_else(|| id.to_string()),
            state: replica.head.membership,
            owner: replica.owner().agent_id(),
            members: replica.members().filter(|(it, _)| is_shown(it.id)).map(|(_, card)| card.agent_id()).collect(),
            epoch: replica.latest().number,
            last_seq: replica.head.last,
        })
    }

    pub fn list(&self) -> Result<Vec<RoomStatus>> {
        self.in_order().iter().map(|replica| self.status(replica.id)).collect()
    }
}

/// How a room is named whose plain name means another.
fn long_name(replica: &Replica) -> String {
    format!("{}@{}", replica.name(), replica.id.short())
}
