//! How a dial ends. A node is judged by the address that answered, not by those that it listed.

use std::time::Duration;

use animesh_wire::{ConnectionId, Transport};

use super::connections::LASTING;
use super::dialing::Dial;
use super::targets::Name;
use super::{Connection, DialFailure, DialId, PeerManager, Role};
use crate::book::Reached;
use crate::place::Group;
use crate::{Now, Reach};

/// The outbound peers that are dialled first after a restart, so that forcing one does not win a fresh draw.
pub(super) const ANCHORS: usize = 2;
/// How long a feeler stays: time for the node's record and its first headers to arrive.
const VISIT: Duration = Duration::from_secs(2);

impl PeerManager {
    /// A dial has succeeded. [`PeerManager::handle_connected`] must have been told of the connection first.
    pub fn handle_dialed(&mut self, id: DialId, connection: &Connection, now: Now) {
        let Some(dial) = self.finish(id, now) else { return };
        let (peer, node) = (connection.peer, connection.node_id);
        if let Some(old) = dial.replaces {
            // The node at that address may have come back with a new key.
            self.replace_if_silent(old, now);
        }
        let place = self.place(Group::of_socket(connection.remote), dial.place.asn);
        let target = dial.target.as_ref().and_then(|key| self.targets.all.get_mut(key));
        let was_removed = dial.role == Role::Kept && target.is_none();
        if let Some(target) = target {
            (target.node, target.group) = (Some(node), Some(place.group));
            target.needs_fallback = connection.addr.transport != Transport::Quic;
        }
        if was_removed {
            return self.close(peer, "the operator removed this peer", now);
        }
        if self.may_connect(node, now) {
            let addr = connection.addr.clone().pinned(None);
            let was_vouched =
                || self.book.entries().get(&node)?.reached.as_ref().map(|it| it.vouched && it.addr == addr);
            let vouched = dial.reach == Reach::Anywhere && (dial.target.is_some() || was_vouched() == Some(true));
            self.book.reach(node, Reached { addr, at: now.unix(), vouched }, place.group, place.asn);
            self.unsaved.book = true;
        }

        let has_room = self.chosen.len() < self.config.outbound && place.is_free(&self.chosen_places());
        let Some(link) = self.links.get_mut(&peer) else {
            return self.pause(dial.target.as_ref(), Some(node), false, now);
        };
        let role = if dial.role == Role::Chosen && !has_room { Role::Feeler } else { dial.role };
        (link.role, link.asn, link.target) = (role, place.asn, dial.target);
        link.dialed = Some((connection.addr.clone(), dial.reach));
        match role {
            Role::Chosen => self.choose(peer),
            Role::Feeler => self.let_go(peer, now.instant + VISIT),
            _ => {}
        }
        if self.config.discover && (role != Role::Feeler || self.config.seed_mode) {
            self.ask(peer, now);
        }
    }

    /// A dial has failed. `answer` says what its addresses answered, for the operator.
    pub fn handle_dial_failed(&mut self, id: DialId, failure: DialFailure, answer: &str, now: Now) {
        let Some(dial) = self.finish(id, now) else { return };
        if dial.replaces.is_some_and(|old| self.redial_failed(old, now)) || failure == DialFailure::Recovered {
            return;
        }
        if let Some(addr) = dial.addrs.first() {
            self.attempts.note(addr, answer);
        }
        self.pause(dial.target.as_ref(), dial.node, false, now);
        if let Some(target) = dial.target.as_ref().and_then(|key| self.targets.all.get_mut(key)) {
            target.needs_fallback = failure == DialFailure::Unreachable;
            target.has_refused = matches!(failure, DialFailure::Refused | DialFailure::OtherNetwork);
            target.is_ourselves = matches!(failure, DialFailure::Ourselves(_));
        }
        let from_book = dial.node.filter(|_| dial.target.is_none());
        match (failure, from_book) {
            (DialFailure::Ourselves(addr), _) => self.dialing.note_own(addr, now.instant),
            (DialFailure::SameKey(addr), _) => {
                self.found_same_key(addr, dial.target.map(|(_, name)| name).or(from_book.map(Name::Node)), now);
            }
            (DialFailure::OtherNetwork, Some(node)) => self.unsaved.book |= self.book.remove(node).is_some(),
            // With no peer at all, the fault is more likely our own network's than the node's.
            (DialFailure::Unreachable | DialFailure::Refused, Some(node)) if !self.is_alone() => {
                self.book.fail(node, now.unix())
            }
            _ => {}
        }
    }

    /// Valid headers have shown us to be well behind. If that came with a feeler, our lasting peers are cut off from
    /// the rest of the network as we were, and so the feeler takes the place of the latest of them.
    pub fn handle_behind(&mut self, now: Now) {
        let Some(&latest) = self.chosen.last() else { return };
        let mut others = self.chosen_places();
        others.pop();
        let feeler = self.links.iter().find(|(_, link)| link.role == Role::Feeler && link.place().is_free(&others));
        let has_lasted = self.links.get(&latest).is_some_and(|link| link.since + LASTING <= now.instant);
        let Some((&peer, _)) = feeler.filter(|_| has_lasted) else { return };
        self.close(latest, "this node has found a peer with a better chain", now);
        if let Some(link) = self.links.get_mut(&peer) {
            (link.role, link.leaves_at) = (Role::Chosen, None);
        }
        self.choose(peer);
    }

    /// Gives a connection an outbound place.
    fn choose(&mut self, peer: ConnectionId) {
        self.chosen.push(peer);
        if let Some(link) = self.links.get(&peer) {
            self.book.note_chosen(link.node);
        }
        let oldest = self.chosen.iter().take(ANCHORS).filter_map(|peer| self.links.get(peer));
        self.anchors = oldest.map(|link| link.node).collect();
    }

    fn finish(&mut self, id: DialId, now: Now) -> Option<Dial> {
        let dial = self.dialing.under_way.remove(&id)?;
        if let Some(node) = dial.node {
            self.dialing.nodes.remove(&node);
        }
        if let Some(target) = dial.target.as_ref().and_then(|key| self.targets.all.get_mut(key)) {
            target.is_dialing = false;
        }
        self.replan(now);
        Some(dial)
    }
}
