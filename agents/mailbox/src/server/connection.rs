//! One client's WebSocket. While the client waits, it holds no buffer.
//!
//! What it holds of an unfinished command and of unread replies comes out of a budget that all clients share.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use animesh_guard::websocket::{self, CLOSE, CLOSE_BROKEN, Deframer, PING, PONG, Piece};
use animesh_guard::{Permit, Reservation};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};

use super::command::{Command, KEPT_BYTES};
use super::outbox::{Outbox, timestamp};
use super::shared::Shared;
use super::state::ClientId;
use crate::admission::AddressPermit;
use crate::http::{self, Request};
use crate::limits::{HANDSHAKE_TIMEOUT, MAX_BUFFERED, MAX_COMMAND, PAUSE_AT_UNSENT, PING_INTERVAL, UNCOUNTED_BYTES};

const ABOUT: &str = "This is a magic-wormhole mailbox server. Its WebSocket is at /v1.";
const READ_AT_ONCE: usize = 16 << 10;

pub(super) async fn serve(shared: Arc<Shared>, mut stream: impl AsyncRead + AsyncWrite + Unpin, remote: SocketAddr) {
    let permit = shared.pending.acquire(remote.ip());
    // Boxed, so that what the handshake needs is not part of a waiting client's task.
    let opened = Box::pin(permit.hold(timeout(HANDSHAKE_TIMEOUT, handshake(shared, &mut stream, remote)))).await;
    let Some(Ok(Ok(Some(mut connection)))) = opened else { return };
    permit.move_to(&connection.shared.unopened);
    let claim = connection.shared.budget.reserve(Some(connection.admitted.address.ip()));
    let mut ping = pin!(sleep(PING_INTERVAL));
    let work = pin!(std::future::poll_fn(|cx| {
        let progress = connection.poll(cx, Pin::new(&mut stream), ping.as_mut(), &permit, &claim);
        connection.account(&claim);
        progress
    }));
    permit.hold(pin!(claim.hold(work))).await;
}

async fn handshake(
    shared: Arc<Shared>,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    remote: SocketAddr,
) -> io::Result<Option<Box<Connection>>> {
    let Some(mut admitted) = shared.admission.admit(remote) else { return http::refuse(stream).await.map(|()| None) };
    let mut unread = Vec::new();
    let request = Request::read(stream, &mut unread).await?;
    if !shared.admission.resolve_client(&mut admitted, request.forwarded_for) {
        return http::refuse(stream).await.map(|()| None);
    }
    let Some(unsent) = request.upgrade().filter(|_| request.path == "/v1") else {
        let usage = || shared.core.lock().machine.usage();
        return request.answer(stream, &admitted, ABOUT, usage).await.map(|()| None);
    };
    let (mut id, outbox) = (ClientId::default(), Arc::<Outbox>::default());
    shared.act(|core| {
        id = core.machine.connect(admitted.address);
        core.outboxes.insert(id, outbox.clone());
    });
    Ok(Some(Box::new(Connection {
        shared,
        id,
        outbox,
        deframer: Deframer::default(),
        partial: PartialCommand::default(),
        unread,
        unsent,
        sent: 0,
        counted: 0,
        has_received: true,
        has_opened: false,
        closing: None,
        admitted,
    })))
}

struct Connection {
    shared: Arc<Shared>,
    id: ClientId,
    outbox: Arc<Outbox>,
    deframer: Deframer,
    partial: PartialCommand,
    /// Frames that were read, and put off because too many replies wait.
    unread: Vec<u8>,
    /// Frames to write, and how much of them has been.
    unsent: Vec<u8>,
    sent: usize,
    /// Its part of the budget.
    counted: usize,
    /// Whether anything has come since the last ping.
    has_received: bool,
    has_opened: bool,
    /// The Close frame to end with, once nothing more is to be read.
    closing: Option<&'static [u8]>,
    admitted: AddressPermit,
}

/// A command that is not yet whole.
#[derive(Default)]
struct PartialCommand {
    bytes: Vec<u8>,
    /// Why the rest of it is being skipped.
    refusal: Option<&'static str>,
}

