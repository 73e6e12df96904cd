//! The process: its runtime, its limits, and the signals that end it.

use std::io::{self, IsTerminal};
use std::pin::Pin;
use std::time::Duration;

use animesh::{Error, Node};
use tokio::runtime::Builder;
use tokio::task::JoinSet;

use super::failure::{Doing, Result};
use super::{line_queue, output};

/// How long after the request to stop the process ends anyway, as when it is writing to a pipe that nobody reads.
const STOP_LIMIT: Duration = Duration::from_secs(5);

/// Takes as many open files as the system allows, and makes a limit on file size an error instead of a death.
///
/// It comes before any thread is started.
pub fn prepare() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    super::heap::limit_heaps();
    // The hard limit will not do on macOS, where it is "unlimited" and the kernel has a lower one of its own.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Signal, getrlimit};
        use tokio::signal::unix::{SignalKind, signal};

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
    let outcome = runtime.block_on(Box::pin(work) as Pin<Box<dyn Future<Output = _> + '_>>);
    runtime.shutdown_background();
    outcome
}

/// Ends when the user asks the process to stop. Signals are caught from this call on, not from the first poll.
///
/// A command that catches signals has to get round to them, so from here on it does not wait for a log's reader.
pub fn stop_requested() -> Result<impl Future<Output = ()>> {
    // In a terminal, diagnostics keep their order with results and prompts.
    if !io::stderr().is_terminal() {
        start_stderr()?;
    }
    let (overdue, requested) = (stop_signal()?, stop_signal()?);
    tokio::spawn(async {
        overdue.await;
        tokio::time::sleep(STOP_LIMIT).await;
        tracing::error!("leaving now: stopping has taken over {STOP_LIMIT:?}");
        line_queue::flush();
        std::process::exit(1);
    });
    Ok(async {
        requested.await;
        super::terminal::stop_drawing();
    })
}

/// The same for a server, whose standard output is only a log too: it waits for the reader of neither stream.
pub fn serve_until_stopped() -> Result<impl Future<Output = ()>> {
    start_stderr()?;
    line_queue::STDOUT.start()?;
    stop_requested()
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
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
    let errors = stopping.join_all().await.into_iter().filter_map(Result::err);
    let (late, failed): (Vec<_>, Vec<_>) = errors.partition(|error| matches!(error, Error::ShutdownTimeout(_)));
    // The process is about to end, which lets go of everything.
    if !late.is_empty() {
        tracing::warn!("leaving without waiting for the disk; nothing that was acknowledged is lost");
    }
    failed.into_iter().next().map_or(Ok(()), |error| Err(error.into()))
}

/// Starts the queue of standard error, and has panics reported through it.
fn start_stderr() -> io::Result<()> {
    line_queue::STDERR.start()?;
    std::panic::set_hook(Box::new(|panic| {
        line_queue::STDERR.admit_last_lines();
        output::note(panic);
        let backtrace = std::backtrace::Backtrace::capture();
        if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
            output::note(backtrace);
        }
        if std::thread::current().name() == Some("main") {
            line_queue::flush();
        }
    }));
    Ok(())
}
