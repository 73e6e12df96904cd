//! Announcing one topic's objects.
//!
//! A frame that is a packet of its own costs about a tenth of a signature check, so announcements go at once only
//! while a link is quiet. Under load they wait for a batch, and any frame that goes anyway takes them along.
//!
//! What travels along a tree is announced only once it is overdue, so that asking for it makes no duplicate.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::limits::MAX_INV;
use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, Lane, Message, Propagation, Topic, TopicSpec};

use crate::api::Context;
use crate::credits::FlowControl;
use crate::limits::{MAX_HOLD, MAX_PENDING};
use crate::mesh::Role;
use crate::peers::{Peer, PeerKey, PerPeer};
use crate::seen::{HolderBit, SeenLog};
use crate::shared::Shared;
use crate::tuning::{
    EAGER_FOR, LAZY_BATCH, LAZY_BURST, MAX_BATCH, MESH_BURST, MIN_BATCH, MIN_NAMED_BATCH, NEAR_HELD_BATCH,
    PENDING_CACHE_TTL, QUEUE_BUSY,
};

const BATCH_GRANULARITY: Duration = Duration::from_millis(2);
const HELD_GRANULARITY: Duration = Duration::from_millis(32);

/// When a peer's announcements are worth a frame of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pacing {
    /// At once, within a mean gap and a burst.
    RateLimited(Rate),
    /// When the oldest has waited for [`LAZY_BATCH`].
    Periodic,
    Heartbeat,
}

/// A peer that gets announcements, and how far they have got.
struct Recipient {
    role: Role,
    /// The first entry of the log that has not been announced to it.
    cursor: u64,
    /// The same among the entries that travel along a tree, which the first cursor passes over.
    held_cursor: u64,
    /// Those of them that it does not expect from their tree. They are announced as if they had none.
    bypassed: Vec<u64>,
    bit: HolderBit,
    /// What was pending when it joined, and how much of that has been announced.
    backlog: Option<(Arc<[Hash]>, usize)>,
    batches: TokenBucket,
    /// Until when it is treated as if it relied on us.
    eager_until: Instant,
    /// Whether its next batch holds something that should not wait.
    is_urgent: bool,
    /// Whether its last batch was full.
    is_behind: bool,
}

impl Recipient {
    /// Moves past what need not be announced, and says whether anything is left that waits for no tree.
    fn has_unannounced(&mut self, log: &SeenLog) -> bool {
        skip_announced(&mut self.cursor, false, self.bit, log);
        while self.bypassed.pop_if(|number| log.to_announce(*number, self.bit).is_none()).is_some() {}
        self.backlog.is_some() || self.cursor < log.end() || !self.bypassed.is_empty()
    }

    /// The age of the oldest entry that does wait for one.
    fn held_for(&mut self, log: &SeenLog, now: Instant) -> Option<Duration> {
        skip_announced(&mut self.held_cursor, true, self.bit, log);
        let age = || log.get(self.held_cursor).map_or(Duration::MAX, |entry| log.age(entry, now));
        (self.held_cursor < log.end()).then(age)
    }

    fn take_ids(&mut self, log: &mut SeenLog, count: usize, hold: Duration, now: Instant) -> Vec<Hash> {
        if let Some((list, done)) = self.backlog.take() {
            let end = list.len().min(done + count);
            let ids = list[done..end].to_vec();
            self.backlog = (end < list.len()).then_some((list, end));
            return ids;
        }
        let mut ids = Vec::new();
        for number in self.bypassed.drain(..count.min(self.bypassed.len())) {
            ids.extend(log.to_announce(number, self.bit));
            log.mark_holder(number, self.bit);
        }
        while ids.len() < count && self.held_for(log, now).is_some_and(|age| age >= hold) {
            ids.extend(log.to_announce(self.held_cursor, self.bit));
            self.held_cursor += 1;
        }
        while self.cursor < log.end() && ids.len() < count {
            ids.extend(log.to_announce(self.cursor, self.bit).filter(|_| !log.is_on_tree(self.cursor)));
            self.cursor += 1;
        }
        ids
    }

    /// Whether announcements go to it at once.
    fn is_eager(&self, peer: &Peer) -> bool {
        if peer.is_near() { self.role.relies_on_us } else { self.role.in_mesh || self.role.is_fanout }
    }

