//! Wish in a node: its agents are asked over circuits, on the Wish port and by way of rendezvous servers.
//!
//! The node runs no handler. Wishes wait at each agent's desk for a program to answer them over RPC, as `wish serve`
//! does. A circuit starts with the id of the agent that is meant, after a byte for its length, in place of TLS's name.

mod asking;
mod host;
mod route;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use animesh_overlay::{Stream, protocol};
use animesh_wish::limits::CONNECT_TIME;
use animesh_wish::tls::Certificate;
use animesh_wish::{Contact, PublicKey, Server, rendezvous};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;

pub use self::asking::{AskOptions, Errands, Order};
pub use self::host::{Host, ServeOptions};
use super::roster::{self, Roster};
use super::{AgentPort, Listeners, certificate};
use crate::AgentHost;
use crate::card::Card;
use crate::config::HostConfig;
use crate::error::HostError;
use animesh_guard::files::stored::{self as files, FileError, Secrecy, write_atomically};

const KEY_FILE: &str = "wish.key";
const PEM_FILE: &str = "wish.pem";

pub struct Wishes {
    hosts: Arc<Hosts>,
    server: Server,
    pub errands: Errands,
    certificate: OnceLock<Certificate>,
    /// The Wish port, if it is open.
    pub address: OnceLock<SocketAddr>,
}

/// A [`Host`] for each agent of the roster, made when it is first needed.
struct Hosts {
    roster: Arc<Roster>,
    made: Mutex<std::collections::HashMap<[u8; 32], Arc<Host>>>,
    /// They start at random, so that an answer which outlives a restart does not meet another wish.
    numbers: Arc<AtomicU64>,
}

impl Hosts {
    fn of(&self, agent: &roster::Agent) -> Result<Arc<Host>, HostError> {
        let (mut made, key) = (self.made.lock(), agent.card().x25519());
        if let Some(host) = made.get(&key) {
            return Ok(host.clone());
        }
        let current = Vec::from_iter(self.roster.all().iter().map(|agent| agent.card().x25519()));
        made.extract_if(|key, _| !current.contains(key)).for_each(|(_, host)| host.stop());
        Ok(made.entry(key).or_insert(Host::open(agent, &self.roster, &self.numbers)?).clone())
    }

    /// Those that are being served come first, for a KNOCK that names nobody.
    fn all(&self) -> Vec<Arc<Host>> {
        let mut hosts = Vec::from_iter(self.roster.all().iter().filter_map(|agent| self.of(agent).ok()));
        hosts.sort_by_cached_key(|host| host.session().is_none());
        hosts
    }
}

fn contact_of(card: &Card) -> Contact {
    Contact::named(card.name(), PublicKey(card.x25519())).expect("a card's name is fit for Wish")
}

impl Wishes {
    pub fn new(roster: Arc<Roster>) -> Self {
        let numbers = Arc::new(AtomicU64::new(rand::random_range(100_000..900_000)));
        let hosts = Arc::new(Hosts { roster, made: Mutex::default(), numbers });
        let listed = hosts.clone();
        let server = Server::new(move || listed.all().iter().map(|host| host.agent.clone()).collect());
        Self { hosts, server, errands: Errands::default(), certificate: OnceLock::new(), address: OnceLock::new() }
    }

    pub fn host(&self, name: &str) -> Result<Arc<Host>, HostError> {
        self.hosts.of(&*self.hosts.roster.get(name)?)
    }

    pub fn hosts(&self) -> Vec<Arc<Host>> {
        self.hosts.all()
    }

    fn certificate(&self) -> &Certificate {
        self.certificate.get_or_init(Certificate::temporary)
    }
}

pub(super) fn check(config: &HostConfig, dir: &Path, roster: &Roster) -> Result<(), HostError> {
    // A blocklist that cannot be read stops the node now, and does not quietly let anyone in later.
    roster.all().iter().try_for_each(|agent| host::read_files(roster, agent.card().name()).map(drop))?;
    if config.services.contains_key(&AgentPort::Wish) && !pem_is_of(dir, read_certificate(dir)?.as_ref())? {
        files::check_replaceable(&dir.join(PEM_FILE))?;
    }
    Ok(())
}

pub(super) fn start(node: &Arc<AgentHost>, listeners: &mut Listeners) -> Result<(), HostError> {
    let wishes = &node.wish;
    if let Some(listener) = listeners.take_tcp(AgentPort::Wish) {
        if let Some(dir) = &node.config.data_dir {
            _ = wishes.certificate.set(kept_certificate(dir)?);
        }
        _ = listener.local_addr().map(|address| wishes.address.set(address));
        let (server, certificate) = (wishes.server.clone(), wishes.certificate().clone());
        node.endpoint.spawn(async move { server.listen(listener, certificate).await });
    }
    if let Some(listener) = listeners.take_tcp(AgentPort::Rendezvous) {
        node.endpoint.spawn(rendezvous::serve(listener, wishes.certificate().clone()));
    }
    let (mut circuits, node) = (node.listen(protocol::WISH)?, node.clone());
    node.endpoint.clone().spawn(async move {
        while let Some(circuit) = circuits.accept().await {
            node.endpoint.spawn(answer(node.wish.server.clone(), circuit));
        }
    });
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
