//! The agents that a node hosts, and the protocols that they speak, on their own ports and over the overlay.

#![allow(missing_docs)]

pub mod card;
mod certificate;
mod config;
pub mod directory;
mod error;
pub mod limits;
mod listeners;
mod mailbox;
pub mod moltcomm;
pub mod mxp;
pub mod pairing;
pub mod roster;
pub mod wish;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use animesh_p2p::{EndpointBuilder, EndpointError, Handle, Service};
use animesh_wire::{AgentPort, Host};
use tracing::warn;

pub use self::config::HostConfig;
pub use self::error::HostError;
use self::listeners::Listeners;
pub use self::mailbox::MAILBOX;
use self::roster::{Contact, Roster};
use crate::directory::{AgentDirectory, Entry};

/// The agents of one endpoint.
pub struct AgentHost {
    pub overlay: AgentDirectory,
    pub molt: moltcomm::Molt,
    pub mxp: OnceLock<mxp::Mxp>,
    pub roster: Arc<Roster>,
    pub wish: wish::Wishes,
    /// The ports that are open.
    pub ports: BTreeMap<AgentPort, SocketAddr>,
    config: HostConfig,
    endpoint: Handle,
}

/// A host whose ports are bound and whose files are read. It has written nothing.
pub struct HostBuilder {
    config: HostConfig,
    listeners: Listeners,
    roster: Arc<Roster>,
}

/// The IP addresses and names of the node's own addresses, each once and the best first. Loopback is left out.
pub fn external_hosts(overlay: &AgentDirectory) -> Vec<String> {
    let mut hosts = Vec::new();
    for addr in overlay.addrs() {
        let host = match addr.host {
            Host::Ip(ip) if ip.is_loopback() => continue,
            Host::Ip(ip) => ip.to_string(),
            Host::Dns(name, _) => name,
        };
        if !hosts.contains(&host) {
            hosts.push(host);
        }
    }
    hosts
}

/// Refuses every file that a start would refuse, and writes nothing.
pub fn check_files(config: &HostConfig) -> Result<Roster, HostError> {
    let roster = Roster::open(config.data_dir.as_deref())?;
    moltcomm::check(config)?;
    if let Some(dir) = &config.data_dir {
        mxp::check(config, dir)?;
        wish::check(config, dir, &roster)?;
        mailbox::check(config, dir)?;
    }
    Ok(roster)
}

impl HostBuilder {
    pub fn bind(config: HostConfig) -> Result<Self, HostError> {
        Ok(Self { listeners: Listeners::bind(&config.services)?, roster: Arc::new(check_files(&config)?), config })
    }

    /// Starts each protocol, on the overlay and on its port if that is open.
    pub fn register(self, builder: &mut EndpointBuilder) -> Result<Arc<AgentHost>, HostError> {
        let (Self { config, mut listeners, roster }, endpoint) = (self, builder.handle().clone());
        let overlay = AgentDirectory(endpoint.0.overlay.clone());
        let host = Arc::new(AgentHost {
            molt: moltcomm::Molt::new(&endpoint.0.key, overlay.clone(), roster.clone()),
            mxp: OnceLock::new(),
            wish: wish::Wishes::new(roster.clone()),
            ports: listeners.addrs.clone(),
            overlay,
            roster,
            config,
            endpoint,
        });
        builder.register("agents/1", host.clone())?;
        host.endpoint.spawn(list_roster(host.clone()));
        host.endpoint.spawn(follow_rotations(host.clone()));
        moltcomm::start(&host, &mut listeners)?;
        mxp::start(&host, &mut listeners)?;
        mailbox::start(&host, &mut listeners)?;
        wish::start(&host, &mut listeners)?;
        Ok(host)
    }
}

impl AgentHost {
    fn listen(&self, protocol: &str) -> Result<animesh_overlay::Listener, EndpointError> {
        self.overlay.listen(protocol).map_err(|_| EndpointError::ServiceName(protocol.into()))
    }
}

impl Service for AgentHost {
    fn stopped(&self) {
        self.molt.stop();
    }
}

/// Keeps the directory in step with the roster.
async fn list_roster(node: Arc<AgentHost>) {
    let AgentHost { overlay, roster, .. } = &*node;
    // Each listed agent's identity, and the date of its card.
    let (mut changes, mut listed) = (roster.changes(), BTreeMap::new());
    loop {
        let agents = roster.all().into_iter().filter(|agent| agent.is_listed);
        let agents = BTreeMap::from_iter(agents.map(|agent| (agent.card().identity(), agent)));
        let gone = listed.extract_if(.., |identity, _| !agents.contains_key(identity));
        gone.for_each(|(identity, _)| overlay.unlist_hosted(identity));
        for (identity, agent) in agents {
            if listed.get(&identity) != Some(&agent.card().issued()) {
                match overlay.list_hosted(agent.key.clone()) {
                    Ok(()) => _ = listed.insert(identity, agent.card().issued()),
                    Err(why) => warn!("{} is not listed: {why}", agent.card().name()),
                }
            }
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

/// A contact that rotates its keys shows its new card in the directory, under the ML-DSA key that was trusted.
async fn follow_rotations(node: Arc<AgentHost>) {
    let AgentHost { overlay, roster, .. } = &*node;
    let mut changes = overlay.changes();
    while changes.changed().await.is_ok() {
        for Contact { card: known, .. } in roster.all_contacts() {
            for listing in overlay.lookup(&known.mxp_id().to_string()) {
                if let Entry::Hosted(card) = listing.entry
                    && card.identity() == known.identity()
                    && card.issued() > known.issued()
                    && let roster = roster.clone()
                    && let Ok(Err(error)) = node.endpoint.0.tasks.blocking(move || roster.renew(&card)).await
                {
                    warn!("a contact's new card is not kept: {error}");
                }
            }
        }
        // The directory may change many times a second.
        tokio::time::sleep(std::time::Duration::from_millis(250)).await;
    }
}
