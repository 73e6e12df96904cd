//! Who has offered what.
//!
//! An id that nobody is being asked for is in the queue of every peer that offered it and is not late with it. So
//! each wanted id is in some peer's lists, and the bounds on those lists bound the whole.

use std::collections::VecDeque;
use std::time::Instant;

use animesh_guard::TokenBucket;
use animesh_wire::mesh::ShortId;
use animesh_wire::{ConnectionId, Hash};
use foldhash::fast::FixedState;

use crate::Map;
use crate::limits::FAIR_OFFERS;
use crate::pace::Mean;
use crate::tuning::SHORTCUT;

/// The size that we expect before we have seen an object: a transfer's.
const USUAL_SIZE: f32 = 5_500.0;

pub(crate) struct Offer {
    pub peer: ConnectionId,
    /// The id, if it came in an INV. Each offer keeps its own, so that a false one cannot spoil the others.
    pub full: Option<Hash>,
    pub state: OfferState,
    /// The peer has not announced it. We dropped the object, and ask in case the peer still has it.
    pub is_refetch: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OfferState {
    /// Another peer is being asked.
    Spare,
    /// In the peer's queue.
    Queued,
    /// With the time when the object should be here.
    Asked(Instant),
    /// Asked so long ago that others are.
    Late,
}

/// The offers of one object.
pub(crate) struct Want(pub Vec<Offer>);

impl Want {
    pub fn is_asked(&self) -> bool {
        self.0.iter().any(|offer| matches!(offer.state, OfferState::Asked(_)))
    }

    /// Whether to ask another peer, whose copy would come at `shortcut` if duplicates can be afforded.
    pub fn is_open(&self, shortcut: Option<Instant>) -> bool {
        self.0.iter().all(|offer| match offer.state {
            OfferState::Asked(due) => shortcut.is_some_and(|sooner| sooner + SHORTCUT < due),
            _ => true,
        })
    }

    pub fn offer(&mut self, peer: ConnectionId) -> Option<&mut Offer> {
        self.0.iter_mut().find(|offer| offer.peer == peer)
    }
}

/// One topic's objects that were announced and have not come.
pub(crate) struct Wants {
    pub objects: Map<ShortId, Want>,
    /// The length of all peers' queues.
    pub queued: usize,
    pub size: Mean,
}

impl Wants {
    pub fn new(hasher: FixedState) -> Self {
        Self { objects: Map::with_hasher(hasher), queued: 0, size: Mean::guess(USUAL_SIZE) }
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn contains(&self, short: ShortId) -> bool {
        self.objects.contains_key(&short)
    }

    pub fn release_memory(&mut self) {
        self.objects.shrink_to(FAIR_OFFERS.max(self.objects.len() * 4));
    }
}

/// What one peer has offered on one topic.
#[derive(Debug)]
pub(crate) struct Pulls {
    /// To be asked for, with the time of the offer. Some may have come from elsewhere since.
    pub queue: VecDeque<(ShortId, Instant)>,
    /// Asked for and neither answered nor late, oldest first.
    pub asked: VecDeque<(ShortId, Instant)>,
    pub late: VecDeque<(ShortId, Instant)>,
    pub denied: VecDeque<(ShortId, Instant)>,
    /// Asked for, and no longer wanted.
    pub skip: Vec<ShortId>,
    pub last_delivery: Instant,
    /// Whether its last answer was late or a refusal.
    pub suspect: bool,
    /// Whether it is in [`Checks::waiting`](crate::intake::Checks).
    pub waiting: bool,
    pub excuses: TokenBucket,
    /// Paces requests under pressure.
    pub trickle: TokenBucket,
}

impl Pulls {
    pub fn new(now: Instant) -> Box<Self> {
        Box::new(Self {
            queue: VecDeque::new(),
            asked: VecDeque::new(),
            late: VecDeque::new(),
            denied: VecDeque::new(),
            skip: Vec::new(),
            last_delivery: now,
            suspect: false,
            waiting: false,
            excuses: TokenBucket::default(),
            trickle: TokenBucket::default(),
        })
    }

    pub fn owed(&self) -> usize {
        self.asked.len() + self.late.len()
    }

    /// Strikes a request off, and says when it was made and whether it was still in time.
    pub fn settle(&mut self, short: ShortId) -> Option<(Instant, bool)> {
        let take = |list: &mut VecDeque<(ShortId, Instant)>| {
            list.iter().position(|&(other, _)| other == short).and_then(|at| list.remove(at)).map(|(_, at)| at)
        };
        take(&mut self.asked).map(|at| (at, true)).or_else(|| take(&mut self.late).map(|at| (at, false)))
    }
}
