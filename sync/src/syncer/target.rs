//! Which branch we download: the one with most proven work, among those that are not being withheld.
//!
//! A branch is kept only as far as a connected peer has shown it. When the next block does not come, every peer that
//! has it counts as stalling: its branch is followed only if there is no other. So being wrong about a slow network
//! costs nothing, and a withheld branch costs a moment.

use std::cmp::Reverse;
use std::time::Duration;

use animesh_wire::{ConnectionId, Head, Height, Object};

use super::{StallTimer, Syncer};
use crate::branch::{Branch, Branches, HeaderRef, head, rank};
use crate::limits::{BODY_TIMEOUT, MAX_BRANCHES, MIN_RATE};
use crate::peer::Peer;
use crate::timing::Backoff;
use crate::tree::Target;
use crate::tuning::{
    INVALID_POINTS, LATE_TIMER, LONG_BACKOFF, MIN_STALL_TIMEOUT, STALL_BACKOFF, STANDBY, USELESS_POINTS,
};
use crate::{ChainView, Now};

/// The peers' support for one branch.
#[derive(Clone, Copy)]
struct Support {
    /// The best tip in it, and what makes it so: that its peer is not stalling, and then its work.
    best: (bool, Target),
    /// The height after the last header that any peer has shown.
    end: Height,
    /// One of its peers has never stalled.
    never_stalled: bool,
}

fn preference(&(not_stalling, target): &(bool, Target)) -> impl Ord + use<> {
    (not_stalling, target.rank, target.credible, target.tip.height)
}

impl<C: ChainView> Syncer<C> {
    pub(super) fn choose_target(&mut self, now: Now) {
        let support = self.weigh_branches(now);
        let mut order: Vec<(usize, Support)> =
            support.into_iter().enumerate().filter_map(|(index, support)| Some((index, support?))).collect();
        order.sort_by_key(|(_, support)| Reverse(preference(&support.best)));
        self.tree.target = order.first().map(|(_, support)| support.best.1);

        // If there are too many, those that have not had their chance stay.
        if let Some(others) = order.get_mut(1..) {
            others.sort_by_key(|(_, support)| !support.never_stalled);
        }
        let too_many = order.len() > MAX_BRANCHES;
        let mut ends = vec![Height(0); self.tree.branches.0.len()];
        order.iter().take(MAX_BRANCHES).for_each(|&(index, support)| ends[index] = support.end);
        let is_cut = |(branch, &end): (&Branch, &Height)| branch.last().is_some_and(|tip| tip.height() >= end);
        if self.tree.branches.0.iter().zip(&ends).any(is_cut) {
            let lost = self.cut(|index, _| Some(ends[index]));
            for (_, peer) in self.peers.iter_mut().filter(|(id, _)| too_many && lost.contains(id)) {
                peer.header_backoff.pause(peer.stalling.ends(now.instant).unwrap_or(now.instant + STANDBY.1));
            }
        }
        self.align_window();
        self.find_reach();
    }

    fn weigh_branches(&mut self, now: Now) -> Vec<Option<Support>> {
        let ours = rank(&self.tree.tip);
        let mut all: Vec<Option<Support>> = vec![None; self.tree.branches.0.len()];
        for peer in self.peers.values_mut() {
            if peer.low_work.is_none()
                && let Some((_, claimed)) = self.tree.branches.find(peer.claim)
                && peer.shown.as_ref().is_none_or(|shown| claimed.is_better_than(shown))
            {
                peer.show(claimed.clone());
            }
            for (tip, rank) in peer.tips().filter(|&(_, rank)| rank > ours) {
                let Some(index) = self.tree.branches.position(head(tip)) else { continue };
                let target = Target { tip: head(tip), rank, credible: peer.is_credible(now.instant) };
                let offer = (!peer.stalling.is_active(now.instant), target);
                let support = all[index].get_or_insert(Support { best: offer, end: Height(0), never_stalled: false });
                support.best = std::cmp::max_by_key(support.best, offer, preference);
                support.end = support.end.max(tip.height().next());
                support.never_stalled |= peer.stalled_since.is_none();
            }
        }
        all
    }

