//! What goes into and comes out of the machine, besides messages.

use std::collections::VecDeque;
use std::time::Instant;

use animesh_chain::FullBlock;
use animesh_wire::{ConnectionId, Height, Message, Tx};

pub use animesh_guard::Now;

/// Names a piece of work that the driver does for the machine, so that its result finds its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub(crate) u64);

/// What the driver is to do.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "most actions are the large one, and none is kept for long")]
pub enum Action {
    /// Send a request.
    Send(ConnectionId, Message),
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
    /// The peer has sent what it was asked for: new headers, or a block's parts.
    Delivered(ConnectionId),
    /// Lower a peer's score.
    Penalize {
        /// Who is at fault.
        peer: ConnectionId,
        /// How much to subtract. A peer is greylisted at 50.
        points: u32,
        /// What it did, as a sentence for the log.
        reason: String,
    },
}

/// The machine's actions, and when it next wants to be woken.
#[derive(Default)]
pub(crate) struct Outbox {
    pub actions: VecDeque<Action>,
    pub wake: Option<Instant>,
}

impl Outbox {
    pub fn send(&mut self, peer: ConnectionId, message: Message) {
        self.actions.push_back(Action::Send(peer, message));
    }

    pub fn penalize(&mut self, peer: ConnectionId, points: u32, reason: impl Into<String>) {
        self.actions.push_back(Action::Penalize { peer, points, reason: reason.into() });
    }

    /// One report stands for all the parts in a message.
    pub fn delivered(&mut self, peer: ConnectionId) {
        if !matches!(self.actions.back(), Some(Action::Delivered(last)) if *last == peer) {
            self.actions.push_back(Action::Delivered(peer));
        }
    }

    pub fn wake_at(&mut self, times: impl IntoIterator<Item = Option<Instant>>) {
        self.wake = times.into_iter().chain([self.wake]).flatten().min();
    }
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

/// How our chain stands to one peer's, by the headers that it has shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PeerSync {
    /// It has had nothing that we lack, and nothing has stood in the way since.
    CaughtUp,
    /// It has yet to say that it has no more, or we have yet to get what it has shown.
    Pending,
    /// It has shown more work, up to this height, and has pruned the blocks that we need next.
    Pruned(Height),
    /// The same, and the blocks do not come although it says that it keeps them.
    Withheld(Height),
    /// Its next header is ahead of our clock.
    AheadOfClock,
    /// We refuse its chain, for this reason.
    Refused(String),
}

impl PeerSync {
    /// Whether waiting is not enough to get the peer's chain.
    pub fn is_obstacle(&self) -> bool {
        !matches!(self, Self::CaughtUp | Self::Pending)
    }
}

/// Words for a node that has no better peer than this.
impl std::fmt::Display for PeerSync {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::CaughtUp => write!(f, "caught up"),
            Self::Pending => write!(f, "syncing: no peer has sent all its headers and blocks yet"),
            Self::Pruned(height) => {
                write!(f, "no peer serves the blocks up to {height}; add one that does not prune")
            }
            Self::Withheld(height) => {
                write!(f, "no peer serves the blocks up to {height} in time: they come very slowly, or not at all")
            }
            Self::AheadOfClock => write!(f, "the peers' blocks are over a minute ahead of this node's clock"),
            Self::Refused(why) => write!(f, "the peers' chain is refused: {why}"),
        }
    }
}
