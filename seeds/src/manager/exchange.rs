//! Peer exchange. Records are pulled, never flooded: a peer can push only its own.
//!
//! No record is kept or passed on before its signature is checked, and none is checked unless it was asked for, is
//! in date, is news, and names an address that this network allows.
//!
//! The record of a node without a chain goes only to peers that can tell such a node apart.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::discovery::{Claim, Discovery, MAX_RECORD_ADDRS, MAX_RECORDS, Record};
use animesh_wire::{ConnectionId, Features, PeerAddr};
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use super::Action;
use super::connections::{ConnectionState, Connections};
use super::policy::Policy;
use crate::backoff::{Backoff, Delays, Schedule};
use crate::book::AddressBook;
use crate::limits::{ADVERTISE_RATE, GETPEERS_RATE, MAX_RECORD_LIFETIME, MAX_RECORD_SKEW, MAX_UNCHECKED_RECORDS};
use crate::netgroup::{NetGroup, Scope};
use crate::records::{NO_CHAIN, RecordSource, addrs_of, lacks_chain};
use crate::{Checked, Now, Reach, Unchecked};

/// Seconds for which our record holds. It is renewed at half time.
const LIFETIME: u64 = 6 * 3600;
/// Our requests to one peer: a little under what it answers.
const REQUEST_RATE: Rate = Rate::every(Duration::from_secs(12), MAX_UNANSWERED as u64);
const MAX_UNANSWERED: u8 = 4;
/// Our own records, so that peers take every one, and a flapping address does not keep a core signing.
const SIGN_RATE: Rate = Rate::every(Duration::from_secs(70), 4);
/// Between requests while outbound slots are empty for want of addresses.
const REQUEST_IN_NEED: Delays = Delays { initial: Duration::from_millis(500), max: Duration::from_secs(600) };
/// Between requests otherwise, which keep the address book fresh.
const REFRESH: Delays = Delays { initial: Duration::from_secs(1200), max: Duration::from_secs(1200) };

/// What one peer may be sent, and the rate limits of the exchange with it.
#[derive(Debug, Default)]
pub(super) struct PeerLimits {
    knows_no_chain: bool,
    unanswered: u8,
    requests: TokenBucket,
    responses: TokenBucket,
    advertisements: TokenBucket,
}

#[derive(Debug, Default)]
pub(super) struct PeerExchange {
    /// The connections that have the `DISCOVERY` feature.
    pub peers: BTreeMap<ConnectionId, PeerLimits>,
    own_addrs: Vec<String>,
    own_record: Option<Record>,
    is_signing: bool,
    signings: TokenBucket,
    unchecked: usize,
    backoff: Backoff,
}

impl PeerExchange {
    pub fn on_connected(&mut self, peer: ConnectionId, features: Features) {
        if features.has(Features::DISCOVERY) {
            // Both came with the same version.
            self.peers.entry(peer).or_default().knows_no_chain = features.has(Features::TOPICS);
        }
    }

    pub fn set_own_addresses(&mut self, addrs: Vec<PeerAddr>, reach: Reach, has_chain: bool) {
        self.own_addrs.clear();
        for addr in addrs.into_iter().filter(|addr| reach.covers(addr)) {
            let text = format!("{}{}", if has_chain { "" } else { NO_CHAIN }, addr.pinned(None));
            if !self.own_addrs.contains(&text) && self.own_addrs.len() < MAX_RECORD_ADDRS {
                self.own_addrs.push(text);
            }
        }
    }

    /// Has a new record signed if our addresses have changed, or if the clock has left the old one's first half.
    pub fn renew_record(&mut self, seed_mode: bool, now: Now) -> Option<Action> {
        // A seed is not a peer to recommend.
        if self.own_addrs.is_empty() || seed_mode {
            self.own_record = None;
            return None;
        }
        let latest = now.unix() + MAX_RECORD_SKEW.as_secs();
        let last = self.own_record.as_ref().map(Record::claim).filter(|last| last.issued <= latest);
        let is_current = |last: &Claim| last.addrs == self.own_addrs && now.unix() < last.issued + LIFETIME / 2;
        if last.is_some_and(is_current) || self.is_signing || self.signings.take(SIGN_RATE, 1, now.instant).is_err() {
            return None;
        }
        self.is_signing = true;
        let issued = now.unix().max(last.map_or(0, |last| last.issued + 1));
        Some(Action::Sign(Claim { addrs: self.own_addrs.clone(), issued, expires: issued + LIFETIME }))
    }

    /// Takes our new record, and advertises it to every peer.
    pub fn on_signed(&mut self, record: Record) -> impl Iterator<Item = Action> {
        (self.own_record, self.is_signing) = (Some(record), false);
        self.peers.keys().filter_map(|&peer| self.advertise(peer))
    }

    pub fn advertise(&self, peer: ConnectionId) -> Option<Action> {
        let knows_no_chain = self.peers.get(&peer)?.knows_no_chain;
        let record = self.own_record.clone().filter(|record| knows_no_chain || !lacks_chain(record))?;
        Some(Action::Send(peer, Discovery::Advertise(record)))
    }

