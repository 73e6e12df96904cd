//! Named topics: message ids 120 and 121, under the `TOPICS` feature.
//!
//! A node gives each topic that it joins a number, and tells its peers in TOPICS. CREDITS and mesh control then carry
//! the sender's number. PUBLISH carries the whole id, so that every hop sends the same bytes.

use std::borrow::Cow;

use crate::cbor::{ByteString, Value, Writer};
use crate::limits::MAX_MEMBERSHIPS;
use crate::mesh::ShortId;
use crate::newtype::transparent;
use crate::{DecodeError, Hash, MessageId, Topic};

/// A membership on the wire: the id, the number and the role.
const PACKED: usize = 32 + 2 + 1;

/// What a named topic is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TopicId(pub Hash);

transparent!(TopicId);

impl TopicId {
    /// The id of a topic. The signed and the unsigned topic of one name are two topics.
    pub fn new(name: &str, is_signed: bool) -> Self {
        Self(Hash::of_parts(&[b"animesh/1 topic", &[is_signed.into()], name.as_bytes()]))
    }

    /// What the directory lists it by.
    pub fn short(self) -> ShortId {
        self.0.into()
    }
}

/// A node's part in a named topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TopicRole {
    /// It has left.
    None,
    /// It sends its own messages, and is sent none.
    Publisher,
    /// It receives and relays too.
    Subscriber,
}

/// One entry of a TOPICS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The topic.
    pub id: TopicId,
    /// The sender's number for it.
    pub number: Topic,
    /// The sender's role.
    pub role: TopicRole,
}

/// TOPICS. Each entry starts the topic anew on this connection, and is answered if the receiver has joined it too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Memberships {
    /// In the order of the changes. An empty list is answered with an empty one.
    pub topics: Vec<Membership>,
    /// Whether this is such an answer, which starts nothing anew and is not answered.
    pub is_reply: bool,
}

impl Memberships {
    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        let mut packed = Vec::with_capacity(self.topics.len() * PACKED);
        for Membership { id, number, role } in &self.topics {
            packed.extend(id.0.0.into_iter().chain(number.0.to_be_bytes()).chain([*role as u8]));
        }
        MessageId::TOPICS.write(out, [("topics", &ByteString(&packed)), ("reply", &self.is_reply)])
    }

    pub(super) fn read(value: Value<'_>) -> Result<Self, DecodeError> {
        let [topics, is_reply] = value.fields(["topics", "reply"])?;
        let packed: Cow<[u8]> = topics.get()?;
        let topics = match packed.as_chunks::<PACKED>() {
            (entries, _) if entries.len() > MAX_MEMBERSHIPS => Err(DecodeError::TooMany(MAX_MEMBERSHIPS)),
            (entries, []) => entries.iter().map(unpack).collect(),
            _ => Err(DecodeError::Expected("memberships of 35 bytes each")),
        };
        Ok(Self { topics: topics?, is_reply: is_reply.get()? })
    }
}

fn unpack(&[id @ .., high, low, role]: &[u8; PACKED]) -> Result<Membership, DecodeError> {
    let number = Topic(u16::from_be_bytes([high, low]));
    let roles = [TopicRole::None, TopicRole::Publisher, TopicRole::Subscriber];
    match roles.get(usize::from(role)) {
        Some(&role) if number.is_named() => Ok(Membership { id: TopicId(Hash(id)), number, role }),
        _ => Err(DecodeError::Expected("a topic number from 256, and a role up to 2")),
    }
}
