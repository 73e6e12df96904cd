//! What to download from whom: headers, bodies, stalls.
//!
//! [`Syncer`] is a state machine with no socket, clock, thread or disk. It guarantees that
//!
//! - only blocks whose headers are valid and lead to more work than our chain are downloaded or stored;
//! - its memory is bounded, whatever peers send and however long the chain is;
//! - while one connected peer serves a better chain, no other peer can keep us from it;
//! - a peer is penalised only for what it did itself.

mod action;
pub mod blobs;
mod bodies;
mod branch;
mod headers;
#[doc(hidden)]
pub mod limits;
mod locator;
mod low_work;
mod peer;
mod progress;
mod recent;
mod requests;
mod stored;
mod syncer;
mod timing;
mod tree;
#[doc(hidden)]
pub mod tuning;
mod view;
mod window;

pub use action::{Action, JobId, Now, PeerSync, Status};
pub use locator::{Locator, resolve_locators};
pub use stored::{Lookup, Stored};
pub use syncer::Syncer;
pub use view::{ChainView, HeaderStore};
