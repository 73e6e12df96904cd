//! What the driver reports: connections, the results of dials, messages, and addresses from seeds and the LAN.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_wire::discovery::{Discovery, Record};
use animesh_wire::{Bye, ByeCode, ConnectionId, Features, NodeId, PeerAddr, Transport};

use super::connections::{ANCHORS, Chosen, Connections, DUPLICATE};
use super::dials::Dial;
use super::targets::{Name, Origin};
use super::{Connection, DialFailure, DialId, MANUAL_STABLE_AFTER, PeerManager, Role, STABLE_AFTER, eviction};
use crate::book::Reached;
use crate::limits::{FORGERY_BAN, MAX_LAN_PEERS, SEED_CONNECTION_TIME};
use crate::netgroup::NetGroup;
use crate::{Checked, Now, Reach, Seed};

/// How long a feeler stays connected: time for the node's record and its first headers to arrive.
const FEELER_TIME: Duration = Duration::from_secs(2);

impl PeerManager {
    /// A connection is ready, whoever dialled it.
    pub fn handle_connected(&mut self, connection: &Connection, now: Now) {
        self.detect_sleep(now);
        let &Connection { peer, node_id: node, remote, inbound, features, .. } = connection;
        self.connections.insert(connection, self.policy.reach, now.instant);
        self.exchange.on_connected(peer, features);
        // A ban may have begun during the handshake, and a dialled name may have led to a banned address.
        if let Err(reason) = self.admits(node, now) {
            return self.close_with(peer, Bye::new(ByeCode::GENERIC, reason), now);
        }
        if !self.admits_ip(remote.ip(), now) {
            return self.close_with(peer, Bye::new(ByeCode::GENERIC, "this address is banned here"), now);
        }
        if self.connections.to(node).len() > 1 {
            for peer in self.connections.to(node).to_vec() {
                self.connections.all.entry(peer).and_modify(|state| state.had_duplicate = true);
                self.replace_if_silent(peer, now);
            }
            for peer in self.connections.resolve_duplicates(node, self.config.node_id, now.instant) {
                self.close(peer, DUPLICATE, now);
            }
        }
        if inbound
            && self.connections.inbound > self.config.max_inbound
            && let Some((victim, why)) = eviction::select(&self.connections, &self.targets.manual(), peer, now.instant)
        {
            self.close(victim, why, now);
        }
        if inbound && self.config.seed_mode {
            self.connections.close_at(peer, now.instant + SEED_CONNECTION_TIME);
        }
        self.actions.extend(self.exchange.advertise(peer));
    }

