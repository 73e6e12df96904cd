//! Aliases that keep programs for version 0.1 compiling.
#![allow(missing_docs, reason = "each names its replacement")]

#[deprecated = "use `ServerId`"]
pub use crate::ServerId as Place;

#[deprecated = "use `Server`"]
pub type Station = crate::Server;
#[deprecated = "use `InboxMessage`"]
pub type Letter = crate::InboxMessage;
#[deprecated = "use `ProviderRecord`"]
pub type Sighting = crate::ProviderRecord;

impl crate::Server {
    #[deprecated = "use `serve_peer`"]
    pub fn serve_station(&self, stream: impl crate::Stream, peer: crate::ServerId) {
        self.serve_peer(stream, peer);
    }
}

pub(crate) mod limits {
    #[deprecated = "use `MAX_PENDING`"]
    pub const MAX_NEWCOMERS: usize = crate::limits::MAX_PENDING;
    #[deprecated = "use `MAX_NON_CONTACT_BYTES`"]
    pub const MAX_STRANGERS_BYTES: u64 = crate::limits::MAX_NON_CONTACT_BYTES;
    #[deprecated = "use `MAX_IN_FLIGHT`"]
    pub const MAX_IN_HAND: usize = crate::limits::MAX_IN_FLIGHT;
    #[deprecated = "use `RETURN_PATH_TTL`"]
    pub const WAY_BACK_LIFE: std::time::Duration = crate::limits::RETURN_PATH_TTL;
    #[deprecated = "use `MAX_RETURN_PATHS`"]
    pub const MAX_WAYS_BACK: usize = crate::limits::MAX_RETURN_PATHS;
    #[deprecated = "use `MAX_ROUTES`"]
    pub const MAX_PLACES: usize = crate::limits::MAX_ROUTES;
}
