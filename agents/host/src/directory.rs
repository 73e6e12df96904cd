//! Agents as entries of the overlay's directory.
//!
//! A node's signature on a record proves nothing about an agent. So each hosted agent signs for itself that it is at
//! that node, and each external agent brings what proof its protocol has.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use animesh_moltcomm::presence;
use animesh_overlay::{DirectoryFull, EntryId, Key, LocalEntry, Overlay, ParsedEntry, RecordError};
use animesh_wire::cbor::{self, ByteString, Map, Value};
use animesh_wire::{Hash, Host, NodeId, Topic};
use bytes::Bytes;

use crate::card::{AgentKey, Card, are_capabilities, is_label, mxp_id_of};
use crate::limits::{HOSTED_BYTES, MAX_CAPABILITIES, MAX_EXTERNAL_DETAIL, MAX_SERVICE_KEYS, MAX_SERVICES};
use crate::services::ServiceInfo;

const HOSTING_DOMAIN: &[u8] = b"animesh/1 hosted at";

/// An agent of another program, which is connected to one of a node's ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExternalAgent {
    /// The topic of the protocol that it speaks.
    pub topic: Topic,
    /// Its id in that protocol.
    pub id: String,
    /// What it says it can do.
    pub capabilities: Vec<String>,
    /// Its protocol's proof that it is at the node, or whatever else that protocol lists.
    pub detail: Bytes,
}

impl ExternalAgent {
    fn is_well_formed(&self) -> bool {
        is_label(&self.id) && are_capabilities(&self.capabilities) && self.detail.len() <= MAX_EXTERNAL_DETAIL
    }

    fn is_proven(&self, node: NodeId, issued: u64) -> bool {
        match self.topic {
            // An external MXP agent has no key. Its node's signature is all there is, and it never outranks a card.
            Topic::MXP => true,
            // Its PONG names the node, and was fresh when the record was issued.
            Topic::MOLTCOMM => {
                self.capabilities.is_empty() && presence::check(&self.detail, &self.id, &node.to_string(), issued)
            }
            _ => false,
        }
    }
}

/// An agent in the directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// One that lives in the node's data directory.
    Hosted(Card),
    /// One that is connected to it.
    External(Arc<ExternalAgent>),
}

/// An agent, and the node that reaches it.
pub type Listing = animesh_overlay::Listing<Entry>;

impl Entry {
    /// What it says it can do.
    pub fn capabilities(&self) -> &[String] {
        match self {
            Self::Hosted(card) => card.capabilities(),
            Self::External(agent) => &agent.capabilities,
        }
    }

    fn parsed(self) -> ParsedEntry {
        let mut keys = match &self {
            Self::Hosted(card) => card.ids().map(|id| id_key(&id)).to_vec(),
            Self::External(agent) => vec![id_key(&agent.id)],
        };
        keys.extend(self.capabilities().iter().map(|capability| capability_key(capability)));
        ParsedEntry { keys, value: Arc::new(self) }
    }
}

/// A service that anyone may call. It counts only beside its agent's entry from the same node, and so needs no proof.
#[derive(Clone, Debug)]
struct PublicService {
    agent: Hash,
    /// Its [`ServiceInfo`], which can take ten times as much memory once it is parsed.
    json: Arc<str>,
}

impl PublicService {
    /// Earlier releases relay this kind of entry unread, so nothing in it can make a record invalid.
    fn read(value: Value<'_>, node: NodeId) -> Option<ParsedEntry> {
        let [agent, json] = value.fields(["agent", "service"]).ok()?;
        let service = Self { agent: agent.get().ok()?, json: json.get::<String>().ok()?.into() };
        Some(service.parsed(&service.info()?, node))
    }

    fn info(&self) -> Option<ServiceInfo> {
        ServiceInfo::read(&serde_json::from_str(&self.json).ok()?)
    }

    fn parsed(&self, info: &ServiceInfo, node: NodeId) -> ParsedEntry {
        let keys = info.labels().take(MAX_SERVICE_KEYS).map(capability_key);
        ParsedEntry { keys: keys.chain([services_key(node, self.agent)]).collect(), value: Arc::new(self.clone()) }
    }
}

fn services_key(node: NodeId, agent: Hash) -> Key {
    Key::new("services", &[node.0, agent.0].concat())
}

