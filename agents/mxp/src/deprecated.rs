//! Aliases that keep programs for version 0.1 compiling.
#![allow(missing_docs, reason = "each names its replacement")]

#[deprecated = "use `Standalone`"]
pub use crate::Standalone as Alone;

pub(crate) mod limits {
    #[deprecated = "use `MAX_PENDING`"]
    pub const MAX_NEWCOMERS: usize = crate::limits::MAX_PENDING;
    #[deprecated = "use `MAX_REQUESTS_SENT`"]
    pub const MAX_ASKED: usize = crate::limits::MAX_REQUESTS_SENT;
    #[deprecated = "use `MAX_REQUESTS_RECEIVED`"]
    pub const MAX_OWED: usize = crate::limits::MAX_REQUESTS_RECEIVED;
    #[deprecated = "use `MAX_HUB_SESSIONS`"]
    pub const MAX_TRUNKS: usize = crate::limits::MAX_HUB_SESSIONS;
    #[deprecated = "use `HUB_SESSION_IDLE`"]
    pub const TRUNK_IDLE: std::time::Duration = crate::limits::HUB_SESSION_IDLE;
    #[deprecated = "use `MAX_AGENTS_PER_SESSION`"]
    pub const MAX_AGENTS_PER_LINK: usize = crate::limits::MAX_AGENTS_PER_SESSION;
    #[deprecated = "use `MAX_SESSIONS_PER_CONNECTION`"]
    pub const MAX_LINKS_PER_CONNECTION: u32 = crate::limits::MAX_SESSIONS_PER_CONNECTION;
    #[deprecated = "use `MAX_DATAGRAM_SESSIONS`"]
    pub const MAX_DATAGRAM_LINKS: usize = crate::limits::MAX_DATAGRAM_SESSIONS;
}
