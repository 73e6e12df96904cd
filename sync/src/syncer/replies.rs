//! Headers that arrive, asked for or announced. Each is judged by what it is, whatever the request was.

use std::sync::Arc;
use std::time::Duration;

use animesh_chain::{HeaderError, MAX_FUTURE_MS, is_from_the_future};
use animesh_wire::{Block, ConnectionId, Hash, Head, Header, Height, Kind, Message, Object, Want};

use super::Syncer;
use crate::branch::{HeaderRef, head, rank};
use crate::limits::{
    HEADER_TIMEOUT, MAX_ANNOUNCED, MAX_INV_BLOCKS, MAX_LOW_WORK_HEADERS, MAX_PRESYNCS, MAX_TIMEOUT,
    MIN_LOW_WORK_HEADERS,
};
use crate::low_work::{Abandoned, LowWorkChain};
use crate::peer::{HeaderRequest, Peer, Start};
use crate::tuning::{
    BACKOFF, HEADERS_PER_REQUEST, INVALID_POINTS, LONG_BACKOFF, MAX_HEADER_REQUESTS, STANDBY, USELESS_POINTS,
};
use crate::{ChainView, Now};

/// What a run of headers came to.
#[derive(PartialEq, Eq)]
enum Outcome {
    /// We had them all.
    Known,
    /// They are new, and are known to lead to more work than our chain has.
    Better,
    /// They are new, and do not lead to more work so far.
    LowWork,
    /// They run ahead of our clock.
    Early,
    /// We do not know the first one's parent.
    Unconnected,
    /// We cannot take them now, and nobody is at fault.
    Refused,
    /// They break a rule.
    Invalid(String),
}

impl<C: ChainView> Syncer<C> {
    /// Runs `act` with one peer taken out of the map, so that it may use both.
    fn with_peer<T: Default>(&mut self, id: ConnectionId, act: impl FnOnce(&mut Self, &mut Peer) -> T) -> T {
        let Some(mut peer) = self.peers.remove(&id) else { return T::default() };
        let result = act(self, &mut peer);
        self.peers.insert(id, peer);
        result
    }

    pub(super) fn on_headers(&mut self, from: ConnectionId, headers: &[Header], now: Now) {
        self.retarget = true;
        self.with_peer(from, |this, peer| {
            let request = peer.in_flight.pop_front();
            if let Some(request) = &request {
                peer.header_latency.record(now.instant - request.at);
                peer.requests.saw_round_trip(now.instant - request.at);
            }
            match (headers.last(), request) {
                (Some(&last), request) => this.on_reply(from, peer, headers, last, request, now),
                (None, Some(HeaderRequest { start: Start::Height(_), .. })) => {
                    (peer.more, peer.requested_to) = (true, None)
                }
                (None, Some(_)) => (peer.leads, peer.depth, peer.requested_to) = (false, 1, None),
                (None, None) => {}
            }
            this.redownload_if_better(peer);
        });
    }

