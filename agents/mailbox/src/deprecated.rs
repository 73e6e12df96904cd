//! Aliases that keep programs for version 0.1 compiling.
#![allow(missing_docs, reason = "each names its replacement")]

pub(crate) mod limits {
    #[deprecated = "use `MAX_PENDING`"]
    pub const MAX_NEWCOMERS: usize = crate::limits::MAX_PENDING;
    #[deprecated = "use `HANDSHAKE_TIMEOUT`"]
    pub const GREETING_TIME: std::time::Duration = crate::limits::HANDSHAKE_TIMEOUT;
}