    /// Cuts branches at the heights that `at` gives. Returns the peers whose tips went with that.
    fn cut(&mut self, at: impl Fn(usize, &Branch) -> Option<Height>) -> Vec<ConnectionId> {
        let has = |branches: &Branches, tip: &Option<HeaderRef>| {
            tip.as_ref().is_some_and(|tip| branches.find(head(tip)).is_some())
        };
        let before: Vec<_> = self.peers.values().map(|peer| has(&self.tree.branches, &peer.shown)).collect();
        for (index, branch) in self.tree.branches.0.iter_mut().enumerate() {
            if let Some(height) = at(index, branch) {
                branch.cut(height);
            }
        }
        self.tree.branches.0.retain(|branch| branch.len() > 0);
        let mut lost = Vec::new();
        for ((&id, peer), had) in self.peers.iter_mut().zip(before) {
            peer.more |= std::mem::take(&mut peer.done_provisionally);
            if !has(&self.tree.branches, &peer.earlier) {
                peer.earlier = None;
            }
            if had && !has(&self.tree.branches, &peer.shown) {
                peer.lose_track();
                lost.push(id);
            }
        }
        lost
    }

    /// The peers that have shown `block` or a descendant.
    fn peers_with(&self, block: Head) -> Vec<ConnectionId> {
        let has_it = |peer: &Peer| peer.tips().any(|(tip, _)| self.tree.branches.descends(tip, block));
        self.peers.iter().filter(|(_, peer)| has_it(peer)).map(|(&id, _)| id).collect()
    }

    /// Drops an invalid block with its descendants, for good and at the cost of those who offered it.
    pub(super) fn invalidate(&mut self, block: Head, reason: &str, now: Now) {
        self.tree.invalid.insert(block.hash, ());
        for peer in self.peers_with(block) {
            self.out.penalize(peer, INVALID_POINTS, format!("its block {} is invalid: {reason}", block.hash));
        }
        self.abandon(block, reason, now);
    }

    /// Drops a block with its descendants. Its peers are asked again after a while.
    pub(super) fn abandon(&mut self, block: Head, reason: &str, now: Now) {
        let parent = self.tree.branches.find(block).and_then(|(_, info)| {
            let parent = Head { height: Height(block.height.0.saturating_sub(1)), hash: info.header.parent };
            self.tree.known(parent)
        });
        let lost = self.cut(|_, branch| branch.find(block).map(|_| block.height));
        for (_, peer) in self.peers.iter_mut().filter(|(id, _)| lost.contains(id)) {
            peer.header_backoff.fail(LONG_BACKOFF, now.instant);
            peer.refuse(reason);
            // The blocks before it may be good, and may be all that this peer really has.
            peer.shown.clone_from(&parent);
        }
        if self.bodies.window.has(block) {
            self.bodies.window.retain(|kept| kept.height < block.height);
        }
        self.retarget = true;
    }

    /// `block` was imported, so those who have shown it did not withhold it.
    pub(super) fn clear_stalls(&mut self, block: Head) {
        for peer in self.peers.values_mut().filter(|peer| peer.stalling.has_failed()) {
            if peer.tips().any(|(tip, _)| self.tree.branches.descends(tip, block)) {
                (peer.stalling, peer.stalled_since) = (Backoff::default(), None);
            }
        }
    }

    /// The target's branch, and the first height in it that is neither stored nor being imported.
    fn path(&self) -> Option<(&Branch, Height, Height)> {
        let (tip, branch) = (self.tree.target?.tip, self.tree.target_branch()?);
        let importing = self.bodies.importing.as_ref().map_or(&[][..], |(_, infos)| infos);
        let shared = &importing[..importing.partition_point(|info| branch.find(head(info)).is_some())];
        Some((branch, shared.last().map_or(branch.first()?.height(), |info| info.height().next()), tip.height))
    }

