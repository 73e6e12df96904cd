//! The batch sizes, timers and penalties that make syncing quick, each with its reason.

use std::time::Duration;

/// Locators in one of our requests. Steps that double span a billion blocks with these.
pub const MAX_LOCATORS: usize = 32;
/// Headers in one pipelined request. The next request is placed after them, so they must be sure to fit in a frame.
pub const HEADERS_PER_REQUEST: u64 = 640;
/// Headers in a request that only finds out whether a peer is on our path, or faster than the one we sync from.
pub const HEADERS_PER_PROBE: u64 = 32;
/// Requests for headers that are open to one peer: 50,000 headers a second at a round trip of 100 ms.
pub const MAX_HEADER_REQUESTS: usize = 8;
/// The distance between two commitments of a presync. The redownload holds this many headers at a time.
pub const COMMITMENT_PERIOD: u64 = 1024;
/// Transactions in one job for a worker: a few milliseconds, so that gossip's work gets in between.
pub const VERIFY_BATCH: usize = 32;
/// The same for a new block, whose few unknown transactions should spread over all cores.
pub const URGENT_VERIFY_BATCH: usize = 8;
/// Jobs that are out with the workers: enough for the largest machines.
pub const MAX_VERIFY_JOBS: usize = 128;
/// What a peer is first asked for at once, in bytes: one frame.
pub const FIRST_QUOTA: usize = 256 << 10;
/// The least that a peer is asked for at once.
pub const MIN_QUOTA: usize = 32 << 10;
/// The most that a peer is asked for at once: 670 Mbit/s at a round trip of 100 ms.
pub const MAX_QUOTA: usize = 8 << 20;
/// How much work a peer has in hand beyond two round trips, so that a hiccup on our side does not leave it idle.
pub const QUOTA_SLACK: Duration = Duration::from_millis(60);
/// Blocks in one GETBLOCKS to one of our own nodes. Others are asked for what one reply holds.
pub const BLOCKS_PER_REQUEST: usize = 256;
/// The least age at which a request is also put to a faster peer. Below it, delay is mostly scheduling noise.
pub const MIN_TAKEOVER: Duration = Duration::from_millis(100);
/// A peer's backoff after it failed us, from the first time to the most. It doubles with each failure.
pub const BACKOFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));
/// The same after it offered a branch that we cannot take.
pub const LONG_BACKOFF: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(300));
/// The pause of a peer whose headers we already had from another, from least to most.
pub const STANDBY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));
/// The least time without progress on a branch before the next best is followed.
pub const MIN_STALL_TIMEOUT: Duration = Duration::from_millis(500);
/// How long the peers of a withheld branch stand behind all others, from the first time to the most.
pub const STALL_BACKOFF: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(600));
/// How long our tip may stand still before one peer is polled for headers, in case an announcement was lost.
pub const POLL_INTERVAL: Duration = Duration::from_secs(15);
/// A timer that fires this late shows that we were the ones who stood still, so nobody is blamed.
pub const LATE_TIMER: Duration = Duration::from_millis(500);
/// The blocks that a node may be behind and still not call it syncing: those of an ordinary race at the tip.
pub const NEAR_TIP: u64 = 2;
/// The penalty for an invalid header or block. The second one greylists.
pub const INVALID_POINTS: u32 = 40;
/// The penalty for a reply that does not answer the request, and for withholding a block that one announced.
pub const USELESS_POINTS: u32 = 10;
/// The penalty for silence, which may be the network's fault.
pub const SILENT_POINTS: u32 = 5;
