//! What the API of rooms gives.

use animesh_wire::Hash;
use serde::{Deserialize, Serialize};

/// How an agent stands to a room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Membership {
    /// It reads and writes.
    Joined,
    /// An owner that is not its contact has added it, and it has not accepted.
    Invited,
    /// The owner has removed it. It can still read what it got before.
    Removed,
}

/// A room, as one agent knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RoomStatus {
    /// What its owner called it. Anyone can choose any name.
    pub name: String,
    /// The hash of its owner's key and a random number.
    pub id: Hash,
    /// What means this room to this agent: its name, or `NAME@` and the start of its id if that name means another.
    pub label: String,
    /// How the agent stands to it.
    pub state: Membership,
    /// The owner's `agent_id`.
    pub owner: String,
    /// Each member's `agent_id`, the owner's first. One that has not accepted yet is among them.
    pub members: Vec<String>,
    /// It rises with each change of members.
    pub epoch: u32,
    /// No message that the agent has now has a higher `seq`.
    pub last_seq: u64,
}

/// A message in a room.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RoomMessage {
    /// It rises in the order in which this reader got the room's messages. Another member has other numbers.
    pub seq: u64,
    /// The `agent_id` of the member that signed it.
    pub from: String,
    /// What it says.
    pub text: String,
    /// Messages before this one that were deleted for their age before the reader could fetch or read them.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub missed: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
