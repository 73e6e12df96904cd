//! Whom to dial: seed sources, the address book, diversity, backoff.
//!
//! [`PeerManager`] makes every decision and does no I/O. Its driver reads a [`SeedSource`] for it, keeps what it
//! wants [`Saved`], and signs and checks its address records.

mod backoff;
mod bans;
mod book;
mod limits;
mod manager;
mod mdns;
pub mod nat;
mod netgroup;
mod records;
mod source;
mod store;
mod text;

pub use animesh_guard::Now;
pub use bans::{Ban, BanError, BanTarget};
pub use limits::MAX_VALIDITY;
pub use manager::{
    Action, Connection, DialFailure, DialId, Joining, NEAR_PROBES, PeerConfig, PeerCounts, PeerManager, Role,
    near_slots,
};
pub use mdns::{Mdns, MdnsError};
pub use netgroup::Reach;
pub use records::{Checked, Unchecked, sign_record};
#[doc(hidden)]
pub use source::fuzzing;
pub use source::{
    DnsSeed, FetchOptions, Problem, Seed, SeedError, SeedSource, SeedsKey, SignedDocument, SigningKey,
    parse_name_server, sign_document, to_document, to_list, to_zone,
};
pub use store::{Saved, SavedBook, StoreError};
