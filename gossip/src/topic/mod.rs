//! One topic: its machines, and the way of an object through them.

mod relay;

use std::time::Instant;

use animesh_wire::mesh::{self, ShortId, Update};
use animesh_wire::pubsub::TopicRole;
use animesh_wire::{Batch, Hash, KeylessTx, Kind, Lane, Message, Object, Propagation, RelayHint, TopicSpec, Want};
use foldhash::fast::FixedState;

use crate::announce::Announcer;
use crate::api::{Context, Pressure, TopicReport, Verdict};
use crate::credits::FlowControl;
use crate::limits::{MIN_PEER_ANNOUNCEMENTS, RETAINED_FOR};
use crate::mesh::{Mesh, Role};
use crate::peers::PeerKey;
use crate::pull::Puller;
use crate::recent::Recent;
use crate::respond::Responder;
use crate::score::{Penalty, Standing};
use crate::seen::{SeenLog, SeenStatus};
use crate::shared::Shared;
use crate::trees::{Arrival, Repair, Trees};
use crate::tuning::{EXCESS, INVALID, LATE_REQUEST, QUEUE_BUSY, SMALL_OBJECT};
use crate::validation::Candidate;

const INVALID_OBJECT: Penalty = Penalty(INVALID, "it sent invalid objects");

pub(crate) struct TopicState {
    pub spec: TopicSpec,
    pub flow: FlowControl,
    pub mesh: Mesh,
    pub log: SeenLog,
    pub announcer: Announcer,
    pub puller: Puller,
    pub responder: Responder,
    pub trees: Trees,
    repair: Repair,
    /// Of a named topic. The host holds the objects of the others.
    pub recent: Recent,
    /// When a named topic was last published on or spoken of.
    pub used_at: Instant,
    received: u64,
    duplicates: u64,
    /// The last few objects that were delivered, to count their later copies as duplicates.
    delivered: [ShortId; 8],
}

impl TopicState {
    pub fn new(spec: TopicSpec, hasher: &FixedState, now: Instant) -> Self {
        Self {
            spec,
            flow: FlowControl::new(spec),
            mesh: Mesh::new(spec, false),
            log: SeenLog::new(hasher.clone(), now),
            announcer: Announcer::new(spec),
            puller: Puller::new(spec.topic, hasher.clone()),
            responder: Responder::new(spec.topic),
            trees: Trees::new(),
            repair: Repair::new(),
            recent: Recent::default(),
            used_at: now,
            received: 0,
            duplicates: 0,
            delivered: Default::default(),
        }
    }

    /// Sets our role in a named topic that has no channels. A publisher grants no credits.
    pub fn set_role(&mut self, role: TopicRole) {
        let is_publish_only = role == TopicRole::Publisher;
        self.flow = FlowControl::new(TopicSpec {
            mesh_window: self.spec.mesh_window.filter(|_| !is_publish_only),
            ..self.spec
        });
        self.mesh = Mesh::new(self.spec, is_publish_only);
    }

    /// A batch of this named topic.
    pub fn object(&self, batch: Batch) -> Object {
        Object::Batch { topic: self.spec.topic, lane: Lane::QUIET_TOPICS, batch }
    }

    /// Says whether there was one.
    pub fn drop_oldest_batch(&mut self, shared: &mut Shared) -> bool {
        let Some((number, bytes)) = self.recent.pop() else { return false };
        self.log.mark_dropped(number);
        shared.retained_bytes -= bytes;
        true
    }

    pub fn heartbeat(&mut self, shared: &mut Shared, now: Instant) {
        self.announcer.heartbeat();
        self.puller.heartbeat();
        self.repair.heartbeat();
        self.trees.heartbeat(self.flow.pressure == Pressure::None, &mut shared.peers, now);
        self.update_hold(shared);
        self.log.expire(now);
        while self.recent.oldest().is_some_and(|added| now >= added + RETAINED_FOR) {
            self.drop_oldest_batch(shared);
        }
    }

    fn update_hold(&mut self, shared: &Shared) {
        let hold = self.trees.hold(shared.validator.latency(self.spec.topic));
        (self.announcer.hold, self.repair.hold) = (hold, hold);
    }

    /// A peer's role has changed, and with it perhaps whether it gets announcements and shares trees with us.
    pub fn set_peer_role(&mut self, peer: PeerKey, role: Role, shared: &mut Shared, cx: &Context) {
        self.announcer.set_role(&shared.peers[peer], role, &mut self.log, cx);
        if self.announcer.contains(peer) && self.spec.propagation == Propagation::Pull && !role.is_fanout {
            let excluded_until = self.repair.records.get(peer).and_then(|record| record.excluded_until);
            self.trees.add_link(&shared.peers[peer], excluded_until, cx.now);
        } else {
            self.remove_from_trees(peer, shared, cx.now);
        }
    }

