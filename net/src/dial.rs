//! Dials a node by racing its addresses.
//!
//! The attempts start a moment apart, the best transport first, and the first to see the node prove its id wins. Only
//! the winner proves ours, so the node never sees more than one connection.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use animesh_guard::unix_ms;
use animesh_handshake::Challenge;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use animesh_wire::{Host, Message, NodeId, PeerAddr, Ping, Transport};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use crate::connection::{Connection, RemoteAddr};
use crate::handshake::{self, Secured};
use crate::link::{Link, tcp, tls, ws};
use crate::local::LocalNode;
use crate::{DialError, DialFailure, Peer};

/// An attempt's head start over the next, as in RFC 8305. It is all that blocked UDP costs.
const STAGGER: Duration = Duration::from_millis(250);
/// The head start once an attempt has its transport. It then most likely wins, and a rival would waste a handshake.
const CONNECTED_STAGGER: Duration = Duration::from_secs(2);
/// The time for a name lookup, and again for the transport's own handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The time that a silent connection has to recover once its node has answered a new dial, besides four round trips.
const RECOVERY_TIME: Duration = Duration::from_millis(300);
/// The same with those round trips, at most. The listener is waiting for our M4 meanwhile.
const MAX_RECOVERY_TIME: Duration = Duration::from_secs(2);
/// Addresses of one dial that are tried, and IP addresses of one name.
const MAX_ADDRESSES: usize = 16;
const MAX_IPS_PER_NAME: usize = 4;

type Filter<'a> = &'a (dyn Fn(IpAddr) -> bool + Send + Sync);

/// An address as it was given, and one socket that it stands for.
type Target = (PeerAddr, SocketAddr);

pub(crate) async fn dial(local: &Arc<LocalNode>, addrs: Vec<PeerAddr>, allowed: Filter<'_>) -> Result<Peer, DialError> {
    let mut race = Race { local, allowed, fresh_socket: false, failures: Vec::new() };
    let started = std::time::Instant::now();
    let Some(((addr, socket), secured, challenge)) = Box::pin(race.run(addrs)).await else {
        return Err(DialError { attempts: race.failures });
    };
    let finish = async {
        if silent_connection_recovers(local, secured.peer.hello.node_id, started).await {
            return Err(DialFailure::Recovered);
        }
        let m4 =
            within(HANDSHAKE_TIMEOUT, "our signature was not ready", handshake::prove(local, challenge, None)).await?;
        let origin = RemoteAddr { socket, transport: addr.transport, dialed: Some(addr.clone()) };
        Ok(Connection::open(local, secured, m4, origin).await?)
    };
    Box::pin(finish).await.map_err(|failure| {
        race.failures.push((addr, failure));
        DialError { attempts: race.failures }
    })
}

/// Whether a connection to `node` that was silent at some time `since` works again. After an outage it does, and is
/// kept with all that is under way on it.
async fn silent_connection_recovers(local: &LocalNode, node: NodeId, since: std::time::Instant) -> bool {
    let is_silent = |peer: &Peer| peer.shared.timing.lock().is_silent;
    let was_silent = |peer: &Peer| is_silent(peer) || peer.shared.timing.lock().recovered_at >= Some(since);
    let Some(old) = local.connections_to(node).into_iter().find(was_silent) else { return false };
    if is_silent(&old) {
        // QUIC's own next retransmission may be seconds away.
        old.shared.outbox.push_session(&Message::Ping(Ping { nonce: 0, ts: unix_ms() }));
        sleep((RECOVERY_TIME + 4 * old.rtt().unwrap_or_default()).min(MAX_RECOVERY_TIME)).await;
    }
    !is_silent(&old) && !old.is_closed()
}

pub(crate) async fn probe(local: &LocalNode, addr: PeerAddr) -> Result<(), DialError> {
    let mut race = Race { local, allowed: &|_| true, fresh_socket: true, failures: Vec::new() };
    let won = Box::pin(race.run(vec![addr])).await;
    won.map(drop).ok_or(DialError { attempts: race.failures })
}

struct Race<'a> {
    local: &'a LocalNode,
    allowed: Filter<'a>,
    /// Whether QUIC must not leave from the listening socket.
    fresh_socket: bool,
    failures: Vec<(PeerAddr, DialFailure)>,
}

impl Race<'_> {
    async fn run(&mut self, addrs: Vec<PeerAddr>) -> Option<(Target, Secured, Challenge)> {
        let (local, fresh_socket, connected) = (self.local, self.fresh_socket, &AtomicUsize::new(0));
        let mut lookups: FuturesUnordered<_> =
            in_order(addrs).into_iter().map(|addr| async move { (resolve(&addr).await, addr) }).collect();
        let (mut waiting, mut attempts) = (Vec::<Target>::new(), FuturesUnordered::new());
        let mut last_start = None;
        while !(lookups.is_empty() && waiting.is_empty() && attempts.is_empty()) {
            tokio::select! {
                biased;
                Some((found, addr)) = lookups.next() => self.on_resolved(addr, found, &mut waiting),
                Some((target, outcome)) = attempts.next() => match outcome {
                    Ok((secured, challenge)) => return Some((target, secured, challenge)),
                    Err(failure) => {
                        self.fail(target.0, failure);
                        last_start = None;
                    }
                },
                () = head_start(last_start, connected), if !waiting.is_empty() => {
                    attempts.push(attempt(local, waiting.remove(0), fresh_socket, connected));
                    last_start = Some(Instant::now());
                }
            }
        }
        None
    }

    fn on_resolved(&mut self, addr: PeerAddr, found: Result<Vec<SocketAddr>, DialFailure>, waiting: &mut Vec<Target>) {
        let sockets = match found {
            Ok(sockets) => sockets,
            Err(failure) => return self.fail(addr, failure),
        };
        for socket in sockets {
            if (self.allowed)(socket.ip()) {
                waiting.push((addr.clone(), socket));
            } else {
                self.fail(addr.clone(), DialFailure::Filtered);
            }
        }
    }

    fn fail(&mut self, addr: PeerAddr, failure: DialFailure) {
        let entry = (addr, failure);
        if !self.failures.contains(&entry) {
            self.failures.push(entry);
        }
    }
}

