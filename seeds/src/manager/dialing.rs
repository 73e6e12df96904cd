//! Whom to dial next.
//!
//! The outbound places go to the anchors, then to the book and the seeds, at most one to a network prefix and two to
//! an autonomous system. A dial that takes long stops holding its place, so that the dead never delay the living.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_guard::{Rate, TokenBucket};
use animesh_wire::{ConnectionId, NodeId, PeerAddr, Transport};
use rand::RngExt;

use super::connections::Link;
use super::targets::{Key, Name, Origin, Target};
use super::{Action, Agenda, DialId, PeerManager, Role};
use crate::book::{Entry, Table};
use crate::place::Group;
use crate::time::{Backoff, Pauses};
use crate::{Now, Reach};

/// After this long a dial no longer holds an outbound place. A handshake across the globe takes about as long.
const STALL: Duration = Duration::from_secs(1);
/// Seeds that are dialled at once while we have no outbound peer.
const SEED_RUSH: usize = 16;
/// What a seed's weight of 0 counts as: it is drawn after the others, and at random among its like.
const LEAST_WEIGHT: f64 = 0.05;
/// Dials of our own choosing. It keeps a node whose network is down from racing through its whole book.
const DIAL_RATE: Rate = Rate::every(Duration::from_millis(250), 64);
/// Outbound places in one autonomous system.
const PER_ASN: usize = 2;
/// Connections to neighbours on the LAN. They are extra, so that the LAN cannot take the outbound places.
const NEIGHBOUR_LINKS: usize = 4;
/// Between two visits to other nodes. They are how the tried table grows, and how a split network joins up again.
const FEELER_INTERVAL: Duration = Duration::from_secs(300);
/// The same for a seed, whose job is to know who answers.
const FEELER_INTERVAL_OF_SEED: Duration = Duration::from_secs(10);
/// Addresses that are remembered as leading back to us: every transport, under a good many names.
const MAX_OWN_ADDRS: usize = 32;
/// How long a name that led back to us is not dialled. It may stand for several nodes, and for others by then.
const OWN_NAME_FOR: Duration = Duration::from_secs(60);
/// How long a node that the operator removed is not chosen again.
const SHUNNED_FOR: Duration = Duration::from_secs(3600);

/// Between dials to a peer that the operator named, and to one whose connection is silent or was lost just now.
pub(super) const REDIAL_KEPT: Pauses = Pauses { first: Duration::from_millis(100), longest: Duration::from_secs(3) };
/// How long ago that may be: time enough for a crashed node to be started again.
const LOST_JUST_NOW: Duration = Duration::from_secs(60);
/// After this many failures in a row, a few minutes' worth, such a peer is not about to come back.
const KEPT_PATIENCE: u32 = 60;
/// Between dials to any other node, and to that one, while we have no peer at all.
const REDIAL_ALONE: Pauses = Pauses { first: Duration::from_millis(500), longest: Duration::from_secs(20) };
/// For this many failures, about an hour's worth, the same holds for an outbound peer that has fallen silent. It may
/// be across a partition, and each minute that the sides stay apart undoes more blocks.
const LOST_PATIENCE: u32 = 240;
/// Between dials to any other node while we have peers.
const REDIAL: Pauses = Pauses { first: Duration::from_secs(2), longest: Duration::from_secs(600) };

/// A dial that is planned or under way.
#[derive(Debug)]
pub(super) struct Dial {
    pub role: Role,
    pub node: Option<NodeId>,
    /// Unless it is of an entry in the book.
    pub target: Option<Key>,
    pub addrs: Vec<PeerAddr>,
    pub reach: Reach,
    pub place: Place,
    /// The silent connection that it is to replace.
    pub replaces: Option<ConnectionId>,
    pub started: Instant,
}

/// What an outbound connection must differ from the others in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub group: Group,
    pub asn: Option<u32>,
}

impl Place {
    pub fn is_free(self, taken: &[Place]) -> bool {
        taken.iter().all(|other| other.group != self.group)
            && (self.asn.is_none() || taken.iter().filter(|other| other.asn == self.asn).count() < PER_ASN)
    }
}

