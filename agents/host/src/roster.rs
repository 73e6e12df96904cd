//! A node's agents and their contacts, with the files that keep them.
//!
//! ```text
//! agents/NAME/agent.json          its keys and card (mode 0600)
//! agents/NAME/contacts/HASH.json  cards that it alone trusts
//! agents/NAME/services.json       the services that the node keeps for it
//! contacts/HASH.json              cards that every agent of the node trusts
//! ```
//!
//! Only names of our own agents become paths, and those are letters, digits and hyphens. Files and folders with other
//! names are passed over. Methods that change anything wait for the disk.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use animesh_guard::files::stored::{self as files, FileError, Secrecy, write_atomically};
use animesh_guard::files::{is_hash_name, json};
use animesh_guard::unix_ms;
use animesh_wire::Hash;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use zeroize::{Zeroize, Zeroizing};

use crate::card::{AgentKey, Card, mxp_id_of};
use crate::error::HostError;

const VERSION: u32 = 1;
const AGENT_FILE: &str = "agent.json";
const CONTACTS: &str = "contacts";

/// One of the node's agents.
#[derive(Debug)]
pub struct HostedAgent {
    /// Its keys and card.
    pub key: Arc<AgentKey>,
    /// Whether it is in the directory. One that is not can only call out.
    pub is_listed: bool,
    /// Whether its file holds its card's extension. That of 0.1.0 does not.
    pub(crate) is_extension_stored: bool,
}

impl HostedAgent {
    /// Its card.
    pub fn card(&self) -> &Card {
        self.key.card()
    }
}

/// A trusted card, and who trusts it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Contact {
    /// The card.
    pub card: Card,
    /// The one agent that trusts it, or `None` for all of them.
    #[serde(rename = "for")]
    pub of: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct AgentFile {
    version: u32,
    listed: bool,
    ml_dsa_seed: String,
    ed25519_seed: String,
    card: Card,
}

impl Drop for AgentFile {
    fn drop(&mut self) {
        self.ml_dsa_seed.zeroize();
        self.ed25519_seed.zeroize();
    }
}

/// Names are told apart without regard to case, as some file systems do.
type Owner = Option<String>;

#[derive(Default)]
struct Entries {
    agents: BTreeMap<String, Arc<HostedAgent>>,
    /// Each of the agents' three ids.
    by_id: BTreeMap<String, Arc<HostedAgent>>,
    contacts: BTreeMap<(Owner, Hash), Card>,
}

impl Entries {
    fn put(&mut self, agent: Arc<HostedAgent>) {
        let name = agent.card().name().to_ascii_lowercase();
        self.take(&name);
        self.by_id.extend(agent.card().ids().map(|id| (id, agent.clone())));
        self.agents.insert(name, agent);
    }

    fn take(&mut self, name: &str) {
        if let Some(agent) = self.agents.remove(name) {
            agent.card().ids().iter().for_each(|id| _ = self.by_id.remove(id));
        }
    }
}

/// The agents of one data directory.
pub struct Roster {
    dir: Option<PathBuf>,
    entries: RwLock<Entries>,
    /// Held through a change, so that readers never wait for the disk.
    changing: Mutex<()>,
    changes: watch::Sender<()>,
}

impl Roster {
    /// Reads the agents of the data directory `dir`, and writes nothing. Without one, they live in memory.
    pub fn open(dir: Option<&Path>) -> Result<Self, HostError> {
        let mut entries = Entries::default();
        if let Some(dir) = dir {
            read_contacts(&dir.join(CONTACTS), &None, &mut entries)?;
            for folder in Self::folders(dir)? {
                let Some(agent) = read_agent(&folder.join(AGENT_FILE))? else { continue };
                let name = agent.card().name().to_ascii_lowercase();
                if !folder.ends_with(&name) {
                    tracing::warn!(
                        "{} is passed over: it holds the agent {name}, whose folder is agents/{name}",
                        folder.display()
                    );
                    continue;
                }
                read_contacts(&folder.join(CONTACTS), &Some(name), &mut entries)?;
                entries.put(Arc::new(agent));
            }
        }
        Ok(Self {
            dir: dir.map(Path::to_owned),
            entries: RwLock::new(entries),
            changing: Mutex::new(()),
            changes: watch::Sender::new(()),
        })
    }

