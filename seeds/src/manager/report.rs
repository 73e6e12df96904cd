//! What the manager tells the operator: whom it has, whom it knows, and why it has nobody.

use std::collections::VecDeque;

use animesh_wire::{NodeId, PeerAddr};

use super::targets::{Origin, Target};
use super::{PeerCounts, PeerManager};
use crate::limits::MAX_SEEDS_PER_SOURCE;
use crate::text::printable;
use crate::{Now, Seed};

/// Addresses whose last answer is kept: a screenful.
const MAX_ATTEMPTS: usize = 12;

/// What has come of the peers and seeds that the operator named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joining {
    /// None were named, so the node may well stand alone.
    Nobody,
    /// None has let us in since the start.
    Unreached,
    /// The same, and each has turned us away.
    Refused,
    /// One has let us in.
    Reached,
}

/// The addresses that were tried last, each once, with what it answered.
#[derive(Debug, Default)]
pub(super) struct Attempts(VecDeque<(PeerAddr, String)>);

impl Attempts {
    pub fn note(&mut self, addr: &PeerAddr, answer: &str) {
        let addr = addr.clone().pinned(None);
        self.0.retain(|(other, _)| *other != addr);
        self.0.truncate(MAX_ATTEMPTS - 1);
        self.0.push_front((addr, printable(answer)));
    }
}

impl PeerManager {
    /// How many peers we have and know.
    pub fn counts(&self) -> PeerCounts {
        PeerCounts {
            inbound: self.inbound,
            outbound: self.links.len() - self.inbound,
            dialing: self.dialing.under_way.len(),
            known: self.book.entries().len(),
        }
    }

    /// The nodes that are fit for a seed list, the most lately reached first: all that have not failed us, at the
    /// addresses that this network allows to be passed on.
    pub fn known_seeds(&self, now: Now) -> Vec<Seed> {
        let mut entries: Vec<_> = self.book.entries().iter().collect();
        entries.retain(|&(&node, entry)| !entry.is_failing() && self.may_connect(node, now));
        entries.sort_by_key(|(_, entry)| std::cmp::Reverse(entry.reached.as_ref().map(|reached| reached.at)));
        let seeds = entries.into_iter().flat_map(|(&node, entry)| {
            entry.all_addrs().map(move |addr| Seed { asn: entry.asn, ..addr.clone().pinned(node).into() })
        });
        seeds.filter(|seed| self.peers_reach().covers(&seed.addr)).take(MAX_SEEDS_PER_SOURCE).collect()
    }

    /// Why the seed source at this position gave nothing when it was last read.
    pub fn seeds_error(&self, source: usize) -> Option<&str> {
        self.targets.sources.get(source)?.outcome.as_ref()?.as_ref().err().map(String::as_str)
    }

    /// If we have no peer: what each seed source and each address that was tried has answered, a line each.
    pub fn why_no_peers(&self, now: Now) -> Option<Vec<String>> {
        self.links.is_empty().then(|| self.dial_report(now))
    }

    /// Whether we were told to join anybody, and have. A seed source that lists only ourselves is a network's first node's.
    pub fn joining(&self) -> Joining {
        let named = || self.targets.all.iter().filter(|((origin, _), _)| *origin != Origin::Lan);
        let others = || named().map(|(_, target)| target).filter(|target| !target.is_ourselves);
        let is_connected = |target: &Target| target.node.is_some_and(|node| self.links_of.contains_key(&node));
        if named().any(|(_, target)| target.group.is_some() || is_connected(target)) {
            Joining::Reached
        } else if others().next().is_some() && others().all(|target| target.has_refused) {
            Joining::Refused
        } else if self.targets.operator_named_us
            || named().any(|((origin, _), target)| *origin == Origin::Operator || !target.is_ourselves)
            || self.targets.sources.iter().any(|source| !matches!(source.outcome, Some(Ok(1..))))
        {
            Joining::Unreached
        } else {
            Joining::Nobody
        }
    }

    /// Whether the operator named this node as a peer.
    pub fn is_operators_peer(&self, node: NodeId) -> bool {
        self.targets.keeps(node)
    }

    /// Whether we dial by ourselves, and know a node that has answered before and is not given up.
    pub fn has_former_peers(&self) -> bool {
        self.config.discover && self.book.entries().values().any(|it| it.reached.is_some() && !it.is_failing())
    }

    /// What each seed source and each address that was tried has answered, a line each.
    pub fn dial_report(&self, now: Now) -> Vec<String> {
        let mut lines = Vec::new();
        for (name, source) in self.config.seed_sources.iter().zip(&self.targets.sources) {
            match &source.outcome {
                None => lines.push(format!("the seed source {name} has not answered yet")),
                Some(Ok(0)) => lines.push(format!("the seed source {name} lists no address")),
                Some(Ok(_)) => {}
                Some(Err(error)) => lines.push(error.clone()),
            }
        }
        for (addr, answer) in &self.attempts.0 {
            let names_itself = answer.contains(&addr.to_string());
            lines.push(if names_itself { answer.clone() } else { format!("{addr}: {answer}") });
        }
        let is_new = |addr: &PeerAddr| self.attempts.0.iter().all(|(other, _)| *other != addr.clone().pinned(None));
        let waiting = self.dialing.under_way.values().filter_map(|dial| dial.addrs.first()).filter(|addr| is_new(addr));
        lines.extend(waiting.take(MAX_ATTEMPTS).map(|addr| format!("{}: no answer yet", addr.clone().pinned(None))));

        let barred = self.targets.starting_at(Origin::Operator).filter_map(|(_, target)| {
            let addr = target.addrs.first()?;
            let by_id = target.node.and_then(|node| self.admits(node, now).err());
            let by_ip = || addr.ip().filter(|&ip| !self.admits_ip(ip, now)).map(|ip| format!("{ip} is banned here"));
            Some(format!("{} is not dialled: {}", addr.clone().pinned(None), by_id.or_else(by_ip)?))
        });
        lines.extend(barred.take(MAX_ATTEMPTS));
        if lines.is_empty() {
            lines.push("it has no address to dial, and no node has dialled it; give it --seeds or --peer".into());
        }
        lines
    }
}
