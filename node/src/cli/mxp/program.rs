//! A command that bytes flow through, at the pace of whoever is slower.

use std::io::{self, Read, Write};
use std::thread;

use animesh_mxp::limits::CHUNK;
use animesh_mxp::{Code, Fault, TraceId};
use animesh_wish::Group;
use tokio::sync::mpsc;

use crate::cli::command_line::CommandLine;

/// Pieces that wait between a pipe and the network.
const PIECES: usize = 2;

pub struct Program(CommandLine);

pub struct Run {
    /// Dropping it closes the command's input.
    pub input: mpsc::Sender<Vec<u8>>,
    pub output: mpsc::Receiver<io::Result<Vec<u8>>>,
    pub process: Process,
}

/// Dropping it kills the command, with all that it has started.
pub struct Process(Group);

impl Program {
    pub fn new(line: &str) -> Result<Self, animesh_wish::CommandError> {
        CommandLine::new(line).map(Self)
    }

    pub fn start(&self, kind: &str, trace: TraceId) -> Result<Run, Fault> {
        let started = self.0.start([("MXP_KIND", kind), ("MXP_TRACE", &trace.to_string())]);
        let (group, mut stdin, stdout) =
            started.map_err(|_| Fault::new(Code::FAILED, "the agent's command could not be started"))?;
        let (input, mut pieces) = mpsc::channel::<Vec<u8>>(PIECES);
        thread::spawn(move || {
            std::iter::from_fn(|| pieces.blocking_recv()).try_for_each(|piece| stdin.write_all(&piece))
        });
        Ok(Run { input, output: read(stdout), process: Process(group) })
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
        let status = self.0.wait().await.map_err(|why| Fault::new(Code::FAILED, why))?;
        let failed = || Fault::new(Code::FAILED, format_args!("the agent's command failed with {status}"));
        status.success().then_some(()).ok_or_else(failed)
    }
}
