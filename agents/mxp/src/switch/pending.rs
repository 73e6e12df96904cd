//! The requests that one session has yet to answer. Each that is removed is returned, so none is dropped silently.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use uuid::Uuid;

use crate::Header;
use crate::session::Outbox;

/// A request that waits for its answer.
pub(super) struct PendingRequest {
    pub(super) requester: Outbox,
    /// As the requester sent it.
    pub(super) request: Header,
    /// The agent, or the stream. Whoever opens a stream chooses its id, which may be an agent's too.
    pub(super) subject: Uuid,
    pub(super) since: Instant,
    pub(super) deadline: Instant,
    pub(super) wants_ack: bool,
    /// Its part in the hub's count of them all.
    pub(super) _counted: Arc<()>,
}

impl PendingRequest {
    pub(super) fn stream(&self) -> Option<Uuid> {
        self.request.kind.is_of_stream().then_some(self.subject)
    }
}

#[derive(Default)]
pub(super) struct PendingRequests {
    /// By the message id that the session was given.
    by_id: HashMap<u64, PendingRequest>,
    by_stream: BTreeSet<(Uuid, u64)>,
    /// Whether a request was given up, whose answer may still come.
    has_lapsed: bool,
}

impl PendingRequests {
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// Whether an answer with this id could only be to a request that is passed on now.
    pub(super) fn is_free(&self, id: u64) -> bool {
        !self.has_lapsed && !self.by_id.contains_key(&id)
    }

    pub(super) fn get(&self, id: u64) -> Option<&PendingRequest> {
        self.by_id.get(&id)
    }

    pub(super) fn insert(&mut self, id: u64, request: PendingRequest) {
        self.by_stream.extend(request.stream().map(|stream| (stream, id)));
        self.by_id.insert(id, request);
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<PendingRequest> {
        let request = self.by_id.remove(&id)?;
        request.stream().inspect(|&stream| _ = self.by_stream.remove(&(stream, id)));
        Some(request)
    }

    pub(super) fn remove_stream(&mut self, stream: Uuid) -> Vec<PendingRequest> {
        let ids = Vec::from_iter(self.by_stream.range((stream, 0)..=(stream, u64::MAX)).map(|&(_, id)| id));
        ids.into_iter().filter_map(|id| self.remove(id)).collect()
    }

    /// Gives up the requests that `pick` picks, and the room that is no longer needed.
    pub(super) fn give_up(&mut self, pick: impl Fn(&PendingRequest) -> bool) -> Vec<PendingRequest> {
        let ids = Vec::from_iter(self.by_id.iter().filter(|(_, request)| pick(request)).map(|(&id, _)| id));
        self.has_lapsed |= !ids.is_empty();
        let given_up = ids.into_iter().filter_map(|id| self.remove(id)).collect();
        self.by_id.shrink_to(4 * self.by_id.len() + 8);
        given_up
    }
}
