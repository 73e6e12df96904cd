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
mod shared;
mod state;
mod store;
mod usage;

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use animesh_guard::{BoxFuture, Budget, Listener, PendingLimiter};
use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use self::machine::Machine;
use self::shared::{Core, Shared};
use self::state::State;
use self::store::Store;
pub use self::store::StoreError;
pub use self::usage::Usage;
use crate::Options;
use crate::admission::{self, Admission};
use crate::limits::{MAX_BUFFERED, MAX_BUFFERED_PER_ADDRESS, MAX_LISTENING, MAX_PENDING, MAX_UNOPENED};

/// Idle mailboxes are looked for this many times in the time that they are kept.
const PRUNINGS: u32 = 20;
const MIN_PRUNING_INTERVAL: Duration = Duration::from_millis(50);

/// A magic-wormhole mailbox server. Dropping it closes its database.
pub struct Mailbox {
    shared: Arc<Shared>,
    committer: Option<JoinHandle<()>>,
    failure: tokio::sync::Mutex<mpsc::Receiver<StoreError>>,
}

impl Mailbox {
    /// Opens or creates the database at `path`. Without one, nothing outlives the server.
    pub fn open(path: Option<&Path>, options: Options) -> Result<Self, StoreError> {
        let mut state = State::new(rand::random());
        let store =
            path.map(|path| Store::open(path, |key, row| state.restore(key, row, Instant::now()))).transpose()?;
        let (admission, interval) =
            (Admission::new(&options), (options.prune_after / PRUNINGS).max(MIN_PRUNING_INTERVAL));
        let machine = Machine::new(state, options);
        let core = Core { machine, outboxes: HashMap::new(), batch: 1, waiting: HashSet::new(), is_closed: false };
        let shared = Arc::new(Shared {
            core: Mutex::new(core),
            has_work: Condvar::new(),
            committed: AtomicU64::new(0),
            admission,
            pending: PendingLimiter::new(MAX_PENDING, usize::MAX),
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
        tokio::select! {
            Some(error) = async { self.failure.lock().await.recv().await } => error,
            never = self.accept(listener) => match never {},
        }
    }

    fn accept(&self, listener: TcpListener) -> BoxFuture<'_, std::convert::Infallible> {
        let Shared { pending, unopened, listening, .. } = &*self.shared;
        let listener = Listener::new(listener, "mailbox", pending).with_stage(unopened).with_stage(listening);
        Box::pin(admission::accept(listener, |stream, remote| self.serve_one(stream, remote)))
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
        self.shared.core.lock().machine.usage()
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.shared.core.lock().is_closed = true;
        self.shared.has_work.notify_one();
        _ = self.committer.take().map(JoinHandle::join);
    }
}
