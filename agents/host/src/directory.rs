//! Agents as entries of the overlay's directory.
//!
//! A node's signature on a record proves nothing about an agent. So each hosted agent signs for itself that it is at
//! that node, and each external agent brings what proof its protocol has.

use std::borrow::Cow;
use std::sync::Arc;

use animesh_moltcomm::presence;
use animesh_overlay::{DirectoryFull, EntryId, Key, LocalEntry, Overlay, ParsedEntry, RecordError};
use animesh_wire::cbor::{self, ByteString, Map, Value};
use animesh_wire::{Hash, Host, NodeId, Topic};
use bytes::Bytes;

use crate::card::{AgentKey, Card, are_capabilities, is_label};
use crate::limits::{HOSTED_BYTES, MAX_CAPABILITIES, MAX_EXTERNAL_DETAIL};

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
        let Some(topic) = Some(topic.get()?).filter(|topic| Topic::CIRCUITS.contains(topic)) else { return Ok(None) };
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

    /// The same, but if the directory has none, the network is asked.
    pub async fn find(&self, id: &str) -> Vec<Listing> {
        self.find_any(id_key(id)).await
    }

    /// The agents with a capability, by [`Overlay::find_all`].
    pub async fn discover(&self, capability: &str) -> Vec<Listing> {
        self.find_all(capability_key(capability)).await
    }
}
