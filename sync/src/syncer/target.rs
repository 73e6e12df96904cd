//! Which branch we download: the one with most proven work, among those that are not being withheld.
//!
//! A branch is kept only as far as a connected peer stands for it. When the next block does not come, every peer that
//! stands for it is shunned: its branch is followed only if there is no other. So being wrong about a slow network
//! costs nothing, and a withheld branch costs a moment.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use animesh_wire::{ConnectionId, Head, Height, Object};

use super::Syncer;
use crate::branch::{Branch, Branches, Link, Rank, head, rank};
use crate::limits::{BODY_TIMEOUT, MAX_BRANCHES, MIN_RATE};
use crate::pace::Backoff;
use crate::peer::Peer;
use crate::tuning::{INVALID_POINTS, LONG_REST, MIN_PATIENCE, OUR_OWN_DELAY, SHUN, STANDBY, USELESS_POINTS};
use crate::{ChainView, Now};

/// The last header of what we download.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub tip: Head,
    /// The work that it is proven to lead to, which in a second reading is more than its own.
    pub rank: Rank,
    /// Its blocks are expected to come.
    pub credible: bool,
}

/// The progress of the block that all others wait for.
pub(super) struct Watch {
    block: Head,
    since: Instant,
    bytes: usize,
    last_progress: Instant,
    deadline: Instant,
}

/// What speaks for one branch.
#[derive(Clone, Copy)]
struct Support {
    /// The best tip in it, and what makes it so: that its peer is not shunned, and then its work.
    best: (bool, Target),
    /// The height after the last header that any peer stands for.
    end: Height,
    /// One of its peers has never stalled.
    unblemished: bool,
}

fn merit(&(unshunned, target): &(bool, Target)) -> impl Ord + use<> {
    (unshunned, target.rank, target.credible, target.tip.height)
}

impl<C: ChainView> Syncer<C> {
    pub(super) fn choose_target(&mut self, now: Now) {
        let support = self.weigh_branches(now);
        let mut order: Vec<(usize, Support)> =
            support.into_iter().enumerate().filter_map(|(index, support)| Some((index, support?))).collect();
        order.sort_by_key(|(_, support)| Reverse(merit(&support.best)));
        self.target = order.first().map(|(_, support)| support.best.1);

        // If there are too many, those that have not had their chance stay.
        if let Some(others) = order.get_mut(1..) {
            others.sort_by_key(|(_, support)| !support.unblemished);
        }
        let crowded = order.len() > MAX_BRANCHES;
        let mut ends = vec![Height(0); self.branches.0.len()];
        order.iter().take(MAX_BRANCHES).for_each(|&(index, support)| ends[index] = support.end);
        if self.branches.0.iter().zip(&ends).any(|(branch, &end)| branch.last().is_some_and(|tip| tip.height() >= end))
        {
            let lost = self.cut(|index, _| Some(ends[index]));
            for (_, peer) in self.peers.iter_mut().filter(|(id, _)| crowded && lost.contains(id)) {
                peer.header_rest.pause(peer.shunned.ends(now.instant).unwrap_or(now.instant + STANDBY.1));
            }
        }
        self.align_window();
        self.find_reach();
    }

    fn weigh_branches(&mut self, now: Now) -> Vec<Option<Support>> {
        let ours = rank(&self.tip);
        let mut all: Vec<Option<Support>> = vec![None; self.branches.0.len()];
        for peer in self.peers.values_mut() {
            if peer.reading.is_none()
                && let Some((_, claimed)) = self.branches.find(peer.claim)
                && peer.shown.as_ref().is_none_or(|shown| claimed.is_better_than(shown))
            {
                peer.show(claimed.clone());
            }
            for (tip, rank) in peer.tips().filter(|&(_, rank)| rank > ours) {
                let Some(index) = self.branches.position(head(tip)) else { continue };
                let target = Target { tip: head(tip), rank, credible: peer.is_credible(now.instant) };
                let offer = (!peer.shunned.holds(now.instant), target);
                let support = all[index].get_or_insert(Support { best: offer, end: Height(0), unblemished: false });
                support.best = std::cmp::max_by_key(support.best, offer, merit);
                support.end = support.end.max(tip.height().next());
                support.unblemished |= peer.stalled_since.is_none();
            }
        }
        all
    }

