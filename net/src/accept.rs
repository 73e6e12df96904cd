//! Takes inbound connections as far as READY. Until then each holds a permit from
//! [`Admission`](crate::admission::Admission), for at most five seconds.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use animesh_wire::Transport;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use crate::connection::{Connection, RemoteAddr};
use crate::dial::within;
use crate::link::quic::QuicSocket;
use crate::link::{Link, StreamError, tcp, ws};
use crate::local::LocalNode;
use crate::sockets::Listener;
use crate::{DialFailure, handshake};

pub(crate) fn start(local: &Arc<LocalNode>) {
    for listener in local.sockets.take_listeners() {
        match listener {
            Listener::Quic(socket) => local.spawn_listener(accept_quic(local.clone(), socket)),
            Listener::Stream(socket, transport) => local.spawn_listener(accept_tcp(local.clone(), socket, transport)),
        }
    }
}

fn admits(local: &LocalNode, remote: SocketAddr) -> bool {
    local.handler().is_some_and(|handler| handler.admits_ip(remote.ip()))
}

/// Counts a connection whose address is validated.
fn charge(local: &LocalNode, remote: SocketAddr) -> Result<(), StreamError> {
    let is_within = local.admission.is_within_rate(remote.ip(), Instant::now());
    if is_within { Ok(()) } else { Err(StreamError::Lost(format!("{} connects too often", remote.ip()))) }
}

async fn accept_quic(local: Arc<LocalNode>, socket: Arc<QuicSocket>) {
    while let Some(incoming) = socket.endpoint.accept().await {
        let (remote, is_validated) = (incoming.remote_address(), incoming.remote_address_validated());
        if !admits(&local, remote) || is_validated && charge(&local, remote).is_err() {
            incoming.refuse();
        } else if !is_validated && !local.admission.accepts_unvalidated(remote.ip(), Instant::now()) {
            let _ = incoming.retry();
        } else {
            if let Ok(link) = socket.accept(incoming) {
                let owned = local.clone();
                spawn_handshake(&local, remote, Transport::Quic, async move {
                    let link: Box<dyn Link> = link.await?;
                    if !is_validated {
                        charge(&owned, remote)?;
                        owned.admission.on_validated(Instant::now());
                    }
                    Ok((link, remote))
                });
            }
            // Accepting costs a key exchange, and connections that are READY should not wait for a flood of them.
            yield_now().await;
        }
        consume_budget().await;
    }
}

async fn accept_tcp(local: Arc<LocalNode>, socket: TcpListener, transport: Transport) {
    let name = if transport == Transport::Tcp { "peer-to-peer TCP" } else { "peer-to-peer WebSocket" };
    let mut listener = animesh_guard::Listener::new(socket, name, &local.admission.silent);
    loop {
        let (stream, remote) = listener.accept().await;
        if admits(&local, remote) && charge(&local, remote).is_ok() {
            spawn_handshake(&local, remote, transport, upgrade(local.clone(), stream, remote, transport));
        }
    }
}

async fn upgrade(
    local: Arc<LocalNode>,
    stream: TcpStream,
    remote: SocketAddr,
    transport: Transport,
) -> Result<(Box<dyn Link>, SocketAddr), StreamError> {
    tcp::tune(&stream, local.config.download_cap)?;
    if transport == Transport::Tcp {
        return Ok((Box::new(stream), remote));
    }
    let (link, client) = Box::pin(ws::accept(stream, remote)).await?;
    if client != remote {
        if !admits(&local, client) {
            return Err(StreamError::Lost(format!("the proxy's client {} is not admitted", client.ip())));
        }
        charge(&local, client)?;
    }
    Ok((link, client))
}

/// Starts the task for one inbound handshake. It ends at READY, so that its buffers do not outlive the handshake.
fn spawn_handshake(
    local: &Arc<LocalNode>,
    remote: SocketAddr,
    transport: Transport,
    link: impl Future<Output = Result<(Box<dyn Link>, SocketAddr), StreamError>> + Send + 'static,
) {
    let stage = if transport == Transport::Quic { &local.admission.connecting } else { &local.admission.silent };
    let (permit, owned) = (stage.acquire(remote.ip()), local.clone());
    local.spawn(async move {
        let secure = async {
            let (link, socket) = link.await?;
            Ok((handshake::as_listener(&owned, link, socket.ip(), &permit).await?, socket))
        };
        let open = async {
            let (secured, socket) = within(HANDSHAKE_TIMEOUT, "no handshake", secure).await?;
            let origin = RemoteAddr { socket, transport, dialed: None };
            Ok::<_, DialFailure>(Connection::open(&owned, secured, Vec::new(), origin).await?)
        };
        match permit.hold(open).await {
            Some(Ok(_)) => {}
            Some(Err(DialFailure::SameKey)) => {
                if let Some(handler) = owned.handler() {
                    handler.same_key(remote);
                }
            }
            Some(Err(why)) => tracing::debug!("a {transport} connection from {remote} failed: {why}"),
            None => owned.admission.counts.lock().displaced += 1,
        }
    });
}
