//! What a mailbox holds: received messages, messages to send, and their receipts.

use serde::{Deserialize, Serialize};

use crate::limits::FRAME_OVERHEAD;
use crate::{Addr, Id};

/// A DIRECT in an inbox.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct InboxMessage {
    /// Its position in the inbox: 1 for the first, and one more for each after it.
    pub seq: u64,
    /// When it came, in Unix milliseconds.
    pub received_ts: u64,
    /// Who signed it.
    pub from: Id,
    /// Its sender's id for it.
    pub id: String,
    /// The id that it was sent to.
    pub to: Id,
    /// Its text.
    pub msg: String,
}

impl InboxMessage {
    /// One line of JSON, in which whatever a terminal would obey is escaped.
    pub fn to_line(&self) -> String {
        let json = serde_json::to_string(self).expect("a message has only text keys");
        animesh_guard::json::escape(&json, animesh_guard::steers_terminal)
    }
}

/// How far a message has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub enum Status {
    /// It is in the outbox, and will be retried.
    Pending,
    /// Its recipient has signed for it.
    Delivered,
    /// Its deadline has passed, or its sender's key was replaced. It may have arrived with its ACK lost.
    Failed,
}

/// What became of a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Receipt {
    /// The message's id.
    pub id: String,
    /// Its recipient.
    pub to: Id,
    /// How far it has come.
    pub status: Status,
    /// What stands, or stood, in its way.
    pub detail: Option<String>,
    /// When retrying ends, in Unix milliseconds.
    pub deadline_ts: u64,
}

/// A message in an outbox.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct OutboxMessage {
    pub(crate) id: String,
    pub(crate) from: Id,
    pub(crate) to: Id,
    pub(crate) msg: String,
    pub(crate) via: Option<Addr>,
    pub(crate) deadline_ts: u64,
}

impl OutboxMessage {
    pub(crate) fn weight(&self) -> usize {
        self.msg.len() + FRAME_OVERHEAD
    }

    pub(crate) fn receipt(&self, status: Status, detail: Option<String>) -> Receipt {
        Receipt { id: self.id.clone(), to: self.to.clone(), status, detail, deadline_ts: self.deadline_ts }
    }
}
