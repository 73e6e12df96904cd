//! The frame codec. Decoding borrows its input and allocates nothing; encoding writes each byte once.

use std::fmt;
use std::ops::BitOr;

use xxhash_rust::xxh3::xxh3_64;

use crate::limits::MAX_PAYLOAD;

pub(crate) const MAGIC: [u8; 4] = 0x4d58_5031_u32.to_le_bytes();
const HEADER: usize = 32;
const CHECKSUM: usize = 8;
/// Bytes in a frame beside its payload.
pub(crate) const OVERHEAD: usize = HEADER + CHECKSUM;

/// A message type: one of the constants, or a custom one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kind(u8);

#[allow(missing_docs, reason = "the names are the specification's")]
impl Kind {
    pub const REGISTER: Self = Self(0x01);
    pub const DISCOVER: Self = Self(0x02);
    pub const HEARTBEAT: Self = Self(0x03);
    pub const CALL: Self = Self(0x10);
    pub const RESPONSE: Self = Self(0x11);
    pub const EVENT: Self = Self(0x12);
    pub const STREAM_OPEN: Self = Self(0x20);
    pub const STREAM_CHUNK: Self = Self(0x21);
    pub const STREAM_CLOSE: Self = Self(0x22);
    pub const ACK: Self = Self(0xf0);
    pub const ERROR: Self = Self(0xf1);

    /// The type with this number, if it is a standard one or in the custom range, 0x80 to 0xEF.
    #[inline]
    pub fn new(byte: u8) -> Option<Self> {
        matches!(byte, 0x01..=0x03 | 0x10..=0x12 | 0x20..=0x22 | 0x80..=0xf1).then_some(Self(byte))
    }

    /// Whether it is in the custom range.
    pub fn is_custom(self) -> bool {
        matches!(self.0, 0x80..=0xef)
    }

    /// Whether it is one of a stream's three.
    pub(crate) fn is_of_stream(self) -> bool {
        matches!(self, Self::STREAM_OPEN | Self::STREAM_CHUNK | Self::STREAM_CLOSE)
    }

    /// The specification's names, in the order of their numbers, and one for all custom types.
    pub(crate) const NAMES: [&str; 12] = [
        "AgentRegister",
        "AgentDiscover",
        "AgentHeartbeat",
        "Call",
        "Response",
        "Event",
        "StreamOpen",
        "StreamChunk",
        "StreamClose",
        "Ack",
        "Error",
        "Custom",
    ];

    /// Its place in [`Kind::NAMES`].
    pub(crate) fn place(self) -> usize {
        usize::from(match self.0 {
            number @ 0x01..=0x03 => number - 0x01,
            number @ 0x10..=0x12 => number - 0x10 + 3,
            number @ 0x20..=0x22 => number - 0x20 + 6,
            number @ 0xf0..=0xf1 => number - 0xf0 + 9,
            _ => 11,
        })
    }

    /// Whether it answers another frame. An answer is never answered.
    pub(crate) fn is_answer(self) -> bool {
        matches!(self, Self::RESPONSE | Self::ACK | Self::ERROR)
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[self.place()])?;
        if self.is_custom() { write!(f, "({:#04x})", self.0) } else { Ok(()) }
    }
}

/// A frame's flags. Join them with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// None of them.
    pub const NONE: Self = Self(0);
    /// The whole payload is a zstd frame, unless it is also encrypted.
    pub const COMPRESSED: Self = Self(1);
    /// What follows the ids is for the recipient alone, and is passed on unread.
    pub const ENCRYPTED: Self = Self(2);
    /// The sender wants an Ack.
    pub const REQUIRES_ACK: Self = Self(4);
    /// The last of a sequence: a heartbeat that deregisters, or a chunk that closes its stream.
    pub const FINAL: Self = Self(8);

    /// The flags with these bits, unless a reserved one is set.
    #[inline]
    pub fn new(bits: u8) -> Option<Self> {
        (bits < 16).then_some(Self(bits))
    }

    /// Whether all of `other` are set.
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Whether the payload can and must be unpacked.
    pub(crate) fn is_packed(self) -> bool {
        self.has(Self::COMPRESSED) && !self.has(Self::ENCRYPTED)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What ties together the frames of one piece of work. It is shown as 16 hex digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TraceId(pub u64);

impl fmt::Display for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Why bytes are not a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum FrameError {
    #[error("a frame starts with the bytes 31 50 58 4d")]
    Magic,
    #[error("there is no message type {0:#04x}")]
    Kind(u8),
    #[error("the flags {0:#04x} include a reserved one")]
    Flags(u8),
    #[error("the header's reserved bytes are not zero")]
    Reserved,
    #[error("a payload of {0} bytes is over the limit of {MAX_PAYLOAD}")]
    TooLarge(u64),
    #[error("the frame is cut short")]
    Truncated,
    #[error("the checksum is wrong")]
    Checksum,
    #[error("{0} bytes follow the frame")]
    Trailing(usize),
}

/// What a frame says beside its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The message type.
    pub kind: Kind,
    /// The flags.
    pub flags: Flags,
    /// The message id, which an answer echoes.
    pub id: u64,
    /// The trace id, which an answer echoes too.
    pub trace: TraceId,
}