    pub fn on_message(
        &mut self,
        (peer, state): (ConnectionId, &ConnectionState),
        message: Discovery,
        book: &AddressBook,
        policy: &Policy,
        now: Now,
        rng: &mut impl Rng,
    ) -> Option<Action> {
        let limits = self.peers.get_mut(&peer)?;
        let (mut records, first_hand) = match message {
            Discovery::GetPeers if limits.responses.take(GETPEERS_RATE, 1, now.instant).is_ok() => {
                let fits = |record: &Record| record.node_id() != state.node && is_acceptable(record, policy, now);
                let rng = &mut StdRng::from_rng(rng);
                let mut records = book.sample(MAX_RECORDS, rng, |record| !lacks_chain(record) && fits(record));
                if limits.knows_no_chain {
                    // Full nodes get half of the answer, and what the others leave.
                    let most = MAX_RECORDS - records.len().min(MAX_RECORDS / 2);
                    let others = book.sample(most, rng, |record| lacks_chain(record) && fits(record));
                    records.truncate(MAX_RECORDS - others.len());
                    records.extend(others);
                }
                return Some(Action::Send(peer, Discovery::Peers(records)));
            }
            Discovery::Peers(records) if limits.unanswered > 0 => {
                limits.unanswered -= 1;
                (records, false)
            }
            Discovery::Advertise(record) if record.node_id() == state.node => {
                limits.advertisements.take(ADVERTISE_RATE, 1, now.instant).ok()?;
                (vec![record], true)
            }
            _ => return None,
        };
        let group = match state.location().group {
            // On a public network this is a proxy, behind which all peers are one.
            NetGroup::Local(_) if policy.reach == Reach::Public => NetGroup::Unknown,
            group => group,
        };
        let is_loopback = Scope::of(state.remote.ip()) == Scope::Loopback;
        let source = RecordSource { peer, group, is_loopback, first_hand };
        records.retain(|record| {
            is_acceptable(record, policy, now)
                && is_news(record, source, book)
                && !usable_addrs(record, source, policy.reach).is_empty()
        });
        if records.is_empty() || self.unchecked + records.len() > MAX_UNCHECKED_RECORDS {
            return None;
        }
        self.unchecked += records.len();
        Some(Action::Check(Unchecked { source, records }))
    }

    /// Adds verified records to `book`, and returns whether there is now somewhere new to dial.
    pub fn on_checked(&mut self, checked: Checked, book: &mut AddressBook, reach: Reach, now: Now) -> bool {
        let Checked { source, count, records } = checked;
        self.unchecked = self.unchecked.saturating_sub(count);
        let mut has_new_addrs = false;
        for record in records.into_iter().flatten() {
            if is_news(&record, source, book) {
                let may_relay = addrs_of(&record).iter().all(|addr| reach.covers(addr));
                let addrs = usable_addrs(&record, source, reach);
                has_new_addrs |= book.add_record(&record, addrs, may_relay, source.group, now.unix());
            }
        }
        has_new_addrs
    }

    /// Asks a peer that we have just dialled for addresses, which restarts the backoff.
    pub fn request_from_new(&mut self, peer: ConnectionId, now: Instant, rng: &mut impl Rng) -> Option<Action> {
        let request = self.request(peer, now)?;
        self.backoff.restart(now, rng);
        Some(request)
    }

    /// Asks a random peer if it is time to: an outbound one if there is one, since inbound peers choose themselves.
    pub fn request_if_due(
        &mut self,
        in_need: bool,
        connections: &Connections,
        schedule: &Schedule,
        rng: &mut impl Rng,
    ) -> Option<Action> {
        let (now, delays) = (schedule.now.instant, if in_need { REQUEST_IN_NEED } else { REFRESH });
        if !schedule.is_due(self.backoff.retry_at(delays)) || connections.all.is_empty() {
            return None;
        }
        let peer = [false, true].into_iter().find_map(|inbound| {
            let ready = self.peers.iter().filter(|(_, it)| it.requests.wait_for(REQUEST_RATE, 1, now).is_none());
            ready.map(|(&peer, _)| peer).filter(|&peer| connections.is_inbound(peer) == inbound).choose(rng)
        });
        self.backoff.advance(now, rng);
        schedule.is_due(self.backoff.retry_at(delays));
        self.request(peer?, now)
    }

    fn request(&mut self, peer: ConnectionId, now: Instant) -> Option<Action> {
        let limits = self.peers.get_mut(&peer)?;
        limits.requests.take(REQUEST_RATE, 1, now).ok()?;
        limits.unanswered = (limits.unanswered + 1).min(MAX_UNANSWERED);
        Some(Action::Send(peer, Discovery::GetPeers))
    }
}

/// Whether a record is in date, and of another node that may be a peer.
fn is_acceptable(record: &Record, policy: &Policy, now: Now) -> bool {
    let (node, &Claim { issued, expires, .. }) = (record.node_id(), record.claim());
    let in_date = issued <= now.unix() + MAX_RECORD_SKEW.as_secs()
        && now.unix() < expires
        && expires <= issued + MAX_RECORD_LIFETIME.as_secs();
    in_date && node != policy.own_id && policy.allows(node, now)
}

/// A node's own record always counts, since it may have restarted within the second or have set its clock back.
fn is_news(record: &Record, source: RecordSource, book: &AddressBook) -> bool {
    book.entries().get(&record.node_id()).is_none_or(|known| match source.first_hand {
        true => known.record.as_ref() != Some(record),
        false => known.issued < record.claim().issued,
    })
}

/// Loopback addresses mean something only when they come from this machine.
fn usable_addrs(record: &Record, source: RecordSource, reach: Reach) -> Vec<PeerAddr> {
    let is_loopback = |addr: &PeerAddr| addr.ip().is_some_and(|ip| Scope::of(ip) == Scope::Loopback);
    addrs_of(record)
        .into_iter()
        .filter(|addr| reach.covers(addr) && (source.is_loopback || !is_loopback(addr)))
        .collect()
}
