//! The mailbox server. No client hears of a change before it is on disk, and one commit serves all who wait.
//!
//! While the disk is full, clients stay connected and their replies wait.

mod command;
mod connection;
#[doc(hidden)]
pub(crate) mod fuzzing;
mod machine;
mod names;
mod outbox;
mod state;
mod store;
mod usage;

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use animesh_guard::{Budget, Listener, PendingLimiter};
use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tracing::{info, warn};

use self::machine::{ClientId, Machine};
use self::outbox::Outbox;
use self::state::State;
pub use self::store::StoreError;
use self::store::{Changes, Store};
pub use self::usage::Usage;
use crate::Options;
use crate::door::{self, Door};
use crate::limits::{MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS, MAX_LISTENING, MAX_NEWCOMERS, MAX_UNOPENED};

/// Idle mailboxes are looked for this many times in the time that they are kept.
const PRUNINGS: u32 = 20;
const MIN_PRUNING_INTERVAL: Duration = Duration::from_millis(50);
/// The pause before a commit is tried again on a full disk.
const RETRY: Duration = Duration::from_secs(1);

/// A magic-wormhole mailbox server. Dropping it closes its database.
pub struct Mailbox {
    shared: Arc<Shared>,
    committer: Option<JoinHandle<()>>,
    failure: tokio::sync::Mutex<mpsc::Receiver<StoreError>>,
}

struct Shared {
    hub: Mutex<Hub>,
    has_work: Condvar,
    /// The number of the last batch that is on disk.
    committed: AtomicU64,
    door: Door,
    /// Connections by how far they have come, so that a crowd pushes out only those who are no further.
    newcomers: PendingLimiter,
    unopened: PendingLimiter,
    listening: PendingLimiter,
    budget: Budget,
    /// What the budget counts, and what those who have lost their claims have yet to free.
    buffered: AtomicUsize,
}

struct Hub {
    machine: Machine,
    outboxes: HashMap<ClientId, Arc<Outbox>>,
    /// The number of the batch that changes now go into.
    batch: u64,
    /// Those who have replies that wait for it.
    waiting: HashSet<ClientId>,
    is_closed: bool,
}

impl Mailbox {
    /// Opens or creates the database at `path`. Without one, nothing outlives the server.
    pub fn open(path: Option<&Path>, options: Options) -> Result<Self, StoreError> {
        let mut state = State::new(rand::random());
        let store =
            path.map(|path| Store::open(path, |key, row| state.restore(key, row, Instant::now()))).transpose()?;
        let (door, interval) = (Door::new(&options), (options.prune_after / PRUNINGS).max(MIN_PRUNING_INTERVAL));
        let machine = Machine::new(state, options);
        let hub = Hub { machine, outboxes: HashMap::new(), batch: 1, waiting: HashSet::new(), is_closed: false };
        let shared = Arc::new(Shared {
            hub: Mutex::new(hub),
            has_work: Condvar::new(),
            committed: AtomicU64::new(0),
            door,
            newcomers: PendingLimiter::new(MAX_NEWCOMERS, usize::MAX),
            unopened: PendingLimiter::new(MAX_UNOPENED, usize::MAX),
            listening: PendingLimiter::new(MAX_LISTENING, usize::MAX),
            budget: Budget::new(MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS),
            buffered: AtomicUsize::new(0),
        });
        let ((failed, failure), theirs) = (mpsc::channel(1), shared.clone());
        let committer = std::thread::spawn(move || {
            if let Err(error) = theirs.commit_batches(store, interval) {
                _ = failed.try_send(error);
            }
        });
        Ok(Self { shared, committer: Some(committer), failure: failure.into() })
    }

    /// Checks all of the database at `path`, and changes nothing. For `animesh db verify`.
    #[doc(hidden)]
    pub fn verify(path: &Path) -> Result<(), StoreError> {
        let mut state = State::new([0; 32]);
        Store::read(path, |key, row| state.restore(key, row, Instant::now()))
    }

