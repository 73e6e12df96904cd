//! Notes: the signed, expiring pages on which a node lists the agents that it reaches.
//!
//! The node's signature says who is answerable for the page. It proves nothing about an agent, so each hosted agent
//! signs for itself that it is at that node, and each guest brings what proof its protocol has.

use std::borrow::Cow;
use std::sync::Arc;

use animesh_handshake::{PublicKey, SecretKey};
use animesh_wire::agents::Page;
use animesh_wire::cbor::{self, ByteString, Decode, Map, Raw, Value, Writer};
use animesh_wire::{DecodeError, Hash, NodeId, PeerAddr, Topic};
use bytes::Bytes;

use crate::card::{are_capabilities, is_label};
use crate::limits::{
    CLOCK_SLACK, MAX_ADDRS, MAX_CAPABILITIES, MAX_GUEST_DETAIL, MAX_LABEL, MAX_PAGE_ENTRIES, MAX_PAGES, NOTE_LIFE,
};
use crate::{AgentKey, Card, Protocol};

const NOTE_DOMAIN: &[u8] = b"animesh/1 note";
const HOSTING_DOMAIN: &[u8] = b"animesh/1 hosted at";

/// A little more than the bytes of a card and its proof, without the capabilities.
const HOSTED_BYTES: usize = 8800;
/// What one key takes in a directory's index.
const KEY_BYTES: usize = 64;
/// The [`Own::weight`] of an agent with the most and the longest capabilities.
pub(crate) const MAX_HOSTED_WEIGHT: usize =
    HOSTED_BYTES + MAX_CAPABILITIES * (MAX_LABEL + 2) + (3 + MAX_CAPABILITIES) * KEY_BYTES;
/// Bytes of a note beside its entries: a SPHINCS+ signature, which is the longest, the key, and the addresses.
pub(crate) const MAX_ENVELOPE: usize = 12 << 10;

/// An agent of another program, which is connected to one of a node's ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Guest {
    /// What it speaks.
    pub protocol: Protocol,
    /// Its id in that protocol.
    pub id: String,
    /// What it says it can do.
    pub capabilities: Vec<String>,
    /// Its protocol's proof that it is at the node, or whatever else that protocol lists.
    pub detail: Bytes,
}

impl Guest {
    pub(crate) fn is_well_formed(&self) -> bool {
        is_label(&self.id) && are_capabilities(&self.capabilities) && self.detail.len() <= MAX_GUEST_DETAIL
    }
}

/// Whether a guest's `detail` proves that it is at this node, on a note issued at this Unix time in milliseconds.
/// Every node must judge alike, so it must not read a clock.
pub type GuestCheck = Arc<dyn Fn(&Guest, NodeId, u64) -> bool + Send + Sync>;

/// An agent in the directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// One that lives in the node's data directory.
    Hosted(Card),
    /// One that is connected to it.
    Guest(Arc<Guest>),
}

impl Entry {
    /// What it says it can do.
    pub fn capabilities(&self) -> &[String] {
        match self {
            Self::Hosted(card) => card.capabilities(),
            Self::Guest(guest) => &guest.capabilities,
        }
    }

    /// Every key that finds it.
    pub(crate) fn keys(&self) -> Vec<Key> {
        let mut keys = match self {
            Self::Hosted(card) => card.ids().map(|id| Key::id(&id)).to_vec(),
            Self::Guest(guest) => vec![Key::id(&guest.id)],
        };
        keys.extend(self.capabilities().iter().map(|capability| Key::capability(capability)));
        keys
    }
}

/// An agent, and the node that reaches it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    /// The node.
    pub node: NodeId,
    /// When the node last said so, in Unix milliseconds.
    pub issued: u64,
    /// The agent.
    pub entry: Entry,
}

/// What the directory is searched by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub(crate) Hash);

impl Key {
    /// An agent, by its Wish id, its MoltComm id, or its MXP id as a lower-case UUID with hyphens.
    pub fn id(id: &str) -> Self {
        Self(Hash::of_parts(&[b"id ", id.as_bytes()]))
    }

    /// The agents that have a capability.
    pub fn capability(capability: &str) -> Self {
        Self(Hash::of_parts(&[b"capability ", capability.as_bytes()]))
    }

    /// A node that lists any agent.
    pub fn node(node: NodeId) -> Self {
        Self(Hash::of_parts(&[b"node ", &node.0]))
    }
}

/// Why a note is not believed. Each is the fault of whoever passed it on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum RecordError {
    #[error("a malformed note: {0}")]
    Malformed(#[from] DecodeError),
    #[error("a note that its node did not sign")]
    Signature,
    #[error("a note that lists an agent without that agent's proof")]
    Unproven,
}

