//! Where a session's frames go: a bounded queue that is written in batches, a local socket, or a hub of this process.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{io, mem};

use animesh_guard::{Budget, Reservation};
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{BULK, Frames, LARGE_BUFFER, Transport, Writer, cover, evicted, within};
use crate::frame::{OVERHEAD, length_of};
use crate::limits::{MAX_DATAGRAM, MAX_PAYLOAD, MAX_QUEUE, MAX_STALL};
use crate::{Code, Fault, Flags, Frame, FrameError, Header, Kind, payload};

struct Queue {
    state: Mutex<Queued>,
    ready: Notify,
    claim: Reservation,
}

#[derive(Default)]
struct Queued {
    frames: Vec<u8>,
    /// Bytes in the batch that is being written.
    writing: usize,
    claimed: usize,
    is_closed: bool,
    /// The session's writer, while its task has nothing to write.
    idle_writer: Option<Box<dyn Writer>>,
}

impl Queued {
    /// Writes what the session takes without waiting, and says whether that was all. Its task meets any error again.
    fn write_at_once(&mut self) -> bool {
        let (Some(writer), cx) = (&mut self.idle_writer, &mut Context::from_waker(Waker::noop())) else { return false };
        let Poll::Ready(Ok(written)) = Pin::new(&mut *writer).poll_write(cx, &self.frames) else { return false };
        self.frames.drain(..written);
        self.frames.is_empty() && matches!(Pin::new(writer).poll_flush(cx), Poll::Ready(Ok(())))
    }
}

/// Whether more frames are likely to follow one that is sent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flush {
    /// They are: it waits for the session's task, which writes them all together.
    Batched,
    /// They are not: its sender writes it if the session is idle, which saves waking that task.
    AtOnce,
}

impl Flush {
    pub(crate) fn at_once_if(is_alone: bool) -> Self {
        if is_alone { Self::AtOnce } else { Self::Batched }
    }
}

