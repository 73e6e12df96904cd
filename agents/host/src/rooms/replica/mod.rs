//! One agent's copy of one room, as a state machine over the tables of a transaction.
//!
//! A sender numbers its messages from 1 through all epochs, and each epoch fixes where they end in those before. So a
//! number is valid in one epoch only. A message beyond that end is void, and its sender signs it again, with the same
//! number, for the new epoch.

mod epochs;
mod messages;
mod sync;

use std::collections::{BTreeMap, BTreeSet};

use animesh_wire::Hash;

pub(super) use self::epochs::{Change, CheckedEpoch};
use super::epoch::{Epoch, Key, MemberId};
use super::tables::Head;
use crate::card::Card;
use crate::limits::{MAX_ROOM_EPOCHS, MAX_ROOM_MEMBERS};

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
