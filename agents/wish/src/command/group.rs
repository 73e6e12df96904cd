//! A command with all that it starts, none of which outlives it, its owner's interest, or this process.
//!
//! The command leads a process group. A shell in that group waits on a pipe from us, and kills the group when the pipe
//! closes, which it does however we end. Outside Unix, only the command itself is killed, and only while we live.

use std::io;
use std::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command, ExitStatus};
use std::thread;
use std::time::Duration;

/// The longest pause between two looks at whether it has exited.
pub(super) const POLL: Duration = Duration::from_millis(50);

/// A running command and its process group. Dropping it kills them.
#[derive(Debug)]
pub struct Group {
    /// The command and then its watchdog. It is empty once they have been reaped.
    members: Vec<Child>,
    status: Option<ExitStatus>,
}

impl Group {
    /// Starts `command`. It acts on others' input, so it does not inherit the passphrases of wallets.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        command.env_remove("ANIMESH_PASSPHRASE").env_remove("ANIMESH_NEW_PASSPHRASE");
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(command, 0);
        let leader = command.spawn()?;
        let watchdog = watchdog(&leader).inspect_err(|why| tracing::debug!("a command has no watchdog: {why}"));
        Ok(Self { members: [leader].into_iter().chain(watchdog).collect(), status: None })
    }

    /// Takes those of the command's standard input, output and error that were piped.
    pub fn pipes(&mut self) -> (Option<ChildStdin>, Option<ChildStdout>, Option<ChildStderr>) {
        self.members.first_mut().map_or((None, None, None), |it| (it.stdin.take(), it.stdout.take(), it.stderr.take()))
    }

    /// Waits for the command to exit, and kills what it has left behind.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        let mut pause = Duration::from_millis(1);
        while !self.reap_if_exited() {
            tokio::time::sleep(pause).await;
            pause = (pause * 5 / 4).min(POLL);
        }
        self.status.ok_or_else(|| io::Error::other("its exit status was lost"))
    }

    /// Says whether the command has exited, in which case the rest of its group is now dead too.
    pub(super) fn reap_if_exited(&mut self) -> bool {
        if let Some(leader) = self.members.first_mut()
            && has_exited(leader)
        {
            kill_group(leader);
            self.status = self.members.remove(0).wait().ok();
            reap(std::mem::take(&mut self.members));
        }
        self.members.is_empty()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.members.first_mut().map(kill_group);
        reap(std::mem::take(&mut self.members));
    }
}

/// Waits for those who have been killed, on a thread of their own.
fn reap(members: Vec<Child>) {
    if !members.is_empty() {
        _ = thread::Builder::new().spawn(|| members.into_iter().for_each(|mut member| _ = member.wait()));
    }
}

#[cfg(unix)]
fn watchdog(leader: &Child) -> io::Result<Child> {
    use std::os::unix::process::CommandExt;
    use std::process::Stdio;
    let mut shell = Command::new("/bin/sh");
    // It outlasts the signals that a command may send to its own group.
    shell.args(["-c", "trap '' HUP INT QUIT TERM; read line; kill -KILL 0"]).env_clear();
    shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(leader.id() as i32).spawn()
}

#[cfg(not(unix))]
fn watchdog(_: &Child) -> io::Result<Child> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Does not reap it, so that its group's id cannot have gone to another when the group is killed.
fn has_exited(leader: &mut Child) -> bool {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, WaitId, WaitIdOptions as Options, waitid};
        let peek = Options::EXITED | Options::NOHANG | Options::NOWAIT;
        !matches!(waitid(WaitId::Pid(Pid::from_child(leader)), peek), Ok(None))
    }
    #[cfg(not(unix))]
    !matches!(leader.try_wait(), Ok(None))
}

fn kill_group(leader: &mut Child) {
    #[cfg(unix)]
    {
        use rustix::process::{Pid, Signal, kill_process_group};
        _ = kill_process_group(Pid::from_child(leader), Signal::KILL);
    }
    _ = leader.kill();
}
