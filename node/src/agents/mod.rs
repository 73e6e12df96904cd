//! The agents that a node hosts, and the protocols that they speak, on their own ports and over the mesh.

mod certificate;
pub(crate) mod limits;
mod listeners;
mod mailbox;
pub(crate) mod moltcomm;
pub(crate) mod mxp;
pub mod roster;
pub(crate) mod wish;

use std::collections::BTreeMap;
use std::sync::Arc;

use animesh_overlay::{Entry, Guest, Key, Mesh, Protocol};
use animesh_wire::{Host, NodeId};
use tracing::warn;

pub use self::listeners::AgentPort;
pub(crate) use self::listeners::Listeners;
use self::roster::{Contact, Roster};
use crate::engine::Engine;
use crate::{Config, Error};

pub(crate) struct Agents {
    pub(crate) mesh: Mesh,
    pub(crate) molt: moltcomm::Molt,
    pub(crate) mxp: std::sync::OnceLock<mxp::Mxp>,
    pub(crate) roster: Arc<Roster>,
    pub(crate) wish: wish::Wishes,
}

/// Whether a guest's proof holds. Every node of a network must judge alike.
pub(crate) fn guest_check(guest: &Guest, node: NodeId, issued_ms: u64) -> bool {
    match guest.protocol {
        // An outside MXP agent has no key. Its node's word is all there is, and it never outranks a card.
        Protocol::Mxp => true,
        Protocol::MoltComm => moltcomm::guest_check(guest, node, issued_ms),
        Protocol::Wish => false,
    }
}

/// The IP addresses and names of the node's own addresses, each once and the best first. Loopback is left out.
pub(crate) fn external_hosts(mesh: &Mesh) -> Vec<String> {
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

impl Agents {
    /// Refuses every file that [`Agents::start`] would refuse, before the node has written anything.
    pub(crate) fn check(config: &Config, roster: &Roster) -> Result<(), Error> {
        moltcomm::check(config)?;
        let Some(dir) = &config.data_dir else { return Ok(()) };
        mxp::check(config, dir)?;
        wish::check(config, dir, roster)?;
        mailbox::check(config, dir)
    }

    /// Starts each protocol, on the mesh and on its port if that is open.
    pub(crate) fn start(engine: &Arc<Engine>, mut listeners: Listeners) -> Result<(), Error> {
        engine.spawn(engine.agents.mesh.clone().run());
        engine.spawn(list_roster(engine.clone()));
        engine.spawn(follow_rotations(engine.clone()));
        moltcomm::start(engine, &mut listeners)?;
        mxp::start(engine, &mut listeners)?;
        mailbox::start(engine, &mut listeners)?;
        wish::start(engine, &mut listeners)?;
        Ok(())
    }
}

/// Keeps the directory in step with the roster.
async fn list_roster(engine: Arc<Engine>) {
    let Agents { mesh, roster, .. } = &engine.agents;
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
async fn follow_rotations(engine: Arc<Engine>) {
    let Agents { mesh, roster, .. } = &engine.agents;
    let mut changes = mesh.changes();
    while changes.changed().await.is_ok() {
        for Contact { card: known, .. } in roster.all_contacts() {
            for listing in mesh.listings(Some(Key::id(&known.mxp_id().to_string()))) {
                if let Entry::Hosted(card) = listing.entry
                    && card.identity() == known.identity()
                    && card.issued() > known.issued()
                    && let Err(error) = engine.blocking(move |engine| engine.agents.roster.renew(&card)).await
                {
                    warn!("a contact's new card is not kept: {error}");
                }
            }
        }
        // The directory may change many times a second.
        tokio::time::sleep(std::time::Duration::from_millis(250)).await;
    }
}
