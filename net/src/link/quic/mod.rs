//! QUIC: stream 0 both ways, and a one-way stream for each lane that is used.

mod drain;
mod rebinding;
mod socket;

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use quinn::{Connection, ConnectionError, ReadError, RecvStream, SendStream, WriteError};

use self::drain::DrainGuard;
pub(crate) use self::drain::QuicLimits;
use self::rebinding::Watch;
pub(crate) use self::socket::{KEEP_ALIVE, QuicSocket};
pub use self::socket::{UDP_BUFFER, udp_buffer};
use super::{Link, PathStats, StreamError, StreamIndex};
use crate::limits::{MAX_STREAMS, NARROW_WINDOW, STREAM_WINDOW, WIDE_RECEIVE_WINDOW, WIDE_SEND_WINDOW};

/// A stream's window under a download cap, at least.
const MIN_STREAM_WINDOW: u32 = 64 << 10;
/// The least that quinn may hold for a peer until it is acknowledged. Above it quinn is given twice its congestion
/// window, so that a backlog stays in the lanes, where it is shared between peers and can be seen.
const MIN_SEND_WINDOW: u64 = 256 << 10;
/// A peer that sends half a narrow window within this many round trips is busy enough for a wide one.
const BUSY_ROUND_TRIPS: u32 = 4;
/// A round trip counts as at least this, since a near peer waits for us to read more than for the path.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(10);
/// quinn's priorities are strict, and a sealed frame that it starved would look lost to the peer. So it is told only
/// which streams are urgent, and the writer ranks the others before it seals.
const URGENT: i32 = 1;

/// A window is read ahead of any cap, so under one it holds half a second's worth.
pub(super) fn stream_window(download_cap: Option<NonZeroU64>) -> u32 {
    download_cap
        .map_or(STREAM_WINDOW, |cap| (cap.get() / 2).clamp(MIN_STREAM_WINDOW.into(), STREAM_WINDOW.into()) as u32)
}

pub(crate) struct QuicLink {
    connection: Connection,
    sending: Vec<SendStream>,
    receiving: Vec<Option<RecvStream>>,
    next_stream: Option<BoxFuture<'static, Option<RecvStream>>>,
    /// Resolves when the peer has acknowledged all of stream 0.
    delivered: Option<BoxFuture<'static, ()>>,
    send_window: u64,
    /// The bytes that have been read since a moment.
    read: (usize, Instant),
    guard: DrainGuard,
    /// There if we dialled.
    watch: Option<Watch>,
}

impl QuicLink {
    pub(crate) fn new(
        connection: Connection,
        (send, receive): (SendStream, RecvStream),
        guard: DrainGuard,
    ) -> Box<Self> {
        let _ = send.set_priority(URGENT);
        let (sending, receiving) = (vec![send], vec![Some(receive)]);
        Box::new(Self {
            connection,
            sending,
            receiving,
            next_stream: None,
            delivered: None,
            send_window: MIN_SEND_WINDOW,
            read: (0, Instant::now()),
            guard,
            watch: None,
        })
    }

    /// Whether the windows are wide, or could be made so now.
    fn try_widen(&mut self) -> bool {
        if !self.guard.is_wide() && self.guard.try_widen() {
            self.connection.set_receive_window(WIDE_RECEIVE_WINDOW.into());
        }
        self.guard.is_wide()
    }

    fn count_read(&mut self, bytes: usize) {
        self.read.0 += bytes;
        if self.read.0 >= NARROW_WINDOW as usize / 2 {
            let (_, since) = std::mem::replace(&mut self.read, (0, Instant::now()));
            if !self.guard.is_wide() && since.elapsed() <= BUSY_ROUND_TRIPS * self.connection.rtt().max(MIN_ROUND_TRIP)
            {
                self.try_widen();
            }
        }
    }

    fn follow_congestion_window(&mut self) {
        let mut wanted = self.connection.stats().path.cwnd.saturating_mul(2).clamp(MIN_SEND_WINDOW, WIDE_SEND_WINDOW);
        if wanted > NARROW_WINDOW.into() && !self.try_widen() {
            wanted = NARROW_WINDOW.into();
        }
        if wanted.abs_diff(self.send_window) > self.send_window / 8 {
            self.send_window = wanted;
            self.connection.set_send_window(wanted);
        }
    }
}

