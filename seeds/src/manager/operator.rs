//! What the operator changes and asks: bans, manual peers, and why the node has no peer.

use std::net::IpAddr;
use std::time::Duration;

use animesh_wire::{Bye, ByeCode, ConnectionId, NodeId, PeerAddr};

use super::dials::MAX_RESULTS;
use super::targets::{Origin, Target};
use super::{Joining, PeerCounts, PeerManager, Role};
use crate::backoff::Backoff;
use crate::limits::MAX_SEEDS_PER_SOURCE;
use crate::text::printable;
use crate::{Ban, BanError, BanTarget, Now, Seed};

impl PeerManager {
    /// Whether a connection from `ip` is worth a handshake.
    pub fn admits_ip(&self, ip: IpAddr, now: Now) -> bool {
        self.policy.allows_ip(ip, now)
    }

    /// Whether `node` may be a peer; if not, the reason to give it.
    pub fn admits(&self, node: NodeId, now: Now) -> Result<(), String> {
        if self.policy.allows(node, now) {
            Ok(())
        } else if self.policy.bans.on(BanTarget::NodeId(node), now.unix()).is_some() {
            Err(format!("node {} is banned here", node.short()))
        } else {
            Err(format!("this network is private, and {node} is not on its allow list"))
        }
    }

    /// Bans `target` for a time or until it is lifted, and ends the connections that this covers.
    pub fn ban(&mut self, target: BanTarget, time: Option<Duration>, reason: &str, now: Now) -> Result<(), BanError> {
        let until = time.map(|time| now.unix().saturating_add(time.as_secs().max(1)));
        let reason = printable(reason);
        self.policy.bans.insert(Ban { target, until, reason: reason.clone() })?;
        self.unsaved.bans = true;
        let covered = match target {
            BanTarget::NodeId(node) => self.connections.to(node).to_vec(),
            BanTarget::Ip(_) => {
                let covered = self.connections.all.iter().filter(|(_, state)| !self.admits_ip(state.remote.ip(), now));
                covered.map(|(&peer, _)| peer).collect()
            }
        };
        for peer in covered {
            self.close_with(peer, Bye::new(ByeCode::GENERIC, format!("banned: {reason}")), now);
        }
        Ok(())
    }

    /// Bans a peer that misbehaved: its node id, and its IP address unless that is loopback.
    pub fn ban_peer(&mut self, peer: ConnectionId, time: Duration, reason: &str, now: Now) {
        if let Some(state) = self.connections.all.get(&peer) {
            self.ban_node(state.node, state.remote.ip(), time, reason, now);
        }
    }

    /// The same, for a peer whose connection may have ended already. A longer ban that is in force stays.
    pub fn ban_node(&mut self, node: NodeId, ip: IpAddr, time: Duration, reason: &str, now: Now) {
        tracing::info!("{} at {ip} is banned for {} s: {reason}", node.short(), time.as_secs());
        let until = now.unix().saturating_add(time.as_secs());
        for target in [BanTarget::NodeId(node), BanTarget::Ip(ip)] {
            if self.policy.bans.on(target, now.unix()).is_none_or(|ban| ban.until.is_some_and(|ends| ends < until)) {
                // The only refusal is of a loopback address, which is to be spared.
                let _ = self.ban(target, Some(time), reason, now);
            }
        }
    }

    /// Lifts a ban. Returns whether there was one.
    pub fn unban(&mut self, target: BanTarget, now: Now) -> bool {
        let was_in_force = self.policy.bans.on(target, now.unix()).is_some();
        self.unsaved.bans |= self.policy.bans.remove(target).is_some();
        self.replan(now);
        was_in_force
    }

    /// The bans that are in force.
    pub fn bans(&self, now: Now) -> Vec<Ban> {
        self.policy.bans.in_force(now.unix())
    }

    /// Adds a manual peer, which is kept connected beside the outbound slots, and dials it now.
    pub fn add_peer(&mut self, addr: PeerAddr, now: Now) {
        if addr.node_id == Some(self.config.node_id) {
            self.targets.operator_named_us = true;
            return self.dials.record_result(&addr, "that is this node itself");
        }
        self.targets.add(Origin::Manual, addr).backoff = Backoff::default();
        self.replan(now);
    }

    /// Ends the connection to `node`, and forgets every address of it. Returns whether it was known at all.
    pub fn remove_peer(&mut self, node: NodeId, now: Now) -> bool {
        let peers = self.connections.to(node).to_vec();
        for &peer in &peers {
            self.close(peer, "the operator removed this peer", now);
        }
        let targets = self.targets.all.len();
        self.targets.all.retain(|key, target| target.node != Some(node) || matches!(key.0, Origin::Seeds(_)));
        let was_in_book = self.book.remove(node).is_some();
        self.unsaved.book |= was_in_book;
        let was_known = !peers.is_empty() || was_in_book || self.targets.all.len() < targets;
        if was_known {
            self.dials.mark_removed(node, now.instant);
        }
        was_known
    }

