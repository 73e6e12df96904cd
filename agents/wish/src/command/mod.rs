//! A program as a handler. It runs once for each wish, with no shell, and gets the task on standard input only.
//!
//! Its whole process group is killed when it exits, when it writes too much, and when its work is dropped because time
//! ran out or the asker left. What it writes to standard error is logged and never sent.

mod child;
mod group;

use std::process::{self, Stdio};
use std::sync::Arc;

use animesh_guard::{json, printable};
use serde_json::Value;

use self::child::{Child, failed};
pub use self::group::Group;
use crate::codes::ErrorCode;
use crate::handler::{Answer, Conversation, Handler, Request, Work};
use crate::limits::LINGER;
use crate::message::Fault;
use crate::payload::{Accept, Gift};

/// Lines that a command may write in a dialogue: one a second for three hours.
const MAX_LINES: usize = 10_000;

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
        child.write_line(&conversation.request().task);
        child.close_input();
        let mut output = Vec::new();
        while let Some(more) = child.read().await? {
            output.extend(more);
        }
        child.succeed().await?;
        if serde_json::from_slice::<serde::de::IgnoredAny>(&output).is_ok() {
            check_numbers(&output)?;
        }
        let result: Value = serde_json::from_slice(&output).unwrap_or_else(|_| String::from_utf8_lossy(&output).into());
        Ok(Answer::Gift(Gift::of(result)))
    }

    async fn run_dialogue(&self, conversation: &mut Conversation) -> Result<Answer, Fault> {
        let mut child = self.start(conversation.request())?;
        child.write_line(conversation.request());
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
            check_numbers(&line)?;
            let (is_last, is_counter) = (answer.is_last(), matches!(answer, Answer::Counter(_)));
            if is_last {
                // It may tidy up, but does not keep the asker waiting for long.
                child.close_input();
                _ = tokio::time::timeout(LINGER, child.succeed()).await;
                return Ok(answer);
            }
            conversation.answer(answer).await.map_err(refused)?;
            if is_counter {
                child.write_line(conversation.request());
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
        Group::spawn(&mut command).and_then(Child::new).map_err(|why| {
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

fn check_numbers(output: &[u8]) -> Result<(), Fault> {
    json::check_numbers(output).map_err(|why| failed(format!("the handler's answer was refused: {why}")))
}

fn refused(fault: Fault) -> Fault {
    failed(format!("the handler's answer was refused: {}", fault.msg))
}

fn can_run(program: &str) -> bool {
    #[cfg(unix)]
    {
        let runs =
            |path: &std::path::Path| path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok();
        let path = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
        if program.contains('/') {
            runs(program.as_ref())
        } else {
            std::env::split_paths(&path).any(|dir| runs(&dir.join(program)))
        }
    }
    #[cfg(not(unix))]
    !program.is_empty()
}
