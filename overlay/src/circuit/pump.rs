//! The task at one end of a circuit. It moves bytes between the user and the path, watches the path, and replaces it.
//!
//! Only the opener looks for paths, since the other end may have no way to find it: an unlisted node is in no directory.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use animesh_wire::NodeId;
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::sync::{broadcast, mpsc};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Resumption;
use super::stream::{Broken, CHUNK, Frame, Stream};
use super::tunnel::{self, Tunnel};
use crate::limits::{LINGER, PATH_IDLE, PROBE_TIMEOUT, RESUME_TIMEOUT};
use crate::{Mesh, Protocol};

/// How soon arriving data is answered, so that a slow path is not taken for a dead one.
const ACK_DELAY: Duration = Duration::from_millis(200);
/// How long an idle circuit is silent before its opener asks whether the path still works, at first and at most.
const PROBE_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
/// The pause between two tries at a new path.
const RETRY: Duration = Duration::from_millis(500);

pub(super) enum Role {
    Opener { id: u64, protocol: Protocol, neighbours: broadcast::Receiver<NodeId> },
    Acceptor { id: u64, paths: mpsc::Receiver<Resumption> },
}

/// Why a path is left.
enum Leave {
    /// The circuit is over, well or badly.
    Over,
    /// The path has ended, or a direct one has become possible.
    Gone,
    /// The path is there and carries nothing.
    Silent,
    /// The opener has come on another.
    For(Box<Resumption>),
}

impl From<Broken> for Leave {
    fn from(_: Broken) -> Self {
        Self::Over
    }
}

pub(super) struct Pump {
    mesh: Mesh,
    node: NodeId,
    role: Role,
    stream: Stream,
    from_user: ReadHalf<DuplexStream>,
    to_user: User,
    /// Paths that were given up for their silence.
    silences: u32,
    /// Since when the other end has had something of ours to consume, and has consumed nothing.
    unheeded_since: Option<Instant>,
}

struct User {
    pipe: WriteHalf<DuplexStream>,
    is_whole: Arc<AtomicBool>,
    /// It has dropped the circuit, so what arrives is thrown away.
    has_left: bool,
}

impl User {
    /// Hands over some of what is unread, and says how much. It may be cancelled.
    async fn take(&mut self, stream: &Stream) -> usize {
        let Some(data) = stream.unread() else { return std::future::pending().await };
        if data.is_empty() {
            self.is_whole.store(true, Ordering::Release);
            _ = self.pipe.shutdown().await;
            return 0;
        }
        self.pipe.write(data).await.unwrap_or_else(|_| {
            self.has_left = true;
            data.len()
        })
    }

    /// Whether the user has dropped the circuit, which an empty write finds out.
    async fn is_gone(&mut self) -> bool {
        self.has_left || matches!(timeout(Duration::ZERO, self.pipe.write(&[])).await, Ok(Err(_)))
    }
}

impl Role {
    /// Waits for a reason to leave the present path.
    async fn better_path(&mut self, node: NodeId, is_relayed: bool) -> Leave {
        match self {
            Self::Acceptor { paths, .. } => paths.recv().await.map_or(Leave::Over, |path| Leave::For(path.into())),
            Self::Opener { neighbours, .. } => {
                while !matches!(neighbours.recv().await, Ok(neighbour) if neighbour == node && is_relayed) {}
                Leave::Gone
            }
        }
    }
}

impl Pump {
    pub(super) fn new(mesh: Mesh, node: NodeId, role: Role, pipe: DuplexStream, is_whole: Arc<AtomicBool>) -> Self {
        let (from_user, pipe) = tokio::io::split(pipe);
        let to_user = User { pipe, is_whole, has_left: false };
        Self { mesh, node, role, stream: Stream::default(), from_user, to_user, silences: 0, unheeded_since: None }
    }

    pub(super) async fn run(mut self, tunnel: Tunnel, received: u64) {
        let mut next = Some((tunnel, received));
        while let Some((mut tunnel, received)) = next {
            let Err(leave) = self.carry(&mut tunnel, received).await;
            if matches!(leave, Leave::Over) {
                tunnel.send(&Frame::Reset);
            }
            drop(tunnel);
            next = match leave {
                Leave::Over => None,
                Leave::For(path) => Some(*path),
                Leave::Gone | Leave::Silent => {
                    self.silences += u32::from(matches!(leave, Leave::Silent));
                    timeout(RESUME_TIMEOUT, self.next_path()).await.ok().flatten()
                }
            };
        }
        // Paths that come from now on are refused. What has arrived is still the user's.
        drop(self.role);
        let hand_over = async {
            while self.stream.unread().is_some() {
                let taken = self.to_user.take(&self.stream).await;
                self.stream.consume(taken);
            }
        };
        _ = timeout(RESUME_TIMEOUT, hand_over).await;
    }

    /// Whether both directions have ended, or our user has left and nothing more of its words will be taken.
    async fn is_over(&mut self) -> bool {
        if self.stream.is_delivered() {
            return self.stream.has_read_all() || self.to_user.is_gone().await;
        }
        self.unheeded_since.is_some_and(|since| since.elapsed() >= LINGER) && self.to_user.is_gone().await
    }

