//! Conversations over TCP. A connection sits in a lobby until it is one of an agent's conversations.
//!
//! A full lobby pushes out its oldest, so a crowd that never gets that far locks nobody out.

use std::net::SocketAddr;

use animesh_guard::Listener;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::server::Server;
use crate::tls::Certificate;

impl Server {
    /// Answers everyone who connects, for ever. Dropping this ends their conversations.
    pub async fn listen(&self, listener: TcpListener, certificate: Certificate) {
        accept_all(self.listener(listener), |stream, remote| self.answer_tls(stream, remote, &certificate)).await;
    }

    pub(crate) fn listener(&self, socket: TcpListener) -> Listener {
        Listener::new(socket, "Wish", &self.0.newcomers).or_else(&self.0.welcomed)
    }

    /// Seats a connection at once, and gives the work of answering it.
    pub(crate) fn answer_tls(
        &self,
        stream: TcpStream,
        remote: SocketAddr,
        certificate: &Certificate,
    ) -> impl Future<Output = ()> + Send + use<> {
        let (server, certificate, seat) = (self.clone(), certificate.clone(), self.0.newcomers.enter(remote.ip()));
        async move {
            let Some(Ok(stream)) = seat.hold(certificate.accept(stream)).await else { return };
            let name = stream.get_ref().1.server_name().map(str::to_owned);
            seat.hold(Box::pin(server.answer_seated(stream, name.as_deref(), Some(&seat)))).await;
        }
    }
}

/// Runs a task for each connection. Dropping this ends them.
pub(crate) async fn accept_all<F: Future<Output = ()> + Send + 'static>(
    mut listener: Listener,
    mut serve: impl FnMut(TcpStream, SocketAddr) -> F,
) {
    let mut tasks = JoinSet::new();
    loop {
        let (stream, remote) = listener.accept().await;
        while tasks.try_join_next().is_some() {}
        tasks.spawn(serve(stream, remote));
    }
}
