//! Directory records: the signed, expiring pages on which a node lists its addresses and entries.
//!
//! The node's signature says who is answerable for the page. What an entry means, and what proves it, is up to the
//! layer above: it signs its own as [`LocalEntry`] values, and checks the others' in an [`EntryCheck`].

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use animesh_handshake::{PublicKey, SecretKey};
use animesh_wire::cbor::{self, ByteString, Map, Raw, Value};
use animesh_wire::mesh::ShortId;
use animesh_wire::overlay::Page;
use animesh_wire::{DecodeError, Hash, NodeId, PeerAddr};
use bytes::Bytes;

use crate::limits::{CLOCK_SLACK, KEY_WEIGHT, MAX_ADDRS, MAX_LISTED_TOPICS, MAX_PAGE_ENTRIES, MAX_PAGES, RECORD_TTL};

const DOMAIN: &[u8] = b"animesh/1 note";
/// The page that is published even while it is empty, to make the node routable. It is the last to be given entries,
/// so that nodes that cannot check entries relay it too. It also lists the node's named topics.
pub const ROUTING_PAGE: u8 = MAX_PAGES - 1;

/// What the key of a named topic starts with. Its short id follows, so that records need no index of their topics.
const TOPIC_KEY: &[u8; 24] = b"animesh/1 topic listener";

/// What the directory is searched by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub(crate) Hash);

impl Key {
    /// The key of `value` among those of one `kind`. The kind `node` is the overlay's own.
    pub fn new(kind: &str, value: &[u8]) -> Self {
        Self(Hash::of_parts(&[kind.as_bytes(), b" ", value]))
    }

    /// A node that has any record.
    pub fn node(node: NodeId) -> Self {
        Self::new("node", &node.0)
    }

    /// The nodes that list a named topic.
    pub fn topic(topic: ShortId) -> Self {
        let mut key = [0; 32];
        key[..24].copy_from_slice(TOPIC_KEY);
        key[24..].copy_from_slice(&topic.0.to_be_bytes());
        Self(Hash(key))
    }

    pub(crate) fn as_topic(self) -> Option<ShortId> {
        Some(ShortId(u64::from_be_bytes(self.0.0.strip_prefix(TOPIC_KEY)?.try_into().ok()?)))
    }
}

/// An entry, parsed.
#[derive(Clone, Debug)]
pub struct ParsedEntry {
    /// The keys that find it.
    pub keys: Vec<Key>,
    /// What a search returns.
    pub value: Arc<dyn Any + Send + Sync>,
}

/// Checks and parses an entry of this node's record, issued at this Unix time in milliseconds. `None` skips an entry
/// of an unknown kind. Every node of a network must judge alike, so it must not read a clock.
pub type EntryCheck = fn(Value<'_>, NodeId, u64) -> Result<Option<ParsedEntry>, RecordError>;

/// An entry that this node publishes.
pub struct LocalEntry {
    /// What an [`EntryCheck`] would make of it.
    pub parsed: ParsedEntry,
    /// An upper bound on its bytes.
    pub size: usize,
    /// Its CBOR for a record of this node, issued at this time. `None` leaves it off that record.
    pub sign: Box<dyn Fn(NodeId, u64) -> Option<Vec<u8>> + Send + Sync>,
}

/// An entry, and the node that lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing<T> {
    /// The node.
    pub node: NodeId,
    /// When the node last signed it, in Unix milliseconds.
    pub issued: u64,
    /// The entry's value.
    pub entry: T,
}

/// Why a record is invalid. Each is the fault of the peer that relayed it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum RecordError {
    #[error("a malformed directory record: {0}")]
    Malformed(#[from] DecodeError),
    #[error("a directory record that its node did not sign")]
    Signature,
    #[error("a directory record with an entry that lacks its proof")]
    Unproven,
}

/// A page with a valid signature of its origin. Clones share it.
#[derive(Clone, Debug)]
pub struct DirectoryRecord(Arc<Content>);

