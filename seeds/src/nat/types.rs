//! What goes into the NAT machine and what comes out.

use std::net::SocketAddr;

use animesh_wire::nat::Nat;
use animesh_wire::{ConnectionId, NodeId, PeerAddr, Transport};

use crate::netgroup::{NetGroup, Scope};

/// What the machine needs to know of its node.
#[derive(Clone, Debug, Default)]
pub struct NatConfig {
    /// Our listeners, with their real ports.
    pub listen: Vec<PeerAddr>,
    /// The addresses that the operator gave. If there are any, nothing else is advertised.
    pub external: Vec<PeerAddr>,
    /// Whether the network allows private and loopback addresses.
    pub allow_private: bool,
}

/// A connection that agreed on the discovery feature.
#[derive(Clone, Copy, Debug)]
pub struct Contact {
    /// Who is there.
    pub node: NodeId,
    /// Where its packets come from.
    pub socket: SocketAddr,
    /// How they come.
    pub transport: Transport,
    /// Whether we dialled.
    pub outbound: bool,
}

/// Those who count as one, in votes and in rate limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Party {
    /// A public prefix, or one private IP address.
    Network(NetGroup),
    /// A node on loopback, which a whole devnet shares.
    Node(NodeId),
}

impl Contact {
    pub(super) fn party(&self) -> Party {
        let ip = self.socket.ip();
        if ip.is_loopback() { Party::Node(self.node) } else { Party::Network(NetGroup::of_socket((ip, 0).into())) }
    }
}

/// How near to us an address lies: 0 on the internet, and more as it gets more local.
pub(super) fn nearness(addr: SocketAddr) -> u8 {
    match Scope::of(addr.ip()) {
        Scope::Public => 0,
        Scope::Private => 1,
        Scope::Loopback | Scope::Special => 2,
    }
}

/// What the driver is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NatAction {
    /// Send this.
    Send(ConnectionId, Nat),
    /// Dial `addr` from a fresh socket, and answer `peer` with [`Nat::Dialed`].
    Probe {
        /// Who asked.
        peer: ConnectionId,
        /// Its request's.
        nonce: u64,
        /// Its own IP address, pinned to its own id.
        addr: PeerAddr,
    },
    /// Open our NAT to this address, if that node would be let in.
    Punch(NodeId, SocketAddr),
    /// How [`introduce`](super::NatMachine::introduce) ended: where to dial the node now, if anywhere.
    Introduced(NodeId, Option<PeerAddr>),
    /// These are now our own addresses, the best first.
    Advertise(Vec<PeerAddr>),
}
