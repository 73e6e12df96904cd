//! Registering, finding, and punching by simultaneous open.
//!
//! Each side listens and dials on the very port that it reached the server from, since that is the one whose outside
//! address the server has seen. Whichever way the connection comes about, the asker takes the client's part of TLS.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use animesh_guard::{PendingLimiter, printable};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::client::TlsStream;

use super::message::{Endpoint, Framed, Register, Signal, proof};
use crate::ask::Peer;
use crate::identity::Identity;
use crate::key::Fingerprint;
use crate::limits::{CONNECT_TIME, MAX_PUNCHES, MAX_PUNCHES_PER_ADDRESS, RENDEZVOUS_TIME};
use crate::server::Server;
use crate::tls::{self, Certificate, within};

/// How often a registration is renewed: often enough for a router to keep the connection in mind.
const RENEWAL: Duration = Duration::from_secs(50);
/// How long one attempt of a punch waits, and the pause after one that was refused.
const ATTEMPT: Duration = Duration::from_millis(2500);
const PAUSE: Duration = Duration::from_millis(200);

/// A connection to a server, from a port that can be used again.
struct ServerConnection {
    framed: Framed<TlsStream<TcpStream>>,
    local: SocketAddr,
    server: SocketAddr,
}

fn share(socket: SockRef<'_>) -> io::Result<()> {
    #[cfg(unix)]
    socket.set_reuse_port(true)?;
    socket.set_reuse_address(true)
}

fn socket_at(local: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A free port is taken first and shared afterwards, or the system might pick one that is shared already.
    if local.port() != 0 {
        share(SockRef::from(&socket))?;
    }
    socket.bind(local)?;
    share(SockRef::from(&socket)).map(|()| socket)
}

