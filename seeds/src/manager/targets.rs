//! The addresses that do not come from peers: the operator's, the seed sources' and the LAN's.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use animesh_wire::discovery::MAX_RECORD_ADDRS;
use animesh_wire::{NodeId, PeerAddr};

use super::{Action, Agenda, PeerManager};
use crate::limits::MAX_NEIGHBOURS;
use crate::place::Group;
use crate::time::{Backoff, Pauses};
use crate::{Now, Seed};

/// Between readings of a seed source while we have no peer at all.
const REFETCH_ALONE: Pauses = Pauses { first: Duration::from_secs(1), longest: Duration::from_secs(60) };
/// Between readings while we have some peers, but too few and no address left to try.
const REFETCH: Pauses = Pauses { first: Duration::from_secs(10), longest: Duration::from_secs(3600) };

/// Where an address came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Operator,
    Lan,
    /// The seed source at this position.
    Seeds(usize),
}

/// Addresses with one node id are one target, and are raced. Any other address is a target of its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Node(NodeId),
    Addr(PeerAddr),
}

pub(super) type Key = (Origin, Name);

#[derive(Debug, Default)]
pub(super) struct Target {
    pub addrs: Vec<PeerAddr>,
    /// The node that is, or last was, there.
    pub node: Option<NodeId>,
    /// The prefix that it last answered from.
    pub group: Option<Group>,
    pub asn: Option<u32>,
    pub weight: u32,
    pub priority: Option<u16>,
    pub backoff: Backoff,
    pub is_dialing: bool,
    /// Whether the last dial failed or had to do without QUIC, so that the next tries TCP as well.
    pub needs_fallback: bool,
    /// Whether the last dial that failed was turned away.
    pub has_refused: bool,
    /// Whether the last dial that failed led back to us.
    pub is_ourselves: bool,
}

#[derive(Debug, Default)]
pub(super) struct Source {
    /// How many addresses it last gave, or why it gave none; `None` before its first answer.
    pub outcome: Option<Result<usize, String>>,
    is_fetching: bool,
    backoff: Backoff,
}

#[derive(Debug)]
pub(super) struct Targets {
    pub all: BTreeMap<Key, Target>,
    pub sources: Vec<Source>,
    /// The autonomous system of each prefix that a seed source has placed.
    pub asn_of: BTreeMap<Group, u32>,
    /// Whether the operator gave a peer with our own id, which is no target. It may run with a copy of our key.
    pub operator_named_us: bool,
}

impl Targets {
    pub fn new(sources: usize) -> Self {
        let sources = (0..sources).map(|_| Source::default()).collect();
        Self { all: BTreeMap::new(), sources, asn_of: BTreeMap::new(), operator_named_us: false }
    }

    /// The targets from `origin` and from those that sort after it.
    pub fn starting_at(&self, origin: Origin) -> impl Iterator<Item = (&Key, &Target)> {
        self.all.range((origin, Name::Node(NodeId::default()))..)
    }

    pub fn of(&self, origin: Origin) -> impl Iterator<Item = (&Key, &Target)> {
        self.starting_at(origin).take_while(move |(key, _)| key.0 == origin)
    }

    pub fn kept_nodes(&self) -> BTreeSet<NodeId> {
        self.of(Origin::Operator).filter_map(|(_, target)| target.node).collect()
    }

    pub fn keeps(&self, node: NodeId) -> bool {
        self.of(Origin::Operator).any(|(_, target)| target.node == Some(node))
    }

    pub fn forget_backoffs(&mut self) {
        self.all.values_mut().for_each(|target| target.backoff = Backoff::default());
        self.sources.iter_mut().for_each(|source| source.backoff = Backoff::default());
    }

    fn add(&mut self, origin: Origin, addr: PeerAddr) -> &mut Target {
        let name = addr.node_id.map_or_else(|| Name::Addr(addr.clone()), Name::Node);
        let target = self.all.entry((origin, name)).or_default();
        target.node = addr.node_id.or(target.node);

        if !target.addrs.contains(&addr) {
            if target.addrs.len() == MAX_RECORD_ADDRS {
                target.addrs.remove(0);
            }
            target.addrs.push(addr);
        }
        target
    }
}

impl PeerManager {
    /// Keeps the node at `addr` connected for good, beside the outbound places, and dials it now.
    pub fn add_peer(&mut self, addr: PeerAddr, now: Now) {
        if addr.node_id == Some(self.config.node_id) {
            self.targets.operator_named_us = true;
            return self.attempts.note(&addr, "that is this node itself");
        }
        self.targets.add(Origin::Operator, addr).backoff = Backoff::default();
        self.replan(now);
    }

