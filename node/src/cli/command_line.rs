//! The value of `--exec`: a command that runs with no shell, in a [`Group`] of its own.

use std::io;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use animesh_wish::{CommandError, Group};

pub struct CommandLine(Vec<String>);

impl CommandLine {
    pub fn new(line: &str) -> Result<Self, CommandError> {
        animesh_wish::Command::new(line, false)?;
        shlex::split(line).map(Self).ok_or(CommandError::Words)
    }

    /// Starts it with these variables. A failure is logged here, since the caller is not told which command it is.
    pub fn start(&self, variables: [(&str, &str); 2]) -> io::Result<(Group, ChildStdin, ChildStdout)> {
        let mut command = Command::new(&self.0[0]);
        command.args(&self.0[1..]).envs(variables).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut group =
            Group::spawn(&mut command).inspect_err(|why| tracing::warn!("cannot start {:?}: {why}", self.0[0]))?;
        let (stdin, stdout, _) = group.pipes();
        let (stdin, stdout) = stdin.zip(stdout).expect("both were piped");
        Ok((group, stdin, stdout))
    }
}
