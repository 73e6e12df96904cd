//! One connection after its handshake: a single task that reads, keeps the session's time, and writes.

mod dispatch;
mod graceful_close;
mod liveness;
mod reader;
mod writer;

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use animesh_guard::Reservation;
use animesh_wire::{Bye, ByeCode, Codec, ConnectionId, Features, Message, PeerAddr, Transport};
use tokio::time::{Sleep, sleep_until};

use self::dispatch::{Dispatch, Event};
use self::liveness::Monitor;
use self::reader::{ReadState, Reader, Stop};
use self::writer::Writer;
use crate::bandwidth::earliest;
use crate::handshake::Secured;
use crate::limits::OWN_BYTES;
use crate::link::{Link, StreamError};
use crate::local::LocalNode;
use crate::outbox::COUNTING_STEP;
use crate::session::{Session, mismatch};
use crate::{CloseReason, Handler, Peer, PeerInfo};

/// Bytes that are read from one stream before the other streams, the writer and other peers are served.
const READ_BUDGET: usize = 128 * 1024;
/// What a frame counts for against that budget besides its bytes, so that it allows at most 64 frames.
const FRAME_WEIGHT: usize = 2 * 1024;
/// After a write has failed, the time that we still read, for the BYE that may explain it.
const READ_AFTER_ERROR: Duration = Duration::from_millis(500);

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Where a connection leads.
pub(crate) struct RemoteAddr {
    pub(crate) socket: SocketAddr,
    pub(crate) transport: Transport,
    pub(crate) dialed: Option<PeerAddr>,
}

pub(crate) struct Connection {
    link: Box<dyn Link>,
    ip: IpAddr,
    /// Stream 0 first.
    readers: Vec<Reader>,
    read_state: ReadState,
    writer: Writer,
    /// Why writing failed, and when to stop reading too.
    broken: Option<(StreamError, Instant)>,
    /// There from READY, on QUIC.
    monitor: Option<Monitor>,
    timer: Pin<Box<Sleep>>,
    dispatch: Dispatch,
}

impl Connection {
    /// Sends `m4`, if we dialled, together with our IDENTIFY or BYE. At READY, tells the handler and starts the task.
    pub(crate) async fn open(
        local: &Arc<LocalNode>,
        secured: Secured,
        m4: Vec<u8>,
        origin: RemoteAddr,
    ) -> Result<Peer, CloseReason> {
        let handler = local.handler().ok_or_else(|| CloseReason::Lost("this node is not running".into()))?;
        let (hello, sig_alg, aead) = (secured.peer.hello, secured.peer.sig_alg, secured.peer.keys.aead());
        let refusal = mismatch(&local.hello, &local.config.sig_algs, &hello, sig_alg)
            .or_else(|| handler.admits(hello.node_id).err().map(|why| Bye::new(ByeCode::GENERIC, why)));
        let mut connection = Self::new(local.clone(), handler.clone(), secured, m4, origin.socket.ip());
        let event = match refusal {
            Some(bye) => Event::Closed(CloseReason::Local(bye)),
            None => {
                connection.dispatch.shared.outbox.push_session(&Message::Identify(local.identify(&*handler)));
                // IDENTIFY goes out before anything is read, so that no answer or refusal can precede it.
                poll_fn(|cx| Poll::Ready(connection.write(cx, Instant::now()))).await;
                poll_fn(|cx| connection.poll(cx)).await
            }
        };
        let identify = match event {
            Event::Ready(identify) => *identify,
            Event::Closed(reason) => {
                local.spawn(connection.close(reason.clone()));
                return Err(reason);
            }
        };
        let info = PeerInfo {
            node_id: hello.node_id,
            addr: PeerAddr::new(origin.socket, origin.transport),
            socket: origin.socket,
            inbound: origin.dialed.is_none(),
            dialed: origin.dialed,
            features: connection.dispatch.features,
            identify,
            sig_alg,
            aead,
        };
        Ok(connection.start(info))
    }

