//! Drives the router: gives it the time, carries out its actions, and signs this node's records.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use animesh_guard::{BoxFuture, Driven, Now, unix_ms};
use animesh_handshake::SecretKey;
use animesh_wire::overlay::{Open, OverlayMessage, PathId};
use animesh_wire::{Bye, ConnectionId, Encoded, Hash, NodeId, PeerAddr, Topic};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout_at};

use crate::limits::{CELL_OVERHEAD, MAX_PATH_QUEUE, MAX_WIDE_PATH_QUEUE};
use crate::publisher::Publisher;
use crate::record::{DirectoryRecord, EntryCheck};
use crate::router::{Action, Relaying, Router};

/// How often a node signs its records again, so that two refreshes may be missed.
const REFRESH: Duration = Duration::from_secs(10 * 60);
/// The least time between two rounds of signing, so that a burst of changes sends each page once.
const PUBLISH_PAUSE: Duration = Duration::from_millis(200);

/// What the overlay needs of the node around it. No method may call back into the overlay before it returns.
pub trait Host: Send + Sync + 'static {
    /// Queues a message for a peer.
    fn send(&self, peer: ConnectionId, message: Encoded);
    /// Ends a connection.
    fn close(&self, peer: ConnectionId, bye: Bye);
    /// Lowers a peer's score.
    fn penalize(&self, peer: ConnectionId, points: u32, reason: &str);
    /// A circuit to `node` is relayed. If a direct connection to it can be made, the circuit moves there.
    fn dial_direct(&self, node: NodeId, addrs: Vec<PeerAddr>);
    /// Runs a task until the node stops.
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// Runs a job that signs or verifies, off the event loop.
    fn work(&self, job: Box<dyn FnOnce() + Send>);
}

/// A node's identity and policy on the overlay.
pub struct OverlayConfig {
    /// The node's key, which signs its records and its end of each circuit.
    pub key: Arc<SecretKey>,
    /// The network's chain id.
    pub chain_id: u64,
    /// The network's genesis hash. Records are signed for one network.
    pub genesis: Hash,
    /// Whether to carry other nodes' circuits.
    pub relaying: Relaying,
    /// How entries are checked. Without it, the node relays only records that have none.
    pub entry_check: Option<EntryCheck>,
}

pub(crate) struct Driver {
    pub(crate) config: OverlayConfig,
    pub(crate) host: Box<dyn Host>,
    state: Driven<State>,
    pub(crate) publisher: Mutex<Publisher>,
    has_stale_pages: Notify,
    pub(crate) changes: watch::Sender<()>,
    /// Each node that a connection was just made to, for relayed circuits to move there.
    pub(crate) new_peers: broadcast::Sender<NodeId>,
    /// What the circuits hold beyond their narrow windows.
    pub(crate) wide_bytes: Arc<AtomicUsize>,
}

/// A path that another node has opened to us, with its OPEN and the peer through which it came.
pub(crate) type IncomingPath = (PathEnd, Open, ConnectionId);

struct State {
    router: Router,
    /// The sender of each [`PathEnd`].
    ends: HashMap<PathId, (mpsc::UnboundedSender<PathEvent>, Arc<Backlog>)>,
}

/// The bytes in the channel of a [`PathEnd`], which [`MAX_PATH_QUEUE`] or [`MAX_WIDE_PATH_QUEUE`] bounds.
#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    is_wide: AtomicBool,
}

impl State {
    fn new_end(&mut self, driver: &Arc<Driver>, path: PathId) -> PathEnd {
        let ((sender, events), backlog) = (mpsc::unbounded_channel(), Arc::<Backlog>::default());
        self.ends.insert(path, (sender, backlog.clone()));
        PathEnd { driver: driver.clone(), path, events, backlog }
    }

    /// Closes the path if more has come than any honest end sends.
    fn deliver(&mut self, path: PathId, event: PathEvent, now: Instant) {
        let Some((sender, backlog)) = self.ends.get(&path) else { return };
        let most = if backlog.is_wide.load(Ordering::Relaxed) { MAX_WIDE_PATH_QUEUE } else { MAX_PATH_QUEUE };
        if backlog.bytes.fetch_add(event.weight(), Ordering::Relaxed) > most || sender.send(event).is_err() {
            self.close(path, now);
        }
    }

    fn close(&mut self, path: PathId, now: Instant) {
        self.ends.remove(&path);
        self.router.close(path, now);
    }
}

impl Driver {
    pub(crate) fn new(config: OverlayConfig, host: impl Host) -> Arc<Self> {
        let mut router = Router::new(config.key.node_id(), config.relaying, rand::random());
        if config.entry_check.is_none() {
            router.disable_entry_lookups();
        }
        Arc::new(Self {
            config,
            host: Box::new(host),
            state: Driven::new(State { router, ends: HashMap::new() }, |state| state.router.poll_timeout()),
            publisher: Mutex::default(),
            has_stale_pages: Notify::new(),
            changes: watch::Sender::new(()),
            new_peers: broadcast::Sender::new(16),
            wide_bytes: Arc::default(),
        })
    }

    pub(crate) async fn run(self: &Arc<Self>) {
        tokio::join!(self.state.run_timer(|| self.step(Router::handle_timeout)), self.keep_publishing());
    }

    pub(crate) fn edit_pages<T>(&self, edit: impl FnOnce(&mut Publisher) -> T) -> T {
        let result = edit(&mut self.publisher.lock());
        self.has_stale_pages.notify_one();
        result
    }