    /// How long overdue entries gather before they are announced. The peer most likely has them all.
    fn held_delay(&self, peer: &Peer) -> Duration {
        match (peer.is_near(), self.is_eager(peer)) {
            (false, true) => LAZY_BATCH,
            (false, false) => Duration::ZERO,
            (true, true) => 2 * LAZY_BATCH,
            (true, false) if self.role.in_mesh => NEAR_HELD_BATCH / 2,
            (true, false) => NEAR_HELD_BATCH,
        }
    }

    fn pacing(&self, peer: &Peer, is_flooded: bool, eager: impl Fn() -> Rate, now: Instant) -> Pacing {
        let is_urgent = self.is_urgent || now < self.eager_until || self.backlog.is_some();
        if self.is_eager(peer) || !peer.supports_mesh || is_flooded || is_urgent {
            Pacing::RateLimited(eager())
        } else if !peer.is_near() {
            Pacing::RateLimited(Rate::every(LAZY_BATCH, LAZY_BURST))
        } else if self.role.in_mesh {
            Pacing::Periodic
        } else {
            Pacing::Heartbeat
        }
    }
}

/// Moves a cursor to the next entry that is to be announced, among those that travel along a tree or those that do not.
fn skip_announced(cursor: &mut u64, on_tree: bool, holder: HolderBit, log: &SeenLog) {
    let is_next = |number| log.to_announce(number, holder).is_some() && log.is_on_tree(number) == on_tree;
    while (log.start()..log.end()).contains(cursor) && !is_next(*cursor) {
        *cursor += 1;
    }
}

/// The rate of batches to an eager peer. Their gap is small beside what the hop takes anyway.
fn eager_rate(peer: &Peer, topic: Topic, load: Duration) -> Rate {
    let least = if topic.is_named() { MIN_NAMED_BATCH } else { MIN_BATCH };
    Rate::every((peer.min_rtt / 4).max(2 * load).clamp(least, MAX_BATCH), MESH_BURST)
}

pub(crate) struct Announcer {
    spec: TopicSpec,
    recipients: PerPeer<Box<Recipient>>,
    oldest_first: Vec<PeerKey>,
    /// The host's last list of pending ids, the log's end when it was made, and the time.
    pending: Option<(Arc<[Hash]>, u64, Instant)>,
    /// How long an announcement waits for its object's tree.
    pub hold: Duration,
}

impl Announcer {
    pub fn new(spec: TopicSpec) -> Self {
        Self { spec, recipients: PerPeer::new(), oldest_first: Vec::new(), pending: None, hold: MAX_HOLD }
    }

    /// The peers that get announcements. Work for an object is in proportion to these.
    pub fn recipients(&self) -> &[PeerKey] {
        &self.oldest_first
    }

    pub fn contains(&self, peer: PeerKey) -> bool {
        self.recipients.get(peer).is_some()
    }

    fn is_flooded(&self) -> bool {
        self.spec.propagation == Propagation::Flood
    }

    /// Starts or stops announcing to a peer, as its role now calls for.
    pub fn set_role(&mut self, peer: &Peer, role: Role, log: &mut SeenLog, cx: &Context) {
        let chosen = !peer.supports_mesh || self.is_flooded() || role.in_mesh || role.we_follow || role.follows_us;
        if !role.subscribed || !chosen || self.spec.propagation.is_latest_only() {
            self.remove(peer.key, log);
        } else if let Some(recipient) = self.recipients.get_mut(peer.key) {
            recipient.role = role;
        } else {
            let (cursor, held_cursor, bypassed, backlog, batches, is_urgent, is_behind) = Default::default();
            let (bit, eager_until) = (log.allocate_bit(), cx.now);
            let recipient = Recipient {
                role,
                cursor,
                held_cursor,
                bypassed,
                bit,
                backlog,
                batches,
                eager_until,
                is_urgent,
                is_behind,
            };
            self.recipients.get_or_insert_with(peer.key, || Box::new(recipient));
            self.oldest_first.push(peer.key);
            self.restart(peer.key, log, cx);
        }
    }

