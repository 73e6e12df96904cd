//! The overlay network: a directory of signed records, routes learned from it, and streams opened by protocol name.
//!
//! [`Router`] is the state machine: the directory, and the paths along which relays forward cells. [`Overlay`] drives
//! it, and runs circuits on its paths: byte streams that are encrypted from end to end and outlive the loss of a path.

mod circuit;
mod directory;
mod driver;
pub mod limits;
mod overlay;
pub mod protocol;
mod publisher;
mod record;
mod router;

pub use animesh_guard::Now;
#[doc(hidden)]
pub use circuit::window;
pub use circuit::{Listener, Stream};
pub use directory::Directory;
pub use driver::{Host, OverlayConfig};
pub use overlay::Overlay;
pub use publisher::{DirectoryFull, EntryId};
pub use record::{DirectoryRecord, EntryCheck, Key, Listing, LocalEntry, ParsedEntry, ROUTING_PAGE, RecordError};
pub use router::{Action, Relaying, Router, Stats};
