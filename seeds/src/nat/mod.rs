//! NAT traversal: where others can reach us, whether they can, and a way through when they cannot.
//!
//! - Our external IP address is what a majority of our peers see, by one vote a network. Peers that dialled us have a
//!   say only while we have dialled none.
//! - We dial a peer back only at the IP address that it has completed a handshake from.
//! - All that a peer can make us dial, punch or pass on is rate-limited, by network and in all.

mod external;
mod mapping;
#[cfg(test)]
mod mapping_tests;
mod rate_limit;
#[cfg(test)]
mod tests;
mod types;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_wire::nat::Nat;
use animesh_wire::{ConnectionId, NodeId, PeerAddr, Transport};

use external::ExternalAddrs;
pub use external::Reachability;
pub use mapping::{Gateway, GatewayError, Mapped, keep_mapped};
use rate_limit::KeyedRateLimiter;
use types::nearness;
pub use types::{Contact, NatAction, NatConfig};

use crate::Reach;

/// Peers asked at once for an introduction.
const INTRODUCERS: usize = 4;
/// How long they have to answer.
const INTRODUCTION_TIMEOUT: Duration = Duration::from_secs(3);
/// Ports below this belong to a system's own services, and are not dialled back, but for that of HTTPS.
const FIRST_FREE_PORT: u16 = 1024;

struct Introduction {
    asked: Vec<ConnectionId>,
    until: Instant,
}

/// Learns and checks our external addresses, and does the same for others.
pub struct NatMachine {
    allow_private: bool,
    contacts: BTreeMap<ConnectionId, Contact>,
    external: ExternalAddrs,
    introductions: BTreeMap<NodeId, Introduction>,
    /// Where the last round of introducers ended, so that the next asks others.
    next_introducer: usize,
    dial_backs: KeyedRateLimiter,
    relays: KeyedRateLimiter,
    punches: KeyedRateLimiter,
    actions: VecDeque<NatAction>,
}

impl NatMachine {
    /// A machine with no peers.
    pub fn new(config: NatConfig, now: Instant) -> Self {
        let mut machine = Self {
            allow_private: config.allow_private,
            contacts: BTreeMap::new(),
            external: ExternalAddrs::new(config.listen, config.external),
            introductions: BTreeMap::new(),
            next_introducer: 0,
            dial_backs: KeyedRateLimiter::default(),
            relays: KeyedRateLimiter::default(),
            punches: KeyedRateLimiter::default(),
            actions: VecDeque::new(),
        };
        machine.handle_timeout(now);
        machine
    }

    /// A peer has connected.
    pub fn handle_connected(&mut self, peer: ConnectionId, contact: Contact) {
        // A WebSocket often comes through a proxy, whose address is not the peer's.
        if matches!(contact.transport, Transport::Quic | Transport::Tcp) && self.allows(contact.socket) {
            self.contacts.insert(peer, contact);
            self.actions.push_back(NatAction::Send(peer, Nat::Observed(contact.socket)));
        }
    }

    /// A peer's packets now come from `socket`. It is told so, and others are introduced to it there.
    pub fn handle_moved(&mut self, peer: ConnectionId, socket: SocketAddr) {
        if let Some(contact) = self.contacts.remove(&peer) {
            self.handle_connected(peer, Contact { socket, ..contact });
        }
    }

    /// A peer has gone.
    pub fn handle_disconnected(&mut self, peer: ConnectionId, now: Instant) {
        self.contacts.remove(&peer);
        self.external.forget(peer);
        for introduction in self.introductions.values_mut() {
            introduction.asked.retain(|asked| *asked != peer);
        }
        self.handle_timeout(now);
    }

    /// A peer has sent this.
    pub fn handle_message(&mut self, peer: ConnectionId, message: Nat, now: Instant) {
        let Some(&contact) = self.contacts.get(&peer) else { return };
        match message {
            Nat::Observed(addr) => {
                if self.is_plausible(&contact, addr) && self.external.observed(peer, contact, addr, now) {
                    self.handle_timeout(now);
                }
            }
            Nat::Dialed { nonce, reached } => {
                if self.external.dialed(peer, nonce, reached) {
                    self.handle_timeout(now);
                }
            }
            Nat::DialBack { nonce, transport, port } => {
                let is_allowed = port >= FIRST_FREE_PORT || port == Transport::Wss.default_port();
                self.actions.push_back(if is_allowed && self.dial_backs.try_acquire(contact.party(), now) {
                    let addr = PeerAddr::new(SocketAddr::new(contact.socket.ip(), port), transport);
                    NatAction::Probe { peer, nonce, addr: addr.pinned(contact.node) }
                } else {
                    NatAction::Send(peer, Nat::Dialed { nonce, reached: None })
                });
            }
            Nat::Introduce(node) => {
                let addr = self.relay(&contact, node, now);
                self.actions.push_back(NatAction::Send(peer, Nat::Introduced { node, addr }));
            }
            Nat::Introduced { node, addr } => {
                self.introduced(peer, node, addr.filter(|&addr| self.is_plausible(&contact, addr)));
            }
            Nat::Punch { node, addr } => {
                let is_allowed = contact.transport == Transport::Quic && self.is_plausible(&contact, addr);
                if is_allowed && self.punches.try_acquire(contact.party(), now) {
                    self.actions.push_back(NatAction::Punch(node, addr));
                }
            }
        }
    }

