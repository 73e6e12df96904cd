//! The frame inside a sealed record, and payloads that many connections share.

use std::fmt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::limits::MAX_PAYLOAD;
use crate::mesh::TreeId;
use crate::{Codec, DecodeError, Features, Hash, MessageId, Topic};

/// A frame's flags. The low byte is the specification's; with the `MESH` feature, the high byte is a [`RelayHint`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u16);

impl Flags {
    /// The payload is compressed.
    pub const COMPRESSED: Self = Self(1);
    /// The sender wants an ACK.
    pub const ACK_REQ: Self = Self(2);
    /// The frame was sent before.
    pub const RESENT: Self = Self(4);

    /// Whether `flag` is set.
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

/// How far a GOSSIP has come and how far it should still be pushed. It changes at each hop, so it rides in the
/// frame's header, where it leaves the payload and its checksum alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RelayHint {
    /// Links crossed so far. Values past 15 are sent as 15.
    pub hops: u8,
    /// Hops that should still push it instead of announcing it. Values past 15 are sent as 15.
    pub pushes: u8,
    /// Its broadcast tree. This takes the place of the checksum, in a frame that has none.
    pub tree: Option<TreeHint>,
}

/// What an object has to do with a broadcast tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeHint {
    /// It travels along this tree, and this copy is a push.
    Pushed(TreeId),
    /// It travels along this tree, and this copy answers a request.
    Pulled(TreeId),
    /// Its origin is the root of this new tree, which it does not travel along.
    New(TreeId),
}

impl TreeHint {
    fn from_bytes([a, b, c, d, kind, ..]: [u8; 8]) -> Option<Self> {
        let kind = [Self::Pushed, Self::Pulled, Self::New].get(usize::from(kind).checked_sub(1)?).copied()?;
        Some(kind(TreeId(u32::from_be_bytes([a, b, c, d]))))
    }

    fn to_bytes(self) -> [u8; 8] {
        let (tree, kind) = match self {
            Self::Pushed(tree) => (tree, 1),
            Self::Pulled(tree) => (tree, 2),
            Self::New(tree) => (tree, 3),
        };
        (u64::from(tree.0) << 32 | kind << 24).to_be_bytes()
    }
}

impl RelayHint {
    /// The tree that the object travels along.
    pub fn carrying_tree(self) -> Option<TreeId> {
        if let TreeHint::Pushed(tree) | TreeHint::Pulled(tree) = self.tree? { Some(tree) } else { None }
    }

    pub(crate) fn of_frame(header: &FrameHeader, features: Features) -> Self {
        let [high, _] = if features.has(Features::MESH) { header.flags.0.to_be_bytes() } else { [0; 2] };
        let has_tree = features.has(Features::TREES) && !has_checksum(header.id, features);
        Self { hops: high >> 4, pushes: high & 15, tree: TreeHint::from_bytes(header.checksum).filter(|_| has_tree) }
    }

    fn to_flags(self) -> Flags {
        Flags(u16::from_be_bytes([self.hops.min(15) << 4 | self.pushes.min(15), 0]))
    }
}

/// What precedes a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    /// The message's id.
    pub id: MessageId,
    /// The frame's number on its connection, from 1.
    pub seq: u32,
    /// The flags.
    pub flags: Flags,
    /// The first eight bytes of the hash of the payload as carried, or in a frame without one, a [`TreeHint`].
    pub checksum: [u8; 8],
    /// The length of the payload as carried.
    pub payload_len: u32,
}

impl FrameHeader {
    /// Bytes in a header.
    pub const LEN: usize = 20;

    /// The header as sent.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..2].copy_from_slice(&self.id.0.to_be_bytes());
        bytes[2..6].copy_from_slice(&self.seq.to_be_bytes());
        bytes[6..8].copy_from_slice(&self.flags.0.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.checksum);
        bytes[16..].copy_from_slice(&self.payload_len.to_be_bytes());
        bytes
    }

    /// Cuts a frame into its header and the rest, checking neither.
    pub fn split(frame: &[u8]) -> Result<(Self, &[u8]), DecodeError> {
        let (header, payload) = frame.split_first_chunk::<{ Self::LEN }>().ok_or(DecodeError::Truncated)?;
        let [i0, i1, s0, s1, s2, s3, f0, f1, checksum @ .., l0, l1, l2, l3] = *header;
        let header = Self {
            id: MessageId(u16::from_be_bytes([i0, i1])),
            seq: u32::from_be_bytes([s0, s1, s2, s3]),
            flags: Flags(u16::from_be_bytes([f0, f1])),
            checksum,
            payload_len: u32::from_be_bytes([l0, l1, l2, l3]),
        };
        Ok((header, payload))
    }

    /// Checks a payload's length and checksum against this header.
    pub fn check(&self, payload: &[u8], features: Features) -> Result<(), DecodeError> {
        DecodeError::within("the payload", payload.len(), MAX_PAYLOAD)?;
        if self.payload_len as usize != payload.len() {
            return Err(DecodeError::Length { expected: self.payload_len as usize, found: payload.len() });
        }
        if !has_checksum(self.id, features) || checksum(payload) == self.checksum {
            Ok(())
        } else {
            Err(DecodeError::Checksum)
        }
    }
}

