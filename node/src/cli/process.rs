//! The process: its runtime, its limits, and the signals that end it.

use std::time::Duration;

use animesh::Node;
use tokio::runtime::Builder;
use tokio::task::JoinSet;

use super::failure::{Doing, Result};

/// How long nodes get to say BYE and flush. What they acknowledged is on disk already, so leaving sooner loses nothing.
const SHUTDOWN_TIME: Duration = Duration::from_millis(1_700);

/// Takes as many open files as the system allows, and makes a limit on file size an error instead of a death.
///
/// It comes before any thread is started.
pub fn prepare() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    super::heap::limit_heaps();
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
        use tokio::signal::unix::{SignalKind, signal};

        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        if getrlimit(Resource::Fsize).current.is_some() {
            // The handler outlives the runtime that installs it.
            let _ = block_on(async { Ok(signal(SignalKind::from_raw(Signal::XFSZ.as_raw())).map(drop)?) });
        }
    }
}

/// Runs `work` on a runtime of its own, and does not wait for what that leaves behind.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = Builder::new_multi_thread().enable_all().build().doing("cannot start threads")?;
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    runtime.spawn(super::heap::give_back_steadily());
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Ends when the user asks the process to stop. Signals are caught from this call on, not from the first poll.
pub fn stop_requested() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            super::terminal::stop_drawing();
        })
    }
    #[cfg(not(unix))]
    {
        let mut interrupt = tokio::signal::windows::ctrl_c()?;
        Ok(async move { _ = interrupt.recv().await })
    }
}

/// Stops all of `nodes` at once.
pub async fn shut_down(nodes: impl IntoIterator<Item = Node>) -> Result {
    let stopping: JoinSet<_> = nodes.into_iter().map(Node::shutdown).collect();
    let Ok(outcomes) = tokio::time::timeout(SHUTDOWN_TIME, stopping.join_all()).await else {
        tracing::warn!("leaving without waiting for the disk; nothing that was acknowledged is lost");
        return Ok(());
    };
    Ok(outcomes.into_iter().collect::<Result<(), _>>()?)
}
