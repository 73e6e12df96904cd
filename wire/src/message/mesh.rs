//! Mesh control: message ids 64 to 79, under the `MESH` feature.

use std::borrow::Cow;

use crate::cbor::{Decode, Encode, Field, Value, Writer};
use crate::limits::MAX_INV;
use crate::{DecodeError, Hash, MessageId, Topic};

const GRAFT: MessageId = MessageId(64);
const PRUNE: MessageId = MessageId(65);
const FOLLOW: MessageId = MessageId(66);
const UPDATE: MessageId = MessageId(67);
const RELY: MessageId = MessageId(68);

/// The first eight bytes of an object's id.
///
/// It is not salted, so that one table serves every peer. Matching somebody else's takes 2^64 hashes within the
/// second that the object needs to spread; making two objects of one's own collide only hinders those two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShortId(pub u64);

impl From<Hash> for ShortId {
    fn from(hash: Hash) -> Self {
        Self(u64::from_be_bytes(std::array::from_fn(|i| hash.0[i])))
    }
}

/// A message about the mesh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mesh {
    /// I have added you to my mesh for this topic; add me to yours.
    Graft(Topic),
    /// We are not mesh peers on this topic, and neither of us grafts the other for a minute.
    Prune(Topic),
    /// Let us announce this topic's objects to each other, even outside the mesh.
    Follow(Topic),
    /// As `Follow`, and tell me at once, however near we are.
    Rely(Topic),
    /// Announcements, requests and credits.
    Update(Box<Update>),
}

/// All that one side has to say about one topic, in one frame. Each list holds at most [`MAX_INV`] ids.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    /// The topic.
    pub topic: Topic,
    /// As in CREDITS.
    pub credits: u32,
    /// I have these.
    pub have: Vec<ShortId>,
    /// I am pushing these to you: ask nobody else.
    pub coming: Vec<ShortId>,
    /// Send me these, as GOSSIP.
    pub want: Vec<ShortId>,
    /// Do not send me these after all.
    pub skip: Vec<ShortId>,
    /// I will not send these, which you wanted.
    pub gone: Vec<ShortId>,
}

impl Update {
    /// An update that says nothing yet.
    pub fn new(topic: Topic) -> Self {
        Self { topic, ..Self::default() }
    }

    /// Whether it says nothing.
    pub fn is_empty(&self) -> bool {
        self.credits == 0 && [&self.have, &self.coming, &self.want, &self.skip, &self.gone].iter().all(|l| l.is_empty())
    }
}

/// Short ids, end to end in one byte string.
struct Packed<'a>(&'a [ShortId]);

impl Encode for Packed<'_> {
    fn encode(&self, out: &mut Writer) {
        out.head(ciborium_ll::Header::Bytes(Some(size_of_val(self.0))));
        self.0.iter().for_each(|id| out.raw(&id.0.to_be_bytes()));
    }

    fn is_absent(&self) -> bool {
        self.0.is_empty()
    }
}

fn unpack(field: Field<'_>) -> Result<Vec<ShortId>, DecodeError> {
    let bytes: Cow<[u8]> = field.optional()?.unwrap_or_default();
    match bytes.as_chunks() {
        (ids, _) if ids.len() > MAX_INV => Err(DecodeError::TooMany(MAX_INV)),
        (ids, []) => Ok(ids.iter().map(|id| ShortId(u64::from_be_bytes(*id))).collect()),
        _ => Err(DecodeError::Expected("short ids of eight bytes each")),
    }
}

impl Encode for Update {
    fn encode(&self, out: &mut Writer) {
        out.map([
            ("c", &Some(self.credits).filter(|&credits| credits > 0)),
            ("g", &Packed(&self.gone)),
            ("h", &Packed(&self.have)),
            ("p", &Packed(&self.coming)),
            ("s", &Packed(&self.skip)),
            ("t", &self.topic),
            ("w", &Packed(&self.want)),
        ]);
    }
}

impl Decode<'_> for Update {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [credits, gone, have, coming, skip, topic, want] = value.fields(["c", "g", "h", "p", "s", "t", "w"])?;
        Ok(Self {
            topic: topic.get()?,
            credits: credits.optional()?.unwrap_or(0),
            have: unpack(have)?,
            coming: unpack(coming)?,
            want: unpack(want)?,
            skip: unpack(skip)?,
            gone: unpack(gone)?,
        })
    }
}

impl Mesh {
    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        let (id, topic) = match self {
            Self::Graft(topic) => (GRAFT, topic),
            Self::Prune(topic) => (PRUNE, topic),
            Self::Follow(topic) => (FOLLOW, topic),
            Self::Rely(topic) => (RELY, topic),
            Self::Update(update) => {
                update.encode(out);
                return UPDATE;
            }
        };
        out.map([("topic", topic)]);
        id
    }

    pub(super) fn read(id: MessageId, payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        let topic = || Value::parse(payload)?.fields(["topic"])?[0].get();
        Ok(Some(match id {
            GRAFT => Self::Graft(topic()?),
            PRUNE => Self::Prune(topic()?),
            FOLLOW => Self::Follow(topic()?),
            RELY => Self::Rely(topic()?),
            UPDATE => Self::Update(Box::new(Decode::decode(Value::parse(payload)?)?)),
            _ => return Ok(None),
        }))
    }
}