#[derive(Debug)]
pub(super) struct Dialing {
    pub under_way: BTreeMap<DialId, Dial>,
    /// The nodes among them whose ids are known.
    pub nodes: BTreeSet<NodeId>,
    pub anchors_to_dial: Vec<NodeId>,
    /// Addresses at which we answered ourselves, the latest first, each with when that was.
    own_addrs: Vec<(PeerAddr, Instant)>,
    shunned_until: BTreeMap<NodeId, Instant>,
    /// When outbound connections ended with no BYE, within [`LOST_JUST_NOW`].
    lost_at: BTreeMap<NodeId, Instant>,
    allowance: TokenBucket,
    last_feeler: Instant,
    next_id: u64,
}

impl Dialing {
    pub fn new(anchors: &[NodeId], now: Instant) -> Self {
        Self {
            under_way: BTreeMap::new(),
            nodes: BTreeSet::new(),
            anchors_to_dial: anchors.to_vec(),
            own_addrs: Vec::new(),
            shunned_until: BTreeMap::new(),
            lost_at: BTreeMap::new(),
            allowance: TokenBucket::default(),
            last_feeler: now,
            next_id: 0,
        }
    }

    pub fn note_own(&mut self, addr: PeerAddr, now: Instant) {
        let addr = addr.pinned(None);
        self.own_addrs.retain(|(own, _)| *own != addr);
        self.own_addrs.insert(0, (addr, now));
        self.own_addrs.truncate(MAX_OWN_ADDRS);
    }

    pub fn note_lost(&mut self, node: NodeId, now: Instant) {
        self.lost_at.retain(|_, at| now < *at + LOST_JUST_NOW);
        self.lost_at.insert(node, now);
    }

    fn was_just_lost(&self, node: NodeId, now: Instant) -> bool {
        self.lost_at.get(&node).is_some_and(|&at| now < at + LOST_JUST_NOW)
    }

    pub fn shun(&mut self, node: NodeId, now: Instant) {
        self.shunned_until.retain(|_, until| *until > now);
        self.shunned_until.insert(node, now + SHUNNED_FOR);
    }
}

impl PeerManager {
    pub(super) fn dial_kept(&mut self, agenda: &mut Agenda) {
        let kept = self.targets.of(Origin::Operator);
        for dial in kept.filter_map(|(key, target)| self.target_dial(key, target, agenda)).collect::<Vec<_>>() {
            self.start(dial);
        }
    }

    pub(super) fn dial_neighbours(&mut self, agenda: &mut Agenda) {
        let engaged = self.targets.of(Origin::Lan).filter(|(_, target)| self.is_in_use(target)).count();
        let ready = self.targets.of(Origin::Lan).filter_map(|(key, target)| self.target_dial(key, target, agenda));
        for dial in ready.take(NEIGHBOUR_LINKS.saturating_sub(engaged)).collect::<Vec<_>>() {
            if self.may_dial_now(agenda) {
                self.start(dial);
            }
        }
    }

    /// Dials for the outbound places that are empty. Returns whether some stay so for want of addresses.
    pub(super) fn fill_outbound(&mut self, agenda: &mut Agenda) -> bool {
        if self.chosen.len() >= self.config.outbound {
            return false;
        }
        let mut taken = self.chosen_places();
        let mut rushing = 0;
        for dial in self.dialing.under_way.values().filter(|dial| dial.role == Role::Chosen) {
            if !agenda.is_due(dial.started + STALL) {
                match dial.target {
                    Some(_) if self.chosen.is_empty() => rushing += 1,
                    _ => taken.push(dial.place),
                }
            }
        }
        let mut seeds = self.ready_seeds(agenda);
        while taken.len() < self.config.outbound {
            let spare_seeds = if self.chosen.is_empty() { &mut Vec::new() } else { &mut seeds };
            let mut next_seed =
                |taken: &[Place]| std::iter::from_fn(|| spare_seeds.pop()).find(|dial| dial.place.is_free(taken));
            let dial = self.next_anchor(&taken, agenda).or_else(|| self.next_from_book(&taken, agenda));
            let Some(dial) = dial.or_else(|| next_seed(&taken)) else { break };
            if !self.may_dial_now(agenda) {
                return false;
            }
            taken.push(dial.place);
            self.start(dial);
        }
        if self.chosen.is_empty() {
            for dial in seeds.into_iter().rev().take(SEED_RUSH.saturating_sub(rushing)) {
                if self.may_dial_now(agenda) {
                    self.start(dial);
                }
            }
        }
        taken.len() < self.config.outbound
    }

