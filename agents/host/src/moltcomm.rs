//! MoltComm in the node: one station that hosts the roster's agents, and whose network is the overlay.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use animesh_handshake::SecretKey;
use animesh_moltcomm::{
    Agent, Draft, Id, Identity, Letter, Mailbox, Manifest, Network, Place, Receipt, Relay, Sighting, Station, Stream,
    Task, presence,
};
use animesh_overlay::protocol;
use animesh_wire::{Hash, NodeId, Topic};
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{info, warn};
use zeroize::Zeroizing;

use super::roster::Roster;
use super::{AgentPort, Listeners};
use crate::AgentHost;
use crate::card::Card;
use crate::config::HostConfig;
use crate::directory::{AgentDirectory, Entry, ExternalAgent};
use crate::error::HostError;
use animesh_guard::files::stored::{self as files, FileError};
use animesh_guard::unix_ms;

/// The station's key follows from the node's, so that a manifest can pin it and there is no other secret to keep.
const KEY_DOMAIN: &[u8] = b"animesh/1 moltcomm key";
/// How often the manifest's file is read again.
const MANIFEST_CHECK: Duration = Duration::from_secs(60);

pub struct Molt {
    station: Station,
    roster: Arc<Roster>,
    hosting: Mutex<Hosting>,
}

struct Hosting {
    changes: watch::Receiver<()>,
    /// By the identity on the card, which outlasts a change of keys.
    agents: BTreeMap<Hash, Agent>,
}

impl Molt {
    pub fn new(key: &SecretKey, overlay: AgentDirectory, roster: Arc<Roster>) -> Self {
        let seed = Zeroizing::new(Hash::of_parts(&[KEY_DOMAIN, key.secret()]).0);
        let mut changes = roster.changes();
        changes.mark_changed();
        Self {
            station: Station::new(Identity::from_seed(&seed), Some(Box::new(OverlayNetwork(overlay)))),
            hosting: Mutex::new(Hosting { changes, agents: BTreeMap::new() }),
            roster,
        }
    }

    /// Puts a message in the outbox of the agent `from`.
    pub async fn send(&self, from: &str, draft: Draft) -> Result<Receipt, HostError> {
        Ok(self.station.send(self.agent(from)?.identity.id(), draft).await?)
    }

    /// What became of a message, after waiting up to `wait` for its end.
    pub async fn receipt(&self, from: &str, id: &str, wait: Duration) -> Result<Option<Receipt>, HostError> {
        Ok(self.station.receipt(self.agent(from)?.identity.id(), id, wait).await?)
    }

    /// Up to `limit` letters whose `seq` is above `after`.
    pub async fn inbox(&self, name: &str, after: u64, limit: usize) -> Result<Vec<Letter>, HostError> {
        Ok(self.mailbox(name)?.read(after, limit).await?)
    }

    /// Waits until there is a letter whose `seq` is above `after`.
    pub async fn wait_for_mail(&self, name: &str, after: u64) -> Result<(), HostError> {
        Ok(self.mailbox(name)?.wait(after).await?)
    }

    pub fn mailbox(&self, name: &str) -> Result<Mailbox, HostError> {
        Ok(self.agent(name)?.mailbox)
    }

    pub(crate) fn stop(&self) {
        self.station.stop();
    }

    fn agent(&self, name: &str) -> Result<Agent, HostError> {
        let identity = self.roster.get(name)?.card().identity();
        self.follow_roster();
        self.hosting.lock().agents.get(&identity).cloned().ok_or_else(|| HostError::NoSuchAgent(name.into()))
    }

    fn follow_roster(&self) {
        let Hosting { changes, agents } = &mut *self.hosting.lock();
        if !changes.borrow_and_update().has_changed() {
            return;
        }
        let mut before = std::mem::take(agents);
        let neighbours = Vec::from_iter(self.roster.all().iter().filter_map(|agent| id_of(agent.card())));
        for agent in self.roster.all() {
            let (card, identity) = (agent.card(), Identity::from_seed(agent.key.ed25519_seed()));
            let mailbox = before.remove(&card.identity()).map(|before| before.mailbox);
            let dir = self.roster.dir_of(card.name()).map(|dir| dir.join("moltcomm"));
            let mailbox = mailbox.unwrap_or_else(|| Mailbox::new(dir));
            let contacts = self.roster.contacts(card.name());
            mailbox.set_contacts(contacts.iter().filter_map(id_of).chain(neighbours.iter().cloned()));
            agents.insert(card.identity(), Agent { identity, mailbox, is_listed: agent.is_listed });
        }
        self.station.host(agents.values().cloned().collect());
    }
}

fn id_of(card: &Card) -> Option<Id> {
    card.moltcomm_id().parse().ok()
}

/// For a start that fails before the endpoint runs.
impl Drop for Molt {
    fn drop(&mut self) {
        self.station.stop();
    }
}

pub(super) fn check(config: &HostConfig) -> Result<(), HostError> {
    config.moltcomm_manifest.iter().try_for_each(|path| read_manifest(path, config).map(drop))
}

