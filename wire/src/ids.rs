//! The protocol's small numbers, each with a type of its own.

use std::fmt;

use crate::DecodeError;
use crate::cbor::{Encode, Writer};
use crate::limits::MAX_PAYLOAD;
use crate::newtype::transparent;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($int:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[serde(transparent)]
        pub struct $name(pub $int);

        transparent!($name);
    };
}

/// One connection, as this process numbers them. A number is never used again, and never sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

number! {
    /// A block's distance from genesis.
    Height(u64)
}

impl Height {
    /// The height of a child.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

number! {
    /// A gossip topic.
    Topic(u16)
}

impl Topic {
    /// Transactions.
    pub const TXS: Self = Self(1);
    /// Proof envelopes.
    pub const SHARES: Self = Self(2);
    /// Compact blocks.
    pub const BLOCKS: Self = Self(3);
    /// Headers.
    pub const HEADERS: Self = Self(4);
    /// Announcements of blobs.
    pub const BLOBS: Self = Self(5);
    /// The agents' directory.
    pub const AGENTS: Self = Self(16);
    /// Circuits that carry Wish.
    pub const WISH: Self = Self(17);
    /// Circuits that carry MoltComm.
    pub const MOLTCOMM: Self = Self(18);
    /// Circuits that carry MXP.
    pub const MXP: Self = Self(19);
    /// The topics of circuits.
    pub const CIRCUITS: [Self; 3] = [Self::WISH, Self::MOLTCOMM, Self::MXP];
    /// The topics of the `AGENTS` feature.
    pub const OF_AGENTS: [Self; 4] = [Self::AGENTS, Self::WISH, Self::MOLTCOMM, Self::MXP];
    /// The chain's topics.
    pub const ALL: [Self; 5] = [Self::TXS, Self::SHARES, Self::BLOCKS, Self::HEADERS, Self::BLOBS];

    /// The first of the numbers that a node gives to the named topics that it joins.
    pub const FIRST_NAMED: Self = Self(256);

    /// Whether it is a node's own number for a named topic.
    pub fn is_named(self) -> bool {
        self >= Self::FIRST_NAMED
    }

    /// The largest `msg` on this topic.
    pub fn size_limit(self) -> usize {
        match self {
            Self::BLOCKS => 192 * 1024,
            Self::HEADERS | Self::BLOBS => 64 * 1024,
            _ => MAX_PAYLOAD,
        }
    }

    /// The credits that each direction of a connection starts with.
    pub fn initial_credits(self) -> u32 {
        match self {
            Self::TXS | Self::SHARES => 64,
            Self::HEADERS => 128,
            Self::BLOCKS => 8,
            Self::BLOBS | Self::AGENTS => 16,
            Self::WISH | Self::MOLTCOMM | Self::MXP => 64,
            _ => 0,
        }
    }

    /// The credits that one message takes.
    pub fn cost(self) -> u32 {
        if self == Self::BLOCKS { 4 } else { 1 }
    }

    /// What this topic's objects are called in INV and GETDATA.
    pub fn kind(self) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.topic() == Some(self))
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TXS => f.pad("txs"),
            Self::SHARES => f.pad("shares"),
            Self::BLOCKS => f.pad("blocks"),
            Self::HEADERS => f.pad("headers"),
            Self::BLOBS => f.pad("da-blobs"),
            Self::AGENTS => f.pad("agents"),
            Self::WISH => f.pad("wish"),
            Self::MOLTCOMM => f.pad("moltcomm"),
            Self::MXP => f.pad("mxp"),
            Self::FIRST_NAMED => f.pad("named"),
            Self(other) => write!(f, "topic {other}"),
        }
    }
}

number! {
    /// What the hashes in an INV, GETDATA, DATA or NOTFOUND name.
    Kind(u16)
}

impl Kind {
    /// Transactions.
    pub const TX: Self = Self(1);
    /// Compact blocks.
    pub const BLOCK: Self = Self(2);
    /// Headers.
    pub const HEADER: Self = Self(3);
    /// Proof envelopes.
    pub const SHARE: Self = Self(4);
    /// Blobs by commitment, or their chunks by leaf.
    pub const BLOB: Self = Self(5);
    /// Every kind that we know.
    pub const ALL: [Self; 5] = [Self::TX, Self::BLOCK, Self::HEADER, Self::SHARE, Self::BLOB];

    /// The topic that spreads objects of this kind.
    pub fn topic(self) -> Option<Topic> {
        match self {
            Self::TX => Some(Topic::TXS),
            Self::BLOCK => Some(Topic::BLOCKS),
            Self::HEADER => Some(Topic::HEADERS),
            Self::SHARE => Some(Topic::SHARES),
            Self::BLOB => Some(Topic::BLOBS),
            _ => None,
        }
    }
}

number! {
    /// A signature algorithm's id.
    SigAlg(u16)
}

