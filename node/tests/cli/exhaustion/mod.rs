//! A node's peer-to-peer ports under each kind of crowd. The node is a process that the test starts on loopback, where
//! no limit for one address helps it. `ANIMESH_CROWD=10` makes every crowd ten times as large.
//!
//! Each time, its memory stays below a ceiling, its peers keep their connections, and a new node gets in and syncs.
#![cfg(target_os = "linux")]

mod descriptors;
mod peers;
mod pipe;
mod quic;
mod rogue;
mod strangers;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::channel;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use animesh_wire::{PeerAddr, Transport};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::harness::{Node, PROGRAM, User, text, until};

const TRANSPORTS: [Transport; 3] = [Transport::Quic, Transport::Tcp, Transport::Ws];
/// The members of a crowd that are kept open: more than the node has room for at any stage.
const KEPT: usize = 600;
/// A crowd ends after this time whatever happens.
const LONGEST_CROWD: Duration = Duration::from_secs(600);

type Port = (SocketAddr, Transport);

/// A node with a few blocks, and an honest peer on each transport.
struct Scene {
    node: Node,
    user: User,
    residents: Vec<(Node, User)>,
    resting_mib: u64,
    _alone: MutexGuard<'static, ()>,
}

impl Scene {
    /// `prelude` is run by the shell that becomes the node.
    fn new(prelude: &str) -> Self {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _alone = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();

        let listen =
            TRANSPORTS.map(|transport| format!("--listen {}", PeerAddr::new(([127, 0, 0, 1], 0).into(), transport)));
        let run = format!("run --json --network regtest --rpc-listen 127.0.0.1:0 {}", listen.join(" "));
        let user = User::new();
        let node = user.node(&mut user.shell(&format!("{prelude}\necho $$ > pid; exec '{PROGRAM}' {run}")));
        let mut scene = Self { node, user, residents: Vec::new(), resting_mib: 0, _alone };
        let height = scene.mine(20);
        scene.residents = TRANSPORTS.map(|transport| scene.join(transport, height)).into();
        scene.resting_mib = scene.memory_mib("VmRSS");
        scene
    }

    fn addr(&self, transport: Transport) -> PeerAddr {
        let mut addrs = self.node.info["listen"].as_array().unwrap().iter().map(|addr| text(addr).parse().unwrap());
        addrs.find(|addr: &PeerAddr| addr.transport == transport).unwrap()
    }

    fn socket(&self, transport: Transport) -> SocketAddr {
        self.addr(transport).socket().unwrap()
    }

    /// Its three ports, for the thread that makes a crowd.
    fn ports(&self) -> [Port; 3] {
        TRANSPORTS.map(|transport| (self.socket(transport), transport))
    }

    /// Returns the new height.
    fn mine(&self, blocks: u64) -> u64 {
        self.node.rpc().call("miner.mine", json!([blocks])).unwrap()["height"].as_u64().unwrap()
    }

    /// Starts an honest node, and waits until it has synced.
    fn join(&self, transport: Transport, height: u64) -> (Node, User) {
        let user = User::new();
        let node = user.regtest(&format!("--peer {}", self.addr(transport)));
        reaches(&node, height);
        (node, user)
    }

    fn proc(&self, file: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.user.read("pid").trim())).unwrap()
    }

    fn memory_mib(&self, field: &str) -> u64 {
        let status = self.proc("status");
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    }

    /// The most that its memory has ever been above what it was at rest.
    fn growth_mib(&self) -> u64 {
        self.memory_mib("VmHWM").saturating_sub(self.resting_mib)
    }

    /// Makes `size` members of a crowd as fast as can be. Then, while more keep coming, an honest node joins by
    /// `transport`, and the residents must follow a new block on the connections that they have always had.
    fn withstands<T>(&self, transport: Transport, size: usize, member: impl Fn(usize) -> T + Sync) {
        self.withstands_and(transport, size, member, || {});
    }

    /// The same, with more to check while the crowd is there.
    fn withstands_and<T>(
        &self,
        transport: Transport,
        size: usize,
        member: impl Fn(usize) -> T + Sync,
        check: impl FnOnce(),
    ) {
        let size = size * std::env::var("ANIMESH_CROWD").map_or(1, |times| times.parse().unwrap());
        let (is_over, (full, is_full), member) = (&AtomicBool::new(false), channel(), &member);
        thread::scope(|scope| {
            scope.spawn(move || {
                let (mut crowd, start) = (VecDeque::new(), Instant::now());
                for n in (0..50 * size).take_while(|_| !is_over.load(SeqCst) && start.elapsed() < LONGEST_CROWD) {
                    crowd.push_back(member(n));
                    crowd.drain(..crowd.len().saturating_sub(KEPT));
                    if n + 1 == size {
                        full.send(()).unwrap();
                    } else if n >= size {
                        // Five seconds for each further crowd, so that the count outlasts the checks.
                        thread::sleep(Duration::from_secs(5) / size as u32);
                    }
                }
            });
            let _ends_the_crowd = SetOnDrop(is_over);
            is_full.recv().expect("the crowd is made");
            let height = self.mine(1);
            self.join(transport, height);
            self.residents_have(height);
            check();
        });
    }

    fn residents_have(&self, height: u64) {
        for (resident, _) in &self.residents {
            reaches(resident, height);
            assert_eq!(metric(resident, "peer_disconnections_total"), 0, "an honest peer lost its place");
        }
    }

    /// Checks the ceiling on growth, and that the node still stops as it should.
    fn ends_within(self, what: &str, ceiling_mib: u64) {
        let growth = self.growth_mib();
        println!("{what}: {} MiB at rest, and at most {growth} MiB more", self.resting_mib);
        assert!(growth <= ceiling_mib, "{what} made the node grow by {growth} MiB");
        self.node.stop();
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[track_caller]
fn reaches(node: &Node, height: u64) {
    let rpc = node.rpc();
    until("an honest node has synced", || (rpc.call("chain.getHead", json!([]))?["height"] == height).then_some(()));
}

/// The sum of the series of `animesh_<name>`.
#[track_caller]
fn metric(node: &Node, name: &str) -> u64 {
    let url = text(&node.info["rpc"]).replace("/rpc", "/metrics");
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let page = agent.get(url).call().unwrap().body_mut().read_to_string().unwrap();
    let series = page.lines().filter_map(|line| line.strip_prefix("animesh_")?.strip_prefix(name));
    let values = series.filter(|rest| rest.starts_with([' ', '{'])).map(|rest| rest.rsplit(' ').next().unwrap());
    values.map(|value| value.parse::<f64>().unwrap() as u64).reduce(|a, b| a + b).expect(name)
}
