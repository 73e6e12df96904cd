//! Writing to one peer about one topic: announcements, answers, requests and credits, in as few frames as will do.
//!
//! A frame that is a packet of its own costs about a tenth of a signature check, so announcements go at once only
//! while a link is quiet. Under load they wait for a batch, and any frame that goes anyway takes them along.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::limits::MAX_INV;
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::{ConnectionId, Hash, Lane, Message, RelayHint, Topic, Want};

use crate::limits::{MAX_PENDING, MAX_REQUESTS, QUEUE_FULL};
use crate::link::{Feed, LOGGED, Link, Timers};
use crate::log::{Fate, Log};
use crate::machine::{Gossip, Turn};
use crate::pace::on_grid;
use crate::tuning::{
    EXCESS, HEARTBEAT, LAZY_BATCH, LAZY_BURST, MAX_BATCH, MESH_BURST, MIN_BATCH, PENDING_SHARED_FOR, QUEUE_BUSY,
    QUEUE_RETRY, STRANDED, USEFUL_FOR,
};
use crate::{Action, Standing};

/// Batches are timed to a multiple of this, so that several links share a wake-up.
const BATCH_GRID: Duration = Duration::from_millis(2);

/// When a link's announcements are worth a frame of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    /// At once, within a mean gap and a burst.
    Rationed(Rate),
    /// When the oldest has waited for [`LAZY_BATCH`].
    Periodic,
    Heartbeat,
}

impl Feed {
    /// Moves past what the peer need not hear, and says whether anything is left.
    fn has_news(&mut self, log: &Log) -> bool {
        while (log.start()..log.end()).contains(&self.cursor) && log.news(self.cursor, self.seat).is_none() {
            self.cursor += 1;
        }
        self.pending.is_some() || self.cursor < log.end()
    }

    /// Up to `count` ids to announce, and whether they are from the list of pending ones.
    fn take_news(&mut self, log: &Log, count: usize) -> (Vec<Hash>, bool) {
        if let Some((list, told)) = self.pending.take() {
            let end = list.len().min(told + count);
            let ids = list[told..end].to_vec();
            self.pending = (end < list.len()).then_some((list, end));
            return (ids, true);
        }
        let mut ids = Vec::new();
        while self.cursor < log.end() && ids.len() < count {
            ids.extend(log.news(self.cursor, self.seat));
            self.cursor += 1;
        }
        (ids, false)
    }
}

impl Link {
    /// The mean time between two batches to a mesh peer: small beside what the hop takes anyway.
    pub fn batch_gap(&self, load: Duration) -> Duration {
        (self.least_rtt / 4).max(2 * load).clamp(MIN_BATCH, MAX_BATCH)
    }

    /// Whether this peer is one that news goes to at once.
    pub fn is_eager(&self, topic: Topic) -> bool {
        let channel = &self.channels[topic];
        if self.is_near() { channel.relies_on_us } else { channel.in_mesh }
    }

    fn pace(&self, topic: Topic, load: Duration, now: Instant) -> Pace {
        let channel = &self.channels[topic];
        let pressing = |feed: &Feed| feed.hurry || now < feed.useful_until || feed.pending.is_some();
        if self.is_eager(topic)
            || !self.meshes
            || topic == Topic::BLOBS
            || channel.feed.as_deref().is_some_and(pressing)
        {
            Pace::Rationed(Rate::every(self.batch_gap(load), MESH_BURST))
        } else if !self.is_near() {
            Pace::Rationed(Rate::every(LAZY_BATCH, LAZY_BURST))
        } else if channel.in_mesh {
            Pace::Periodic
        } else {
            Pace::Heartbeat
        }
    }

    /// Comes back to a full queue, less often the longer it stays full.
    fn wait_for_room(&mut self, timers: &mut Timers, now: Instant) {
        timers.wake(self, now + HEARTBEAT.min(QUEUE_RETRY * (1 << (self.stalls / 8).min(8))));
        self.stalls = self.stalls.saturating_add(1);
    }
}

impl Gossip {
    /// Starts or stops telling a peer of a topic, as its subscription and places now call for.
    pub(crate) fn review_feed(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let (feeds, channel) = (&mut self.topics[topic], &mut link.channels[topic]);
        let chosen =
            !link.meshes || topic == Topic::BLOBS || channel.in_mesh || channel.we_follow || channel.follows_us;
        if !(channel.subscribed && chosen && LOGGED.contains(&topic)) {
            if let Some(feed) = channel.feed.take() {
                feeds.log.free_seat(feed.seat);
                feeds.audience.retain(|&other| other != peer);
            }
        } else if channel.feed.is_none() {
            let (seat, batches) = (feeds.log.take_seat(), TokenBucket::default());
            channel.feed =
                Some(Box::new(Feed { cursor: 0, seat, pending: None, batches, useful_until: turn.now, hurry: false }));
            feeds.audience.push(peer);
            self.start_over(peer, topic, turn);
        }
        if self.links[&peer].channels[topic].subscribed {
            self.attend(peer, topic, turn);
        }
    }

