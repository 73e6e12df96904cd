//! The user's end of a substream, and splicing it to a socket or a pipe.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use super::machine::Machine;
use crate::limits::{IDLE_TIMEOUT, MAX_FRAME};

/// One connection to a service, encrypted from end to end.
///
/// `shutdown` ends the writing half alone. Reading ends cleanly only when the other side has done that; anything else is
/// an error that says why. What was written is still delivered after it is dropped, but without `shutdown` the other
/// side then reads an error.
pub struct Substream {
    machine: Arc<Mutex<Machine>>,
    id: u32,
    /// The rest of the frame that is being read.
    unread: Mutex<Bytes>,
    dropped: watch::Sender<()>,
}

/// Resets a substream that another thread is using.
#[derive(Clone)]
pub(crate) struct Resetter(Arc<Mutex<Machine>>, u32);

impl Resetter {
    pub(crate) fn reset(&self, why: &io::Error) {
        self.0.lock().reset(self.1, why.into());
    }
}

impl Substream {
    pub(super) fn new(machine: Arc<Mutex<Machine>>, id: u32) -> Self {
        Self { machine, id, unread: Mutex::default(), dropped: watch::Sender::new(()) }
    }

    /// Resolves once it has been dropped.
    #[doc(hidden)]
    pub fn released(&self) -> impl Future<Output = ()> + use<> {
        let mut dropped = self.dropped.subscribe();
        async move { _ = dropped.changed().await }
    }

    /// Ends both directions, and tells the other side why.
    pub fn reset(&self, why: &io::Error) {
        self.resetter().reset(why);
    }

    pub(crate) fn resetter(&self) -> Resetter {
        Resetter(self.machine.clone(), self.id)
    }

    /// Fails if it has been reset.
    #[doc(hidden)]
    pub fn check(&self) -> io::Result<()> {
        self.machine.lock().check(self.id)
    }

    /// Ends the writing half, as `shutdown` does.
    #[doc(hidden)]
    pub fn finish(&self) {
        self.machine.lock().finish(self.id);
    }

    /// Sends what `reader` gives, until that ends or the substream takes no more, and counts the bytes. An error is the
    /// reader's. It holds no buffer while it waits.
    #[doc(hidden)]
    pub async fn send_from(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<u64> {
        let mut total = 0;
        poll_fn(|cx| {
            loop {
                let Ok(room) = ready!(self.machine.lock().poll_room(self.id, cx)) else {
                    return Poll::Ready(Ok(total));
                };
                let mut buffer = [MaybeUninit::uninit(); MAX_FRAME];
                let mut buffer = ReadBuf::uninit(&mut buffer[..room]);
                ready!(Pin::new(&mut reader).poll_read(cx, &mut buffer))?;
                if buffer.filled().is_empty() {
                    return Poll::Ready(Ok(total));
                }
                total += self.machine.lock().write(self.id, buffer.filled()) as u64;
            }
        })
        .await
    }

    /// Gives `writer` what arrives and then shuts it down, or stops when it takes no more. An error is the substream's.
    #[doc(hidden)]
    pub async fn receive_into(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        while let Some(data) = poll_fn(|cx| self.machine.lock().poll_read(self.id, cx)).await? {
            let writing = async { writer.write_all(&data).await.and(writer.flush().await) };
            if timeout(IDLE_TIMEOUT, writing).await?.is_err() {
                return Ok(());
            }
        }
        _ = writer.shutdown().await;
        Ok(())
    }

    async fn send_and_finish(&self, reader: impl AsyncRead + Unpin) -> io::Result<()> {
        self.send_from(reader).await.map(|_| self.finish())
    }

    /// Joins it to another substream until both directions have ended. A reset of either is passed on.
    #[doc(hidden)]
    pub async fn splice(self, other: Self) {
        let pass = async |from: &Self, to: &Self| {
            if let Err(why) = to.send_and_finish(Reader(from)).await {
                to.reset(&why);
            }
        };
        tokio::join!(pass(&self, &other), pass(&other, &self));
        for (from, to) in [(&self, &other), (&other, &self)] {
            from.check().unwrap_or_else(|why| to.reset(&why));
        }
    }

    /// The same with a socket. Until all has arrived, closing it resets it, also if this process is killed, so that its
    /// other end never takes a part for the whole.
    #[doc(hidden)]
    pub async fn splice_tcp(self, mut socket: TcpStream) -> io::Result<()> {
        SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        let (reader, mut writer) = socket.split();
        let receiving = async {
            self.receive_into(&mut writer).await?;
            _ = SockRef::from(writer.as_ref()).set_linger(None);
            Ok(())
        };
        tokio::try_join!(self.send_and_finish(reader), receiving).map(drop).inspect_err(|why| self.reset(why))
    }
}

impl Drop for Substream {
    fn drop(&mut self) {
        self.machine.lock().release(self.id);
    }
}

impl fmt::Debug for Substream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Substream").field(&self.id).finish()
    }
}

/// Reads a substream that is also being written.
struct Reader<'a>(&'a Substream);

impl AsyncRead for Reader<'_> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut unread = self.0.unread.lock();
        if unread.is_empty() {
            *unread = ready!(self.0.machine.lock().poll_read(self.0.id, cx))?.unwrap_or_default();
        }
        let piece = if unread.len() > buf.remaining() {
            unread.split_to(buf.remaining())
        } else {
            std::mem::take(&mut *unread)
        };
        buf.put_slice(&piece);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Substream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut Reader(&self)).poll_read(cx, buf)
    }
}

impl AsyncWrite for Substream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let mut machine = self.machine.lock();
        machine.poll_room(self.id, cx).map_ok(|_| machine.write(self.id, buf))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.finish();
        Poll::Ready(Ok(()))
    }
}
