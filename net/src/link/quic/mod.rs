//! QUIC: stream 0 both ways, and a one-way stream for each lane that is used.

mod socket;

use std::num::NonZeroU64;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use quinn::{Connecting, Connection, ConnectionError, ReadError, RecvStream, SendStream, WriteError};

pub(crate) use self::socket::QuicSocket;
use super::{End, Link, Slot};

/// Unread bytes that a peer may have on one stream. It fills 110 Mbit/s at 150 ms.
const STREAM_WINDOW: u32 = 2 << 20;
/// The same under a download cap, at least.
const MIN_STREAM_WINDOW: u32 = 64 * 1024;
/// Unread bytes that a READY peer may have on all streams. Two full ones leave as much again for blocks.
const RECEIVE_WINDOW: u32 = 3 * STREAM_WINDOW;
/// The same before READY: the handshake, and the first flight after it.
const STRANGER_WINDOW: u32 = 64 * 1024;
/// Bounds on the bytes that quinn holds for a peer until they are acknowledged. Between them it is given twice its
/// congestion window, so that a backlog stays in the lanes, where it is shared between peers and can be seen.
const MIN_SEND_WINDOW: u64 = 256 * 1024;
const MAX_SEND_WINDOW: u64 = 4 << 20;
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
}

impl QuicLink {
    /// Completes a connection that we dialled.
    pub(crate) async fn dialed(connecting: Connecting) -> Result<Box<Self>, End> {
        let connection = connecting.await?;
        let control = connection.open_bi().await?;
        Ok(Self::new(connection, control))
    }

    /// Completes a connection that the peer dialled.
    pub(crate) async fn accepted(connecting: Connecting) -> Result<Box<Self>, End> {
        let connection = connecting.await?;
        let control = connection.accept_bi().await?;
        Ok(Self::new(connection, control))
    }

    pub(crate) fn new(connection: Connection, (send, receive): (SendStream, RecvStream)) -> Box<Self> {
        let _ = send.set_priority(URGENT);
        let (sending, receiving) = (vec![send], vec![Some(receive)]);
        Box::new(Self {
            connection,
            sending,
            receiving,
            next_stream: None,
            delivered: None,
            send_window: MIN_SEND_WINDOW,
        })
    }

    fn follow_congestion_window(&mut self) {
        let wanted = self.connection.stats().path.cwnd.saturating_mul(2).clamp(MIN_SEND_WINDOW, MAX_SEND_WINDOW);
        if wanted.abs_diff(self.send_window) > self.send_window / 8 {
            self.send_window = wanted;
            self.connection.set_send_window(wanted);
        }
    }
}

impl Link for QuicLink {
    fn poll_read(&mut self, cx: &mut Context<'_>, slot: Slot, buffer: &mut [u8]) -> Poll<Result<usize, End>> {
        let Some(stream) = &mut self.receiving[slot.0] else { return Poll::Ready(Err(End::Finished)) };
        Poll::Ready(match ready!(stream.poll_read(cx, buffer)) {
            Ok(0) => Err(End::Finished),
            Ok(read) => Ok(read),
            Err(ReadError::Reset(_)) => Err(End::Reset),
            Err(ReadError::ConnectionLost(error)) => Err(error.into()),
            Err(error) => Err(End::Lost(error.to_string())),
        })
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, slot: Slot, bytes: &mut Bytes) -> Poll<Result<(), End>> {
        while !bytes.is_empty() {
            // The waker stays with the stream, so the future need not be kept.
            let written = pin!(self.sending[slot.0].write_chunks(std::slice::from_mut(bytes))).poll(cx);
            if written.is_pending() {
                self.follow_congestion_window();
            }
            ready!(written).map_err(|error| match error {
                WriteError::Stopped(_) => End::Reset,
                WriteError::ConnectionLost(error) => error.into(),
                error => End::Lost(error.to_string()),
            })?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let control = &mut self.sending[Slot::CONTROL.0];
        let delivered = self.delivered.get_or_insert_with(|| {
            let _ = control.finish();
            control.stopped().map(drop).boxed()
        });
        delivered.poll_unpin(cx)
    }

    fn open(&mut self, urgent: bool) -> Option<Slot> {
        let stream = self.connection.open_uni().now_or_never()?.ok()?;
        let _ = stream.set_priority(if urgent { URGENT } else { 0 });
        self.sending.push(stream);
        Some(Slot(self.sending.len() - 1))
    }

    fn accept(&mut self, cx: &mut Context<'_>) -> Option<Slot> {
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
        Some(Slot(free))
    }

    fn forget(&mut self, slot: Slot) {
        self.receiving[slot.0] = None;
    }

    fn widen(&mut self) {
        self.connection.set_receive_window(RECEIVE_WINDOW.into());
    }
}

impl Drop for QuicLink {
    /// Closes before the streams are dropped, which the peer would take for resets.
    fn drop(&mut self) {
        self.connection.close(0u32.into(), b"");
    }
}

impl From<ConnectionError> for End {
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
