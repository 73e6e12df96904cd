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

/// How long a command that has closed its output is watched for a failure, before the caller is told of a clean end.
const FAILURE_WAIT: Duration = Duration::from_secs(1);
/// How long a command may go on once both its input and its output have ended. Then it is killed.
const EXIT_WAIT: Duration = Duration::from_secs(60);

pub struct Exec {
    command: CommandLine,
    /// Those of contacts are counted apart, since other keys cost nothing.
    running: [Quota; 2],
}

impl Exec {
    pub fn new(command: CommandLine) -> Self {
        Self { command, running: [(); 2].map(|()| Quota::new(MAX_CALLER_COMMANDS, MAX_COMMANDS)) }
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
        let _permit = self.running[usize::from(caller.is_contact)].acquire(caller.key.0)?;
        let variables = [("ANIMESH_CALLER", &*caller.agent_id), ("ANIMESH_CALLER_KEY", &caller.key.to_string())];
        let (mut group, stdin, stdout) =
            self.command.start(variables).map_err(|_| down("its command could not be started".into()))?;
        let (stdin, stdout, has_output_ended) =
            (ChildStdin::from_std(stdin)?, ChildStdout::from_std(stdout)?, Notify::new());
        let output = async {
            let written = substream.send_from(stdout).await?;
            substream.check()?;
            let early = timeout(FAILURE_WAIT, group.wait()).await.ok().transpose()?;
            if early.is_none_or(|status| status.success()) {
                substream.finish();
            }
            has_output_ended.notify_one();
            match group.wait().await? {
                status if status.success() => Ok(()),
                status => {
                    output::warn(format_args!("the command for {} failed with {status}", caller.agent_id));
                    let why = format!("its command failed with {status}");
                    Err(if written > 0 {
                        io::Error::other(format!("the service was cut short: {why}"))
                    } else {
                        down(why)
                    })
                }
            }
        };
        let input = async {
            // A command need not read all of its input.
            _ = substream.receive_into(stdin).await?;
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
