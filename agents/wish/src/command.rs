//! A program as a handler. It runs once for each wish, with no shell, and gets the task on standard input only.
//!
//! It leads a process group of its own, all of which is killed when it exits, when it writes too much, and when its work
//! is dropped because time ran out or the asker left. What it writes to standard error is logged and never sent.

use std::io::{self, Read, Write};
use std::process::{self, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;
use std::{env, thread};

use animesh_guard::printable;
use serde_json::Value;
use tokio::sync::mpsc;

use crate::codes::ErrorCode;
use crate::handler::{Answer, Conversation, Handler, Request, Work};
use crate::limits::{LINGER, MAX_GIFT, MAX_LINES, MAX_LOGGED, MAX_OUTPUT, MAX_REVISION};
use crate::message::Fault;
use crate::payload::{Accept, Gift};

/// Why a command line cannot be a handler.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum CommandError {
    #[error("the command is empty, or a quotation in it is not closed")]
    Words,
    #[error("there is no program {0:?} that can be run; for pipes or variables, use sh -c '…'")]
    NotFound(String),
}

/// A program and its arguments.
///
/// Plainly, it accepts every wish, and its output is the gift. In a dialogue, it reads each revision of the wish as a
/// line of JSON (a [`Request`]) and writes each [`Answer`] as one.
#[derive(Clone, Debug)]
pub struct Command {
    words: Vec<String>,
    is_dialogue: bool,
}

impl Command {
    /// Splits `line` into words as a shell would, and expands nothing.
    pub fn new(line: &str, is_dialogue: bool) -> Result<Self, CommandError> {
        let words = shlex::split(line).filter(|words| !words.is_empty()).ok_or(CommandError::Words)?;
        if can_run(&words[0]) { Ok(Self { words, is_dialogue }) } else { Err(CommandError::NotFound(words[0].clone())) }
    }

    async fn run_plainly(&self, conversation: &mut Conversation) -> Result<Answer, Fault> {
        conversation.answer(Answer::Accept(Accept::default())).await?;
        let mut child = self.start(conversation.request())?;
        child.tell(&conversation.request().task);
        child.input = None;
        let mut output = Vec::new();
        while let Some(more) = child.read().await? {
            output.extend(more);
        }
        child.succeed().await?;
        let text = || Value::from(String::from_utf8_lossy(&output));
        Ok(Answer::Gift(Gift::of(serde_json::from_slice(&output).unwrap_or_else(|_| text()))))
    }

    async fn run_dialogue(&self, conversation: &mut Conversation) -> Result<Answer, Fault> {
        let mut child = self.start(conversation.request())?;
        child.tell(conversation.request());
        let mut unread = Vec::new();
        for number in 1..=MAX_LINES {
            let Some(line) = child.read_line(&mut unread).await? else {
                child.succeed().await?;
                return Err(failed("the handler ended without an answer"));
            };
            if line.trim_ascii().is_empty() {
                continue;
            }
            let answer: Answer = serde_json::from_slice(&line).map_err(|why| {
                tracing::warn!("line {number} of the handler is not an answer: {:.300}", printable(&why.to_string()));
                failed("the handler wrote something that is not an answer")
            })?;
            let (is_last, is_counter) = (answer.is_last(), matches!(answer, Answer::Counter(_)));
            if is_last {
                // It may tidy up, but does not keep the asker waiting for long.
                child.input = None;
                _ = tokio::time::timeout(LINGER, child.succeed()).await;
                return Ok(answer);
            }
            conversation.answer(answer).await.map_err(refused)?;
            if is_counter {
                child.tell(conversation.request());
            }
        }
        Err(Fault::new(ErrorCode::ResourceExhausted, format!("the handler was ended after {MAX_LINES} lines")))
    }

