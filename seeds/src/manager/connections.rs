//! Connections as they come and go, and the rule that leaves one to each node.
//!
//! Of two connections to one node, only a side that dialled ends one at once: its second dial, or, if both sides
//! dialled, the dial of the node with the higher id. The other side waits. If both still stand after [`TWIN_GRACE`], the
//! peer cannot know of the older one, so it has restarted, and the older one goes. The newer one is served meanwhile.
//! This takes no message, so it holds with any peer. Two cases come before it: a connection that has fallen
//! [silent](super::silence) gives way at once, and one from [another process](super::duplicate_id) is never taken for a
//! second dial.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_wire::{Bye, ByeCode, ConnectionId, Features, NodeId, PeerAddr};

use super::dialing::Place;
use super::exchange::Conversation;
use super::targets::Key;
use super::{Action, Connection, PeerManager, Role};
use crate::limits::{SEED_VISIT, TWIN_GRACE};
use crate::place::Group;
use crate::{Now, Reach};

/// A connection that lasted this long was a success, and its end starts no run of longer pauses.
pub(super) const LASTING: Duration = Duration::from_secs(60);
/// The same for a peer that the operator named, which may well be restarted again and again.
const LASTING_IF_KEPT: Duration = Duration::from_secs(1);

pub(super) const DUPLICATE: &str = "there is another connection between us";

/// One connection.
#[derive(Debug)]
pub(super) struct Link {
    pub node: NodeId,
    pub addr: PeerAddr,
    pub remote: SocketAddr,
    pub inbound: bool,
    /// If we dialled: the address as it was given, and where it was allowed to lead.
    pub dialed: Option<(PeerAddr, Reach)>,
    pub instance: Option<u64>,
    pub role: Role,
    pub asn: Option<u32>,
    /// What it was dialled as, unless that was an entry of the book.
    pub target: Option<Key>,
    pub since: Instant,
    pub leaves_at: Option<Instant>,
    pub round_trip: Option<Duration>,
    /// When the last PING that it answered was sent.
    pub answered_ping: Option<Instant>,
    pub last_useful: Option<Instant>,
    /// Whether we have had another connection to its node beside it.
    pub had_twin: bool,
    /// Whether another process with its node's key has been refused.
    pub is_contested: bool,
    /// `None` with a peer that has no peer exchange.
    pub conversation: Option<Conversation>,
}

impl Link {
    pub fn group(&self) -> Group {
        Group::of_socket(self.remote)
    }

    pub fn place(&self) -> Place {
        Place { group: self.group(), asn: self.asn }
    }
}

impl PeerManager {
    /// A connection is ready, whoever dialled it.
    pub fn handle_connected(&mut self, connection: &Connection, now: Now) {
        self.notice_sleep(now);
        let &Connection { peer, node_id: node, remote, inbound, features, instance, .. } = connection;
        let link = Link {
            node,
            addr: connection.addr.clone().pinned(None),
            remote,
            inbound,
            dialed: (!inbound).then(|| (connection.addr.clone(), self.peers_reach())),
            instance,
            role: Role::Guest,
            asn: None,
            target: None,
            since: now.instant,
            leaves_at: None,
            round_trip: None,
            answered_ping: None,
            last_useful: None,
            had_twin: false,
            is_contested: false,
            conversation: features.has(Features::DISCOVERY).then(Conversation::default),
        };
        self.links.insert(peer, link);
        self.links_of.entry(node).or_default().push(peer);
        self.inbound += usize::from(inbound);

        // A ban may have begun during the handshake, and a dialled name may have led to a banned address.
        if let Err(reason) = self.admits(node, now) {
            return self.close_with(peer, Bye::new(ByeCode::GENERIC, reason), now);
        }
        if !self.admits_ip(remote.ip(), now) {
            return self.close_with(peer, Bye::new(ByeCode::GENERIC, "this address is banned here"), now);
        }
        self.settle_duplicates(node, now);
        if inbound && self.inbound > self.config.max_inbound {
            self.evict_for(peer, now);
        }
        if inbound && self.config.seed_mode {
            self.let_go(peer, now.instant + SEED_VISIT);
        }
        self.advertise_to(peer);
    }

