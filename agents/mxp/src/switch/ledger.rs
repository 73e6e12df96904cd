//! The answers that one link owes. Whatever leaves the ledger is handed back, so no request is lost without a word.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;

use crate::Header;
use crate::link::Outbox;

/// An answer that is waited for.
pub(super) struct Owed {
    pub(super) asker: Outbox,
    /// As the asker sent it.
    pub(super) request: Header,
    /// The agent, or the stream. Whoever opens a stream chooses its id, which may be an agent's too.
    pub(super) subject: Uuid,
    pub(super) since: Instant,
    pub(super) deadline: Instant,
    pub(super) wants_ack: bool,
    /// Its part in the hub's count of them all.
    pub(super) _counted: Arc<()>,
}

impl Owed {
    pub(super) fn stream(&self) -> Option<Uuid> {
        self.request.kind.is_of_stream().then_some(self.subject)
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    /// By the message id that the link was given.
    owed: HashMap<u64, Owed>,
    by_stream: BTreeSet<(Uuid, u64)>,
    /// Whether a request was given up, whose answer may still come.
    has_lapsed: bool,
}

impl Ledger {
    pub(super) fn len(&self) -> usize {
        self.owed.len()
    }

    /// Whether an answer with this id could only be to a request that is passed on now.
    pub(super) fn is_free(&self, id: u64) -> bool {
        !self.has_lapsed && !self.owed.contains_key(&id)
    }

    pub(super) fn get(&self, id: u64) -> Option<&Owed> {
        self.owed.get(&id)
    }

    pub(super) fn insert(&mut self, id: u64, owed: Owed) {
        self.by_stream.extend(owed.stream().map(|stream| (stream, id)));
        self.owed.insert(id, owed);
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<Owed> {
        let owed = self.owed.remove(&id)?;
        owed.stream().inspect(|&stream| _ = self.by_stream.remove(&(stream, id)));
        Some(owed)
    }

    pub(super) fn remove_stream(&mut self, stream: Uuid) -> Vec<Owed> {
        let ids = Vec::from_iter(self.by_stream.range((stream, 0)..=(stream, u64::MAX)).map(|&(_, id)| id));
        ids.into_iter().filter_map(|id| self.remove(id)).collect()
    }

    /// Gives up the requests that `pick` picks, and the room that is no longer needed.
    pub(super) fn give_up(&mut self, pick: impl Fn(&Owed) -> bool) -> Vec<Owed> {
        let ids = Vec::from_iter(self.owed.iter().filter(|(_, owed)| pick(owed)).map(|(&id, _)| id));
        self.has_lapsed |= !ids.is_empty();
        let given_up = ids.into_iter().filter_map(|id| self.remove(id)).collect();
        self.owed.shrink_to(4 * self.owed.len() + 8);
        given_up
    }
}
