//! What goes into and comes out of the machine, besides messages.

use animesh_chain::FullBlock;
use animesh_wire::{Height, Message, PeerId, Tx};

pub use animesh_guard::Now;

/// Names a piece of work that the driver does for the machine, so that its result finds its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub(crate) u64);

/// What the driver is to do.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "most actions are the large one, and none is kept for long")]
pub enum Action {
    /// Send a request.
    Send(PeerId, Message),
    /// Verify these on a worker, and give the results, in order, to [`Syncer::handle_verified`].
    ///
    /// [`Syncer::handle_verified`]: crate::Syncer::handle_verified
    Verify {
        /// The name to return.
        job: JobId,
        /// A few milliseconds of work.
        txs: Vec<Tx>,
        /// They belong to a new block, which the network is waiting for, and not to history.
        urgent: bool,
    },
    /// Import these, and give the result to [`Syncer::handle_imported`]. There is one import at a time.
    ///
    /// [`Syncer::handle_imported`]: crate::Syncer::handle_imported
    Import {
        /// The name to return.
        job: JobId,
        /// Each is the child of the one before, and the first one's parent is stored.
        blocks: Vec<FullBlock>,
    },
    /// Lower a peer's score.
    Penalize {
        /// Who is at fault.
        peer: PeerId,
        /// How much to subtract. A peer is greylisted at 50.
        points: u32,
        /// What it did, as a sentence for the log.
        reason: String,
    },
}

/// How far the node is. No peer's unproven word makes it `syncing`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Status {
    /// A chain with more work than ours, more than a block or two ahead, is known and is arriving.
    pub syncing: bool,
    /// The height of our best block.
    pub height: Height,
    /// Where the download is likely to end; `height` when there is none.
    pub target: Height,
    /// The recent rate of import; zero when not syncing.
    pub blocks_per_second: f64,
    /// The height of valid headers with more work, if that is all we know of and no peer serves their blocks.
    pub out_of_reach: Option<Height>,
}
