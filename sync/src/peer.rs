//! What we know of one peer: what it claims, what it has shown, and what it owes.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use animesh_wire::limits::MAX_BLOCKS;
use animesh_wire::{ConnectionId, Features, Hash, Head, Header, Height, Identify};
use foldhash::fast::FixedState;

use crate::PeerSync;
use crate::branch::{HeaderRef, Rank, rank};
use crate::limits::{BODY_TIMEOUT, HEADER_TIMEOUT};
use crate::low_work::LowWorkChain;
use crate::requests::Requests;
use crate::timing::{Backoff, Latency};
use crate::tuning::BLOCKS_PER_REQUEST;

pub(crate) type Peers = BTreeMap<ConnectionId, Peer>;

/// One GETHEADERS. Replies come in the order of the requests.
pub(crate) struct HeaderRequest {
    pub at: Instant,
    /// The top of our path then. If it has moved since, another peer was faster.
    pub top: Hash,
    pub start: Start,
}

/// Where a reply is to start.
pub(crate) enum Start {
    /// After one of these.
    Locators(Vec<Hash>),
    /// After the peer's block at this height.
    Height(Height),
}

pub(crate) struct Peer {
    /// Its head, by its own word. This decides whom we ask first, and nothing else.
    pub claim: Head,
    keeps_bodies: Option<u64>,
    /// The last header that it showed and that is stored or in a branch.
    pub shown: Option<HeaderRef>,
    /// A better header than that, which it showed earlier. Announcements on two streams can overtake each other.
    pub earlier: Option<HeaderRef>,
    /// What it showed beyond `shown`, as long as that leads to no more work.
    pub low_work: Option<LowWorkChain>,
    /// A header that is ahead of our clock, and when it no longer is.
    pub early: Option<(Header, Instant)>,

    /// `CaughtUp`, `Pending` or `Refused`. The other states are read from `early` and `stalled_since`.
    pub sync: PeerSync,

    /// It may have headers that we have not asked for.
    pub more: bool,
    /// Its last "no more" referred to headers that are not stored, and means nothing if we drop them.
    pub done_provisionally: bool,
    pub in_flight: VecDeque<HeaderRequest>,
    /// How many requests for headers may be open. Zero means that it is on standby, and gets a small one now and then.
    pub depth: usize,
    /// The height at which the replies to the open requests will end, if they are all full.
    pub requested_to: Option<Height>,
    /// It understands a locator that names a height, as far as we know.
    pub by_height: bool,
    /// Its last reply brought several new headers of a better chain.
    pub leads: bool,
    pub header_latency: Latency,
    pub header_backoff: Backoff,
    /// The blocks that we asked for after its last INV, and when we stop waiting for them.
    pub inv_request: Option<(Vec<Hash>, Instant)>,

    /// The highest block on the path to our target that it should have.
    pub reach: Height,
    /// The most blocks to name in one request.
    pub blocks_per_request: usize,
    /// Whether it may leave out the public keys that it has sent before.
    pub omits_keys: bool,
    pub requests: Requests,
    pub body_backoff: Backoff,
    /// Its branch was withheld, and stands behind all others.
    pub stalling: Backoff,
    /// When that first happened, if none of its blocks was imported since.
    pub stalled_since: Option<Instant>,
}

impl Peer {
    pub fn new(identify: &Identify, features: Features, hasher: FixedState) -> Self {
        Self {
            claim: identify.head,
            keeps_bodies: identify.keeps_bodies,
            shown: None,
            earlier: None,
            low_work: None,
            early: None,
            sync: PeerSync::Pending,
            more: true,
            done_provisionally: false,
            in_flight: VecDeque::new(),
            depth: 1,
            requested_to: None,
            by_height: features.has(Features::MESH),
            leads: false,
            header_latency: Latency::default(),
            header_backoff: Backoff::default(),
            inv_request: None,
            reach: Height(0),
            blocks_per_request: if features.has(Features::MESH) { BLOCKS_PER_REQUEST } else { MAX_BLOCKS },
            omits_keys: features.has(Features::KEYLESS_TXS),
            requests: Requests::new(hasher),
            body_backoff: Backoff::default(),
            stalling: Backoff::default(),
            stalled_since: None,
        }
    }

    /// The header after which its next ones follow.
    pub fn cursor(&self) -> Option<&HeaderRef> {
        self.low_work.as_ref().map(LowWorkChain::tip).or(self.shown.as_ref())
    }

    /// Moves `shown`, and keeps what it showed before if that was better.
    pub fn show(&mut self, info: HeaderRef) {
        let before = [self.shown.take(), self.earlier.take()].into_iter().flatten().max_by_key(|old| rank(old));
        self.earlier = before.filter(|old| old.is_better_than(&info));
        self.shown = Some(info);
    }

    /// Notes why we do not take its chain. It is asked again, and has caught up once it has nothing more.
    pub fn refuse(&mut self, why: &str) {
        (self.sync, self.more) = (PeerSync::Refused(why.to_owned()), true);
    }

    /// Forgets where it is, so that it is asked again.
    pub fn lose_track(&mut self) {
        (self.shown, self.low_work, self.requested_to) = (None, None, None);
        (self.more, self.leads) = (true, false);
    }

    /// The tips that it has shown, each with the most work that it is proven to lead to.
    pub fn tips(&self) -> impl Iterator<Item = (&HeaderRef, Rank)> {
        let proven = self.low_work.as_ref().and_then(LowWorkChain::proven);
        let shown = self.shown.iter().map(move |info| (info, rank(proven.unwrap_or(info))));
        shown.chain(self.earlier.iter().map(|info| (info, rank(info))))
    }

    /// Whether we still expect the blocks of its branch to come.
    pub fn is_credible(&self, now: Instant) -> bool {
        self.stalled_since.is_none_or(|since| now < since + BODY_TIMEOUT)
    }

    /// Whether it has yet to say "no more".
    pub fn is_unfinished(&self) -> bool {
        self.more || !self.in_flight.is_empty()
    }

    /// The heights whose bodies it may be asked for.
    pub fn serves(&self) -> RangeInclusive<Height> {
        let top = self.claim.height.max(self.reach).next();
        Height(self.keeps_bodies.map_or(0, |kept| top.0.saturating_sub(kept)))..=self.reach
    }

    /// How long it is likely to take over a request for bodies.
    pub fn latency(&self) -> Option<Duration> {
        self.requests.latency.get().or(self.header_latency.get())
    }

    pub fn header_deadline(&self) -> Option<Instant> {
        self.in_flight.front().map(|request| request.at + self.header_latency.timeout(HEADER_TIMEOUT))
    }
}
