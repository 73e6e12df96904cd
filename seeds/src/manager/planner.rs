//! Whom to dial next.
//!
//! The outbound slots go to the anchors, then to the address book and the seeds, at most one to a netgroup and two to
//! an autonomous system. A dial that takes long stops holding its slot, so that dead addresses delay no others.
//! Full nodes are dialled first, for the slots in which they displace nodes without a chain.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use animesh_guard::Rate;
use animesh_wire::{NodeId, PeerAddr, Transport};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::connections::Connections;
use super::dials::{Dial, Dials};
use super::duplicate_id::Conflicts;
use super::policy::Policy;
use super::targets::{Key, Name, Origin, Target, Targets};
use super::{Action, PeerConfig, Role};
use crate::Reach;
use crate::backoff::{Delays, Schedule};
use crate::book::{AddressBook, Entry, Table};
use crate::netgroup::{Location, NetGroup};

/// After this long a dial no longer holds an outbound slot. A handshake across the globe takes about as long.
const STALL: Duration = Duration::from_secs(1);
/// Seeds that are dialled at once while we have no outbound peer.
const PARALLEL_SEEDS: usize = 16;
/// What a seed's weight of 0 counts as: it is drawn after the others, and at random among its like.
const MIN_WEIGHT: f64 = 0.05;
/// Dials of our own choosing. It keeps a node whose network is down from racing through its whole address book.
const DIAL_RATE: Rate = Rate::every(Duration::from_millis(250), 64);
/// Connections to peers that mDNS found. They are extra, so that the LAN cannot take the outbound slots.
const LAN_CONNECTIONS: usize = 4;

/// Between dials to a manual peer, and to one whose connection is silent or was recently lost.
const REDIAL_FAST: Delays = Delays { initial: Duration::from_millis(100), max: Duration::from_secs(3) };
/// After this many failures in a row, a few minutes' worth, a manual peer is not about to come back.
const FAST_ATTEMPTS: u32 = 60;
/// Between dials to that one, and to any other node while we have no peer at all.
const REDIAL_ISOLATED: Delays = Delays { initial: Duration::from_millis(500), max: Duration::from_secs(20) };
/// For this many failures, about an hour's worth, the same holds for an outbound peer that has fallen silent. It may
/// be across a partition, and each minute that the sides stay apart undoes more blocks.
const LOST_ATTEMPTS: u32 = 240;
/// Between dials to any other node while we have peers.
const REDIAL: Delays = Delays { initial: Duration::from_secs(2), max: Duration::from_secs(600) };

/// Whom slots are filled with.
#[derive(Clone, Copy, PartialEq)]
enum Candidates {
    /// The full nodes in the address book.
    KnownFull,
    /// Those, and the seeds that are not known to lack a chain.
    MaybeFull,
    All,
}

/// What one plan reads, and what it changes by starting dials.
pub(super) struct Planner<'a> {
    pub policy: &'a Policy,
    pub connections: &'a Connections,
    pub book: &'a AddressBook,
    pub conflicts: &'a Conflicts,
    pub schedule: &'a Schedule,
    pub targets: &'a mut Targets,
    pub dials: &'a mut Dials,
    pub rng: &'a mut StdRng,
    pub actions: &'a mut VecDeque<Action>,
}

