//! The ids that a routed payload starts with, and zstd.
//!
//! A hub reads those ids and no further, also of a compressed payload.

use std::borrow::Cow;
use std::io::{self, Read};
use std::time::Duration;

use uuid::Uuid;

use crate::limits::{DEFAULT_TIMEOUT, MAX_PAYLOAD, MAX_TIMEOUT};
use crate::{Code, Fault, Frame, Kind};

/// Which ends of a stream may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The opener alone.
    OneWay = 1,
    /// Both.
    BothWays = 2,
}

/// The fields in front of a frame's data.
#[derive(Clone, Copy)]
pub(crate) enum Prefix {
    Call {
        target: Uuid,
        timeout: Duration,
    },
    /// An Event, or a custom type.
    Event {
        target: Uuid,
    },
    Open {
        stream: Uuid,
        target: Uuid,
        direction: Direction,
    },
    /// A StreamChunk or a StreamClose.
    Piece {
        stream: Uuid,
    },
}

impl Prefix {
    /// Their length and their names.
    fn layout(kind: Kind) -> (usize, &'static str) {
        match kind {
            Kind::CALL => (20, "a 16-byte agent id and a u32 timeout"),
            Kind::STREAM_OPEN => (33, "a 16-byte stream id, a 16-byte agent id and a type of 1 or 2"),
            Kind::STREAM_CHUNK | Kind::STREAM_CLOSE => (16, "a 16-byte stream id"),
            _ => (16, "a 16-byte agent id"),
        }
    }

    /// The fields of an unpacked payload, and the data behind them.
    pub(crate) fn split(kind: Kind, payload: &[u8]) -> Result<(Self, &[u8]), Fault> {
        let mut fields = Fields(payload);
        let mut read = || {
            let id = fields.id()?;
            Some(match kind {
                Kind::CALL => match u32::from_le_bytes(fields.array()?) {
                    0 => Self::Call { target: id, timeout: DEFAULT_TIMEOUT },
                    seconds => Self::Call { target: id, timeout: Duration::from_secs(seconds.into()).min(MAX_TIMEOUT) },
                },
                Kind::STREAM_OPEN => match (fields.id()?, fields.array()?) {
                    (target, [1]) => Self::Open { stream: id, target, direction: Direction::OneWay },
                    (target, [2]) => Self::Open { stream: id, target, direction: Direction::BothWays },
                    _ => return None,
                },
                Kind::STREAM_CHUNK | Kind::STREAM_CLOSE => Self::Piece { stream: id },
                _ => Self::Event { target: id },
            })
        };
        let wrong = || Fault::new(Code::BAD_PAYLOAD, format_args!("{kind:?} starts with {}", Self::layout(kind).1));
        Ok((read().ok_or_else(wrong)?, fields.0))
    }

    pub(crate) fn of(frame: Frame<'_>) -> Result<Self, Fault> {
        let kind = frame.header.kind;
        Ok(Self::split(kind, &frame.unpack_start(Self::layout(kind).0)?)?.0)
    }
}

impl<'a> Frame<'a> {
    /// The payload, decompressed if need be, which must not be longer than `limit`.
    pub fn unpack(self, limit: usize) -> Result<Cow<'a, [u8]>, Fault> {
        let payload = self.unpack_start(limit.saturating_add(1))?;
        if payload.len() > limit {
            return Err(Fault::new(Code::TOO_LARGE, format_args!("the payload is over the limit of {limit} bytes")));
        }
        Ok(payload)
    }

    fn unpack_start(self, length: usize) -> Result<Cow<'a, [u8]>, Fault> {
        if !self.header.flags.is_packed() {
            return Ok(self.payload.into());
        }
        let unpack = || {
            let (mut decoder, mut start) = (zstd::Decoder::with_buffer(self.payload)?, Vec::new());
            decoder.window_log_max(MAX_PAYLOAD.ilog2())?;
            decoder.take(length as u64).read_to_end(&mut start)?;
            io::Result::Ok(start.into())
        };
        unpack().map_err(|why| Fault::new(Code::BAD_PAYLOAD, format_args!("the payload is not zstd: {why}")))
    }
}

pub(crate) fn pack(parts: &[&[u8]]) -> Result<Vec<u8>, Fault> {
    zstd::bulk::compress(&parts.concat(), 1).map_err(|why| Fault::new(Code::FAILED, why))
}

/// What is left to read of a binary payload.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl Fields<'_> {
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub(crate) fn id(&mut self) -> Option<Uuid> {
        self.array().map(Uuid::from_bytes)
    }

    pub(crate) fn number(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(crate) fn text(&mut self) -> Option<String> {
        let length = usize::from(self.number()?);
        String::from_utf8(self.0.split_off(..length)?.into()).ok()
    }
}
