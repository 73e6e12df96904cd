//! The overlay's directory and paths: message ids 96 to 111, on topics 16 to 19, under the `AGENTS` feature.

use std::borrow::Cow;

use bytes::Bytes;

use crate::cbor::{self, ByteString, Decode, Encode, Map, Value, Writer};
pub use crate::limits::{MAX_CELL, MAX_DIRECTORY_RECORD, MAX_PAGE_REFS};
use crate::{DecodeError, Hash, MessageId, NodeId, Payload, Topic};

const HAVE: MessageId = MessageId(96);
const WANT: MessageId = MessageId(97);
const RECORD: MessageId = MessageId(98);
const FIND: MessageId = MessageId(99);
const OPEN: MessageId = MessageId(100);
const TAKEN: MessageId = MessageId(101);
const OPENED: MessageId = MessageId(102);
const REFUSED: MessageId = MessageId(103);
pub(super) const CELL: MessageId = MessageId(104);

/// Names a path at every one of its hops. Its initiator draws it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathId(pub u64);

/// One page of one node's part of the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page {
    /// The node that signs it.
    pub origin: NodeId,
    /// Its number there.
    pub number: u8,
}

/// "I hold this version of a page, and am this far from its origin."
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Have {
    /// The page.
    pub page: Page,
    /// When it was signed, in Unix milliseconds.
    pub issued: u64,
    /// Hops between the sender and the origin.
    pub hops: u8,
}

/// A request for a path to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Open {
    /// The path's id.
    pub path: PathId,
    /// What it will carry.
    pub topic: Topic,
    /// Where it leads.
    pub to: NodeId,
    /// Hops crossed so far.
    pub hops: u8,
    /// How many more nodes the search may visit.
    pub budget: u8,
    /// Whether the shortest route has failed before, so that relays should choose at random.
    pub detour: bool,
    /// Whether the initiator and each relay so far hold a wide window of cells. Earlier releases do not pass it on.
    pub wide: bool,
}

/// Bytes on a path. An empty cell ends the path. Every hop sends the same payload, under the same checksum.
#[derive(Clone, Debug)]
pub struct Cell {
    path: PathId,
    topic: Topic,
    data: Bytes,
    payload: Payload,
}

impl Cell {
    /// Wraps `data`, which is at most [`MAX_CELL`] bytes.
    pub fn new(path: PathId, topic: Topic, data: &[u8]) -> Self {
        /// The map's head and the first key.
        const BEFORE_DATA: usize = 6;
        let mut out = Writer::with_capacity(data.len() + 40);
        out.map([("data", &ByteString(data)), ("path", &path.0), ("topic", &topic)]);
        let payload = Payload::new(out.into_vec(), false);
        let start = BEFORE_DATA + cbor::encode(&(data.len() as u64)).len();
        Self { path, topic, data: payload.bytes().slice(start..start + data.len()), payload }
    }

    /// The path that it is on.
    pub fn path(&self) -> PathId {
        self.path
    }

    /// The topic whose credit it spends.
    pub fn topic(&self) -> Topic {
        self.topic
    }

    /// What it carries.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    pub(super) fn payload(&self) -> &Payload {
        &self.payload
    }
}

impl PartialEq for Cell {
    fn eq(&self, other: &Self) -> bool {
        self.payload.bytes() == other.payload.bytes()
    }
}

impl Eq for Cell {}

/// A message of the overlay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OverlayMessage {
    /// I hold these pages.
    Have(Vec<Have>),
    /// Send me these.
    Want(Vec<Page>),
    /// A page, as its origin signed it.
    Record {
        /// The record's CBOR.
        record: Bytes,
        /// Hops between the sender and the origin.
        hops: u8,
        /// The FIND that it answers, if any.
        query: Option<u64>,
    },
    /// Whoever lists something under this key, answer.
    Find {
        /// Drawn at random, so that repeats are dropped and answers find their way back.
        query: u64,
        /// The hash of a node id, or of what an entry is found by.
        key: Hash,
        /// Hops crossed so far.
        hops: u8,
    },
    /// Extend this path.
    Open(Open),
    /// I am alive, and am looking for a next hop.
    Taken(PathId),
    /// The path is open.
    Opened {
        /// The path.
        path: PathId,
        /// Its length in hops.
        hops: u8,
    },
    /// There is no route through me.
    Refused {
        /// The path.
        path: PathId,
        /// What is left of the search's budget.
        budget: u8,
    },
    /// Bytes on a path.
    Cell(Cell),
}