impl Header {
    /// The header of an answer to this frame.
    pub fn answer(self, kind: Kind) -> Self {
        Self { kind, flags: Flags::NONE, ..self }
    }

    /// Appends a frame whose payload is `parts`, one after another.
    #[inline]
    pub fn encode(self, parts: &[&[u8]], out: &mut Vec<u8>) -> Result<(), FrameError> {
        let (start, length) = (out.len(), length_of(parts));
        if length > MAX_PAYLOAD {
            return Err(FrameError::TooLarge(length as u64));
        }
        let [a, b, c, d] = MAGIC;
        let prefix = [a, b, c, d, self.kind.0, self.flags.0, 0, 0];
        let words = [prefix, self.id.to_le_bytes(), self.trace.0.to_le_bytes(), (length as u64).to_le_bytes()];
        out.reserve(OVERHEAD + length);
        out.extend_from_slice(words.as_flattened());
        parts.iter().for_each(|part| out.extend_from_slice(part));
        out.extend_from_slice(&xxh3_64(&out[start..]).to_le_bytes());
        Ok(())
    }

    /// The header of an answer to nothing, whose id is 0.
    pub(crate) fn unsolicited(kind: Kind) -> Self {
        Self { kind, flags: Flags::NONE, id: 0, trace: TraceId(0) }
    }

    /// The header of an Error about `bytes`, which are not a frame, if they are near enough to one to deserve it.
    pub(crate) fn of_error(bytes: &[u8]) -> Option<Self> {
        let head = bytes.first_chunk().filter(|head| head[..4] == MAGIC && !Kind(head[4]).is_answer())?;
        Some(Self { kind: Kind::ERROR, flags: Flags::NONE, id: word(head, 1), trace: TraceId(word(head, 2)) })
    }
}

/// A frame whose every field has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// Its header.
    pub header: Header,
    /// Its payload, where it lies in the input.
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The one frame that `bytes` are.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, FrameError> {
        match Self::split(bytes)? {
            (frame, []) => Ok(frame),
            (_, rest) => Err(FrameError::Trailing(rest.len())),
        }
    }

    /// The frame that `bytes` start with, and what follows it. The header is judged as soon as it is there, so
    /// [`FrameError::Truncated`] means that more bytes are worth waiting for.
    #[inline]
    pub fn split(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), FrameError> {
        if bytes.first_chunk().is_some_and(|magic| *magic != MAGIC) {
            return Err(FrameError::Magic);
        }
        let head = bytes.first_chunk::<HEADER>().ok_or(FrameError::Truncated)?;
        let kind = Kind::new(head[4]).ok_or(FrameError::Kind(head[4]))?;
        let flags = Flags::new(head[5]).ok_or(FrameError::Flags(head[5]))?;
        if head[6..8] != [0, 0] {
            return Err(FrameError::Reserved);
        }
        let length = word(head, 3);
        if length > MAX_PAYLOAD as u64 {
            return Err(FrameError::TooLarge(length));
        }
        let (covered, rest) = bytes.split_at_checked(HEADER + length as usize).ok_or(FrameError::Truncated)?;
        let (checksum, rest) = rest.split_first_chunk().ok_or(FrameError::Truncated)?;
        if xxh3_64(covered) != u64::from_le_bytes(*checksum) {
            return Err(FrameError::Checksum);
        }
        let header = Header { kind, flags, id: word(head, 1), trace: TraceId(word(head, 2)) };
        Ok((Self { header, payload: &covered[HEADER..] }, rest))
    }
}

#[inline]
pub(crate) fn length_of(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

#[inline]
fn word(head: &[u8; HEADER], place: usize) -> u64 {
    u64::from_le_bytes(head.as_chunks().0[place])
}
