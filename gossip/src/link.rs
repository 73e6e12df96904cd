//! What is kept for one connection: about a kilobyte while it is idle.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use animesh_wire::mesh::ShortId;
use animesh_wire::{ConnectionId, Features, Hash, NodeId, Topic};

use crate::Standing;
use crate::credits::Window;
use crate::log::Seat;
use crate::offers::Pulls;
use crate::pace::{Grace, Pulse};
use crate::tuning::NEAR;

/// The round trip that we assume until one is measured.
const UNKNOWN_RTT: Duration = Duration::from_millis(100);

/// One `T` for each topic that we know.
#[derive(Clone, Debug, Default)]
pub(crate) struct ByTopic<T>(pub [T; 5]);

impl<T> ByTopic<T> {
    pub fn new(make: impl FnMut(Topic) -> T) -> Self {
        Self(Topic::ALL.map(make))
    }
}

/// Topics from peers pass [`Link::knows`] before they are used as an index.
impl<T> Index<Topic> for ByTopic<T> {
    type Output = T;

    fn index(&self, topic: Topic) -> &T {
        &self.0[usize::from(topic.0) - 1]
    }
}

impl<T> IndexMut<Topic> for ByTopic<T> {
    fn index_mut(&mut self, topic: Topic) -> &mut T {
        &mut self.0[usize::from(topic.0) - 1]
    }
}

/// The topics whose objects we check, announce by short id and pull.
pub(crate) const POOLED: [Topic; 2] = [Topic::TXS, Topic::SHARES];
/// The topics whose objects go through a [`Log`](crate::log::Log).
pub(crate) const LOGGED: [Topic; 3] = [Topic::TXS, Topic::SHARES, Topic::BLOBS];

/// One topic on one connection.
#[derive(Debug)]
pub(crate) struct Channel {
    pub subscribed: bool,
    pub paused: bool,
    /// What the peer has granted us.
    pub credits: u32,
    /// What we have granted it.
    pub window: Window,
    pub in_mesh: bool,
    pub backoff: Option<Instant>,
    /// Whether a graft of the peer's may have crossed our prune.
    pub graft_may_cross: bool,
    pub we_follow: bool,
    pub follows_us: bool,
    pub we_rely: bool,
    pub relies_on_us: bool,
    /// Whether the peer has yet to be sent our tip.
    pub owed_tip: bool,
    /// There while the peer is told of this topic's objects.
    pub feed: Option<Box<Feed>>,
    /// There once the peer has offered something.
    pub pulls: Option<Box<Pulls>>,
    /// What the peer has asked for and not been sent.
    pub requests: VecDeque<ShortId>,
}

impl Channel {
    /// Takes the credits for one message, if the peer has granted them.
    pub fn spend(&mut self, topic: Topic) -> bool {
        self.credits.checked_sub(topic.cost()).map(|left| self.credits = left).is_some()
    }
}

/// How far a peer has been told.
#[derive(Debug)]
pub(crate) struct Feed {
    /// The first entry of the log that it has not been told of.
    pub cursor: u64,
    pub seat: Seat,
    /// What was pending when it joined, and how much of that it has been told of.
    pub pending: Option<(Arc<[Hash]>, usize)>,
    pub batches: TokenBucket,
    /// Until when the peer counts as depending on us.
    pub useful_until: Instant,
    /// Whether its next batch holds something that should not wait.
    pub hurry: bool,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub peer: ConnectionId,
    pub node: NodeId,
    pub outbound: bool,
    /// Whether it has feature bit 17.
    pub meshes: bool,
    has_blobs: bool,
    pub since: Instant,
    pub rtt: Duration,
    /// The round trip without queues.
    pub least_rtt: Duration,
    measured: bool,
    pub pulse: Pulse,
    /// Renewed by whatever it delivers, and when we ask it for what it has not announced.
    pub grace: Grace,
    pub standing: Standing,
    pub channels: ByTopic<Channel>,
    pub overspent: u8,
    pub changes: TokenBucket,
    /// The last few blocks that it has told us of.
    pub blocks: [ShortId; 4],
    /// How many times in a row its queue was found full.
    pub stalls: u8,
    wake: Option<Instant>,
}

impl Link {
    pub fn new(peer: ConnectionId, node: NodeId, features: Features, outbound: bool, now: Instant) -> Self {
        let channels = ByTopic::new(|topic| Channel {
            subscribed: false,
            paused: false,
            credits: topic.initial_credits(),
            window: Window::new(topic, now),
            in_mesh: false,
            backoff: None,
            graft_may_cross: false,
            we_follow: false,
            follows_us: false,
            we_rely: false,
            relies_on_us: false,
            owed_tip: false,
            feed: None,
            pulls: None,
            requests: VecDeque::new(),
        });
        Self {
            peer,
            node,
            outbound,
            meshes: features.has(Features::MESH),
            has_blobs: features.has(Features::BLOBS),
            since: now,
            rtt: UNKNOWN_RTT,
            least_rtt: UNKNOWN_RTT,
            measured: false,
            pulse: Pulse::new(now),
            grace: Grace::none(now),
            standing: Standing::Good,
            channels,
            overspent: 0,
            changes: TokenBucket::default(),
            blocks: Default::default(),
            stalls: 0,
            wake: None,
        }
    }

    /// Whether `topic` exists on this connection.
    pub fn knows(&self, topic: Topic) -> bool {
        Topic::ALL.contains(&topic) && (topic != Topic::BLOBS || self.has_blobs)
    }

    pub fn measure(&mut self, rtt: Duration) {
        self.rtt = rtt;
        self.least_rtt = if self.measured { self.least_rtt.min(rtt) } else { rtt };
        self.measured = true;
    }

    pub fn is_near(&self) -> bool {
        self.least_rtt < NEAR
    }

    /// Whether the peer may be sent a topic's objects and announcements now.
    pub fn listens(&self, topic: Topic) -> bool {
        let channel = &self.channels[topic];
        channel.subscribed && !channel.paused && (self.standing < Standing::Quarantined || !LOGGED.contains(&topic))
    }
}

/// When each link next needs attention. A link that is woken looks at all of its work and sets its timer again.
#[derive(Default)]
pub(crate) struct Timers(BinaryHeap<Reverse<(Instant, ConnectionId)>>);

impl Timers {
    pub fn wake(&mut self, link: &mut Link, at: Instant) {
        if link.wake.is_none_or(|planned| at < planned) {
            link.wake = Some(at);
            self.0.push(Reverse((at, link.peer)));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.0.peek().map(|Reverse((at, _))| *at)
    }

    /// A link whose time has come. Timers that an earlier one replaced are dropped on the way, due or not.
    pub fn pop(&mut self, links: &mut crate::Map<ConnectionId, Box<Link>>, now: Instant) -> Option<ConnectionId> {
        while let Some(&Reverse((at, peer))) = self.0.peek() {
            let link = links.get_mut(&peer).filter(|link| link.wake == Some(at));
            if link.is_some() && at > now {
                break;
            }
            self.0.pop();
            if let Some(link) = link {
                link.wake = None;
                return Some(peer);
            }
        }
        None
    }
}
