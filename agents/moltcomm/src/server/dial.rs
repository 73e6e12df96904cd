//! Connections that a hosted agent opens, one to each address, and its registration at relays. Each is kept while it is
//! used.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::addrs::Scope;
use super::connection::{CloseOnDrop, Connection, Kind};
use super::outbox::HostedAgent;
use super::state::{Opened, State, Target, backoff};
use crate::limits::ANSWER_TIMEOUT;
use crate::{Addr, Body, Id, Relay};

/// How often a hosted agent asks its relays for peers, which also shows that they are alive.
const RELAY_CHECK: Duration = Duration::from_secs(60);

/// A hosted agent with its server, as the agent's own tasks hold them.
#[derive(Clone)]
pub(super) struct AgentContext {
    pub(super) state: Arc<State>,
    pub(super) hosted: Arc<HostedAgent>,
}

impl AgentContext {
    /// A connection on which the agent has said HELLO. Addresses that are nearer than `scope` are not tried.
    pub(super) async fn connect_to_address(&self, addr: &Addr, scope: Scope) -> Opened {
        let open = async {
            let found = lookup_host(addr.host_port()).await.map_err(|error| error.to_string())?;
            let allowed = Vec::from_iter(found.filter(|socket| Scope::of(socket.ip()) >= scope));
            if allowed.is_empty() {
                return Err("it is a local address, in a record that came from farther away".into());
            }
            let stream = TcpStream::connect(&allowed[..]).await.map_err(|error| error.to_string())?;
            let remote = stream.peer_addr().map_err(|error| error.to_string())?.ip();
            _ = stream.set_nodelay(true);
            let (conn, serving) =
                self.state.attach(Kind::Dialled { owner: self.hosted.clone(), addr: addr.clone(), remote }, stream);
            self.state.spawn_for(&self.hosted, serving);
            let mut closer = CloseOnDrop(Some(conn.clone()));
            self.handshake(&conn).await?;
            closer.0.take();
            Ok(conn)
        };
        let target = Target::Address(self.hosted.agent.identity.id().clone(), addr.host_port().into());
        self.state.dial(target, open).await.map_err(|why| format!("cannot reach {addr}: {why}"))
    }

    /// Says HELLO, and gives the id of the other end.
    async fn handshake(&self, conn: &Connection) -> Result<Id, String> {
        let mut hello_answer = conn.hello_answer.subscribe();
        conn.send_message(
            &conn.identity,
            None,
            Body::hello(&conn.identity, self.state.relay_addrs(conn.identity.id())),
        );
        tokio::select! {
            _ = hello_answer.changed() => hello_answer.borrow().clone().unwrap_or_else(|| Err("no answer".into())),
            () = conn.closed() => Err("it closed the connection".into()),
            () = sleep(ANSWER_TIMEOUT) => Err("it did not answer HELLO".into()),
        }
    }

    /// A connection to one of our relays, whose id is the pinned one.
    pub(super) async fn connect_to_relay(&self, relay: &Relay) -> Opened {
        let mut why = "the relay has no address".to_owned();
        for addr in &relay.addrs {
            match self.connect_to_address(addr, Scope::Machine).await {
                Ok(conn) if relay.id.is_none() || *conn.hello_answer.borrow() == relay.id.clone().map(Ok) => {
                    return Ok(conn);
                }
                Ok(conn) => {
                    conn.close();
                    why = format!("{addr} does not have the id that its manifest gives");
                }
                Err(error) => why = error,
            }
        }
        Err(why)
    }

    pub(super) async fn keep_relays(self) {
        let (mut relays, mut tasks) = (self.state.relays.subscribe(), JoinSet::new());
        loop {
            for relay in relays.borrow_and_update().iter() {
                tasks.spawn(self.clone().stay_registered(relay.clone()));
            }
            _ = relays.changed().await;
            tasks.shutdown().await;
        }
    }

    /// HELLO is said again and again, which renews our record at the relay and shows that it is alive.
    async fn stay_registered(self, relay: Relay) {
        let id = self.hosted.agent.identity.id();
        let mut failures = 0;
        loop {
            match self.connect_to_relay(&relay).await {
                Err(why) if failures == 0 => warn!("{id} is not registered at a relay, and keeps trying: {why}"),
                Err(_) => {}
                Ok(conn) => {
                    let _closer = CloseOnDrop(Some(conn.clone()));
                    if let Kind::Dialled { addr, .. } = &conn.kind {
                        info!("{id} is registered at {addr}");
                    }
                    self.state.directory_changed();
                    loop {
                        conn.send_message(&conn.identity, None, Body::Peers { n: None });
                        if timeout(RELAY_CHECK, conn.closed()).await.is_ok() || self.handshake(&conn).await.is_err() {
                            break;
                        }
                        failures = 0;
                    }
                }
            }
            sleep(backoff(failures)).await;
            failures += 1;
        }
    }
}