    /// A connection has ended. `why` is shown to the operator if we are left without peers.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, why: &str, now: Now) {
        self.notice_sleep(now);
        self.forget(peer, why, now);
    }

    /// The same, if the peer has ended it with `bye`.
    pub fn handle_bye(&mut self, peer: ConnectionId, bye: &Bye, why: &str, now: Now) {
        self.check_bye_for_duplicate(peer, bye, now);
        self.handle_disconnected(peer, why, now);
    }

    /// The same, if it has ended with no BYE. The peer may have crashed, and be back in a moment.
    pub fn handle_lost(&mut self, peer: ConnectionId, why: &str, now: Now) {
        let was_wanted = |link: &&Link| !link.inbound && link.role != Role::Feeler;
        if let Some(link) =
            self.links.get(&peer).filter(was_wanted).filter(|link| link.since + LASTING_IF_KEPT <= now.instant)
        {
            self.dialing.note_lost(link.node, now.instant);
        }
        self.handle_disconnected(peer, why, now);
    }

    /// A PING was answered. The nearest guests are spared from eviction.
    pub fn handle_round_trip(&mut self, peer: ConnectionId, round_trip: Duration, now: Now) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.round_trip = Some(link.round_trip.map_or(round_trip, |best| best.min(round_trip)));
            link.answered_ping = now.instant.checked_sub(round_trip);
            self.refuse_duplicate(peer, false, now);
        }
    }

    /// A node was the first to tell of a block that became our head. That counts as useful.
    pub fn handle_new_block(&mut self, node: NodeId, now: Instant) {
        if let Some(&peer) = self.links_of.get(&node).and_then(|twins| twins.last()) {
            self.handle_useful(peer, now);
        }
    }

    /// A peer was the first to bring something valid. Those that did so last are spared from eviction.
    pub fn handle_useful(&mut self, peer: ConnectionId, now: Instant) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.last_useful = Some(now);
        }
    }

    /// Why a connection is there; `None` once it is closed.
    pub fn role(&self, peer: ConnectionId) -> Option<Role> {
        self.links.get(&peer).map(|link| link.role)
    }

    /// Whether a later connection to the same node is about to take this one's place, or to give way to it.
    pub fn has_later_twin(&self, peer: ConnectionId) -> bool {
        let twins = self.links.get(&peer).and_then(|link| self.links_of.get(&link.node));
        twins.is_some_and(|twins| twins.last() != Some(&peer))
    }

    /// Applies the rule above to a node that has just connected.
    fn settle_duplicates(&mut self, node: NodeId, now: Now) {
        if let Some(twins) = self.links_of.get(&node).filter(|twins| twins.len() > 1).cloned() {
            for peer in twins {
                self.links.entry(peer).and_modify(|link| link.had_twin = true);
                self.replace_if_silent(peer, now);
            }
        }
        let (older, newer) = match self.links_of.get(&node).map(Vec::as_slice) {
            Some(&[older, newer]) => (older, newer),
            // A second dial of what may be a copy, which must not displace the first node.
            Some(&[oldest, older, newer])
                if !self.is_one_process(oldest, older) && self.is_one_process(older, newer) =>
            {
                return self.close(newer, DUPLICATE, now);
            }
            Some(&[oldest, older, newer]) => {
                self.close(oldest, DUPLICATE, now);
                (older, newer)
            }
            _ => return,
        };
        let is_ours = |peer| self.links.get(&peer).is_some_and(|link| !link.inbound);
        let is_one_process = self.is_one_process(older, newer);
        let we_yield = is_one_process && self.config.node_id > node;
        match (is_ours(older), is_ours(newer)) {
            (true, true) if is_one_process => self.close(newer, DUPLICATE, now),
            (false, true) if we_yield => self.close(newer, DUPLICATE, now),
            (true, false) if we_yield => self.close(older, DUPLICATE, now),
            _ => drop(self.deadlines.insert((now.instant + TWIN_GRACE, older))),
        }
    }

    /// Whether the far ends of two connections state the same instance, or neither states one.
    fn is_one_process(&self, one: ConnectionId, other: ConnectionId) -> bool {
        let instance = |peer| self.links.get(&peer).and_then(|link| link.instance);
        instance(one) == instance(other)
    }

    /// Has a connection end at a set time.
    pub(super) fn let_go(&mut self, peer: ConnectionId, at: Instant) {
        if let Some(link) = self.links.get_mut(&peer) {
            link.leaves_at = Some(at);
            self.deadlines.insert((at, peer));
        }
    }

    /// Looks at a connection whose deadline has come.
    pub(super) fn review(&mut self, peer: ConnectionId, now: Now) {
        let Some(link) = self.links.get(&peer) else { return };
        let newest = self.links_of.get(&link.node).and_then(|twins| self.links.get(twins.last()?));
        if self.has_later_twin(peer) && newest.is_some_and(|newest| newest.since + TWIN_GRACE <= now.instant) {
            if !self.refuse_duplicate(peer, true, now) {
                self.close(peer, DUPLICATE, now);
            }
        } else if link.leaves_at.is_some_and(|at| at <= now.instant) && !self.targets.keeps(link.node) {
            let reason = if link.inbound { "this is a seed, which keeps no peers" } else { "this was only a visit" };
            self.close(peer, reason, now);
        }
    }

    pub(super) fn close(&mut self, peer: ConnectionId, reason: &str, now: Now) {
        self.close_with(peer, Bye::new(ByeCode::NORMAL, reason), now);
    }

    pub(super) fn close_with(&mut self, peer: ConnectionId, bye: Bye, now: Now) {
        if self.links.contains_key(&peer) {
            self.forget(peer, &format!("we closed the connection: {}", bye.reason), now);
            self.actions.push_back(Action::Close(peer, bye));
        }
    }

    fn forget(&mut self, peer: ConnectionId, why: &str, now: Now) {
        let Some(link) = self.links.remove(&peer) else { return };
        self.inbound -= usize::from(link.inbound);
        self.silent.remove(&peer);
        self.chosen.retain(|&other| other != peer);
        if let Some(at) = link.leaves_at {
            self.deadlines.remove(&(at, peer));
        }
        if let Some(twins) = self.links_of.get_mut(&link.node) {
            twins.retain(|&other| other != peer);
            if twins.is_empty() {
                self.links_of.remove(&link.node);
            }
        }
        if !link.inbound {
            self.attempts.note(&link.addr, why);
        }
        let lasting = if link.role == Role::Kept { LASTING_IF_KEPT } else { LASTING };
        self.pause(link.target.as_ref(), Some(link.node), now.instant >= link.since + lasting, now);
        self.replan(now);
    }
}
