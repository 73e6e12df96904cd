//! The connected peers, and their timers.
//!
//! A connection's id is hashed once for each event, to a [`PeerKey`]. That indexes each machine's own [`PerPeer`]
//! table.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use animesh_wire::{ConnectionId, Features, NodeId, Topic};
use foldhash::fast::FixedState;

use crate::limits::{CONTROL_RATE, MAX_OVERSPENT, MAX_REQUEST_TIMEOUT};
use crate::tuning::{HEARTBEAT, NEAR, QUEUE_RETRY};
use crate::{Map, Standing};

/// The round trip that we assume until one is measured.
const INITIAL_RTT: Duration = Duration::from_millis(100);

/// A connection, and its slot in every [`PerPeer`]. Slots are reused; the key of a closed connection finds nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PeerKey {
    pub id: ConnectionId,
    slot: usize,
}

/// A `T` for some of the peers.
pub(crate) struct PerPeer<T>(Vec<Option<(ConnectionId, T)>>);

impl<T> PerPeer<T> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn get(&self, peer: PeerKey) -> Option<&T> {
        self.0.get(peer.slot)?.as_ref().filter(|(id, _)| *id == peer.id).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, peer: PeerKey) -> Option<&mut T> {
        self.0.get_mut(peer.slot)?.as_mut().filter(|(id, _)| *id == peer.id).map(|(_, value)| value)
    }

    /// The value of a connected peer, which `make` makes if it has none.
    pub fn get_or_insert_with(&mut self, peer: PeerKey, make: impl FnOnce() -> T) -> &mut T {
        if self.0.len() <= peer.slot {
            self.0.resize_with(peer.slot + 1, || None);
        }
        &mut self.0[peer.slot].get_or_insert_with(|| (peer.id, make())).1
    }

    pub fn remove(&mut self, peer: PeerKey) -> Option<T> {
        let (_, value) = self.0.get_mut(peer.slot)?.take_if(|(id, _)| *id == peer.id)?;
        while self.0.pop_if(|slot| slot.is_none()).is_some() {}
        self.0.shrink_to(4 * self.0.len());
        Some(value)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten().map(|(_, value)| value)
    }
}

impl<T> Index<PeerKey> for PerPeer<T> {
    type Output = T;

    fn index(&self, peer: PeerKey) -> &T {
        self.get(peer).expect("the peer is connected")
    }
}

impl<T> IndexMut<PeerKey> for PerPeer<T> {
    fn index_mut(&mut self, peer: PeerKey) -> &mut T {
        self.get_mut(peer).expect("the peer is connected")
    }
}

/// What is known of one connection, whatever the topic.
pub(crate) struct Peer {
    pub key: PeerKey,
    pub node: NodeId,
    pub outbound: bool,
    pub supports_mesh: bool,
    pub supports_trees: bool,
    /// Since when it should have had every transaction that we have relayed. `None` if it needs every key.
    pub has_keys_since: Option<Instant>,
    pub connected_at: Instant,
    /// As of its last penalty or the last heartbeat, which spares each message a look-up in the scores.
    pub standing: Standing,
    pub rtt: Duration,
    /// The round trip without queues.
    pub min_rtt: Duration,
    /// The same, by PINGs alone.
    pub ping_rtt: Duration,
    is_rtt_measured: bool,
    /// Whether anything has come since the last heartbeat.
    pub is_active: bool,
    /// The last heartbeat at which it was active.
    active_at: Instant,
    /// Until when it is known to have been reachable. This lags by a heartbeat, so that when a link comes back, what
    /// was held up on it arrives before anything is concluded.
    pub alive_at: Instant,
    /// How many times in a row its send queue was found full.
    pub stalls: u8,
    /// The ids in its queues of all named topics.
    named_queued: usize,
    overspent: u8,
    control: TokenBucket,
    timer: Option<Instant>,
}

impl Peer {
    pub fn on_rtt(&mut self, rtt: Duration) {
        self.rtt = rtt.min(MAX_REQUEST_TIMEOUT);
        for least in [&mut self.min_rtt, &mut self.ping_rtt] {
            *least = if self.is_rtt_measured { self.rtt.min(*least) } else { self.rtt };
        }
        (self.is_rtt_measured, self.is_active) = (true, true);
    }

    /// It has missed transactions, so any key that we guess it has may be one that it lacks.
    pub fn forget_keys(&mut self, now: Instant) {
        self.has_keys_since = self.has_keys_since.and(Some(now));
    }

    pub fn is_near(&self) -> bool {
        self.min_rtt < NEAR
    }

    /// Counts a message without credit, and says whether it is one too many.
    pub fn overspend(&mut self) -> bool {
        self.overspent += 1;
        self.overspent >= MAX_OVERSPENT
    }

    /// Counts a change of subscription or mesh, and says whether it is within [`CONTROL_RATE`].
    pub fn allows_control(&mut self, now: Instant) -> bool {
        self.control.take(CONTROL_RATE, 1, now).is_ok()
    }

    pub fn heartbeat(&mut self, now: Instant) {
        self.overspent = self.overspent.saturating_sub(1);
        self.alive_at = self.active_at;
        if std::mem::take(&mut self.is_active) {
            self.active_at = now;
        }
    }
}

