//! Peer exchange. Records are pulled, never flooded: a peer can push only its own.
//!
//! No record is kept or passed on before its signature is checked, and none is checked unless it was asked for, is
//! in date, is news, and names an address that this network allows.

use std::time::Duration;

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::discovery::{Claim, Discovery, MAX_RECORD_ADDRS, MAX_RECORDS, Record};
use animesh_wire::{ConnectionId, PeerAddr};
use rand::seq::IteratorRandom;

use super::{Action, Agenda, PeerManager};
use crate::limits::{
    ADVERT_RATE, ANSWER_RATE, FORGERY_BAN, MAX_RECORD_LIFETIME, MAX_RECORD_SKEW, MAX_UNCHECKED_RECORDS,
};
use crate::place::{Group, Scope};
use crate::records::Informant;
use crate::time::{Backoff, Pauses};
use crate::{Checked, Now, Unchecked};

/// Seconds for which our record holds. It is renewed at half time.
const LIFETIME: u64 = 6 * 3600;
/// Questions to one peer: a little under what it answers.
const ASK_RATE: Rate = Rate::every(Duration::from_secs(12), MAX_UNANSWERED as u64);
const MAX_UNANSWERED: u8 = 4;
/// Our own, so that peers take every one, and a flapping address does not keep a core signing.
const SIGN_RATE: Rate = Rate::every(Duration::from_secs(70), 4);
/// Between questions while outbound places are empty for want of addresses.
const ASK_IN_NEED: Pauses = Pauses { first: Duration::from_millis(500), longest: Duration::from_secs(600) };
/// Between questions otherwise, which keep the book fresh.
const ASK_AT_LEISURE: Pauses = Pauses { first: Duration::from_secs(1200), longest: Duration::from_secs(1200) };

/// The exchange with one peer.
#[derive(Debug, Default)]
pub(super) struct Conversation {
    unanswered: u8,
    questions: TokenBucket,
    answers: TokenBucket,
    adverts: TokenBucket,
}

#[derive(Debug, Default)]
pub(super) struct Exchange {
    own_addrs: Vec<String>,
    own_record: Option<Record>,
    is_signing: bool,
    signings: TokenBucket,
    unchecked: usize,
    asking: Backoff,
}

impl PeerManager {
    /// Sets where others can dial us, best first. Addresses that the network does not allow are left out.
    pub fn set_own_addresses(&mut self, addrs: Vec<PeerAddr>, now: Now) {
        let mut own = Vec::new();
        for addr in addrs.into_iter().filter(|addr| self.peers_reach().covers(addr)) {
            let text = addr.pinned(None).to_string();
            if !own.contains(&text) && own.len() < MAX_RECORD_ADDRS {
                own.push(text);
            }
        }
        self.exchange.own_addrs = own;
        self.replan(now);
    }

    /// The answer to [`Action::Sign`].
    pub fn handle_signed(&mut self, record: Record, now: Now) {
        (self.exchange.own_record, self.exchange.is_signing) = (Some(record), false);
        for peer in self.links.keys().copied().collect::<Vec<_>>() {
            self.advertise_to(peer);
        }
        self.replan(now);
    }

    /// A peer has sent a discovery message.
    pub fn handle_message(&mut self, peer: ConnectionId, message: Discovery, now: Now) {
        self.notice_sleep(now);
        let Some(link) = self.links.get_mut(&peer) else { return };
        let (node, Some(talk)) = (link.node, &mut link.conversation) else { return };
        match message {
            Discovery::GetPeers if talk.answers.take(ANSWER_RATE, 1, now.instant).is_ok() => {
                let mut rng = self.fork_rng();
                let fits = |record: &Record| record.node_id() != node && self.is_presentable(record, now);
                let records = self.book.sample(MAX_RECORDS, &mut rng, fits);
                self.actions.push_back(Action::Send(peer, Discovery::Peers(records)));
            }
            Discovery::Peers(records) if talk.unanswered > 0 => {
                talk.unanswered -= 1;
                self.check(peer, records, false, now);
            }
            Discovery::Advertise(record)
                if record.node_id() == node && talk.adverts.take(ADVERT_RATE, 1, now.instant).is_ok() =>
            {
                self.check(peer, vec![record], true, now);
            }
            Discovery::DuplicateId => self.told_of_duplicate(node, now),
            _ => {}
        }
    }

    /// The answer to [`Action::Check`].
    pub fn handle_checked(&mut self, checked: Checked, now: Now) {
        let Checked { informant, count, records } = checked;
        self.exchange.unchecked = self.exchange.unchecked.saturating_sub(count);
        let Some(records) = records else {
            return self.ban_peer(informant.peer, FORGERY_BAN, "it sent a forged address record", now);
        };
        for record in records {
            let passed_on = record.addrs().iter().all(|addr| self.peers_reach().covers(addr));
            let addrs = self.usable_addrs(&record, informant).cloned().collect();
            if self.is_news(&record, informant)
                && self.book.hear(&record, addrs, passed_on, informant.group, now.unix())
            {
                self.unsaved.book = true;
                if self.chosen.len() < self.config.outbound {
                    self.replan(now);
                }
            }
        }
    }

