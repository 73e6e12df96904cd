//! Standard error and standard output for a command that must go on when nobody reads them.
//!
//! Once a stream's queue is started, a thread of its own writes the lines. Whoever adds one never waits: if the reader
//! is too far behind, the line is dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, Once};

use super::output::{self, count};
use super::terminal;

/// Bytes that wait for one stream's reader: about a thousand lines.
const MAX_QUEUED: usize = 128 << 10;
/// How long a process that is ending waits for the readers.
const FLUSH_TIME: Duration = Duration::from_millis(250);

pub static STDERR: LineQueue = LineQueue::new("standard error", terminal::write_above_bars);
pub static STDOUT: LineQueue = LineQueue::new("standard output", |line| {
    let mut stdout = io::stdout().lock();
    if let Err(error) = stdout.write_all(line).and_then(|()| stdout.flush())
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        static WARNED: Once = Once::new();
        WARNED.call_once(|| tracing::warn!("cannot write to standard output: {error}"));
    }
});

pub struct LineQueue {
    name: &'static str,
    write: fn(&[u8]),
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    is_started: bool,
    lines: VecDeque<Vec<u8>>,
    /// Of `lines`, and of the one that is being written.
    bytes: usize,
    /// The most that `bytes` may be when a line is added.
    limit: usize,
    /// Lines dropped since the reader was last told.
    dropped: u64,
}

impl LineQueue {
    const fn new(name: &'static str, write: fn(&[u8])) -> Self {
        let state = State { is_started: false, lines: VecDeque::new(), bytes: 0, limit: MAX_QUEUED, dropped: 0 };
        Self { name, write, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn start(&'static self) -> io::Result<()> {
        let mut state = self.state.lock();
        if !state.is_started {
            std::thread::Builder::new().name("animesh-output".into()).spawn(|| self.write_for_ever())?;
            state.is_started = true;
        }
        Ok(())
    }

    /// Queues or drops `line`. False if the queue is not started, so that the caller has to write it.
    pub fn push(&self, line: &[u8]) -> bool {
        let mut state = self.state.lock();
        if !state.is_started {
            return false;
        }
        if state.bytes < state.limit {
            state.bytes += line.len();
            state.lines.push_back(line.to_vec());
            self.changed.notify_all();
        } else {
            state.dropped += 1;
            animesh::DROPPED_LINES.fetch_add(1, Relaxed);
        }
        true
    }

    /// Makes room for the lines that say why the process ends.
    pub fn admit_last_lines(&self) {
        self.state.lock().limit = 2 * MAX_QUEUED;
    }

    fn write_for_ever(&self) {
        loop {
            let mut state = self.state.lock();
            self.changed.wait_while(&mut state, |state| state.lines.is_empty());
            let line = state.lines.pop_front().unwrap_or_default();
            drop(state);
            (self.write)(&line);

            let mut state = self.state.lock();
            let dropped = if state.lines.is_empty() { std::mem::take(&mut state.dropped) } else { 0 };
            state.bytes -= line.len();
            drop(state);
            if dropped > 0 {
                tracing::warn!("dropped {} that {} did not take in time", count(dropped, "line"), self.name);
            }
            self.changed.notify_all();
        }
    }
}

/// Starts the queue of standard error, and has panics reported through it.
pub fn start_stderr() -> io::Result<()> {
    STDERR.start()?;
    std::panic::set_hook(Box::new(|panic| {
        STDERR.admit_last_lines();
        output::note(panic);
        let backtrace = std::backtrace::Backtrace::capture();
        if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
            output::note(backtrace);
        }
        if std::thread::current().name() == Some("main") {
            flush();
        }
    }));
    Ok(())
}

/// Gives the readers a moment to take what is queued. The process calls this before it ends.
pub fn flush() {
    let deadline = Instant::now() + FLUSH_TIME;
    for queue in [&STDOUT, &STDERR] {
        queue.changed.wait_while_until(&mut queue.state.lock(), |state| state.bytes > 0, deadline);
    }
}
