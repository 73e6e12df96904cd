//! Every bound and timer of the machine, with its reason.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Locators in one of our requests. Steps that double span a billion blocks with these.
pub const MAX_LOCATORS: usize = 32;
/// Headers in one pipelined request. The next request is placed after them, so they must be sure to fit in a frame.
pub const HEADERS_PER_ASK: u64 = 640;
/// Headers in a request that only finds out whether a peer is on our path, or faster than the one we read from.
pub const HEADERS_PER_PROBE: u64 = 32;
/// Requests for headers that are open to one peer: 50,000 headers a second at a round trip of 100 ms.
pub const MAX_HEADER_ASKS: usize = 8;
/// Headers of one branch that wait for their import, 6 MiB: a full pipeline and two batches, with room to spare.
pub const LOOKAHEAD: usize = 16 * 1024;
/// Branches with more work than our chain that we keep. Honest peers make two or three in a race.
pub const MAX_BRANCHES: usize = 6;
/// Headers that do not lead to more work yet, of all peers together, 3 MiB. A longer branch is read twice.
pub const MAX_WEAK_HEADERS: usize = 8 * 1024;
/// Such headers that each peer may have whatever the others hold, so that a flood cannot slow a race at the tip.
pub const OWN_WEAK_HEADERS: usize = 8;
/// The distance between two commitments of a first reading. The second reading holds this many headers at a time.
pub const MARK_EVERY: u64 = 1024;
/// Commitments for one peer, 1 MiB: a branch of 33 million blocks, which is two years of a two-second chain.
pub const MAX_MARKS: usize = 32 * 1024;
/// Peers whose long branches are read at once. The others wait, so that neither bound above grows with our peers.
pub const MAX_LONG_READINGS: usize = 8;

/// Blocks that are being fetched, and so the most in one commit.
pub const WINDOW_BLOCKS: usize = 4096;
/// Transactions and shares between request and commit: three of the largest blocks, so that one can be arriving,
/// one verified and one committed. The first block is always let in, so the hard bound is one block more.
pub const WINDOW_BYTES: usize = 72 * MIB;
/// How far replies may overshoot that, since sizes are only estimated. What comes beyond is asked for again later.
pub const WINDOW_OVERSHOOT: usize = 8 * MIB;
/// Ids in the window's lists beyond which we ask for no more lists; each costs some 200 bytes. Twice this is refused.
pub const WINDOW_IDS: usize = 32 * 1024;
/// More than the envelope of a hash share takes. No other share may be in a block.
pub const MAX_SHARE_BYTES: usize = KIB;
/// Transactions in one job for a worker: a few milliseconds, so that gossip's work gets in between.
pub const VERIFY_BATCH: usize = 32;
/// The same for a new block, whose few unknown transactions should spread over all cores.
pub const URGENT_VERIFY_BATCH: usize = 8;
/// Jobs that are out with the workers: enough for the largest machines.
pub const MAX_VERIFY_JOBS: usize = 128;
/// Announced blocks that we keep until their turn comes, 2.3 MiB at most.
pub const MAX_ANNOUNCED: usize = 16;
/// Invalid blocks that we remember. One that is forgotten is found invalid again, at its sender's cost.
pub const MAX_INVALID: usize = 4096;

/// What a peer is first asked for at once, in bytes: one frame.
pub const FIRST_SHARE: usize = 256 * KIB;
/// The least that a peer is asked for at once.
pub const MIN_SHARE: usize = 32 * KIB;
/// The most that a peer is asked for at once: 670 Mbit/s at a round trip of 100 ms.
pub const MAX_SHARE: usize = 8 * MIB;
/// How much work a peer has in hand beyond two round trips, so that a hiccup on our side does not leave it idle.
pub const SHARE_SLACK: Duration = Duration::from_millis(60);
/// Blocks in one GETBLOCKS to one of our own nodes. Others are asked for what one reply holds.
pub const BLOCKS_PER_ASK: usize = 256;
/// Blocks of one INV that we ask for. If it names more, we are behind, and headers come first.
pub const MAX_INQUIRY: usize = 4;
/// Requests for bodies that are open to one peer.
pub const MAX_REQUESTS: usize = 32;

/// The time that a peer whose speed we do not know has for headers.
pub const HEADER_TIMEOUT: Duration = Duration::from_secs(3);
/// The same for bodies.
pub const BODY_TIMEOUT: Duration = Duration::from_secs(5);
/// The least time that any peer has: a lost packet or a commit on its side may take this long.
pub const MIN_TIMEOUT: Duration = Duration::from_secs(2);
/// The most time that any peer has.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(30);
/// The least age at which a request is also put to a faster peer. Below it, delay is mostly scheduling noise.
pub const MIN_TAKEOVER: Duration = Duration::from_millis(100);
/// A peer's rest after it failed us, from the first time to the most. It doubles with each failure.
pub const REST: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));
/// The same after it offered a branch that we cannot take.
pub const LONG_REST: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(300));
/// The pause of a peer whose headers we already had from another, from least to most.
pub const STANDBY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));
/// The least time without progress on a branch before the next best is followed.
pub const MIN_PATIENCE: Duration = Duration::from_millis(500);
/// The bytes a second below which a block that trickles in counts as withheld.
pub const MIN_RATE: f64 = 64.0 * KIB as f64;
/// How long the peers of a withheld branch stand behind all others, from the first time to the most.
pub const SHUN: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(600));
/// How long our tip may stand still before one peer is asked for news, in case an announcement was lost.
pub const POLL_INTERVAL: Duration = Duration::from_secs(15);
/// A timer that fires this late shows that we were the ones who stood still, so nobody is blamed.
pub const OUR_OWN_DELAY: Duration = Duration::from_millis(500);

/// The blocks that a node may be behind and still not call it syncing: those of an ordinary race at the tip.
pub const NEAR_TIP: u64 = 2;

/// The penalty for an invalid header or block. The second one greylists.
pub const INVALID_POINTS: u32 = 40;
/// The penalty for a reply that does not answer the request, and for withholding a block that one announced.
pub const USELESS_POINTS: u32 = 10;
/// The penalty for silence, which may be the network's fault.
pub const SILENT_POINTS: u32 = 5;