/// A PUBLISH never has one, since its id is a hash of the payload.
pub(crate) fn has_checksum(id: MessageId, features: Features) -> bool {
    id != MessageId::PUBLISH && !features.has(Features::NO_CHECKSUM)
}

fn checksum(payload: &[u8]) -> [u8; 8] {
    let hash = Hash::of(payload);
    std::array::from_fn(|i| hash.0[i])
}

/// A message's CBOR. Clones share it, and share its checksum and compressed forms, each worked out at most once.
#[derive(Clone)]
pub struct Payload(Arc<Forms>);

struct Forms {
    plain: Form,
    worth_compressing: bool,
    zstd: OnceLock<Option<Box<Form>>>,
    snappy: OnceLock<Option<Box<Form>>>,
}

struct Form {
    bytes: Bytes,
    checksum: OnceLock<[u8; 8]>,
}

impl Form {
    fn new(bytes: Bytes) -> Self {
        Self { bytes, checksum: OnceLock::new() }
    }
}

impl Payload {
    /// Wraps CBOR. Compression is tried only if it is `worth_compressing`: keys, signatures and hashes are not.
    pub fn new(bytes: impl Into<Bytes>, worth_compressing: bool) -> Self {
        let plain = Form::new(bytes.into());
        Self(Arc::new(Forms { plain, worth_compressing, zstd: OnceLock::new(), snappy: OnceLock::new() }))
    }

    /// The CBOR.
    pub fn bytes(&self) -> &Bytes {
        &self.0.plain.bytes
    }

    /// Takes over a checksum that was verified on arrival, if the bytes that arrived are these.
    pub(crate) fn inherit_checksum(&self, arrived: &[u8], checksum: [u8; 8]) {
        if self.bytes() == arrived {
            self.0.plain.checksum.get_or_init(|| checksum);
        }
    }

    fn compressed(&self, codec: Codec) -> Option<&Form> {
        let slot = match codec {
            _ if !self.0.worth_compressing => return None,
            Codec::Zstd => &self.0.zstd,
            Codec::Snappy => &self.0.snappy,
        };
        slot.get_or_init(|| codec.compress(self.bytes()).map(|packed| Box::new(Form::new(packed.into())))).as_deref()
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Payload({} bytes)", self.bytes().len())
    }
}

/// One of a connection's ordered send queues. On QUIC each is a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    /// The session's own messages, requests, announcements and credits.
    Control,
    /// One topic's objects.
    Topic(Topic),
    /// Replies about what is new, which a peer is waiting for to follow the tip.
    Fresh,
    /// Replies from the archive, for a peer that is catching up.
    Bulk,
}

impl Lane {
    /// The batches of named topics that carry little.
    pub const QUIET_TOPICS: Self = Self::Topic(Topic::FIRST_NAMED);
    /// Those of busy ones, which go after everything else.
    pub const BUSY_TOPICS: Self = Self::Topic(Topic(Topic::FIRST_NAMED.0 + 1));

    /// The id that starts this lane's QUIC stream.
    pub fn stream_id(self) -> u16 {
        match self {
            Self::Control => 0,
            Self::Topic(topic) => topic.0,
            Self::Fresh => 0x8000,
            Self::Bulk => 0x8001,
        }
    }

    /// Lanes with a higher number are sent first.
    pub fn priority(self) -> i32 {
        match self {
            Self::Control | Self::Topic(Topic::BLOCKS | Topic::HEADERS) => 4,
            Self::Fresh => 3,
            Self::Topic(Topic::SHARES) => 2,
            Self::Bulk | Self::BUSY_TOPICS | Self::Topic(Topic(16..=19)) => 0,
            Self::Topic(_) => 1,
        }
    }
}

/// A message that is ready for any number of connections. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Encoded {
    /// The message's id.
    pub id: MessageId,
    /// Where it queues.
    pub lane: Lane,
    /// What a GOSSIP tells a peer that has the `MESH` feature.
    pub hint: RelayHint,
    /// The CBOR.
    pub payload: Payload,
}

impl Encoded {
    /// The bytes that this takes in a frame, before compression.
    pub fn frame_len(&self) -> usize {
        FrameHeader::LEN + self.payload.bytes().len()
    }

    /// The header and payload of frame number `seq` on a connection with `features`.
    pub fn frame(&self, seq: u32, features: Features) -> (FrameHeader, &[u8]) {
        let mut flags = if features.has(Features::MESH) { self.hint.to_flags() } else { Flags::default() };
        let compressed = Codec::agreed(features).and_then(|codec| self.payload.compressed(codec));
        if compressed.is_some() {
            flags.0 |= Flags::COMPRESSED.0;
        }
        let form = compressed.unwrap_or(&self.payload.0.plain);
        let checksum = match self.hint.tree {
            _ if has_checksum(self.id, features) => *form.checksum.get_or_init(|| checksum(&form.bytes)),
            Some(tree) if features.has(Features::TREES) => tree.to_bytes(),
            _ => [0; 8],
        };
        (FrameHeader { id: self.id, seq, flags, checksum, payload_len: form.bytes.len() as u32 }, &form.bytes)
    }
}
