//! The two halves of a link: frames read in batches, and an outbox that is written in batches.
//!
//! Sending never waits. Memory is set aside only for bytes that have come, and is counted against a [`Budget`].

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, mem};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::frame::{OVERHEAD, length_of};
use crate::limits::{MAX_DATAGRAM, MAX_PAYLOAD, MAX_QUEUE, MAX_STALL, SMALL_BUFFER};
use crate::{Code, Fault, Flags, Frame, FrameError, Header, Kind, TraceId};

/// Bytes that several buffers share.
#[derive(Clone)]
pub(crate) struct Budget(Arc<AtomicUsize>);

/// A share of a budget, which goes back when this is dropped.
pub(crate) struct Share {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(bytes: usize) -> Self {
        Self(Arc::new(bytes.into()))
    }

    pub(crate) fn nothing(&self) -> Share {
        Share { budget: self.clone(), bytes: 0 }
    }

    pub(crate) fn take(&self, bytes: usize) -> Option<Share> {
        let mut share = self.nothing();
        share.resize(bytes).then_some(share)
    }
}

impl Share {
    /// Makes it `bytes`, if there is room. Shrinking always works.
    fn resize(&mut self, bytes: usize) -> bool {
        let change = |left: usize| (left + self.bytes).checked_sub(bytes);
        let fits = bytes == self.bytes || self.budget.0.try_update(Relaxed, Relaxed, change).is_ok();
        if fits {
            self.bytes = bytes;
        }
        fits
    }