    /// Cuts branches at the heights that `at` gives. Returns the peers whose tips went with that.
    fn cut(&mut self, at: impl Fn(usize, &Branch) -> Option<Height>) -> Vec<ConnectionId> {
        let has = |branches: &Branches, tip: &Option<Link>| {
            tip.as_ref().is_some_and(|tip| branches.find(head(tip)).is_some())
        };
        let before: Vec<_> = self.peers.values().map(|peer| has(&self.branches, &peer.shown)).collect();
        for (index, branch) in self.branches.0.iter_mut().enumerate() {
            if let Some(height) = at(index, branch) {
                branch.cut(height);
            }
        }
        self.branches.0.retain(|branch| branch.len() > 0);
        let mut lost = Vec::new();
        for ((&id, peer), had) in self.peers.iter_mut().zip(before) {
            peer.more |= std::mem::take(&mut peer.done_on_trust);
            if !has(&self.branches, &peer.earlier) {
                peer.earlier = None;
            }
            if had && !has(&self.branches, &peer.shown) {
                peer.lose_track();
                lost.push(id);
            }
        }
        lost
    }

    /// The peers that stand for `block` or a descendant.
    fn backers(&self, block: Head) -> Vec<ConnectionId> {
        let backs = |peer: &Peer| peer.tips().any(|(tip, _)| self.branches.descends(tip, block));
        self.peers.iter().filter(|(_, peer)| backs(peer)).map(|(&id, _)| id).collect()
    }

    /// Drops an invalid block with its descendants, for good and at the cost of those who offered it.
    pub(super) fn condemn(&mut self, block: Head, reason: &str, now: Now) {
        self.invalid.insert(block.hash);
        for peer in self.backers(block) {
            self.penalize(peer, INVALID_POINTS, format!("its block {} is invalid: {reason}", block.hash));
        }
        self.abandon(block, reason, now);
    }

    /// Drops a block with its descendants. Its peers are asked again after a while.
    pub(super) fn abandon(&mut self, block: Head, reason: &str, now: Now) {
        let parent = self.branches.find(block).and_then(|(_, link)| {
            let parent = Head { height: Height(block.height.0.saturating_sub(1)), hash: link.header.parent };
            self.known(parent)
        });
        let lost = self.cut(|_, branch| branch.find(block).map(|_| block.height));
        for (_, peer) in self.peers.iter_mut().filter(|(id, _)| lost.contains(id)) {
            peer.header_rest.strike(LONG_REST, now.instant);
            peer.refuse(reason);
            // The blocks before it may be good, and may be all that this peer really has.
            peer.shown.clone_from(&parent);
        }
        if self.window.has(block) {
            self.window.retain(|kept| kept.height < block.height);
        }
        self.retarget = true;
    }

    /// `block` was imported, so those who stand for it did not withhold it.
    pub(super) fn trust_again(&mut self, block: Head) {
        for peer in self.peers.values_mut().filter(|peer| peer.shunned.has_strikes()) {
            if peer.tips().any(|(tip, _)| self.branches.descends(tip, block)) {
                (peer.shunned, peer.stalled_since) = (Backoff::default(), None);
            }
        }
    }

    /// The target's branch, and the first height in it that is neither stored nor being imported.
    fn way(&self) -> Option<(&Branch, Height, Height)> {
        let tip = self.target.as_ref()?.tip;
        let (branch, _) = self.branches.find(tip)?;
        let importing = self.importing.as_ref().map_or(&[][..], |(_, links)| links);
        let shared = &importing[..importing.partition_point(|link| branch.find(head(link)).is_some())];
        Some((branch, shared.last().map_or(branch.first()?.height(), |link| link.height().next()), tip.height))
    }

