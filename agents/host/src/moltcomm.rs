//! MoltComm in the node: one server that hosts the roster's agents, and whose network is the overlay.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::files::stored::{self as files, FileError};
use animesh_guard::unix_ms;
use animesh_moltcomm::{
    Agent, Id, Identity, Mailbox, Manifest, Network, ProviderRecord, Relay, Server, ServerId, Stream, Task, presence,
};
use animesh_overlay::protocol;
use animesh_p2p::Service;
use animesh_wire::{AgentPort, Hash, NodeId, Topic};
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{info, warn};
use zeroize::Zeroizing;

use crate::card::Card;
use crate::config::HostConfig;
use crate::context::HostContext;
use crate::directory::{AgentDirectory, Entry, ExternalAgent};
use crate::error::HostError;
use crate::listeners::Listeners;
use crate::roster::Roster;

/// The server's key follows from the node's, so that a manifest can pin it and there is no other secret to keep.
const KEY_DOMAIN: &[u8] = b"animesh/1 moltcomm key";
/// How often the manifest's file is read again.
const MANIFEST_CHECK: Duration = Duration::from_secs(60);

/// The MoltComm server of a host.
pub(crate) struct MailService {
    pub(crate) server: Server,
    roster: Arc<Roster>,
    hosting: Mutex<Hosting>,
}

struct Hosting {
    changes: watch::Receiver<()>,
    /// By the identity on the card, which outlasts a change of keys.
    agents: BTreeMap<Hash, Agent>,
}

impl MailService {
    pub(crate) fn start(cx: &Arc<HostContext>, listeners: &mut Listeners) -> Result<Arc<Self>, HostError> {
        let seed = Zeroizing::new(Hash::of_parts(&[KEY_DOMAIN, cx.endpoint.0.key.secret()]).0);
        let mut changes = cx.roster.changes();
        changes.mark_changed();
        let molt = Arc::new(Self {
            server: Server::new(Identity::from_seed(&seed), Some(Box::new(OverlayNetwork(cx.overlay.clone())))),
            hosting: Mutex::new(Hosting { changes, agents: BTreeMap::new() }),
            roster: cx.roster.clone(),
        });
        let manifest = cx.config.moltcomm_manifest.as_deref().map(|path| read_manifest(path, &cx.config));
        let manifest = manifest.transpose()?;
        molt.server.set_relays(relays(&cx.config, manifest.as_ref()));
        molt.follow_roster();
        if let Some(listener) = listeners.tcp.remove(&AgentPort::MoltComm) {
            info!("the MoltComm port answers as {}", molt.server.identity().id());
            molt.server.listen(listener);
        }
        if let Some(manifest) = manifest {
            cx.endpoint.spawn(follow_manifest(cx.clone(), molt.server.clone(), manifest));
        }
        let (mut streams, mut directory, mut roster) =
            (cx.listen(protocol::MOLTCOMM)?, cx.overlay.changes(), cx.roster.changes());
        let this = molt.clone();
        cx.endpoint.spawn(async move {
            loop {
                tokio::select! {
                    Some(stream) = streams.accept() => {
                        let peer = ServerId(stream.remote_id().0);
                        this.server.serve_peer(stream, peer);
                    }
                    Ok(()) = directory.changed() => this.server.directory_changed(),
                    Ok(()) = roster.changed() => this.follow_roster(),
                    else => return,
                }
            }
        });
        Ok(molt)
    }

    /// The key and the mailbox of the agent `name`.
    pub(crate) fn agent(&self, name: &str) -> Result<Agent, HostError> {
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
        let local_agents = Vec::from_iter(self.roster.all().iter().filter_map(|agent| id_of(agent.card())));
        for agent in self.roster.all() {
            let (card, identity) = (agent.card(), Identity::from_seed(agent.key.ed25519_seed()));
            let mailbox = before.remove(&card.identity()).map(|before| before.mailbox);
            let dir = self.roster.dir_of(card.name()).map(|dir| dir.join("moltcomm"));
            let mailbox = mailbox.unwrap_or_else(|| Mailbox::new(dir));
            let contacts = self.roster.contacts(card.name());
            mailbox.set_contacts(contacts.iter().filter_map(id_of).chain(local_agents.iter().cloned()));
            agents.insert(card.identity(), Agent { identity, mailbox, is_listed: agent.is_listed });
        }
        self.server.host(agents.values().cloned().collect());
    }
}

