//! One client's WebSocket. While the client waits, it holds no buffer.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Sleep, sleep, timeout};

use super::command::Command;
use super::machine::ClientId;
use super::outbox::Outbox;
use super::{Shared, timestamp};
use crate::door::Pass;
use crate::http::{self, Request};
use crate::limits::{GREETING_TIME, LONG_COMMAND, MAX_COMMAND, PAUSE_AT_UNSENT, PING_INTERVAL};
use crate::websocket::{self, CLOSE, Deframer, PING, PONG, Piece};

const ABOUT: &str = "This is a magic-wormhole mailbox server. Its WebSocket is at /v1.";
const READ_AT_ONCE: usize = 16 << 10;

pub(super) async fn serve(shared: Arc<Shared>, mut stream: impl AsyncRead + AsyncWrite + Unpin, remote: SocketAddr) {
    // Boxed, so that what the greeting needs is not part of a waiting client's task.
    let greeted = Box::pin(timeout(GREETING_TIME, greet(shared, &mut stream, remote))).await;
    if let Ok(Ok(Some(mut connection))) = greeted {
        let mut ping = pin!(sleep(PING_INTERVAL));
        _ = std::future::poll_fn(|cx| connection.poll(cx, Pin::new(&mut stream), ping.as_mut())).await;
    }
}

async fn greet(
    shared: Arc<Shared>,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    remote: SocketAddr,
) -> io::Result<Option<Box<Connection>>> {
    let Some(mut pass) = shared.door.admit(remote) else { return http::refuse(stream).await.map(|()| None) };
    let mut unread = Vec::new();
    let request = Request::read(stream, &mut unread).await?;
    if !shared.door.settle(&mut pass, request.forwarded_for) {
        return http::refuse(stream).await.map(|()| None);
    }
    let Some(unsent) = request.upgrade().filter(|_| request.path == "/v1") else {
        let usage = shared.hub.lock().machine.usage();
        return request.answer(stream, &pass, ABOUT, usage).await.map(|()| None);
    };
    let (mut id, outbox) = (ClientId::default(), Arc::<Outbox>::default());
    shared.act(|hub| {
        id = hub.machine.connect(pass.address);
        hub.outboxes.insert(id, outbox.clone());
    });
    let mut connection = Box::new(Connection {
        shared,
        id,
        outbox,
        deframer: Deframer::default(),
        arriving: Arriving::default(),
        unsent,
        has_spoken: true,
        is_closing: false,
        _pass: pass,
    });
    connection.receive(&mut unread)?;
    Ok(Some(connection))
}

struct Connection {
    shared: Arc<Shared>,
    id: ClientId,
    outbox: Arc<Outbox>,
    deframer: Deframer,
    arriving: Arriving,
    unsent: Vec<u8>,
    /// Whether anything has come since the last ping.
    has_spoken: bool,
    is_closing: bool,
    _pass: Pass,
}

/// A command that is not yet whole.
#[derive(Default)]
struct Arriving {
    bytes: Vec<u8>,
    place: Option<OwnedSemaphorePermit>,
    /// Why the rest of it is being skipped.
    refusal: Option<&'static str>,
}

impl Connection {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        mut stream: Pin<&mut (impl AsyncRead + AsyncWrite)>,
        mut ping: Pin<&mut Sleep>,
    ) -> Poll<io::Result<()>> {
        while ping.as_mut().poll(cx).is_ready() {
            if !std::mem::take(&mut self.has_spoken) {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            websocket::write_frame(&mut self.unsent, PING, &[]);
            ping.set(sleep(PING_INTERVAL));
        }
        loop {
            let is_flushed = self.poll_send(cx, stream.as_mut())?.is_ready();
            let queued = self.outbox.watch(cx.waker()).ok_or(io::ErrorKind::OutOfMemory)?;
            if self.is_closing && is_flushed && queued == 0 {
                // A close frame is four bytes, and the connection ends whether or not they fit.
                _ = stream.as_mut().poll_write(cx, CLOSE);
                return stream.poll_shutdown(cx);
            }
            if self.is_closing || queued + self.unsent.len() > PAUSE_AT_UNSENT {
                return Poll::Pending;
            }
            let mut buffer = [MaybeUninit::uninit(); READ_AT_ONCE];
            let mut buffer = ReadBuf::uninit(&mut buffer);
            ready!(stream.as_mut().poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            self.has_spoken = true;
            self.receive(buffer.filled_mut())?;
        }
    }

    /// Writes all that may be sent.
    fn poll_send(&mut self, cx: &mut Context<'_>, mut stream: Pin<&mut impl AsyncWrite>) -> Poll<io::Result<()>> {
        // Watching comes before looking, or a commit between the two would wake nobody.
        self.outbox.watch(cx.waker());
        loop {
            self.outbox.take(self.shared.committed.load(Ordering::Acquire), &mut self.unsent);
            if self.unsent.is_empty() {
                self.unsent = Vec::new();
                return stream.poll_flush(cx);
            }
            match ready!(stream.as_mut().poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.unsent.drain(..written),
            };
        }
    }

    fn receive(&mut self, mut input: &mut [u8]) -> io::Result<()> {
        while !self.is_closing
            && let Some(piece) = self.deframer.next(&mut input)?
        {
            match piece {
                Piece::Data { bytes, is_last } => {
                    self.collect(bytes);
                    if is_last {
                        let Arriving { bytes, refusal, .. } = std::mem::take(&mut self.arriving);
                        let (command, received) = (Command::parse(&bytes, refusal), timestamp());
                        self.shared.act(|hub| hub.machine.handle(self.id, &command, &received, Instant::now()));
                    }
                }
                Piece::Ping(payload) => websocket::write_frame(&mut self.unsent, PONG, &[&payload]),
                Piece::Close => self.is_closing = true,
            }
        }
        Ok(())
    }

    fn collect(&mut self, more: &[u8]) {
        let Arriving { bytes, place, refusal: refusal @ None } = &mut self.arriving else { return };
        bytes.extend_from_slice(more);
        if bytes.len() > LONG_COMMAND && place.is_none() {
            *place = self.shared.long_commands.clone().try_acquire_owned().ok();
            *refusal = place.is_none().then_some("the server is busy with long commands; try again");
        }
        if bytes.len() > MAX_COMMAND {
            *refusal = Some("the command is longer than 1 MiB");
        }
        if refusal.is_some() {
            (*bytes, *place) = (bytes[..LONG_COMMAND].to_vec(), None);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut hub = self.shared.hub.lock();
        hub.outboxes.remove(&self.id);
        hub.machine.disconnect(self.id, Instant::now());
    }
}