    fn on_reply(
        &mut self,
        from: ConnectionId,
        peer: &mut Peer,
        headers: &[Header],
        last: Header,
        request: Option<HeaderRequest>,
        now: Now,
    ) {
        let before = peer.cursor().map(|info| rank(info));
        let outcome = self.take_headers(peer, headers, now);
        let advanced = peer.cursor().map(|info| rank(info)) > before;
        if advanced && request.is_some() {
            self.out.delivered(from);
        }
        if last.height > peer.claim.height {
            peer.claim = Head { height: last.height, hash: last.hash() };
        }
        let pipelined = match request.as_ref().map(|request| &request.start) {
            Some(Start::Height(height)) => {
                peer.by_height &= headers[0].height == height.next();
                true
            }
            _ => false,
        };
        let is_new = matches!(outcome, Outcome::Better | Outcome::LowWork);
        if !is_new || !advanced || headers.len() as u64 != HEADERS_PER_REQUEST {
            peer.requested_to = None;
        }
        peer.leads = outcome == Outcome::Better && headers.len() > 1;
        peer.more |= outcome != Outcome::Early;
        match outcome {
            Outcome::Better | Outcome::LowWork if advanced => {
                peer.depth = (peer.depth * 2).clamp(1, MAX_HEADER_REQUESTS);
                if outcome == Outcome::Better {
                    peer.header_backoff.reset();
                }
            }
            Outcome::Known if request.as_ref().is_some_and(|request| request.top != self.tree.top().hash) => {
                let round_trips = 2 * (1 + self.peers.len() as u32 / 4);
                let pause = peer.header_latency.get().unwrap_or_default().saturating_mul(round_trips);
                peer.header_backoff.pause(now.instant + pause.clamp(STANDBY.0, STANDBY.1));
                peer.depth = 0;
            }
            Outcome::Known if advanced => peer.depth = 1,
            Outcome::Early => {}
            // It followed a reply that was short, or a chain that has changed since.
            Outcome::Unconnected | Outcome::Known if pipelined => peer.depth = 1,
            Outcome::Unconnected | Outcome::Known | Outcome::Better | Outcome::LowWork => {
                let is_unrelated =
                    |start: &Start| matches!(start, Start::Locators(ours) if !ours.contains(&headers[0].parent));
                if outcome == Outcome::Unconnected && request.is_some_and(|request| is_unrelated(&request.start)) {
                    self.out.penalize(from, USELESS_POINTS, "it sent headers that follow none of our locators");
                }
                peer.header_backoff.fail(BACKOFF, now.instant);
            }
            Outcome::Refused => peer.header_backoff.fail(LONG_BACKOFF, now.instant),
            Outcome::Invalid(reason) => {
                peer.header_backoff.fail(LONG_BACKOFF, now.instant);
                self.out.penalize(from, INVALID_POINTS, reason);
            }
        }
    }

    /// Returns whether anything may follow from it. Most announcements are of a block that we have.
    pub(super) fn on_announcement(&mut self, from: ConnectionId, header: Header, now: Now) -> bool {
        let announced = Head { height: header.height, hash: header.hash() };
        let changed = self.with_peer(from, |this, peer| {
            peer.inv_request.take_if(|(hashes, _)| {
                hashes.retain(|&hash| hash != announced.hash);
                hashes.is_empty()
            });
            if let Some(info) = this.tree.known(announced) {
                return this.on_known_announcement(peer, info);
            }
            if peer.low_work.as_ref().is_some_and(|low_work| low_work.holds(announced)) {
                return false;
            }
            peer.claim = announced;
            // A presync is driven by requests alone, until it is at the peer's tip.
            if peer.low_work.as_ref().is_some_and(LowWorkChain::is_presynced) && peer.is_unfinished() {
                peer.more = true;
                return true;
            }
            match this.take_headers(peer, &[header], now) {
                Outcome::Unconnected => peer.more = true,
                Outcome::Invalid(reason) => this.out.penalize(from, INVALID_POINTS, reason),
                Outcome::Better => peer.header_backoff.reset(),
                Outcome::Known | Outcome::LowWork | Outcome::Early | Outcome::Refused => {}
            }
            this.redownload_if_better(peer);
            true
        });
        self.retarget |= changed;
        changed
    }

    fn on_known_announcement(&mut self, peer: &mut Peer, info: HeaderRef) -> bool {
        if peer.cursor().is_some_and(|cursor| !info.is_better_than(cursor)) {
            return false;
        }
        let in_branch = self.tree.branches.find(head(&info)).is_some();
        (peer.claim, peer.low_work) = (head(&info), None);
        peer.header_backoff.reset();
        peer.show(info);
        in_branch || self.tree.target.is_some()
    }

    pub(super) fn on_new_block(&mut self, from: ConnectionId, block: Block, now: Now) -> bool {
        let changed = self.on_announcement(from, *block.header(), now);
        if self.tree.find_stored(block.hash()).is_some() || self.tree.is_invalid(block.hash()) {
            return changed;
        }
        if self.announced.iter().all(|kept| kept.hash() != block.hash()) {
            self.announced.push_front(block.clone());
            self.announced.truncate(MAX_ANNOUNCED);
        }
        self.receive(&Object::Block(block), now);
        true
    }

