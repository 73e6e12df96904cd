//! Mesh control: message ids 64 to 79, under the `MESH` feature.

use std::borrow::Cow;

use crate::cbor::{Decode, Encode, Field, Value, Writer};
use crate::limits::{MAX_INV, MAX_ROUTES};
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

/// A broadcast tree's name on one topic. Its root draws it at random.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreeId(pub u32);

/// The sender's place in one broadcast tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The tree.
    pub tree: TreeId,
    /// The milliseconds from the root, or [`Self::UNREACHABLE`].
    pub distance: u16,
    /// Whether the receiver is the sender's parent.
    pub is_via_receiver: bool,
}

impl Route {
    /// The distance that withdraws a route.
    pub const UNREACHABLE: u16 = u16::MAX;

    fn pack(&self) -> u64 {
        let Self { tree, distance, is_via_receiver } = *self;
        u64::from(tree.0) << 32 | u64::from(distance) << 16 | u64::from(is_via_receiver)
    }

    fn unpack(word: u64) -> Self {
        let (tree, distance) = (TreeId((word >> 32) as u32), (word >> 16) as u16);
        Self { tree, distance, is_via_receiver: word & 1 != 0 }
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
    /// My routes that have changed, at most [`MAX_ROUTES`]. Under the `TREES` feature, as is the next.
    pub routes: Vec<Route>,
    /// From now on, announce what travels along a tree only once it is overdue; or, if false, at once again.
    pub trusts_trees: Option<bool>,
}

impl Update {
    /// An update that says nothing yet.
    pub fn new(topic: Topic) -> Self {
        Self { topic, ..Self::default() }
    }

    /// Whether it says nothing.
    pub fn is_empty(&self) -> bool {
        let lists = [&self.have, &self.coming, &self.want, &self.skip, &self.gone];
        self.credits == 0
            && lists.into_iter().all(Vec::is_empty)
            && self.routes.is_empty()
            && self.trusts_trees.is_none()
    }
}

/// Entries of eight bytes, end to end in one byte string.
struct Packed<'a, T>(&'a [T], fn(&T) -> u64);

impl<T> Encode for Packed<'_, T> {
    fn encode(&self, out: &mut Writer) {
        out.head(ciborium_ll::Header::Bytes(Some(8 * self.0.len())));
        self.0.iter().for_each(|entry| out.raw(&self.1(entry).to_be_bytes()));
    }

    fn is_absent(&self) -> bool {
        self.0.is_empty()
    }
}

fn unpack<T>(field: Field<'_>, most: usize, read: fn(u64) -> T) -> Result<Vec<T>, DecodeError> {
    let bytes: Cow<[u8]> = field.optional()?.unwrap_or_default();
    match bytes.as_chunks() {
        (entries, _) if entries.len() > most => Err(DecodeError::TooMany(most)),
        (entries, []) => Ok(entries.iter().map(|entry| read(u64::from_be_bytes(*entry))).collect()),
        _ => Err(DecodeError::Expected("entries of eight bytes each")),
    }
}

impl Encode for Update {
    fn encode(&self, out: &mut Writer) {
        let ids = |list| Packed(list, |id: &ShortId| id.0);
        out.map([
            ("c", &Some(self.credits).filter(|&credits| credits > 0)),
            ("g", &ids(&self.gone)),
            ("h", &ids(&self.have)),
            ("l", &self.trusts_trees),
            ("p", &ids(&self.coming)),
            ("r", &Packed(&self.routes, Route::pack)),
            ("s", &ids(&self.skip)),
            ("t", &self.topic),
            ("w", &ids(&self.want)),
        ]);
    }
}

impl Decode<'_> for Update {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [credits, gone, have, trusts_trees, coming, routes, skip, topic, want] =
            value.fields(["c", "g", "h", "l", "p", "r", "s", "t", "w"])?;
        let ids = |field| unpack(field, MAX_INV, ShortId);
        Ok(Self {
            topic: topic.get()?,
            credits: credits.optional()?.unwrap_or(0),
            have: ids(have)?,
            coming: ids(coming)?,
            want: ids(want)?,
            skip: ids(skip)?,
            gone: ids(gone)?,
            routes: unpack(routes, MAX_ROUTES, Route::unpack)?,
            trusts_trees: trusts_trees.optional()?,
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
