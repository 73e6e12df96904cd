//! Frames to messages.

use std::borrow::Cow;

use super::discovery::Discovery;
use super::mesh::Mesh;
use super::nat::Nat;
use super::overlay::OverlayMessage;
use super::pubsub::Memberships;
use super::{Item, Message, Object, Want};
use crate::cbor::{Decode, Field, Value, is_canonical};
use crate::frame::has_checksum;
use crate::limits::{MAX_BLOCKS, MAX_GETDATA, MAX_HEADERS, MAX_INV, MAX_LOCATORS, MAX_TOPICS};
use crate::{Codec, DecodeError, Features, Flags, FrameHeader, Header, Kind, Lane, MessageId as Id, RelayHint, Topic};

type Result<T> = std::result::Result<T, DecodeError>;

impl Message {
    /// Checks, unpacks and decodes one frame of a connection with `features`.
    ///
    /// `None` is a message, topic or kind that we do not know or did not agree on, which is to be ignored.
    pub fn from_frame(header: &FrameHeader, carried: &[u8], features: Features) -> Result<Option<Self>> {
        header.check(carried, features)?;
        let payload = unpack(header, carried, features)?;
        let mut message = Self::from_payload(header.id, &payload, features)?;
        if message.is_some() && features.has(Features::STRICT_CBOR) && !is_canonical(&payload) {
            return Err(DecodeError::NotCanonical);
        }
        if let Some(Self::Gossip { hint, .. } | Self::Keyless { hint, .. }) = &mut message {
            *hint = RelayHint::of_frame(header, features);
        }
        let kept = match &message {
            Some(Self::Gossip { object, .. }) => object.kept_payload(),
            Some(Self::Overlay(OverlayMessage::Cell(cell))) => Some(cell.payload()),
            _ => None,
        };
        if let Some(kept) = kept.filter(|_| has_checksum(header.id, features)) {
            kept.inherit_checksum(carried, header.checksum);
        }
        Ok(message)
    }

    /// The topic whose credits a frame spent, as far as can be told from one that does not decode.
    pub fn charged_topic_of(header: &FrameHeader, carried: &[u8], features: Features) -> Option<Topic> {
        match header.id {
            Id::NEWBLOCK => Some(Topic::BLOCKS),
            Id::NEWHEAD => Some(Topic::HEADERS),
            Id::KEYLESS => Some(Topic::TXS),
            Id::GOSSIP => field(&unpack(header, carried, features).ok()?, "topic").and_then(Field::get).ok(),
            _ => None,
        }
    }

