//! Takes inbound connections as far as READY. Until then a stranger gets a seat at the [`Door`](crate::door::Door) and
//! five seconds.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use animesh_wire::Transport;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use crate::connection::{Connection, Origin};
use crate::dial::within;
use crate::link::quic::QuicSocket;
use crate::link::{End, Link, tcp, ws};
use crate::local::Local;
use crate::sockets::Listener;
use crate::{DialFailure, greet};

pub(crate) fn start(local: &Arc<Local>) {
    for listener in local.sockets.take_listeners() {
        match listener {
            Listener::Quic(socket) => local.spawn_listener(accept_quic(local.clone(), socket)),
            Listener::Stream(socket, transport) => local.spawn_listener(accept_tcp(local.clone(), socket, transport)),
        }
    }
}

fn admits(local: &Local, remote: SocketAddr) -> bool {
    local.handler().is_some_and(|handler| handler.admits_ip(remote.ip()))
}

/// Counts a connection whose address is proved.
fn charge(local: &Local, remote: SocketAddr) -> Result<(), End> {
    let is_within = local.door.is_within_rate(remote.ip(), Instant::now());
    if is_within { Ok(()) } else { Err(End::Lost(format!("{} connects too often", remote.ip()))) }
}

async fn accept_quic(local: Arc<Local>, socket: Arc<QuicSocket>) {
    while let Some(incoming) = socket.endpoint.accept().await {
        let (remote, is_proved) = (incoming.remote_address(), incoming.remote_address_validated());
        if !admits(&local, remote) || is_proved && charge(&local, remote).is_err() {
            incoming.refuse();
        } else if !is_proved && !local.door.believes(remote.ip(), Instant::now()) {
            let _ = incoming.retry();
        } else {
            if let Ok(link) = socket.accept(incoming) {
                let owned = local.clone();
                welcome(&local, remote, Transport::Quic, async move {
                    let link: Box<dyn Link> = link.await?;
                    if !is_proved {
                        charge(&owned, remote)?;
                        owned.door.was_right(Instant::now());
                    }
                    Ok((link, remote))
                });
            }
            // Accepting costs a key exchange, and connections that are READY should not wait for a crowd of them.
            yield_now().await;
        }
        consume_budget().await;
    }
}

async fn accept_tcp(local: Arc<Local>, socket: TcpListener, transport: Transport) {
    let name = if transport == Transport::Tcp { "peer-to-peer TCP" } else { "peer-to-peer WebSocket" };
    let mut listener = animesh_guard::Listener::new(socket, name, &local.door.silent);
    loop {
        let (stream, remote) = listener.accept().await;
        if admits(&local, remote) && charge(&local, remote).is_ok() {
            welcome(&local, remote, transport, upgrade(local.clone(), stream, remote, transport));
        }
    }
}

async fn upgrade(
    local: Arc<Local>,
    stream: TcpStream,
    remote: SocketAddr,
    transport: Transport,
) -> Result<(Box<dyn Link>, SocketAddr), End> {
    tcp::tune(&stream, local.config.download_cap)?;
    if transport == Transport::Tcp {
        return Ok((Box::new(stream), remote));
    }
    let (link, client) = Box::pin(ws::accept(stream, remote)).await?;
    if client != remote {
        if !admits(&local, client) {
            return Err(End::Lost(format!("the proxy's client {} is not admitted", client.ip())));
        }
        charge(&local, client)?;
    }
    Ok((link, client))
}

/// Starts the task that greets one connection. It ends at READY, so that its buffers do not outlive the handshake.
fn welcome(
    local: &Arc<Local>,
    remote: SocketAddr,
    transport: Transport,
    link: impl Future<Output = Result<(Box<dyn Link>, SocketAddr), End>> + Send + 'static,
) {
    let lobby = if transport == Transport::Quic { &local.door.connecting } else { &local.door.silent };
    let (seat, owned) = (lobby.enter(remote.ip()), local.clone());
    local.spawn(async move {
        let handshake = async {
            let (link, socket) = link.await?;
            Ok((greet::as_listener(&owned, link, socket.ip(), &seat).await?, socket))
        };
        let open = async {
            let (greeted, socket) = within(HANDSHAKE_TIMEOUT, "no handshake", handshake).await?;
            let origin = Origin { socket, transport, dialed: None };
            Ok::<_, DialFailure>(Connection::open(&owned, greeted, Vec::new(), origin).await?)
        };
        match seat.hold(open).await {
            Some(Ok(_)) => {}
            Some(Err(DialFailure::SameKey)) => owned.handler().iter().for_each(|handler| handler.same_key(remote)),
            Some(Err(why)) => tracing::debug!("a {transport} connection from {remote} failed: {why}"),
            None => owned.door.count_displaced(),
        }
    });
}
