//! Messages to bytes.

use super::overlay::{CELL, OverlayMessage};
use super::{Item, Message, Object};
use crate::cbor::{Encode, Map, Writer};
use crate::objects::COMPRESSIBLE_FROM;
use crate::{Encoded, Kind, Lane, MessageId as Id, Payload, RelayHint};

/// Fewer headers than this are not worth compressing; a long list shrinks by half.
const COMPRESSIBLE_HEADERS: usize = 4;

impl Message {
    /// The canonical payload, on the message's usual lane. A transaction's or share's GOSSIP is not encoded again.
    pub fn encode(&self) -> Encoded {
        let (kept, hint) = match self {
            Self::Gossip { object: Object::Batch { batch, .. }, hint } => (Some((Id::PUBLISH, batch.payload())), *hint),
            Self::Gossip { object, hint } => (object.kept_payload().map(|kept| (Id::GOSSIP, kept)), *hint),
            Self::Keyless { hint, .. } => (None, *hint),
            Self::Overlay(OverlayMessage::Cell(cell)) => (Some((CELL, cell.payload())), RelayHint::default()),
            _ => (None, RelayHint::default()),
        };
        let (id, payload) = match kept {
            Some((id, payload)) => (id, payload.clone()),
            None => {
                let mut out = Writer::with_capacity(self.size_hint());
                (self.write(&mut out), Payload::new(out.into_vec(), self.worth_compressing()))
            }
        };
        Encoded { id, lane: self.lane(), hint, payload }
    }

    fn lane(&self) -> Lane {
        match self {
            Self::Data { .. } | Self::Headers(_) | Self::Blocks(_) | Self::NotFound { .. } => Lane::Fresh,
            Self::Service { .. } => Lane::Bulk,
            Self::Gossip { object: Object::Batch { lane, .. }, .. } => *lane,
            _ => self.charged_topic().map_or(Lane::Control, Lane::Topic),
        }
    }

    /// A guess at the payload's length, which spares a large one from growing step by step.
    fn size_hint(&self) -> usize {
        64 + match self {
            Self::Data { items, .. } => items.iter().map(Item::size).sum(),
            Self::Keyless { tx, .. } => tx.size(),
            Self::Headers(headers) => headers.len() * 360,
            Self::Inv { hashes, .. } | Self::GetData { hashes, .. } => hashes.len() * 34,
            _ => 0,
        }
    }

    fn worth_compressing(&self) -> bool {
        match self {
            Self::Headers(headers) => headers.len() >= COMPRESSIBLE_HEADERS,
            Self::Data { kind: Kind::TX, items } => items.iter().any(|item| match item {
                Item::Object(Object::Tx(tx)) => tx.payload.len() >= COMPRESSIBLE_FROM,
                Item::KeylessTx(tx) => tx.fields.payload.len() >= COMPRESSIBLE_FROM,
                _ => false,
            }),
            Self::Keyless { tx, .. } => tx.fields.payload.len() >= COMPRESSIBLE_FROM,
            Self::Data { kind: Kind::BLOB, .. } => true,
            Self::Data { kind: Kind::HEADER | Kind::SHARE, items } => items.len() >= COMPRESSIBLE_HEADERS,
            _ => false,
        }
    }

    fn write(&self, out: &mut Writer) -> Id {
        let mut put = |id, value: &dyn Encode| {
            value.encode(out);
            id
        };
        match self {
            Self::Hello(hello) => put(Id::HELLO, hello),
            Self::Identify(identify) => put(Id::IDENTIFY, identify),
            Self::Ping(ping) => put(Id::PING, ping),
            Self::Pong(ping) => put(Id::PONG, ping),
            Self::Bye(bye) => put(Id::BYE, bye),
            Self::Inv { kind, hashes } => put(Id::INV, &Map([("kind", kind), ("hashes", hashes)])),
            Self::GetData { kind, hashes, want } => {
                let keys = Some(want.keys).filter(|keys| !keys);
                let want = Map([("body", &want.body), ("keys", &keys), ("meta", &want.meta)]);
                put(Id::GETDATA, &Map([("kind", kind), ("hashes", hashes), ("want", &want)]))
            }
            Self::Data { kind, items } => put(Id::DATA, &Map([("kind", kind), ("items", items)])),
            Self::NotFound { kind, hashes } => put(Id::NOTFOUND, &Map([("kind", kind), ("hashes", hashes)])),
            Self::GetHeaders { locators, stop, max } => {
                put(Id::GETHEADERS, &Map([("locators", locators), ("stop", stop), ("max", max)]))
            }
            Self::Headers(headers) => put(Id::HEADERS, &Map([("headers", headers)])),
            Self::GetBlocks { hashes, max } => put(Id::GETBLOCKS, &Map([("hashes", hashes), ("max", max)])),
            Self::Blocks(blocks) => put(Id::BLOCKS, &Map([("blocks", blocks)])),
            Self::NewBlock(block) => put(Id::NEWBLOCK, block),
            Self::NewHead(header) => put(Id::NEWHEAD, &Map([("header", header)])),
            Self::Subscribe(topics) => put(Id::SUBSCRIBE, &Map([("topics", topics)])),
            Self::Unsubscribe(topics) => put(Id::UNSUBSCRIBE, &Map([("topics", topics)])),
            Self::Gossip { object, .. } => put(Id::GOSSIP, &Map([("msg", object), ("topic", &object.topic())])),
            Self::Keyless { tx, .. } => put(Id::KEYLESS, &**tx),
            Self::Chunks(progress) => put(Id::CHUNKS, &**progress),
            Self::Credits { topic, credits } => put(Id::CREDITS, &Map([("topic", topic), ("credits", credits)])),
            Self::Pause { topics, reason } => put(Id::PAUSE, &Map([("topics", topics), ("reason", reason)])),
            Self::Resume(topics) => put(Id::RESUME, &Map([("topics", topics)])),
            Self::Ack(seq) => put(Id::ACK, &Map([("ack_seq", seq)])),
            Self::Mesh(mesh) => mesh.write(out),
            Self::Discovery(discovery) => discovery.write(out),
            Self::Nat(nat) => nat.write(out),
            Self::Service { name, payload } => put(Id::SERVICE, &Map([("name", name), ("payload", payload)])),
            Self::Overlay(message) => message.write(out),
            Self::Topics(memberships) => memberships.write(out),
        }
    }
}