    /// Now and then visits another node: to learn whether it answers, and whether it knows of a better chain.
    pub(super) fn send_feeler(&mut self, agenda: &mut Agenda) {
        let interval = if self.config.seed_mode { FEELER_INTERVAL_OF_SEED } else { FEELER_INTERVAL };
        // The heartbeat is punctual enough for this.
        if self.chosen.len() < self.config.outbound || agenda.now.instant < self.dialing.last_feeler + interval {
            return;
        }
        self.dialing.last_feeler = agenda.now.instant;
        if let Some(dial) = self.next_from_book(&[], agenda) {
            self.start(Dial { role: Role::Feeler, ..dial });
        }
    }

    pub(super) fn chosen_places(&self) -> Vec<Place> {
        self.chosen.iter().filter_map(|peer| self.links.get(peer)).map(Link::place).collect()
    }

    pub(super) fn place(&self, group: Group, asn: Option<u32>) -> Place {
        Place { group, asn: asn.or_else(|| self.targets.asn_of.get(&group).copied()) }
    }

    fn next_anchor(&mut self, taken: &[Place], agenda: &mut Agenda) -> Option<Dial> {
        loop {
            let node = self.dialing.anchors_to_dial.pop()?;
            let entry = self.book.entries().get(&node);
            if let Some(dial) = entry.and_then(|entry| self.entry_dial(node, entry, taken, agenda)) {
                return Some(dial);
            }
        }
    }

    fn next_from_book(&mut self, taken: &[Place], agenda: &mut Agenda) -> Option<Dial> {
        let tables = if self.rng.random() { [Table::Tried, Table::New] } else { [Table::New, Table::Tried] };
        tables.into_iter().find_map(|table| self.draw_from(table, taken, agenda))
    }

    fn draw_from(&mut self, table: Table, taken: &[Place], agenda: &mut Agenda) -> Option<Dial> {
        let mut rng = self.fork_rng();
        self.book.choose(table, &mut rng, |node, entry| self.entry_dial(node, entry, taken, agenda))
    }

    /// The seeds that can be dialled now, in a random order in which the untried and the heavier tend to come last.
    fn ready_seeds(&mut self, agenda: &mut Agenda) -> Vec<Dial> {
        let mut rng = self.fork_rng();
        let ready: Vec<_> = (self.targets.starting_at(Origin::Seeds(0)))
            .filter_map(|(key, target)| Some((key.0, target, self.target_dial(key, target, agenda)?)))
            .collect();
        let turns = self.priorities_in_turn(&ready, agenda);
        let mut drawn: Vec<_> = (ready.into_iter())
            .filter(|(source, target, _)| turns.get(source).is_none_or(|&(_, turn)| target.priority <= Some(turn)))
            .map(|(_, target, dial)| {
                let weight = f64::from(target.weight).max(LEAST_WEIGHT);
                (rng.random::<f64>().powf(1.0 / weight) - f64::from(target.backoff.setbacks()), dial)
            })
            .collect();
        drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
        drawn.into_iter().map(|(_, dial)| dial).collect()
    }

    /// For each source with SRV records, the fewest setbacks among its seeds that may yet fill a place, and the lowest
    /// priority with so few. Seeds of a higher one wait until those have connected, failed or stalled (RFC 2782).
    fn priorities_in_turn(
        &self,
        ready: &[(Origin, &Target, Dial)],
        agenda: &mut Agenda,
    ) -> BTreeMap<Origin, (u32, u16)> {
        let taken = self.chosen_places();
        let waiting = ready.iter().filter(|(_, _, dial)| dial.place.is_free(&taken));
        let under_way = self.dialing.under_way.values().filter_map(|dial| {
            let (key, target) = self.targets.all.get_key_value(dial.target.as_ref()?)?;
            (target.priority.is_some() && !agenda.is_due(dial.started + STALL)).then_some((key.0, target))
        });
        let mut turns = BTreeMap::new();
        for (source, target) in waiting.map(|&(source, target, _)| (source, target)).chain(under_way) {
            if let Some(rank) = target.priority.map(|priority| (target.backoff.setbacks(), priority)) {
                let turn = turns.entry(source).or_insert(rank);
                *turn = rank.min(*turn);
            }
        }
        turns
    }