impl OverlayMessage {
    /// The topic of which this spends one credit. Messages that set paths up spend none.
    pub fn charged_topic(&self) -> Option<Topic> {
        match self {
            Self::Have(_) | Self::Want(_) | Self::Record { .. } | Self::Find { .. } => Some(Topic::AGENTS),
            Self::Cell(cell) => Some(cell.topic),
            Self::Open(_) | Self::Taken(_) | Self::Opened { .. } | Self::Refused { .. } => None,
        }
    }

    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        let mut put = |id, value: &dyn Encode| {
            value.encode(out);
            id
        };
        match self {
            Self::Have(pages) => put(HAVE, &Map([("pages", pages)])),
            Self::Want(pages) => put(WANT, &Map([("pages", pages)])),
            Self::Record { record, hops, query } => {
                put(RECORD, &Map([("note", record), ("hops", hops), ("query", query)]))
            }
            Self::Find { query, key, hops } => put(FIND, &Map([("query", query), ("key", key), ("hops", hops)])),
            Self::Open(Open { path, topic, to, hops, budget, detour, wide }) => put(
                OPEN,
                &Map([
                    ("path", &path.0),
                    ("topic", topic),
                    ("to", to),
                    ("hops", hops),
                    ("budget", budget),
                    ("detour", detour),
                    ("wide", &wide.then_some(true)),
                ]),
            ),
            Self::Taken(path) => put(TAKEN, &Map([("path", &path.0)])),
            Self::Opened { path, hops } => put(OPENED, &Map([("path", &path.0), ("hops", hops)])),
            Self::Refused { path, budget } => put(REFUSED, &Map([("path", &path.0), ("budget", budget)])),
            Self::Cell(cell) => put(CELL, &cbor::Raw(cell.payload.bytes())),
        }
    }

    pub(super) fn read(id: MessageId, payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        if !(HAVE..=CELL).contains(&id) {
            return Ok(None);
        }
        let [pages, record, hops, query, key, path, topic, to, budget, detour, wide, data] = Value::parse(payload)?
            .fields([
                "pages", "note", "hops", "query", "key", "path", "topic", "to", "budget", "detour", "wide", "data",
            ])?;
        let path = || path.get().map(PathId);
        let circuit_topic = || {
            let topic = topic.get()?;
            if Topic::CIRCUITS.contains(&topic) { Ok(topic) } else { Err(DecodeError::Expected("a circuit's topic")) }
        };
        Ok(Some(match id {
            HAVE => Self::Have(pages.list(MAX_PAGE_REFS)?),
            WANT => Self::Want(pages.list(MAX_PAGE_REFS)?),
            RECORD => {
                let record: Bytes = record.get()?;
                DecodeError::within("the record", record.len(), MAX_DIRECTORY_RECORD)?;
                Self::Record { record, hops: hops.get()?, query: query.optional()? }
            }
            FIND => Self::Find { query: query.get()?, key: key.get()?, hops: hops.get()? },
            OPEN => Self::Open(Open {
                path: path()?,
                topic: circuit_topic()?,
                to: to.get()?,
                hops: hops.get()?,
                budget: budget.get()?,
                detour: detour.get()?,
                wide: wide.optional()?.unwrap_or(false),
            }),
            TAKEN => Self::Taken(path()?),
            OPENED => Self::Opened { path: path()?, hops: hops.get()? },
            REFUSED => Self::Refused { path: path()?, budget: budget.get()? },
            _ => {
                let data: Cow<[u8]> = data.get()?;
                DecodeError::within("the cell", data.len(), MAX_CELL)?;
                Self::Cell(Cell::new(path()?, circuit_topic()?, &data))
            }
        }))
    }
}

impl Encode for Page {
    fn encode(&self, out: &mut Writer) {
        out.map([("origin", &self.origin), ("page", &self.number)]);
    }
}

impl Decode<'_> for Page {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [origin, number] = value.fields(["origin", "page"])?;
        Ok(Self { origin: origin.get()?, number: number.get()? })
    }
}

impl Encode for Have {
    fn encode(&self, out: &mut Writer) {
        let Page { origin, number } = &self.page;
        out.map([("origin", origin), ("page", number), ("issued", &self.issued), ("hops", &self.hops)]);
    }
}

impl Decode<'_> for Have {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [issued, hops] = value.fields(["issued", "hops"])?;
        Ok(Self { page: Page::decode(value)?, issued: issued.get()?, hops: hops.get()? })
    }
}