    /// Tells a peer of all that is pending, and goes on from there.
    fn start_over(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        let Some(feed) = self.links.get_mut(&peer).and_then(|link| link.channels[topic].feed.as_mut()) else { return };
        let feeds = &mut self.topics[topic];
        // A short list is cheap to make again, and an old one would name what has been mined since.
        feeds.pending.take_if(|(list, end, at)| {
            list.len() < MAX_INV || *end < feeds.log.start() || turn.now > *at + PENDING_SHARED_FOR
        });
        let (list, end, _) = feeds.pending.get_or_insert_with(|| {
            (turn.host.pending(topic).into_iter().take(MAX_PENDING).collect(), feeds.log.end(), turn.now)
        });
        (feed.cursor, feed.pending) = (*end, (!list.is_empty()).then(|| (Arc::clone(list), 0)));
    }

    /// The log has grown.
    pub(crate) fn tell_audience(&mut self, topic: Topic, turn: Turn) {
        for at in 0..self.topics[topic].audience.len() {
            let peer = self.topics[topic].audience[at];
            if self.batch_is_due(peer, topic, false, turn) {
                self.write(peer, Update::new(topic), true, turn);
            }
        }
    }

    /// Does whatever is due between us and one peer on one topic, and sets the peer's timer for the rest.
    pub(crate) fn attend(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        self.attend_to(peer, topic, false, turn);
    }

    /// The same, and the announcements that were not worth a frame sooner.
    pub(crate) fn attend_at_heartbeat(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) {
        self.attend_to(peer, topic, true, turn);
    }

    fn attend_to(&mut self, peer: ConnectionId, topic: Topic, heartbeat: bool, turn: Turn) {
        if let (true, Some(kind)) = (LOGGED.contains(&topic), topic.kind()) {
            let gone = self.serve(peer, topic, turn);
            let requests = self.next_requests(peer, topic, turn.now);
            self.watch_requests(peer, topic, turn);
            if !requests.full.is_empty() {
                self.stats.control_frames += 1;
                self.send(peer, Message::GetData { kind, hashes: requests.full, want: Want::ALL });
            }
            let pulls = self.links.get_mut(&peer).and_then(|link| link.channels[topic].pulls.as_mut());
            let skip = pulls.map(|pulls| std::mem::take(&mut pulls.skip)).unwrap_or_default();
            let update = Update { want: requests.short, skip, gone, ..Update::new(topic) };
            let due = self.batch_is_due(peer, topic, heartbeat || !update.is_empty(), turn);
            if due || !update.is_empty() {
                self.write(peer, update, due, turn);
            }
        } else {
            self.send_owed_tip(peer, turn);
        }
        self.refill(peer, topic, false);
    }

    /// Whether a peer is to be sent announcements now. If they have to wait, its timer is set.
    fn batch_is_due(&mut self, peer: ConnectionId, topic: Topic, free_ride: bool, turn: Turn) -> bool {
        let Some(link) = self.links.get_mut(&peer).filter(|link| link.listens(topic)) else { return false };
        let pace = link.pace(topic, self.checks.time.duration(), turn.now);
        let Some(feed) = link.channels[topic].feed.as_mut() else { return false };
        let log = &self.topics[topic].log;
        if pace == Pace::Heartbeat && !free_ride || !feed.has_news(log) {
            return false;
        }
        let wait = match pace {
            Pace::Rationed(rate) if !free_ride => {
                feed.batches.take(rate, 1, turn.now).err().map(|wait| turn.now + wait)
            }
            Pace::Periodic if !free_ride => {
                let waited = log.get(feed.cursor).map_or(LAZY_BATCH, |oldest| log.age(oldest, turn.now));
                LAZY_BATCH.checked_sub(waited).filter(|left| !left.is_zero()).map(|left| turn.now + left)
            }
            _ => None,
        };
        if let Some(ready) = wait {
            self.timers.wake(link, on_grid(self.born, ready, BATCH_GRID));
            return false;
        }
        // A peer whose queue is deep would only ask us for what it can get sooner from another.
        if [Lane::Control, Lane::Topic(topic)].iter().any(|&lane| turn.host.queued_bytes(peer, lane) >= QUEUE_BUSY) {
            link.wait_for_room(&mut self.timers, turn.now);
            return false;
        }
        link.stalls = 0;
        true
    }

    /// Sends `update`, with the credits that are owed and, if there is `news`, a batch of announcements.
    fn write(&mut self, peer: ConnectionId, mut update: Update, news: bool, turn: Turn) {
        let topic = update.topic;
        if news {
            update.have = self.announce_batch(peer, topic, turn);
        }
        let Some(link) = self.links.get_mut(&peer).filter(|_| !update.is_empty()) else { return };
        if !link.is_throttled(topic, self.pressure[topic]) {
            update.credits = link.channels[topic].window.refill();
        }
        self.stats.control_frames += 1;
        self.send(peer, Message::Mesh(Mesh::Update(Box::new(update))));
    }