    fn new(local: Arc<LocalNode>, handler: Arc<dyn Handler>, secured: Secured, m4: Vec<u8>, ip: IpAddr) -> Box<Self> {
        let (Secured { link, input, peer }, now) = (secured, Instant::now());
        let features = (local.hello.features | Features::NO_CHAIN) & peer.hello.features;
        let session = Session::new(local.config.genesis, rand::random(), now);
        Box::new(Self {
            link,
            ip,
            readers: vec![Reader::control(input, &peer.keys)],
            read_state: ReadState::new(peer.keys.clone(), &local.config.buckets, Codec::agreed(features)),
            writer: Writer::new(peer.keys, features, m4),
            broken: None,
            monitor: None,
            timer: Box::pin(sleep_until(session.poll_timeout().into())),
            dispatch: Dispatch {
                local,
                handler,
                shared: Arc::default(),
                features,
                session,
                peer: None,
                was_answered: false,
                txs: 0,
            },
        })
    }

    fn start(mut self: Box<Self>, info: PeerInfo) -> Peer {
        let peer = Peer::new(ConnectionId(NEXT_ID.fetch_add(1, Relaxed)), info, self.dispatch.shared.clone());
        let local = self.dispatch.local.clone();
        self.link.on_ready();
        self.read_state.on_ready();
        for reader in &mut self.readers {
            reader.input.on_ready();
        }
        self.dispatch.peer = Some(peer.clone());
        local.register(&peer);
        self.dispatch.handler.connected(peer.clone());
        // After that, so that the handler can tell by a PONG that the older connection has outlived this one's start.
        local.probe_liveness(peer.info().node_id, Some(peer.id()));
        self.monitor = self.link.path_stats().map(|path| Monitor::new(path, local.started, Instant::now()));
        local.spawn(async move {
            if let Event::Closed(reason) = self.run().await {
                Box::pin(self.close(reason)).await;
            }
        });
        peer
    }

    /// Serves a READY peer, for as long as the node has room for what it holds.
    async fn run(&mut self) -> Event {
        let (claim, mut claimed) = (self.dispatch.local.budget.reserve(Some(self.ip)), 0);
        let serve = poll_fn(|cx| {
            let event = self.poll(cx);
            self.count_held(&claim, &mut claimed);
            event
        });
        claim.hold(serve).await.unwrap_or_else(|| {
            let reason = "this node is short of memory, and this connection has held much of it for longest";
            Event::Closed(CloseReason::Local(Bye::new(ByeCode::RATE_LIMIT, reason)))
        })
    }

    fn count_held(&self, claim: &Reservation, claimed: &mut usize) {
        let unread: usize = self.readers.iter().map(|reader| reader.input.held()).sum();
        let held = unread + self.dispatch.session.held() + self.dispatch.shared.outbox.held() + self.writer.held();
        let beyond = held.saturating_sub(OWN_BYTES).next_multiple_of(COUNTING_STEP);
        if std::mem::replace(claimed, beyond) != beyond {
            claim.resize(beyond);
        }
    }

