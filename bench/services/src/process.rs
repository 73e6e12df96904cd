//! A child process, and what the kernel says of it.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// The longest wait for anything that should come at once.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// The unit of the times in `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;

/// Waits until `is_done`.
pub fn until(what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_done()? {
        ensure!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// A command whose process does not outlive this one, even if this one is killed.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program).stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

/// It is killed when dropped.
pub struct Process {
    child: Child,
    name: String,
    lines: Receiver<String>,
}

impl Process {
    /// Starts it, and collects the lines of its standard error if that is piped, or else of its standard output.
    pub fn start(command: &mut Command) -> Result<Self> {
        let name = format!("{command:?}");
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let output: Box<dyn Read + Send> = match child.stderr.take() {
            Some(errors) => Box::new(errors),
            None => Box::new(child.stdout.take().context("its output is not piped")?),
        };
        let (sender, lines) = channel();
        spawn(move || BufReader::new(output).lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Ok(Self { child, name, lines })
    }

    pub fn line(&self) -> Result<String> {
        self.lines.recv_timeout(PATIENCE).with_context(|| format!("no line from {}", self.name))
    }

    pub fn json(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.line()?)?)
    }

    pub fn tell(&self, line: impl ToString) -> Result<()> {
        Ok(writeln!(self.child.stdin.as_ref().context("its input is not piped")?, "{}", line.to_string())?)
    }

    /// Waits for it to end, which must be with success.
    pub fn finish(&mut self) -> Result<()> {
        ensure!(
            self.child.wait()?.success(),
            "{} has failed: {}",
            self.name,
            self.lines.iter().last().unwrap_or_default()
        );
        Ok(())
    }

    /// The time that it has run, in user and kernel mode. It can be read until [`Self::finish`].
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let fields = stat.rsplit_once(')').context("no name in stat")?.1.split_whitespace();
        fields.skip(11).take(2).map(|ticks| Ok(ticks.parse::<f64>()? / TICKS_PER_SECOND)).sum()
    }

    /// Its resident memory in MiB, unless it has ended.
    pub fn memory(&self) -> Option<f64> {
        self.mebibytes("VmRSS:")
    }

    /// The most that [`Self::memory`] has been, unless it has ended.
    pub fn peak_memory(&self) -> Option<f64> {
        self.mebibytes("VmHWM:")
    }

    fn mebibytes(&self, label: &str) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        Some(status.split_once(label)?.1.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub fn cpu_seconds(processes: &[&Process]) -> Result<f64> {
    processes.iter().map(|process| process.cpu_seconds()).sum()
}
