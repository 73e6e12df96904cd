//! Why something cannot be done in a room.

use crate::limits::{MAX_ROOM_MEMBERS, MAX_ROOM_NAME, MAX_ROOM_TEXT, MAX_ROOMS};

/// A refusal of a [`Room`](super::Room), inside a [`HostError`](crate::HostError).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum RoomError {
    #[error("a room's name is 1 to {MAX_ROOM_NAME} bytes, with no control characters and no space at either end")]
    Name,
    #[error("the agent is in no room {0:?}, and has no invitation to one")]
    NoSuchRoom(String),
    #[error("the agent already has a room named {0:?}; choose another name")]
    Exists(String),
    #[error("more than one room has had the name {0:?}; give the label or the id that the list of rooms shows")]
    Ambiguous(String),
    #[error("the agent is invited to the room {0:?}, and must accept first")]
    NotAccepted(String),
    #[error("the agent was removed from the room {0:?}")]
    Removed(String),
    #[error("only its owner can change the members of the room {0:?}")]
    NotOwner(String),
    #[error("the owner of the room {0:?} cannot be removed, and can leave only after it has removed the others")]
    Owner(String),
    #[error("the room has no member {0:?}")]
    NoSuchMember(String),
    #[error("another member of the room has the id {0}")]
    IdTaken(String),
    #[error("cannot get the ML-KEM key of {agent}: {why}")]
    NoKey { agent: String, why: String },
    #[error("a room has at most {MAX_ROOM_MEMBERS} members (MAX_ROOM_MEMBERS)")]
    TooManyMembers,
    #[error("an agent is in at most {MAX_ROOMS} rooms (MAX_ROOMS); leave one first")]
    TooManyRooms,
    #[error(
        "the message has {0} bytes, and the limit in a room is {MAX_ROOM_TEXT} (MAX_ROOM_TEXT, 192 KiB less 4 KiB)"
    )]
    TooLong(usize),
    #[error("cannot use the agent's rooms: {0}")]
    Disk(String),
}

impl From<animesh_store::Error> for RoomError {
    fn from(error: animesh_store::Error) -> Self {
        let advice = match error.kind {
            animesh_store::ErrorKind::Newer { .. } => "; upgrade animesh",
            animesh_store::ErrorKind::Damaged(_) => {
                "; restore it from a backup, or move it away to start with no rooms"
            }
            _ => "",
        };
        Self::Disk(format!("{error}{advice}"))
    }
}

/// What a user typed, short enough to quote.
pub(super) fn quoted(text: &str) -> String {
    text.chars().take(MAX_ROOM_NAME).collect()
}