    pub fn remove(&mut self, peer: PeerKey, log: &mut SeenLog) {
        if let Some(recipient) = self.recipients.remove(peer) {
            log.free_bit(recipient.bit);
            self.oldest_first.retain(|&other| other != peer);
        }
    }

    /// Announces all that is pending to a peer, and goes on from there.
    fn restart(&mut self, peer: PeerKey, log: &SeenLog, cx: &Context) {
        if self.spec.topic.is_named() {
            let recipient = &mut self.recipients[peer];
            (recipient.cursor, recipient.held_cursor) = (log.first_retained(), log.first_retained());
            recipient.is_urgent = true;
            return;
        }
        // A short list is cheap to make again, and an old one would name what has been settled since.
        self.pending
            .take_if(|(list, end, at)| list.len() < MAX_INV || *end < log.start() || cx.now > *at + PENDING_CACHE_TTL);
        let (list, end, _) = self.pending.get_or_insert_with(|| {
            (cx.host.pending(self.spec.topic).into_iter().take(MAX_PENDING).collect(), log.end(), cx.now)
        });
        let recipient = &mut self.recipients[peer];
        (recipient.cursor, recipient.held_cursor) = (*end, *end);
        recipient.backlog = (!list.is_empty()).then(|| (Arc::clone(list), 0));
    }

    pub fn heartbeat(&mut self) {
        self.pending = None;
    }

    /// Notes that a peer has the object of entry `number`.
    pub fn mark_holder(&mut self, peer: PeerKey, number: u64, log: &mut SeenLog) {
        if let Some(recipient) = self.recipients.get_mut(peer) {
            log.mark_holder(number, recipient.bit);
            recipient.cursor += u64::from(recipient.cursor == number);
            recipient.held_cursor += u64::from(recipient.held_cursor == number);
        }
    }

    pub fn is_holder(&self, peer: PeerKey, number: u64, log: &SeenLog) -> bool {
        self.recipients.get(peer).is_some_and(|recipient| log.is_held(number, recipient.bit))
    }

    /// Whether a recipient lacks the object of entry `number`, and has heard of all that was pending before it.
    pub fn can_push(&self, peer: PeerKey, number: u64, log: &SeenLog) -> bool {
        self.recipients[peer].backlog.is_none() && !self.is_holder(peer, number, log)
    }

    /// Whether the peer is eager and could be sent a batch now, so that a small object may take its place.
    pub fn can_send_batch(&self, peer: &Peer, load: Duration, now: Instant) -> bool {
        let recipient = &self.recipients[peer.key];
        recipient.is_eager(peer)
            && recipient.batches.wait_for(eager_rate(peer, self.spec.topic, load), 1, now).is_none()
    }

    pub fn count_batch(&mut self, peer: &Peer, load: Duration, now: Instant) {
        _ = self.recipients[peer.key].batches.take(eager_rate(peer, self.spec.topic, load), 1, now);
    }

    /// Has the whole mesh hear of entry `number` soon: only we have it, or a frame is nothing beside it.
    pub fn expedite(&mut self, number: u64, log: &SeenLog) {
        for &peer in &self.oldest_first {
            let recipient = &mut self.recipients[peer];
            recipient.is_urgent |= recipient.role.in_mesh && !log.is_held(number, recipient.bit);
        }
    }

    /// Announces to a peer at once for a while.
    pub fn make_eager(&mut self, peer: PeerKey, now: Instant) {
        if let Some(recipient) = self.recipients.get_mut(peer) {
            recipient.eager_until = now + EAGER_FOR;
        }
    }

    /// Announces entry `number` to a peer without waiting for its tree.
    pub fn bypass_tree(&mut self, peer: PeerKey, number: u64, is_urgent: bool) {
        let recipient = &mut self.recipients[peer];
        recipient.is_urgent |= is_urgent;
        recipient.bypassed.extend((recipient.bypassed.len() < MAX_INV).then_some(number));
    }

