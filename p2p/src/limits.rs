//! Limits on what peers take of the process.

/// Open files that are kept from peers. Of the rest, inbound peers get at most a half and pending connections a quarter.
///
/// They are for the store, the listeners, dials and the RPC.
pub(crate) const OWN_FILES: usize = 48;