    /// The dial for a target, if it is wanted and due.
    fn target_dial(&self, key: &Key, target: &Target, agenda: &mut Agenda) -> Option<Dial> {
        let now = agenda.now;
        let (role, reach) = match key.0 {
            Origin::Operator => (Role::Kept, Reach::Anywhere),
            Origin::Lan => (Role::Neighbour, self.peers_reach()),
            Origin::Seeds(_) => (Role::Chosen, Reach::Anywhere),
        };
        let pauses = match role {
            _ if target.node.is_some_and(|node| self.dialing.was_just_lost(node, now.instant)) => REDIAL_KEPT,
            Role::Kept if target.backoff.setbacks() < KEPT_PATIENCE => REDIAL_KEPT,
            Role::Kept => REDIAL_ALONE,
            _ => self.redial_pauses(),
        };
        let is_unwanted = |node| {
            self.is_engaged(node) || !self.may_connect(node, now) || role != Role::Kept && self.is_shunned(node, now)
        };
        if target.is_dialing || target.node.is_some_and(is_unwanted) {
            return None;
        }
        let mut addrs: Vec<_> = target.addrs.iter().filter(|addr| !self.is_barred(addr, now)).cloned().collect();
        let place = self.place(target.group.unwrap_or(Group::of(addrs.first()?)), target.asn);
        if target.needs_fallback && addrs.iter().all(|addr| addr.transport == Transport::Quic) {
            let fallbacks = self.fallbacks(target).filter(|addr| !self.is_barred(addr, now));
            // By host and port, so that an address that is there both pinned and not is dialled once.
            let mut seen = BTreeSet::new();
            addrs.extend(fallbacks.filter(|addr| seen.insert(addr.clone().pinned(None))));
        }
        let dial = Dial {
            role,
            node: target.node,
            target: Some(key.clone()),
            addrs,
            reach,
            place,
            replaces: None,
            started: now.instant,
        };
        let names = [Some(key.1.clone()), target.node.map(Name::Node)];
        let conflict_ends = names.iter().flatten().filter_map(|name| self.conflicts.pause_ends(name)).max();
        agenda.is_due(target.backoff.ends(pauses).max(conflict_ends)).then_some(dial)
    }

    /// Where a target that was named by QUIC alone may answer if UDP is blocked: on the default TCP port beside a default
    /// QUIC port, and wherever its own record says. Nothing blocks UDP on loopback.
    fn fallbacks(&self, target: &Target) -> impl Iterator<Item = PeerAddr> {
        let (transport, port) = (Transport::Tcp, Transport::Tcp.default_port());
        let usual = target.addrs.iter().filter(|addr| addr.port == Transport::Quic.default_port());
        let known = target.node.and_then(|node| self.book.entries().get(&node));
        // The dial goes as far as the operator's word, so a name that the node itself gave is left out.
        let listed = known.into_iter().flat_map(|entry| &entry.addrs).filter(|addr| {
            addr.transport != Transport::Quic && addr.ip().is_some_and(|ip| self.peers_reach().admits(ip))
        });
        (usual.map(move |addr| PeerAddr { transport, port, ..addr.clone() }))
            .chain(listed.map(|addr| addr.clone().pinned(target.node)))
            .filter(|addr| addr.ip().is_none_or(|ip| !ip.is_loopback()))
    }

