//! Cuts a byte stream into frames, where they lie.

use std::time::Duration;

use animesh_guard::{Budget, Reservation};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{BULK, Carrier, LARGE_BUFFER, cover, crowded_out, lost, within};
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

/// Why a link is no longer read, short of its proper end.
pub(crate) struct Broken {
    pub(crate) fault: Fault,
    /// The frame to complain about, if the other end is to blame.
    pub(crate) blamed: Option<Header>,
}

impl Broken {
    fn by(bytes: &[u8], fault: Fault) -> Self {
        Self { fault, blamed: Some(Header::of_complaint(bytes).unwrap_or(Header::unasked(Kind::ERROR))) }
    }
}

/// Hands each batch of frames to `take`, until the link ends or is silent for longer than `patience`.
pub(crate) async fn read_frames(
    from: impl AsyncRead + Unpin,
    budget: &Budget,
    carrier: &dyn Carrier,
    patience: Option<Duration>,
    take: impl FnMut(&mut Frames<'_>),
) -> Result<(), Broken> {
    let (mut buffer, claim) = (Vec::new(), budget.claim(carrier.address()));
    let outcome = claim.hold(read_into(&mut buffer, from, &claim, carrier, patience, take)).await;
    outcome.unwrap_or_else(|| Err(Broken::by(&buffer, crowded_out())))
}

async fn read_into(
    buffer: &mut Vec<u8>,
    mut from: impl AsyncRead + Unpin,
    claim: &Reservation,
    carrier: &dyn Carrier,
    patience: Option<Duration>,
    mut take: impl FnMut(&mut Frames<'_>),
) -> Result<(), Broken> {
    let (mut claimed, mut is_wide) = (0, false);
    loop {
        buffer.reserve(if is_wide { LARGE_BUFFER / 2 } else { BULK });
        let limit = patience.or((!buffer.is_empty()).then_some(MAX_STALL));
        let read = within(limit, from.read_buf(buffer)).await.flatten();
        let read = read.map_err(|why| Broken { fault: lost(why), blamed: None })?;
        is_wide = is_wide || (buffer.len() >= BULK && carrier.widen());
        let mut frames = Frames::of(buffer);
        take(&mut frames);
        let used = match frames {
            Frames { rest: [], .. } if read == 0 => return Ok(()),
            Frames { rest, stop: FrameError::Truncated } if read > 0 => buffer.len() - rest.len(),
            Frames { rest, stop } => return Err(Broken::by(rest, stop.into())),
        };
        if used > 0 {
            buffer.drain(..used);
            buffer.shrink_to(if is_wide { 2 * LARGE_BUFFER } else { SMALL_BUFFER });
            // The next frame's claim is a new one, however busy the link is.
            cover(claim, &mut claimed, 0);
        }
        cover(claim, &mut claimed, buffer.len());
    }
}
