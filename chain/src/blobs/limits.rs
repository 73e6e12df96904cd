//! The bounds of the blob store, beside its budget.

use std::time::Duration;

/// Blobs that a node holds, whatever its budget. Past it, those of others are evicted.
///
/// Each is a file to open at the start.
pub const MAX_BLOBS: usize = 32_768;
/// How long a fetched blob gives way only to a payer that holds less. Then it goes in order of age.
///
/// Otherwise one account could flush a store for a few fees. Without an end, small old blobs would keep large ones out.
pub const PROTECTED_FOR: Duration = Duration::from_secs(24 * 3600);