    /// The gateway now forwards these external ports to our listeners.
    pub fn handle_mapped(&mut self, ports: Vec<(Transport, u16)>, now: Instant) {
        self.external.mapped(ports);
        self.handle_timeout(now);
    }

    /// Looks for a common peer with `node`, which could not be dialled. [`NatAction::Introduced`] follows.
    pub fn introduce(&mut self, node: NodeId, now: Instant) {
        if self.introductions.contains_key(&node) {
            return;
        }
        // A node that cannot be dialled is connected only to nodes that can, as are those that we have dialled.
        let usable = self.contacts.iter().filter(|(_, contact)| contact.transport == Transport::Quic);
        let (mut asked, inbound): (Vec<_>, Vec<_>) = usable.partition(|(_, contact)| contact.outbound);
        let first = self.next_introducer.checked_rem(asked.len()).unwrap_or(0);
        asked.rotate_left(first);
        self.next_introducer = first + asked.len().min(INTRODUCERS);
        let asked: Vec<_> = asked.into_iter().chain(inbound).map(|(peer, _)| *peer).take(INTRODUCERS).collect();
        self.actions.extend(asked.iter().map(|&peer| NatAction::Send(peer, Nat::Introduce(node))));
        self.introductions.insert(node, Introduction { asked, until: now + INTRODUCTION_TIMEOUT });
        self.handle_timeout(now);
    }

    /// Call this at [`poll_timeout`](Self::poll_timeout).
    pub fn handle_timeout(&mut self, now: Instant) {
        let over = self.introductions.extract_if(.., |_, pending| pending.asked.is_empty() || pending.until <= now);
        self.actions.extend(over.map(|(node, _)| NatAction::Introduced(node, None)));
        self.external.advance(now, &mut self.actions);
    }

    /// When time alone will next change something.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.introductions.values().map(|pending| pending.until).chain(self.external.next_timeout()).min()
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<NatAction> {
        self.actions.pop_front()
    }

    /// Whether others can dial us, as far as peers have tried.
    pub fn reachability(&self) -> Reachability {
        self.external.reachability()
    }

    /// What we advertise, the best first.
    pub fn addresses(&self) -> &[PeerAddr] {
        self.external.advertised()
    }

    fn allows(&self, addr: SocketAddr) -> bool {
        addr.port() != 0 && Reach::of_peers(self.allow_private).admits(addr.ip())
    }

    /// Whether `reporter` could have seen packets from `addr`. It cannot point us at an address more local than its own.
    fn is_plausible(&self, reporter: &Contact, addr: SocketAddr) -> bool {
        self.allows(addr) && addr.is_ipv4() == reporter.socket.is_ipv4() && nearness(addr) <= nearness(reporter.socket)
    }

    /// Tells `node` that `asker` is coming, and returns where it is.
    fn relay(&mut self, asker: &Contact, node: NodeId, now: Instant) -> Option<SocketAddr> {
        if asker.transport != Transport::Quic || asker.node == node || !self.relays.try_acquire(asker.party(), now) {
            return None;
        }
        let (&peer, target) = self.contacts.iter().find(|(_, target)| {
            target.node == node && target.transport == Transport::Quic && self.is_plausible(asker, target.socket)
        })?;
        self.actions.push_back(NatAction::Send(peer, Nat::Punch { node: asker.node, addr: asker.socket }));
        Some(target.socket)
    }

    fn introduced(&mut self, peer: ConnectionId, node: NodeId, addr: Option<SocketAddr>) {
        let Some(pending) = self.introductions.get_mut(&node).filter(|pending| pending.asked.contains(&peer)) else {
            return;
        };
        pending.asked.retain(|asked| *asked != peer);
        if addr.is_some() || pending.asked.is_empty() {
            self.introductions.remove(&node);
            let addr = addr.map(|addr| PeerAddr::new(addr, Transport::Quic).pinned(node));
            self.actions.push_back(NatAction::Introduced(node, addr));
        }
    }
}
