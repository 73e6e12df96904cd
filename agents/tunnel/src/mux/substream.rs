//! The user's end of a substream, and splicing it to a socket or a pipe.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::machine::Machine;
use crate::limits::{CLOSE_TIMEOUT, IDLE_TIMEOUT, MAX_FRAME};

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
        Self { machine, id, unread: Mutex::default() }
    }

    /// Keeps `guard` until this is dropped and all that was written is sent.
    #[doc(hidden)]
    pub fn hold(&self, guard: impl Send + 'static) {
        self.machine.lock().hold(self.id, Box::new(guard));
    }

    /// Waits until it is reset, and says why. The kind is `BrokenPipe` if the other side has only finished and left.
    #[doc(hidden)]
    pub fn ended(&self) -> impl Future<Output = io::Error> + use<> {
        let (machine, id) = (self.machine.clone(), self.id);
        poll_fn(move |cx| machine.lock().poll_reset(id, false, cx))
    }

    /// Waits until it is reset before the other side has finished, and then a little for its last bytes to be read.
    async fn cut(&self) -> io::Error {
        let why = poll_fn(|cx| self.machine.lock().poll_reset(self.id, true, cx)).await;
        sleep(CLOSE_TIMEOUT).await;
        why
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

    /// Gives `writer` what arrives, and then shuts it down. The outer error is the substream's, the inner the writer's.
    #[doc(hidden)]
    pub async fn receive_into(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<io::Result<()>> {
        while let Some(data) = poll_fn(|cx| self.machine.lock().poll_read(self.id, cx)).await? {
            let writing = async { writer.write_all(&data).await.and(writer.flush().await) };
            if let Err(why) = timeout(IDLE_TIMEOUT, writing).await? {
                return Ok(Err(why));
            }
        }
        Ok(writer.shutdown().await)
    }

    /// Once it takes no more, `reader` is drained until `delivered`: an echoing server would not read on otherwise.
    async fn drain_if_reset(&self, mut reader: impl AsyncRead + Unpin, delivered: &Notify) {
        if self.check().is_err() {
            let mut sink = tokio::io::sink();
            tokio::select! {
                biased;
                () = delivered.notified() => {}
                _ = tokio::io::copy(&mut reader, &mut sink) => {}
            }
        }
    }

    /// Joins it to another substream until both directions have ended. A reset of either is passed on.
    #[doc(hidden)]
    pub async fn splice(self, other: Self) {
        let pass = async |from: &Self, to: &Self, [done, opposite]: [&Notify; 2]| {
            let sent = to.send_from(Reader(from)).await;
            done.notify_one();
            sent.map_or_else(|why| to.reset(&why), |_| to.finish());
            to.drain_if_reset(Reader(from), opposite).await;
        };
        let [there, back] = [&Notify::new(), &Notify::new()];
        tokio::select! {
            _ = async { tokio::join!(pass(&self, &other, [there, back]), pass(&other, &self, [back, there])) } => {}
            _ = self.cut() => {}
            _ = other.cut() => {}
        }
        for (from, to) in [(&self, &other), (&other, &self)] {
            from.check().unwrap_or_else(|why| to.reset(&why));
        }
    }

    /// The same with a socket. Until all has arrived, closing it resets it, also if this process is killed, so that its
    /// other end never takes a part for the whole.
    #[doc(hidden)]
    pub async fn splice_tcp(self, mut socket: TcpStream) -> io::Result<()> {
        SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        let ((mut reader, mut writer), delivered, reset) = (socket.split(), Notify::new(), Mutex::new(None));
        let sending = async {
            self.send_from(&mut reader).await?;
            // A socket reports a reset once. If a write has got it, reading ends as if the other end had finished.
            reset.lock().take().map_or(Ok(()), Err)?;
            self.finish();
            self.drain_if_reset(reader, &delivered).await;
            Ok(())
        };
        let receiving = async {
            let written = self.receive_into(&mut writer).await?;
            *reset.lock() = written.err().filter(|why| why.kind() == ErrorKind::ConnectionReset);
            delivered.notify_one();
            _ = SockRef::from(writer.as_ref()).set_linger(None);
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = async { tokio::try_join!(sending, receiving) } => outcome.map(drop),
            why = self.cut() => Err(why),
        };
        outcome.inspect_err(|why| self.reset(why))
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
