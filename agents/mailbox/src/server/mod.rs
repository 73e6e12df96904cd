//! The mailbox server. No client hears of a change before it is on disk, and one commit serves all who wait.

mod command;
mod connection;
mod machine;
mod outbox;
mod state;
mod store;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};

use self::machine::{ClientId, Machine};
use self::outbox::Outbox;
use self::state::State;
pub use self::state::Usage;
use self::store::Store;
pub use self::store::StoreError;
use crate::Options;
use crate::door::{self, Door};
use crate::limits::MAX_LONG_COMMANDS;

/// Idle mailboxes are looked for this many times in the time that they are kept.
const PRUNINGS: u32 = 20;
const MIN_PRUNING_INTERVAL: Duration = Duration::from_millis(50);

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
    long_commands: Arc<Semaphore>,
}

struct Hub {
    machine: Machine,
    outboxes: std::collections::HashMap<ClientId, Arc<Outbox>>,
    /// The number of the batch that changes now go into.
    batch: u64,
    /// Those who have replies that wait for it.
    waiting: Vec<Arc<Outbox>>,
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
        let hub = Hub { machine, outboxes: Default::default(), batch: 1, waiting: Vec::new(), is_closed: false };
        let shared = Arc::new(Shared {
            hub: Mutex::new(hub),
            has_work: Condvar::new(),
            committed: AtomicU64::new(0),
            door,
            long_commands: Arc::new(Semaphore::new(MAX_LONG_COMMANDS)),
        });
        let ((failed, failure), theirs) = (mpsc::channel(1), shared.clone());
        let committer = std::thread::spawn(move || {
            if let Err(error) = theirs.commit_batches(store, interval) {
                _ = failed.try_send(error);
            }
        });
        Ok(Self { shared, committer: Some(committer), failure: failure.into() })
    }

    /// Serves the clients of `listener`. It returns only if the disk fails, and then drops them.
    pub async fn serve(&self, listener: TcpListener) -> StoreError {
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
            } else if outbox.push(hub.batch, reply) {
                hub.waiting.push(outbox.clone());
            }
        }
        if !is_settled {
            self.has_work.notify_one();
        }
    }

    /// Writes all that has changed while the last batch was being written, and then releases its replies.
    fn commit_batches(&self, store: Option<Store>, pruning_interval: Duration) -> Result<(), StoreError> {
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
            let (batch, is_closed) = (hub.batch, hub.is_closed);
            hub.batch += 1;
            drop(hub);
            if let Some(store) = store.as_ref().filter(|_| !changes.is_empty()) {
                store.commit(&changes)?;
            }
            self.committed.store(batch, Ordering::Release);
            waiting.iter().for_each(|outbox| outbox.wake());
            if is_closed {
                return Ok(());
            }
        }
    }
}

/// The time as the protocol writes it: seconds since 1970, with a fraction.
fn timestamp() -> String {
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    format!("{}.{:06}", time.as_secs(), time.subsec_micros())
}