    /// A connection has ended. `why` is shown to the operator if we are left without peers.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, why: &str, now: Now) {
        self.detect_sleep(now);
        self.remove_connection(peer, why, now);
    }

    /// The same, if the peer has ended it with `bye`.
    pub fn handle_bye(&mut self, peer: ConnectionId, bye: &Bye, why: &str, now: Now) {
        if let Some(state) = self.connections.all.get(&peer) {
            self.conflicts.on_bye(state, bye, now.instant, &mut self.rng);
        }
        self.handle_disconnected(peer, why, now);
    }

    /// The same, if it has ended with no BYE. The peer may have crashed, and be back in a moment.
    pub fn handle_lost(&mut self, peer: ConnectionId, why: &str, now: Now) {
        if let Some(state) = self.connections.all.get(&peer).filter(|it| !it.inbound && it.role != Role::Feeler)
            && state.since + MANUAL_STABLE_AFTER <= now.instant
        {
            self.dials.mark_lost(state.node, now.instant);
        }
        self.handle_disconnected(peer, why, now);
    }

    /// Nothing has arrived on a connection for some seconds. Its packets may have `moved_to` another port.
    pub fn handle_silent(&mut self, peer: ConnectionId, moved_to: Option<SocketAddr>, now: Now) {
        if self.connections.all.contains_key(&peer) {
            self.connections.silent.entry(peer).or_default().moved_to = moved_to;
            self.replan(now);
        }
    }

    /// Packets arrive on a silent connection again.
    pub fn handle_recovered(&mut self, peer: ConnectionId) {
        self.connections.silent.remove(&peer);
    }

    /// A PING was answered. The nearest inbound peers are protected from eviction, and a near feeler may be kept.
    pub fn handle_round_trip(&mut self, peer: ConnectionId, rtt: Duration, now: Now) {
        if let Some(state) = self.connections.all.get_mut(&peer) {
            state.min_rtt = Some(state.min_rtt.map_or(rtt, |min| min.min(rtt)));
            (state.last_rtt, state.answered_ping) = (Some(rtt), now.instant.checked_sub(rtt));
            self.refuse_copy(peer, false, now);
            self.keep_if_near(peer, now);
        }
    }

    fn keep_if_near(&mut self, feeler: ConnectionId, now: Now) {
        if let Some(further) = self.connections.displaced_by(feeler, self.config.outbound, &self.anchors) {
            self.close(further, "this node has found a nearer peer", now);
            self.keep_feeler(feeler, Chosen::AsNear, now);
        }
    }

    fn keep_feeler(&mut self, feeler: ConnectionId, chosen: Chosen, now: Now) {
        if let Some(state) = self.connections.all.get_mut(&feeler) {
            (state.role, state.chosen, state.closes_at) = (Role::Outbound, chosen, None);
        }
        self.assign_slot(feeler, now);
    }

    /// A node was the first to announce a block that became our head. That counts as useful.
    pub fn handle_new_block(&mut self, node: NodeId, now: Instant) {
        if let Some(&peer) = self.connections.to(node).last() {
            self.handle_useful(peer, now);
        }
    }

    /// A peer was the first to bring something valid. Those that did so last are protected from eviction.
    pub fn handle_useful(&mut self, peer: ConnectionId, now: Instant) {
        if let Some(state) = self.connections.all.get_mut(&peer) {
            state.last_useful = Some(now);
        }
    }

    /// A process at `remote` has dialled us, and proved that it has our key.
    pub fn handle_same_key(&mut self, remote: SocketAddr, now: Now) {
        self.conflicts.warn_of_copy(format_args!("it has dialled this one from {remote}"), now.instant);
    }

    /// A dial has succeeded. [`PeerManager::handle_connected`] must have been told of the connection first.
    ///
    /// The node is judged by the address that answered, not by those that it listed.
    pub fn handle_dialed(&mut self, id: DialId, connection: &Connection, now: Now) {
        let Some(dial) = self.finish_dial(id, now) else { return };
        let (peer, node, no_chain) = (connection.peer, connection.node_id, connection.features.has(Features::NO_CHAIN));
        if let Some(old) = dial.replaces {
            // The node at that address may have come back with a new key.
            self.replace_if_silent(old, now);
        }
        let location = self.targets.locate(NetGroup::of_socket(connection.remote), dial.location.asn);
        if let Some(target) = self.targets.get_mut(&dial.target) {
            (target.node, target.group) = (Some(node), Some(location.group));
            target.needs_fallback = connection.addr.transport != Transport::Quic;
        } else if dial.role == Role::Manual {
            return self.close(peer, "the operator removed this peer", now);
        }
        if self.policy.allows(node, now) {
            let addr = connection.addr.clone().pinned(None);
            let before = self.book.entries().get(&node).and_then(|entry| entry.reached.as_ref());
            let was_vouched = before.is_some_and(|it| it.vouched && it.addr == addr);
            let vouched = dial.reach == Reach::Anywhere && (dial.target.is_some() || was_vouched);
            self.book.mark_good(node, Reached { addr, at: now.unix(), vouched }, location, no_chain);
            self.unsaved.book = true;
        }

        let taken = self.connections.outbound_locations();
        let full = self.connections.full_outbound_locations();
        let has_slot = taken.len() < self.config.outbound && location.is_diverse(&taken)
            || !no_chain && full.len() < self.config.full_outbound() && location.is_diverse(&full);
        let Some(state) = self.connections.all.get_mut(&peer) else {
            return self.back_off(&dial.target, Some(node), false, now);
        };
        let role = if dial.role == Role::Outbound && !has_slot { Role::Feeler } else { dial.role };
        (state.role, state.asn, state.target) = (role, location.asn, dial.target);
        state.dialed = Some((connection.addr.clone(), dial.reach));
        match role {
            Role::Outbound => self.assign_slot(peer, now),
            Role::Feeler => self.connections.close_at(peer, now.instant + FEELER_TIME),
            _ => {}
        }
        // Its first PONG may have come already.
        self.keep_if_near(peer, now);
        // A seed without a chain may be all that leads to a full node.
        let seeks_full = no_chain && self.config.has_chain && full.len() < self.config.outbound;
        if self.config.discover && (role != Role::Feeler || self.config.seed_mode || seeks_full) {
            self.actions.extend(self.exchange.request_from_new(peer, now.instant, &mut self.rng));
        }
    }

    /// A dial has failed. `answer` says what its addresses answered, for the operator.
    pub fn handle_dial_failed(&mut self, id: DialId, failure: DialFailure, answer: &str, now: Now) {
        let Some(dial) = self.finish_dial(id, now) else { return };
        if let Some(silence) = dial.replaces.and_then(|old| self.connections.silent.get_mut(&old)) {
            silence.backoff.advance(now.instant, &mut self.rng);
        }
        if dial.replaces.is_some_and(|old| self.connections.all.contains_key(&old)) || failure == DialFailure::Recovered
        {
            return;
        }
        if let Some(addr) = dial.addrs.first() {
            self.dials.record_result(addr, answer);
        }
        self.back_off(&dial.target, dial.node, false, now);
        if let Some(target) = self.targets.get_mut(&dial.target) {
            target.needs_fallback = failure == DialFailure::Unreachable;
            target.has_refused = matches!(failure, DialFailure::Refused | DialFailure::OtherNetwork);
            target.is_ourselves = matches!(failure, DialFailure::Ourselves(_));
        }
        let from_book = dial.node.filter(|_| dial.target.is_none());
        match (failure, from_book) {
            (DialFailure::Ourselves(addr), _) => self.dials.mark_own(addr, now.instant),
            (DialFailure::SameKey(addr), _) => {
                if let Some(name) = dial.target.map(|(_, name)| name).or(from_book.map(Name::Node)) {
                    let evidence = format!("it answers at {}", addr.pinned(None));
                    self.conflicts.back_off(name, &evidence, now.instant, &mut self.rng);
                }
            }
            (DialFailure::OtherNetwork, Some(node)) => self.unsaved.book |= self.book.remove(node).is_some(),
            // With no peer at all, the fault is more likely our own network's than the node's.
            (DialFailure::Unreachable | DialFailure::Refused, Some(node)) if !self.connections.is_isolated() => {
                self.book.mark_failed(node, now.unix())
            }
            _ => {}
        }
    }

    /// Valid headers have shown us to be well behind. If that came with a feeler, our stable peers are cut off from
    /// the rest of the network as we were, and so the feeler takes the slot of the latest of them.
    pub fn handle_behind(&mut self, now: Now) {
        let Some(&latest) = self.connections.outbound.last() else { return };
        let (all, mut others) = (&self.connections.all, self.connections.outbound_locations());
        others.pop();
        let mut feelers = all.iter().filter(|(_, state)| state.role == Role::Feeler && state.has_chain());
        let feeler = feelers.find(|(_, state)| state.location().is_diverse(&others));
        let Some((&peer, _)) = feeler.filter(|_| all[&latest].since + STABLE_AFTER <= now.instant) else { return };
        self.close(latest, "this node has found a peer with a better chain", now);
        self.keep_feeler(peer, Chosen::ForItsChain, now);
    }

    /// Sets where others can dial us, best first. Addresses that the network does not allow are left out.
    pub fn set_own_addresses(&mut self, addrs: Vec<PeerAddr>, now: Now) {
        self.exchange.set_own_addresses(addrs, self.policy.reach, self.config.has_chain);
        self.replan(now);
    }

    /// The answer to [`Action::Sign`](super::Action::Sign).
    pub fn handle_signed(&mut self, record: Record, now: Now) {
        self.actions.extend(self.exchange.on_signed(record));
        self.replan(now);
    }

    /// A peer has sent a discovery message.
    pub fn handle_message(&mut self, peer: ConnectionId, message: Discovery, now: Now) {
        self.detect_sleep(now);
        let Some(state) = self.connections.all.get(&peer) else { return };
        if message == Discovery::DuplicateId && self.exchange.peers.contains_key(&peer) {
            let evidence = format!("peer {} says that it has refused it", state.node.short());
            return self.conflicts.warn_of_copy(evidence, now.instant);
        }
        let action = self.exchange.on_message((peer, state), message, &self.book, &self.policy, now, &mut self.rng);
        self.actions.extend(action);
    }

    /// The answer to [`Action::Check`](super::Action::Check).
    pub fn handle_checked(&mut self, checked: Checked, now: Now) {
        if checked.records.is_none() {
            self.ban_peer(checked.source.peer, FORGERY_BAN, "it sent a forged address record", now);
        }
        if self.exchange.on_checked(checked, &mut self.book, self.policy.reach, now) {
            self.unsaved.book = true;
            if self.connections.outbound.len() < self.config.outbound
                || self.connections.full_outbound_locations().len() < self.config.full_outbound()
            {
                self.replan(now);
            }
        }
    }

    /// The answer to [`Action::FetchSeeds`](super::Action::FetchSeeds). New addresses replace that source's old ones; an
    /// error leaves them.
    pub fn handle_seeds(&mut self, source: usize, seeds: Result<Vec<Seed>, String>, now: Now) {
        self.targets.on_seeds(source, seeds, self.config.node_id, now.instant, &mut self.rng);
        self.replan(now);
    }

    /// mDNS has found a node. Only addresses that the network allows peers to name are taken.
    pub fn handle_lan_peer(&mut self, node: NodeId, addrs: Vec<PeerAddr>, now: Now) {
        if self.targets.of(Origin::Lan).count() >= MAX_LAN_PEERS {
            let idle = self.targets.of(Origin::Lan).filter(|(_, it)| !self.dials.is_in_use(it, &self.connections));
            let Some((worst, _)) = idle.max_by_key(|(_, target)| target.backoff.attempts()) else { return };
            self.targets.all.remove(&worst.clone());
        }
        for addr in addrs.into_iter().filter(|addr| addr.ip().is_some() && self.policy.reach.covers(addr)) {
            self.targets.add(Origin::Lan, addr.pinned(node));
        }
        self.replan(now);
    }

    /// A new connection is ready instead of `peer`, which ends if it is still silent.
    fn replace_if_silent(&mut self, peer: ConnectionId, now: Now) {
        if self.connections.silent.contains_key(&peer) {
            self.close(peer, "this connection is silent, and a new one has replaced it", now);
        }
    }

    /// Gives an open connection an outbound slot: a free one, or else that of the latest peer without a chain.
    fn assign_slot(&mut self, peer: ConnectionId, now: Now) {
        let Connections { all, outbound, .. } = &self.connections;
        if outbound.len() >= self.config.outbound
            && let Some(&latest) = outbound.iter().rfind(|peer| !all[peer].has_chain())
        {
            self.close(latest, "this node needs the slot for a peer with a chain", now);
        }
        let connections = &mut self.connections;
        connections.outbound.push(peer);
        self.book.mark_outbound(connections.all[&peer].node);
        let mut peers = Vec::from_iter(connections.outbound.iter().map(|peer| &connections.all[peer]));
        peers.sort_by_key(|state| (!state.has_chain(), state.chosen == Chosen::AsNear));
        self.anchors = peers.iter().take(ANCHORS).map(|state| state.node).collect();
    }

    fn finish_dial(&mut self, id: DialId, now: Now) -> Option<Dial> {
        let dial = self.dials.finish(id)?;
        if let Some(target) = self.targets.get_mut(&dial.target) {
            target.is_dialing = false;
        }
        self.replan(now);
        Some(dial)
    }
}
