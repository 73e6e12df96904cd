//! The figures that users see. `syncing` rests on proven work and on blocks that arrive; only the estimate of where
//! the download will end listens to what peers claim.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use animesh_chain::HeaderInfo;
use animesh_wire::Height;

use crate::branch::{Rank, rank};
use crate::peer::{Peer, Peers};
use crate::tree::HeaderTree;
use crate::tuning::NEAR_TIP;
use crate::{Now, PeerSync, Status};

/// The rate is the mean over the last few imports that are at least this far apart.
const SAMPLE_EVERY: Duration = Duration::from_secs(1);
const SAMPLES: usize = 10;

pub(crate) struct Progress {
    pub status: Status,
    pub was_caught_up: bool,
    /// Those imported since the start.
    pub blocks: u64,
    /// Moments of this download, and `blocks` at each.
    samples: VecDeque<(Instant, u64)>,
}

impl Progress {
    pub fn new(height: Height) -> Self {
        let status = Status { syncing: false, height, target: height, blocks_per_second: 0.0, out_of_reach: None };
        Self { status, was_caught_up: false, blocks: 0, samples: VecDeque::new() }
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

    pub fn update(&mut self, peers: &mut Peers, tree: &HeaderTree, now: Now) {
        for peer in peers.values_mut() {
            let is_done = |peer: &Peer| !peer.is_unfinished() && !is_held_back(peer, tree.tip.height());
            if peer.sync != PeerSync::CaughtUp && is_done(peer) && better_height(peer, rank(&tree.tip)).is_none() {
                peer.sync = PeerSync::CaughtUp;
            }
            self.was_caught_up |= peer.sync == PeerSync::CaughtUp;
        }
        let height = tree.tip.height();
        // A download that has begun lasts to its end. Short of that, a few blocks are not worth the word.
        let near = if self.status.syncing { 0 } else { NEAR_TIP };
        let proven = tree.target.filter(|target| {
            let left = tree.target_branch().and_then(|branch| branch.first());
            let left = left.map_or(0, |first| target.tip.height.next().0 - first.height().0);
            left > near && target.credible
        });
        // Between two replies from a distant peer, everything that we know of may be imported.
        let is_receiving = peers.values().any(|peer| {
            peer.leads && peer.is_credible(now.instant) && peer.claim.height.0 > height.0.saturating_add(NEAR_TIP)
        });
        let target = (proven.is_some() || is_receiving).then(|| {
            let syncing = peers.values().filter(|peer| peer.is_unfinished() && peer.shown.is_some());
            let mut claims: Vec<Height> =
                syncing.map(|peer| peer.claim.height).filter(|&claim| claim >= tree.top().height).collect();
            claims.sort_unstable();
            claims.get(claims.len().saturating_sub(1) / 2).copied().unwrap_or(tree.top().height)
        });
        if target.is_none() {
            self.samples.clear();
            self.status.blocks_per_second = 0.0;
        } else if self.samples.is_empty() {
            self.samples.push_back((now.instant, self.blocks));
        }
        let out_of_reach = tree.target.filter(|target| !target.credible).map(|target| target.tip.height);
        let (syncing, target) = (target.is_some(), target.unwrap_or(height).max(height));
        self.status = Status { syncing, height, target, out_of_reach, ..self.status };
    }
}

/// How our chain stands to a peer's.
pub(crate) fn peer_sync(peer: &Peer, tip: &HeaderInfo, now: Instant) -> PeerSync {
    let is_pruned = *peer.serves().start() > tip.height().next();
    match better_height(peer, rank(tip)).filter(|_| !peer.is_credible(now)) {
        Some(height) if is_pruned => PeerSync::Pruned(height),
        Some(height) => PeerSync::Withheld(height),
        None if is_held_back(peer, tip.height()) => PeerSync::AheadOfClock,
        None => peer.sync.clone(),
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
