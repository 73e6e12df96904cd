//! How the rest of a node hears from the network.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use animesh_wire::{DecodeError, Head, Message, NodeId, Topic};

use crate::{CloseReason, Peer};

/// Whether packets still arrive on a QUIC connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Liveness {
    /// They do.
    #[default]
    Alive,
    /// None has for a few seconds, not even a keep-alive. The connection stays open, since it may yet recover.
    Silent {
        /// Where its packets seem to come from instead. Nothing authenticates this.
        moved_to: Option<SocketAddr>,
    },
}

/// The receiver of everything that peers say.
///
/// Each connection's task calls these directly, so they must be quick and must not block. Calls about one peer never
/// overlap: `connected` is the first, and `disconnected` comes once and last. No lock of this crate is held during a
/// call, and no method of [`Peer`] calls back, so a handler may use any peer while it holds locks of its own.
pub trait Handler: Send + Sync + 'static {
    /// The tip of our best chain, for IDENTIFY.
    fn head(&self) -> Head;

    /// Unless we have every block's body: the number of recent blocks whose bodies we keep, for IDENTIFY.
    fn keeps_bodies(&self) -> Option<u64> {
        None
    }

    /// Whether to answer a connection from `ip`. It is asked before any cryptography is spent.
    fn admits_ip(&self, _ip: IpAddr) -> bool {
        true
    }

    /// Whether to talk to a node that has proved its id, whoever dialled. A refusal is sent to it in a BYE 400.
    fn admits(&self, _node: NodeId) -> Result<(), String> {
        Ok(())
    }

    /// A connection is READY.
    fn connected(&self, peer: Peer);

    /// A frame of so many `bytes` was decoded. This is for counting: it may come before `connected`, and for any message.
    fn measured(&self, _message: &Message, _bytes: usize) {}

    /// A message arrived. It is never HELLO, IDENTIFY, PING, PONG, BYE or ACK.
    fn message(&self, peer: &Peer, message: Message);

    /// A frame was dropped. `charged` is the topic whose credits it spent. Repeated ones end the connection.
    fn malformed(&self, _peer: &Peer, _error: DecodeError, _charged: Option<Topic>) {}

    /// A PING was answered after `rtt`. The first is sent at READY.
    fn round_trip(&self, _peer: &Peer, _rtt: Duration) {}

    /// A NAT has changed the peer's port, and [`Peer::socket`] is now `socket`. It is noticed at the next PONG.
    fn moved(&self, _peer: &Peer, _socket: SocketAddr) {}

    /// A QUIC connection has fallen silent, or is alive again.
    fn liveness(&self, _peer: &Peer, _liveness: Liveness) {}

    /// Another process has dialled us from `remote`, and proved that it has our key.
    fn same_key(&self, _remote: SocketAddr) {}

    /// The connection has ended.
    fn disconnected(&self, peer: &Peer, reason: CloseReason);
}