    /// Drops from the window what is not on the way to the target.
    fn align_window(&mut self) {
        let first = self.window.first().map(|first| first.height);
        let way = self.way().filter(|&(_, start, _)| first == Some(start)).map(|(.., end)| end);
        let branch = self.target.as_ref().and_then(|target| self.branches.find(target.tip)).map(|(branch, _)| branch);
        let on_way = |block: Head| {
            way.zip(branch).is_some_and(|(end, branch)| block.height <= end && branch.find(block).is_some())
        };
        if self.window.retain(on_way) {
            // Peers were right not to have the blocks of a branch that was never theirs.
            for peer in self.peers.values_mut().filter(|peer| !peer.shunned.has_strikes()) {
                peer.body_rest = Backoff::default();
            }
        }
    }

    /// Works out how much of the way each peer has. One that is still being read gets the benefit of its claim.
    fn find_reach(&mut self) {
        let Some((way, _)) = self.target.as_ref().and_then(|target| self.branches.find(target.tip)) else { return };
        for peer in self.peers.values_mut() {
            let shared = |tip: &Link| match way.find(head(tip)) {
                Some(_) => Some(tip.height()),
                None => Some(self.branches.find(head(tip))?.0.common_height(way)?.min(tip.height())),
            };
            let claimed = (peer.is_unfinished() && peer.shown.is_some()).then_some(peer.claim.height);
            peer.reach = peer.tips().filter_map(|(tip, _)| shared(tip)).chain(claimed).max().unwrap_or_default();
        }
    }

    pub(super) fn fill_window(&mut self, now: Now) {
        let Some((branch, start, end)) = self.way() else { return };
        let heights = self.window.end().unwrap_or(start).0..=end.0;
        let links: Vec<Link> =
            heights.take(self.window.free_slots()).filter_map(|height| branch.at(Height(height)).cloned()).collect();
        if links.is_empty() {
            return;
        }
        links.into_iter().for_each(|link| self.window.open(link));
        for block in self.announced.clone() {
            self.receive(&Object::Block(block), now);
        }
    }

    pub(super) fn watch_target(&mut self, now: Now) {
        let Some((block, bytes)) = self.window.awaited() else {
            self.watch = None;
            return;
        };
        let able = self.peers.values().filter(|peer| peer.serves().contains(&block.height));
        // Timeouts count as latency, which must not buy time for a peer that has never sent any of a block.
        let latency =
            |peer: &Peer| if peer.requests.has_delivered() { peer.latency() } else { peer.header_latency.get() };
        let patience = able.filter_map(latency).min().map_or(BODY_TIMEOUT, |latency| latency * 6);
        let patience = patience.clamp(MIN_PATIENCE, BODY_TIMEOUT);
        let at = now.instant;
        let fresh = Watch { block, since: at, bytes, last_progress: at, deadline: at };
        let mut watch = self.watch.take().filter(|watch| watch.block == block).unwrap_or(fresh);
        if bytes > watch.bytes {
            (watch.bytes, watch.last_progress) = (bytes, at);
        }
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_RATE);
        let deadline = watch.last_progress.min(watch.since + earned) + patience;
        // Patience shrinks when a quick peer turns up, which should not put the deadline in the past.
        if deadline > at {
            watch.deadline = deadline;
        }
        self.wake_at([Some(watch.deadline)]);
        self.watch = Some(watch);
    }

    pub(super) fn expire_watch(&mut self, now: Now) {
        let Some(watch) = self.watch.take_if(|watch| watch.deadline <= now.instant) else { return };
        if now.instant > watch.deadline + OUR_OWN_DELAY {
            return;
        }
        let (backers, mut withholders) = (self.backers(watch.block), Vec::new());
        for (id, peer) in &mut self.peers {
            if !backers.contains(id) {
                // Its own branch may have hidden behind this one's locators.
                peer.more |= std::mem::take(&mut peer.done_on_trust);
                continue;
            }
            let again = peer.shunned.has_strikes() && !peer.shunned.holds(now.instant);
            if again && peer.body_rest.has_strikes() && peer.serves().contains(&watch.block.height) {
                withholders.push(*id);
            }
            peer.shunned.strike(SHUN, now.instant);
            peer.stalled_since.get_or_insert(now.instant);
            peer.earlier.take_if(|tip| self.branches.descends(tip, watch.block));
        }
        for peer in withholders {
            self.penalize(peer, USELESS_POINTS, format!("it withholds the block {} that it offered", watch.block.hash));
        }
    }
}