fn id_of(card: &Card) -> Option<Id> {
    card.moltcomm_id().parse().ok()
}

impl Service for MailService {
    fn stopped(&self) {
        self.server.stop();
    }
}

/// For a start that fails before the endpoint runs.
impl Drop for MailService {
    fn drop(&mut self) {
        self.server.stop();
    }
}

pub(super) fn check(config: &HostConfig) -> Result<(), HostError> {
    config.moltcomm_manifest.iter().try_for_each(|path| read_manifest(path, config).map(drop))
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
async fn follow_manifest(cx: Arc<HostContext>, server: Server, mut held: Manifest) {
    let (Some(path), mut was_sound) = (&cx.config.moltcomm_manifest, true) else { return };
    loop {
        tokio::time::sleep(MANIFEST_CHECK).await;
        let (path, host) = (path.clone(), cx.clone());
        let Ok(read) = cx.endpoint.0.tasks.blocking(move || read_manifest(&path, &host.config)).await else { return };
        match (std::mem::replace(&mut was_sound, read.is_ok()), read) {
            (_, Ok(read)) if read.generated_ts() >= held.generated_ts() => held = read,
            (true, Err(error)) => warn!("{error}"),
            _ => {}
        }
        server.set_relays(relays(&cx.config, Some(&held)));
    }
}

struct OverlayNetwork(AgentDirectory);

impl Network for OverlayNetwork {
    fn name(&self) -> String {
        self.0.node_id().to_string()
    }

    /// An agent's own node comes first. Among external agents the latest PONG does, whatever date a node puts on its
    /// record.
    fn sightings(&self, id: &Id) -> Vec<ProviderRecord> {
        let mut listings = self.0.lookup(id.as_str());
        listings.retain(|listing| match &listing.entry {
            _ if listing.node == self.0.node_id() => false,
            Entry::Hosted(card) => card.moltcomm_id() == id.as_str(),
            Entry::External(external) => external.topic == Topic::MOLTCOMM,
        });
        listings.sort_by_cached_key(|listing| match &listing.entry {
            Entry::Hosted(_) => None,
            Entry::External(external) => Some(std::cmp::Reverse(presence::signed_at(&external.detail))),
        });
        listings
            .iter()
            .map(|listing| ProviderRecord { place: ServerId(listing.node.0), issued: listing.issued })
            .collect()
    }

    fn search(&self, id: &Id) -> Task<()> {
        let (overlay, id) = (self.0.clone(), id.clone());
        Box::pin(async move { _ = overlay.find(id.as_str()).await })
    }

    fn open(&self, peer: ServerId) -> Task<io::Result<Box<dyn Stream>>> {
        let overlay = self.0.clone();
        Box::pin(async move { Ok(Box::new(overlay.connect(NodeId(peer.0), protocol::MOLTCOMM).await?) as _) })
    }

    fn external_hosts(&self) -> Vec<String> {
        self.0.external_hosts()
    }

    fn list(&self, id: &Id, proof: Option<Vec<u8>>) {
        let Some(proof) = proof else { return self.0.unlist_external(Topic::MOLTCOMM, id.as_str()) };
        let external = ExternalAgent {
            topic: Topic::MOLTCOMM,
            id: id.to_string(),
            capabilities: Vec::new(),
            detail: proof.into(),
        };
        if let Err(why) = self.0.list_external(external) {
            warn!("the MoltComm client {id} can be reached at this node only: {why}");
        }
    }
}