enum Sink {
    Queue(Arc<Queue>),
    Datagram(Arc<UdpSocket>, SocketAddr),
    /// Straight into a hub of this process.
    Direct(Box<dyn Fn(Frame<'_>) + Send + Sync>),
}

impl Drop for Sink {
    fn drop(&mut self) {
        if let Self::Queue(queue) = self {
            queue.state.lock().is_closed = true;
            queue.ready.notify_one();
        }
    }
}

/// Where a session's frames go. Whatever owes the session an answer holds a clone, and the session is closed after the
/// last.
#[derive(Clone)]
pub(crate) struct Outbox(Arc<Sink>);

/// The end of an outbox that is written to the session.
pub(crate) struct Drain(Arc<Queue>);

impl Outbox {
    pub(crate) fn queued(budget: &Budget, to: Option<IpAddr>) -> (Self, Drain) {
        let queue = Arc::new(Queue { state: Mutex::default(), ready: Notify::new(), claim: budget.reserve(to) });
        (Self(Arc::new(Sink::Queue(queue.clone()))), Drain(queue))
    }

    pub(crate) fn datagrams(socket: Arc<UdpSocket>, to: SocketAddr) -> Self {
        Self(Arc::new(Sink::Datagram(socket, to)))
    }

    pub(crate) fn direct(take: impl Fn(Frame<'_>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(Sink::Direct(Box::new(take))))
    }

    pub(crate) fn holders(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    pub(crate) fn send(&self, header: Header, parts: &[&[u8]]) -> Result<(), Fault> {
        self.send_at(Flush::Batched, header, parts)
    }

    /// Compresses the payload first, if the header's flags say so.
    pub(crate) fn pack_and_send(&self, flush: Flush, header: Header, parts: &[&[u8]]) -> Result<(), Fault> {
        match header.flags.is_packed() {
            true => self.send_at(flush, header, &[&payload::pack(parts)?]),
            false => self.send_at(flush, header, parts),
        }
    }

    pub(crate) fn send_at(&self, flush: Flush, header: Header, parts: &[&[u8]]) -> Result<(), Fault> {
        let length = OVERHEAD + length_of(parts);
        match &*self.0 {
            Sink::Queue(queue) => {
                let mut state = queue.state.lock();
                let (was_empty, total) = (state.frames.is_empty(), state.frames.len() + state.writing + length);
                if state.is_closed {
                    return Err(Fault::new(Code::UNREACHABLE, "the session has ended"));
                }
                // Data leaves some room, for the errors that say that there is none.
                let limit = if header.kind == Kind::ERROR { MAX_QUEUE + LARGE_BUFFER } else { MAX_QUEUE };
                if total > limit {
                    return Err(Fault::new(Code::BUSY, "too much is waiting to be sent; try again later"));
                }
                header.encode(parts, &mut state.frames)?;
                cover(&queue.claim, &mut state.claimed, total);
                let is_written = flush == Flush::AtOnce && was_empty && length < BULK && state.write_at_once();
                drop(state);
                if was_empty && !is_written {
                    queue.ready.notify_one();
                }
                Ok(())
            }
            Sink::Direct(_) if length_of(parts) > MAX_PAYLOAD => {
                Err(FrameError::TooLarge(length_of(parts) as u64).into())
            }
            Sink::Direct(take) => {
                match parts {
                    [payload] => take(Frame { header, payload }),
                    _ => take(Frame { header, payload: &parts.concat() }),
                }
                Ok(())
            }
            Sink::Datagram(..) if length > MAX_DATAGRAM => Err(Fault::new(
                Code::TOO_LARGE,
                format_args!("a frame of {length} bytes does not fit in a datagram, which holds {MAX_DATAGRAM}"),
            )),
            Sink::Datagram(socket, address) => {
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
    fn refill(&self, batch: &mut Vec<u8>, is_wide: bool) -> bool {
        batch.clear();
        batch.shrink_to(if is_wide { LARGE_BUFFER } else { BULK });
        let state = &mut *self.0.state.lock();
        mem::swap(&mut state.frames, batch);
        state.writing = batch.len();
        // A session that has taken a whole batch starts a new claim, however busy it is.
        cover(&self.0.claim, &mut state.claimed, 0);
        cover(&self.0.claim, &mut state.claimed, state.writing);
        state.is_closed
    }

    /// Runs `work`, unless what waits here is evicted from the budget first.
    pub(crate) async fn hold<T>(&self, work: impl Future<Output = T>) -> Result<T, Fault> {
        self.0.claim.hold(work).await.ok_or_else(evicted)
    }

    /// Hands each batch to a reader in this process, until the outbox is closed and empty.
    pub(crate) async fn dispatch_to(self, mut take: impl FnMut(&mut Frames<'_>)) {
        let mut batch = Vec::new();
        loop {
            match (self.refill(&mut batch, true), &batch[..]) {
                (true, []) => return,
                (false, []) => self.0.ready.notified().await,
                (_, rest) => take(&mut Frames::of(rest)),
            }
            tokio::task::consume_budget().await;
        }
    }

    /// Writes until the outbox is closed and empty. With `keep_alive`, a pause that long is filled by an Ack of id 0.
    pub(crate) async fn write_to(
        self,
        to: impl Writer,
        transport: &dyn Transport,
        keep_alive: Option<Duration>,
    ) -> io::Result<()> {
        self.hold(self.write(Box::new(to), transport, keep_alive)).await.map_err(io::Error::other)?
    }

    /// Lends the writer to senders until there is work, and says whether that is to write frames.
    async fn rest(&self, writer: Box<dyn Writer>, keep_alive: Option<Duration>) -> (Box<dyn Writer>, bool) {
        self.0.state.lock().idle_writer = Some(writer);
        let is_overdue = within(keep_alive, self.0.ready.notified()).await.is_err();
        let mut state = self.0.state.lock();
        if is_overdue {
            _ = Header::unsolicited(Kind::ACK).encode(&[], &mut state.frames);
        }
        (state.idle_writer.take().expect("only its own task takes it"), !state.frames.is_empty())
    }

    async fn write(
        &self,
        mut to: Box<dyn Writer>,
        transport: &dyn Transport,
        keep_alive: Option<Duration>,
    ) -> io::Result<()> {
        let (mut batch, mut is_wide) = (Vec::new(), false);
        loop {
            let is_closed = self.refill(&mut batch, is_wide);
            is_wide = is_wide || (batch.len() >= BULK && transport.widen());
            if batch.is_empty() {
                if is_closed {
                    return timeout(MAX_STALL, to.shutdown()).await?;
                }
                let has_frames;
                (to, has_frames) = self.rest(to, keep_alive).await;
                // Without any, a sender may have left a flush to do.
                if has_frames {
                    continue;
                }
            }
            for piece in batch.chunks(LARGE_BUFFER) {
                timeout(MAX_STALL, to.write_all(piece)).await??;
            }
            timeout(MAX_STALL, to.flush()).await??;
        }
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        let state = &mut *self.0.state.lock();
        (state.frames, state.is_closed, state.idle_writer) = (Vec::new(), true, None);
        cover(&self.0.claim, &mut state.claimed, 0);
    }
}