    /// Drops from the window what is not on the path to the target.
    fn align_window(&mut self) {
        let first = self.bodies.window.first().map(|first| first.height);
        let path = self.path().filter(|&(_, start, _)| first == Some(start)).map(|(.., end)| end);
        let on_path = |block: Head| {
            path.zip(self.tree.target_branch())
                .is_some_and(|(end, branch)| block.height <= end && branch.find(block).is_some())
        };
        if self.bodies.window.retain(on_path) {
            // Peers were right not to have the blocks of a branch that was never theirs.
            for peer in self.peers.values_mut().filter(|peer| !peer.stalling.has_failed()) {
                peer.body_backoff = Backoff::default();
            }
        }
    }

    /// Works out how much of the path each peer has. One that is still sending headers gets the benefit of its claim.
    fn find_reach(&mut self) {
        let Some(path) = self.tree.target_branch() else { return };
        for peer in self.peers.values_mut() {
            let shared = |tip: &HeaderRef| match path.find(head(tip)) {
                Some(_) => Some(tip.height()),
                None => Some(self.tree.branches.find(head(tip))?.0.common_height(path)?.min(tip.height())),
            };
            let claimed = (peer.is_unfinished() && peer.shown.is_some()).then_some(peer.claim.height);
            peer.reach = peer.tips().filter_map(|(tip, _)| shared(tip)).chain(claimed).max().unwrap_or_default();
        }
    }

    pub(super) fn fill_window(&mut self, now: Now) {
        let Some((branch, start, end)) = self.path() else { return };
        let heights = (self.bodies.window.end().unwrap_or(start).0..=end.0).take(self.bodies.window.free_slots());
        let infos: Vec<_> = heights.filter_map(|height| branch.at(Height(height)).cloned()).collect();
        if infos.is_empty() {
            return;
        }
        infos.into_iter().for_each(|info| self.bodies.window.open(info));
        for block in self.announced.clone() {
            self.receive(&Object::Block(block), now);
        }
    }

    pub(super) fn set_stall_timer(&mut self, now: Now) {
        let Some((block, bytes)) = self.bodies.window.awaited() else {
            self.stall = None;
            return;
        };
        let usable = self.peers.values().filter(|peer| peer.serves().contains(&block.height));
        // Timeouts count as latency, which must not buy time for a peer that has never sent any of a block.
        let latency =
            |peer: &Peer| if peer.requests.has_delivered() { peer.latency() } else { peer.header_latency.get() };
        let timeout = usable.filter_map(latency).min().map_or(BODY_TIMEOUT, |latency| latency * 6);
        let timeout = timeout.clamp(MIN_STALL_TIMEOUT, BODY_TIMEOUT);
        let at = now.instant;
        let fresh = StallTimer { block, since: at, bytes, last_progress: at, deadline: at };
        let mut stall = self.stall.take().filter(|stall| stall.block == block).unwrap_or(fresh);
        if bytes > stall.bytes {
            (stall.bytes, stall.last_progress) = (bytes, at);
        }
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_RATE);
        let deadline = stall.last_progress.min(stall.since + earned) + timeout;
        // The timeout shrinks when a quick peer turns up, which should not put the deadline in the past.
        if deadline > at {
            stall.deadline = deadline;
        }
        self.out.wake_at([Some(stall.deadline)]);
        self.stall = Some(stall);
    }

    pub(super) fn expire_stall(&mut self, now: Now) {
        let Some(stall) = self.stall.take_if(|stall| stall.deadline <= now.instant) else { return };
        if now.instant > stall.deadline + LATE_TIMER {
            return;
        }
        let stalling = self.peers_with(stall.block);
        for (id, peer) in &mut self.peers {
            if !stalling.contains(id) {
                // Its own branch may have hidden behind this one's locators.
                peer.more |= std::mem::take(&mut peer.done_provisionally);
                continue;
            }
            let again = peer.stalling.has_failed() && !peer.stalling.is_active(now.instant);
            if again && peer.body_backoff.has_failed() && peer.serves().contains(&stall.block.height) {
                let reason = format!("it withholds the block {} that it offered", stall.block.hash);
                self.out.penalize(*id, USELESS_POINTS, reason);
            }
            peer.stalling.fail(STALL_BACKOFF, now.instant);
            peer.stalled_since.get_or_insert(now.instant);
            peer.earlier.take_if(|tip| self.tree.branches.descends(tip, stall.block));
        }
    }
}
