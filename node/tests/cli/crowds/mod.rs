//! The ports of Wish, its rendezvous, the mailbox server and the transit relay under crowds. Each server is a process
//! that the test starts on loopback, where no limit for one address helps it.
//!
//! Each time, its memory stays below a ceiling, those who were there keep their places, and a newcomer is served.
#![cfg(target_os = "linux")]

mod wish;
mod wormhole;

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::harness::{Node, PROGRAM, User, text};

/// Open files that the largest crowd needs, here and in the server, with room for the other tests.
const FILES: u64 = 8192;

struct Scene {
    node: Node,
    user: User,
    resting_mib: u64,
    _alone: MutexGuard<'static, ()>,
}

impl Scene {
    /// Runs `animesh` with `words`, from a shell that has run `prelude`.
    fn new(user: User, prelude: &str, words: &str) -> Option<Self> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let (_alone, files) =
            (ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner), getrlimit(Resource::Nofile));
        if files.maximum.is_some_and(|most| most < FILES) {
            _ = writeln!(std::io::stderr(), "SKIPPED: a crowd needs a hard limit of {FILES} open files");
            return None;
        }
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
        let node = user.node(&mut user.shell(&format!("{prelude}\necho $$ > pid; exec '{PROGRAM}' {words}")));
        let mut scene = Self { node, user, resting_mib: 0, _alone };
        scene.resting_mib = scene.memory_mib("VmRSS");
        Some(scene)
    }

    fn address(&self, service: &str) -> &str {
        text(&self.node.info["services"][service])
    }

    /// A connection that has said `bytes`, or as much of them as the server took.
    fn say(&self, service: &str, bytes: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(self.address(service)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(90))).and(stream.set_nodelay(true)).unwrap();
        _ = stream.write_all(bytes);
        stream
    }

    fn crowd(&self, service: &str, size: usize, bytes: impl Fn(usize) -> Vec<u8>) -> Vec<TcpStream> {
        (0..size).map(|n| self.say(service, &bytes(n))).collect()
    }

    fn pid(&self) -> i32 {
        self.user.read("pid").trim().parse().unwrap()
    }

    fn memory_mib(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    /// Checks the most that its memory has ever been above what it was at rest, and that it still stops as it should.
    fn ends_within(self, what: &str, ceiling_mib: u64) {
        let growth = self.memory_mib("VmHWM").saturating_sub(self.resting_mib);
        println!("{what}: {} MiB at rest, and at most {growth} MiB more", self.resting_mib);
        assert!(growth <= ceiling_mib, "{what} made the server grow by {growth} MiB");
        self.node.stop();
    }
}

/// How many of a crowd the server has not closed.
fn still_open(crowd: &[TcpStream]) -> usize {
    let is_open = |mut stream: &TcpStream| {
        stream.set_nonblocking(true).unwrap();
        loop {
            match stream.read(&mut [0; 4096]) {
                Ok(1..) => {}
                outcome => return outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
            }
        }
    };
    crowd.iter().filter(|stream| is_open(stream)).count()
}
