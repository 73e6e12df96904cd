//! The bounds that a peer can meet, each with its reason.

use std::time::Duration;

/// Headers of one branch that wait for their import. More are asked for only as these go.
///
/// They take 6 MiB: a full pipeline and two batches, with room to spare.
pub const LOOKAHEAD: usize = 16 * 1024;
/// Branches with more work than our chain that we keep. A further one takes the place of another, or waits.
///
/// Honest peers make two or three in a race.
pub const MAX_BRANCHES: usize = 6;
/// Headers that do not lead to more work yet, of all peers together. A longer branch is presynced.
///
/// They take 3 MiB.
pub const MAX_LOW_WORK_HEADERS: usize = 8 * 1024;
/// Headers that do not lead to more work yet, which each peer may have whatever the others hold.
///
/// So a flood cannot slow a race at the tip.
pub const MIN_LOW_WORK_HEADERS: usize = 8;
/// Commitments to one peer's long branch, one for each 1,024 headers. A branch that needs more is not taken.
///
/// They take 1 MiB, and span 33 million blocks, which is two years of a two-second chain.
pub const MAX_COMMITMENTS: usize = 32 * 1024;
/// Peers whose long branches are presynced at once. The others wait.
pub const MAX_PRESYNCS: usize = 8;
/// Blocks that are being fetched, and so the most in one commit.
pub const WINDOW_BLOCKS: usize = 4096;
/// Bytes of transactions and shares between request and commit. The first block is always let in.
///
/// That is three of the largest blocks, so that one can be arriving, one verified and one committed.
pub const WINDOW_BYTES: usize = 72 << 20;
/// Bytes by which replies may overshoot [`WINDOW_BYTES`]. What comes beyond is asked for again later.
///
/// Sizes are only estimated.
pub const WINDOW_OVERSHOOT: usize = 8 << 20;
/// Ids in the lists of blocks being fetched, beyond which we ask for no more lists. Twice this is refused.
///
/// Each costs some 200 bytes.
pub const WINDOW_IDS: usize = 32 * 1024;
/// Bytes of a share in a block. A larger one makes the block invalid.
///
/// Only hash shares may be in a block, and theirs is smaller.
pub const MAX_SHARE_BYTES: usize = 1 << 10;
/// Announced blocks that we keep until the window reaches them. Others are fetched again.
///
/// They take 2.3 MiB at most.
pub const MAX_ANNOUNCED: usize = 16;
/// Invalid blocks that we remember. One that is forgotten is found invalid again, at its sender's cost.
pub const MAX_INVALID: usize = 4096;
/// Blocks of one INV that we ask for. If it names more, we are behind, and headers come first.
pub const MAX_INV_BLOCKS: usize = 4;
/// Requests for bodies that are open to one peer.
pub const MAX_REQUESTS: usize = 32;
/// The time that a peer whose speed we do not know has for headers. Then another is asked.
pub const HEADER_TIMEOUT: Duration = Duration::from_secs(3);
/// The time that such a peer has for bodies.
pub const BODY_TIMEOUT: Duration = Duration::from_secs(5);
/// The least time that any peer has for an answer.
///
/// A lost packet or a commit on its side may take this long.
pub const MIN_TIMEOUT: Duration = Duration::from_secs(2);
/// The most time that any peer has for an answer.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(30);
/// The bytes a second below which a block that trickles in counts as withheld.
pub const MIN_RATE: f64 = (64 << 10) as f64;