    fn start(&self, request: &Request) -> Result<Child, Fault> {
        let mut command = process::Command::new(&self.words[0]);
        command.args(&self.words[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.envs([
            ("WISH_FROM", request.asker.from.clone()),
            ("WISH_KEY", request.asker.key.map(|key| key.to_string()).unwrap_or_default()),
            ("WISH_PROVEN", request.asker.proven.to_string()),
            ("WISH_CONTACT", request.asker.contact.to_string()),
            ("WISH_TO", request.to.clone()),
            ("WISH_CATEGORY", request.knock.c.to_string()),
        ]);
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        command.spawn().and_then(Child::attend).map_err(|why| {
            tracing::warn!("cannot start {:?}: {why}", self.words[0]);
            Fault::new(ErrorCode::InternalError, "the handler could not be started")
        })
    }
}

impl Handler for Command {
    fn handle(self: Arc<Self>, mut conversation: Conversation) -> Work {
        Box::pin(async move {
            let last = match self.is_dialogue {
                true => self.run_dialogue(&mut conversation).await,
                false => self.run_plainly(&mut conversation).await,
            };
            if let Err(fault) = conversation.answer(last.unwrap_or_else(Answer::Error)).await {
                _ = conversation.answer(Answer::Error(refused(fault))).await;
            }
        })
    }
}

fn failed(why: impl Into<String>) -> Fault {
    Fault::new(ErrorCode::TaskFailed, why)
}

fn refused(fault: Fault) -> Fault {
    failed(format!("the handler's answer was refused: {}", fault.msg))
}

fn can_run(program: &str) -> bool {
    #[cfg(unix)]
    {
        let runs =
            |path: &std::path::Path| path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok();
        let path = env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
        if program.contains('/') {
            runs(program.as_ref())
        } else {
            env::split_paths(&path).any(|dir| runs(&dir.join(program)))
        }
    }
    #[cfg(not(unix))]
    !program.is_empty()
}

enum Written {
    Output(Vec<u8>),
    /// So many bytes of standard error.
    Noise(usize),
}

/// A running command. A thread serves each of its pipes, so that none of them can block another.
struct Child {
    /// `None` once it has been reaped.
    process: Option<process::Child>,
    status: Option<ExitStatus>,
    input: Option<mpsc::Sender<Vec<u8>>>,
    written: mpsc::Receiver<Written>,
    total: usize,
}

impl Child {
    fn attend(mut process: process::Child) -> io::Result<Self> {
        let pipes = (process.stdin.take(), process.stdout.take(), process.stderr.take());
        let ((input, mut lines), (output, written)) = (mpsc::channel(1 + MAX_REVISION as usize), mpsc::channel(4));
        let child = Self { process: Some(process), status: None, input: Some(input), written, total: 0 };
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else { return Err(io::ErrorKind::BrokenPipe.into()) };
        let (noise, mut room) = (output.clone(), MAX_LOGGED);
        let log = move |bytes: &[u8]| {
            let shown = &bytes[..bytes.len().min(room)];
            room -= shown.len();
            String::from_utf8_lossy(shown).lines().for_each(|line| tracing::warn!("handler: {}", printable(line)));
            Written::Noise(bytes.len())
        };
        let feed = move || std::iter::from_fn(|| lines.blocking_recv()).try_for_each(|line| stdin.write_all(&line));
        thread::Builder::new().spawn(feed)?;
        thread::Builder::new().spawn(move || drain(stdout, &output, |bytes| Written::Output(bytes.into())))?;
        thread::Builder::new().spawn(move || drain(stderr, &noise, log))?;
        Ok(child)
    }

    fn tell(&self, value: &impl serde::Serialize) {
        if let (Some(input), Ok(mut line)) = (&self.input, serde_json::to_vec(value)) {
            line.push(b'\n');
            _ = input.try_send(line);
        }
    }

    /// More of its output, or `None` at the end. Children that it leaves behind do not hold the end off.
    async fn read(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        loop {
            let Ok(written) = tokio::time::timeout(Duration::from_millis(50), self.written.recv()).await else {
                self.reap_if_exited();
                continue;
            };
            let (length, output) = match written {
                None => return Ok(None),
                Some(Written::Output(bytes)) => (bytes.len(), Some(bytes)),
                Some(Written::Noise(length)) => (length, None),
            };
            self.total += length;
            if self.total > MAX_OUTPUT {
                let why = format!("the handler was ended, as it wrote more than a gift's {MAX_GIFT} bytes");
                return Err(Fault::new(ErrorCode::MessageTooLarge, why));
            }
            if output.is_some() {
                return Ok(output);
            }
        }
    }

    async fn read_line(&mut self, unread: &mut Vec<u8>) -> Result<Option<Vec<u8>>, Fault> {
        let mut searched = 0;
        loop {
            if let Some(end) = unread[searched..].iter().position(|&byte| byte == b'\n') {
                let rest = unread.split_off(searched + end + 1);
                return Ok(Some(std::mem::replace(unread, rest)));
            }
            searched = unread.len();
            match self.read().await? {
                Some(more) => unread.extend(more),
                None => return Ok(Some(std::mem::take(unread)).filter(|line| !line.is_empty())),
            }
        }
    }

    /// Waits for it to exit, which must be with status 0.
    async fn succeed(&mut self) -> Result<(), Fault> {
        while self.read().await?.is_some() {}
        let mut pause = Duration::from_millis(1);
        while !self.reap_if_exited() {
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(Duration::from_millis(50));
        }
        match self.status {
            Some(status) if status.success() => Ok(()),
            Some(status) => Err(failed(format!("the handler failed with {status}"))),
            None => Err(failed("the handler's exit status was lost")),
        }
    }

    fn reap_if_exited(&mut self) -> bool {
        if let Some(mut process) = self.process.take_if(has_exited) {
            kill_group(&mut process);
            self.status = process.wait().ok();
        }
        self.process.is_none()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.take() {
            kill_group(&mut process);
            _ = thread::Builder::new().spawn(move || process.wait());
        }
    }
}

fn drain(mut pipe: impl Read, to: &mpsc::Sender<Written>, mut wrap: impl FnMut(&[u8]) -> Written) {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        match pipe.read(&mut buffer) {
            Ok(length @ 1..) if to.blocking_send(wrap(&buffer[..length])).is_ok() => {}
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}

/// Does not reap it, so that its group's id cannot have gone to another when the group is killed.
fn has_exited(process: &mut process::Child) -> bool {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, WaitId, WaitIdOptions as Options, waitid};
        let peek = Options::EXITED | Options::NOHANG | Options::NOWAIT;
        !matches!(waitid(WaitId::Pid(Pid::from_child(process)), peek), Ok(None))
    }
    #[cfg(not(unix))]
    !matches!(process.try_wait(), Ok(None))
}

fn kill_group(process: &mut process::Child) {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, Signal, kill_process_group};
        _ = kill_process_group(Pid::from_child(process), Signal::KILL);
    }
    _ = process.kill();
}