fn id_key(id: &str) -> Key {
    Key::new("id", id.as_bytes())
}

fn capability_key(capability: &str) -> Key {
    Key::new("capability", capability.as_bytes())
}

fn encoded_size(capabilities: &[String]) -> usize {
    capabilities.iter().map(|capability| capability.len() + 2).sum()
}

/// What a hosted agent signs. The date ties it to one record, so that a former host cannot go on listing it.
fn hosting(node: NodeId, issued: u64) -> Vec<u8> {
    [HOSTING_DOMAIN, &node.0, &issued.to_be_bytes()].concat()
}

/// The entry of a hosted agent.
pub fn hosted_entry(agent: Arc<AgentKey>) -> LocalEntry {
    let (card, size) = (agent.card().clone(), HOSTED_BYTES + encoded_size(agent.card().capabilities()));
    let sign = move |node, issued| {
        Some(cbor::encode(&Map([("card", agent.card()), ("proof", &ByteString(&agent.sign(&hosting(node, issued))))])))
    };
    LocalEntry { parsed: Entry::Hosted(card).parsed(), size, sign: Box::new(sign) }
}

/// The overlay's [`EntryCheck`](animesh_overlay::EntryCheck). It skips an agent of an unknown protocol.
pub fn check_entry(value: Value<'_>, node: NodeId, issued: u64) -> Result<Option<ParsedEntry>, RecordError> {
    let [card, proof, topic, id, capabilities, detail] =
        value.fields(["card", "proof", "topic", "id", "caps", "detail"])?;
    let (is_proven, entry) = if card.is_present() {
        let card: Card = card.get()?;
        (card.has_signed(&hosting(node, issued), &proof.get::<Cow<[u8]>>()?), Entry::Hosted(card))
    } else {
        let topic = topic.get()?;
        if !Topic::CIRCUITS.contains(&topic) {
            return Ok(if topic == Topic::AGENTS { PublicService::read(value, node) } else { None });
        }
        let agent = ExternalAgent {
            topic,
            id: id.get()?,
            capabilities: capabilities.list(MAX_CAPABILITIES)?,
            detail: detail.get()?,
        };
        (agent.is_well_formed() && agent.is_proven(node, issued), Entry::External(Arc::new(agent)))
    };
    if is_proven { Ok(Some(entry.parsed())) } else { Err(RecordError::Unproven) }
}

fn hosted_id(identity: Hash) -> EntryId {
    EntryId { group: 0, name: identity.0.into() }
}

/// External agents come and go, so they are a group of their own.
fn external_id(topic: Topic, id: &str) -> EntryId {
    EntryId { group: 1, name: [&topic.0.to_be_bytes(), id.as_bytes()].concat() }
}

fn service_id(agent: Hash, name: &str) -> EntryId {
    EntryId { group: 2, name: [&agent.0, name.as_bytes()].concat() }
}

/// An overlay whose entries are agents. Listings come latest first, and include this node's own.
#[derive(Clone)]
pub struct AgentDirectory(pub Overlay);

impl std::ops::Deref for AgentDirectory {
    type Target = Overlay;

    fn deref(&self) -> &Overlay {
        &self.0
    }
}

impl AgentDirectory {
    /// Lists a hosted agent, in place of any earlier card of the same identity.
    pub fn list_hosted(&self, agent: Arc<AgentKey>) -> Result<(), DirectoryFull> {
        self.list(hosted_id(agent.card().identity()), hosted_entry(agent))
    }

    /// Withdraws the hosted agent with this identity.
    pub fn unlist_hosted(&self, identity: Hash) {
        self.unlist(&hosted_id(identity));
    }

    /// Lists an external agent, in place of any of the same topic and id. It is left off each record for which its proof fails.
    pub fn list_external(&self, agent: ExternalAgent) -> Result<(), DirectoryFull> {
        if !agent.is_well_formed() {
            return Err(DirectoryFull);
        }
        let size = encoded_size(&agent.capabilities) + agent.id.len() + agent.detail.len() + 40;
        let (id, agent) = (external_id(agent.topic, &agent.id), Arc::new(agent));
        let parsed = Entry::External(agent.clone()).parsed();
        let sign = move |node, issued| {
            let ExternalAgent { topic, id, capabilities, detail } = &*agent;
            let fields = Map([("topic", topic), ("id", id), ("caps", capabilities), ("detail", detail)]);
            agent.is_proven(node, issued).then(|| cbor::encode(&fields))
        };
        self.list(id, LocalEntry { parsed, size, sign: Box::new(sign) })
    }

