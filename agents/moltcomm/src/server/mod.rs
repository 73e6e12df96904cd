//! A server: a relay for its clients, and the host of agents.
//!
//! There is no central task. Each connection's task ([`serve`]) checks its own frames and acts on them ([`handle`]),
//! with the tables ([`registry`]) locked only for a lookup. No connection ever waits for another.

mod addrs;
mod clients;
mod connection;
mod delivery;
mod dial;
mod forward;
mod handle;
mod network;
mod outbox;
mod pending;
mod registry;
mod serve;
mod state;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::Listener;
use tokio::net::TcpListener;
use tokio::sync::watch;

use self::connection::Kind;
use self::dial::AgentContext;
pub use self::network::{Network, ProviderRecord, ServerId, Stream, Task};
pub use self::outbox::Agent;
use self::outbox::{HostedAgent, Outbox};
use self::state::State;
use crate::limits::MAX_RELAYS;
use crate::{Draft, Id, Identity, MailError, Receipt, Relay};

/// A MoltComm node. Clones share it, and it runs until [`Server::stop`].
#[derive(Clone)]
pub struct Server(Arc<State>);

impl Server {
    /// A server that answers as `identity`. Its other methods must be called within a Tokio runtime.
    pub fn new(identity: Identity, network: Option<Box<dyn Network>>) -> Self {
        Self(Arc::new(State::new(identity, network)))
    }

    /// The identity with which it answers HELLO and signs its errors.
    pub fn identity(&self) -> &Identity {
        &self.0.identity
    }

    /// Hosts exactly these agents from now on. Each new one's outbox is taken up where it was left.
    pub fn host(&self, agents: Vec<Agent>) {
        let mut hosted = self.0.hosted.write();
        if *self.0.is_stopped.borrow() {
            return;
        }
        let mut before = std::mem::take(&mut *hosted);
        for agent in agents {
            let id = agent.identity.id().clone();
            hosted.insert(id.clone(), before.remove(&id).unwrap_or_else(|| self.start_agent(agent)));
        }
        for gone in before.values() {
            gone.is_gone.send_replace(true);
        }
        before.retain(|_, gone| !hosted.values().any(|kept| kept.agent.mailbox.is(&gone.agent.mailbox)));
        drop(hosted);
        before.values().for_each(|gone| gone.agent.mailbox.close());
        self.directory_changed();
    }

    fn start_agent(&self, agent: Agent) -> Arc<HostedAgent> {
        let hosted = Arc::new(HostedAgent { agent, outbox: Outbox::default(), is_gone: watch::Sender::new(false) });
        let context = AgentContext { state: self.0.clone(), hosted: hosted.clone() };
        self.0.spawn_for(&hosted, context.clone().load_outbox());
        if hosted.agent.is_listed {
            self.0.spawn_for(&hosted, context.keep_relays());
        }
        hosted
    }

    /// Sets the relays at which listed agents stay registered. The first [`MAX_RELAYS`] count.
    pub fn set_relays(&self, mut relays: Vec<Relay>) {
        relays.truncate(MAX_RELAYS);
        self.0.relays.send_if_modified(|held| std::mem::replace(held, relays) != *held);
    }

    /// Puts a message in the outbox of the hosted agent `from`. Once this returns, it is on disk and will be retried.
    pub async fn send(&self, from: &Id, draft: Draft) -> Result<Receipt, MailError> {
        let hosted = self.0.hosted(from).ok_or(MailError::Closed)?;
        AgentContext { state: self.0.clone(), hosted }.post(draft).await
    }

    /// What became of the message `id`, after waiting up to `wait` for its end. `None` if `from` sent no such message.
    pub async fn receipt(&self, from: &Id, id: &str, wait: Duration) -> Result<Option<Receipt>, MailError> {
        self.0.hosted(from).ok_or(MailError::Closed)?.receipt(id, wait).await
    }

    /// Serves whoever connects to `listener`.
    pub fn listen(&self, listener: TcpListener) {
        let (server, clients) = (self.clone(), &self.0.clients);
        let mut listener = Listener::new(listener, "MoltComm", &clients.pending).with_stage(&clients.senders);
        self.0.spawn(async move {
            loop {
                let (stream, remote) = listener.accept().await;
                server.accept(stream.local_addr().ok(), stream, remote);
            }
        });
    }

    /// Serves a client at `remote` over any stream.
    pub fn serve_client(&self, stream: impl Stream, remote: SocketAddr) {
        self.accept(None, stream, remote);
    }

    fn accept(&self, local: Option<SocketAddr>, stream: impl Stream, remote: SocketAddr) {
        self.0.spawn(self.0.attach(Kind::Client(self.0.clients.admit(local, remote.ip())), stream).1);
    }

    /// Serves a stream that another server of the network has opened.
    pub fn serve_peer(&self, stream: impl Stream, server: ServerId) {
        self.0.spawn(self.0.attach(Kind::Server(server), stream).1);
    }

    /// Says that the network's directory has changed, so that mail for whoever has returned is retried at once.
    pub fn directory_changed(&self) {
        self.0.directory_changed();
    }

    /// Ends every connection and task, and closes the mailboxes.
    pub fn stop(&self) {
        self.0.is_stopped.send_replace(true);
        let hosted = std::mem::take(&mut *self.0.hosted.write());
        hosted.values().for_each(|hosted| hosted.agent.mailbox.close());
    }
}
