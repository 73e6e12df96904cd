//! The dials that are in flight, and what is remembered of earlier ones.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use animesh_wire::{ConnectionId, NodeId, PeerAddr};

use super::connections::Connections;
use super::targets::{Key, Target};
use super::{Action, DialId, Role};
use crate::Reach;
use crate::netgroup::Location;
use crate::text::printable;

/// Addresses that are remembered as leading back to us: every transport, under a good many names.
const MAX_OWN_ADDRS: usize = 32;
/// How long a name that led back to us is not dialled. It may stand for several nodes, and for others by then.
const OWN_NAME_FOR: Duration = Duration::from_secs(60);
/// How long a node that the operator removed is not chosen again.
const REMOVED_FOR: Duration = Duration::from_secs(3600);
/// How long a lost connection counts as recent: time enough for a crashed node to be started again.
const RECENTLY_LOST: Duration = Duration::from_secs(60);
/// Addresses whose last result is kept: a screenful.
pub(super) const MAX_RESULTS: usize = 12;

/// A dial that is planned or in flight.
#[derive(Debug)]
pub(super) struct Dial {
    pub role: Role,
    pub node: Option<NodeId>,
    /// Unless it is of an entry in the address book.
    pub target: Option<Key>,
    pub addrs: Vec<PeerAddr>,
    pub reach: Reach,
    pub location: Location,
    /// The silent connection that it is to replace.
    pub replaces: Option<ConnectionId>,
}

#[derive(Debug, Default)]
pub(super) struct Dials {
    /// Each with the time of its start.
    pub in_flight: BTreeMap<DialId, (Dial, Instant)>,
    /// The nodes among them whose ids are known.
    pub nodes: BTreeSet<NodeId>,
    pub anchors_to_dial: Vec<NodeId>,
    /// The addresses that were tried last, each once, with what it answered.
    pub results: VecDeque<(PeerAddr, String)>,
    pub rate: TokenBucket,
    /// Addresses at which we answered ourselves, the latest first, each with when that was.
    own_addrs: Vec<(PeerAddr, Instant)>,
    removed_until: BTreeMap<NodeId, Instant>,
    /// When outbound connections ended with no BYE, within [`RECENTLY_LOST`].
    lost_at: BTreeMap<NodeId, Instant>,
    next_id: u64,
}

impl Dials {
    /// `None` if its node is being dialled already.
    pub fn start(&mut self, dial: Dial, target: Option<&mut Target>, now: Instant) -> Option<Action> {
        if dial.node.is_some_and(|node| !self.nodes.insert(node)) {
            return None;
        }
        if let Some(target) = target {
            target.is_dialing = true;
        }
        let id = DialId(self.next_id);
        self.next_id += 1;
        let action = Action::Dial { id, addrs: dial.addrs.clone(), reach: dial.reach };
        self.in_flight.insert(id, (dial, now));
        Some(action)
    }

    pub fn finish(&mut self, id: DialId) -> Option<Dial> {
        let (dial, _) = self.in_flight.remove(&id)?;
        if let Some(node) = dial.node {
            self.nodes.remove(&node);
        }
        Some(dial)
    }

    /// Whether a node is connected or being dialled. A silent inbound peer does not count: it may be unable to return.
    pub fn is_engaged(&self, node: NodeId, connections: &Connections) -> bool {
        let counts = |peer| !connections.silent.contains_key(peer) || !connections.is_inbound(*peer);
        connections.to(node).iter().any(counts) || self.nodes.contains(&node)
    }

    pub fn is_in_use(&self, target: &Target, connections: &Connections) -> bool {
        target.is_dialing || target.node.is_some_and(|node| self.is_engaged(node, connections))
    }

    pub fn record_result(&mut self, addr: &PeerAddr, answer: &str) {
        let addr = addr.clone().pinned(None);
        self.results.retain(|(other, _)| *other != addr);
        self.results.truncate(MAX_RESULTS - 1);
        self.results.push_front((addr, printable(answer)));
    }

    pub fn mark_own(&mut self, addr: PeerAddr, now: Instant) {
        let addr = addr.pinned(None);
        self.own_addrs.retain(|(own, _)| *own != addr);
        self.own_addrs.insert(0, (addr, now));
        self.own_addrs.truncate(MAX_OWN_ADDRS);
    }

    pub fn is_own(&self, addr: &PeerAddr, now: Instant) -> bool {
        self.own_addrs.iter().any(|(own, since)| {
            (&own.host, own.port, own.transport) == (&addr.host, addr.port, addr.transport)
                && (own.ip().is_some() || now < *since + OWN_NAME_FOR)
        })
    }

    pub fn mark_lost(&mut self, node: NodeId, now: Instant) {
        self.lost_at.retain(|_, at| now < *at + RECENTLY_LOST);
        self.lost_at.insert(node, now);
    }

    pub fn was_recently_lost(&self, node: NodeId, now: Instant) -> bool {
        self.lost_at.get(&node).is_some_and(|&at| now < at + RECENTLY_LOST)
    }

    pub fn mark_removed(&mut self, node: NodeId, now: Instant) {
        self.removed_until.retain(|_, until| *until > now);
        self.removed_until.insert(node, now + REMOVED_FOR);
    }

    pub fn was_removed(&self, node: NodeId, now: Instant) -> bool {
        self.removed_until.get(&node).is_some_and(|&until| until > now)
    }
}
