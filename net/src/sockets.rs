//! The sockets that a node listens on and dials from.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use animesh_wire::{Host, PeerAddr, Transport};
use futures_util::future::join_all;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use crate::limits::BACKLOG;
use crate::link::quic::{QuicLimits, QuicSocket};
use crate::{ListenError, NetConfig};

/// A socket that takes connections.
pub(crate) enum Listener {
    Quic(Arc<QuicSocket>),
    Stream(TcpListener, Transport),
}

/// A listener and its real address.
type Bound = (Listener, SocketAddr);

pub(crate) struct Sockets {
    addrs: Vec<PeerAddr>,
    /// Those that nobody accepts from yet.
    listeners: Mutex<Vec<Listener>>,
    /// The listening sockets, then any that were opened to dial from. `None` once they are released.
    quic: Mutex<Option<Vec<Arc<QuicSocket>>>>,
    limits: QuicLimits,
}

impl Sockets {
    pub(crate) fn bind(config: &NetConfig) -> Result<Self, ListenError> {
        let required = config.listen.iter().map(|addr| (addr, true));
        let (mut addrs, mut listeners, limits) = (Vec::new(), Vec::new(), QuicLimits::default());
        for (addr, required) in required.chain(config.listen_if_possible.iter().map(|addr| (addr, false))) {
            match listen_beside(addr, &addrs, config, &limits) {
                Ok((listener, bound)) => {
                    listeners.push(listener);
                    addrs.push(PeerAddr::new(bound, addr.transport));
                }
                Err(cause) if required => return Err(ListenError { addr: addr.clone(), cause }),
                Err(cause) => tracing::debug!("{}", ListenError { addr: addr.clone(), cause }),
            }
        }
        let quic = listeners.iter().filter_map(|listener| match listener {
            Listener::Quic(socket) => Some(socket.clone()),
            Listener::Stream(..) => None,
        });
        Ok(Self { addrs, quic: Mutex::new(Some(quic.collect())), listeners: Mutex::new(listeners), limits })
    }

    pub(crate) fn addrs(&self) -> &[PeerAddr] {
        &self.addrs
    }

    pub(crate) fn take_listeners(&self) -> Vec<Listener> {
        std::mem::take(&mut self.listeners.lock())
    }

    /// The socket to dial `target` from. A listening one is preferred, because a NAT then shows peers the address at
    /// which we can be reached.
    pub(crate) fn quic_for(&self, target: SocketAddr, config: &NetConfig) -> io::Result<Arc<QuicSocket>> {
        let mut sockets = self.quic.lock();
        let sockets = sockets.as_mut().ok_or_else(|| io::Error::other("the node is shutting down"))?;
        if let Some(socket) = sockets.iter().find(|socket| reaches(socket.addr.ip(), target.ip())) {
            return Ok(socket.clone());
        }
        let socket = Arc::new(self.fresh_quic(target, config)?);
        sockets.push(socket.clone());
        Ok(socket)
    }

    /// A new socket from which `target` can be dialled.
    pub(crate) fn fresh_quic(&self, target: SocketAddr, config: &NetConfig) -> io::Result<QuicSocket> {
        let any = if target.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        QuicSocket::new(bound(SocketAddr::new(any, 0), Type::DGRAM)?.into(), false, config, &self.limits)
    }

    pub(crate) fn punch(&self, target: SocketAddr) {
        let target = SocketAddr::new(target.ip().to_canonical(), target.port());
        if let Some(socket) = self.quic.lock().iter().flatten().find(|socket| reaches(socket.addr.ip(), target.ip())) {
            socket.punch(target);
        }
    }

    /// Frees every port that no accepting task holds.
    pub(crate) async fn release(&self) {
        drop(self.take_listeners());
        let sockets = self.quic.lock().take();
        join_all(sockets.into_iter().flatten().map(QuicSocket::release)).await;
    }
}

fn reaches(from: IpAddr, target: IpAddr) -> bool {
    from.is_ipv4() == target.is_ipv4() && (from.is_unspecified() || from.is_loopback() == target.is_loopback())
}

/// Listens on `addr`. For port 0, it first tries the port that the other IP family has `already`.
fn listen_beside(addr: &PeerAddr, already: &[PeerAddr], config: &NetConfig, limits: &QuicLimits) -> io::Result<Bound> {
    let socket = match &addr.host {
        Host::Ip(ip) => SocketAddr::new(*ip, addr.port),
        Host::Dns(name, family) => (name.as_str(), addr.port)
            .to_socket_addrs()?
            .find(|socket| family.admits(socket.ip()))
            .ok_or(io::ErrorKind::AddrNotAvailable)?,
    };
    already
        .iter()
        .filter(|other| addr.port == 0 && other.transport == addr.transport)
        .filter(|other| other.ip().is_some_and(|ip| ip.is_ipv4() != socket.is_ipv4()))
        .find_map(|other| listen(SocketAddr::new(socket.ip(), other.port), addr.transport, config, limits).ok())
        .map_or_else(|| listen(socket, addr.transport, config, limits), Ok)
}

fn listen(addr: SocketAddr, transport: Transport, config: &NetConfig, limits: &QuicLimits) -> io::Result<Bound> {
    match transport {
        Transport::Quic => {
            let socket = QuicSocket::new(bound(addr, Type::DGRAM)?.into(), true, config, limits)?;
            let addr = socket.addr;
            Ok((Listener::Quic(Arc::new(socket)), addr))
        }
        Transport::Tcp | Transport::Ws => {
            let socket = bound(addr, Type::STREAM)?;
            socket.listen(BACKLOG)?;
            let listener = TcpListener::from_std(socket.into())?;
            let addr = listener.local_addr()?;
            Ok((Listener::Stream(listener, transport), addr))
        }
        _ => Err(io::Error::other("a node does not serve TLS itself; listen on /ws behind a reverse proxy")),
    }
}

fn bound(addr: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind, None)?;
    if addr.is_ipv6() {
        // Leaves the same port number free for IPv4.
        socket.set_only_v6(true)?;
    }
    if cfg!(unix) && kind == Type::STREAM {
        // A restarted node need not wait for its old connections to leave TIME_WAIT.
        socket.set_reuse_address(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&addr.into())?;
    Ok(socket)
}
