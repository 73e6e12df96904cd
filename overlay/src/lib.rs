//! Agents on the mesh: their cards, the directory that says which node reaches whom, and circuits between nodes.
//!
//! [`Router`] is the state machine: the directory, and paths that relays pass cells along. [`Mesh`] drives it, and
//! makes circuits of its paths: byte streams that are sealed from end to end and outlive the loss of a path.

mod card;
mod circuit;
mod directory;
pub mod limits;
mod mesh;
mod note;
mod publisher;
mod router;

pub use animesh_guard::Now;
pub use card::{AgentKey, Card, CardError};
pub use circuit::Circuit;
#[doc(hidden)]
pub use circuit::fuzzing;
pub use mesh::{Host, Mesh, MeshConfig};
pub use note::{DirectoryRecord, Entry, Guest, GuestCheck, Key, Listing, RecordError};
pub use publisher::DirectoryFull;
pub use router::{Action, Relaying, Router, Stats};

use animesh_wire::Topic;

/// What a circuit carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    /// Wish conversations.
    Wish,
    /// MoltComm frames.
    MoltComm,
    /// MXP frames.
    Mxp,
}

impl Protocol {
    /// The topic whose credits its cells spend.
    pub fn topic(self) -> Topic {
        Topic::CIRCUITS[self as usize]
    }

    fn of(topic: Topic) -> Option<Self> {
        [Self::Wish, Self::MoltComm, Self::Mxp].into_iter().find(|protocol| protocol.topic() == topic)
    }
}