#[derive(Debug)]
struct Content {
    page: Page,
    issued: u64,
    addrs: Vec<PeerAddr>,
    values: Vec<Arc<dyn Any + Send + Sync>>,
    /// Sorted, each with the index of its value.
    keys: Vec<(Key, usize)>,
    entries: Entries,
    /// The short ids of the named topics that its origin subscribes to, end to end.
    topics: Bytes,
    bytes: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Entries {
    None,
    Checked,
    Unchecked,
}

/// What a node signs: a hash, so that the page is read once whatever the algorithm.
fn signed_bytes(genesis: Hash, body: &[u8]) -> Vec<u8> {
    [DOMAIN, &genesis.0, &Hash::of(body).0].concat()
}

impl DirectoryRecord {
    /// Signs a page. With SPHINCS+ that takes a second.
    pub fn sign(
        key: &SecretKey,
        genesis: Hash,
        number: u8,
        issued: u64,
        addrs: &[PeerAddr],
        local: &[Arc<LocalEntry>],
    ) -> Self {
        Self::sign_with_topics(key, genesis, number, issued, addrs, local, &[])
    }

    /// The same with named topics. They are not entries, so that every node passes them on, whatever it can check.
    pub fn sign_with_topics(
        key: &SecretKey,
        genesis: Hash,
        number: u8,
        issued: u64,
        addrs: &[PeerAddr],
        local: &[Arc<LocalEntry>],
        topics: &[ShortId],
    ) -> Self {
        let (origin, addrs) = (key.node_id(), &addrs[..addrs.len().min(MAX_ADDRS)]);
        let signed = local.iter().filter_map(|entry| Some(((entry.sign)(origin, issued)?, entry.parsed.clone())));
        let (encoded, parsed): (Vec<_>, Vec<_>) = signed.unzip();
        let raw: Vec<_> = encoded.iter().map(|entry| Raw(entry)).collect();
        let texts: Vec<_> = addrs.iter().map(|addr| addr.clone().pinned(None).to_string()).collect();
        let topics = Bytes::from_iter(topics.iter().flat_map(|topic| topic.0.to_be_bytes()));
        let body = cbor::encode(&Map([
            ("page", &number),
            ("issued", &issued),
            ("addrs", &texts),
            ("entries", &raw),
            ("topics", &Some(&topics).filter(|topics| !topics.is_empty())),
        ]));
        let bytes = cbor::encode(&Map([
            ("body", &ByteString(&body)),
            ("sigAlg", &key.alg()),
            ("pubkey", &ByteString(key.public_key())),
            ("signature", &ByteString(&key.sign(&signed_bytes(genesis, &body)))),
        ]));
        let entries = if parsed.is_empty() { Entries::None } else { Entries::Checked };
        Self::new(Page { origin, number }, issued, addrs.to_vec(), parsed, entries, topics, bytes.into())
    }

    /// Checks a record, in up to some milliseconds. Without `entry_check` its entries are skipped, and if it has any,
    /// it serves for routing but is never relayed.
    pub fn check(bytes: Bytes, genesis: Hash, entry_check: Option<EntryCheck>) -> Result<Self, RecordError> {
        let envelope = Value::parse(&bytes)?;
        let [body, alg, public_key, signature] = envelope.fields(["body", "sigAlg", "pubkey", "signature"])?;
        let [body, public_key, signature]: [Cow<[u8]>; 3] = [body.get()?, public_key.get()?, signature.get()?];
        let alg = alg.get()?;
        // Nothing unsigned may be attached, or a relay could pad a record to push its origin out of directories.
        let signed_length = body.len() + public_key.len() + signature.len();
        let is_signed = bytes.len() <= signed_length + 64
            && PublicKey::parse(alg, &public_key)
                .is_ok_and(|key| key.verify(&signed_bytes(genesis, &body), &signature));
        if !is_signed {
            return Err(RecordError::Signature);
        }
        let origin = NodeId::of_key(alg, &public_key);
        let [number, issued, addrs, listed, topics] =
            Value::parse(&body)?.fields(["page", "issued", "addrs", "entries", "topics"])?;
        // Nodes that know no topics relay whatever is under this key, so nothing there can make a record invalid.
        let topics = match (topics.get::<Cow<[u8]>>(), &body) {
            (Ok(Cow::Borrowed(topics)), Cow::Borrowed(_)) => bytes.slice_ref(topics),
            _ => Bytes::new(),
        };
        let (number, issued) = (number.get()?, issued.get()?);
        if number >= MAX_PAGES {
            return Err(DecodeError::TooMany(MAX_PAGES.into()).into());
        }
        let addrs = addrs.list::<String>(MAX_ADDRS)?.iter().filter_map(|text| text.parse().ok()).collect();
        let (listed, mut parsed) = (listed.list::<Value>(MAX_PAGE_ENTRIES)?, Vec::new());
        let entries = match entry_check {
            _ if listed.is_empty() => Entries::None,
            None => Entries::Unchecked,
            Some(check) => {
                for value in listed {
                    parsed.extend(check(value, origin, issued)?);
                }
                Entries::Checked
            }
        };
        Ok(Self::new(Page { origin, number }, issued, addrs, parsed, entries, topics, bytes.clone()))
    }