    /// Serves the clients of `listener`. It returns only if the disk fails, other than by being full.
    pub async fn serve(&self, listener: TcpListener) -> StoreError {
        let Shared { newcomers, unopened, listening, .. } = &*self.shared;
        let listener = Listener::new(listener, "mailbox", newcomers).or_else(unopened).or_else(listening);
        tokio::select! {
            Some(error) = async { self.failure.lock().await.recv().await } => error,
            never = door::accept(listener, |stream, remote| self.serve_one(stream, remote)) => match never {},
        }
    }

    /// Serves one client at `remote`, from its HTTP request on.
    pub fn serve_one<S>(&self, stream: S, remote: SocketAddr) -> impl Future<Output = ()> + Send + use<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send,
    {
        connection::serve(self.shared.clone(), stream, remote)
    }

    /// What the server holds, and how its mailboxes have ended.
    pub fn usage(&self) -> Usage {
        self.shared.hub.lock().machine.usage()
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.shared.hub.lock().is_closed = true;
        self.shared.has_work.notify_one();
        _ = self.committer.take().map(JoinHandle::join);
    }
}

impl Shared {
    /// Lets `event` act on the machine, and queues its replies behind whatever is not yet on disk.
    fn act(&self, event: impl FnOnce(&mut Hub)) {
        let hub = &mut *self.hub.lock();
        event(hub);
        let is_settled = !hub.machine.state.has_changes() && self.committed.load(Ordering::Acquire) + 1 == hub.batch;
        for (client, reply) in hub.machine.replies.drain(..) {
            let Some(outbox) = hub.outboxes.get(&client) else { continue };
            if is_settled {
                outbox.push(0, reply);
                outbox.wake();
            } else {
                outbox.push(hub.batch, reply);
                hub.waiting.insert(client);
            }
        }
        if !is_settled {
            self.has_work.notify_one();
        }
    }

    /// Writes all that has changed while the last batch was being written, and then releases its replies.
    fn commit_batches(&self, mut store: Option<Store>, pruning_interval: Duration) -> Result<(), StoreError> {
        let mut pruned = Instant::now();
        loop {
            let mut hub = self.hub.lock();
            while !hub.machine.state.has_changes() && hub.waiting.is_empty() && !hub.is_closed {
                if self.has_work.wait_for(&mut hub, pruning_interval.saturating_sub(pruned.elapsed())).timed_out() {
                    break;
                }
            }
            if pruned.elapsed() >= pruning_interval {
                pruned = Instant::now();
                hub.machine.prune(pruned);
            }
            let (changes, waiting) = (hub.machine.state.take_changes(), std::mem::take(&mut hub.waiting));
            let waiting = Vec::from_iter(waiting.iter().filter_map(|client| hub.outboxes.get(client).cloned()));
            let (batch, is_closed) = (hub.batch, hub.is_closed);
            hub.batch += 1;
            drop(hub);
            if let Some(store) = store.as_mut().filter(|_| !changes.is_empty()) {
                self.commit(store, &changes)?;
            }
            self.committed.store(batch, Ordering::Release);
            waiting.iter().for_each(|outbox| outbox.wake());
            if is_closed {
                return Ok(());
            }
        }
    }

    /// Commits, however long it is until the disk has room, unless the server is closed meanwhile.
    fn commit(&self, store: &mut Store, changes: &Changes) -> Result<(), StoreError> {
        let mut has_waited = false;
        while let Err(error) = store.commit(changes) {
            if !error.is_lack_of_room() || self.hub.lock().is_closed {
                return Err(error);
            }
            if !std::mem::replace(&mut has_waited, true) {
                warn!("{error}; mailbox clients get no answer until you make room, and nothing is lost meanwhile");
            }
            std::thread::sleep(RETRY);
        }
        if has_waited {
            info!("the mailbox server can write again");
        }
        Ok(())
    }
}

/// The time as the protocol writes it: seconds since 1970, with a fraction.
fn timestamp() -> String {
    let now = animesh_guard::unix_ms();
    format!("{}.{:03}", now / 1000, now % 1000)
}