    pub(super) fn on_inv(&mut self, from: ConnectionId, kind: Kind, hashes: &[Hash], now: Now) -> bool {
        let changed = self.with_peer(from, |this, peer| {
            let (mut unknown, mut changed) = (Vec::new(), hashes.len() > MAX_INV_BLOCKS);
            peer.more |= changed;
            for &hash in hashes.iter().rev().take(MAX_INV_BLOCKS).rev() {
                match this.tree.branches.find_recent(hash).cloned().or_else(|| this.tree.find_stored(hash)) {
                    Some(info) => changed |= this.on_known_announcement(peer, info),
                    None if this.tree.is_invalid(hash) || unknown.contains(&hash) => {}
                    None => unknown.push(hash),
                }
            }
            changed |= !unknown.is_empty();
            if let Some((asked, _)) = &peer.inv_request {
                peer.more |= unknown.iter().any(|hash| !asked.contains(hash));
            } else if !unknown.is_empty() {
                peer.inv_request = Some((unknown.clone(), now.instant + peer.header_latency.timeout(HEADER_TIMEOUT)));
                this.out.send(from, Message::GetData { kind, hashes: unknown, want: Want::ALL });
            }
            changed
        });
        self.retarget |= changed;
        changed
    }

    /// Validates a run of headers and puts it where it belongs. `peer` is out of the map.
    fn take_headers(&mut self, peer: &mut Peer, headers: &[Header], now: Now) -> Outcome {
        let outcome = self.place_headers(peer, headers, now);
        match &outcome {
            Outcome::Invalid(reason) => peer.refuse(reason),
            Outcome::Refused => {
                peer.refuse("it leaves ours below a block that a checkpoint, the depth limit or pruning has made final")
            }
            _ => {}
        }
        outcome
    }

    fn place_headers(&mut self, peer: &mut Peer, headers: &[Header], now: Now) -> Outcome {
        let named = |header: &Header| Head { height: header.height, hash: header.hash() };
        let (Some(first), Some(last)) = (headers.first(), headers.last()) else { return Outcome::Known };
        let parent = Head { height: Height(first.height.0.saturating_sub(1)), hash: first.parent };
        let redownloading = peer.low_work.as_ref().is_some_and(|low_work| low_work.proven().is_some());
        if !redownloading && let Some(info) = self.tree.known(named(last)) {
            peer.low_work = None;
            peer.show(info);
            return Outcome::Known;
        }
        let (parent, headers, continues) = match peer.low_work.as_mut().and_then(|low_work| low_work.rewind_to(parent))
        {
            Some(parent) => (parent, headers, true),
            None => {
                let known = self.tree.count_known(headers.iter().map(named));
                let parent = known.checked_sub(1).map_or(parent, |index| named(&headers[index]));
                if self.tree.is_invalid(parent.hash) {
                    return Outcome::Invalid(format!("it sent a child of the invalid block {}", parent.hash));
                }
                let Some(parent) = self.tree.known(parent) else { return Outcome::Unconnected };
                if parent.height() < self.chain.final_height() {
                    return Outcome::Refused;
                }
                (parent, &headers[known..], false)
            }
        };
        let (infos, early) = match self.validate(&parent, headers, now) {
            Ok(valid) => valid,
            Err(outcome) => return outcome,
        };
        if !continues && !infos.is_empty() {
            peer.show(parent.clone());
            peer.low_work = Some(LowWorkChain::new(parent));
        }
        let outcome = if infos.is_empty() { Outcome::Known } else { self.extend_low_work(peer, infos, now) };
        let Some(header) = early.filter(|_| !matches!(outcome, Outcome::Invalid(_))) else { return outcome };
        // It is looked at again now and then even if it is far ahead, since our clock may be put right.
        let wait = Duration::from_millis(header.timestamp - now.unix_ms - MAX_FUTURE_MS).min(MAX_TIMEOUT);
        if peer.early.is_none_or(|(waiting, _)| header.timestamp <= waiting.timestamp) {
            peer.early = Some((header, now.instant + wait));
        }
        Outcome::Early
    }

