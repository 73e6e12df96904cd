//! Sees where the packets of a server come from after the NAT in front of it has given it another port.
//!
//! In QUIC only a client may move, so quinn discards such packets without a word (RFC 9000, section 9). They still
//! carry our connection id in the clear, and so tell where to dial the server again. Anyone on the path can forge them,
//! which costs us a dial to another port of the same IP address.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

/// The bit of a packet's first byte that is set in the long header of a handshake.
const LONG_HEADER: u8 = 0x80;

/// As `HashedConnectionIdGenerator` makes them.
type ConnectionId = [u8; 8];

/// A UDP socket that looks at what the servers that we have dialled send.
#[derive(Debug)]
pub(super) struct WatchedSocket {
    socket: Arc<dyn AsyncUdpSocket>,
    servers: Servers,
}

/// The servers that one socket has connections to, by the address that was dialled.
#[derive(Clone, Debug, Default)]
pub(super) struct Servers(Arc<Mutex<BTreeMap<(IpAddr, u16), Server>>>);

#[derive(Debug, Default)]
struct Server {
    connections: usize,
    /// What its last packet from that address was sent to.
    id: Option<ConnectionId>,
    /// The port from which that id has come since.
    new_port: Option<u16>,
}

impl Servers {
    /// Watches `server` until the result is dropped.
    pub(super) fn watch(&self, server: SocketAddr) -> Watch {
        self.0.lock().entry((server.ip(), server.port())).or_default().connections += 1;
        Watch { servers: self.clone(), server }
    }

    pub(super) fn on(&self, socket: Arc<dyn AsyncUdpSocket>) -> WatchedSocket {
        WatchedSocket { socket, servers: self.clone() }
    }

    fn observe(&self, from: SocketAddr, packet: &[u8]) {
        let short = packet.split_first().filter(|(first, _)| *first & LONG_HEADER == 0);
        let Some(&id) = short.and_then(|(_, rest)| rest.first_chunk()) else { return };
        let (mut servers, ip) = (self.0.lock(), from.ip());
        if let Some(server) = servers.get_mut(&(ip, from.port())) {
            (server.id, server.new_port) = (Some(id), None);
        } else if let Some((_, server)) =
            servers.range_mut((ip, 0)..=(ip, u16::MAX)).find(|(_, server)| server.id == Some(id))
        {
            server.new_port = Some(from.port());
        }
    }
}

/// One connection's entry among the [`Servers`].
pub(super) struct Watch {
    servers: Servers,
    server: SocketAddr,
}

impl Watch {
    pub(super) fn moved_to(&self) -> Option<SocketAddr> {
        let port = self.servers.0.lock().get(&(self.server.ip(), self.server.port()))?.new_port?;
        Some(SocketAddr::new(self.server.ip(), port))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let (mut servers, key) = (self.servers.0.lock(), (self.server.ip(), self.server.port()));
        match servers.get_mut(&key) {
            Some(server) if server.connections > 1 => server.connections -= 1,
            _ => drop(servers.remove(&key)),
        }
    }
}

impl AsyncUdpSocket for WatchedSocket {
    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.socket.poll_recv(cx, buffers, metas))?;
        for (buffer, meta) in buffers.iter().zip(&*metas).take(count) {
            self.servers.observe(meta.addr, &buffer[..meta.len]);
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.socket.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.socket.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.socket.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.socket.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket.may_fragment()
    }
}

#[test]
fn only_a_known_id_from_another_port_of_the_same_host_is_a_move() {
    let (servers, at) = (Servers::default(), |text: &str| text.parse::<SocketAddr>().unwrap());
    let (watch, ours) = (servers.watch(at("192.0.2.1:1")), [0x41; 30]);
    servers.observe(at("192.0.2.1:1"), &ours);
    for (from, packet) in [("192.0.2.2:2", &ours[..]), ("192.0.2.1:2", &[0x42; 30]), ("192.0.2.1:2", &ours[..8])] {
        servers.observe(at(from), packet);
        assert_eq!(watch.moved_to(), None);
    }
    servers.observe(at("192.0.2.1:2"), &ours);
    assert_eq!(watch.moved_to(), Some(at("192.0.2.1:2")));
    servers.observe(at("192.0.2.1:1"), &ours);
    assert_eq!(watch.moved_to(), None);
    drop(watch);
    assert!(servers.0.lock().is_empty());
}