    /// The same for a link's buffer, whose first bytes are free.
    fn cover(&mut self, buffered: usize) -> bool {
        self.resize(buffered.saturating_sub(SMALL_BUFFER))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}

struct Queue {
    state: Mutex<Queued>,
    ready: Notify,
}

struct Queued {
    frames: Vec<u8>,
    /// Bytes in the batch that is being written.
    writing: usize,
    share: Share,
    is_closed: bool,
}

enum Way {
    Queue(Arc<Queue>),
    Datagram(Arc<UdpSocket>, SocketAddr),
    /// Straight into a hub of this process.
    Direct(Box<dyn Fn(Frame<'_>) + Send + Sync>),
}

impl Drop for Way {
    fn drop(&mut self) {
        if let Self::Queue(queue) = self {
            queue.state.lock().is_closed = true;
            queue.ready.notify_one();
        }
    }
}

/// Where a link's frames go. Whatever owes the link an answer holds a clone, and the link is closed after the last.
#[derive(Clone)]
pub(crate) struct Outbox(Arc<Way>);

/// The end of an outbox that is written to the link.
pub(crate) struct Drain(Arc<Queue>);

impl Outbox {
    pub(crate) fn queued(budget: &Budget) -> (Self, Drain) {
        let state = Queued { frames: Vec::new(), writing: 0, share: budget.nothing(), is_closed: false };
        let queue = Arc::new(Queue { state: Mutex::new(state), ready: Notify::new() });
        (Self(Arc::new(Way::Queue(queue.clone()))), Drain(queue))
    }

    pub(crate) fn datagrams(socket: Arc<UdpSocket>, to: SocketAddr) -> Self {
        Self(Arc::new(Way::Datagram(socket, to)))
    }

    pub(crate) fn direct(take: impl Fn(Frame<'_>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(Way::Direct(Box::new(take))))
    }

    pub(crate) fn holders(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    /// Whether the local socket at the other end has been closed, which shows in that its address is free.
    pub(crate) fn is_deserted(&self) -> bool {
        matches!(&*self.0, Way::Datagram(_, address) if UdpSocket::bind(address).is_ok())
    }

    pub(crate) fn send(&self, header: Header, parts: &[&[u8]]) -> Result<(), Fault> {
        let length = OVERHEAD + length_of(parts);
        match &*self.0 {
            Way::Queue(queue) => {
                let mut state = queue.state.lock();
                let (was_empty, total) = (state.frames.is_empty(), state.frames.len() + state.writing + length);
                if state.is_closed {
                    return Err(Fault::new(Code::UNREACHABLE, "the link has ended"));
                }
                // Data leaves some room, for the errors that say that there is none.
                let limit = if header.kind == Kind::ERROR { MAX_QUEUE + SMALL_BUFFER } else { MAX_QUEUE };
                if total > limit || !state.share.cover(total) {
                    return Err(Fault::new(Code::BUSY, "too much is waiting to be sent; try again later"));
                }
                header.encode(parts, &mut state.frames)?;
                drop(state);
                if was_empty {
                    queue.ready.notify_one();
                }
                Ok(())
            }
            Way::Direct(_) if length_of(parts) > MAX_PAYLOAD => {
                Err(FrameError::TooLarge(length_of(parts) as u64).into())
            }
            Way::Direct(take) => {
                match parts {
                    [payload] => take(Frame { header, payload }),
                    _ => take(Frame { header, payload: &parts.concat() }),
                }
                Ok(())
            }
            Way::Datagram(..) if length > MAX_DATAGRAM => Err(Fault::new(
                Code::TOO_LARGE,
                format_args!("a frame of {length} bytes does not fit in a datagram, which holds {MAX_DATAGRAM}"),
            )),
            Way::Datagram(socket, address) => {
                let mut datagram = Vec::new();
                header.encode(parts, &mut datagram)?;
                socket.send_to(&datagram, address).map(drop).map_err(|why| Fault::new(Code::BUSY, why))
            }
        }
    }

    /// Acknowledges a frame, if it asks for that.
    pub(crate) fn acknowledge(&self, request: Header) {
        if request.flags.has(Flags::REQUIRES_ACK) {
            _ = self.send(request.answer(Kind::ACK), &[]);
        }
    }

    pub(crate) fn refuse(&self, request: Header, fault: &Fault) {
        _ = self.send(request.answer(Kind::ERROR), &[&fault.to_json()]);
    }
}

impl Drain {
    /// Puts all that waits in the place of the last batch, and says whether the outbox is closed.
    fn refill(&self, batch: &mut Vec<u8>) -> bool {
        batch.clear();
        batch.shrink_to(SMALL_BUFFER);
        let state = &mut *self.0.state.lock();
        mem::swap(&mut state.frames, batch);
        state.writing = batch.len();
        state.share.cover(state.writing);
        state.is_closed
    }

    /// Hands each batch to a reader in this process, until the outbox is closed and empty.
    pub(crate) async fn hand_to(self, mut take: impl FnMut(&mut Frames<'_>)) {
        let mut batch = Vec::new();
        loop {
            match (self.refill(&mut batch), &batch[..]) {
                (true, []) => return,
                (false, []) => self.0.ready.notified().await,
                (_, rest) => take(&mut Frames { rest, stop: FrameError::Truncated }),
            }
            tokio::task::consume_budget().await;
        }
    }

    /// Writes until the outbox is closed and empty. With `keep_alive`, a pause that long is filled by an Ack of id 0.
    pub(crate) async fn write_to(
        self,
        mut to: impl AsyncWrite + Unpin,
        keep_alive: Option<Duration>,
    ) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            let is_closed = self.refill(&mut batch);
            if batch.is_empty() {
                if is_closed {
                    return timeout(MAX_STALL, to.shutdown()).await?;
                }
                if within(keep_alive, self.0.ready.notified()).await.is_ok() {
                    continue;
                }
                _ = Header { kind: Kind::ACK, flags: Flags::NONE, id: 0, trace: TraceId(0) }.encode(&[], &mut batch);
            }
            for piece in batch.chunks(SMALL_BUFFER) {
                timeout(MAX_STALL, to.write_all(piece)).await??;
            }
            timeout(MAX_STALL, to.flush()).await??;
        }
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        let state = &mut *self.0.state.lock();
        (state.frames, state.is_closed) = (Vec::new(), true);
        state.share.resize(0);
    }
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> io::Result<T> {
    match limit {
        Some(limit) => Ok(timeout(limit, work).await?),
        None => Ok(work.await),
    }
}

/// The whole frames in a buffer. They end before the first that is cut short or wrong.
pub(crate) struct Frames<'a> {
    rest: &'a [u8],
    stop: FrameError,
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

/// Hands each batch of frames to `take`, until the link ends or is silent for longer than `patience`.
pub(crate) async fn read_frames(
    mut from: impl AsyncRead + Unpin,
    budget: &Budget,
    patience: Option<Duration>,
    mut take: impl FnMut(&mut Frames<'_>),
) -> Result<(), Broken> {
    let (mut buffer, mut share) = (Vec::new(), budget.nothing());
    loop {
        buffer.reserve(SMALL_BUFFER / 2);
        let limit = patience.or((!buffer.is_empty()).then_some(MAX_STALL));
        let read = within(limit, from.read_buf(&mut buffer)).await.flatten();
        let lost = |why| Fault::new(Code::UNREACHABLE, format_args!("the link was lost: {why}"));
        let read = read.map_err(|why| Broken { fault: lost(why), blamed: None })?;
        let mut frames = Frames { rest: &buffer, stop: FrameError::Truncated };
        take(&mut frames);
        let Frames { rest, stop } = frames;
        let fault = match stop {
            _ if read == 0 && rest.is_empty() => return Ok(()),
            FrameError::Truncated if read > 0 && share.cover(rest.len()) => {
                let used = buffer.len() - rest.len();
                if used > 0 {
                    buffer.drain(..used);
                    buffer.shrink_to(2 * SMALL_BUFFER);
                }
                continue;
            }
            FrameError::Truncated if read > 0 => Fault::new(Code::BUSY, "there is no room for so large a frame now"),
            error => error.into(),
        };
        let unnamed = Header { kind: Kind::ERROR, flags: Flags::NONE, id: 0, trace: TraceId(0) };
        return Err(Broken { fault, blamed: Some(Header::of_complaint(rest).unwrap_or(unnamed)) });
    }
}