impl Link for QuicLink {
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        slot: StreamIndex,
        buffer: &mut [u8],
    ) -> Poll<Result<usize, StreamError>> {
        let Some(stream) = &mut self.receiving[slot.0] else { return Poll::Ready(Err(StreamError::Finished)) };
        Poll::Ready(match ready!(stream.poll_read(cx, buffer)) {
            Ok(0) => Err(StreamError::Finished),
            Ok(read) => {
                self.count_read(read);
                Ok(read)
            }
            Err(ReadError::Reset(_)) => Err(StreamError::Reset),
            Err(ReadError::ConnectionLost(error)) => Err(error.into()),
            Err(error) => Err(StreamError::Lost(error.to_string())),
        })
    }

    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slot: StreamIndex,
        bytes: &mut Bytes,
    ) -> Poll<Result<(), StreamError>> {
        while !bytes.is_empty() {
            // The waker stays with the stream, so the future need not be kept.
            let written = pin!(self.sending[slot.0].write_chunks(std::slice::from_mut(bytes))).poll(cx);
            if written.is_pending() {
                self.follow_congestion_window();
            }
            ready!(written).map_err(|error| match error {
                WriteError::Stopped(_) => StreamError::Reset,
                WriteError::ConnectionLost(error) => error.into(),
                error => StreamError::Lost(error.to_string()),
            })?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let control = &mut self.sending[StreamIndex::CONTROL.0];
        let delivered = self.delivered.get_or_insert_with(|| {
            let _ = control.finish();
            control.stopped().map(drop).boxed()
        });
        delivered.poll_unpin(cx)
    }

    fn open(&mut self, urgent: bool) -> Option<StreamIndex> {
        let stream = self.connection.open_uni().now_or_never()?.ok()?;
        let _ = stream.set_priority(if urgent { URGENT } else { 0 });
        self.sending.push(stream);
        Some(StreamIndex(self.sending.len() - 1))
    }

    fn accept(&mut self, cx: &mut Context<'_>) -> Option<StreamIndex> {
        let next = self.next_stream.get_or_insert_with(|| {
            let connection = self.connection.clone();
            async move { connection.accept_uni().await.ok() }.boxed()
        });
        let Poll::Ready(stream) = next.poll_unpin(cx) else { return None };
        self.next_stream = None;
        let free = self.receiving.iter().position(Option::is_none).unwrap_or_else(|| {
            self.receiving.push(None);
            self.receiving.len() - 1
        });
        self.receiving[free] = Some(stream?);
        Some(StreamIndex(free))
    }

    fn forget(&mut self, slot: StreamIndex) {
        self.receiving[slot.0] = None;
    }

    fn on_ready(&mut self) {
        self.connection.set_receive_window(NARROW_WINDOW.into());
        self.connection.set_max_concurrent_uni_streams(MAX_STREAMS.into());
    }

    fn remote(&self) -> Option<SocketAddr> {
        Some(self.connection.remote_address())
    }

    fn path_stats(&self) -> Option<PathStats> {
        let (stats, moved_to) = (self.connection.stats(), self.watch.as_ref().and_then(Watch::moved_to));
        Some(PathStats { received: stats.udp_rx.datagrams, rtt: stats.path.rtt, moved_to })
    }
}

impl Drop for QuicLink {
    /// Closes before the streams are dropped, which the peer would take for resets.
    fn drop(&mut self) {
        self.connection.close(0u32.into(), b"");
    }
}

impl From<ConnectionError> for StreamError {
    /// The peer's own words in a close are left out: they are neither authenticated nor fit for a terminal.
    fn from(error: ConnectionError) -> Self {
        Self::Lost(match error {
            ConnectionError::ApplicationClosed(_) => return Self::Finished,
            ConnectionError::ConnectionClosed(close) => format!("the peer's QUIC stack said: {}", close.error_code),
            ConnectionError::Reset => "the peer has restarted".into(),
            error => error.to_string(),
        })
    }
}