    /// Ends the connection to `node`, and forgets every address of it. Returns whether it was known at all.
    pub fn remove_peer(&mut self, node: NodeId, now: Now) -> bool {
        let peers = self.links_of.get(&node).cloned().unwrap_or_default();
        peers.iter().for_each(|&peer| self.close(peer, "the operator removed this peer", now));
        let targets = self.targets.all.len();
        self.targets.all.retain(|key, target| target.node != Some(node) || matches!(key.0, Origin::Seeds(_)));
        let was_in_book = self.book.remove(node).is_some();
        self.unsaved.book |= was_in_book;
        let was_known = !peers.is_empty() || was_in_book || self.targets.all.len() < targets;
        if was_known {
            self.dialing.shun(node, now.instant);
        }
        was_known
    }

    /// Undoes [`PeerManager::add_peer`] by address, for a node whose id was never learnt. Returns whether it was kept.
    pub fn remove_addr(&mut self, addr: &PeerAddr, now: Now) -> bool {
        let is_it = |other: &PeerAddr| other.clone().pinned(addr.node_id) == *addr;
        let found = self.targets.of(Origin::Operator).find(|(_, target)| target.addrs.iter().any(is_it));
        match found.map(|(key, target)| (key.clone(), target.node)) {
            Some((_, Some(node))) => self.remove_peer(node, now),
            Some((key, None)) => self.targets.all.remove(&key).is_some(),
            None => false,
        }
    }

    /// The answer to [`Action::FetchSeeds`]. New addresses replace that source's old ones; an error leaves them.
    pub fn handle_seeds(&mut self, source: usize, seeds: Result<Vec<Seed>, String>, now: Now) {
        let Some(state) = self.targets.sources.get_mut(source) else { return };
        state.is_fetching = false;
        state.backoff.set_back(now.instant, &mut self.rng);
        state.outcome = Some(seeds.as_ref().map(Vec::len).map_err(String::clone));
        self.replan(now);
        let Ok(seeds) = seeds else { return };

        let origin = Origin::Seeds(source);
        self.targets.all.iter_mut().filter(|(key, _)| key.0 == origin).for_each(|(_, target)| target.addrs.clear());
        for Seed { addr, asn, weight, priority } in
            seeds.into_iter().filter(|seed| seed.addr.node_id != Some(self.config.node_id))
        {
            let target = self.targets.add(origin, addr);
            (target.asn, target.weight, target.priority) = (asn, weight.unwrap_or(Seed::DEFAULT_WEIGHT), priority);
        }
        self.targets.all.retain(|_, target| !target.addrs.is_empty());
        let placed = self.targets.all.values().filter_map(|target| Some((&target.addrs, target.asn?)));
        let groups = placed.flat_map(|(addrs, asn)| addrs.iter().map(move |addr| (Group::of(addr), asn)));
        self.targets.asn_of = groups.filter(|&(group, _)| group != Group::Unplaced).collect();
    }

    /// mDNS has found a node. Only addresses that the network allows peers to name are taken.
    pub fn handle_neighbour(&mut self, node: NodeId, addrs: Vec<PeerAddr>, now: Now) {
        let reach = self.peers_reach();
        let is_usable = |addr: &PeerAddr| addr.ip().is_some() && reach.covers(addr);
        if self.targets.of(Origin::Lan).count() >= MAX_NEIGHBOURS {
            let idle = self.targets.of(Origin::Lan).filter(|(_, target)| !self.is_in_use(target));
            let worst = idle.max_by_key(|(_, target)| target.backoff.setbacks());
            let Some(key) = worst.map(|(key, _)| key.clone()) else { return };
            self.targets.all.remove(&key);
        }
        for addr in addrs.into_iter().filter(is_usable) {
            self.targets.add(Origin::Lan, addr.pinned(node));
        }
        self.replan(now);
    }

    /// Reads each source at the start, and again whenever we have run out of addresses or of outbound peers.
    pub(super) fn fetch_seeds(&mut self, out_of_addresses: bool, agenda: &mut Agenda) {
        let pauses = if self.links.is_empty() { REFETCH_ALONE } else { REFETCH };
        let in_need = out_of_addresses || self.chosen.is_empty() && self.config.outbound > 0;
        for (position, source) in self.targets.sources.iter_mut().enumerate() {
            if !source.is_fetching
                && (source.outcome.is_none() || in_need && agenda.is_due(source.backoff.ends(pauses)))
            {
                source.is_fetching = true;
                self.actions.push_back(Action::FetchSeeds(position));
            }
        }
    }
}
