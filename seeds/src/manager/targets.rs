//! The addresses that do not come from peers: the operator's, the seed sources' and the LAN's.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use animesh_wire::discovery::MAX_RECORD_ADDRS;
use animesh_wire::{NodeId, PeerAddr};
use rand::Rng;

use super::Action;
use crate::Seed;
use crate::backoff::{Backoff, Delays, Schedule};
use crate::netgroup::{Location, NetGroup};

/// Between readings of a seed source while we have no peer at all.
const REFETCH_ISOLATED: Delays = Delays { initial: Duration::from_secs(1), max: Duration::from_secs(60) };
/// Between readings while we have some peers, but too few and no address left to try.
const REFETCH: Delays = Delays { initial: Duration::from_secs(10), max: Duration::from_secs(3600) };
/// The weight of a seed that is given none.
const DEFAULT_WEIGHT: u32 = 10;

/// Where an address came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    /// The operator, like Bitcoin Core's `addnode`.
    Manual,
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
    pub group: Option<NetGroup>,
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
    /// The autonomous system of each prefix that a seed source has named.
    asn_of: BTreeMap<NetGroup, u32>,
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

    pub fn manual(&self) -> BTreeSet<NodeId> {
        self.of(Origin::Manual).filter_map(|(_, target)| target.node).collect()
    }

    pub fn is_manual(&self, node: NodeId) -> bool {
        self.of(Origin::Manual).any(|(_, target)| target.node == Some(node))
    }

    pub fn reset_backoffs(&mut self) {
        let of_sources = self.sources.iter_mut().map(|source| &mut source.backoff);
        for backoff in self.all.values_mut().map(|target| &mut target.backoff).chain(of_sources) {
            *backoff = Backoff::default();
        }
    }

    pub fn get_mut(&mut self, key: &Option<Key>) -> Option<&mut Target> {
        self.all.get_mut(key.as_ref()?)
    }

    pub fn locate(&self, group: NetGroup, asn: Option<u32>) -> Location {
        Location { group, asn: asn.or_else(|| self.asn_of.get(&group).copied()) }
    }

    /// Has each source read at the start, and again while we are `in_need` of addresses.
    pub fn fetch_seeds(&mut self, in_need: bool, is_isolated: bool, schedule: &Schedule) -> Vec<Action> {
        let (delays, mut fetches) = (if is_isolated { REFETCH_ISOLATED } else { REFETCH }, Vec::new());
        for (position, source) in self.sources.iter_mut().enumerate().filter(|(_, source)| !source.is_fetching) {
            if source.outcome.is_none() || in_need && schedule.is_due(source.backoff.retry_at(delays)) {
                source.is_fetching = true;
                fetches.push(Action::FetchSeeds(position));
            }
        }
        fetches
    }

    pub fn on_seeds(
        &mut self,
        source: usize,
        seeds: Result<Vec<Seed>, String>,
        own_id: NodeId,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        let Some(state) = self.sources.get_mut(source) else { return };
        state.is_fetching = false;
        state.backoff.advance(now, rng);
        state.outcome = Some(seeds.as_ref().map(Vec::len).map_err(String::clone));
        let Ok(seeds) = seeds else { return };

        let origin = Origin::Seeds(source);
        for (_, target) in self.all.iter_mut().filter(|(key, _)| key.0 == origin) {
            target.addrs.clear();
        }
        for Seed { addr, asn, weight, priority } in seeds.into_iter().filter(|it| it.addr.node_id != Some(own_id)) {
            let target = self.add(origin, addr);
            (target.asn, target.weight, target.priority) = (asn, weight.unwrap_or(DEFAULT_WEIGHT), priority);
        }
        self.all.retain(|_, target| !target.addrs.is_empty());
        let with_asn = self.all.values().filter_map(|target| Some((&target.addrs, target.asn?)));
        let groups = with_asn.flat_map(|(addrs, asn)| addrs.iter().map(move |addr| (NetGroup::of(addr), asn)));
        self.asn_of = groups.filter(|&(group, _)| group != NetGroup::Unknown).collect();
    }

    pub fn add(&mut self, origin: Origin, addr: PeerAddr) -> &mut Target {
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
