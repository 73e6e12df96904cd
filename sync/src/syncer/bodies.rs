//! Who is asked for which part of the window, and what happens when it does not come.
//!
//! The earliest missing parts go to the quickest peers that have room. A request that is much older than another peer
//! would have needed is put to that one too, long before it times out. Nothing is asked for that the window has no room
//! for, so a slow disk leaves peers idle and never late.

use std::time::Duration;

use animesh_wire::limits::MAX_GETDATA;
use animesh_wire::{ConnectionId, Hash, Kind, Message, Object, Want};

use super::Syncer;
use crate::peer::Peer;
use crate::tuning::{
    MAX_VERIFY_JOBS, MIN_TAKEOVER, NEAR_TIP, OUR_OWN_DELAY, REST, SILENT_POINTS, URGENT_VERIFY_BATCH, VERIFY_BATCH,
};
use crate::{Action, ChainView, Now};

impl<C: ChainView> Syncer<C> {
    pub(super) fn ask_for_bodies(&mut self, now: Now) {
        if let Some(first) = self.window.first() {
            let useful = |peer: &Peer| peer.reach >= first.height && !peer.body_rest.holds(now.instant);
            let mut able: Vec<(Duration, ConnectionId)> = (self.peers.iter().filter(|(_, peer)| useful(peer)))
                .map(|(&id, peer)| (peer.latency().unwrap_or(Duration::MAX), id))
                .collect();
            able.sort_unstable();
            self.assign(&able, now);
            if self.take_over(&able, now) {
                self.assign(&able, now);
                self.take_over(&able, now);
            }
        }
        let timers =
            |peer: &Peer| [peer.requests.deadline(), peer.body_rest.ends(now.instant), peer.shunned.ends(now.instant)];
        let next = self.peers.values().flat_map(timers).flatten().min();
        self.wake_at([next]);
    }

    /// Hands out requests in turns, until no peer has room or nothing is left.
    fn assign(&mut self, able: &[(Duration, ConnectionId)], now: Now) {
        let mut turn: Vec<ConnectionId> = able.iter().map(|&(_, id)| id).collect();
        while !turn.is_empty() {
            turn.retain(|&id| self.ask(id, now).is_some());
        }
    }

    fn ask(&mut self, id: ConnectionId, now: Now) -> Option<()> {
        let peer = self.peers.get_mut(&id)?;
        let bytes = peer.requests.room()?;
        // Lists come first, since they tell what else there is to ask for; shares are few and small.
        let kinds = [(Kind::BLOCK, peer.blocks_per_ask), (Kind::SHARE, MAX_GETDATA), (Kind::TX, MAX_GETDATA)];
        let (kind, (ids, item_bytes)) = kinds.into_iter().find_map(|(kind, count)| {
            Some((kind, self.window.assign(kind, peer.serves(), (bytes, count), |id| peer.requests.has_asked(id))?))
        })?;
        let hashes: Vec<Hash> = ids.iter().map(|&(_, hash)| hash).collect();
        peer.requests.add(ids, item_bytes, now.instant);
        let message = match kind {
            Kind::BLOCK => Message::GetBlocks { max: hashes.len() as i32, hashes },
            _ => Message::GetData { kind, hashes, want: Want::ALL },
        };
        self.actions.push_back(Action::Send(id, message));
        Some(())
    }

