//! Links that a hosted agent opens, one to each address, and its registration at relays. Each is kept while it is used.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::addrs::Scope;
use super::link::{Closer, Kind, Link};
use super::outbox::Hosted;
use super::state::{Opened, State, Target, backoff};
use crate::limits::ANSWER_TIMEOUT;
use crate::{Addr, Body, Id, Relay};

/// How often a hosted agent asks its relays for peers, which also shows that they are alive.
const RELAY_CHECK: Duration = Duration::from_secs(60);

/// A hosted agent with its station, as the agent's own tasks hold them.
#[derive(Clone)]
pub(super) struct AgentContext {
    pub(super) state: Arc<State>,
    pub(super) hosted: Arc<Hosted>,
}

impl AgentContext {
    /// A connection on which the agent has said HELLO. Addresses that are nearer than `scope` are not tried.
    pub(super) async fn link_to_address(&self, addr: &Addr, scope: Scope) -> Opened {
        let open = async {
            let found = lookup_host(addr.host_port()).await.map_err(|error| error.to_string())?;
            let allowed = Vec::from_iter(found.filter(|socket| Scope::of(socket.ip()) >= scope));
            if allowed.is_empty() {
                return Err("it is a local address, in a record that came from farther away".into());
            }
            let stream = TcpStream::connect(&allowed[..]).await.map_err(|error| error.to_string())?;
            let remote = stream.peer_addr().map_err(|error| error.to_string())?.ip();
            _ = stream.set_nodelay(true);
            let (link, serving) =
                self.state.attach(Kind::Dialled { owner: self.hosted.clone(), addr: addr.clone(), remote }, stream);
            self.state.spawn_for(&self.hosted, serving);
            let mut closer = Closer(Some(link.clone()));
            self.greet(&link).await?;
            closer.0.take();
            Ok(link)
        };
        let target = Target::Address(self.hosted.agent.identity.id().clone(), addr.host_port().into());
        self.state.dial(target, open).await.map_err(|why| format!("cannot reach {addr}: {why}"))
    }

    /// Says HELLO, and gives the id of the other end.
    async fn greet(&self, link: &Link) -> Result<Id, String> {
        let mut greeting = link.greeting.subscribe();
        link.say(&link.voice, None, Body::hello(&link.voice, self.state.relay_addrs(link.voice.id())));
        tokio::select! {
            _ = greeting.changed() => greeting.borrow().clone().unwrap_or_else(|| Err("no answer".into())),
            () = link.closed() => Err("it closed the connection".into()),
            () = sleep(ANSWER_TIMEOUT) => Err("it did not answer HELLO".into()),
        }
    }

    /// A connection to one of our relays, whose id is the pinned one.
    pub(super) async fn link_to_relay(&self, relay: &Relay) -> Opened {
        let mut why = "the relay has no address".to_owned();
        for addr in &relay.addrs {
            match self.link_to_address(addr, Scope::Machine).await {
                Ok(link) if relay.id.is_none() || *link.greeting.borrow() == relay.id.clone().map(Ok) => {
                    return Ok(link);
                }
                Ok(link) => {
                    link.close();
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
            match self.link_to_relay(&relay).await {
                Err(why) if failures == 0 => warn!("{id} is not registered at a relay, and keeps trying: {why}"),
                Err(_) => {}
                Ok(link) => {
                    let _closer = Closer(Some(link.clone()));
                    if let Kind::Dialled { addr, .. } = &link.kind {
                        info!("{id} is registered at {addr}");
                    }
                    self.state.directory_changed();
                    loop {
                        link.say(&link.voice, None, Body::Peers { n: None });
                        if timeout(RELAY_CHECK, link.closed()).await.is_ok() || self.greet(&link).await.is_err() {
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
