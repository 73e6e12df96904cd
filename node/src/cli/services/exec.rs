//! `expose --exec`: a command for each connection.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use animesh_host::limits::{MAX_CALLER_COMMANDS, MAX_COMMANDS};
use animesh_host::services::Substream;
use animesh_host::services::attached::Quota;
use tokio::process::{ChildStdin, ChildStdout};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::cli::attach::Peer;
use crate::cli::command_line::CommandLine;
use crate::cli::output;

/// How long a command that has closed its output with nothing written is watched for a failure.
const FAILURE_WAIT: Duration = Duration::from_secs(1);
/// How long a command may go on once both its input and its output have ended. Then it is killed.
const EXIT_WAIT: Duration = Duration::from_secs(60);

pub struct Exec {
    command: CommandLine,
    running: Quota,
}

impl Exec {
    pub fn new(command: CommandLine) -> Self {
        Self { command, running: Quota::new(MAX_CALLER_COMMANDS, MAX_COMMANDS) }
    }

    pub async fn serve(self: Arc<Self>, caller: Peer, substream: Substream) {
        if let Err(why) = self.run(&caller, &substream).await {
            substream.reset(&why);
        }
    }

    /// The command is killed, with all that it has started, when this ends.
    async fn run(&self, caller: &Peer, substream: &Substream) -> io::Result<()> {
        let down =
            |why: String| io::Error::new(ErrorKind::ConnectionRefused, format!("the exposed server is down: {why}"));
        let _permit = self.running.acquire(caller.key.0)?;
        let variables = [("ANIMESH_CALLER", &*caller.agent_id), ("ANIMESH_CALLER_KEY", &caller.key.to_string())];
        let (mut group, stdin, stdout) =
            self.command.start(variables).map_err(|_| down("its command could not be started".into()))?;
        let (stdin, stdout, has_output_ended) =
            (ChildStdin::from_std(stdin)?, ChildStdout::from_std(stdout)?, Notify::new());
        let output = async {
            let is_silent = substream.send_from(stdout).await? == 0;
            substream.check()?;
            // After any output the end is a clean one, since a reset could cost the caller the last of it.
            let early = if is_silent { timeout(FAILURE_WAIT, group.wait()).await.ok().transpose()? } else { None };
            if early.is_none_or(|status| status.success()) {
                substream.finish();
            }
            has_output_ended.notify_one();
            match group.wait().await? {
                status if status.success() => Ok(()),
                status => {
                    output::warn(format_args!("the command for {} failed with {status}", caller.agent_id));
                    Err(down(format!("its command failed with {status}")))
                }
            }
        };
        let input = async {
            substream.receive_into(stdin).await?;
            has_output_ended.notified().await;
            sleep(EXIT_WAIT).await;
            Ok(())
        };
        tokio::select! {
            outcome = output => outcome,
            outcome = input => outcome,
        }
    }
}