/// Waits out the head start of the attempt that began at `start`.
async fn head_start(start: Option<Instant>, connected: &AtomicUsize) {
    let Some(start) = start else { return };
    sleep_until(start + STAGGER).await;
    if connected.load(Relaxed) > 0 {
        sleep_until(start + CONNECTED_STAGGER).await;
    }
}

/// Each address once. Transports alternate, QUIC first, so that a blocked one costs one stagger and not one for each
/// of its addresses.
fn in_order(addrs: Vec<PeerAddr>) -> Vec<PeerAddr> {
    let mut ranked: Vec<(usize, PeerAddr)> = Vec::new();
    for addr in addrs {
        if ranked.len() < MAX_ADDRESSES && !ranked.iter().any(|(_, other)| *other == addr) {
            ranked.push((ranked.iter().filter(|(_, other)| other.transport == addr.transport).count(), addr));
        }
    }
    ranked.sort_by_key(|(round, addr)| (*round, addr.transport));
    ranked.into_iter().map(|(_, addr)| addr).collect()
}

async fn resolve(addr: &PeerAddr) -> Result<Vec<SocketAddr>, DialFailure> {
    let (name, family) = match &addr.host {
        Host::Ip(ip) => return Ok(vec![SocketAddr::new(ip.to_canonical(), addr.port)]),
        Host::Dns(name, family) => (name.as_str(), family),
    };
    let unknown = || DialFailure::Unreachable(format!("the name {name} does not resolve"));
    let lookup = async { lookup_host((name, addr.port)).await.map_err(|_| unknown()) };
    let found = within(CONNECT_TIMEOUT, "the name was not resolved", lookup).await?;
    let found = found.map(|socket| SocketAddr::new(socket.ip().to_canonical(), addr.port));
    // Each family gets its share of the attempts, as one of them may not work here.
    let (v4, v6): (Vec<_>, Vec<_>) = found.filter(|socket| family.admits(socket.ip())).partition(SocketAddr::is_ipv4);
    let interleaved = (0..MAX_IPS_PER_NAME).flat_map(|i| [v4.get(i), v6.get(i)]).flatten();
    Some(interleaved.copied().take(MAX_IPS_PER_NAME).collect::<Vec<_>>())
        .filter(|found| !found.is_empty())
        .ok_or_else(unknown)
}

async fn attempt(
    local: &LocalNode,
    target: Target,
    fresh_socket: bool,
    connected: &AtomicUsize,
) -> (Target, Result<(Secured, Challenge), DialFailure>) {
    let (addr, socket) = &target;
    let outcome = async {
        let link = within(CONNECT_TIMEOUT, "no answer", connect(local, addr, *socket, fresh_socket)).await?;
        connected.fetch_add(1, Relaxed);
        let secured = within(HANDSHAKE_TIMEOUT, "no handshake", handshake::as_dialer(local, link, addr.node_id)).await;
        connected.fetch_sub(1, Relaxed);
        secured
    };
    let outcome = outcome.await;
    (target, outcome)
}

pub(crate) async fn connect(
    local: &LocalNode,
    addr: &PeerAddr,
    socket: SocketAddr,
    fresh_socket: bool,
) -> Result<Box<dyn Link>, DialFailure> {
    if addr.transport == Transport::Quic {
        let from = match fresh_socket {
            true => Arc::new(local.sockets.fresh_quic(socket, &local.config)?),
            false => local.sockets.quic_for(socket, &local.config)?,
        };
        return Ok(from.connect(socket).await?);
    }
    let stream = TcpStream::connect(socket).await?;
    tcp::tune(&stream, local.config.download_cap)?;
    match addr.transport {
        Transport::Tcp => Ok(Box::new(stream)),
        _ => Box::pin(upgrade(local, addr, stream)).await,
    }
}

async fn upgrade(local: &LocalNode, addr: &PeerAddr, stream: TcpStream) -> Result<Box<dyn Link>, DialFailure> {
    let (name, authority) = match &addr.host {
        Host::Ip(ip) => (ip.to_string(), SocketAddr::new(*ip, addr.port).to_string()),
        Host::Dns(name, _) if addr.port == Transport::Wss.default_port() => (name.clone(), name.clone()),
        Host::Dns(name, _) => (name.clone(), format!("{name}:{}", addr.port)),
    };
    if addr.transport == Transport::Ws {
        return Ok(ws::connect(format!("ws://{authority}/"), stream).await?);
    }
    let load = || {
        let roots = local.config.extra_roots.clone();
        tokio::task::spawn_blocking(move || Arc::new(tls::web_client(&roots)))
    };
    let config = local.web_tls.get_or_try_init(load).await.map_err(std::io::Error::other)?;
    let name = ServerName::try_from(name).map_err(std::io::Error::other)?;
    let stream = TlsConnector::from(config.clone()).connect(name, stream).await?;
    Ok(ws::connect(format!("wss://{authority}/"), stream).await?)
}

pub(crate) async fn within<T>(
    limit: Duration,
    what: &str,
    work: impl Future<Output = Result<T, DialFailure>>,
) -> Result<T, DialFailure> {
    timeout(limit, work).await.map_err(|_| DialFailure::Unreachable(format!("{what} within {} s", limit.as_secs())))?
}