    /// The folders of the data directory `dir` that are named as an agent's could be.
    pub fn folders(dir: &Path) -> Result<Vec<PathBuf>, HostError> {
        Ok(files::list(&dir.join("agents"), is_folder_name)?)
    }

    /// Signals each change to the agents or their contacts.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Every agent, by name.
    pub fn all(&self) -> Vec<Arc<HostedAgent>> {
        self.entries.read().agents.values().cloned().collect()
    }

    /// The agent with this name.
    pub fn get(&self, name: &str) -> Result<Arc<HostedAgent>, HostError> {
        let agent = self.entries.read().agents.get(&name.trim().to_ascii_lowercase()).cloned();
        agent.ok_or_else(|| HostError::NoSuchAgent(name.chars().take(64).collect()))
    }

    /// The agent with this Wish, MoltComm or MXP id.
    pub fn by_id(&self, id: &str) -> Option<Arc<HostedAgent>> {
        self.entries.read().by_id.get(id).cloned()
    }

    /// The agent with this identity.
    pub(crate) fn by_identity(&self, identity: Hash) -> Option<Arc<HostedAgent>> {
        self.by_id(&mxp_id_of(identity).to_string()).filter(|agent| agent.card().identity() == identity)
    }

    /// Whether `other` is a contact of `agent`, or that agent itself.
    pub(crate) fn trusts(&self, agent: &Card, other: Hash) -> bool {
        let (entries, owners) = (self.entries.read(), [None, Some(agent.name().to_ascii_lowercase())]);
        other == agent.identity() || owners.into_iter().any(|owner| entries.contacts.contains_key(&(owner, other)))
    }

    /// The folder for the files of the agent `name`, if there is a data directory.
    pub fn dir_of(&self, name: &str) -> Option<PathBuf> {
        self.folder(self.get(name).ok()?.card().name())
    }

    fn folder(&self, name: &str) -> Option<PathBuf> {
        self.dir.as_ref().map(|dir| dir.join("agents").join(name.to_ascii_lowercase()))
    }

    /// The cards that the agent `name` trusts.
    pub fn contacts(&self, name: &str) -> Vec<Card> {
        let is_theirs = |owner: &Owner| owner.as_ref().is_none_or(|owner| owner.eq_ignore_ascii_case(name));
        let entries = self.entries.read();
        let theirs = entries.contacts.iter().filter(|((owner, _), _)| is_theirs(owner));
        theirs.map(|((_, identity), card)| (identity, card.clone())).collect::<BTreeMap<_, _>>().into_values().collect()
    }

    /// Every trusted card, with who trusts it.
    pub fn all_contacts(&self) -> Vec<Contact> {
        self.entries
            .read()
            .contacts
            .iter()
            .map(|((of, _), card)| Contact { card: card.clone(), of: of.clone() })
            .collect()
    }

    /// The card that the agent `from` means by `text`: an id or a name, of a contact or of an agent of this node.
    pub fn resolve(&self, from: &str, text: &str) -> Result<Option<Card>, HostError> {
        let mut cards = self.contacts(from);
        cards.extend(self.all().iter().map(|agent| agent.card().clone()));
        unique(cards, text)
    }

    /// Makes a new agent.
    pub fn create(&self, name: &str, capabilities: Vec<String>, is_listed: bool) -> Result<Card, HostError> {
        let key = AgentKey::generate(name, capabilities, unix_ms())?;
        let _exclusive = self.changing.lock();
        if self.get(name).is_ok() {
            return Err(HostError::AgentExists(name.to_owned()));
        }
        self.save(key.into(), is_listed, files::create).map_err(|error| match error {
            HostError::File(FileError::Io { source, path, .. })
                if source.kind() == ErrorKind::AlreadyExists && path.ends_with(AGENT_FILE) =>
            {
                HostError::AgentExists(name.to_owned())
            }
            other => other,
        })
    }

    /// Gives an agent a fresh Ed25519 key. Its identity stays, so contacts take its new card without asking.
    pub fn rotate(&self, name: &str) -> Result<Card, HostError> {
        let _exclusive = self.changing.lock();
        let agent = self.get(name)?;
        self.save(agent.key.rotated(unix_ms()).into(), agent.is_listed, write_atomically)
    }

