//! The user's end of a circuit.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use animesh_wire::NodeId;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::{oneshot, watch};

/// Bytes between a stream's user and its circuit's task, in each direction: two cells.
const BUFFER: usize = 64 * 1024;

/// A byte stream to another node, encrypted from end to end.
///
/// `shutdown` ends the writing half alone, and writing waits while the other side does not read. Reading ends cleanly
/// only when the other side has finished writing; if no path to it is left, reading fails with `ConnectionReset`.
/// Dropping it finishes the writing too, as for TCP. What was written is still delivered, while this node runs and the
/// other side goes on reading.
#[derive(Debug)]
pub struct Stream {
    pub(super) remote: NodeId,
    pub(super) pipe: DuplexStream,
    /// Set before the pipe is closed, if the other side has finished writing.
    pub(super) is_finished: Arc<AtomicBool>,
    pub(super) writing: Option<Writing>,
    pub(super) has_path: watch::Sender<bool>,
}

/// Held by a stream until its user has finished writing. From then on, the stream counts as undelivered until its
/// circuit drops the [`Undelivered`].
#[derive(Debug)]
pub(super) struct Writing {
    count: watch::Sender<()>,
    circuit: Option<oneshot::Sender<watch::Receiver<()>>>,
}

pub(super) type Undelivered = oneshot::Receiver<watch::Receiver<()>>;

impl Drop for Writing {
    fn drop(&mut self) {
        _ = self.circuit.take().map(|circuit| circuit.send(self.count.subscribe()));
    }
}

impl Stream {
    /// The node at the other end, as its handshake has proved.
    pub fn remote_id(&self) -> NodeId {
        self.remote
    }

    /// False while the circuit has lost its path and looks for another.
    #[doc(hidden)]
    pub fn has_path(&self) -> watch::Receiver<bool> {
        self.has_path.subscribe()
    }

    /// The two ends of one pipe.
    pub(super) fn pair(remote: NodeId, is_finished: bool) -> (Self, Self) {
        let ((near, far), is_finished) = (tokio::io::duplex(BUFFER), Arc::new(AtomicBool::new(is_finished)));
        let has_path = watch::Sender::new(true);
        let end =
            |pipe| Self { remote, pipe, is_finished: is_finished.clone(), writing: None, has_path: has_path.clone() };
        (end(near), end(far))
    }

    /// Has `count` include this stream, from the end of its writing until the result is dropped.
    pub(super) fn count_in(&mut self, count: &watch::Sender<()>) -> Undelivered {
        let (circuit, undelivered) = oneshot::channel();
        self.writing = Some(Writing { count: count.clone(), circuit: Some(circuit) });
        undelivered
    }
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        ready!(Pin::new(&mut self.pipe).poll_read(cx, buf))?;
        if room > 0 && buf.remaining() == room && !self.is_finished.load(Ordering::Acquire) {
            let lost = format!("the circuit to node {} was lost", self.remote.short());
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionReset, lost)));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.pipe).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing = None;
        Pin::new(&mut self.pipe).poll_shutdown(cx)
    }
}
