//! Who is asked for which part of the window, and what happens when it does not come.
//!
//! The earliest missing parts go to the quickest peers that have room. A request that is much older than another peer
//! would have needed is put to that one too, long before it times out. Nothing is asked for that the window has no room
//! for, so a slow disk leaves peers idle and never late.

use std::collections::BTreeMap;
use std::time::Duration;

use animesh_wire::limits::MAX_GETDATA;
use animesh_wire::{ConnectionId, Hash, Kind, Message, Want};

use crate::action::{Action, JobId, Now, Outbox};
use crate::branch::HeaderRef;
use crate::peer::{Peer, Peers};
use crate::tree::HeaderTree;
use crate::tuning::{
    BACKOFF, LATE_TIMER, MAX_VERIFY_JOBS, MIN_TAKEOVER, NEAR_TIP, SILENT_POINTS, URGENT_VERIFY_BATCH, VERIFY_BATCH,
};
use crate::window::{Position, Window};

/// Peers with their latency, the quickest first.
type ByLatency = [(Duration, ConnectionId)];

pub(crate) struct Downloader {
    pub window: Window,
    pub verifying: BTreeMap<JobId, Vec<(Position, Hash)>>,
    pub importing: Option<(JobId, Vec<HeaderRef>)>,
    jobs: u64,
}

impl Downloader {
    pub fn new(window: Window) -> Self {
        Self { window, verifying: BTreeMap::new(), importing: None, jobs: 0 }
    }

    pub fn request(&mut self, peers: &mut Peers, out: &mut Outbox, now: Now) {
        if let Some(first) = self.window.first() {
            let useful = |peer: &Peer| peer.reach >= first.height && !peer.body_backoff.is_active(now.instant);
            let mut usable: Vec<(Duration, ConnectionId)> = (peers.iter().filter(|(_, peer)| useful(peer)))
                .map(|(&id, peer)| (peer.latency().unwrap_or(Duration::MAX), id))
                .collect();
            usable.sort_unstable();
            self.assign(&usable, peers, out, now);
            if self.take_over(&usable, peers, out, now) {
                self.assign(&usable, peers, out, now);
                self.take_over(&usable, peers, out, now);
            }
        }
        let timers = |peer: &Peer| {
            [peer.requests.deadline(), peer.body_backoff.ends(now.instant), peer.stalling.ends(now.instant)]
        };
        out.wake_at(peers.values().flat_map(timers));
    }

    /// Hands out requests round-robin, until no peer has room or nothing is left.
    fn assign(&mut self, usable: &ByLatency, peers: &mut Peers, out: &mut Outbox, now: Now) {
        let mut round: Vec<ConnectionId> = usable.iter().map(|&(_, id)| id).collect();
        while !round.is_empty() {
            round.retain(|&id| self.request_from(id, peers, out, now).is_some());
        }
    }

    fn request_from(&mut self, id: ConnectionId, peers: &mut Peers, out: &mut Outbox, now: Now) -> Option<()> {
        let peer = peers.get_mut(&id)?;
        let bytes = peer.requests.room()?;
        // Lists come first, since they tell what else there is to ask for; shares are few and small.
        let kinds = [(Kind::BLOCK, peer.blocks_per_request), (Kind::SHARE, MAX_GETDATA), (Kind::TX, MAX_GETDATA)];
        let (kind, (ids, item_bytes)) = kinds.into_iter().find_map(|(kind, count)| {
            Some((kind, self.window.assign(kind, peer.serves(), (bytes, count), |id| peer.requests.has_asked(id))?))
        })?;
        let hashes: Vec<Hash> = ids.iter().map(|&(_, hash)| hash).collect();
        peer.requests.add(ids, item_bytes, now.instant);
        let message = match kind {
            Kind::BLOCK => Message::GetBlocks { max: hashes.len() as i32, hashes },
            _ => Message::GetData {
                kind,
                hashes,
                want: Want { keys: kind != Kind::TX || !peer.omits_keys, ..Want::ALL },
            },
        };
        out.send(id, message);
        Some(())
    }

