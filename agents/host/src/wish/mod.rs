//! Wish in a node: its agents are asked over circuits, on the Wish port and by way of rendezvous servers.
//!
//! An agent's wishes go to a handler in this process, or wait in its queue for a program that answers over RPC.
//! A circuit starts with the id of the agent that is meant, after a byte for its length, in place of TLS's name.

mod agent;
mod ask;
mod options;
mod pending;
mod route;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use animesh_guard::files::stored::{self as files, FileError, Secrecy, write_atomically};
use animesh_overlay::{Stream, protocol};
use animesh_wire::AgentPort;
use animesh_wish::limits::CONNECT_TIME;
use animesh_wish::tls::Certificate;
use animesh_wish::{Identity, Server, Url, rendezvous};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::sync::{oneshot, watch};
use tracing::{info, warn};

use self::agent::Consumer;
pub use self::agent::{WishAgent, WishServer};
pub use self::ask::WishEvent;
pub(crate) use self::ask::WishRequest;
use self::options::seconds;
pub use self::options::{AskOptions, ServeOptions};
pub use self::pending::{PendingWishes, PreparedWish};
use crate::certificate;
use crate::config::HostConfig;
use crate::context::HostContext;
use crate::error::HostError;
use crate::limits::MAX_RENDEZVOUS;
use crate::listeners::Listeners;
use crate::roster::{HostedAgent, Roster};

/// How long a program that serves may go without polling, unless it says.
const DEFAULT_LEASE: Duration = Duration::from_secs(60);
const KEY_FILE: &str = "wish.key";
const PEM_FILE: &str = "wish.pem";

/// The Wish server of a host.
pub struct WishService {
    /// What programs have asked over RPC.
    pub pending: PendingWishes,
    /// The Wish port, if it is open.
    pub address: Option<SocketAddr>,
    cx: Arc<HostContext>,
    agents: Arc<Agents>,
    server: Server,
    certificate: OnceLock<Certificate>,
}

/// A [`WishAgent`] for each agent of the roster, made when it is first needed.
struct Agents {
    cx: Arc<HostContext>,
    made: Mutex<HashMap<[u8; 32], Arc<WishAgent>>>,
    /// They start at random, so that an answer which outlives a restart does not meet another wish.
    numbers: Arc<AtomicU64>,
}

impl Agents {
    fn of(&self, agent: &HostedAgent) -> Result<Arc<WishAgent>, HostError> {
        let (mut made, key) = (self.made.lock(), agent.card().x25519());
        if let Some(made) = made.get(&key) {
            return Ok(made.clone());
        }
        let current = Vec::from_iter(self.cx.roster.all().iter().map(|agent| agent.card().x25519()));
        for (_, stale) in made.extract_if(|key, _| !current.contains(key)) {
            stale.stop(None);
        }
        Ok(made
            .entry(key)
            .or_insert(WishAgent::open(agent, &self.cx.roster, &self.numbers, &self.cx.endpoint)?)
            .clone())
    }

    /// Saves the blocks that are too recent to be on disk when the endpoint stops.
    async fn save_at_stop(self: Arc<Self>) {
        self.cx.endpoint.0.tasks.stopped().await;
        let made = Vec::from_iter(self.made.lock().values().cloned());
        for agent in made {
            agent::save_blocklist(&self.cx.endpoint, agent).await;
        }
    }

    /// Those that are being served come first, for a KNOCK that names nobody.
    fn all(&self) -> Vec<Arc<WishAgent>> {
        let mut agents = Vec::from_iter(self.cx.roster.all().iter().filter_map(|agent| self.of(agent).ok()));
        agents.sort_by_cached_key(|agent| agent.session().is_none());
        agents
    }
}

impl WishService {
    pub(crate) fn start(cx: &Arc<HostContext>, listeners: &mut Listeners) -> Result<Arc<Self>, HostError> {
        let numbers = Arc::new(AtomicU64::new(rand::random_range(100_000..900_000)));
        let agents = Arc::new(Agents { cx: cx.clone(), made: Mutex::default(), numbers });
        cx.endpoint.0.tasks.spawn_to_end(agents.clone().save_at_stop());
        let listed = agents.clone();
        let server = Server::new(move || listed.all().iter().map(|it| it.agent.clone()).collect());
        let (pending, address) = (PendingWishes::new(cx.clone()), listeners.addrs.get(&AgentPort::Wish).copied());
        let this = Self { pending, address, cx: cx.clone(), agents, server, certificate: OnceLock::new() };
        if let Some(listener) = listeners.tcp.remove(&AgentPort::Wish) {
            if let Some(dir) = &cx.config.data_dir {
                _ = this.certificate.set(kept_certificate(dir)?);
            }
            let (server, certificate) = (this.server.clone(), this.certificate().clone());
            cx.endpoint.spawn(async move { server.listen(listener, certificate).await });
        }
        if let Some(listener) = listeners.tcp.remove(&AgentPort::Rendezvous) {
            cx.endpoint.spawn(rendezvous::serve(listener, this.certificate().clone()));
        }
        let (mut streams, endpoint, server) = (cx.listen(protocol::WISH)?, cx.endpoint.clone(), this.server.clone());
        cx.endpoint.spawn(async move {
            while let Some(stream) = streams.accept().await {
                endpoint.spawn(answer(server.clone(), stream));
            }
        });
        Ok(Arc::new(this))
    }

