//! The message catalogue.

pub mod agents;
mod decode;
pub mod discovery;
mod encode;
mod item;
pub mod mesh;
pub mod nat;
mod session;

pub use item::{Item, Object};
pub use session::{Bye, Head, Hello, Identify, Ping, Rates, Version};

use crate::{Block, Hash, Header, Kind, RelayHint, Topic};

/// A frame's `msg_id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(pub u16);

#[allow(missing_docs, reason = "named as in the specification")]
impl MessageId {
    pub const HELLO: Self = Self(1);
    pub const IDENTIFY: Self = Self(2);
    pub const PING: Self = Self(3);
    pub const PONG: Self = Self(4);
    pub const BYE: Self = Self(5);
    pub const INV: Self = Self(10);
    pub const GETDATA: Self = Self(11);
    pub const DATA: Self = Self(12);
    pub const NOTFOUND: Self = Self(13);
    pub const GETHEADERS: Self = Self(20);
    pub const HEADERS: Self = Self(21);
    pub const GETBLOCKS: Self = Self(22);
    pub const BLOCKS: Self = Self(23);
    pub const NEWBLOCK: Self = Self(24);
    pub const NEWHEAD: Self = Self(25);
    pub const SUBSCRIBE: Self = Self(30);
    pub const UNSUBSCRIBE: Self = Self(31);
    pub const GOSSIP: Self = Self(32);
    pub const CREDITS: Self = Self(40);
    pub const PAUSE: Self = Self(41);
    pub const RESUME: Self = Self(42);
    pub const ACK: Self = Self(43);
    pub const SERVICE: Self = Self(112);
}

/// How much of each object a GETDATA asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Want {
    /// A transaction's payload, key and signature, a block's lists, a blob's chunk.
    pub body: bool,
    /// The rest, which we always send.
    pub meta: bool,
}

impl Want {
    /// The whole object.
    pub const ALL: Self = Self { body: true, meta: true };
    /// The object without its body.
    pub const META: Self = Self { body: false, meta: true };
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
    /// You may send this much more on a topic.
    Credits { topic: Topic, credits: u32 },
    /// Please hold these topics back for now.
    Pause { topics: Vec<Topic>, reason: u8 },
    /// Go on with them.
    Resume(Vec<Topic>),
    /// The frame with this `seq` arrived.
    Ack(u32),
    /// Mesh control, under feature bit 17.
    Mesh(mesh::Mesh),
    /// Peer discovery, under feature bit 18.
    Discovery(discovery::Discovery),
    /// Getting through NAT, under feature bit 18.
    Nat(nat::Nat),
    /// The agents' directory and circuits, under feature bit 19.
    Agents(agents::Agents),
    /// Bytes for the peer's service of this name, under [`Features::SERVICES`](crate::Features::SERVICES).
    Service { name: String, payload: bytes::Bytes },
}

impl Message {
    /// The topic whose credits this message spends, [`Topic::cost`] of them.
    pub fn charged_topic(&self) -> Option<Topic> {
        match self {
            Self::Gossip { object, .. } => Some(object.topic()),
            Self::NewBlock(_) => Some(Topic::BLOCKS),
            Self::NewHead(_) => Some(Topic::HEADERS),
            Self::Agents(message) => message.charged_topic(),
            _ => None,
        }
    }
}