/// Each peer has one timer. When it fires, all of the peer's topics are flushed, and they set it again.
pub(crate) struct Peers {
    keys: Map<ConnectionId, PeerKey>,
    peers: PerPeer<Peer>,
    oldest_first: Vec<PeerKey>,
    free_slots: BTreeSet<usize>,
    timers: BinaryHeap<Reverse<(Instant, PeerKey)>>,
    started: Instant,
    named_queued: usize,
}

impl Peers {
    pub fn new(hasher: FixedState, now: Instant) -> Self {
        let (oldest_first, free_slots, timers, named_queued) = Default::default();
        Self {
            keys: Map::with_hasher(hasher),
            peers: PerPeer::new(),
            oldest_first,
            free_slots,
            timers,
            started: now,
            named_queued,
        }
    }

    pub fn add(&mut self, id: ConnectionId, node: NodeId, features: Features, outbound: bool, now: Instant) -> PeerKey {
        let key = PeerKey { id, slot: self.free_slots.pop_first().unwrap_or(self.oldest_first.len()) };
        self.keys.insert(id, key);
        self.oldest_first.push(key);
        self.peers.get_or_insert_with(key, || Peer {
            key,
            node,
            outbound,
            supports_mesh: features.has(Features::MESH),
            supports_trees: features.has(Features::MESH | Features::TREES),
            has_keys_since: features.has(Features::MESH | Features::KEYLESS_TXS).then_some(now),
            connected_at: now,
            standing: Standing::Good,
            rtt: INITIAL_RTT,
            min_rtt: INITIAL_RTT,
            ping_rtt: INITIAL_RTT,
            is_rtt_measured: false,
            is_active: false,
            active_at: now,
            alive_at: now,
            stalls: 0,
            named_queued: 0,
            overspent: 0,
            control: TokenBucket::default(),
            timer: None,
        });
        key
    }

    pub fn remove(&mut self, peer: PeerKey) {
        self.keys.remove(&peer.id);
        self.peers.remove(peer);
        self.oldest_first.retain(|&other| other != peer);
        self.free_slots.insert(peer.slot);
    }

    pub fn key(&self, id: ConnectionId) -> Option<PeerKey> {
        self.keys.get(&id).copied()
    }

    /// All peers, oldest first.
    pub fn keys(&self) -> &[PeerKey] {
        &self.oldest_first
    }

    pub fn contains(&self, peer: PeerKey) -> bool {
        self.peers.get(peer).is_some()
    }

    /// The announced ids that wait on all named topics, which share their bounds: one peer's, and all peers'.
    pub fn named_queued(&self, peer: PeerKey) -> (usize, usize) {
        (self.peers[peer].named_queued, self.named_queued)
    }

    /// A peer's queue of announced ids on `topic` has changed in length.
    pub fn count_queued(&mut self, topic: Topic, peer: PeerKey, change: isize) {
        if topic.is_named() {
            for count in [&mut self.peers[peer].named_queued, &mut self.named_queued] {
                *count = count.saturating_add_signed(change);
            }
        }
    }

    /// Sets a peer's timer, unless it is set for earlier.
    pub fn wake(&mut self, peer: PeerKey, at: Instant) {
        let timer = &mut self.peers[peer].timer;
        if timer.is_none_or(|planned| at < planned) {
            *timer = Some(at);
            self.timers.push(Reverse((at, peer)));
        }
    }

    /// The same, rounded up to a multiple of `granularity`, so that many timers share a wake-up.
    pub fn wake_coarsely(&mut self, peer: PeerKey, at: Instant, granularity: Duration) {
        let nanos = at.saturating_duration_since(self.started).as_nanos() as u64;
        self.wake(peer, self.started + Duration::from_nanos(nanos.next_multiple_of(granularity.as_nanos() as u64)));
    }

    /// Comes back to a full send queue, less often the longer it stays full.
    pub fn back_off(&mut self, peer: PeerKey, now: Instant) {
        let stalls = self.peers[peer].stalls;
        self.wake(peer, now + HEARTBEAT.min(QUEUE_RETRY * (1 << (stalls / 8).min(8))));
        self.peers[peer].stalls = stalls.saturating_add(1);
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.peek().map(|Reverse((at, _))| *at)
    }

    /// A peer whose timer is due. Timers that an earlier one replaced are dropped on the way, due or not.
    pub fn pop_due(&mut self, now: Instant) -> Option<PeerKey> {
        while let Some(&Reverse((at, key))) = self.timers.peek() {
            let peer = self.peers.get_mut(key).filter(|peer| peer.timer == Some(at));
            if peer.is_some() && at > now {
                break;
            }
            self.timers.pop();
            if let Some(peer) = peer {
                peer.timer = None;
                return Some(key);
            }
        }
        None
    }
}

impl Index<PeerKey> for Peers {
    type Output = Peer;

    fn index(&self, peer: PeerKey) -> &Peer {
        &self.peers[peer]
    }
}

impl IndexMut<PeerKey> for Peers {
    fn index_mut(&mut self, peer: PeerKey) -> &mut Peer {
        &mut self.peers[peer]
    }
}
