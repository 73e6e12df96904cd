//! The agents that a node hosts, and the protocols that they speak, on their own ports and over the mesh.

#![allow(missing_docs)]

mod certificate;
mod config;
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

use animesh_overlay::{Entry, Guest, Key, Mesh, Protocol};
use animesh_p2p::{EndpointBuilder, Handle, Service};
use animesh_wire::{AgentPort, Host, NodeId};
use tracing::warn;

pub use self::config::HostConfig;
pub use self::error::HostError;
use self::listeners::Listeners;
pub use self::mailbox::MAILBOX;
use self::roster::{Contact, Roster};

/// The agents of one endpoint.
pub struct AgentHost {
    pub mesh: Mesh,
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

/// Whether a guest's proof holds. Every node of a network must judge alike.
pub fn guest_check(guest: &Guest, node: NodeId, issued_ms: u64) -> bool {
    match guest.protocol {
        // An outside MXP agent has no key. Its node's word is all there is, and it never outranks a card.
        Protocol::Mxp => true,
        Protocol::MoltComm => moltcomm::guest_check(guest, node, issued_ms),
        Protocol::Wish => false,
    }
}

/// The IP addresses and names of the node's own addresses, each once and the best first. Loopback is left out.
pub fn external_hosts(mesh: &Mesh) -> Vec<String> {
    let mut hosts = Vec::new();
    for addr in mesh.addrs() {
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
        let mesh = endpoint.0.overlay.clone();
        let host = Arc::new(AgentHost {
            molt: moltcomm::Molt::new(&endpoint.0.key, mesh.clone(), roster.clone()),
            mxp: OnceLock::new(),
            wish: wish::Wishes::new(roster.clone()),
            ports: listeners.addrs.clone(),
            mesh,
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

impl Service for AgentHost {
    fn stopped(&self) {
        self.molt.stop();
    }
}

/// Keeps the directory in step with the roster.
async fn list_roster(node: Arc<AgentHost>) {
    let AgentHost { mesh, roster, .. } = &*node;
    // Each listed agent's identity, and the date of its card.
    let (mut changes, mut listed) = (roster.changes(), BTreeMap::new());
    loop {
        let agents = roster.all().into_iter().filter(|agent| agent.is_listed);
        let agents = BTreeMap::from_iter(agents.map(|agent| (agent.card().identity(), agent)));
        let gone = listed.extract_if(.., |identity, _| !agents.contains_key(identity));
        gone.for_each(|(identity, _)| mesh.unlist(identity));
        for (identity, agent) in agents {
            if listed.get(&identity) != Some(&agent.card().issued()) {
                match mesh.list(agent.key.clone()) {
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
    let AgentHost { mesh, roster, .. } = &*node;
    let mut changes = mesh.changes();
    while changes.changed().await.is_ok() {
        for Contact { card: known, .. } in roster.all_contacts() {
            for listing in mesh.listings(Some(Key::id(&known.mxp_id().to_string()))) {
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
