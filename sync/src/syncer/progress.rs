//! The figures that users see. `syncing` rests on proven work and on blocks that arrive; only the estimate of where
//! the download will end listens to what peers claim.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_wire::{ConnectionId, Height};

use super::Syncer;
use crate::branch::{Rank, rank};
use crate::peer::Peer;
use crate::tuning::NEAR_TIP;
use crate::{ChainView, Now, PeerSync, Status};

/// The rate is the mean over the last few imports that are at least this far apart.
const SAMPLE_EVERY: Duration = Duration::from_secs(1);
const SAMPLES: usize = 10;

pub(super) struct Progress {
    status: Status,
    was_caught_up: bool,
    blocks: u64,
    /// Moments of this download, and `blocks` at each.
    samples: VecDeque<(Instant, u64)>,
}

impl Progress {
    pub fn new(height: Height) -> Self {
        let status = Status { syncing: false, height, target: height, blocks_per_second: 0.0, out_of_reach: None };
        Self { status, was_caught_up: false, blocks: 0, samples: VecDeque::new() }
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn imported(&mut self, blocks: usize, now: Instant) {
        if blocks == 0 {
            return;
        }
        self.blocks += blocks as u64;
        if let Some(&(since, before)) = self.samples.front().filter(|(since, _)| *since < now) {
            self.status.blocks_per_second = (self.blocks - before) as f64 / (now - since).as_secs_f64();
        }
        if self.samples.back().is_some_and(|&(at, _)| now >= at + SAMPLE_EVERY) {
            self.samples.push_back((now, self.blocks));
            self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
        }
    }

    fn update(&mut self, height: Height, target: Option<Height>, now: Instant) {
        if target.is_none() {
            self.samples.clear();
            self.status.blocks_per_second = 0.0;
        } else if self.samples.is_empty() {
            self.samples.push_back((now, self.blocks));
        }
        let target_height = target.unwrap_or(height).max(height);
        self.status = Status { syncing: target.is_some(), height, target: target_height, ..self.status };
    }
}

/// The height of the best header that `peer` has shown, if that leads to more work than `ours`.
fn better_height(peer: &Peer, ours: Rank) -> Option<Height> {
    peer.tips().filter(|&(_, rank)| rank > ours).map(|(tip, _)| tip.height()).max()
}

/// Whether a header of `peer` waits for our clock. Once the clock is put right, the block may come by another way.
fn is_held_back(peer: &Peer, ours: Height) -> bool {
    peer.early.is_some_and(|(header, _)| header.height > ours)
}

impl<C: ChainView> Syncer<C> {
    /// How our chain stands to each peer's.
    pub fn peer_syncs(&self, now: Instant) -> Vec<(ConnectionId, PeerSync)> {
        let state = |peer: &Peer| match better_height(peer, rank(&self.tip)) {
            Some(height) if !peer.is_credible(now) => match *peer.serves().start() > self.tip.height().next() {
                true => PeerSync::Pruned(height),
                false => PeerSync::Withheld(height),
            },
            _ if is_held_back(peer, self.tip.height()) => PeerSync::AheadOfClock,
            _ => peer.sync.clone(),
        };
        self.peers.iter().map(|(&id, peer)| (id, state(peer))).collect()
    }

    /// Whether we have caught up with any peer since the start.
    pub fn was_caught_up(&self) -> bool {
        self.progress.was_caught_up
    }

    /// Whether a peer has given us a block since the start.
    pub fn has_imported(&self) -> bool {
        self.progress.blocks > 0
    }

    pub(super) fn report(&mut self, now: Now) {
        for peer in self.peers.values_mut() {
            let is_done = |peer: &Peer| !peer.is_unfinished() && !is_held_back(peer, self.tip.height());
            if peer.sync != PeerSync::CaughtUp && is_done(peer) && better_height(peer, rank(&self.tip)).is_none() {
                peer.sync = PeerSync::CaughtUp;
            }
            self.progress.was_caught_up |= peer.sync == PeerSync::CaughtUp;
        }
        let height = self.tip.height();
        // A download that has begun lasts to its end. Short of that, a few blocks are not worth the word.
        let near = if self.progress.status.syncing { 0 } else { NEAR_TIP };
        let proven = self.target.as_ref().filter(|target| {
            let left = self.branches.find(target.tip).and_then(|(branch, _)| branch.first());
            let left = left.map_or(0, |first| target.tip.height.next().0 - first.height().0);
            left > near && target.credible
        });
        // Between two replies from a distant peer, everything that we know of may be imported.
        let fed = self.peers.values().any(|peer| {
            peer.leads && peer.is_credible(now.instant) && peer.claim.height.0 > height.0.saturating_add(NEAR_TIP)
        });
        let target = (proven.is_some() || fed).then(|| {
            let reading = self.peers.values().filter(|peer| peer.is_unfinished() && peer.shown.is_some());
            let mut claims: Vec<Height> =
                reading.map(|peer| peer.claim.height).filter(|&claim| claim >= self.top().height).collect();
            claims.sort_unstable();
            claims.get(claims.len().saturating_sub(1) / 2).copied().unwrap_or(self.top().height)
        });
        self.progress.update(height, target, now.instant);
        self.progress.status.out_of_reach =
            self.target.filter(|target| !target.credible).map(|target| target.tip.height);
    }
}