    /// Takes a batch from a peer's feed. What can go by short id is returned, and the rest is sent.
    fn announce_batch(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) -> Vec<ShortId> {
        let start = self.topics[topic].log.start();
        let feed = self.links.get(&peer).and_then(|link| link.channels[topic].feed.as_ref());
        if feed.is_some_and(|feed| feed.pending.is_none() && feed.cursor < start) {
            // The peer was paused or stalled for longer than the log remembers.
            self.start_over(peer, topic, turn);
        }
        let (Some(link), Some(kind)) = (self.links.get_mut(&peer), topic.kind()) else { return Vec::new() };
        let (log, channel) = (&self.topics[topic].log, &mut link.channels[topic]);
        let Some(feed) = &mut channel.feed else { return Vec::new() };
        // A blob's announcement names the transaction that pays for it, which an INV cannot, so it waits for credit.
        let count = if topic == Topic::BLOBS { MAX_INV.min(channel.credits as usize) } else { MAX_INV };
        let (mut ids, old) = feed.take_news(log, count);
        feed.hurry = false;
        let more = count > 0 && feed.has_news(log);
        self.stats.announced += ids.len() as u64;
        if topic == Topic::BLOBS {
            for object in ids.drain(..).filter_map(|id| turn.host.get(topic, id)) {
                channel.spend(topic);
                self.actions.push_back(Action::Send(peer, Message::Gossip { object, hint: RelayHint::default() }));
            }
        }
        if more {
            self.timers.wake(link, turn.now + MIN_BATCH);
        }
        // Only the log resolves short ids, and what was pending may be older than anybody's.
        if link.meshes && !old {
            return ids.into_iter().map(ShortId::from).collect();
        }
        if !ids.is_empty() {
            self.stats.control_frames += 1;
            self.send(peer, Message::Inv { kind, hashes: ids });
        }
        Vec::new()
    }

    /// A peer wants some objects, and no longer wants others.
    pub(crate) fn requested(
        &mut self,
        peer: ConnectionId,
        topic: Topic,
        want: Vec<ShortId>,
        skip: Vec<ShortId>,
        turn: Turn,
    ) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let channel = &mut link.channels[topic];
        if !skip.is_empty() && !channel.requests.is_empty() {
            let (mut skip, mut gone) = (skip, Vec::new());
            skip.sort_unstable();
            channel.requests.retain(|&short| skip.binary_search(&short).map(|_| gone.push(short)).is_err());
            self.write(peer, Update { gone, ..Update::new(topic) }, false, turn);
        }
        let Some(link) = self.links.get_mut(&peer).filter(|_| !want.is_empty()) else { return };
        let channel = &mut link.channels[topic];
        if channel.requests.len() + want.len() > MAX_REQUESTS {
            return self.punish(peer, Some(topic), EXCESS, "it asked for more than it gave credit for", turn);
        }
        let (log, usual) = (&self.topics[topic].log, link.rtt + 4 * self.lag.duration());
        let stranded = log.find(want[0], None).is_some_and(|(_, entry)| log.age(entry, turn.now) > STRANDED + usual);
        if let Some(feed) = channel.feed.as_mut().filter(|_| stranded) {
            feed.useful_until = turn.now + USEFUL_FOR;
        }
        channel.requests.extend(want);
    }

    /// Sends a peer what it asked for, as far as its credits and its queue allow. Returns what we do not have.
    fn serve(&mut self, peer: ConnectionId, topic: Topic, turn: Turn) -> Vec<ShortId> {
        let mut gone = Vec::new();
        let link = self.links.get_mut(&peer);
        let Some(link) = link.filter(|link| !link.channels[topic].requests.is_empty()) else { return gone };
        let (log, channel) = (&self.topics[topic].log, &mut link.channels[topic]);
        let served = channel.subscribed && link.standing < Standing::Quarantined;
        let mut queued =
            [Lane::Topic(topic), Lane::Control].map(|lane| turn.host.queued_bytes(peer, lane)).iter().sum();
        while let Some(short) = channel.requests.pop_front_if(|_| channel.credits > 0 && QUEUE_FULL > queued) {
            let entry = log.find(short, None).filter(|(_, entry)| served && entry.fate == Fate::Relayed);
            let Some((object, hops)) = entry.and_then(|(_, entry)| Some((turn.host.get(topic, entry.id)?, entry.hops)))
            else {
                gone.push(short);
                continue;
            };
            channel.spend(topic);
            (queued, link.stalls) = (queued + object.size(), 0);
            let hint = RelayHint { hops: hops.saturating_add(1), pushes: 0 };
            self.actions.push_back(Action::Send(peer, Message::Gossip { object, hint }));
        }
        if !channel.requests.is_empty() && channel.credits > 0 {
            link.wait_for_room(&mut self.timers, turn.now);
        }
        gone
    }
}