    /// Whether a peer is to be sent announcements now, which `force` frees from pacing. If not yet, its timer is set.
    pub fn is_due(&mut self, key: PeerKey, force: bool, log: &SeenLog, shared: &mut Shared, cx: &Context) -> bool {
        let (topic, is_flooded, peer) = (self.spec.topic, self.is_flooded(), &shared.peers[key]);
        let Some(recipient) = self.recipients.get_mut(key) else { return false };
        let eager = || eager_rate(peer, topic, shared.validator.latency(topic));
        let prompt_wait = match recipient
            .has_unannounced(log)
            .then(|| recipient.pacing(peer, is_flooded, eager, cx.now))
        {
            Some(_) if force => Some(Duration::ZERO),
            Some(Pacing::RateLimited(rate)) => Some(recipient.batches.take(rate, 1, cx.now).err().unwrap_or_default()),
            Some(Pacing::Periodic) => {
                let oldest = recipient.bypassed.first().map_or(recipient.cursor, |&it| it.min(recipient.cursor));
                Some(log.get(oldest).map_or(Duration::ZERO, |it| LAZY_BATCH.saturating_sub(log.age(it, cx.now))))
            }
            Some(Pacing::Heartbeat) | None => None,
        };
        let (delay, is_eager) = (recipient.held_delay(peer), recipient.is_eager(peer));
        let held_wait = recipient.held_for(log, cx.now).and_then(|age| {
            // Only an eager peer's are worth a timer.
            let is_due = age >= self.hold + if is_eager || recipient.is_behind { Duration::ZERO } else { delay };
            let timer = is_eager.then(|| (self.hold + delay).saturating_sub(age));
            if is_due && (force || recipient.is_behind) { Some(Duration::ZERO) } else { timer }
        });
        let Some(wait) = prompt_wait.into_iter().chain(held_wait).min() else { return false };
        if !wait.is_zero() {
            let granularity = if Some(wait) == prompt_wait { BATCH_GRANULARITY } else { HELD_GRANULARITY };
            shared.peers.wake_coarsely(key, cx.now + wait, granularity);
            return false;
        }
        // A peer whose queue is deep would only ask us for what it can get sooner from another.
        if [Lane::Control, shared.lane(self.spec.topic, cx.now)]
            .iter()
            .any(|&lane| shared.queued_bytes(key, lane, cx) >= QUEUE_BUSY)
        {
            shared.peers.back_off(key, cx.now);
            return false;
        }
        shared.peers[key].stalls = 0;
        true
    }

    /// Takes the batch that is due. What can go by short id is returned, and the rest is sent.
    pub fn take_batch(
        &mut self,
        peer: PeerKey,
        log: &mut SeenLog,
        flow: &mut FlowControl,
        shared: &mut Shared,
        cx: &Context,
    ) -> Vec<ShortId> {
        let Recipient { backlog, cursor, held_cursor, .. } = &*self.recipients[peer];
        if backlog.is_none() && *cursor.min(held_cursor) < log.start() {
            // The peer was paused or stalled for longer than the log remembers.
            self.restart(peer, log, cx);
        }
        let (topic, is_flooded, recipient) = (self.spec.topic, self.is_flooded(), &mut self.recipients[peer]);
        let count = if is_flooded { MAX_INV.min(flow.channels[peer].credits as usize) } else { MAX_INV };
        let (is_backlog, ids) = (recipient.backlog.is_some(), recipient.take_ids(log, count, self.hold, cx.now));
        (recipient.is_urgent, recipient.is_behind) = (false, ids.len() == MAX_INV);
        if count > 0 && (recipient.has_unannounced(log) || recipient.is_behind) {
            shared.peers.wake(peer, cx.now + MIN_BATCH);
        } else if recipient.held_cursor < log.end() && recipient.is_eager(&shared.peers[peer]) {
            shared.peers.wake_coarsely(peer, cx.now + LAZY_BATCH, HELD_GRANULARITY);
        }
        if is_flooded {
            for object in ids.into_iter().filter_map(|id| cx.host.get(topic, id)) {
                flow.spend(peer);
                shared.send(peer, Message::pushing(object));
            }
        } else if shared.peers[peer].supports_mesh && !is_backlog {
            // Only the log resolves short ids, and the backlog may be older than it.
            return ids.into_iter().map(ShortId::from).collect();
        } else if let Some(kind) = topic.kind().filter(|_| !ids.is_empty()) {
            shared.send(peer, Message::Inv { kind, hashes: ids });
        }
        Vec::new()
    }
}