    /// Decodes a payload that is not compressed.
    pub fn from_payload(id: Id, payload: &[u8], features: Features) -> Result<Option<Self>> {
        // The payload of an unknown message need not even be CBOR.
        let value = || Value::parse(payload);
        let agreed = |topic| topic != Topic::BLOBS || features.has(Features::BLOBS);
        let known = |kind: Kind| kind.topic().is_some_and(agreed);
        Ok(Some(match id {
            Id::HELLO => Self::Hello(Decode::decode(value()?)?),
            Id::IDENTIFY => Self::Identify(Decode::decode(value()?)?),
            Id::PING => Self::Ping(Decode::decode(value()?)?),
            Id::PONG => Self::Pong(Decode::decode(value()?)?),
            Id::BYE => Self::Bye(Decode::decode(value()?)?),
            Id::INV => {
                let [kind, hashes] = value()?.fields(["kind", "hashes"])?;
                Self::Inv { kind: kind.get()?, hashes: hashes.list(MAX_INV)? }
            }
            Id::GETDATA => {
                let [kind, hashes, want] = value()?.fields(["kind", "hashes", "want"])?;
                let want = want.optional()?.unwrap_or(Want::ALL);
                Self::GetData { kind: kind.get()?, hashes: hashes.list(MAX_GETDATA)?, want }
            }
            Id::DATA => {
                let [kind, items] = value()?.fields(["kind", "items"])?;
                let Some(kind) = Some(kind.get()?).filter(|&kind| known(kind)) else { return Ok(None) };
                let read = |items: Value<'_>| Item::read_all(kind, &items.list(MAX_GETDATA, Ok)?, features);
                Self::Data { kind, items: items.with(read)? }
            }
            Id::NOTFOUND => {
                let [kind, hashes] = value()?.fields(["kind", "hashes"])?;
                Self::NotFound { kind: kind.get()?, hashes: hashes.list(MAX_INV)? }
            }
            Id::GETHEADERS => {
                let [locators, stop, max] = value()?.fields(["locators", "stop", "max"])?;
                Self::GetHeaders { locators: locators.list(MAX_LOCATORS)?, stop: stop.optional()?, max: max.get()? }
            }
            Id::HEADERS => {
                Self::Headers(field(payload, "headers")?.with(|list| Header::decode_all(&list.list(MAX_HEADERS, Ok)?))?)
            }
            Id::GETBLOCKS => {
                let [hashes, max] = value()?.fields(["hashes", "max"])?;
                Self::GetBlocks { hashes: hashes.list(MAX_GETDATA)?, max: max.get()? }
            }
            Id::BLOCKS => Self::Blocks(field(payload, "blocks")?.list(MAX_BLOCKS)?),
            Id::NEWBLOCK => Self::NewBlock(Decode::decode(value()?)?),
            Id::NEWHEAD => Self::NewHead(field(payload, "header")?.get()?),
            Id::SUBSCRIBE => Self::Subscribe(field(payload, "topics")?.list(MAX_TOPICS)?),
            Id::UNSUBSCRIBE => Self::Unsubscribe(field(payload, "topics")?.list(MAX_TOPICS)?),
            Id::GOSSIP => {
                let [msg, topic] = value()?.fields(["msg", "topic"])?;
                let Some(topic) = Some(topic.get()?).filter(|&topic| agreed(topic)) else { return Ok(None) };
                let object = msg.with(|msg| Object::read(topic, msg))?;
                return Ok(object.map(|object| Self::Gossip { object, hint: RelayHint::default() }));
            }
            Id::KEYLESS if features.has(Features::KEYLESS_TXS) => {
                Self::Keyless { tx: Box::new(Decode::decode(value()?)?), hint: RelayHint::default() }
            }
            Id::CHUNKS if features.has(Features::PARTIAL_BLOBS) => Self::Chunks(Box::new(Decode::decode(value()?)?)),
            Id::CREDITS => {
                let [topic, credits] = value()?.fields(["topic", "credits"])?;
                Self::Credits { topic: topic.get()?, credits: credits.get()? }
            }
            Id::PAUSE => {
                let [topics, reason] = value()?.fields(["topics", "reason"])?;
                Self::Pause { topics: topics.list(MAX_TOPICS)?, reason: reason.optional()?.unwrap_or(0) }
            }
            Id::RESUME => Self::Resume(field(payload, "topics")?.list(MAX_TOPICS)?),
            Id::ACK => Self::Ack(field(payload, "ack_seq")?.get()?),
            Id::SERVICE if features.has(Features::SERVICES) => {
                let [name, payload] = value()?.fields(["name", "payload"])?;
                Self::Service { name: name.get()?, payload: payload.get()? }
            }
            Id::TOPICS if features.has(Features::TOPICS) => Self::Topics(Memberships::read(value()?)?),
            Id::PUBLISH if features.has(Features::TOPICS) => {
                let (topic, lane, batch) = (Topic::FIRST_NAMED, Lane::QUIET_TOPICS, Decode::decode(value()?)?);
                Self::Gossip { object: Object::Batch { topic, lane, batch }, hint: RelayHint::default() }
            }
            Id(64..80) if features.has(Features::MESH) => return Ok(Mesh::read(id, payload)?.map(Self::Mesh)),
            Id(80..88) if features.has(Features::DISCOVERY) => {
                return Ok(Discovery::read(id, payload)?.map(Self::Discovery));
            }
            Id(96..112) if features.has(Features::AGENTS) => {
                return Ok(OverlayMessage::read(id, payload)?.map(Self::Overlay));
            }
            Id(88..96) if features.has(Features::DISCOVERY) => return Ok(Nat::read(id, payload)?.map(Self::Nat)),
            _ => return Ok(None),
        }))
    }
}

fn unpack<'a>(header: &FrameHeader, carried: &'a [u8], features: Features) -> Result<Cow<'a, [u8]>> {
    if !header.flags.has(Flags::COMPRESSED) {
        return Ok(Cow::Borrowed(carried));
    }
    Codec::agreed(features).ok_or(DecodeError::Compression)?.decompress(carried).map(Cow::Owned)
}

/// The only field that we want of a payload.
fn field<'a>(payload: &'a [u8], key: &'static str) -> Result<Field<'a>> {
    Value::parse(payload)?.fields([key]).map(|[field]| field)
}

impl Decode<'_> for Want {
    fn decode(value: Value<'_>) -> Result<Self> {
        let [body, meta, keys] = value.fields(["body", "meta", "keys"])?.map(Field::optional);
        Ok(Self { body: body?.unwrap_or(true), meta: meta?.unwrap_or(true), keys: keys?.unwrap_or(true) })
    }
}