impl Connection {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        mut stream: Pin<&mut (impl AsyncRead + AsyncWrite)>,
        mut ping: Pin<&mut Sleep>,
        permit: &Permit,
        claim: &Reservation,
    ) -> Poll<io::Result<()>> {
        while ping.as_mut().poll(cx).is_ready() {
            if !std::mem::take(&mut self.has_received) {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            websocket::write_frame(&mut self.unsent, PING, &[]);
            ping.set(sleep(PING_INTERVAL));
        }
        loop {
            let is_flushed = self.poll_send(cx, stream.as_mut())?.is_ready();
            let queued = self.outbox.watch(cx.waker()).ok_or(io::ErrorKind::OutOfMemory)?;
            if let Some(close) = self.closing
                && is_flushed
                && queued == 0
            {
                // A close frame is four bytes, and the connection ends whether or not they fit.
                _ = stream.as_mut().poll_write(cx, close);
                return stream.poll_shutdown(cx);
            }
            if self.closing.is_some() || queued + self.unsent.len() > PAUSE_AT_UNSENT {
                return Poll::Pending;
            }
            self.account(claim);
            if self.shared.buffered.load(Ordering::Relaxed) > MAX_BUFFERED {
                // Some have lost their claims, and free their memory only when their tasks next run.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if !self.unread.is_empty() {
                let mut unread = std::mem::take(&mut self.unread);
                self.receive(&mut unread, permit);
                continue;
            }
            let mut buffer = [MaybeUninit::uninit(); READ_AT_ONCE];
            let mut buffer = ReadBuf::uninit(&mut buffer);
            ready!(stream.as_mut().poll_read(cx, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            self.has_received = true;
            self.receive(buffer.filled_mut(), permit);
        }
    }

    /// Brings its claim up to date.
    fn account(&mut self, claim: &Reservation) {
        let held =
            self.partial.bytes.capacity() + self.unread.capacity() + self.unsent.capacity() + self.outbox.bytes();
        let counted = if held > UNCOUNTED_BYTES { held } else { 0 };
        if counted != self.counted {
            claim.resize(counted);
            self.shared.buffered.fetch_add(counted.wrapping_sub(self.counted), Ordering::Relaxed);
            self.counted = counted;
        }
    }

    /// Writes all that may be sent.
    fn poll_send(&mut self, cx: &mut Context<'_>, mut stream: Pin<&mut impl AsyncWrite>) -> Poll<io::Result<()>> {
        // Watching comes before looking, or a commit between the two would wake nobody.
        self.outbox.watch(cx.waker());
        loop {
            if self.sent == self.unsent.len() {
                (self.unsent, self.sent) = (Vec::new(), 0);
            }
            self.outbox.take(self.shared.committed.load(Ordering::Acquire), &mut self.unsent);
            if self.unsent.is_empty() {
                return stream.poll_flush(cx);
            }
            match ready!(stream.as_mut().poll_write(cx, &self.unsent[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
    }

    /// Acts on the frames in `input`, and keeps for later those after a command that leaves too many replies waiting.
    fn receive(&mut self, mut input: &mut [u8], permit: &Permit) {
        while self.closing.is_none()
            && let Some(piece) = self.deframer.next(&mut input).transpose()
        {
            match piece {
                Ok(Piece::Data { bytes, is_last: false }) => self.partial.collect(bytes),
                Ok(Piece::Data { bytes, is_last: true }) => {
                    self.partial.collect(bytes);
                    self.execute(permit);
                    if self.outbox.bytes() > PAUSE_AT_UNSENT {
                        self.unread = input.to_vec();
                        break;
                    }
                }
                Ok(Piece::Ping(payload)) => websocket::write_frame(&mut self.unsent, PONG, &[&payload]),
                Ok(Piece::Close) => self.closing = Some(CLOSE),
                Err(_) => self.closing = Some(CLOSE_BROKEN),
            }
        }
    }

    fn execute(&mut self, permit: &Permit) {
        let PartialCommand { bytes, refusal } = std::mem::take(&mut self.partial);
        let (command, received, mut is_listening) = (Command::parse(&bytes, refusal), timestamp(), false);
        self.shared.act(|core| {
            core.machine.handle(self.id, &command, &received, Instant::now());
            is_listening = core.machine.is_listening(self.id);
        });
        if is_listening && !std::mem::replace(&mut self.has_opened, true) {
            permit.move_to(&self.shared.listening);
        }
    }
}

impl PartialCommand {
    fn collect(&mut self, more: &[u8]) {
        if self.refusal.is_some() {
            return;
        }
        if self.bytes.len() + more.len() <= MAX_COMMAND {
            return self.bytes.extend_from_slice(more);
        }
        self.bytes = self.bytes.iter().chain(more).take(KEPT_BYTES).copied().collect();
        self.refusal = Some("the command is longer than 1 MiB");
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut core = self.shared.core.lock();
        core.outboxes.remove(&self.id);
        core.waiting.remove(&self.id);
        core.machine.disconnect(self.id, Instant::now());
        drop(core);
        self.outbox.clear();
        self.shared.buffered.fetch_sub(self.counted, Ordering::Relaxed);
    }
}