    async fn next_path(&mut self) -> Option<Resumption> {
        let (id, protocol) = match &mut self.role {
            Role::Acceptor { paths, .. } => return paths.recv().await,
            Role::Opener { id, protocol, .. } => (*id, *protocol),
        };
        let begin = Frame::Begin { id, received: self.stream.received(), is_new: false };
        loop {
            match tunnel::reach(&self.mesh, self.node, protocol, begin.clone(), self.silences > 1).await {
                Err(error) if error.kind() != ErrorKind::ResourceBusy => sleep(RETRY).await,
                outcome => return outcome.ok(),
            }
        }
    }

    /// Runs the circuit on one path, until there is a reason to leave it.
    async fn carry(&mut self, tunnel: &mut Tunnel, received: u64) -> Result<std::convert::Infallible, Leave> {
        match self.role {
            Role::Acceptor { id, .. } => {
                tunnel.send(&Frame::Begin { id, received: self.stream.received(), is_new: false })
            }
            Role::Opener { .. } if tunnel.is_relayed => {
                let addrs = self.mesh.step(|router, _| router.addrs_of(self.node));
                self.mesh.0.host.approach(self.node, addrs);
            }
            Role::Opener { .. } => {}
        }
        self.stream.replay(received)?.for_each(|frame| tunnel.send(&frame));
        tunnel.send(&self.stream.ack());
        if self.is_over().await {
            return Err(Leave::Over);
        }

        let is_opener = matches!(self.role, Role::Opener { .. });
        let patience = PROBE_TIMEOUT * (1 + self.silences.min(4));
        let mut watch = Watch::new(is_opener, patience);
        let (mut chunk, mut ack_due) = (vec![0; CHUNK], None::<Instant>);
        // The timer is moved only when it rings or must ring sooner, which is rare beside the frames.
        let timer = sleep_until(watch.due());
        tokio::pin!(timer);
        loop {
            let is_relayed = tunnel.is_relayed;
            tokio::select! {
                frame = tunnel.next() => {
                    let frame = frame.ok_or(Leave::Gone)?;
                    watch.heard(matches!(frame, Frame::Data(_)));
                    match frame {
                        Frame::Data(data) => {
                            self.stream.on_data(data)?;
                            ack_due.get_or_insert_with(|| Instant::now() + ACK_DELAY);
                        }
                        Frame::Ack(consumed) => {
                            if self.stream.on_ack(consumed)? {
                                self.unheeded_since = self.stream.awaits_ack().then(Instant::now);
                            }
                        }
                        Frame::Probe => tunnel.send(&self.stream.ack()),
                        Frame::Reset | Frame::Begin { .. } => return Err(Leave::Over),
                    }
                }
                read = self.from_user.read(&mut chunk), if self.stream.can_send() => {
                    tunnel.send(&self.stream.send(Bytes::copy_from_slice(&chunk[..read.unwrap_or(0)])));
                    watch.sent();
                    self.unheeded_since.get_or_insert_with(Instant::now);
                }
                taken = self.to_user.take(&self.stream) => self.stream.consume(taken),
                leave = self.role.better_path(self.node, is_relayed) => return Err(leave),
                () = &mut timer => {
                    if ack_due.take_if(|due| *due <= Instant::now()).is_some() {
                        tunnel.send(&self.stream.ack());
                    }
                    if watch.should_probe()? {
                        // The answer says what the other end has consumed. This says the same, for a slow reader here.
                        if self.stream.has_untold() {
                            tunnel.send(&self.stream.ack());
                        }
                        tunnel.send(&Frame::Probe);
                    }
                    timer.as_mut().reset(watch.due());
                }
            }
            if self.stream.owes_ack() {
                tunnel.send(&self.stream.ack());
            }
            if self.is_over().await {
                return Err(Leave::Over);
            }
            let due = ack_due.map_or(watch.due(), |due| due.min(watch.due()));
            if due < timer.deadline() {
                timer.as_mut().reset(due);
            }
        }
    }
}

/// Whether a path still works. The opener asks when it has heard nothing for a while; the other end only waits.
struct Watch {
    is_opener: bool,
    patience: Duration,
    last_heard: Instant,
    /// The silence after which to ask. It grows while the circuit is idle.
    quiet: Duration,
    asked: Option<Instant>,
}

impl Watch {
    fn new(is_opener: bool, patience: Duration) -> Self {
        Self { is_opener, patience, last_heard: Instant::now(), quiet: PROBE_AFTER[0], asked: None }
    }

    fn heard(&mut self, is_data: bool) {
        let was_asked = self.asked.take().is_some();
        self.last_heard = Instant::now();
        self.quiet =
            if is_data { PROBE_AFTER[0] } else { (self.quiet * (1 + u32::from(was_asked))).min(PROBE_AFTER[1]) };
    }

    fn sent(&mut self) {
        self.quiet = PROBE_AFTER[0];
    }

    fn due(&self) -> Instant {
        let quiet = if self.is_opener { self.quiet } else { PATH_IDLE };
        self.asked.map_or(self.last_heard + quiet, |asked| asked + self.patience)
    }

    fn should_probe(&mut self) -> Result<bool, Leave> {
        let now = Instant::now();
        if now < self.due() {
            return Ok(false);
        }
        if self.is_opener && self.asked.replace(now).is_none() { Ok(true) } else { Err(Leave::Silent) }
    }
}