impl SigAlg {
    /// Dilithium3, as `pqcrypto-dilithium` has it.
    pub const DILITHIUM3: Self = Self(0x1001);
    /// SLH-DSA-SHAKE-128s (FIPS 205).
    pub const SPHINCS: Self = Self(0x1002);
    /// ML-DSA-65 (FIPS 204), the default.
    pub const ML_DSA_65: Self = Self(0x1003);
    /// Every algorithm that we know, ascending.
    pub const ALL: [Self; 3] = [Self::DILITHIUM3, Self::SPHINCS, Self::ML_DSA_65];

    /// The algorithm that is shown as `name`.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|alg| alg.to_string().eq_ignore_ascii_case(name.trim()))
    }
}

impl fmt::Display for SigAlg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::DILITHIUM3 => f.pad("dilithium3"),
            Self::SPHINCS => f.pad("sphincs"),
            Self::ML_DSA_65 => f.pad("ml-dsa-65"),
            Self(other) => write!(f, "algorithm {other:#06x}"),
        }
    }
}

number! {
    /// The feature bits of a HELLO. A connection has those that both sides offer.
    Features(u64)
}

impl Features {
    /// No features.
    pub const NONE: Self = Self(0);
    /// The QUIC transport.
    pub const QUIC: Self = Self(1 << 0);
    /// The WebSocket transport.
    pub const WEBSOCKET: Self = Self(1 << 1);
    /// zstd compression.
    pub const ZSTD: Self = Self(1 << 8);
    /// Snappy compression.
    pub const SNAPPY: Self = Self(1 << 9);
    /// Blobs: kind 5 and the `da-blobs` topic.
    pub const BLOBS: Self = Self(1 << 16);
    /// The messages in [`crate::mesh`].
    pub const MESH: Self = Self(1 << 17);
    /// The messages in [`crate::discovery`].
    pub const DISCOVERY: Self = Self(1 << 18);
    /// The messages in [`crate::overlay`].
    pub const AGENTS: Self = Self(1 << 19);
    /// [`Message::Service`](crate::Message::Service).
    pub const SERVICES: Self = Self(1 << 20);
    /// A circuit's first frame names its protocol. It is offered only in a circuit's own HELLO.
    pub const NAMED_STREAMS: Self = Self(1 << 21);
    /// Named topics: the messages in [`crate::pubsub`].
    pub const TOPICS: Self = Self(1 << 22);
    /// The sender keeps no chain. This describes one side, so it counts whether or not the other offers it.
    pub const NO_CHAIN: Self = Self(1 << 23);
    /// Frames carry no checksum, since the record around each has a tag.
    pub const NO_CHECKSUM: Self = Self(1 << 24);
    /// Broadcast trees: routes in an [`Update`](crate::mesh::Update), and a [`TreeHint`](crate::TreeHint) on objects.
    pub const TREES: Self = Self(1 << 25);
    /// A transaction may come [without its public key](crate::KeylessTx).
    pub const KEYLESS_TXS: Self = Self(1 << 26);
    /// A blob's chunks are [announced](crate::BlobProgress) and served while it arrives.
    pub const PARTIAL_BLOBS: Self = Self(1 << 27);
    /// Each side starts with [`WIDE_CREDITS`](crate::limits::WIDE_CREDITS) on the topic of custom protocols.
    pub const WIDE_CREDITS: Self = Self(1 << 28);
    /// Only canonical CBOR is accepted.
    pub const STRICT_CBOR: Self = Self(1 << 32);

    /// Whether every bit of `other` is set.
    pub fn has(self, other: Self) -> bool {
        self & other == other
    }
}

impl std::ops::BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl std::ops::BitAnd for Features {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

number! {
    /// Why a connection ends.
    ByeCode(i32)
}

impl ByeCode {
    /// No fault: a shutdown, or no free slot for the peer.
    pub const NORMAL: Self = Self(0);
    /// A protocol error without a code of its own.
    pub const GENERIC: Self = Self(400);
    /// Another major version.
    pub const VERSION: Self = Self(401);
    /// Another chain id or genesis.
    pub const CHAIN: Self = Self(402);
    /// Another algorithm policy.
    pub const POLICY: Self = Self(403);
    /// Another running node is connected under the same node id.
    pub const DUPLICATE_ID: Self = Self(409);
    /// A record did not open.
    pub const AEAD: Self = Self(420);
    /// A compressed payload broke a size rule.
    pub const EXPANSION: Self = Self(431);
    /// Credits or rate limits were ignored.
    pub const RATE_LIMIT: Self = Self(440);
}

impl DecodeError {
    /// The BYE that this error earns at once. Any other drops the message and counts against the peer.
    pub fn fatal(&self) -> Option<ByeCode> {
        matches!(self, Self::Expansion).then_some(ByeCode::EXPANSION)
    }
}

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
    pub const TOPICS: Self = Self(120);
    pub const PUBLISH: Self = Self(121);
    pub const KEYLESS: Self = Self(122);
    pub const CHUNKS: Self = Self(123);

    /// Writes this message's payload, a map, and returns the id.
    pub(crate) fn write<const N: usize>(self, out: &mut Writer, entries: [(&str, &dyn Encode); N]) -> Self {
        out.map(entries);
        self
    }
}
