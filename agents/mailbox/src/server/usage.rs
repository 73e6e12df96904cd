//! What an operator can learn: counts, and nothing of any one exchange.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// What a mailbox server holds now, and how its mailboxes have ended since its database was made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// Clients that are connected.
    pub connections: usize,
    /// Nameplates that are claimed.
    pub nameplates: usize,
    /// Mailboxes that exist.
    pub mailboxes: usize,
    /// The size of their messages.
    pub bytes: usize,
    /// How many mailboxes ended `happy`, `lonely`, `errory`, `scary`, `pruney` or `crowded`.
    pub moods: BTreeMap<String, u64>,
}

/// How a mailbox ended. Of two moods, the later one in this list is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Mood {
    Happy,
    Lonely,
    Errory,
    Scary,
    Pruney,
    Crowded,
}

impl Mood {
    /// A client's mood. One that the protocol does not list, such as `unwelcome`, tells of some other trouble.
    pub(super) fn named(name: Option<&str>) -> Self {
        match name {
            None | Some("happy") => Self::Happy,
            Some("lonely") => Self::Lonely,
            Some("scary") => Self::Scary,
            Some(_) => Self::Errory,
        }
    }
}
