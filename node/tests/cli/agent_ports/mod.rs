//! A node's MoltComm and MXP ports under each kind of crowd. The node is a process that the test starts on loopback,
//! where no limit for one address helps it.
//!
//! Each time, its memory stays below a ceiling, an agent that was there keeps its place, and a newcomer reaches it.
#![cfg(target_os = "linux")]

mod moltcomm;
mod mxp;

use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::harness::{LOCAL, Node, PROGRAM, User, text};

/// Only a test that has already failed waits this long.
async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("it took too long")
}

struct Scene {
    node: Node,
    user: User,
    port: SocketAddr,
    resting_mib: u64,
}

impl Scene {
    /// `prelude` is run by the shell that becomes the node.
    fn new(service: &str, prelude: &str) -> Self {
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
        let (user, run) = (User::new(), format!("run --json --network regtest {LOCAL} --{service}-listen 127.0.0.1:0"));
        let node = user.node(&mut user.shell(&format!("{prelude}\necho $$ > pid; exec '{PROGRAM}' {run}")));
        let port = text(&node.info["services"][service]).parse().unwrap();
        let scene = Self { node, user, port, resting_mib: 0 };
        Self { resting_mib: scene.memory_mib("VmRSS"), ..scene }
    }

    fn memory_mib(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.user.read("pid").trim())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    /// Checks the most that its memory has been above what it was at rest.
    #[track_caller]
    fn grew_by_at_most(&self, ceiling_mib: u64, what: &str) {
        let growth = self.memory_mib("VmHWM").saturating_sub(self.resting_mib);
        println!("{what}: {} MiB at rest, and at most {growth} MiB more", self.resting_mib);
        assert!(growth <= ceiling_mib, "{what} made the node grow by {growth} MiB");
    }
}
