//! Cuts a byte stream into frames, where they lie.

use std::time::Duration;

use animesh_guard::{Budget, Reservation};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{BULK, LARGE_BUFFER, Transport, cover, evicted, lost, within};
use crate::limits::{MAX_STALL, SMALL_BUFFER};
use crate::{Fault, Frame, FrameError, Header, Kind};

/// The whole frames in a buffer. They end before the first that is cut short or wrong.
pub(crate) struct Frames<'a> {
    rest: &'a [u8],
    stop: FrameError,
}

impl<'a> Frames<'a> {
    pub(super) fn of(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, stop: FrameError::Truncated }
    }
}

impl<'a> Iterator for Frames<'a> {
    type Item = Frame<'a>;

    fn next(&mut self) -> Option<Frame<'a>> {
        let (frame, rest) = Frame::split(self.rest).map_err(|error| self.stop = error).ok()?;
        self.rest = rest;
        Some(frame)
    }
}

/// Why a session is no longer read, short of its proper end.
pub(crate) struct ReadFailure {
    pub(crate) fault: Fault,
    /// The frame to answer with an Error, if the other end is to blame.
    pub(crate) blamed: Option<Header>,
}

impl ReadFailure {
    fn by(bytes: &[u8], fault: Fault) -> Self {
        Self { fault, blamed: Some(Header::of_error(bytes).unwrap_or(Header::unsolicited(Kind::ERROR))) }
    }
}

/// Hands each batch of frames to `take`, until the session ends or is silent for longer than `timeout`.
pub(crate) async fn read_frames(
    from: impl AsyncRead + Unpin,
    budget: &Budget,
    transport: &dyn Transport,
    timeout: Option<Duration>,
    take: impl FnMut(&mut Frames<'_>),
) -> Result<(), ReadFailure> {
    let (mut buffer, claim) = (Vec::new(), budget.reserve(transport.address()));
    let outcome = claim.hold(read_into(&mut buffer, from, &claim, transport, timeout, take)).await;
    outcome.unwrap_or_else(|| Err(ReadFailure::by(&buffer, evicted())))
}

async fn read_into(
    buffer: &mut Vec<u8>,
    mut from: impl AsyncRead + Unpin,
    claim: &Reservation,
    transport: &dyn Transport,
    timeout: Option<Duration>,
    mut take: impl FnMut(&mut Frames<'_>),
) -> Result<(), ReadFailure> {
    let (mut claimed, mut is_wide) = (0, false);
    loop {
        buffer.reserve(if is_wide { LARGE_BUFFER / 2 } else { BULK });
        let limit = timeout.or((!buffer.is_empty()).then_some(MAX_STALL));
        let read = within(limit, from.read_buf(buffer)).await.flatten();
        let read = read.map_err(|why| ReadFailure { fault: lost(why), blamed: None })?;
        is_wide = is_wide || (buffer.len() >= BULK && transport.widen());
        let mut frames = Frames::of(buffer);
        take(&mut frames);
        let used = match frames {
            Frames { rest: [], .. } if read == 0 => return Ok(()),
            Frames { rest, stop: FrameError::Truncated } if read > 0 => buffer.len() - rest.len(),
            Frames { rest, stop } => return Err(ReadFailure::by(rest, stop.into())),
        };
        if used > 0 {
            buffer.drain(..used);
            buffer.shrink_to(if is_wide { 2 * LARGE_BUFFER } else { SMALL_BUFFER });
            // The next frame's claim is a new one, however busy the session is.
            cover(claim, &mut claimed, 0);
        }
        cover(claim, &mut claimed, buffer.len());
    }
}
