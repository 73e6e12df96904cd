//! Whom we ask for headers, and from where.
//!
//! Every peer is asked until it says "no more", always from the top of our path. So peers race: the one whose reply
//! brings something new is asked again at once, and one whose reply we already had goes on standby, with a small
//! request now and then. When the leader slows down or stops, one of those brings something new, and its sender leads.
//! No timeout has to pass for that.

use std::cmp::Reverse;
use std::ops::Bound;
use std::time::Instant;

use animesh_wire::limits::MAX_HEADERS;
use animesh_wire::{ConnectionId, Hash, Head, Header, Height, Message};

use crate::action::{Now, Outbox, PeerSync};
use crate::branch::head;
use crate::locator::{self, Locator};
use crate::peer::{HeaderRequest, Peer, Peers, Start};
use crate::tree::HeaderTree;
use crate::tuning::{BACKOFF, HEADERS_PER_PROBE, HEADERS_PER_REQUEST, LATE_TIMER, POLL_INTERVAL, SILENT_POINTS};

pub(crate) struct HeaderRequester {
    locator: Locator,
    /// When a peer is next polled for new headers, and who was last.
    poll_at: Option<Instant>,
    last_polled: ConnectionId,
}

impl HeaderRequester {
    pub fn new(locator: Locator) -> Self {
        Self { locator, poll_at: None, last_polled: ConnectionId(0) }
    }

    pub fn on_tip(&mut self, locator: Locator) {
        (self.locator, self.poll_at) = (locator, None);
    }

    pub fn request(&mut self, peers: &mut Peers, tree: &HeaderTree, out: &mut Outbox, now: Now) {
        for (&id, peer) in peers.iter_mut().filter(|(_, peer)| peer.is_unfinished()) {
            while !peer.header_backoff.is_active(now.instant)
                && let Some(message) = self.next_request(peer, tree, now)
            {
                out.send(id, message);
            }
            out.wake_at([peer.header_deadline(), peer.header_backoff.ends(now.instant)]);
        }
        for peer in peers.values() {
            out.wake_at([peer.early.map(|(_, at)| at), peer.inv_request.as_ref().map(|(_, at)| *at)]);
        }
        self.poll_at = (!peers.is_empty()).then(|| self.poll_at.unwrap_or(now.instant + POLL_INTERVAL));
        out.wake_at([self.poll_at]);
    }

    fn next_request(&self, peer: &mut Peer, tree: &HeaderTree, now: Now) -> Option<Message> {
        // Room for every open request, this one, and what a redownload holds back.
        let room = peer.shown.as_ref().map_or(usize::MAX, |shown| tree.branches.room_after(head(shown)));
        if room < (peer.in_flight.len() + 2) * MAX_HEADERS {
            return None;
        }
        let cursor = peer.cursor().map(|info| head(info));
        let (locators, start, max) = if peer.in_flight.is_empty() {
            let max = match peer.depth {
                0 => HEADERS_PER_PROBE,
                _ if peer.by_height => HEADERS_PER_REQUEST,
                _ => MAX_HEADERS as u64,
            };
            let locators = self.locators(tree, cursor, peer.low_work.is_some());
            let from = cursor.filter(|cursor| locators.first() == Some(&cursor.hash));
            peer.requested_to = from.map(|from| Height(from.height.0 + max));
            peer.more = false;
            peer.done_provisionally = tree.target.is_some();
            (locators.clone(), Start::Locators(locators), max)
        } else {
            let may_pipeline = peer.by_height && peer.in_flight.len() < peer.depth;
            let from = peer.requested_to.filter(|&from| may_pipeline && from < peer.claim.height)?;
            peer.requested_to = Some(Height(from.0 + HEADERS_PER_REQUEST));
            (vec![locator::by_height(from), cursor?.hash], Start::Height(from), HEADERS_PER_REQUEST)
        };
        peer.in_flight.push_back(HeaderRequest { at: now.instant, top: tree.top().hash, start });
        Some(Message::GetHeaders { locators, stop: None, max: max as i32 })
    }

    /// Samples of our path from the top down. A peer's cursor comes first if it is on a fork of its own.
    fn locators(&self, tree: &HeaderTree, cursor: Option<Head>, low_work: bool) -> Vec<Hash> {
        let branch = tree.target_branch();
        let in_branch = |height| branch.and_then(|branch| branch.at(height)).map(|info| head(info));
        let on_path = |height| in_branch(height).or_else(|| self.locator.at_or_below(height));
        // A stored cursor needs no such place: the samples above it are on the peer's chain only if they follow it.
        let is_rival = |cursor: Head| tree.branches.find(cursor).is_some() && in_branch(cursor.height) != Some(cursor);
        let own_fork = cursor.filter(|&cursor| low_work || is_rival(cursor));
        let mut path: Vec<Head> = locator::heights(tree.top().height).into_iter().filter_map(on_path).collect();
        path.extend([head(&tree.tip)].into_iter().chain(cursor));
        path.retain(|&sample| Some(sample) != own_fork);
        path.sort_by_key(|sample| (Reverse(sample.height), sample.hash));
        path.dedup();
        own_fork.into_iter().chain(path).map(|sample| sample.hash).collect()
    }

    /// Returns the headers that are no longer ahead of our clock, with their senders.
    pub fn expire(&mut self, peers: &mut Peers, out: &mut Outbox, now: Now) -> Vec<(ConnectionId, Header)> {
        let due = |at: Instant| at <= now.instant;
        let mut ready = Vec::new();
        for (&id, peer) in peers.iter_mut() {
            if let Some(deadline) = peer.header_deadline().filter(|&deadline| due(deadline)) {
                // One lost reply is bad luck.
                if peer.header_backoff.has_failed() && now.instant < deadline + LATE_TIMER {
                    out.penalize(id, SILENT_POINTS, "it does not answer requests for headers");
                    peer.sync = PeerSync::Pending;
                }
                if let Some((request, mean)) = peer.in_flight.front().zip(peer.header_latency.get()) {
                    peer.header_latency.record((now.instant - request.at).max(mean));
                }
                peer.in_flight.clear();
                (peer.more, peer.leads, peer.depth) = (true, false, 1);
                peer.header_backoff.fail(BACKOFF, now.instant);
            }
            if peer.inv_request.take_if(|(_, deadline)| due(*deadline)).is_some() {
                peer.more = true;
            }
            if let Some((header, _)) = peer.early.take_if(|(_, at)| due(*at)) {
                peer.more = true;
                ready.push((id, header));
            }
        }
        if self.poll_at.take_if(|at| due(*at)).is_some() {
            let later = peers.range((Bound::Excluded(self.last_polled), Bound::Unbounded));
            if let Some((&id, _)) = later.chain(peers.iter()).next() {
                peers.entry(id).and_modify(|peer| peer.more = true);
                self.last_polled = id;
            }
        }
        ready
    }
}