    /// Runs `job` off the event loop. `None` if the node has stopped. It is skipped if the caller no longer waits.
    pub(crate) async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&OverlayConfig) -> T + Send + 'static,
    ) -> Option<T> {
        let (driver, (done, result)) = (self.clone(), oneshot::channel());
        self.host.work(Box::new(move || {
            if !done.is_closed() {
                _ = done.send(job(&driver.config));
            }
        }));
        result.await.ok()
    }

    async fn keep_publishing(self: &Arc<Self>) {
        let mut refresh = tokio::time::Instant::now() + REFRESH;
        loop {
            if timeout_at(refresh, self.has_stale_pages.notified()).await.is_err() {
                self.publisher.lock().refresh();
                refresh = tokio::time::Instant::now() + REFRESH;
            }
            let drafts = self.publisher.lock().take_stale(unix_ms());
            for (number, draft) in drafts {
                let (addrs, entries) =
                    (self.publisher.lock().addrs.clone(), Vec::from_iter(draft.entries.into_values()));
                let sign = move |config: &OverlayConfig| {
                    let (key, genesis) = (&config.key, config.genesis);
                    DirectoryRecord::sign_with_topics(
                        key,
                        genesis,
                        number,
                        draft.issued,
                        &addrs,
                        &entries,
                        &draft.topics,
                    )
                };
                if let Some(record) = self.work(sign).await {
                    self.step(|router, now| router.publish(record, now));
                }
            }
            sleep(PUBLISH_PAUSE).await;
        }
    }

    /// Starts a path, with its end in place before any event can concern it.
    pub(crate) fn open_path(self: &Arc<Self>, to: NodeId, topic: Topic, detour: bool) -> PathEnd {
        let open = |state: &mut State, now: Now| {
            let path = state.router.open(to, topic, detour, now.instant);
            state.new_end(self, path)
        };
        self.step_state(open).0
    }

    /// Gives the router a message. Only a message can open a path to us.
    pub(crate) fn message(self: &Arc<Self>, peer: ConnectionId, message: OverlayMessage) -> Vec<IncomingPath> {
        self.step_state(|state, now| state.router.handle_message(peer, message, now)).1
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&Router) -> T) -> T {
        self.state.read(|state| read(&state.router))
    }

    pub(crate) fn step<T>(self: &Arc<Self>, event: impl FnOnce(&mut Router, Now) -> T) -> T {
        self.step_state(|state, now| event(&mut state.router, now)).0
    }

    /// Gives the router an event, and carries out its actions.
    fn step_state<T>(self: &Arc<Self>, event: impl FnOnce(&mut State, Now) -> T) -> (T, Vec<IncomingPath>) {
        let (mut deferred, mut incoming) = (Vec::new(), Vec::new());
        let result = self.state.step(|state, instant| {
            let result = event(state, Now { instant, unix_ms: unix_ms() });
            // Sends and deliveries keep their order under the lock. The rest may call back, so it waits.
            while let Some(action) = state.router.poll_action() {
                match action {
                    Action::Send(peer, message) => self.host.send(peer, message.encode()),
                    Action::Opened(path, hops) => state.deliver(path, PathEvent::Opened(hops), instant),
                    Action::Data(path, data) => state.deliver(path, PathEvent::Data(data), instant),
                    Action::Closed(path) => _ = state.ends.remove(&path),
                    Action::Incoming(open, peer) => incoming.push((state.new_end(self, open.path), open, peer)),
                    other => deferred.push(other),
                }
            }
            result
        });
        for action in deferred {
            match action {
                Action::Close(peer, bye) => self.host.close(peer, bye),
                Action::Penalize(peer, points, reason) => self.host.penalize(peer, points, &reason),
                Action::Supersede(page, issued) => self.edit_pages(|pages| pages.supersede(page, issued)),
                Action::Changed => self.changes.send_replace(()),
                Action::Check(job, record) => self.check(job, record),
                _ => {}
            }
        }
        (result, incoming)
    }

    fn check(self: &Arc<Self>, job: u64, record: Bytes) {
        let driver = self.clone();
        self.host.work(Box::new(move || {
            let result = DirectoryRecord::check(record, driver.config.genesis, driver.config.entry_check);
            driver.step(|router, now| router.handle_checked(job, result, now));
        }));
    }
}

enum PathEvent {
    Opened(u8),
    Data(Bytes),
}

impl PathEvent {
    fn weight(&self) -> usize {
        CELL_OVERHEAD + if let Self::Data(data) = self { data.len() } else { 0 }
    }
}

/// Our end of a path. Dropping it closes the path.
pub(crate) struct PathEnd {
    pub(crate) driver: Arc<Driver>,
    path: PathId,
    events: mpsc::UnboundedReceiver<PathEvent>,
    backlog: Arc<Backlog>,
}

impl PathEnd {
    /// Lets a wide window of cells wait for [`PathEnd::recv`].
    pub(crate) fn widen(&self) {
        self.backlog.is_wide.store(true, Ordering::Relaxed);
    }

    async fn next(&mut self) -> Option<PathEvent> {
        let event = self.events.recv().await?;
        self.backlog.bytes.fetch_sub(event.weight(), Ordering::Relaxed);
        Some(event)
    }

    /// The length in hops of a path that we asked for, or `None` if none was found.
    pub(crate) async fn opened(&mut self) -> Option<u8> {
        if let PathEvent::Opened(hops) = self.next().await? { Some(hops) } else { None }
    }

    /// The next cell's data, or `None` once the path is gone.
    pub(crate) async fn recv(&mut self) -> Option<Bytes> {
        if let PathEvent::Data(data) = self.next().await? { Some(data) } else { None }
    }

    pub(crate) fn send(&self, data: &[u8]) {
        self.driver.step(|router, now| router.send_on(self.path, data, now.instant));
    }
}

impl Drop for PathEnd {
    fn drop(&mut self) {
        self.driver.step_state(|state, now| state.close(self.path, now.instant));
    }
}