impl Planner<'_> {
    /// Dials again where we dialled before. A silent inbound peer is only dialled if it would be without its connection.
    pub fn redial_silent(&mut self) {
        for (&peer, silence) in &self.connections.silent {
            let state = &self.connections.all[&peer];
            let Some((dialed, reach)) = state.dialed.clone().filter(|_| state.role != Role::Feeler) else { continue };
            if !self.dials.nodes.contains(&state.node) && self.schedule.is_due(silence.backoff.retry_at(REDIAL_FAST)) {
                let moved = silence.moved_to.map(|socket| PeerAddr::new(socket, Transport::Quic).pinned(state.node));
                self.start(Dial {
                    role: state.role,
                    node: Some(state.node),
                    target: state.target.clone(),
                    addrs: moved.into_iter().chain([dialed]).collect(),
                    reach,
                    location: state.location(),
                    replaces: Some(peer),
                });
            }
        }
    }

    pub fn dial_manual(&mut self) {
        let manual = self.targets.of(Origin::Manual);
        for dial in manual.filter_map(|(key, target)| self.target_dial(key, target)).collect::<Vec<_>>() {
            self.start(dial);
        }
    }

    pub fn dial_lan(&mut self) {
        let in_use = self.targets.of(Origin::Lan).filter(|(_, it)| self.dials.is_in_use(it, self.connections)).count();
        let ready = self.targets.of(Origin::Lan).filter_map(|(key, target)| self.target_dial(key, target));
        for dial in ready.take(LAN_CONNECTIONS.saturating_sub(in_use)).collect::<Vec<_>>() {
            if self.take_token() {
                self.start(dial);
            }
        }
    }

    /// Dials for the outbound slots that are empty. Returns whether some stay so for want of addresses.
    pub fn fill_outbound(&mut self, config: &PeerConfig) -> bool {
        // A node without a chain does not search for full nodes, since its network may have none.
        let candidates = if config.has_chain { Candidates::MaybeFull } else { Candidates::KnownFull };
        let lacks_full = self.fill(config.full_outbound(), candidates) && config.has_chain;
        self.fill(config.outbound, Candidates::All) || lacks_full
    }

    /// Dials until so many `slots` are held by `candidates`, and returns whether it ran out of them.
    fn fill(&mut self, slots: usize, candidates: Candidates) -> bool {
        let (book, only_full) = (self.book, candidates != Candidates::All);
        let fits = |dial: &Dial| !only_full || !dial.node.is_some_and(|node| book.lacks_chain(node));
        let mut taken =
            if only_full { self.connections.full_outbound_locations() } else { self.connections.outbound_locations() };
        if taken.len() >= slots {
            return false;
        }
        let (is_bootstrapping, mut seed_dials) = (taken.is_empty(), 0);
        for (dial, started) in self.dials.in_flight.values() {
            if dial.role == Role::Outbound && fits(dial) && !self.schedule.is_due(*started + STALL) {
                match dial.target {
                    Some(_) if is_bootstrapping => seed_dials += 1,
                    _ => taken.push(dial.location),
                }
            }
        }
        let mut seeds = if candidates == Candidates::KnownFull { Vec::new() } else { self.ready_seeds() };
        seeds.retain(fits);
        while taken.len() < slots {
            let mut dial = self.next_anchor(&taken).or_else(|| self.next_from_book(&taken, only_full));
            if dial.is_none() && !is_bootstrapping {
                dial = std::iter::from_fn(|| seeds.pop()).find(|dial| dial.location.is_diverse(&taken));
            }
            let Some(dial) = dial else { break };
            if !self.take_token() {
                return false;
            }
            taken.push(dial.location);
            self.start(dial);
        }
        if is_bootstrapping {
            for dial in seeds.into_iter().rev().take(PARALLEL_SEEDS.saturating_sub(seed_dials)) {
                if self.take_token() {
                    self.start(dial);
                }
            }
        }
        taken.len() < slots
    }

    /// Starts a feeler connection, to learn whether a node answers and whether it knows of a better chain.
    pub fn dial_feeler(&mut self) {
        if let Some(dial) = self.next_from_book(&[], false) {
            self.start(Dial { role: Role::Feeler, ..dial });
        }
    }

    fn next_anchor(&mut self, taken: &[Location]) -> Option<Dial> {
        loop {
            let node = self.dials.anchors_to_dial.pop()?;
            if let Some(dial) = self.book.entries().get(&node).and_then(|entry| self.entry_dial(node, entry, taken)) {
                return Some(dial);
            }
        }
    }

    fn next_from_book(&mut self, taken: &[Location], only_full: bool) -> Option<Dial> {
        let tables = if self.rng.random() { [Table::Tried, Table::New] } else { [Table::New, Table::Tried] };
        tables.into_iter().find_map(|table| {
            let mut rng = StdRng::from_rng(self.rng);
            self.book.choose(table, &mut rng, |node, entry| {
                if only_full && entry.no_chain { None } else { self.entry_dial(node, entry, taken) }
            })
        })
    }

    /// The seeds that can be dialled now, in a random order in which the untried and the heavier tend to come last.
    fn ready_seeds(&mut self) -> Vec<Dial> {
        let mut rng = StdRng::from_rng(self.rng);
        let ready: Vec<_> = (self.targets.starting_at(Origin::Seeds(0)))
            .filter_map(|(key, target)| Some((key.0, target, self.target_dial(key, target)?)))
            .collect();
        let current = self.current_priorities(&ready);
        let mut drawn: Vec<_> = (ready.into_iter())
            .filter(|(source, target, _)| current.get(source).is_none_or(|&(_, it)| target.priority <= Some(it)))
            .map(|(_, target, dial)| {
                let weight = f64::from(target.weight).max(MIN_WEIGHT);
                (rng.random::<f64>().powf(1.0 / weight) - f64::from(target.backoff.attempts()), dial)
            })
            .collect();
        drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
        drawn.into_iter().map(|(_, dial)| dial).collect()
    }

    /// For each source with SRV records, the fewest failures among its seeds that may yet fill a slot, and the lowest
    /// priority with so few. Seeds of a higher one wait until those have connected, failed or stalled (RFC 2782).
    fn current_priorities(&self, ready: &[(Origin, &Target, Dial)]) -> BTreeMap<Origin, (u32, u16)> {
        let taken = self.connections.outbound_locations();
        let waiting = ready.iter().filter(|(_, _, dial)| dial.location.is_diverse(&taken));
        let in_flight = self.dials.in_flight.values().filter_map(|(dial, started)| {
            let (key, target) = self.targets.all.get_key_value(dial.target.as_ref()?)?;
            (target.priority.is_some() && !self.schedule.is_due(*started + STALL)).then_some((key.0, target))
        });
        let mut current = BTreeMap::new();
        for (source, target) in waiting.map(|&(source, target, _)| (source, target)).chain(in_flight) {
            if let Some(rank) = target.priority.map(|priority| (target.backoff.attempts(), priority)) {
                let lowest = current.entry(source).or_insert(rank);
                *lowest = rank.min(*lowest);
            }
        }
        current
    }

    /// The dial for a target, if it is wanted and due.
    fn target_dial(&self, key: &Key, target: &Target) -> Option<Dial> {
        let (role, reach) = match key.0 {
            Origin::Manual => (Role::Manual, Reach::Anywhere),
            Origin::Lan => (Role::Lan, self.policy.reach),
            Origin::Seeds(_) => (Role::Outbound, Reach::Anywhere),
        };
        if target.is_dialing || target.node.is_some_and(|node| !self.is_wanted(node, role)) {
            return None;
        }
        let mut addrs: Vec<_> = target.addrs.iter().filter(|addr| self.may_dial(addr)).cloned().collect();
        let location = self.targets.locate(target.group.unwrap_or(NetGroup::of(addrs.first()?)), target.asn);
        if target.needs_fallback && addrs.iter().all(|addr| addr.transport == Transport::Quic) {
            let fallbacks = self.fallbacks(target).filter(|addr| self.may_dial(addr));
            // By host and port, so that an address that is there both pinned and not is dialled once.
            let mut seen = BTreeSet::new();
            addrs.extend(fallbacks.filter(|addr| seen.insert(addr.clone().pinned(None))));
        }
        let is_fast = role == Role::Manual && target.backoff.attempts() < FAST_ATTEMPTS;
        let delays = if is_fast { REDIAL_FAST } else { self.delays(target.node, role == Role::Manual) };
        let names = [Some(key.1.clone()), target.node.map(Name::Node)];
        let conflict_ends = names.iter().flatten().filter_map(|name| self.conflicts.retry_at(name)).max();
        let dial = Dial { role, node: target.node, target: Some(key.clone()), addrs, reach, location, replaces: None };
        self.schedule.is_due(target.backoff.retry_at(delays).max(conflict_ends)).then_some(dial)
    }

    /// Where a target that was named by QUIC alone may answer if UDP is blocked: on the default TCP port beside a default
    /// QUIC port, and wherever its own record says. Nothing blocks UDP on loopback.
    fn fallbacks(&self, target: &Target) -> impl Iterator<Item = PeerAddr> {
        let (transport, port) = (Transport::Tcp, Transport::Tcp.default_port());
        let usual = target.addrs.iter().filter(|addr| addr.port == Transport::Quic.default_port());
        let known = target.node.and_then(|node| self.book.entries().get(&node));
        // This dial may go anywhere, so a name that the node itself gave is left out.
        let listed = (known.into_iter().flat_map(|entry| &entry.addrs)).filter(|addr| {
            addr.transport != Transport::Quic && addr.ip().is_some_and(|ip| self.policy.reach.admits(ip))
        });
        (usual.map(move |addr| PeerAddr { transport, port, ..addr.clone() }))
            .chain(listed.map(|addr| addr.clone().pinned(target.node)))
            .filter(|addr| addr.ip().is_none_or(|ip| !ip.is_loopback()))
    }

    /// The dial for an entry of the address book, if it is wanted and due, and its location is not `taken`.
    fn entry_dial(&self, node: NodeId, entry: &Entry, taken: &[Location]) -> Option<Dial> {
        let (role, location) = (Role::Outbound, self.targets.locate(entry.group, entry.asn));
        if !location.is_diverse(taken) || !self.is_wanted(node, role) {
            return None;
        }
        // Trust in an address from the operator must not carry over to a name that the node itself gave.
        let vouched = entry.reached.as_ref().filter(|reached| reached.vouched).map(|reached| &reached.addr);
        let is_usable = |&addr: &&PeerAddr| match vouched {
            Some(vouched) => addr == vouched || addr.ip().is_some() && self.policy.reach.covers(addr),
            None => self.policy.reach.covers(addr),
        };
        let usable = entry.all_addrs().filter(is_usable).filter(|addr| self.may_dial(addr));
        let addrs: Vec<_> = usable.map(|addr| addr.clone().pinned(node)).collect();
        let reach = if vouched.is_some() { Reach::Anywhere } else { self.policy.reach };
        let is_lost = entry.was_outbound && entry.is_failing() && entry.backoff.attempts() < LOST_ATTEMPTS;
        let retry_at = entry.backoff.retry_at(self.delays(Some(node), is_lost));
        let is_due =
            !addrs.is_empty() && self.schedule.is_due(retry_at.max(self.conflicts.retry_at(&Name::Node(node))));
        is_due.then_some(Dial { role, node: Some(node), target: None, addrs, reach, location, replaces: None })
    }

    fn delays(&self, node: Option<NodeId>, is_urgent: bool) -> Delays {
        if node.is_some_and(|node| self.dials.was_recently_lost(node, self.schedule.now.instant)) {
            REDIAL_FAST
        } else if is_urgent || self.connections.is_isolated() {
            REDIAL_ISOLATED
        } else {
            REDIAL
        }
    }

    fn is_wanted(&self, node: NodeId, role: Role) -> bool {
        !self.dials.is_engaged(node, self.connections)
            && self.policy.allows(node, self.schedule.now)
            && (role == Role::Manual || !self.dials.was_removed(node, self.schedule.now.instant))
    }

    /// Whether an address is not banned, and has not led back to us.
    fn may_dial(&self, addr: &PeerAddr) -> bool {
        let now = self.schedule.now;
        addr.ip().is_none_or(|ip| self.policy.allows_ip(ip, now)) && !self.dials.is_own(addr, now.instant)
    }

    /// Takes one dial from the rate limit, and has a plan run when that dial will have stalled.
    fn take_token(&mut self) -> bool {
        let now = self.schedule.now.instant;
        self.schedule.is_due(now + STALL);
        self.schedule.is_due(self.dials.rate.take(DIAL_RATE, 1, now).err().map(|wait| now + wait))
    }

    fn start(&mut self, dial: Dial) {
        let target = self.targets.get_mut(&dial.target);
        self.actions.extend(self.dials.start(dial, target, self.schedule.now.instant));
    }
}