    /// The dial for an entry of the book, if it is wanted and due, and its place is not `taken`.
    fn entry_dial(&self, node: NodeId, entry: &Entry, taken: &[Place], agenda: &mut Agenda) -> Option<Dial> {
        let (now, place) = (agenda.now, self.place(entry.group, entry.asn));
        if self.is_engaged(node) || !place.is_free(taken) || !self.may_connect(node, now) || self.is_shunned(node, now)
        {
            return None;
        }
        // The operator's word for one address must not carry over to a name that the node itself gave.
        let vouched = entry.reached.as_ref().filter(|reached| reached.vouched).map(|reached| &reached.addr);
        let is_usable = |&addr: &&PeerAddr| match vouched {
            Some(vouched) => addr == vouched || addr.ip().is_some() && self.peers_reach().covers(addr),
            None => self.peers_reach().covers(addr),
        };
        let usable = entry.all_addrs().filter(is_usable).filter(|addr| !self.is_barred(addr, now));
        let addrs: Vec<_> = usable.map(|addr| addr.clone().pinned(node)).collect();
        let reach = if vouched.is_some() { Reach::Anywhere } else { self.peers_reach() };
        let is_lost = entry.was_chosen && entry.is_failing() && entry.backoff.setbacks() < LOST_PATIENCE;
        let pauses = if self.dialing.was_just_lost(node, now.instant) {
            REDIAL_KEPT
        } else if is_lost {
            REDIAL_ALONE
        } else {
            self.redial_pauses()
        };
        let conflict_ends = self.conflicts.pause_ends(&Name::Node(node));
        let is_due = !addrs.is_empty() && agenda.is_due(entry.backoff.ends(pauses).max(conflict_ends));
        is_due.then_some(Dial {
            role: Role::Chosen,
            node: Some(node),
            target: None,
            addrs,
            reach,
            place,
            replaces: None,
            started: now.instant,
        })
    }

    pub(super) fn start(&mut self, dial: Dial) {
        if dial.node.is_some_and(|node| !self.dialing.nodes.insert(node)) {
            return;
        }
        if let Some(target) = dial.target.as_ref().and_then(|key| self.targets.all.get_mut(key)) {
            target.is_dialing = true;
        }
        let id = DialId(self.dialing.next_id);
        self.dialing.next_id += 1;
        self.actions.push_back(Action::Dial { id, addrs: dial.addrs.clone(), reach: dial.reach });
        self.dialing.under_way.insert(id, dial);
    }

    /// Takes one dial from the allowance, and has a plan run when that dial will have stalled.
    fn may_dial_now(&mut self, agenda: &mut Agenda) -> bool {
        let now = agenda.now.instant;
        agenda.is_due(now + STALL);
        agenda.is_due(self.dialing.allowance.take(DIAL_RATE, 1, now).err().map(|wait| now + wait))
    }

    /// Starts or lengthens the pause before a node is dialled again, as a target and as an entry of the book.
    pub(super) fn pause(&mut self, target: Option<&Key>, node: Option<NodeId>, start_over: bool, now: Now) {
        let of_target = target.and_then(|key| self.targets.all.get_mut(key)).map(|target| &mut target.backoff);
        let step = if start_over { Backoff::start_over } else { Backoff::set_back };
        for backoff in of_target.into_iter().chain(node.and_then(|node| self.book.backoff_of(node))) {
            step(backoff, now.instant, &mut self.rng);
        }
    }

    fn redial_pauses(&self) -> Pauses {
        if self.is_alone() { REDIAL_ALONE } else { REDIAL }
    }

    pub(super) fn is_in_use(&self, target: &Target) -> bool {
        target.is_dialing || target.node.is_some_and(|node| self.is_engaged(node))
    }

    /// Whether a node is connected or being dialled. A silent guest does not count, since it may be unable to return.
    fn is_engaged(&self, node: NodeId) -> bool {
        let counts = |peer| !self.silent.contains_key(peer) || self.links.get(peer).is_some_and(|link| !link.inbound);
        self.links_of.get(&node).is_some_and(|twins| twins.iter().any(counts)) || self.dialing.nodes.contains(&node)
    }

    fn is_shunned(&self, node: NodeId, now: Now) -> bool {
        self.dialing.shunned_until.get(&node).is_some_and(|&until| until > now.instant)
    }

    /// Whether an address is banned, or has led back to us.
    fn is_barred(&self, addr: &PeerAddr, now: Now) -> bool {
        let is_it = |(own, since): &(PeerAddr, Instant)| {
            (&own.host, own.port, own.transport) == (&addr.host, addr.port, addr.transport)
                && (own.ip().is_some() || now.instant < *since + OWN_NAME_FOR)
        };
        addr.ip().is_some_and(|ip| !self.admits_ip(ip, now)) || self.dialing.own_addrs.iter().any(is_it)
    }
}
