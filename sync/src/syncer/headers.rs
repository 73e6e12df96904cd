//! Whom we ask for headers, and from where.
//!
//! Every peer is asked until it says "no more", always from the top of our path. So peers race: the one whose reply
//! brings something new is asked again at once, and one whose reply we already had goes on standby, with a small
//! request now and then. When the leader slows down or stops, one of those brings something new, and its sender leads.
//! No timeout has to pass for that.

use std::cmp::Reverse;
use std::ops::Bound;

use animesh_wire::limits::MAX_HEADERS;
use animesh_wire::{ConnectionId, Hash, Head, Height, Message};

use super::Syncer;
use crate::branch::head;
use crate::peer::{Ask, Peer, Start};
use crate::tuning::{HEADERS_PER_ASK, HEADERS_PER_PROBE, OUR_OWN_DELAY, POLL_INTERVAL, REST, SILENT_POINTS};
use crate::{Action, ChainView, Now, PeerSync, locator};

impl<C: ChainView> Syncer<C> {
    pub(super) fn ask_for_headers(&mut self, now: Now) {
        let mut peers = std::mem::take(&mut self.peers);
        for (&id, peer) in peers.iter_mut().filter(|(_, peer)| peer.is_unfinished()) {
            while !peer.header_rest.holds(now.instant)
                && let Some(message) = self.next_ask(peer, now)
            {
                self.actions.push_back(Action::Send(id, message));
            }
            self.wake_at([peer.header_deadline(), peer.header_rest.ends(now.instant)]);
        }
        for peer in peers.values() {
            self.wake_at([peer.early.map(|(_, at)| at), peer.inquiry.as_ref().map(|(_, at)| *at)]);
        }
        self.poll.0 = (!peers.is_empty()).then(|| self.poll.0.unwrap_or(now.instant + POLL_INTERVAL));
        self.wake_at([self.poll.0]);
        self.peers = peers;
    }

    fn next_ask(&self, peer: &mut Peer, now: Now) -> Option<Message> {
        // Room for every open request, this one, and what a second reading holds back.
        let room = peer.shown.as_ref().map_or(usize::MAX, |shown| self.branches.room_after(head(shown)));
        if room < (peer.asks.len() + 2) * MAX_HEADERS {
            return None;
        }
        let cursor = peer.cursor().map(|link| head(link));
        let (locators, start, max) = if peer.asks.is_empty() {
            let max = match peer.depth {
                0 => HEADERS_PER_PROBE,
                _ if peer.by_height => HEADERS_PER_ASK,
                _ => MAX_HEADERS as u64,
            };
            let locators = self.locators(cursor, peer.reading.is_some());
            let from = cursor.filter(|cursor| locators.first() == Some(&cursor.hash));
            peer.asked_to = from.map(|from| Height(from.height.0 + max));
            peer.more = false;
            peer.done_on_trust = self.target.is_some();
            (locators.clone(), Start::Locators(locators), max)
        } else {
            let may_pipeline = peer.by_height && peer.asks.len() < peer.depth;
            let from = peer.asked_to.filter(|&from| may_pipeline && from < peer.claim.height)?;
            peer.asked_to = Some(Height(from.0 + HEADERS_PER_ASK));
            (vec![locator::by_height(from), cursor?.hash], Start::Height(from), HEADERS_PER_ASK)
        };
        peer.asks.push_back(Ask { at: now.instant, top: self.top().hash, start });
        Some(Message::GetHeaders { locators, stop: None, max: max as i32 })
    }

    /// The end of our path: the target, or else our best block.
    pub(super) fn top(&self) -> Head {
        self.target.as_ref().map_or(head(&self.tip), |target| target.tip)
    }

    /// Samples of our path from the top down. A peer's cursor comes first if it is on a way of its own.
    fn locators(&self, cursor: Option<Head>, reading: bool) -> Vec<Hash> {
        let branch = self.target.as_ref().and_then(|target| self.branches.find(target.tip)).map(|(branch, _)| branch);
        let in_branch = |height| branch.and_then(|branch| branch.at(height)).map(|link| head(link));
        let on_path = |height| in_branch(height).or_else(|| self.locator.at_or_below(height));
        // A stored cursor needs no such place: the samples above it are on the peer's chain only if they follow it.
        let is_rival = |cursor: Head| self.branches.find(cursor).is_some() && in_branch(cursor.height) != Some(cursor);
        let own_way = cursor.filter(|&cursor| reading || is_rival(cursor));
        let mut path: Vec<Head> = locator::heights(self.top().height).into_iter().filter_map(on_path).collect();
        path.extend([head(&self.tip)].into_iter().chain(cursor));
        path.retain(|&sample| Some(sample) != own_way);
        path.sort_by_key(|sample| (Reverse(sample.height), sample.hash));
        path.dedup();
        own_way.into_iter().chain(path).map(|sample| sample.hash).collect()
    }

    pub(super) fn expire_headers(&mut self, now: Now) {
        let due = |at: std::time::Instant| at <= now.instant;
        let (mut silent, mut ripe) = (Vec::new(), Vec::new());
        for (&id, peer) in &mut self.peers {
            if let Some(deadline) = peer.header_deadline().filter(|&deadline| due(deadline)) {
                // One lost reply is bad luck.
                if peer.header_rest.has_strikes() && now.instant < deadline + OUR_OWN_DELAY {
                    silent.push(id);
                    peer.sync = PeerSync::Pending;
                }
                if let Some((ask, mean)) = peer.asks.front().zip(peer.header_latency.get()) {
                    peer.header_latency.record((now.instant - ask.at).max(mean));
                }
                peer.asks.clear();
                (peer.more, peer.leads, peer.depth) = (true, false, 1);
                peer.header_rest.strike(REST, now.instant);
            }
            if peer.inquiry.take_if(|(_, deadline)| due(*deadline)).is_some() {
                peer.more = true;
            }
            if let Some((header, _)) = peer.early.take_if(|(_, at)| due(*at)) {
                peer.more = true;
                ripe.push((id, header));
            }
        }
        for id in silent {
            self.penalize(id, SILENT_POINTS, "it does not answer requests for headers");
        }
        for (id, header) in ripe {
            self.on_announcement(id, header, now);
        }
        if self.poll.0.take_if(|at| due(*at)).is_some() {
            self.poll_next_peer();
        }
    }

    fn poll_next_peer(&mut self) {
        let later = self.peers.range((Bound::Excluded(self.poll.1), Bound::Unbounded));
        let next: Option<ConnectionId> = later.chain(&self.peers).map(|(&id, _)| id).next();
        if let Some((id, peer)) = next.and_then(|id| Some((id, self.peers.get_mut(&id)?))) {
            peer.more = true;
            self.poll.1 = id;
        }
    }
}