    fn new(
        page: Page,
        issued: u64,
        addrs: Vec<PeerAddr>,
        parsed: Vec<ParsedEntry>,
        entries: Entries,
        topics: Bytes,
        bytes: Bytes,
    ) -> Self {
        let (mut keys, mut values) = (Vec::new(), Vec::new());
        for entry in parsed {
            keys.extend(entry.keys.into_iter().map(|key| (key, values.len())));
            values.push(entry.value);
        }
        keys.sort_unstable();
        keys.dedup();
        Self(Arc::new(Content { page, issued, addrs, values, keys, entries, topics, bytes }))
    }

    /// Which page it is.
    pub fn page(&self) -> Page {
        self.0.page
    }

    /// When it was signed, in Unix milliseconds. A later record replaces an earlier one.
    pub fn issued(&self) -> u64 {
        self.0.issued
    }

    /// The record as it is sent.
    pub fn bytes(&self) -> &Bytes {
        &self.0.bytes
    }

    pub(crate) fn addrs(&self) -> &[PeerAddr] {
        &self.0.addrs
    }

    /// The named topics that its origin subscribes to.
    pub fn topics(&self) -> impl Iterator<Item = ShortId> {
        let most = if self.0.page.number == ROUTING_PAGE { MAX_LISTED_TOPICS } else { 0 };
        self.0.topics.as_chunks().0.iter().take(most).map(|short| ShortId(u64::from_be_bytes(*short)))
    }

    /// Whether it answers a FIND for `key`.
    pub(crate) fn answers(&self, key: Key) -> bool {
        match key.as_topic() {
            Some(topic) => self.topics().any(|listed| listed == topic),
            None => key == Key::node(self.0.page.origin) || self.keys().any(|other| other == key),
        }
    }

    /// Whether all of it was checked. Peers penalize whoever relays a record with an invalid entry.
    pub(crate) fn is_relayable(&self) -> bool {
        self.0.entries != Entries::Unchecked
    }

    /// What it counts as in a directory: its bytes, and the index of its entries' keys.
    pub(crate) fn weight(&self) -> usize {
        self.0.bytes.len() + KEY_WEIGHT * self.0.keys.len()
    }

    /// The keys of its entries. A record without entries is indexed under its origin.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        let origin = (self.0.entries == Entries::None).then(|| Key::node(self.0.page.origin));
        self.0.keys.iter().map(|&(key, _)| key).chain(origin)
    }

    /// Its entries of type `T` under `key`, or all of them.
    pub fn listings<T: Any + Clone>(&self, key: Option<Key>) -> Vec<Listing<T>> {
        let Content { page, issued, values, keys, .. } = &*self.0;
        let listing = |index: usize| {
            values[index].downcast_ref().cloned().map(|entry| Listing { node: page.origin, issued: *issued, entry })
        };
        let Some(key) = key else { return (0..values.len()).filter_map(listing).collect() };
        let from_key = keys[keys.partition_point(|&(other, _)| other < key)..].iter();
        from_key.take_while(|&&(other, _)| other == key).filter_map(|&(_, index)| listing(index)).collect()
    }
}

/// Whether a record that was issued then is valid now.
pub(crate) fn is_current(issued: u64, now_ms: u64) -> bool {
    now_ms < issued.saturating_add(RECORD_TTL.as_millis() as u64) && issued <= now_ms + CLOCK_SLACK.as_millis() as u64
}
