//! Passing a valid object on: who is pushed it, and who is told of it.

use animesh_wire::mesh::{Mesh, Update};
use animesh_wire::{Hash, Message, Object, RelayHint, TreeHint};
use rand::seq::SliceRandom;

use super::TopicState;
use crate::api::Context;
use crate::peers::PeerKey;
use crate::push::{self, PushBudget};
use crate::score::Standing;
use crate::seen::SeenStatus;
use crate::shared::Shared;
use crate::trees::Relation;
use crate::tuning::{LARGE_OBJECT, NEAR, QUEUE_BUSY, SMALL_OBJECT};

impl TopicState {
    /// Spreads an object of a pulled topic from here.
    pub fn publish(&mut self, object: Object, shared: &mut Shared, cx: &Context) {
        if self.log.find_id(object.id()).is_some_and(|(_, entry)| entry.status == SeenStatus::Relayed) {
            return self.announce(&[object.id()], shared, cx);
        }
        let holders = self.puller.finish(object.id(), object.size(), &mut shared.peers, cx.now);
        let tree = if object.size() < LARGE_OBJECT { self.trees.choose(shared, cx.now) } else { None };
        let hint = RelayHint { tree, ..push::origin_hint(&shared.estimates[self.spec.topic], cx.now) };
        self.relay(object, hint, &holders, shared, cx);
    }

    pub fn announce(&mut self, ids: &[Hash], shared: &mut Shared, cx: &Context) {
        for &id in ids {
            self.puller.finish(id, 0, &mut shared.peers, cx.now);
            self.log.append(id, SeenStatus::Relayed, 1, cx.now);
        }
        if !ids.is_empty() {
            self.announcer.expedite(self.log.end() - 1, &self.log);
        }
        self.flush_announcements(shared, cx);
    }

    pub(super) fn relay(
        &mut self,
        mut object: Object,
        mut hint: RelayHint,
        holders: &[PeerKey],
        shared: &mut Shared,
        cx: &Context,
    ) {
        let (topic, id, size) = (self.spec.topic, object.id(), object.size());
        // A node's many children would each wait for the others' copies of a large object.
        hint.tree = hint.carrying_tree().map(TreeHint::Pushed).or(hint.tree).filter(|_| size < LARGE_OBJECT);
        let number = self.log.append(id, SeenStatus::Relayed, hint.hops, cx.now);
        shared.estimates[self.spec.topic].add_traffic(size, cx.now);
        if let Some(tree) = hint.tree {
            self.log.set_tree(number, tree);
            self.trees.on_use(tree, &mut shared.peers, cx.now);
            self.update_hold(shared);
        }
        if let Object::Tx(tx) = &object {
            shared.keys.on_relay(tx, cx.now);
        }
        let watch = self.repair.watch(id.into());
        let holders = Vec::from_iter(holders.iter().copied().chain(watch.map(|watch| watch.parent)));
        for &peer in &holders {
            self.announcer.mark_holder(peer, number, &mut self.log);
        }
        let pushed = self.choose_pushes((number, size, hint), &holders, shared, cx);
        if watch.is_some_and(|watch| watch.was_overdue) {
            // Whoever still lacks it has waited as long as we have.
            for peer in self.announcer.recipients().to_vec() {
                self.announcer.bypass_tree(peer, number, true);
            }
        }
        let lane = shared.lane(topic, cx.now);
        if let Object::Batch { lane: its_lane, batch, .. } = &mut object {
            *its_lane = lane;
            shared.retained_bytes +=
                self.recent.push(number, batch.clone(), hint.hops == 0 && pushed.is_empty(), cx.now);
        }
        for &peer in &pushed {
            self.announcer.mark_holder(peer, number, &mut self.log);
            // A push that is slow to arrive would be overtaken by another peer's announcement, and pulled as well.
            let is_slow = || match self.relation(peer, hint).waits {
                true => cx.host.queued_bytes(peer.id, lane) >= QUEUE_BUSY / 4,
                false => shared.estimates[topic].lag.duration() > NEAR || cx.host.queued_bytes(peer.id, lane) > 0,
            };
            if shared.peers[peer].supports_mesh && (size >= LARGE_OBJECT || size > SMALL_OBJECT && is_slow()) {
                let update = Update { coming: vec![id.into()], ..Update::new(topic) };
                shared.send(peer, Message::Mesh(Mesh::Update(Box::new(update))));
            }
        }
        if hint.hops == 0 || size >= LARGE_OBJECT {
            self.announcer.expedite(number, &self.log);
        }
        let hint = RelayHint { hops: hint.hops.saturating_add(1), pushes: hint.pushes.saturating_sub(1), ..hint };
        shared.send_object(pushed, object, hint);
        self.flush_announcements(shared, cx);
    }

    fn relation(&self, peer: PeerKey, hint: RelayHint) -> Relation {
        hint.carrying_tree().map_or_else(Relation::default, |tree| self.trees.relation(peer, tree))
    }

    /// Picks the peers that are pushed entry `number`, and takes their credits.
    fn choose_pushes(
        &mut self,
        (number, size, hint): (u64, usize, RelayHint),
        holders: &[PeerKey],
        shared: &mut Shared,
        cx: &Context,
    ) -> Vec<PeerKey> {
        let (mut budget, load) = (
            PushBudget::new(size, hint, &shared.estimates[self.spec.topic], cx.now),
            shared.validator.latency(self.spec.topic),
        );
        let (mut peers, lane) = (self.announcer.recipients().to_vec(), shared.lane(self.spec.topic, cx.now));
        peers.retain(|peer| !holders.contains(peer));
        if budget.has_copies() {
            peers.shuffle(&mut shared.rng);
            peers.sort_by_key(|&peer| shared.peers[peer].min_rtt);
        }
        peers.retain(|&key| {
            let (peer, Relation { is_edge, waits }) = (&shared.peers[key], self.relation(key, hint));
            if waits && !is_edge {
                return false;
            }
            let is_budgeted = !is_edge && budget.covers(peer);
            // Once batches are rate-limited, a small object joins the next as an id.
            let replaces_batch = || size <= SMALL_OBJECT && self.announcer.can_send_batch(peer, load, cx.now);
            let is_chosen = (is_edge || is_budgeted || replaces_batch())
                && peer.standing == Standing::Good
                && self.flow.is_open(peer)
                && self.announcer.can_push(key, number, &self.log)
                && shared.queued_bytes(key, lane, cx) < QUEUE_BUSY
                && self.flow.spend(key);
            match is_chosen {
                true if is_budgeted => budget.spend(peer),
                true if !is_edge => self.announcer.count_batch(peer, load, cx.now),
                false if hint.carrying_tree().is_some() => self.announcer.bypass_tree(key, number, is_edge),
                _ => {}
            }
            is_chosen
        });
        peers
    }
}
