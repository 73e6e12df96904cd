//! The announcements of one object that has not come.

use std::time::Instant;

use animesh_wire::Hash;

use crate::peers::PeerKey;
use crate::tuning::SHORTCUT;

pub(crate) struct Announcement {
    pub peer: PeerKey,
    /// The id, if it came in an INV. Each announcement keeps its own, so that a false one cannot spoil the others.
    pub full: Option<Hash>,
    pub state: RequestState,
    /// The peer has not announced it. We dropped the object, and ask in case the peer still has it.
    pub is_refetch: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RequestState {
    /// Another peer is being asked.
    Standby,
    /// In the peer's queue.
    Queued,
    /// With the time when the object should be here.
    InFlight(Instant),
    /// Requested so long ago that others are asked.
    Overdue,
}

pub(crate) struct Wanted(pub Vec<Announcement>);

impl Wanted {
    /// Whether to ask another peer, whose copy would come at `shortcut` if duplicates can be afforded.
    pub fn needs_request(&self, shortcut: Option<Instant>) -> bool {
        self.0.iter().all(|announcement| match announcement.state {
            RequestState::InFlight(due) => shortcut.is_some_and(|sooner| sooner + SHORTCUT < due),
            _ => true,
        })
    }

    pub fn by(&mut self, peer: PeerKey) -> Option<&mut Announcement> {
        self.0.iter_mut().find(|announcement| announcement.peer == peer)
    }

    pub fn remove(&mut self, peer: PeerKey) {
        self.0.retain(|announcement| announcement.peer != peer);
    }
}