/// A page whose signatures are all right. Clones share it.
#[derive(Clone, Debug)]
pub struct DirectoryRecord(Arc<Content>);

#[derive(Debug)]
struct Content {
    page: Page,
    issued: u64,
    addrs: Vec<PeerAddr>,
    entries: Vec<Entry>,
    /// Sorted, each with the place of its entry.
    keys: Vec<(Key, usize)>,
    bytes: Bytes,
}

/// What a node puts on a page.
#[derive(Clone)]
pub(crate) enum Own {
    Hosted(Arc<AgentKey>),
    Guest(Arc<Guest>),
}

impl Own {
    pub(crate) fn entry(&self) -> Entry {
        match self {
            Self::Hosted(key) => Entry::Hosted(key.card().clone()),
            Self::Guest(guest) => Entry::Guest(guest.clone()),
        }
    }

    /// A little more than its length on a page.
    pub(crate) fn size(&self) -> usize {
        let labels: usize = self.entry().capabilities().iter().map(|capability| capability.len() + 2).sum();
        match self {
            Self::Hosted(_) => labels + HOSTED_BYTES,
            Self::Guest(guest) => labels + guest.id.len() + guest.detail.len() + 40,
        }
    }

    /// A little more than it adds to its page's [`DirectoryRecord::weight`].
    pub(crate) fn weight(&self) -> usize {
        let ids = if matches!(self, Self::Hosted(_)) { 3 } else { 1 };
        self.size() + (ids + self.entry().capabilities().len()) * KEY_BYTES
    }

    fn encoded(&self, node: NodeId, issued: u64) -> Vec<u8> {
        match self {
            Self::Hosted(key) => {
                let proof = key.sign(&hosting(node, issued));
                cbor::encode(&Map([("card", key.card()), ("proof", &ByteString(&proof))]))
            }
            Self::Guest(guest) => {
                let Guest { protocol, id, capabilities, detail } = &**guest;
                cbor::encode(&Map([
                    ("topic", &protocol.topic()),
                    ("id", id),
                    ("caps", capabilities),
                    ("detail", detail),
                ]))
            }
        }
    }
}

/// What a hosted agent signs. The date ties it to one note, so that a former host cannot go on listing it.
fn hosting(node: NodeId, issued: u64) -> Vec<u8> {
    [HOSTING_DOMAIN, &node.0, &issued.to_be_bytes()].concat()
}

/// What a node signs: a hash, so that the page is read once whatever the algorithm.
fn signed_bytes(genesis: Hash, body: &[u8]) -> Vec<u8> {
    [NOTE_DOMAIN, &genesis.0, &Hash::of(body).0].concat()
}

impl DirectoryRecord {
    /// Signs a page. With SPHINCS+ that takes a second.
    pub(crate) fn sign(
        key: &SecretKey,
        genesis: Hash,
        number: u8,
        issued: u64,
        addrs: &[PeerAddr],
        own: &[Own],
    ) -> Self {
        let (origin, addrs) = (key.node_id(), &addrs[..addrs.len().min(MAX_ADDRS)]);
        let entries: Vec<_> = own.iter().map(|own| own.encoded(origin, issued)).collect();
        let entries: Vec<_> = entries.iter().map(|entry| Raw(entry)).collect();
        let texts: Vec<_> = addrs.iter().map(|addr| addr.clone().pinned(None).to_string()).collect();
        let body =
            cbor::encode(&Map([("page", &number), ("issued", &issued), ("addrs", &texts), ("entries", &entries)]));
        let signature = key.sign(&signed_bytes(genesis, &body));
        let mut out = Writer::default();
        out.map([
            ("body", &ByteString(&body)),
            ("sigAlg", &key.alg()),
            ("pubkey", &ByteString(key.public_key())),
            ("signature", &ByteString(&signature)),
        ]);
        Self::new(
            Page { origin, number },
            issued,
            addrs.to_vec(),
            own.iter().map(Own::entry).collect(),
            out.into_vec().into(),
        )
    }

    /// A page of hosted agents, as [`Mesh`](crate::Mesh) would sign it. For those who drive a [`Router`](crate::Router).
    pub fn of_agents(key: &SecretKey, genesis: Hash, number: u8, issued: u64, agents: &[Arc<AgentKey>]) -> Self {
        Self::sign(key, genesis, number, issued, &[], &agents.iter().cloned().map(Own::Hosted).collect::<Vec<_>>())
    }