    fn remove_from_trees(&mut self, peer: PeerKey, shared: &mut Shared, now: Instant) {
        self.trees.remove_link(peer, &mut shared.peers, now);
        self.repair.stop_watching(peer);
    }

    pub fn on_disconnected(&mut self, peer: PeerKey, shared: &mut Shared, now: Instant) {
        self.flow.channels.remove(peer);
        self.mesh.on_disconnected(peer);
        self.announcer.remove(peer, &mut self.log);
        self.responder.remove(peer);
        self.remove_from_trees(peer, shared, now);
        self.repair.records.remove(peer);
        self.puller.remove(peer, &mut shared.peers, now);
    }

    /// Starts a named topic anew on one connection. A peer that has been failing us is not trusted for that.
    pub fn restart_channel(&mut self, peer: PeerKey, shared: &mut Shared, now: Instant) {
        let (is_suspect, record) = (self.puller.is_suspect(peer), self.repair.records.remove(peer));
        self.on_disconnected(peer, shared, now);
        if let Some(record) = record {
            self.repair.records.get_or_insert_with(peer, || record);
        }
        if is_suspect {
            self.puller.suspect(peer);
        }
    }

    /// Whether we have an object, noting that `peer` has it too.
    fn is_known(&mut self, peer: PeerKey, short: ShortId, full: Option<Hash>, shared: &mut Shared) -> bool {
        let Some((number, _)) = self.log.find(short, full) else {
            return shared.validator.add_holder(self.spec.topic, short, full, peer);
        };
        self.announcer.mark_holder(peer, number, &mut self.log);
        self.recent.mark_sent(number);
        true
    }

    /// An INV, or the short ids of an update.
    pub fn on_have(
        &mut self,
        peer: PeerKey,
        ids: impl Iterator<Item = (ShortId, Option<Hash>)>,
        shared: &mut Shared,
        cx: &Context,
    ) -> Result<(), Penalty> {
        let mut excess = 0;
        for (short, full) in ids {
            if !self.is_known(peer, short, full, shared)
                && full.is_none_or(|id| cx.host.get(self.spec.topic, id).is_none())
            {
                excess += usize::from(self.puller.on_have(peer, short, full, shared, cx));
            }
        }
        if excess < MIN_PEER_ANNOUNCEMENTS { Ok(()) } else { Err(Penalty(EXCESS, "it flooded us with announcements")) }
    }

    pub fn on_coming(&mut self, peer: PeerKey, ids: &[ShortId], shared: &mut Shared, now: Instant) {
        for &short in ids {
            // The object has a lane of its own, and may have overtaken this.
            if !self.is_known(peer, short, None, shared) && !self.puller.wants(short) {
                let Standing::Good = shared.peers[peer].standing else { return };
                self.puller.on_coming(peer, short, self.flow.channels[peer].window(), now);
            }
        }
    }

    pub fn on_skip(&mut self, peer: PeerKey, ids: Vec<ShortId>, shared: &mut Shared) {
        let gone = self.responder.on_skip(peer, ids);
        self.send_update(peer, Update { gone, ..Update::new(self.spec.topic) }, shared);
    }

    pub fn on_want(&mut self, peer: PeerKey, ids: Vec<ShortId>, shared: &Shared, now: Instant) -> Result<(), Penalty> {
        let Some(&first) = ids.first() else { return Ok(()) };
        self.responder.on_want(peer, ids)?;
        let usual = shared.peers[peer].rtt + 4 * shared.estimates[self.spec.topic].lag.duration();
        if self.log.find(first, None).is_some_and(|(_, entry)| self.log.age(entry, now) > LATE_REQUEST + usual) {
            self.announcer.make_eager(peer, now);
        }
        Ok(())
    }