    /// Stores the extension of an agent whose file lacks it, so that its card stays the same from now on.
    pub(crate) fn store_extension(&self, name: &str) -> Result<(), HostError> {
        let _exclusive = self.changing.lock();
        let Some(agent) = self.get(name).ok().filter(|agent| !agent.is_extension_stored) else { return Ok(()) };
        self.save(agent.key.clone(), agent.is_listed, write_atomically).map(drop)
    }

    fn save(
        &self,
        key: Arc<AgentKey>,
        is_listed: bool,
        write: fn(&Path, &[u8], Secrecy) -> Result<(), FileError>,
    ) -> Result<Card, HostError> {
        let card = key.card().clone();
        if let Some(folder) = self.folder(card.name()) {
            let (ml_dsa_seed, ed25519_seed) = (hex::encode(key.ml_dsa_seed()), hex::encode(key.ed25519_seed()));
            let file = AgentFile { version: VERSION, listed: is_listed, ml_dsa_seed, ed25519_seed, card: card.clone() };
            files::create_dir(&folder)?;
            write(&folder.join(AGENT_FILE), &json::encode(&file), Secrecy::Secret)?;
        }
        self.change(|entries| entries.put(Arc::new(HostedAgent { key, is_listed, is_extension_stored: true })));
        Ok(card)
    }

    /// Takes an agent off the node. Its keys and mail are moved aside, not deleted; this says where to.
    pub fn remove(&self, name: &str) -> Result<Option<PathBuf>, HostError> {
        let _exclusive = self.changing.lock();
        let name = self.get(name)?.card().name().to_ascii_lowercase();
        let removed = self.dir.as_ref().map(|dir| dir.join("removed-agents").join(format!("{name}-{}", unix_ms())));
        if let (Some(folder), Some(removed)) = (self.folder(&name), &removed) {
            removed.parent().into_iter().try_for_each(files::create_dir)?;
            fs::rename(&folder, removed).map_err(|error| FileError::io("move", &folder, error))?;
        }
        self.change(|entries| {
            entries.take(&name);
            entries.contacts.retain(|(owner, _), _| owner.as_ref() != Some(&name));
        });
        Ok(removed)
    }

    /// Makes `card` a contact of the agent `of`, or of all. An older card never replaces a newer one.
    pub fn trust(&self, card: &Card, of: Option<&str>) -> Result<(), HostError> {
        let _exclusive = self.changing.lock();
        let known = self
            .all_contacts()
            .into_iter()
            .map(|contact| contact.card)
            .filter(|other| other.identity() == card.identity());
        let latest = known.chain([card.clone()]).max_by_key(Card::issued);
        self.save_contact(self.owner(of)?, &latest.as_ref().unwrap_or(card).or_extension_of(card))?;
        self.replace_older(card)
    }

    /// Puts `card` in the place of each older one of its identity.
    pub fn renew(&self, card: &Card) -> Result<(), HostError> {
        let _exclusive = self.changing.lock();
        self.replace_older(card)
    }

    fn replace_older(&self, card: &Card) -> Result<(), HostError> {
        let is_older = |other: &Card| other.identity() == card.identity() && other.issued() < card.issued();
        let mut older = self.all_contacts().into_iter().filter(|contact| is_older(&contact.card));
        older.try_for_each(|contact| self.save_contact(contact.of, card))
    }

    /// Ends the trust in the contact with this id or name: that of the agent `of`, or everyone's.
    pub fn distrust(&self, text: &str, of: Option<&str>) -> Result<Card, HostError> {
        let _exclusive = self.changing.lock();
        let owner = self.owner(of)?;
        let mut contacts = self.all_contacts();
        let card = unique(contacts.iter().map(|contact| contact.card.clone()).collect(), text)?;
        let card = card.ok_or_else(|| HostError::NoSuchContact(text.chars().take(64).collect()))?;
        contacts.retain(|contact| contact.card.identity() == card.identity());
        if owner.is_some() && contacts.iter().any(|contact| contact.of.is_none()) {
            return Err(HostError::TrustedByAll(card.agent_id()));
        }
        for Contact { of, .. } in contacts.into_iter().filter(|contact| owner.is_none() || contact.of == owner) {
            if let Some(path) = self.contact_path(&of, &card) {
                fs::remove_file(&path).map_err(|error| FileError::io("delete", &path, error))?;
            }
            self.change(|entries| _ = entries.contacts.remove(&(of, card.identity())));
        }
        Ok(card)
    }