    async fn close(mut self: Box<Self>, reason: CloseReason) {
        let Dispatch { local, handler, shared, peer, .. } = &mut self.dispatch;
        let bye = if let CloseReason::Local(bye) = &reason { Some(bye.clone()) } else { None };
        shared.outbox.close(bye.clone());
        if let Some(peer) = peer.take() {
            local.unregister(&peer);
            handler.disconnected(&peer, reason);
        }
        self.readers.clear();
        self.dispatch.session.forget_gaps();
        if bye.is_some() {
            let Dispatch { local, shared, .. } = &self.dispatch;
            let permit = local.admission.closing.acquire(self.ip);
            if local.handler().is_none() {
                // At a shutdown all connections close at once, and no new one is accepted.
                permit.release();
            }
            permit.hold(graceful_close::run(&mut *self.link, &mut self.writer, local, shared)).await;
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Event> {
        let wake_at = match self.work(cx) {
            Continue(wake_at) => wake_at.into(),
            Break(event) => return Poll::Ready(event),
        };
        if self.timer.deadline() != wake_at {
            self.timer.as_mut().reset(wake_at);
        }
        if self.timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Does all that can be done now, and returns when time alone will give more.
    fn work(&mut self, cx: &mut Context<'_>) -> ControlFlow<Event, Instant> {
        // What is queued while we read is written below, and needs no wake-up of its own.
        self.dispatch.shared.outbox.task.take();
        let read_at = self.read(cx)?;
        if let Some(remote) = std::mem::take(&mut self.dispatch.was_answered).then(|| self.link.remote()).flatten() {
            self.dispatch.follow(remote);
        }
        let now = Instant::now();
        if let Some(until) = self.read_state.stalled_until.take() {
            self.dispatch.session.handle_stall(until);
        }
        self.dispatch.handle_timeout(now)?;
        let check_at = self.check_liveness(now);
        self.dispatch.shared.outbox.task.register(cx.waker());
        self.dispatch.check_requests(now)?;
        let write_at = self.write(cx, now);
        if let Some((end, _)) = self.broken.as_ref().filter(|(_, until)| now >= *until) {
            return Break(Event::Closed(CloseReason::Lost(end.to_string())));
        }
        Continue(
            [read_at, write_at, check_at]
                .into_iter()
                .flatten()
                .fold(self.dispatch.session.poll_timeout(), Instant::min),
        )
    }

    /// Returns when to do so again.
    fn check_liveness(&mut self, now: Instant) -> Option<Instant> {
        let monitor = self.monitor.as_mut()?;
        if monitor.wants_check(now)
            && let Some(liveness) = monitor.check(self.link.path_stats()?, now)
        {
            self.dispatch.report(liveness, now);
        }
        Some(monitor.poll_timeout())
    }

    fn read(&mut self, cx: &mut Context<'_>) -> ControlFlow<Event, Option<Instant>> {
        // Other streams can overtake the IDENTIFY on stream 0, so they wait for it.
        while let Some(slot) = self.dispatch.peer.as_ref().and_then(|_| self.link.accept(cx)) {
            self.readers.reserve_exact(1);
            self.readers.push(Reader::new(slot));
        }
        let (mut index, mut wake_at) = (0, None);
        while index < self.readers.len() {
            if self.read_stream(cx, index)? {
                wake_at = earliest(wake_at, self.readers[index].due);
                index += 1;
            } else {
                self.link.forget(self.readers.remove(index).slot);
            }
        }
        Continue(wake_at)
    }

    /// Reads one stream within its budget, and returns whether it is still open.
    fn read_stream(&mut self, cx: &mut Context<'_>, index: usize) -> ControlFlow<Event, bool> {
        let mut spent = 0;
        while spent < READ_BUDGET {
            self.dispatch.check_closed()?;
            let (cap, now) = (self.dispatch.local.download.as_ref(), Instant::now());
            match self.readers[index].poll_frame(cx, &mut *self.link, &mut self.read_state, cap, now) {
                Poll::Ready(Ok(frame)) => {
                    spent += frame.len() + self.read_state.book_unpacking(frame, now) + FRAME_WEIGHT;
                    self.dispatch.frame(frame, now)?;
                    self.read_state.book_txs(std::mem::take(&mut self.dispatch.txs), now);
                }
                Poll::Ready(Err(Stop::Connection(reason))) => return Break(Event::Closed(reason)),
                Poll::Ready(Err(Stop::Stream)) => return Continue(false),
                Poll::Pending => return Continue(true),
            }
        }
        cx.waker().wake_by_ref();
        Continue(true)
    }

    fn write(&mut self, cx: &mut Context<'_>, now: Instant) -> Option<Instant> {
        if self.broken.is_none() {
            match self.writer.write(cx, &mut *self.link, (&self.dispatch.local, &self.dispatch.shared), now) {
                Ok(wake_at) => return wake_at,
                Err(end) => self.broken = Some((end, now + READ_AFTER_ERROR)),
            }
        }
        self.broken.as_ref().map(|(_, until)| *until)
    }
}