    /// Checks every signature on a note. It takes up to some milliseconds.
    pub fn check(bytes: Bytes, genesis: Hash, guest_check: &GuestCheck) -> Result<Self, RecordError> {
        let envelope = Value::parse(&bytes)?;
        let [body, alg, public_key, signature] = envelope.fields(["body", "sigAlg", "pubkey", "signature"])?;
        let [body, public_key, signature]: [Cow<[u8]>; 3] = [body.get()?, public_key.get()?, signature.get()?];
        let alg = alg.get()?;
        // Nothing unsigned may ride along, or a relay could pad a note to push its origin out of directories.
        let signed_length = body.len() + public_key.len() + signature.len();
        let is_signed = bytes.len() <= signed_length + 64
            && PublicKey::parse(alg, &public_key)
                .is_ok_and(|key| key.verify(&signed_bytes(genesis, &body), &signature));
        if !is_signed {
            return Err(RecordError::Signature);
        }
        let origin = NodeId::of_key(alg, &public_key);
        let [number, issued, addrs, listed] = Value::parse(&body)?.fields(["page", "issued", "addrs", "entries"])?;
        let (number, issued) = (number.get()?, issued.get()?);
        if number >= MAX_PAGES {
            return Err(DecodeError::TooMany(MAX_PAGES.into()).into());
        }
        let addrs = addrs.list::<String>(MAX_ADDRS)?.iter().filter_map(|text| text.parse().ok()).collect();
        let mut entries = Vec::new();
        for value in listed.list::<Value>(MAX_PAGE_ENTRIES)? {
            entries.extend(read_entry(value, origin, issued, guest_check)?);
        }
        Ok(Self::new(Page { origin, number }, issued, addrs, entries, bytes.clone()))
    }

    fn new(page: Page, issued: u64, addrs: Vec<PeerAddr>, entries: Vec<Entry>, bytes: Bytes) -> Self {
        let each_key = |(place, entry): (usize, &Entry)| entry.keys().into_iter().map(move |key| (key, place));
        let mut keys: Vec<_> = entries.iter().enumerate().flat_map(each_key).collect();
        keys.sort_unstable();
        keys.dedup();
        Self(Arc::new(Content { page, issued, addrs, entries, keys, bytes }))
    }

    /// Which page it is.
    pub fn page(&self) -> Page {
        self.0.page
    }

    /// When it was signed, in Unix milliseconds. A later note replaces an earlier one.
    pub fn issued(&self) -> u64 {
        self.0.issued
    }

    /// The note as it is sent.
    pub fn bytes(&self) -> &Bytes {
        &self.0.bytes
    }

    pub(crate) fn addrs(&self) -> &[PeerAddr] {
        &self.0.addrs
    }

    /// What it counts as in a directory: its bytes, and the index of its keys.
    pub(crate) fn weight(&self) -> usize {
        self.0.bytes.len() + KEY_BYTES * self.0.keys.len()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.0.keys.iter().map(|&(key, _)| key)
    }

    /// Its agents under `key`, or all of them.
    pub(crate) fn listings(&self, key: Option<Key>) -> Vec<Listing> {
        let listing = |entry: &Entry| Listing { node: self.0.page.origin, issued: self.0.issued, entry: entry.clone() };
        let Some(key) = key else { return self.0.entries.iter().map(listing).collect() };
        let from = self.0.keys.partition_point(|&(other, _)| other < key);
        self.0.keys[from..]
            .iter()
            .take_while(|&&(other, _)| other == key)
            .map(|&(_, place)| listing(&self.0.entries[place]))
            .collect()
    }
}

/// Whether a note that was issued then holds now.
pub(crate) fn is_current(issued: u64, now_ms: u64) -> bool {
    now_ms < issued.saturating_add(NOTE_LIFE.as_millis() as u64) && issued <= now_ms + CLOCK_SLACK.as_millis() as u64
}

/// One entry, or `None` for a guest of a protocol that we do not know.
fn read_entry(
    value: Value<'_>,
    node: NodeId,
    issued: u64,
    guest_check: &GuestCheck,
) -> Result<Option<Entry>, RecordError> {
    let [card, proof, topic, id, capabilities, detail] =
        value.fields(["card", "proof", "topic", "id", "caps", "detail"])?;
    if card.is_present() {
        let card = card.with(Card::decode)?;
        let is_proven = card.has_signed(&hosting(node, issued), &proof.get::<Cow<[u8]>>()?);
        return if is_proven { Ok(Some(Entry::Hosted(card))) } else { Err(RecordError::Unproven) };
    }
    let Some(protocol) = Protocol::of(topic.get::<Topic>()?) else { return Ok(None) };
    let guest =
        Guest { protocol, id: id.get()?, capabilities: capabilities.list(MAX_CAPABILITIES)?, detail: detail.get()? };
    let is_proven = guest.is_well_formed() && guest_check(&guest, node, issued);
    if is_proven { Ok(Some(Entry::Guest(Arc::new(guest)))) } else { Err(RecordError::Unproven) }
}