    /// Frees the requests that another peer would have answered three times over. While all others are busy, a peer
    /// also gets twice its usual time: it adds to our speed, however slow it is. Returns whether any were freed.
    fn take_over(&mut self, usable: &ByLatency, peers: &mut Peers, out: &mut Outbox, now: Now) -> bool {
        let alternatives = usable.iter().filter_map(|&(latency, id)| {
            let requests = &peers.get(&id)?.requests;
            (latency < Duration::MAX && !requests.is_behind()).then_some((latency, id, requests.is_idle()))
        });
        let alternatives: Vec<_> = alternatives.collect();
        let idle = alternatives.iter().find(|&&(.., idle)| idle);
        let mut freed = false;
        for (id, peer) in peers.iter_mut() {
            let Some(oldest) = peer.requests.oldest_kept() else { continue };
            let Some(&(quickest, ..)) = alternatives.iter().find(|(_, other, _)| other != id) else { continue };
            let if_busy = (quickest * 3).max(peer.requests.latency.get().unwrap_or_default() * 2);
            let wait = idle.map_or(if_busy, |&(latency, ..)| if_busy.min(latency * 3)).max(MIN_TAKEOVER);
            if oldest + wait <= now.instant {
                self.window.unassign(peer.requests.release(now.instant.checked_sub(wait).unwrap_or(oldest)));
                freed = true;
            }
            out.wake_at([peer.requests.oldest_kept().map(|oldest| oldest + wait)]);
        }
        freed
    }

    pub fn expire(&mut self, peers: &mut Peers, out: &mut Outbox, now: Now) {
        for (&id, peer) in peers.iter_mut() {
            let Some(deadline) = peer.requests.deadline().filter(|&deadline| deadline <= now.instant) else { continue };
            if peer.requests.is_silent() && peer.body_backoff.has_failed() && now.instant < deadline + LATE_TIMER {
                out.penalize(id, SILENT_POINTS, "it does not answer requests for blocks and their contents");
            }
            self.window.unassign(peer.requests.give_up(now.instant));
            peer.body_backoff.fail(BACKOFF, now.instant);
        }
    }

    /// Returns whether it answered anything of ours.
    pub fn on_not_found(&mut self, peer: &mut Peer, kind: Kind, hashes: &[Hash], now: Now) -> bool {
        let ids = hashes.iter().map(|&hash| (kind, hash));
        let ours: Vec<_> = ids.filter(|id| peer.requests.answer(id, 0, now.instant)).collect();
        if ours.iter().any(|id| self.window.misses(id)) {
            peer.body_backoff.fail(BACKOFF, now.instant);
        }
        let answered = !ours.is_empty();
        self.window.unassign(ours);
        answered
    }

    /// Hands what has arrived to the workers, and what is whole to the chain.
    pub fn start_jobs(&mut self, tree: &HeaderTree, out: &mut Outbox) {
        let urgent = tree.top().height.0 <= tree.tip.height().0 + NEAR_TIP;
        while self.verifying.len() < MAX_VERIFY_JOBS {
            let batch = self.window.take_unverified(if urgent { URGENT_VERIFY_BATCH } else { VERIFY_BATCH });
            if batch.is_empty() {
                break;
            }
            let job = self.next_job();
            self.verifying.insert(job, batch.iter().map(|(position, tx)| (*position, tx.hash())).collect());
            out.actions.push_back(Action::Verify { job, txs: batch.into_iter().map(|(_, tx)| tx).collect(), urgent });
        }
        if let Some((infos, blocks)) = self.window.take_whole() {
            let job = self.next_job();
            self.importing = Some((job, infos));
            out.actions.push_back(Action::Import { job, blocks });
        }
    }

    fn next_job(&mut self) -> JobId {
        self.jobs += 1;
        JobId(self.jobs)
    }
}
