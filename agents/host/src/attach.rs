//! A connection from the node's own user, for what does not fit in calls of the RPC.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use animesh_guard::{Listener, PendingLimiter};
use animesh_p2p::Handle;
use animesh_wire::Hash;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::limits::{ATTACH_TIMEOUT, MAX_ATTACH_PENDING};

/// Listens on loopback for one connection that starts with the ticket, and gives it to `serve`.
pub(crate) async fn attach<F: Future<Output = ()> + Send>(
    endpoint: &Handle,
    serve: impl FnOnce(TcpStream) -> F + Send + 'static,
) -> io::Result<(SocketAddr, [u8; 32])> {
    let (listener, ticket) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, rand::random::<[u8; 32]>());
    let address = listener.local_addr()?;
    endpoint.spawn(async move {
        if let Ok(stream) = timeout(ATTACH_TIMEOUT, admit(listener, Hash::of(&ticket))).await {
            serve(stream).await;
        }
    });
    Ok((address, ticket))
}

/// Hashes are compared, so the time that it takes says nothing of the ticket.
async fn admit(listener: TcpListener, ticket: Hash) -> TcpStream {
    let (pending, mut attempts) = (PendingLimiter::new(MAX_ATTACH_PENDING, MAX_ATTACH_PENDING), JoinSet::new());
    let mut listener = Listener::new(listener, "attachment", &pending);
    loop {
        tokio::select! {
            (mut stream, remote) = listener.accept() => {
                let permit = pending.acquire(remote.ip());
                attempts.spawn(async move {
                    let mut shown = [0; 32];
                    permit.hold(stream.read_exact(&mut shown)).await?.ok()?;
                    (Hash::of(&shown) == ticket).then_some(stream)
                });
            }
            Some(attempt) = attempts.join_next() => if let Ok(Some(stream)) = attempt {
                return stream;
            },
        }
    }
}