    /// The headers as children of `parent`, up to the first that is ahead of our clock, and that one.
    fn validate(
        &self,
        parent: &HeaderRef,
        headers: &[Header],
        now: Now,
    ) -> Result<(Vec<HeaderRef>, Option<Header>), Outcome> {
        let mut infos: Vec<HeaderRef> = Vec::with_capacity(headers.len());
        for &header in headers {
            if self.tree.is_invalid(header.hash()) {
                return Err(Outcome::Invalid(format!("it sent the header of the invalid block {}", header.hash())));
            }
            let info = infos.last().unwrap_or(parent).child(&self.network, header);
            let info = info.map_err(|rule| match rule {
                // Checkpoints are no part of a network's identity, so an honest peer may lack ours.
                HeaderError::Checkpoint(_) => Outcome::Refused,
                rule => Outcome::Invalid(format!("its header {} is invalid: {rule}", header.hash())),
            })?;
            if is_from_the_future(&header, now.unix_ms) {
                return Ok((infos, Some(header)));
            }
            infos.push(Arc::new(info));
        }
        Ok((infos, None))
    }

    /// Adds valid headers to the peer's low-work chain, and moves what that releases into a branch.
    fn extend_low_work(&mut self, peer: &mut Peer, infos: Vec<HeaderRef>, now: Now) -> Outcome {
        let Some(mut low_work) = peer.low_work.take() else { return Outcome::Known };
        let released = match low_work.extend(infos, rank(&self.tree.tip)) {
            Ok(released) => released,
            Err(Abandoned) => return Outcome::Refused,
        };
        let better = released.is_some() || low_work.proven().is_some();
        if let Some((parent, mut infos)) = released {
            // Another peer may have brought some of them while they were held.
            let known =
                self.tree.count_known(infos.iter().chain(low_work.held()).map(|info| head(info))).min(infos.len());
            let last_known = infos.drain(..known).next_back();
            let parent = last_known.as_ref().map_or(parent, |info| head(info));
            if let Some(info) = self.tree.branches.insert(parent, infos).or(last_known) {
                peer.show(info);
            }
            if peer.shown.as_ref() != Some(low_work.base()) {
                peer.more = true;
                return Outcome::Better;
            }
        }
        if low_work.buffered() > MIN_LOW_WORK_HEADERS {
            let others = self.peers.values().filter_map(|other| other.low_work.as_ref());
            if low_work.buffered() + others.clone().map(LowWorkChain::buffered).sum::<usize>() > MAX_LOW_WORK_HEADERS {
                self.make_room_for_presync(now);
                low_work.start_presync();
            }
        }
        peer.low_work = Some(low_work).filter(|low_work| !low_work.is_over());
        if better { Outcome::Better } else { Outcome::LowWork }
    }

    /// If there are too many presyncs, ends one that stands still, or else the one that has shown least work.
    /// Its peer starts again after a backoff.
    fn make_room_for_presync(&mut self, now: Now) {
        let work = |peer: &Peer| {
            let low_work = peer.low_work.as_ref().filter(|low_work| low_work.is_presynced())?;
            Some((
                peer.is_unfinished() && !peer.header_backoff.has_failed(),
                rank(low_work.proven().unwrap_or(low_work.tip())),
            ))
        };
        let mut long: Vec<_> = self.peers.values_mut().filter_map(|peer| Some((work(peer)?, peer))).collect();
        if long.len() >= MAX_PRESYNCS
            && let Some((_, weakest)) = long.iter_mut().min_by_key(|(work, _)| *work)
        {
            (weakest.low_work, weakest.requested_to) = (None, None);
            weakest.header_backoff.fail(LONG_BACKOFF, now.instant);
        }
    }

    /// Starts the redownload once the presync has got past all that we know of, or ends above our chain.
    fn redownload_if_better(&self, peer: &mut Peer) {
        let target = self.tree.target.as_ref().filter(|_| peer.is_unfinished()).map(|target| target.rank);
        let rival = target.unwrap_or(rank(&self.tree.tip)).max(rank(&self.tree.tip));
        if peer.low_work.as_mut().is_some_and(|low_work| low_work.redownload_if_above(rival)) {
            (peer.more, peer.requested_to) = (true, None);
        }
    }
}
