//! Runs in processes of their own: JSON in as an argument, lines out. No child outlives its parent.

use std::io::{BufRead, BufReader};
use std::process::{ChildStdout, Command, Stdio, exit};
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use rustix::process::{
    Pid, Resource, Rlimit, Signal, getrlimit, kill_process, set_parent_process_death_signal, setrlimit,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::runs::{Floor, Hub, Idle, IdleTopics, Messages, RemotePeers, Spread};

static FAILED: AtomicUsize = AtomicUsize::new(0);

/// What a child is asked to do.
#[derive(Debug, Serialize, Deserialize)]
pub enum Run {
    Spread(Spread),
    Floor(Floor),
    Hub(Hub),
    Idle(Idle),
    RemotePeers(RemotePeers),
    Messages(Messages),
    IdleTopics(IdleTopics),
}

impl Run {
    /// Does this in a child and returns what it found. A failure is reported, and remembered for [`all_finished`].
    pub fn outcome<T: DeserializeOwned>(&self) -> Option<T> {
        let outcome = Child::start(self).and_then(|mut child| Ok(serde_json::from_str(&child.line()?)?));
        if let Err(error) = &outcome {
            eprintln!("{self:?} failed: {error}");
            FAILED.fetch_add(1, Ordering::Relaxed);
        }
        outcome.ok()
    }

    async fn perform(self) -> Result<String> {
        Ok(match self {
            Self::Spread(run) => serde_json::to_string(&run.perform().await?),
            Self::Floor(run) => serde_json::to_string(&run.perform()?),
            Self::Hub(run) => serde_json::to_string(&run.perform().await?),
            Self::Idle(run) => serde_json::to_string(&run.perform().await?),
            Self::RemotePeers(run) => serde_json::to_string(&run.perform().await?),
            Self::Messages(run) => serde_json::to_string(&[run.perform().await?]),
            Self::IdleTopics(run) => serde_json::to_string(&run.perform().await?),
        }?)
    }
}

/// Fails if any run did.
pub fn all_finished() -> Result<()> {
    let failed = FAILED.load(Ordering::Relaxed);
    ensure!(failed == 0, "{failed} runs failed, and are missing from the tables");
    Ok(())
}

/// Makes this process the child that `json` describes.
pub fn be(json: &str) -> ! {
    let prepare = || -> Result<(Run, tokio::runtime::Runtime)> {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        Ok((serde_json::from_str(json)?, tokio::runtime::Runtime::new()?))
    };
    // The process ends from inside the runtime, since winding down a thousand nodes would only take time.
    let outcome = prepare().and_then(|(run, runtime)| {
        let line = runtime.block_on(run.perform())?;
        println!("{line}");
        exit(0)
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("{error:#}");
        exit(1)
    })
}

/// A running child. Dropping it ends it.
pub struct Child {
    process: std::process::Child,
    output: BufReader<ChildStdout>,
}

impl Child {
    pub fn start(run: &Run) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = command.arg("--child").arg(serde_json::to_string(run)?).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(process.stdout.take().context("the child has no output")?);
        Ok(Self { process, output })
    }

    /// Blocks until its next line. Every wait inside a child has a deadline, so this one needs none.
    pub fn line(&mut self) -> Result<String> {
        (&mut self.output).lines().next().context("the child process ended early")?.map_err(Into::into)
    }

    /// Stops it where it is, with its sockets open.
    pub fn freeze(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process), Signal::STOP)?)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