    fn owner(&self, name: Option<&str>) -> Result<Owner, HostError> {
        name.map(|name| Ok(self.get(name)?.card().name().to_ascii_lowercase())).transpose()
    }

    fn contact_path(&self, owner: &Owner, card: &Card) -> Option<PathBuf> {
        let folder = owner.as_ref().map_or_else(|| self.dir.clone(), |name| self.folder(name))?;
        Some(folder.join(CONTACTS).join(hex::encode(card.identity())).with_extension("json"))
    }

    fn save_contact(&self, owner: Owner, card: &Card) -> Result<(), HostError> {
        // A card from the directory has no extension.
        let known = self.entries.read().contacts.get(&(owner.clone(), card.identity())).cloned();
        let card = &card.or_extension_of(known.as_ref().unwrap_or(card));
        if let Some(path) = self.contact_path(&owner, card) {
            path.parent().into_iter().try_for_each(files::create_dir)?;
            write_atomically(&path, &json::encode(card), Secrecy::Public)?;
        }
        self.change(|entries| _ = entries.contacts.insert((owner, card.identity()), card.clone()));
        Ok(())
    }

    fn change(&self, change: impl FnOnce(&mut Entries)) {
        change(&mut self.entries.write());
        self.changes.send_replace(());
    }
}

/// The one agent among `cards` that has `text` as an id, as the hash of its key or as its name.
pub(crate) fn unique(mut cards: Vec<Card>, text: &str) -> Result<Option<Card>, HostError> {
    let text = text.trim();
    let key = text.parse::<Hash>().ok();
    let has_id = |card: &Card| key == Some(card.identity()) || card.ids().iter().any(|id| id == text);
    match cards.iter().any(has_id) {
        true => cards.retain(has_id),
        false => cards.retain(|card| card.name().eq_ignore_ascii_case(text)),
    }
    match cards.iter().all(|card| card.identity() == cards[0].identity()) {
        true => Ok(cards.into_iter().max_by_key(Card::issued)),
        false => Err(HostError::AmbiguousName(text.to_owned())),
    }
}

/// Whether it is an agent's name, in any letter case.
fn is_folder_name(name: &str) -> bool {
    !name.starts_with('-') && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

fn read_agent(path: &Path) -> Result<Option<HostedAgent>, HostError> {
    let Some(file) = files::read_versioned::<AgentFile>(path)? else { return Ok(None) };
    let seed = |text: &str| {
        let mut seed = Zeroizing::new([0; 32]);
        hex::decode_to_slice(text, &mut *seed).ok().map(|()| seed)
    };
    let key = || AgentKey::restore(file.card.clone(), &*seed(&file.ml_dsa_seed)?, &*seed(&file.ed25519_seed)?).ok();
    let key = key().ok_or_else(|| FileError::Damaged(path.into()))?;
    let is_extension_stored = file.card.extension().is_some();
    Ok(Some(HostedAgent { key: Arc::new(key), is_listed: file.listed, is_extension_stored }))
}

fn read_contacts(dir: &Path, owner: &Owner, entries: &mut Entries) -> Result<(), HostError> {
    for path in files::list(dir, |name| is_hash_name(name, ".json"))? {
        let Some(card) = files::read_versioned::<Card>(&path)? else { continue };
        if !path.with_extension("").ends_with(hex::encode(card.identity())) {
            return Err(FileError::Damaged(path).into());
        }
        entries.contacts.insert((owner.clone(), card.identity()), card);
    }
    for path in files::list(dir, |name| name.ends_with(".json") && !is_hash_name(name, ".json"))? {
        if let Ok(Some(card)) = files::read_versioned::<Card>(&path)
            && !entries.contacts.contains_key(&(owner.clone(), card.identity()))
        {
            let name = hex::encode(card.identity());
            tracing::warn!("{} is passed over: this contact's file would be named {name}.json", path.display());
        }
    }
    Ok(())
}
