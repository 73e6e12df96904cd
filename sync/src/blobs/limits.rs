//! The bounds of blob fetching.

use std::time::Duration;

/// Blobs fetched at once on peers' word, and as many for the user. Further offers wait, and the user is refused.
pub const MAX_JOBS: usize = 16;
/// Those that one peer has a part in. Its further offers wait.
///
/// So one slow peer cannot take every place.
pub const MAX_JOBS_OF_PEER: usize = 4;
/// Offers of blobs that are kept of one peer, paid and unpaid ones each. The oldest is forgotten.
///
/// That is twice what a node announces to a new subscriber.
pub const MAX_OFFERS: usize = 512;
/// Payments for blobs that are remembered. The oldest is forgotten.
///
/// An announcement names its transaction, so only an INV depends on an old one being here.
pub const MAX_PAYMENTS: usize = 16_384;
/// How long a peer that owes chunks may send none. Then it loses 5 points, and we back off.
///
/// A chunk takes this long at 70 kbit/s. Peers that are fetching a blob themselves are waited for as long.
pub const STALL: Duration = Duration::from_secs(15);
/// Blobs of which one peer's chunks are remembered, with their manifests. The stalest makes room.
pub const MAX_PARTIAL: usize = 2 * MAX_JOBS;
/// How long no chunk of a blob that we put may reach a peer, before every peer is shown every chunk.
pub const SEEDING_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a peer that stalled, or lacked a chunk that it announced, is asked for no blob.
pub const BACKOFF: Duration = Duration::from_secs(30);
/// Stalls of one peer in a row. Then its offers of blobs are forgotten.
pub const MAX_STALLS: u32 = 3;
/// Bytes of peers' messages about blobs that wait for the disk. Further ones are dropped.
///
/// They are the full windows of sixteen holders.
pub const MAX_INBOX: usize = 64 << 20;
/// Blobs that are announced to a new subscriber, the newest. It gets older ones only by asking.
pub const MAX_ANNOUNCED_BLOBS: usize = 256;
