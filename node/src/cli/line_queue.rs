//! Standard error and standard output for a command that must go on when nobody reads them.
//!
//! Once a stream's queue is started, a thread of its own writes the lines. Whoever adds one never waits: if the reader
//! is too far behind, the line is dropped and counted.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use indicatif::MultiProgress;
use parking_lot::{Condvar, Mutex, Once};

/// Bytes that wait for one stream's reader: about a thousand lines.
const MAX_QUEUED: usize = 128 << 10;
/// How long a process that is ending waits for the readers.
const FLUSH_TIME: Duration = Duration::from_millis(250);

/// The progress bars, above which standard error is written.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub static STDERR: LineQueue = LineQueue::new("standard error", write_above_bars);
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
    /// Lines dropped since the last warning.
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
            animesh_rpc::DROPPED_LINES.fetch_add(1, Relaxed);
        }
        true
    }

    /// Raises the limit for the lines that say why the process ends.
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
                let plural = if dropped == 1 { "" } else { "s" };
                tracing::warn!("dropped {dropped} line{plural} that {} did not take in time", self.name);
            }
            self.changed.notify_all();
        }
    }
}

/// Standard error. A log that cannot be written is no reason to stop a node.
pub struct AboveBars;

impl Write for AboveBars {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !STDERR.push(line) {
            write_above_bars(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes to standard error, and waits until it has taken the line.
fn write_above_bars(line: &[u8]) {
    let write = || io::stderr().write_all(line);
    // Suspending locks the bars for as long as the write takes.
    let _ = if io::stderr().is_terminal() { BARS.suspend(write) } else { write() };
}

/// Gives the readers a moment to take what is queued. The process calls this before it ends.
pub fn flush() {
    let deadline = Instant::now() + FLUSH_TIME;
    for queue in [&STDOUT, &STDERR] {
        queue.changed.wait_while_until(&mut queue.state.lock(), |state| state.bytes > 0, deadline);
    }
}