impl ServerConnection {
    async fn open(address: &str) -> io::Result<Self> {
        let mut failure = io::Error::other("the name has no address");
        for server in within(CONNECT_TIME, "address", lookup_host(address)).await? {
            let any: IpAddr =
                if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            match within(CONNECT_TIME, "connection", async { socket_at((any, 0).into())?.connect(server).await }).await
            {
                Ok(stream) => {
                    let local = stream.local_addr()?;
                    return Ok(Self { framed: Framed::new(tls::secure(stream, "").await?), local, server });
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The server's next message. Its ERROR is an error.
    async fn next(&mut self) -> io::Result<Signal> {
        match self.framed.next().await? {
            Ok(Signal::Error { code, msg }) => Err(io::Error::other(format!("{} ({code})", printable(&msg)))),
            Ok(signal) => Ok(signal),
            Err(why) => Err(io::Error::other(format!("its answer cannot be read: {}", printable(&why)))),
        }
    }

    fn listen(&self) -> io::Result<TcpListener> {
        socket_at(self.local)?.listen(MAX_PUNCHES as u32)
    }

    /// The address of `endpoint`, unless it is one that a server has no business sending us to.
    fn dialable(&self, Endpoint { ip, port }: Endpoint) -> Option<SocketAddr> {
        let is_link_local = match ip.to_canonical() {
            IpAddr::V4(ip) => ip.is_link_local(),
            IpAddr::V6(ip) => ip.is_unicast_link_local(),
        };
        let (ip, is_ours) = (ip.to_canonical(), ip.to_canonical().is_loopback() && !self.server.ip().is_loopback());
        let is_barred = is_link_local || is_ours || ip.is_unspecified() || ip.is_multicast();
        (!is_barred && port != 0 && ip.is_ipv4() == self.local.is_ipv4()).then_some((ip, port).into())
    }
}

/// Dials until it gets through. Each attempt opens our router to the other side's.
async fn punch(local: SocketAddr, remote: SocketAddr) -> io::Result<TcpStream> {
    loop {
        match timeout(ATTEMPT, socket_at(local)?.connect(remote)).await {
            Ok(Ok(stream)) => return Ok(stream),
            _ => sleep(PAUSE).await,
        }
    }
}

/// Finds `peer` at the server at `HOST:PORT`, and connects to it directly, punching for up to `patience`.
pub async fn connect(address: &str, from: &str, peer: &Peer, patience: Duration) -> io::Result<TlsStream<TcpStream>> {
    let mut connection = ServerConnection::open(address).await?;
    let (listener, local) = (connection.listen()?, connection.local);
    let key = if let Peer::Known(contact) = peer { Some(contact.key()) } else { None };
    connection.framed.send(&Signal::Connect { from: from.into(), to: peer.id().into(), key }).await?;
    let target = async {
        loop {
            if let Signal::Target { to_ep, priv_ep, .. } = connection.next().await? {
                return Ok([Some(to_ep), priv_ep.filter(|&private| private != to_ep)]);
            }
        }
    };
    let endpoints = within(RENDEZVOUS_TIME, "answer from the server", target).await?;
    let remotes = Vec::from_iter(endpoints.into_iter().filter_map(|endpoint| connection.dialable(endpoint?)));
    let mut attempts: JoinSet<_> = remotes.iter().map(|&remote| punch(local, remote)).collect();
    attempts.spawn(async move {
        loop {
            let (stream, remote) = listener.accept().await?;
            if remotes.iter().any(|expected| expected.ip() == remote.ip()) {
                return Ok(stream);
            }
        }
    });
    let first = async { attempts.join_next().await.ok_or(io::ErrorKind::NotConnected)?? };
    let stream = within(patience, "way through the routers", first).await?;
    drop((attempts, connection));
    tls::secure(stream, peer.id()).await
}

/// Keeps `agent` registered at the server at `HOST:PORT`, for ever, and has `server` answer those who come by it.
/// `report` hears of each registration on a new connection, and of each failure.
pub async fn stay_registered(
    address: &str,
    agent: &Identity,
    server: &Server,
    certificate: &Certificate,
    mut report: impl FnMut(io::Result<()>),
) {
    let mut pause = Duration::from_secs(1);
    // Conversations outlive the connection to the server.
    let mut conversations = JoinSet::new();
    let mut answer = |stream, remote| {
        while conversations.try_join_next().is_some() {}
        conversations.spawn(server.answer_tls(stream, remote, certificate));
    };
    loop {
        let started = Instant::now();
        let Err(failure) = hold(address, agent, server, &mut report, &mut answer).await;
        report(Err(failure));
        pause = if started.elapsed() > RENEWAL { Duration::from_secs(1) } else { (2 * pause).min(RENEWAL) };
        sleep(pause).await;
    }
}

async fn hold(
    address: &str,
    agent: &Identity,
    server: &Server,
    report: &mut impl FnMut(io::Result<()>),
    answer: &mut impl FnMut(TcpStream, SocketAddr),
) -> io::Result<Infallible> {
    let mut connection = ServerConnection::open(address).await?;
    let (mut listener, holes) =
        (server.listener(connection.listen()?), PendingLimiter::new(MAX_PUNCHES, MAX_PUNCHES_PER_ADDRESS));
    let certificates = connection.framed.stream.get_ref().1.peer_certificates().unwrap_or_default();
    let certificate = Fingerprint::of(certificates.first().map_or(&[], |der| der));
    let (id, key, ttl) = (agent.id().to_owned(), Some(agent.contact().key()), Some(3 * RENEWAL.as_secs()));
    let register = Register { id, key, ttl, pub_ep: None, priv_ep: Some(connection.local.into()), proof: None };
    let (mut punches, mut alarm, mut is_asking, mut is_new) = (JoinSet::new(), Instant::now(), false, true);
    loop {
        tokio::select! {
            () = sleep_until(alarm) => {
                if is_asking {
                    return Err(io::Error::new(io::ErrorKind::TimedOut, "the server does not answer"));
                }
                connection.framed.send(&Signal::Register(register.clone())).await?;
                (alarm, is_asking) = (Instant::now() + RENDEZVOUS_TIME, true);
            }
            signal = connection.next() => match signal? {
                Signal::Ack { challenge: Some(challenge), .. } => {
                    let proof = agent.secret.agree(&challenge.0).map(|shared| proof(&shared, certificate, agent.id()));
                    connection.framed.send(&Signal::Register(Register { proof, ..register.clone() })).await?;
                }
                Signal::Ack { success: true, .. } => {
                    (alarm, is_asking) = (Instant::now() + RENEWAL, false);
                    if std::mem::take(&mut is_new) {
                        report(Ok(()));
                    }
                }
                Signal::Incoming { from_ep, .. } => {
                    if let Some(remote) = connection.dialable(from_ep) {
                        let (permit, work) = (holes.acquire(remote.ip()), timeout(CONNECT_TIME, punch(connection.local, remote)));
                        punches.spawn(async move { Some((permit.hold(work).await?.ok()?.ok()?, remote)) });
                    }
                }
                _ => {}
            },
            Some(punched) = punches.join_next() => {
                if let Ok(Some((stream, remote))) = punched {
                    answer(stream, remote);
                }
            }
            (stream, remote) = listener.accept() => answer(stream, remote),
        }
    }
}