    fn check(&mut self, peer: ConnectionId, mut records: Vec<Record>, first_hand: bool, now: Now) {
        let Some(link) = self.links.get(&peer) else { return };
        let group = match link.group() {
            // On a public network this is a proxy, behind which all peers are one.
            Group::Local(_) if !self.config.allow_private => Group::Unplaced,
            group => group,
        };
        let informant =
            Informant { peer, group, is_loopback: Scope::of(link.remote.ip()) == Scope::Loopback, first_hand };
        records.retain(|record| {
            self.is_presentable(record, now)
                && self.is_news(record, informant)
                && self.usable_addrs(record, informant).next().is_some()
        });
        if !records.is_empty() && self.exchange.unchecked + records.len() <= MAX_UNCHECKED_RECORDS {
            self.exchange.unchecked += records.len();
            self.actions.push_back(Action::Check(Unchecked { informant, records }));
        }
    }

    /// Whether a record is in date, and of another node that may be a peer.
    fn is_presentable(&self, record: &Record, now: Now) -> bool {
        let (node, &Claim { issued, expires, .. }) = (record.node_id(), record.claim());
        let in_date = issued <= now.unix() + MAX_RECORD_SKEW.as_secs()
            && now.unix() < expires
            && expires <= issued + MAX_RECORD_LIFETIME.as_secs();
        in_date && node != self.config.node_id && self.may_connect(node, now)
    }

    /// A node's own word always counts, since it may have restarted within the second or have set its clock back.
    fn is_news(&self, record: &Record, informant: Informant) -> bool {
        self.book.entries().get(&record.node_id()).is_none_or(|known| match informant.first_hand {
            true => known.record.as_ref() != Some(record),
            false => known.issued < record.claim().issued,
        })
    }

    /// Loopback addresses mean something only when they come from this machine.
    fn usable_addrs<'a>(
        &self,
        record: &'a Record,
        informant: Informant,
    ) -> impl Iterator<Item = &'a PeerAddr> + use<'a> {
        let reach = self.peers_reach();
        let is_loopback = |addr: &PeerAddr| addr.ip().is_some_and(|ip| Scope::of(ip) == Scope::Loopback);
        record.addrs().iter().filter(move |addr| reach.covers(addr) && (informant.is_loopback || !is_loopback(addr)))
    }

    /// Has a new record signed if our addresses have changed, or if the clock has left the old one's first half.
    pub(super) fn renew_record(&mut self, now: Now) {
        let Exchange { own_addrs, own_record, is_signing, signings, .. } = &mut self.exchange;
        // A seed is not a peer to recommend.
        if own_addrs.is_empty() || self.config.seed_mode {
            *own_record = None;
            return;
        }
        let last =
            own_record.as_ref().map(Record::claim).filter(|last| last.issued <= now.unix() + MAX_RECORD_SKEW.as_secs());
        let is_current = last.is_some_and(|last| last.addrs == *own_addrs && now.unix() < last.issued + LIFETIME / 2);
        if !is_current && !*is_signing && signings.take(SIGN_RATE, 1, now.instant).is_ok() {
            *is_signing = true;
            let issued = now.unix().max(last.map_or(0, |last| last.issued + 1));
            self.actions.push_back(Action::Sign(Claim {
                addrs: own_addrs.clone(),
                issued,
                expires: issued + LIFETIME,
            }));
        }
    }

    pub(super) fn advertise_to(&mut self, peer: ConnectionId) {
        if let Some(record) = &self.exchange.own_record
            && self.links.get(&peer).is_some_and(|link| link.conversation.is_some())
        {
            self.actions.push_back(Action::Send(peer, Discovery::Advertise(record.clone())));
        }
    }

    /// Asks a peer that we have just dialled, which starts the pauses between questions afresh.
    pub(super) fn ask(&mut self, peer: ConnectionId, now: Now) {
        if self.put_question(peer, now) {
            self.exchange.asking.start_over(now.instant, &mut self.rng);
        }
    }

    /// Asks a random peer if it is time to: one that we dialled if there is one, since guests choose themselves.
    pub(super) fn ask_around(&mut self, in_need: bool, agenda: &mut Agenda) {
        let (now, pauses) = (agenda.now, if in_need { ASK_IN_NEED } else { ASK_AT_LEISURE });
        if !agenda.is_due(self.exchange.asking.ends(pauses)) || self.links.is_empty() {
            return;
        }
        let peer = [false, true].into_iter().find_map(|inbound| {
            let may_ask = |talk: &Conversation| talk.questions.wait_for(ASK_RATE, 1, now.instant).is_none();
            let links = self.links.iter().filter(|(_, link)| link.inbound == inbound);
            links.filter(|(_, link)| link.conversation.as_ref().is_some_and(may_ask)).choose(&mut self.rng)
        });
        if let Some((&peer, _)) = peer {
            self.put_question(peer, now);
        }
        self.exchange.asking.set_back(now.instant, &mut self.rng);
        agenda.is_due(self.exchange.asking.ends(pauses));
    }

    fn put_question(&mut self, peer: ConnectionId, now: Now) -> bool {
        let Some(talk) = self.links.get_mut(&peer).and_then(|link| link.conversation.as_mut()) else { return false };
        let allowed = talk.questions.take(ASK_RATE, 1, now.instant).is_ok();
        if allowed {
            talk.unanswered = (talk.unanswered + 1).min(MAX_UNANSWERED);
            self.actions.push_back(Action::Send(peer, Discovery::GetPeers));
        }
        allowed
    }
}