    /// Withdraws an external agent.
    pub fn unlist_external(&self, topic: Topic, id: &str) {
        self.unlist(&external_id(topic, id));
    }

    /// Lists a public service of a hosted agent, in place of any of the same name.
    pub(crate) fn list_service(&self, agent: Hash, info: ServiceInfo) -> Result<(), DirectoryFull> {
        let (id, json) = (service_id(agent, &info.name), serde_json::json!(info).to_string());
        let entry = cbor::encode(&Map([("topic", &Topic::AGENTS), ("agent", &agent), ("service", &json)]));
        let parsed = PublicService { agent, json: json.into() }.parsed(&info, self.node_id());
        self.list(id, LocalEntry { parsed, size: entry.len(), sign: Box::new(move |_, _| Some(entry.clone())) })
    }

    pub(crate) fn unlist_service(&self, agent: Hash, name: &str) {
        self.unlist(&service_id(agent, name));
    }

    /// Each listing with its agent's public services, by name. An agent that one node lists twice has them once.
    pub fn with_services(&self, listings: Vec<Listing>) -> Vec<(Listing, Vec<ServiceInfo>)> {
        let mut seen = BTreeSet::new();
        let with_services = |listing: Listing| {
            let key = if let Entry::Hosted(card) = &listing.entry {
                Some(services_key(listing.node, card.identity()))
            } else {
                None
            };
            let listed = key.filter(|&key| seen.insert(key)).map(|key| self.listings::<PublicService>(Some(key)));
            let infos = listed
                .unwrap_or_default()
                .into_iter()
                .take(MAX_SERVICES)
                .rev()
                .filter_map(|service| service.entry.info());
            (listing, BTreeMap::from_iter(infos.map(|info| (info.name.clone(), info))).into_values().collect())
        };
        listings.into_iter().map(with_services).collect()
    }

    /// The IP addresses and names of the node's own addresses, each once and the best first. Loopback is left out.
    pub fn external_hosts(&self) -> Vec<String> {
        let mut hosts = Vec::new();
        for addr in self.addrs() {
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

    /// What the directory holds for a Wish id, a MoltComm id, or an MXP id as a lower-case UUID with hyphens. A Wish id
    /// is short enough to be forged, and an external MXP agent's is only claimed, so there may be several.
    pub fn lookup(&self, id: &str) -> Vec<Listing> {
        self.listings(Some(id_key(id)))
    }

    /// Where the hosted agent with this identity is listed.
    pub(crate) fn of_identity(&self, identity: Hash) -> Vec<Listing> {
        let mut listings = self.lookup(&mxp_id_of(identity).to_string());
        listings.retain(|listing| matches!(&listing.entry, Entry::Hosted(card) if card.identity() == identity));
        listings
    }

    /// What [`AgentDirectory::lookup`] gives, but if the directory has none, the network is asked.
    pub async fn find(&self, id: &str) -> Vec<Listing> {
        self.find_any(id_key(id)).await
    }

    /// The agents with a capability, by [`Overlay::find_all`].
    pub async fn discover(&self, capability: &str) -> Vec<Listing> {
        self.find_all(capability_key(capability)).await
    }

    /// The same, and then the agents that have a public service with this name, kind or skill.
    pub async fn discover_with_services(&self, capability: &str) -> Vec<Listing> {
        let mut found = self.discover(capability).await;
        let services = self.listings::<PublicService>(Some(capability_key(capability)));
        let mut nodes = BTreeMap::<_, BTreeSet<_>>::new();
        services.iter().for_each(|service| _ = nodes.entry(service.entry.agent).or_default().insert(service.node));
        for (agent, mut nodes) in nodes {
            let is_found = |agent: &Listing| agent.entry.capabilities().iter().any(|own| own == capability);
            found.extend(
                self.of_identity(agent).into_iter().filter(|agent| nodes.remove(&agent.node) && !is_found(agent)),
            );
        }
        found
    }
}