    /// The agent with this name.
    pub fn agent(&self, name: &str) -> Result<Arc<WishAgent>, HostError> {
        self.agents.of(&*self.cx.roster.get(name)?)
    }

    /// Every agent.
    pub fn agents(&self) -> Vec<Arc<WishAgent>> {
        self.agents.all()
    }

    /// Has `agent`'s wishes queued for a program that polls. Gives the session, and the URLs of its registrations.
    pub async fn serve(&self, agent: &WishAgent, options: ServeOptions) -> Result<(u64, Vec<Url>), String> {
        let (policy, lease) = (options.policy()?, seconds("lease", options.lease)?.unwrap_or(DEFAULT_LEASE));
        if options.rendezvous.len() > MAX_RENDEZVOUS {
            return Err(format!("an agent registers at up to {MAX_RENDEZVOUS} rendezvous servers"));
        }
        let (_registrations, mut urls) = (watch::Sender::new(()), Vec::new());
        for server in &options.rendezvous {
            let address = Url::address(server).map_err(|why| format!("the rendezvous server {server:?}: {why}"))?;
            let first = self.register(agent.agent.identity().clone(), address.clone(), _registrations.subscribe());
            first.await.map_err(|_| animesh_p2p::Stopped.to_string())??;
            urls.push(Url { agent: agent.me().id().into(), address, is_rendezvous: true });
        }
        Ok((agent.serve(policy, Consumer::Queue { lease, review: options.review, _registrations }), urls))
    }

    /// Stays registered until `until` ends, and gives the outcome of the first registration.
    fn register(
        &self,
        me: Identity,
        address: String,
        mut until: watch::Receiver<()>,
    ) -> oneshot::Receiver<Result<(), String>> {
        let (first, outcome) = oneshot::channel();
        let (server, certificate, mut first) = (self.server.clone(), self.certificate().clone(), Some(first));
        self.cx.endpoint.spawn(async move {
            let report = |result: std::io::Result<()>| {
                let result = result.map_err(|why| format!("{} cannot register at {address}: {why}", me.id()));
                match (first.take(), result) {
                    (Some(first), result) => _ = first.send(result),
                    (None, Ok(())) => info!("{} is registered at {address} again", me.id()),
                    (None, Err(why)) => warn!("{why}; it will try again"),
                }
            };
            tokio::select! {
                () = rendezvous::stay_registered(&address, &me, &server, &certificate, report) => {}
                _ = until.changed() => {}
            }
        });
        outcome
    }

    fn certificate(&self) -> &Certificate {
        self.certificate.get_or_init(Certificate::temporary)
    }
}

pub(super) fn check(config: &HostConfig, dir: &Path, roster: &Roster) -> Result<(), HostError> {
    // A blocklist that cannot be read stops the node now, and does not quietly admit anyone later.
    roster.all().iter().try_for_each(|agent| agent::read_files(roster, agent.card().name()).map(drop))?;
    if config.ports.contains_key(&AgentPort::Wish) && !pem_is_of(dir, read_certificate(dir)?.as_ref())? {
        files::check_replaceable(&dir.join(PEM_FILE))?;
    }
    Ok(())
}

async fn answer(server: Server, mut circuit: Stream) {
    let name = async {
        let mut name = vec![0; circuit.read_u8().await?.into()];
        circuit.read_exact(&mut name).await.map(|_| name)
    };
    if let Ok(Ok(name)) = tokio::time::timeout(CONNECT_TIME, name).await {
        server.answer(circuit, str::from_utf8(&name).ok()).await;
    }
}

/// The port's certificate stays the same, and stands in `wish.pem`, for clients such as wishp that check it.
fn kept_certificate(dir: &Path) -> Result<Certificate, FileError> {
    let path = dir.join(KEY_FILE);
    if !files::exists(&path)? {
        let (der, key) = Certificate::generate();
        certificate::create(&path, &der, &key)?;
    }
    let certificate = read_certificate(dir)?.ok_or(FileError::Damaged(path))?;
    if !pem_is_of(dir, Some(&certificate))? {
        write_atomically(&dir.join(PEM_FILE), certificate.to_pem().as_bytes(), Secrecy::Public)?;
    }
    Ok(certificate)
}

fn read_certificate(dir: &Path) -> Result<Option<Certificate>, FileError> {
    certificate::read(&dir.join(KEY_FILE), |der, key| Certificate::new(&der, &key).ok())
}

fn pem_is_of(dir: &Path, certificate: Option<&Certificate>) -> Result<bool, FileError> {
    let held = files::read(&dir.join(PEM_FILE))?;
    Ok(held.zip(certificate).is_some_and(|(held, certificate)| *held == certificate.to_pem().as_bytes()))
}