    /// Undoes [`PeerManager::add_peer`] by address, for a node whose id was never learnt. Returns whether it was kept.
    pub fn remove_addr(&mut self, addr: &PeerAddr, now: Now) -> bool {
        let is_it = |other: &PeerAddr| other.clone().pinned(addr.node_id) == *addr;
        let found = self.targets.of(Origin::Manual).find(|(_, target)| target.addrs.iter().any(is_it));
        match found.map(|(key, target)| (key.clone(), target.node)) {
            Some((_, Some(node))) => self.remove_peer(node, now),
            Some((key, None)) => self.targets.all.remove(&key).is_some(),
            None => false,
        }
    }

    /// Why a connection is there; `None` once it is closed.
    pub fn role(&self, peer: ConnectionId) -> Option<Role> {
        self.connections.all.get(&peer).map(|state| state.role)
    }

    /// Whether a later connection to the same node is about to replace this one, or to give way to it.
    pub fn has_newer_duplicate(&self, peer: ConnectionId) -> bool {
        self.connections.newer_duplicate(peer).is_some()
    }

    /// How many peers we have and know.
    pub fn counts(&self) -> PeerCounts {
        PeerCounts {
            inbound: self.connections.inbound,
            outbound: self.connections.all.len() - self.connections.inbound,
            dialing: self.dials.in_flight.len(),
            known: self.book.entries().len(),
        }
    }

    /// The nodes that are fit for a seed list, the most lately reached first: the full nodes that have not failed us,
    /// at the addresses that this network allows to be passed on. Version 0.1.0 takes every seed for a full node.
    pub fn known_seeds(&self, now: Now) -> Vec<Seed> {
        let mut entries: Vec<_> = self.book.entries().iter().collect();
        entries.retain(|&(&node, entry)| !entry.no_chain && !entry.is_failing() && self.policy.allows(node, now));
        entries.sort_by_key(|(_, entry)| std::cmp::Reverse(entry.reached.as_ref().map(|reached| reached.at)));
        let seeds = entries.into_iter().flat_map(|(&node, entry)| {
            entry.all_addrs().map(move |addr| Seed { asn: entry.asn, ..addr.clone().pinned(node).into() })
        });
        seeds.filter(|seed| self.policy.reach.covers(&seed.addr)).take(MAX_SEEDS_PER_SOURCE).collect()
    }

    /// Why the seed source at this position gave nothing when it was last read.
    pub fn seeds_error(&self, source: usize) -> Option<&str> {
        self.targets.sources.get(source)?.outcome.as_ref()?.as_ref().err().map(String::as_str)
    }

    /// If we have no peer: what each seed source and each address that was tried has answered, a line each.
    pub fn why_no_peers(&self, now: Now) -> Option<Vec<String>> {
        self.connections.all.is_empty().then(|| self.dial_report(now))
    }

    /// Whether we were told to join anybody, and have. A seed source that lists only ourselves is a network's first node's.
    pub fn joining(&self) -> Joining {
        let named = || self.targets.all.iter().filter(|((origin, _), _)| *origin != Origin::Lan);
        let others = || named().map(|(_, target)| target).filter(|target| !target.is_ourselves);
        let is_connected = |target: &Target| target.node.is_some_and(|node| !self.connections.to(node).is_empty());
        if named().any(|(_, target)| target.group.is_some() || is_connected(target)) {
            Joining::Reached
        } else if others().next().is_some() && others().all(|target| target.has_refused) {
            Joining::Refused
        } else if self.targets.operator_named_us
            || named().any(|((origin, _), target)| *origin == Origin::Manual || !target.is_ourselves)
            || self.targets.sources.iter().any(|source| !matches!(source.outcome, Some(Ok(1..))))
        {
            Joining::Unreached
        } else {
            Joining::Nobody
        }
    }

    /// Whether the operator named this node as a peer.
    pub fn is_operators_peer(&self, node: NodeId) -> bool {
        self.targets.is_manual(node)
    }

    /// Whether we dial by ourselves, and know a full node that has answered before and is not given up.
    pub fn has_former_peers(&self) -> bool {
        self.config.discover
            && self.book.entries().values().any(|it| it.reached.is_some() && !it.no_chain && !it.is_failing())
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
        for (addr, answer) in &self.dials.results {
            let names_itself = answer.contains(&addr.to_string());
            lines.push(if names_itself { answer.clone() } else { format!("{addr}: {answer}") });
        }
        let is_new = |addr: &PeerAddr| self.dials.results.iter().all(|(other, _)| *other != addr.clone().pinned(None));
        let waiting =
            self.dials.in_flight.values().filter_map(|(dial, _)| dial.addrs.first()).filter(|addr| is_new(addr));
        lines.extend(waiting.take(MAX_RESULTS).map(|addr| format!("{}: no answer yet", addr.clone().pinned(None))));

        let barred = self.targets.starting_at(Origin::Manual).filter_map(|(_, target)| {
            let addr = target.addrs.first()?;
            let by_id = target.node.and_then(|node| self.admits(node, now).err());
            let by_ip = || addr.ip().filter(|&ip| !self.admits_ip(ip, now)).map(|ip| format!("{ip} is banned here"));
            Some(format!("{} is not dialled: {}", addr.clone().pinned(None), by_id.or_else(by_ip)?))
        });
        lines.extend(barred.take(MAX_RESULTS));
        if lines.is_empty() {
            lines.push("it has no address to dial, and no node has dialled it".into());
        }
        lines
    }
}
