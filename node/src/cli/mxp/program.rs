//! A command that bytes flow through, at the pace of whoever is slower.
//!
//! It runs with no shell, and leads a process group of its own, all of which is killed when it exits or is dropped.

use std::io::{self, Read, Write};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use animesh_mxp::limits::CHUNK;
use animesh_mxp::{Code, Fault, TraceId};
use tokio::sync::mpsc;

/// Pieces that wait between a pipe and the network.
const PIECES: usize = 2;

pub struct Program(Vec<String>);

pub struct Run {
    /// Dropping it closes the command's input.
    pub input: mpsc::Sender<Vec<u8>>,
    pub output: mpsc::Receiver<io::Result<Vec<u8>>>,
    pub process: Process,
}

/// `None` once it has been reaped.
pub struct Process(Option<Child>);

impl Program {
    pub fn new(line: &str) -> Result<Self, animesh_wish::CommandError> {
        animesh_wish::Command::new(line, false)?;
        shlex::split(line).map(Self).ok_or(animesh_wish::CommandError::Words)
    }

    pub fn start(&self, kind: &str, trace: TraceId) -> Result<Run, Fault> {
        let mut command = Command::new(&self.0[0]);
        command.args(&self.0[1..]).env("MXP_KIND", kind).env("MXP_TRACE", trace.to_string());
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map_err(|why| {
            tracing::warn!("cannot start {:?}: {why}", self.0[0]);
            Fault::new(Code::FAILED, "the agent's command could not be started")
        })?;
        let (mut stdin, stdout) = child.stdin.take().zip(child.stdout.take()).expect("both were piped");
        let (input, mut pieces) = mpsc::channel::<Vec<u8>>(PIECES);
        thread::spawn(move || {
            std::iter::from_fn(|| pieces.blocking_recv()).try_for_each(|piece| stdin.write_all(&piece))
        });
        Ok(Run { input, output: read(stdout), process: Process(Some(child)) })
    }
}

/// What a thread of its own reads from `source`.
pub fn read(mut source: impl Read + Send + 'static) -> mpsc::Receiver<io::Result<Vec<u8>>> {
    let (sender, pieces) = mpsc::channel(PIECES);
    thread::spawn(move || {
        let mut buffer = vec![0; 4 * CHUNK];
        loop {
            match source.read(&mut buffer) {
                Ok(0) => return,
                Ok(length) if sender.blocking_send(Ok(buffer[..length].into())).is_ok() => {}
                Ok(_) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return drop(sender.blocking_send(Err(error))),
            }
        }
    });
    pieces
}

impl Process {
    /// Waits for it to exit, which must be with status 0.
    pub async fn succeed(mut self) -> Result<(), Fault> {
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(mut child) = self.0.take_if(has_exited) {
                kill_group(&mut child);
                let status = child.wait().map_err(|why| Fault::new(Code::FAILED, why))?;
                let failed = || Fault::new(Code::FAILED, format_args!("the agent's command failed with {status}"));
                return status.success().then_some(()).ok_or_else(failed);
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 5 / 4).min(Duration::from_millis(50));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            kill_group(&mut child);
            thread::spawn(move || child.wait());
        }
    }
}

/// It is left unreaped, which keeps its id from passing to another group before its own is killed.
#[cfg(unix)]
fn has_exited(child: &mut Child) -> bool {
    use rustix::process::{Pid, WaitId, WaitIdOptions as How, waitid};
    waitid(WaitId::Pid(Pid::from_child(child)), How::EXITED | How::NOHANG | How::NOWAIT)
        .map_or(true, |exit| exit.is_some())
}

#[cfg(unix)]
fn kill_group(child: &mut Child) {
    _ = rustix::process::kill_process_group(rustix::process::Pid::from_child(child), rustix::process::Signal::KILL);
}

#[cfg(not(unix))]
fn has_exited(child: &mut Child) -> bool {
    child.try_wait().map_or(true, |exit| exit.is_some())
}

#[cfg(not(unix))]
fn kill_group(child: &mut Child) {
    _ = child.kill();
}