    /// An object of a pulled topic came: with a `hint` as GOSSIP, or without as DATA.
    pub fn on_object(
        &mut self,
        peer: PeerKey,
        object: Object,
        hint: Option<RelayHint>,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<(), Penalty> {
        let (topic, id, short) = (self.spec.topic, object.id(), object.id().into());
        self.received += 1;
        if let Some(hint) = hint.and_then(|hint| hint.tree) {
            let is_first = self.log.find_id(id).is_none() && !shared.validator.contains(topic, short);
            let copy = Arrival { from: peer, object: short, hint, is_first };
            if let Some(parent) = self.repair.on_arrival(copy, &mut self.trees, &mut shared.peers, cx.now)
                && self.log.find_id(id).is_some_and(|(_, entry)| entry.status == SeenStatus::Relayed)
                && self.flow.is_open(&shared.peers[parent])
            {
                self.send_update(parent, Update { have: vec![short], ..Update::new(topic) }, shared);
            }
        }
        if let Some((number, entry)) = self.log.find_final(id) {
            let is_invalid = entry.status == SeenStatus::Invalid;
            self.duplicates += 1;
            self.announcer.mark_holder(peer, number, &mut self.log);
            if is_invalid {
                return Err(INVALID_OBJECT);
            }
        } else if shared.validator.add_holder(topic, short, Some(id), peer) {
            self.duplicates += 1;
        } else if shared.validator.contains(topic, short) {
            // Another object with this short id is being validated. It takes 2^32 hashes to make such a pair, and
            // both are then their maker's own.
        } else if shared.validator.is_full(topic) {
            // Named topics have no GETDATA, and are asked by short id alone.
            self.on_have(peer, [(short, topic.kind().map(|_| id))].into_iter(), shared, cx)?;
            self.flush(peer, false, shared, cx);
        } else {
            let mut holders = self.puller.finish(id, object.size(), &mut shared.peers, cx.now);
            holders.push(peer);
            // The sender's credit stays spent until the verdict.
            self.flow.channels[peer].validating += u32::from(hint.is_some());
            let candidate = Candidate::new(object, &shared.peers[peer], hint, holders, cx.now);
            shared.validator.start(candidate, &mut shared.actions, cx.now);
        }
        Ok(())
    }

    /// A transaction came without a key that we have. That is as good as an INV, or as an answer if we have it by now.
    pub fn on_keyless(
        &mut self,
        peer: PeerKey,
        tx: &KeylessTx,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<(), Penalty> {
        if self.is_known(peer, tx.hash.into(), Some(tx.hash), shared) {
            self.puller.on_object(peer, tx.hash.into(), tx.size(), shared, cx);
        } else if self.puller.on_keyless(peer, tx.hash) {
            shared.send(peer, Message::GetData { kind: Kind::TX, hashes: vec![tx.hash], want: Want::ALL });
        }
        self.on_have(peer, [(tx.hash.into(), Some(tx.hash))].into_iter(), shared, cx)
    }

    /// Counts an object that is delivered rather than validated.
    pub fn count_delivery(&mut self, id: Hash) {
        self.received += 1;
        if self.delivered.contains(&id.into()) || self.log.find_id(id).is_some() {
            self.duplicates += 1;
        } else {
            self.delivered.rotate_right(1);
            self.delivered[0] = id.into();
        }
    }

    pub fn on_verdict(
        &mut self,
        candidate: Candidate,
        verdict: Verdict,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<(), Penalty> {
        let (id, now) = (candidate.object.id(), cx.now);
        if let Some(channel) = self.flow.channels.get_mut(candidate.from) {
            // The channel of a named topic may have started anew since.
            channel.validating = channel.validating.saturating_sub(candidate.is_charged.into());
        }
        if verdict == Verdict::Accept {
            cx.scores.handle_delivery(candidate.from.id, now);
        }
        match verdict {
            Verdict::Invalid => {
                shared.stats.invalid += 1;
                self.log.append(id, SeenStatus::Invalid, 0, now);
                return Err(INVALID_OBJECT);
            }
            // It was settled or published in the meantime.
            _ if self.log.find_final(id).is_some() => {}
            Verdict::Accept => {
                let Candidate { object, node, hint, holders, .. } = candidate;
                cx.scores.reward(node, self.spec.topic, now);
                // Zero hops is a peer that does not count them, and a tree takes more than a pull does.
                if hint.hops > 0 && object.size() > SMALL_OBJECT && hint.carrying_tree().is_none() {
                    shared.estimates[self.spec.topic].depth.add(hint.hops.into());
                }
                self.relay(object, RelayHint { hops: hint.hops.max(1), ..hint }, &holders, shared, cx);
            }
            Verdict::Ignore => _ = self.log.append(id, SeenStatus::Ignored, 0, now),
            Verdict::Retry => shared.validator.retry_later(candidate, &mut shared.actions, now),
            Verdict::Defer => {
                let known = self.log.find_id(id).map(|(number, _)| number);
                let number = known.unwrap_or_else(|| self.log.append(id, SeenStatus::Deferred, 0, now));
                for &peer in &candidate.holders {
                    self.announcer.mark_holder(peer, number, &mut self.log);
                }
                shared.validator.retry_later(candidate, &mut shared.actions, now);
            }
        }
        Ok(())
    }

    /// Asks for objects that no peer will announce again. The request is a GETDATA, which takes no credit.
    pub fn refetch(&mut self, ids: &[Hash], shared: &mut Shared, cx: &mut Context) {
        let mut missing = Vec::new();
        for &id in ids {
            if !shared.validator.retry(self.spec.topic, id, &mut shared.actions, cx.now) {
                missing.push(id);
            }
        }
        let mut peers = shared.peers.keys().to_vec();
        peers.retain(|&peer| self.flow.contains(peer) && shared.peers[peer].standing == Standing::Good);
        peers.sort_by_key(|&peer| shared.peers[peer].rtt);
        for &id in missing.iter().rev() {
            let entry = self.log.find_id(id);
            if entry.is_some_and(|(_, entry)| entry.status == SeenStatus::Invalid) || self.puller.wants(id.into()) {
                continue;
            }
            let mut holders = Vec::new();
            if let Some((number, _)) = entry {
                holders.extend(peers.iter().filter(|&&peer| self.announcer.is_holder(peer, number, &self.log)));
                self.log.forget(id.into());
            }
            for &peer in if holders.is_empty() { &peers } else { &holders } {
                self.puller.refetch(peer, id, cx.now);
            }
        }
        for peer in peers {
            self.request_more(peer, shared, cx);
        }
    }

    pub fn request_more(&mut self, peer: PeerKey, shared: &mut Shared, cx: &mut Context) {
        if self.puller.has_queued(peer) {
            self.flush(peer, false, shared, cx);
        }
    }

    /// Sends a peer all that is due, in as few frames as will do, and sets its timer for the rest. At a `heartbeat`
    /// that includes the announcements that were not worth a frame sooner.
    pub fn flush(&mut self, peer: PeerKey, heartbeat: bool, shared: &mut Shared, cx: &mut Context) {
        let gone = self.responder.serve(peer, (&self.log, &mut self.recent), &mut self.flow, shared, cx);
        let requests = self.puller.poll(peer, &self.flow, shared, cx);
        if !requests.full.is_empty()
            && let Some(kind) = self.spec.topic.kind()
        {
            shared.send(peer, Message::GetData { kind, hashes: requests.full, want: Want::ALL });
        }
        let mut update =
            Update { want: requests.short, skip: requests.cancelled, gone, ..Update::new(self.spec.topic) };
        let overdue = self.repair.poll(peer, &self.log, &mut self.trees, &mut shared.peers, cx.now);
        self.trees.poll(peer, &mut shared.peers, cx.now);
        if self.flow.is_open(&shared.peers[peer]) {
            self.send_update(peer, Update { have: overdue, ..Update::new(self.spec.topic) }, shared);
        }
        update.have = self.take_announcements(peer, heartbeat || !update.is_empty(), shared, cx);
        // Behind a full queue, the changes of a route merge until the next heartbeat.
        if self.trees.has_news(peer, self.repair.distrusts, heartbeat || !update.is_empty())
            && shared.queued_bytes(peer, Lane::Control, cx) < QUEUE_BUSY
        {
            self.trees.tell(peer, self.repair.distrusts, &mut update);
        }
        self.send_update(peer, update, shared);
        self.flow.refill(peer, false, shared);
    }

    fn flush_announcements(&mut self, shared: &mut Shared, cx: &Context) {
        for index in 0..self.announcer.recipients().len() {
            let peer = self.announcer.recipients()[index];
            let have = self.take_announcements(peer, false, shared, cx);
            if !have.is_empty() {
                self.send_update(peer, Update { have, ..Update::new(self.spec.topic) }, shared);
            }
        }
    }

    fn take_announcements(&mut self, peer: PeerKey, force: bool, shared: &mut Shared, cx: &Context) -> Vec<ShortId> {
        if self.flow.is_open(&shared.peers[peer]) && self.announcer.is_due(peer, force, &self.log, shared, cx) {
            return self.announcer.take_batch(peer, &mut self.log, &mut self.flow, shared, cx);
        }
        Vec::new()
    }

    /// Sends an update that says anything, with the credits that are owed.
    fn send_update(&mut self, peer: PeerKey, mut update: Update, shared: &mut Shared) {
        if !update.is_empty() {
            update.credits = self.flow.piggyback(&shared.peers[peer]);
            shared.send(peer, Message::Mesh(mesh::Mesh::Update(Box::new(update))));
        }
    }

    pub fn report(&self) -> TopicReport {
        let ((credits_held, credits_granted), mesh_peers) = (self.flow.totals(), self.mesh.len() as u64);
        TopicReport { received: self.received, duplicates: self.duplicates, credits_held, credits_granted, mesh_peers }
    }
}