    /// Frees the requests that another peer would have answered three times over. While all others are busy, a peer
    /// also gets twice its usual time: it adds to our speed, however slow it is. Returns whether any were freed.
    fn take_over(&mut self, able: &[(Duration, ConnectionId)], now: Now) -> bool {
        let relief = able.iter().filter_map(|&(latency, id)| {
            let requests = &self.peers.get(&id)?.requests;
            (latency < Duration::MAX && !requests.is_behind()).then_some((latency, id, requests.is_idle()))
        });
        let relief: Vec<_> = relief.collect();
        let idle = relief.iter().find(|&&(.., idle)| idle);
        let (mut freed, mut next) = (false, Vec::new());
        for (id, peer) in &mut self.peers {
            let Some(oldest) = peer.requests.oldest_kept() else { continue };
            let Some(&(quickest, ..)) = relief.iter().find(|(_, other, _)| other != id) else { continue };
            let if_busy = (quickest * 3).max(peer.requests.latency.get().unwrap_or_default() * 2);
            let wait = idle.map_or(if_busy, |&(latency, ..)| if_busy.min(latency * 3)).max(MIN_TAKEOVER);
            if oldest + wait <= now.instant {
                self.window.unassign(peer.requests.release(now.instant.checked_sub(wait).unwrap_or(oldest)));
                freed = true;
            }
            next.push(peer.requests.oldest_kept().map(|oldest| oldest + wait));
        }
        self.wake_at(next);
        freed
    }

    pub(super) fn expire_bodies(&mut self, now: Now) {
        let mut silent = Vec::new();
        for (&id, peer) in &mut self.peers {
            let Some(deadline) = peer.requests.deadline().filter(|&deadline| deadline <= now.instant) else { continue };
            if peer.requests.is_silent() && peer.body_rest.has_strikes() && now.instant < deadline + OUR_OWN_DELAY {
                silent.push(id);
            }
            self.window.unassign(peer.requests.give_up(now.instant));
            peer.body_rest.strike(REST, now.instant);
        }
        for id in silent {
            self.penalize(id, SILENT_POINTS, "it does not answer requests for blocks and their contents");
        }
    }

    /// Returns whether we asked this peer for it. It is used either way.
    pub(super) fn on_part(&mut self, from: ConnectionId, kind: Kind, object: &Object, now: Now) -> bool {
        let Some(peer) = self.peers.get_mut(&from) else { return false };
        let asked = peer.requests.answer(&(kind, object.id()), object.size(), now.instant);
        if asked && kind != Kind::BLOCK && !peer.body_rest.holds(now.instant) && !peer.requests.is_behind() {
            peer.body_rest.forgive();
        }
        self.receive(object, now);
        self.has_delivery |= asked;
        asked
    }

    pub(super) fn receive(&mut self, object: &Object, now: Now) {
        if let Err(condemned) = self.window.receive(object, &self.chain) {
            self.condemn(condemned.block, &condemned.reason, now);
        }
    }

    /// Returns whether it answered anything of ours.
    pub(super) fn on_not_found(&mut self, from: ConnectionId, kind: Kind, hashes: &[Hash], now: Now) -> bool {
        let Some(peer) = self.peers.get_mut(&from) else { return false };
        let ids = hashes.iter().map(|&hash| (kind, hash));
        let ours: Vec<_> = ids.filter(|id| peer.requests.answer(id, 0, now.instant)).collect();
        if ours.iter().any(|id| self.window.misses(id)) {
            peer.body_rest.strike(REST, now.instant);
        }
        let answered = !ours.is_empty();
        self.window.unassign(ours);
        answered
    }

    pub(super) fn verify(&mut self) {
        let urgent = self.top().height.0 <= self.tip.height().0 + NEAR_TIP;
        while self.verifying.len() < MAX_VERIFY_JOBS {
            let batch = self.window.take_unverified(if urgent { URGENT_VERIFY_BATCH } else { VERIFY_BATCH });
            if batch.is_empty() {
                break;
            }
            let job = self.next_job();
            self.verifying.insert(job, batch.iter().map(|(place, tx)| (*place, tx.hash())).collect());
            self.actions.push_back(Action::Verify { job, txs: batch.into_iter().map(|(_, tx)| tx).collect(), urgent });
        }
    }

    pub(super) fn import(&mut self) {
        if let Some((links, blocks)) = self.window.take_whole() {
            let job = self.next_job();
            self.importing = Some((job, links));
            self.actions.push_back(Action::Import { job, blocks });
        }
    }
}
