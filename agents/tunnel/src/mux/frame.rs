//! A frame is a kind, a substream's id and the payload's length, in 1, 4 and 4 bytes, and then the payload.

use std::io::{self, ErrorKind};

use animesh_guard::printable;
use bytes::Bytes;

use crate::limits::MAX_REASON;

/// Bytes before the payload.
pub const HEADER: usize = 9;
/// The id of a reset that ends the whole session.
pub(super) const SESSION: u32 = 0;

/// The kinds of error that cross the wire, by their codes. Any other is sent as the first.
const KINDS: [ErrorKind; 7] = [
    ErrorKind::ConnectionReset,
    ErrorKind::PermissionDenied,
    ErrorKind::TimedOut,
    ErrorKind::ConnectionRefused,
    ErrorKind::ConnectionAborted,
    ErrorKind::Other,
    ErrorKind::BrokenPipe,
];

/// Why a substream or a session has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reason(ErrorKind, String);

impl Reason {
    /// A reason of this kind, in these words.
    pub fn new(kind: ErrorKind, why: impl Into<String>) -> Self {
        let mut why = why.into();
        why.truncate(why.floor_char_boundary(MAX_REASON));
        Self(kind, why)
    }

    /// Its code, and then its words.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&[KINDS.iter().position(|&kind| kind == self.0).unwrap_or(0) as u8], self.1.as_bytes()].concat()
    }

    /// The other end's words are made printable.
    pub fn read(bytes: &[u8]) -> Self {
        let (&code, why) = bytes.split_first().unwrap_or((&0, &[]));
        let why = String::from_utf8_lossy(&why[..why.len().min(MAX_REASON)]);
        Self::new(*KINDS.get(usize::from(code)).unwrap_or(&KINDS[0]), printable(&why))
    }
}

impl From<&io::Error> for Reason {
    fn from(error: &io::Error) -> Self {
        Self::new(error.kind(), error.to_string())
    }
}

impl From<&Reason> for io::Error {
    fn from(Reason(kind, why): &Reason) -> Self {
        Self::new(*kind, why.as_str())
    }
}

/// What is said of one substream.
#[derive(Debug)]
pub enum Frame {
    /// It begins, with a few bytes for whoever accepts it.
    Open(Bytes),
    /// Its next bytes.
    Data(Bytes),
    /// Send so many more.
    Credit(u32),
    /// I have more to send, and no credit.
    Blocked,
    /// I have sent all.
    Finish,
    /// I send and read no more.
    Reset(Reason),
}

/// The start of a frame.
pub struct Header {
    pub(super) kind: u8,
    /// The substream.
    pub id: u32,
    /// Bytes in the payload.
    pub length: usize,
}

impl Header {
    pub(super) const DATA: u8 = 1;

    /// Any nine bytes are a header.
    pub fn read([kind, a, b, c, d, length @ ..]: [u8; HEADER]) -> Self {
        Self { kind, id: u32::from_be_bytes([a, b, c, d]), length: u32::from_be_bytes(length) as usize }
    }

    pub(super) fn to_bytes(&self) -> [u8; HEADER] {
        let ([a, b, c, d], [e, f, g, h]) = (self.id.to_be_bytes(), (self.length as u32).to_be_bytes());
        [self.kind, a, b, c, d, e, f, g, h]
    }

    /// The frame, or `None` for one that we do not know, which is ignored.
    pub fn with(&self, payload: Bytes) -> Option<Frame> {
        Some(match self.kind {
            0 => Frame::Open(payload),
            Self::DATA => Frame::Data(payload),
            2 => Frame::Credit(u32::from_be_bytes(*payload.first_chunk()?)),
            3 => Frame::Blocked,
            4 => Frame::Finish,
            5 => Frame::Reset(Reason::read(&payload)),
            _ => return None,
        })
    }
}

impl Frame {
    pub(super) fn write(&self, id: u32, out: &mut Vec<u8>) {
        let (kind, payload): (u8, &[u8]) = match self {
            Self::Open(head) => (0, head),
            Self::Data(data) => (Header::DATA, data),
            Self::Credit(bytes) => (2, &bytes.to_be_bytes()),
            Self::Blocked => (3, &[]),
            Self::Finish => (4, &[]),
            Self::Reset(reason) => (5, &reason.to_bytes()),
        };
        out.extend(Header { kind, id, length: payload.len() }.to_bytes());
        out.extend(payload);
    }
}