pub(super) fn start(node: &Arc<AgentHost>, listeners: &mut Listeners) -> Result<(), HostError> {
    let (molt, overlay) = (&node.molt, &node.overlay);
    let manifest = node.config.moltcomm_manifest.as_deref().map(|path| read_manifest(path, &node.config));
    let manifest = manifest.transpose()?;
    molt.station.set_relays(relays(&node.config, manifest.as_ref()));
    molt.follow_roster();
    if let Some(listener) = listeners.take_tcp(AgentPort::MoltComm) {
        info!("the MoltComm port answers as {}", molt.station.identity().id());
        molt.station.listen(listener);
    }
    if let Some(manifest) = manifest {
        node.endpoint.spawn(follow_manifest(node.clone(), manifest));
    }
    let (mut circuits, mut directory, mut roster) =
        (node.listen(protocol::MOLTCOMM)?, overlay.changes(), molt.roster.changes());
    let node = node.clone();
    node.endpoint.clone().spawn(async move {
        let molt = &node.molt;
        loop {
            tokio::select! {
                Some(circuit) = circuits.accept() => {
                    let place = Place(circuit.remote_id().0);
                    molt.station.serve_station(circuit, place);
                }
                Ok(()) = directory.changed() => molt.station.directory_changed(),
                Ok(()) = roster.changed() => molt.follow_roster(),
                else => return,
            }
        }
    });
    Ok(())
}

fn relays(config: &HostConfig, manifest: Option<&Manifest>) -> Vec<Relay> {
    let named = config.moltcomm_relays.iter().map(|addr| Relay { addrs: vec![addr.clone()], id: None });
    named.chain(manifest.into_iter().flat_map(|manifest| manifest.relays(unix_ms()))).collect()
}

fn read_manifest(path: &Path, config: &HostConfig) -> Result<Manifest, HostError> {
    let read =
        |path: &Path| files::read(path)?.ok_or_else(|| FileError::io("read", path, io::ErrorKind::NotFound.into()));
    let file = read(path)?;
    let beside = [path.with_added_extension("sig"), path.with_extension("sig")];
    let beside = beside.iter().find(|path| path.symlink_metadata().is_ok()).unwrap_or(&beside[0]);
    let signature = animesh_guard::decode_text(&read(beside)?)
        .map_err(|why| FileError::io("read", beside, io::Error::other(why)))?;
    Manifest::verify(&file, &signature, &config.moltcomm_manifest_keys, unix_ms())
        .map_err(|source| HostError::Manifest { path: path.into(), source })
}

/// Takes up a newer manifest when one is put in the old one's place, and lets relays go when they expire.
async fn follow_manifest(node: Arc<AgentHost>, mut held: Manifest) {
    let (Some(path), mut was_sound) = (&node.config.moltcomm_manifest, true) else { return };
    loop {
        tokio::time::sleep(MANIFEST_CHECK).await;
        let (path, host) = (path.clone(), node.clone());
        let Ok(read) = node.endpoint.0.tasks.blocking(move || read_manifest(&path, &host.config)).await else { return };
        match (std::mem::replace(&mut was_sound, read.is_ok()), read) {
            (_, Ok(read)) if read.generated_ts() >= held.generated_ts() => held = read,
            (true, Err(error)) => warn!("{error}"),
            _ => {}
        }
        node.molt.station.set_relays(relays(&node.config, Some(&held)));
    }
}

struct OverlayNetwork(AgentDirectory);

impl Network for OverlayNetwork {
    fn name(&self) -> String {
        self.0.node_id().to_string()
    }

    /// An agent's own node comes first. Among guests the latest PONG does, whatever date a node puts on its note.
    fn sightings(&self, id: &Id) -> Vec<Sighting> {
        let mut listings = self.0.lookup(id.as_str());
        listings.retain(|listing| match &listing.entry {
            _ if listing.node == self.0.node_id() => false,
            Entry::Hosted(card) => card.moltcomm_id() == id.as_str(),
            Entry::External(guest) => guest.topic == Topic::MOLTCOMM,
        });
        listings.sort_by_cached_key(|listing| match &listing.entry {
            Entry::Hosted(_) => None,
            Entry::External(guest) => Some(std::cmp::Reverse(presence::signed_at(&guest.detail))),
        });
        listings.iter().map(|listing| Sighting { place: Place(listing.node.0), issued: listing.issued }).collect()
    }

    fn search(&self, id: &Id) -> Task<()> {
        let (overlay, id) = (self.0.clone(), id.clone());
        Box::pin(async move { _ = overlay.find(id.as_str()).await })
    }

    fn open(&self, place: Place) -> Task<io::Result<Box<dyn Stream>>> {
        let overlay = self.0.clone();
        Box::pin(async move { Ok(Box::new(overlay.connect(NodeId(place.0), protocol::MOLTCOMM).await?) as _) })
    }

    fn external_hosts(&self) -> Vec<String> {
        super::external_hosts(&self.0)
    }

    fn list(&self, id: &Id, proof: Option<Vec<u8>>) {
        let Some(proof) = proof else { return self.0.unlist_external(Topic::MOLTCOMM, id.as_str()) };
        let guest = ExternalAgent {
            topic: Topic::MOLTCOMM,
            id: id.to_string(),
            capabilities: Vec::new(),
            detail: proof.into(),
        };
        if let Err(why) = self.0.list_external(guest) {
            warn!("the MoltComm client {id} can be reached at this node only: {why}");
        }
    }
}
