//! The task at one end of a circuit. It moves bytes between the user and the path, watches the path, and replaces it.
//!
//! Only the initiator looks for paths, since the other end may have no way to find it: a node need not have a record.

use std::mem::replace;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use animesh_wire::NodeId;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::sync::{broadcast, mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::secure::{DialError, Dialing, Resumption, SecurePath};
use super::stream::{Stream, Undelivered};
use super::wide::{SendLimit, WideBytes};
use super::window::{CHUNK, Frame, Violation, Window};
use crate::driver::Driver;
use crate::limits::{LINGER, PATH_IDLE, PROBE_TIMEOUT, RESUME_TIMEOUT, WINDOW};

/// How soon arriving data is answered, so that a slow path is not taken for a dead one.
const ACK_DELAY: Duration = Duration::from_millis(200);
/// How long an idle circuit is silent before its initiator probes the path, at first and at most.
const PROBE_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
/// The pause between two tries at a new path.
const RETRY: Duration = Duration::from_millis(500);

pub(super) enum Role {
    Initiator { dialing: Dialing, new_peers: broadcast::Receiver<NodeId> },
    Responder { paths: mpsc::Receiver<Resumption> },
}

/// Why a path is left.
enum PathExit {
    /// The circuit is over, well or badly.
    Closed,
    /// The path has ended, or a direct one has become possible.
    Gone,
    /// The path is there and carries nothing.
    TimedOut,
    /// The initiator has resumed on another.
    Replaced(Box<Resumption>),
}

impl From<Violation> for PathExit {
    fn from(_: Violation) -> Self {
        Self::Closed
    }
}

pub(super) struct Circuit {
    driver: Arc<Driver>,
    id: u64,
    role: Role,
    window: Window,
    from_user: ReadHalf<DuplexStream>,
    to_user: User,
    /// Paths that were given up for their silence.
    timeouts: u32,
    /// Since when the other end has had something of ours to consume, and has consumed nothing.
    stalled_since: Option<Instant>,
    undelivered: Option<Undelivered>,
    has_path: watch::Sender<bool>,
    wide_bytes: WideBytes,
}

struct User {
    pipe: WriteHalf<DuplexStream>,
    is_finished: Arc<AtomicBool>,
    /// It has dropped the circuit, so what arrives is thrown away.
    has_dropped: bool,
}

impl User {
    /// Hands over some of what is unread, and says how much. It is cancel safe.
    async fn take(&mut self, window: &Window) -> usize {
        let Some(data) = window.unread() else { return std::future::pending().await };
        if data.is_empty() {
            self.is_finished.store(true, Ordering::Release);
            _ = self.pipe.shutdown().await;
            return 0;
        }
        self.pipe.write(data).await.unwrap_or_else(|_| {
            self.has_dropped = true;
            data.len()
        })
    }

    /// Whether the user has dropped the circuit, which an empty write finds out.
    async fn is_gone(&mut self) -> bool {
        self.has_dropped || matches!(timeout(Duration::ZERO, self.pipe.write(&[])).await, Ok(Err(_)))
    }
}

impl Role {
    async fn next_path(&mut self, driver: &Arc<Driver>, begin: &Frame, is_slow: bool) -> Option<Resumption> {
        let dialing = match self {
            Self::Responder { paths } => return paths.recv().await,
            Self::Initiator { dialing, .. } => dialing,
        };
        loop {
            dialing.may_find = true;
            match dialing.dial(driver, begin, is_slow).await {
                Err(DialError::Unreachable | DialError::Handshake) => sleep(RETRY).await,
                result => return result.ok(),
            }
        }
    }

    /// Waits for a reason to leave the present path.
    async fn better_path(&mut self, is_relayed: bool) -> PathExit {
        match self {
            Self::Responder { paths } => {
                paths.recv().await.map_or(PathExit::Closed, |path| PathExit::Replaced(path.into()))
            }
            Self::Initiator { dialing, new_peers } => {
                while !matches!(new_peers.recv().await, Ok(node) if node == dialing.node && is_relayed) {}
                PathExit::Gone
            }
        }
    }
}

impl Circuit {
    pub(super) fn new(driver: Arc<Driver>, id: u64, role: Role, far: Stream, undelivered: Option<Undelivered>) -> Self {
        let (from_user, pipe) = tokio::io::split(far.pipe);
        let (window, to_user) = (Window::default(), User { pipe, is_finished: far.is_finished, has_dropped: false });
        let (has_path, wide_bytes) = (far.has_path, WideBytes::new(driver.wide_bytes.clone()));
        Self {
            driver,
            id,
            role,
            window,
            from_user,
            to_user,
            timeouts: 0,
            stalled_since: None,
            undelivered,
            has_path,
            wide_bytes,
        }
    }

    pub(super) async fn run(mut self, first: Resumption) {
        let mut next = Some(first);
        while let Some((mut path, received)) = next {
            let Err(exit) = self.run_path(&mut path, received).await;
            if matches!(exit, PathExit::Closed) {
                path.send(&Frame::Reset);
            }
            drop(path);
            next = match exit {
                PathExit::Closed => None,
                PathExit::Replaced(path) => Some(*path),
                PathExit::Gone | PathExit::TimedOut => {
                    self.timeouts += u32::from(matches!(exit, PathExit::TimedOut));
                    self.has_path.send_replace(false);
                    let path = timeout(RESUME_TIMEOUT, self.next_path()).await.ok().flatten();
                    self.has_path.send_replace(path.is_some());
                    path
                }
            };
        }
        // Paths that come from now on are refused. What has arrived is still the user's.
        drop((self.role, self.undelivered));
        let drain = async {
            while self.window.unread().is_some() {
                let taken = self.to_user.take(&self.window).await;
                self.window.consume(taken);
            }
        };
        _ = timeout(RESUME_TIMEOUT, drain).await;
    }

    /// Whether both directions have ended, or our user has dropped the stream and no more of its data will be consumed.
    async fn is_closed(&mut self) -> bool {
        if self.window.is_delivered() {
            self.undelivered = None;
            return self.window.has_read_all() || self.to_user.is_gone().await;
        }
        self.stalled_since.is_some_and(|since| since.elapsed() >= LINGER) && self.to_user.is_gone().await
    }

    /// Meanwhile our user can go on reading what has arrived.
    async fn next_path(&mut self) -> Option<Resumption> {
        let begin = Frame::resume(self.id, self.window.received());
        let mut path = pin!(self.role.next_path(&self.driver, &begin, self.timeouts > 1));
        loop {
            tokio::select! {
                path = &mut path => return path,
                taken = self.to_user.take(&self.window) => self.window.consume(taken),
            }
        }
    }

    fn acknowledge(&mut self, path: &mut SecurePath) {
        path.send(&self.window.ack(path.is_wide && self.wide_bytes.has_room()));
    }

    /// Runs the circuit on one path, until there is a reason to leave it.
    async fn run_path(&mut self, path: &mut SecurePath, received: u64) -> Result<std::convert::Infallible, PathExit> {
        match self.role {
            Role::Responder { .. } => path.send(&Frame::resume(self.id, self.window.received())),
            Role::Initiator { dialing: Dialing { node, .. }, .. } if path.is_relayed => {
                self.driver.host.dial_direct(node, self.driver.read(|router| router.directory().addrs_of(node)));
            }
            Role::Initiator { .. } => {}
        }
        self.window.resume(received)?;
        self.acknowledge(path);
        if self.is_closed().await {
            return Err(PathExit::Closed);
        }

        let is_initiator = matches!(self.role, Role::Initiator { .. });
        let probe_timeout = PROBE_TIMEOUT * (1 + self.timeouts.min(4));
        let mut keep_alive = KeepAlive::new(is_initiator, probe_timeout);
        let (mut chunk, mut ack_due) = (Vec::with_capacity(CHUNK), None::<Instant>);
        // The timer is moved only when it fires or must fire sooner, which is rare beside the frames.
        let timer = sleep_until(keep_alive.due());
        tokio::pin!(timer);
        let (mut send_limit, mut is_offered_wide) = (SendLimit::new(), false);
        loop {
            self.wide_bytes.set(self.window.wide_bytes());
            let limit = if is_offered_wide && self.wide_bytes.has_room() { send_limit.bytes() } else { WINDOW };
            while let Some(frame) = self.window.resend(limit) {
                path.send(&frame);
            }
            let is_relayed = path.is_relayed;
            tokio::select! {
                frame = path.recv() => {
                    let frame = frame.ok_or(PathExit::Gone)?;
                    keep_alive.received(matches!(frame, Frame::Data(_)));
                    match frame {
                        Frame::Data(data) if self.window.needs_wide(&data) && self.wide_bytes.is_full() => {
                            return Err(PathExit::Gone);
                        }
                        Frame::Data(data) => {
                            self.window.on_data(data)?;
                            ack_due.get_or_insert_with(|| Instant::now() + ACK_DELAY);
                        }
                        Frame::Ack { consumed, is_wide } => {
                            is_offered_wide = is_wide;
                            if is_wide && is_initiator && !path.is_wide {
                                path.widen();
                                self.acknowledge(path);
                            }
                            let bytes = self.window.on_ack(consumed)?;
                            send_limit.on_ack(consumed, bytes, Instant::now());
                            if bytes > 0 {
                                self.stalled_since = self.window.awaits_ack().then(Instant::now);
                            }
                        }
                        Frame::Probe => self.acknowledge(path),
                        Frame::Reset | Frame::Unsupported | Frame::Begin { .. } => return Err(PathExit::Closed),
                    }
                }
                _ = self.from_user.read_buf(&mut chunk), if self.window.can_send(limit) => {
                    send_limit.on_sent(self.window.sent(), Instant::now());
                    // Only a full buffer is kept as it is, since the window counts lengths.
                    let data = if chunk.len() == CHUNK { replace(&mut chunk, Vec::with_capacity(CHUNK)) } else { chunk.to_vec() };
                    chunk.clear();
                    path.send(&self.window.send(data.into()));
                    keep_alive.sent();
                    self.stalled_since.get_or_insert_with(Instant::now);
                }
                taken = self.to_user.take(&self.window) => self.window.consume(taken),
                exit = self.role.better_path(is_relayed) => return Err(exit),
                () = &mut timer => {
                    if ack_due.take_if(|due| *due <= Instant::now()).is_some() {
                        self.acknowledge(path);
                    }
                    if keep_alive.should_probe()? {
                        // The answer says what the other end has consumed. This says the same, for a slow reader here.
                        if self.window.has_unreported() {
                            self.acknowledge(path);
                        }
                        path.send(&Frame::Probe);
                    }
                    timer.as_mut().reset(keep_alive.due());
                }
            }
            if self.window.owes_ack() {
                self.acknowledge(path);
            }
            if self.is_closed().await {
                return Err(PathExit::Closed);
            }
            let due = ack_due.map_or(keep_alive.due(), |due| due.min(keep_alive.due()));
            if due < timer.deadline() {
                timer.as_mut().reset(due);
            }
        }
    }
}

/// Whether a path still works. The initiator probes when it has received nothing for a while; the other end only waits.
struct KeepAlive {
    is_initiator: bool,
    probe_timeout: Duration,
    last_received: Instant,
    /// The silence after which to probe. It grows while the circuit is idle.
    quiet: Duration,
    probed: Option<Instant>,
}

impl KeepAlive {
    fn new(is_initiator: bool, probe_timeout: Duration) -> Self {
        Self { is_initiator, probe_timeout, last_received: Instant::now(), quiet: PROBE_AFTER[0], probed: None }
    }

    fn received(&mut self, is_data: bool) {
        let was_probed = self.probed.take().is_some();
        self.last_received = Instant::now();
        self.quiet =
            if is_data { PROBE_AFTER[0] } else { (self.quiet * (1 + u32::from(was_probed))).min(PROBE_AFTER[1]) };
    }

    fn sent(&mut self) {
        self.quiet = PROBE_AFTER[0];
    }

    fn due(&self) -> Instant {
        let quiet = if self.is_initiator { self.quiet } else { PATH_IDLE };
        self.probed.map_or(self.last_received + quiet, |probed| probed + self.probe_timeout)
    }

    fn should_probe(&mut self) -> Result<bool, PathExit> {
        let now = Instant::now();
        if now < self.due() {
            return Ok(false);
        }
        if self.is_initiator && self.probed.replace(now).is_none() { Ok(true) } else { Err(PathExit::TimedOut) }
    }
}
