//! The message catalogue.

mod decode;
pub mod discovery;
mod encode;
mod item;
pub mod mesh;
pub mod nat;
pub mod overlay;
pub mod pubsub;
mod session;

pub use item::{Item, Object};
pub use session::{Bye, Head, Hello, Identify, Ping, Rates, Version};

use crate::{BlobProgress, Block, Hash, Header, KeylessTx, Kind, RelayHint, Topic};

/// How much of each object a GETDATA asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Want {
    /// A transaction's payload, key and signature, a block's lists, a blob's chunk.
    pub body: bool,
    /// The rest, which we always send.
    pub meta: bool,
    /// Every transaction's public key. Otherwise one that the asker was sent before may be left out.
    pub keys: bool,
}

impl Want {
    /// The whole object.
    pub const ALL: Self = Self { body: true, meta: true, keys: true };
    /// The object without its body.
    pub const META: Self = Self { body: false, meta: true, keys: true };
}

/// One message. Fields are named as in the specification.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are the specification's")]
pub enum Message {
    /// Who we are. It travels in the handshake; a sealed repeat changes nothing.
    Hello(Hello),
    /// What we run, and our head.
    Identify(Identify),
    /// Are you there?
    Ping(Ping),
    /// The PING's content, returned.
    Pong(Ping),
    /// The last message of a connection.
    Bye(Bye),
    /// I have these.
    Inv { kind: Kind, hashes: Vec<Hash> },
    /// Send me these.
    GetData { kind: Kind, hashes: Vec<Hash>, want: Want },
    /// Objects that were asked for.
    Data { kind: Kind, items: Vec<Item> },
    /// I do not have these.
    NotFound { kind: Kind, hashes: Vec<Hash> },
    /// Send me the headers after the first of these that is on your chain.
    GetHeaders { locators: Vec<Hash>, stop: Option<Hash>, max: i32 },
    /// Headers in ascending order. Only an empty list means that there are no more.
    Headers(Vec<Header>),
    /// Send me these blocks.
    GetBlocks { hashes: Vec<Hash>, max: i32 },
    /// Blocks that were asked for.
    Blocks(Vec<Block>),
    /// A new block.
    NewBlock(Block),
    /// My new head.
    NewHead(Header),
    /// Tell me of new objects on these topics.
    Subscribe(Vec<Topic>),
    /// Stop telling me.
    Unsubscribe(Vec<Topic>),
    /// A new object, on its topic.
    Gossip { object: Object, hint: RelayHint },
    /// A GOSSIP of a transaction whose public key you should have, under the `KEYLESS_TXS` feature.
    Keyless { tx: Box<KeylessTx>, hint: RelayHint },
    /// The chunks that I hold of a blob, under the `PARTIAL_BLOBS` feature.
    Chunks(Box<BlobProgress>),
    /// You may send this much more on a topic.
    Credits { topic: Topic, credits: u32 },
    /// Please hold these topics back for now.
    Pause { topics: Vec<Topic>, reason: u8 },
    /// Go on with them.
    Resume(Vec<Topic>),
    /// The frame with this `seq` arrived.
    Ack(u32),
    /// Mesh control, under the `MESH` feature.
    Mesh(mesh::Mesh),
    /// Peer discovery, under the `DISCOVERY` feature.
    Discovery(discovery::Discovery),
    /// Getting through NAT, under the `DISCOVERY` feature.
    Nat(nat::Nat),
    /// The overlay's directory and paths, under the `AGENTS` feature.
    Overlay(overlay::OverlayMessage),
    /// Bytes for the peer's service of this name, under [`Features::SERVICES`](crate::Features::SERVICES).
    Service { name: String, payload: bytes::Bytes },
    /// Our named topics, under the `TOPICS` feature. A PUBLISH is a `Gossip` of an [`Object::Batch`].
    Topics(pubsub::Memberships),
}

impl Message {
    /// The topic whose credits this message spends, [`Topic::cost`] of them.
    pub fn charged_topic(&self) -> Option<Topic> {
        match self {
            Self::Gossip { object, .. } => Some(object.topic()),
            Self::Keyless { .. } => Some(Topic::TXS),
            Self::NewBlock(_) => Some(Topic::BLOCKS),
            Self::NewHead(_) => Some(Topic::HEADERS),
            Self::Overlay(message) => message.charged_topic(),
            _ => None,
        }
    }

    /// The message that pushes `object`.
    pub fn pushing(object: Object) -> Self {
        match object {
            Object::Block(block) => Self::NewBlock(block),
            Object::Header(header) => Self::NewHead(*header),
            object => Self::Gossip { object, hint: RelayHint::default() },
        }
    }

    /// The id of the object that it pushes.
    pub fn object_id(&self) -> Option<Hash> {
        match self {
            Self::Gossip { object, .. } => Some(object.id()),
            Self::NewBlock(block) => Some(block.hash()),
            Self::NewHead(header) => Some(header.hash()),
            _ => None,
        }
    }
}
