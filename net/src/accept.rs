//! Takes inbound connections as far as READY. Until then a stranger gets one bounded place and five seconds.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use animesh_wire::Transport;
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::connection::{Connection, Origin};
use crate::link::quic::{QuicLink, QuicSocket};
use crate::link::{End, Link, tcp, ws};
use crate::local::Local;
use crate::sockets::Listener;
use crate::{DialFailure, greet};

/// The pause after `accept` fails, which it does at once and again while the process is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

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

async fn accept_quic(local: Arc<Local>, socket: Arc<QuicSocket>) {
    while let Some(incoming) = socket.endpoint.accept().await {
        let remote = incoming.remote_address();
        if !admits(&local, remote) {
            incoming.refuse();
        } else if !incoming.remote_address_validated() && local.pending.is_crowded(remote.ip()) {
            let _ = incoming.retry();
        } else if let Ok(connecting) = incoming.accept() {
            let link = async move { Ok((QuicLink::accepted(connecting).await? as Box<dyn Link>, remote)) };
            welcome(&local, remote, Transport::Quic, link);
        }
        // Accepting costs a key exchange, and connections that are READY should not wait for a crowd of them.
        tokio::task::coop::consume_budget().await;
    }
}

async fn accept_tcp(local: Arc<Local>, listener: TcpListener, transport: Transport) {
    loop {
        match listener.accept().await {
            Ok((stream, remote)) if admits(&local, remote) => {
                welcome(&local, remote, transport, upgrade(local.clone(), stream, remote, transport));
            }
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::debug!("cannot accept a {transport} connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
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
    if client != remote && !admits(&local, client) {
        return Err(End::Lost(format!("the proxy's client {} is not admitted", client.ip())));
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
    let (mut place, owned) = (local.pending.enter(remote.ip()), local.clone());
    let open = async move {
        let handshake = async {
            let (link, socket) = link.await?;
            Ok::<_, DialFailure>((greet::as_listener(&owned, link, socket.ip()).await?, socket))
        };
        let late = |_| DialFailure::Unreachable(format!("no handshake within {} s", HANDSHAKE_TIMEOUT.as_secs()));
        let (greeted, socket) = timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(late)??;
        let origin = Origin { socket, transport, dialed: None };
        Ok::<_, DialFailure>(Connection::open(&owned, greeted, Vec::new(), origin).await?)
    };
    local.spawn(async move {
        if let Some(Err(why)) = place.hold(open).await {
            tracing::debug!("a {transport} connection from {remote} failed: {why}");
        }
    });
}
