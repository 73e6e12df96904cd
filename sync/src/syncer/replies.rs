//! Headers that arrive, asked for or announced. Each is judged by what it is, whatever the request was.

use std::sync::Arc;
use std::time::Duration;

use animesh_chain::{HeaderError, MAX_FUTURE_MS, is_from_the_future};
use animesh_wire::{Block, ConnectionId, Hash, Head, Header, Height, Kind, Message, Object, Want};

use super::Syncer;
use crate::branch::{Link, head, rank};
use crate::limits::{
    HEADER_TIMEOUT, MAX_ANNOUNCED, MAX_INQUIRY, MAX_LONG_READINGS, MAX_TIMEOUT, MAX_WEAK_HEADERS, OWN_WEAK_HEADERS,
};
use crate::peer::{Ask, Peer, Start};
use crate::reading::{Abandoned, Reading};
use crate::tuning::{HEADERS_PER_ASK, INVALID_POINTS, LONG_REST, MAX_HEADER_ASKS, REST, STANDBY, USELESS_POINTS};
use crate::{Action, ChainView, Now};

/// What a run of headers came to.
#[derive(PartialEq, Eq)]
enum Outcome {
    /// We had them all.
    Known,
    /// They are new, and are known to lead to more work than our chain has.
    Better,
    /// They are new, and do not lead to more work so far.
    Weak,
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
            let ask = peer.asks.pop_front();
            if let Some(ask) = &ask {
                peer.header_latency.record(now.instant - ask.at);
                peer.requests.saw_round_trip(now.instant - ask.at);
            }
            match (headers.last(), ask) {
                (Some(&last), ask) => this.on_reply(from, peer, headers, last, ask, now),
                (None, Some(Ask { start: Start::Height(_), .. })) => (peer.more, peer.asked_to) = (true, None),
                (None, Some(_)) => (peer.leads, peer.depth, peer.asked_to) = (false, 1, None),
                (None, None) => {}
            }
            this.reread_if_better(peer);
        });
    }

    fn on_reply(
        &mut self,
        from: ConnectionId,
        peer: &mut Peer,
        headers: &[Header],
        last: Header,
        ask: Option<Ask>,
        now: Now,
    ) {
        let before = peer.cursor().map(|link| rank(link));
        let outcome = self.take_headers(peer, headers, now);
        let advanced = peer.cursor().map(|link| rank(link)) > before;
        self.has_delivery |= advanced && ask.is_some();
        if last.height > peer.claim.height {
            peer.claim = Head { height: last.height, hash: last.hash() };
        }
        let pipelined = match ask.as_ref().map(|ask| &ask.start) {
            Some(Start::Height(height)) => {
                peer.by_height &= headers[0].height == height.next();
                true
            }
            _ => false,
        };
        let is_new = matches!(outcome, Outcome::Better | Outcome::Weak);
        if !is_new || !advanced || headers.len() as u64 != HEADERS_PER_ASK {
            peer.asked_to = None;
        }
        peer.leads = outcome == Outcome::Better && headers.len() > 1;
        peer.more |= outcome != Outcome::Early;
        match outcome {
            Outcome::Better | Outcome::Weak if advanced => {
                peer.depth = (peer.depth * 2).clamp(1, MAX_HEADER_ASKS);
                if outcome == Outcome::Better {
                    peer.header_rest.forgive();
                }
            }
            Outcome::Known if ask.as_ref().is_some_and(|ask| ask.top != self.top().hash) => {
                let turns = 2 * (1 + self.peers.len() as u32 / 4);
                let pause = peer.header_latency.get().unwrap_or_default().saturating_mul(turns);
                peer.header_rest.pause(now.instant + pause.clamp(STANDBY.0, STANDBY.1));
                peer.depth = 0;
            }
            Outcome::Known if advanced => peer.depth = 1,
            Outcome::Early => {}
            // It followed a reply that was short, or a chain that has changed since.
            Outcome::Unconnected | Outcome::Known if pipelined => peer.depth = 1,
            Outcome::Unconnected | Outcome::Known | Outcome::Better | Outcome::Weak => {
                let astray =
                    |start: &Start| matches!(start, Start::Locators(ours) if !ours.contains(&headers[0].parent));
                if outcome == Outcome::Unconnected && ask.is_some_and(|ask| astray(&ask.start)) {
                    self.penalize(from, USELESS_POINTS, "it sent headers that follow none of our locators");
                }
                peer.header_rest.strike(REST, now.instant);
            }
            Outcome::Refused => peer.header_rest.strike(LONG_REST, now.instant),
            Outcome::Invalid(reason) => {
                peer.header_rest.strike(LONG_REST, now.instant);
                self.penalize(from, INVALID_POINTS, reason);
            }
        }
    }

    /// Returns whether anything may follow from it. Most announcements are of a block that we have.
    pub(super) fn on_announcement(&mut self, from: ConnectionId, header: Header, now: Now) -> bool {
        let announced = Head { height: header.height, hash: header.hash() };
        let changed = self.with_peer(from, |this, peer| {
            peer.inquiry.take_if(|(hashes, _)| {
                hashes.retain(|&hash| hash != announced.hash);
                hashes.is_empty()
            });
            if let Some(link) = this.known(announced) {
                return this.on_known_announcement(peer, link);
            }
            if peer.reading.as_ref().is_some_and(|reading| reading.holds(announced)) {
                return false;
            }
            peer.claim = announced;
            // A long reading is driven by requests alone, until it is at the peer's tip.
            if peer.reading.as_ref().is_some_and(Reading::is_long) && peer.is_unfinished() {
                peer.more = true;
                return true;
            }
            match this.take_headers(peer, &[header], now) {
                Outcome::Unconnected => peer.more = true,
                Outcome::Invalid(reason) => this.penalize(from, INVALID_POINTS, reason),
                Outcome::Better => peer.header_rest.forgive(),
                Outcome::Known | Outcome::Weak | Outcome::Early | Outcome::Refused => {}
            }
            this.reread_if_better(peer);
            true
        });
        self.retarget |= changed;
        changed
    }

    fn on_known_announcement(&mut self, peer: &mut Peer, link: Link) -> bool {
        if peer.cursor().is_some_and(|cursor| !link.is_better_than(cursor)) {
            return false;
        }
        let in_branch = self.branches.find(head(&link)).is_some();
        (peer.claim, peer.reading) = (head(&link), None);
        peer.header_rest.forgive();
        peer.show(link);
        in_branch || self.target.is_some()
    }

    pub(super) fn on_new_block(&mut self, from: ConnectionId, block: Block, now: Now) -> bool {
        let changed = self.on_announcement(from, *block.header(), now);
        if self.find_stored(block.hash()).is_some() || self.invalid.contains(block.hash()) {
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
            let (mut unknown, mut changed) = (Vec::new(), hashes.len() > MAX_INQUIRY);
            peer.more |= changed;
            for &hash in hashes.iter().rev().take(MAX_INQUIRY).rev() {
                match this.branches.find_recent(hash).cloned().or_else(|| this.find_stored(hash)) {
                    Some(link) => changed |= this.on_known_announcement(peer, link),
                    None if this.invalid.contains(hash) || unknown.contains(&hash) => {}
                    None => unknown.push(hash),
                }
            }
            changed |= !unknown.is_empty();
            if let Some((asked, _)) = &peer.inquiry {
                peer.more |= unknown.iter().any(|hash| !asked.contains(hash));
            } else if !unknown.is_empty() {
                peer.inquiry = Some((unknown.clone(), now.instant + peer.header_latency.timeout(HEADER_TIMEOUT)));
                this.actions.push_back(Action::Send(from, Message::GetData { kind, hashes: unknown, want: Want::ALL }));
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
            Outcome::Refused => peer
                .refuse("it leaves ours below a block that a checkpoint, --max-reorg-depth or pruning has made final"),
            _ => {}
        }
        outcome
    }

    fn place_headers(&mut self, peer: &mut Peer, headers: &[Header], now: Now) -> Outcome {
        let named = |header: &Header| Head { height: header.height, hash: header.hash() };
        let (Some(first), Some(last)) = (headers.first(), headers.last()) else { return Outcome::Known };
        let parent = Head { height: Height(first.height.0.saturating_sub(1)), hash: first.parent };
        let rereading = peer.reading.as_ref().is_some_and(|reading| reading.proven().is_some());
        if !rereading && let Some(link) = self.known(named(last)) {
            peer.reading = None;
            peer.show(link);
            return Outcome::Known;
        }
        let (parent, headers, continues) = match peer.reading.as_mut().and_then(|reading| reading.rewind_to(parent)) {
            Some(parent) => (parent, headers, true),
            None => {
                let known = self.count_known(headers.iter().map(named));
                let parent = known.checked_sub(1).map_or(parent, |index| named(&headers[index]));
                if self.invalid.contains(parent.hash) {
                    return Outcome::Invalid(format!("it sent a child of the invalid block {}", parent.hash));
                }
                let Some(parent) = self.known(parent) else { return Outcome::Unconnected };
                if parent.height() < self.chain.final_height() {
                    return Outcome::Refused;
                }
                (parent, &headers[known..], false)
            }
        };
        let (links, early) = match self.validate(&parent, headers, now) {
            Ok(valid) => valid,
            Err(outcome) => return outcome,
        };
        if !continues && !links.is_empty() {
            peer.show(parent.clone());
            peer.reading = Some(Reading::new(parent));
        }
        let outcome = if links.is_empty() { Outcome::Known } else { self.read(peer, links, now) };
        let Some(header) = early.filter(|_| !matches!(outcome, Outcome::Invalid(_))) else { return outcome };
        // It is looked at again now and then even if it is far ahead, since our clock may be put right.
        let wait = Duration::from_millis(header.timestamp - now.unix_ms - MAX_FUTURE_MS).min(MAX_TIMEOUT);
        if peer.early.is_none_or(|(waiting, _)| header.timestamp <= waiting.timestamp) {
            peer.early = Some((header, now.instant + wait));
        }
        Outcome::Early
    }

    /// The headers as children of `parent`, up to the first that is ahead of our clock, and that one.
    fn validate(&self, parent: &Link, headers: &[Header], now: Now) -> Result<(Vec<Link>, Option<Header>), Outcome> {
        let mut links: Vec<Link> = Vec::with_capacity(headers.len());
        for &header in headers {
            if self.invalid.contains(header.hash()) {
                return Err(Outcome::Invalid(format!("it sent the header of the invalid block {}", header.hash())));
            }
            let info = links.last().unwrap_or(parent).child(&self.network, header);
            let info = info.map_err(|rule| match rule {
                // Checkpoints are no part of a network's identity, so an honest peer may lack ours.
                HeaderError::Checkpoint(_) => Outcome::Refused,
                rule => Outcome::Invalid(format!("its header {} is invalid: {rule}", header.hash())),
            })?;
            if is_from_the_future(&header, now.unix_ms) {
                return Ok((links, Some(header)));
            }
            links.push(Arc::new(info));
        }
        Ok((links, None))
    }

    /// Adds valid headers to the peer's reading, and moves what that lets through into a branch.
    fn read(&mut self, peer: &mut Peer, links: Vec<Link>, now: Now) -> Outcome {
        let Some(mut reading) = peer.reading.take() else { return Outcome::Known };
        let released = match reading.extend(links, rank(&self.tip)) {
            Ok(released) => released,
            Err(Abandoned) => return Outcome::Refused,
        };
        let better = released.is_some() || reading.proven().is_some();
        if let Some((parent, mut links)) = released {
            // Another peer may have brought some of them while they were held.
            let known = self.count_known(links.iter().chain(reading.held()).map(|link| head(link))).min(links.len());
            let last_known = links.drain(..known).next_back();
            let parent = last_known.as_ref().map_or(parent, |link| head(link));
            if let Some(link) = self.branches.insert(parent, links).or(last_known) {
                peer.show(link);
            }
            if peer.shown.as_ref() != Some(reading.base()) {
                peer.more = true;
                return Outcome::Better;
            }
        }
        if reading.weak_headers() > OWN_WEAK_HEADERS {
            let others = self.peers.values().filter_map(|other| other.reading.as_ref());
            if reading.weak_headers() + others.clone().map(Reading::weak_headers).sum::<usize>() > MAX_WEAK_HEADERS {
                self.make_room_for_long_reading(now);
                reading.make_long();
            }
        }
        peer.reading = Some(reading).filter(|reading| !reading.is_over());
        if better { Outcome::Better } else { Outcome::Weak }
    }

    /// If there are too many long readings, ends one that stands still, or else the one that has shown least work.
    /// Its peer starts again after a rest.
    fn make_room_for_long_reading(&mut self, now: Now) {
        let work = |peer: &Peer| {
            let reading = peer.reading.as_ref().filter(|reading| reading.is_long())?;
            Some((
                peer.is_unfinished() && !peer.header_rest.has_strikes(),
                rank(reading.proven().unwrap_or(reading.tip())),
            ))
        };
        let mut long: Vec<_> = self.peers.values_mut().filter_map(|peer| Some((work(peer)?, peer))).collect();
        if long.len() >= MAX_LONG_READINGS
            && let Some((_, weakest)) = long.iter_mut().min_by_key(|(work, _)| *work)
        {
            (weakest.reading, weakest.asked_to) = (None, None);
            weakest.header_rest.strike(LONG_REST, now.instant);
        }
    }

    /// Starts the second reading once the first has got past all that we know of, or ends above our chain.
    fn reread_if_better(&self, peer: &mut Peer) {
        let target = self.target.as_ref().filter(|_| peer.is_unfinished()).map(|target| target.rank);
        let rival = target.unwrap_or(rank(&self.tip)).max(rank(&self.tip));
        if peer.reading.as_mut().is_some_and(|reading| reading.reread_if_above(rival)) {
            (peer.more, peer.asked_to) = (true, None);
        }
    }
}
