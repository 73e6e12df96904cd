//! The open connections, and the rule that leaves one to each node.
//!
//! Of two connections to one node, only a side that dialled ends one at once: its second dial, or, if both sides
//! dialled, the dial of the node with the higher id. The other side waits. If both are still open after
//! [`DUPLICATE_GRACE`], the peer cannot know of the older one, so it has restarted, and the older one goes. The newer one
//! is served meanwhile. This takes no message, so it holds with any peer. Two cases come before it: a [silent](Silence)
//! connection gives way at once, and one from [another process](super::duplicate_id) is never taken for a second dial.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_wire::{ConnectionId, Features, NodeId, PeerAddr};

use super::targets::Key;
use super::{Connection, Role};
use crate::Reach;
use crate::backoff::Backoff;
use crate::limits::DUPLICATE_GRACE;
use crate::netgroup::{Location, NetGroup};

/// The outbound peers that are dialled first after a restart, so that forcing one does not win a fresh draw.
pub(super) const ANCHORS: usize = 2;
/// The reason in the BYE that ends a duplicate. Peers compare it.
pub(super) const DUPLICATE: &str = "there is another connection between us";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Chosen {
    ForItsChain,
    AtRandom,
    AsNear,
}

#[derive(Debug)]
pub(super) struct ConnectionState {
    pub node: NodeId,
    pub addr: PeerAddr,
    pub remote: SocketAddr,
    pub inbound: bool,
    pub features: Features,
    /// If we dialled: the address as it was given, and where it was allowed to lead.
    pub dialed: Option<(PeerAddr, Reach)>,
    pub instance: Option<u64>,
    pub role: Role,
    pub asn: Option<u32>,
    /// What it was dialled as, unless that was an entry of the address book.
    pub target: Option<Key>,
    pub since: Instant,
    pub closes_at: Option<Instant>,
    pub min_rtt: Option<Duration>,
    pub last_rtt: Option<Duration>,
    /// How it got its outbound slot.
    pub chosen: Chosen,
    /// When the last PING that it answered was sent.
    pub answered_ping: Option<Instant>,
    pub last_useful: Option<Instant>,
    /// Whether we have had another connection to its node beside it.
    pub had_duplicate: bool,
    /// Whether another process with its node's key has been refused.
    pub is_contested: bool,
}

impl ConnectionState {
    pub fn has_chain(&self) -> bool {
        !self.features.has(Features::NO_CHAIN)
    }

    pub fn location(&self) -> Location {
        Location { group: NetGroup::of_socket(self.remote), asn: self.asn }
    }
}

/// A connection on which nothing arrives: the peer has crashed, a NAT has dropped its mapping, or the path is down.
///
/// Only the last recovers, and we cannot tell which it is. So the connection stays open until its own timeout, its node
/// is dialled again meanwhile, and a new connection replaces it only once that is ready.
#[derive(Debug, Default)]
pub(super) struct Silence {
    /// Where the connection's packets seem to come from instead.
    pub moved_to: Option<SocketAddr>,
    /// Between the dials that are to replace it.
    pub backoff: Backoff,
}

#[derive(Debug, Default)]
pub(super) struct Connections {
    pub all: BTreeMap<ConnectionId, ConnectionState>,
    by_node: BTreeMap<NodeId, Vec<ConnectionId>>,
    /// Those that hold our outbound slots, oldest first.
    pub outbound: Vec<ConnectionId>,
    pub inbound: usize,
    pub silent: BTreeMap<ConnectionId, Silence>,
    /// When connections are to be looked at again.
    pub deadlines: BTreeSet<(Instant, ConnectionId)>,
}

impl Connections {
    pub fn insert(&mut self, connection: &Connection, reach: Reach, now: Instant) {
        let &Connection { peer, node_id: node, remote, inbound, features, instance, .. } = connection;
        let state = ConnectionState {
            node,
            addr: connection.addr.clone().pinned(None),
            remote,
            inbound,
            features,
            dialed: (!inbound).then(|| (connection.addr.clone(), reach)),
            instance,
            role: Role::Inbound,
            asn: None,
            target: None,
            since: now,
            closes_at: None,
            min_rtt: None,
            last_rtt: None,
            chosen: Chosen::AtRandom,
            answered_ping: None,
            last_useful: None,
            had_duplicate: false,
            is_contested: false,
        };
        self.all.insert(peer, state);
        self.by_node.entry(node).or_default().push(peer);
        self.inbound += usize::from(inbound);
    }

    pub fn remove(&mut self, peer: ConnectionId) -> Option<ConnectionState> {
        let state = self.all.remove(&peer)?;
        self.inbound -= usize::from(state.inbound);
        self.silent.remove(&peer);
        self.outbound.retain(|&other| other != peer);
        if let Some(at) = state.closes_at {
            self.deadlines.remove(&(at, peer));
        }
        let of_node = self.by_node.entry(state.node).or_default();
        of_node.retain(|&other| other != peer);
        if of_node.is_empty() {
            self.by_node.remove(&state.node);
        }
        Some(state)
    }

    /// A node's connections, oldest first: one, or two for a moment.
    pub fn to(&self, node: NodeId) -> &[ConnectionId] {
        self.by_node.get(&node).map_or(&[], Vec::as_slice)
    }

    /// The latest connection to the same node, unless that is `peer` itself.
    pub fn newer_duplicate(&self, peer: ConnectionId) -> Option<&ConnectionState> {
        self.all.get(self.to(self.all.get(&peer)?.node).last().filter(|&&newest| newest != peer)?)
    }

    pub fn is_inbound(&self, peer: ConnectionId) -> bool {
        self.all.get(&peer).is_some_and(|state| state.inbound)
    }

    /// Whether no connection works.
    pub fn is_isolated(&self) -> bool {
        self.all.len() == self.silent.len()
    }

    pub fn outbound_locations(&self) -> Vec<Location> {
        self.outbound.iter().map(|peer| self.all[peer].location()).collect()
    }

    /// The same for the full nodes among them.
    pub fn full_outbound_locations(&self) -> Vec<Location> {
        let states = self.outbound.iter().map(|peer| &self.all[peer]);
        states.filter(|state| state.has_chain()).map(ConnectionState::location).collect()
    }

    pub fn close_at(&mut self, peer: ConnectionId, at: Instant) {
        if let Some(state) = self.all.get_mut(&peer) {
            state.closes_at = Some(at);
            self.deadlines.insert((at, peer));
        }
    }

    /// Applies the rule above to a node that has just connected, and returns the connections to close now.
    pub fn resolve_duplicates(&mut self, node: NodeId, own_id: NodeId, now: Instant) -> Vec<ConnectionId> {
        let same_process = |one, other| self.all[&one].instance == self.all[&other].instance;
        let (mut closing, older, newer) = match *self.to(node) {
            [older, newer] => (Vec::new(), older, newer),
            // A second dial of what may be a copy, which must not displace the first node.
            [oldest, older, newer] if !same_process(oldest, older) && same_process(older, newer) => return vec![newer],
            [oldest, older, newer] => (vec![oldest], older, newer),
            _ => return Vec::new(),
        };
        let we_yield = same_process(older, newer) && own_id > node;
        match (self.is_inbound(older), self.is_inbound(newer)) {
            (false, false) if same_process(older, newer) => closing.push(newer),
            (true, false) if we_yield => closing.push(newer),
            (false, true) if we_yield => closing.push(older),
            _ => drop(self.deadlines.insert((now + DUPLICATE_GRACE, older))),
        }
        closing
    }
}
