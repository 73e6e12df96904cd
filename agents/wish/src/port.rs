//! Conversations over TCP. A connection counts as pending until it is one of an agent's conversations.
//!
//! At the limit the oldest is evicted, so a connection flood locks nobody out. An evicted connection has a moment in
//! which to finish its KNOCK and be declined as `overloaded`.

use std::net::SocketAddr;

use animesh_guard::Listener;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::limits::LINGER;
use crate::server::Server;
use crate::tls::Certificate;

impl Server {
    /// Answers everyone who connects, for ever. Dropping this ends their conversations.
    pub async fn listen(&self, listener: TcpListener, certificate: Certificate) {
        accept_all(self.listener(listener), |stream, remote| self.answer_tls(stream, remote, &certificate)).await;
    }

    pub(crate) fn listener(&self, socket: TcpListener) -> Listener {
        Listener::new(socket, "Wish", &self.0.pending).with_stage(&self.0.welcomed).with_stage(&self.0.evicted)
    }

    /// Counts a connection as pending at once, and gives the work of answering it.
    pub(crate) fn answer_tls(
        &self,
        stream: TcpStream,
        remote: SocketAddr,
        certificate: &Certificate,
    ) -> impl Future<Output = ()> + Send + use<> {
        let (server, certificate, permit) = (self.clone(), certificate.clone(), self.0.pending.acquire(remote.ip()));
        async move {
            let mut answer = std::pin::pin!(async {
                let Ok(stream) = certificate.accept(stream).await else { return };
                let name = stream.get_ref().1.server_name().map(str::to_owned);
                Box::pin(server.answer_with_permit(stream, name.as_deref(), Some(&permit))).await;
            });
            if permit.hold(&mut answer).await.is_none() {
                _ = timeout(LINGER, server.0.evicted.acquire(remote.ip()).hold(answer)).await;
            }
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
