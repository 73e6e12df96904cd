//! One manager on a fake clock, with the test playing its driver and every other node.

mod choosing;
mod duplicate_id;
mod exchanging;
mod keeping;
mod no_chain;
mod silence;

use std::time::{Duration, Instant};

use animesh_wire::discovery::{Claim, Discovery, Record};
use animesh_wire::{ConnectionId, Features, NodeId, PeerAddr, SigAlg};

use crate::{Action, Connection, DialFailure, DialId, Now, PeerConfig, PeerManager, Reach, Saved, Seed};

const MOMENT: Duration = Duration::from_millis(20);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
/// The node under test.
const US: u32 = 0;

fn id(n: u32) -> NodeId {
    NodeId::of_key(SigAlg::ML_DSA_65, &n.to_be_bytes())
}

/// Node `n`'s address, in a /16 of its own.
fn addr(n: u32) -> PeerAddr {
    at(&format!("{}.{}.0.1:30334", 11 + n / 256, n % 256))
}

fn at(text: &str) -> PeerAddr {
    text.parse().unwrap()
}

#[derive(Debug)]
struct Dialed {
    id: DialId,
    addrs: Vec<PeerAddr>,
    reach: Reach,
}

struct Rig {
    manager: PeerManager,
    now: Now,
    dials: Vec<Dialed>,
    closed: Vec<ConnectionId>,
    sent: Vec<(ConnectionId, Discovery)>,
    fetches: usize,
    checks: usize,
    wakeups: usize,
    disk: Saved,
    peers: u64,
    /// What the next connections state.
    instance: Option<u64>,
    features: Features,
}

impl Rig {
    fn new(adjust: impl FnOnce(&mut PeerConfig)) -> Self {
        let mut config = PeerConfig { seed_sources: vec!["seeds.txt".into()], ..PeerConfig::new(id(US)) };
        adjust(&mut config);
        Self::start(config, Saved::default(), Now { instant: Instant::now(), unix_ms: 1_900_000_000_000 })
    }

    fn start(config: PeerConfig, disk: Saved, now: Now) -> Self {
        let manager = PeerManager::new(config, disk.clone(), [now.unix_ms as u8; 32], now);
        let (dials, closed, sent) = Default::default();
        let mut rig = Self {
            manager,
            now,
            dials,
            closed,
            sent,
            fetches: 0,
            checks: 0,
            wakeups: 0,
            disk,
            peers: 0,
            instance: None,
            features: Features::DISCOVERY,
        };
        rig.pass(Duration::ZERO);
        rig
    }

    /// Starts again from what has been saved, with no chance to save more.
    fn crash(self) -> Self {
        let dir = tempfile::tempdir().unwrap();
        self.disk.store(dir.path()).unwrap();
        Self::start(self.manager.config, Saved::load(dir.path()).unwrap(), self.now)
    }

    fn drain(&mut self) {
        while let Some(action) = self.manager.poll_action() {
            match action {
                Action::Dial { id, addrs, reach } => self.dials.push(Dialed { id, addrs, reach }),
                Action::Close(peer, _) => self.closed.push(peer),
                Action::Send(peer, message) => self.sent.push((peer, message)),
                Action::FetchSeeds(_) => self.fetches += 1,
                Action::Sign(claim) => self.manager.handle_signed(signed(US, claim), self.now),
                Action::Check(records) => {
                    self.checks += 1;
                    self.manager.handle_checked(records.assume_genuine(), self.now);
                }
                Action::Save(saved) => self.disk.update(saved),
            }
        }
    }

    /// Gives the manager an event, and a moment to act on it.
    fn handle<T>(&mut self, event: impl FnOnce(&mut PeerManager, Now) -> T) -> T {
        let result = event(&mut self.manager, self.now);
        self.pass(MOMENT);
        result
    }

    fn pass(&mut self, time: Duration) {
        let (start, end) = (self.now, self.now + time);
        self.drain();
        while self.manager.poll_timeout() <= end.instant {
            self.now = start + (self.manager.poll_timeout().max(self.now.instant) - start.instant);
            self.wakeups += 1;
            self.manager.handle_timeout(self.now);
            self.drain();
        }
        self.now = end;
    }

    /// Lets time pass while every dial fails. Returns when each was made.
    fn pass_unanswered(&mut self, time: Duration) -> Vec<Instant> {
        let (end, mut times) = (self.now.instant + time, Vec::new());
        while self.now.instant < end {
            for dial in std::mem::take(&mut self.dials) {
                times.push(self.now.instant);
                self.manager.handle_dial_failed(dial.id, DialFailure::Unreachable, "no answer", self.now);
            }
            self.pass(self.manager.poll_timeout().saturating_duration_since(self.now.instant));
        }
        times
    }

    fn seeds(&mut self, seeds: impl IntoIterator<Item = impl Into<Seed>>) {
        self.handle(|manager, now| manager.handle_seeds(0, Ok(seeds.into_iter().map(Into::into).collect()), now));
    }

    fn connection(&mut self, node_id: NodeId, addr: &PeerAddr, inbound: bool) -> Connection {
        self.peers += 1;
        let (peer, remote) = (ConnectionId(self.peers), addr.socket().unwrap());
        let connection = Connection {
            peer,
            node_id,
            addr: addr.clone(),
            remote,
            inbound,
            features: self.features,
            instance: self.instance,
        };
        self.manager.handle_connected(&connection, self.now);
        connection
    }

    fn inbound_from(&mut self, n: u32, addr: &PeerAddr) -> ConnectionId {
        let peer = self.connection(id(n), addr, true).peer;
        self.pass(MOMENT);
        peer
    }

    fn inbound(&mut self, n: u32) -> ConnectionId {
        self.inbound_from(n, &addr(n))
    }

    /// Has node `n` answer the dial that includes `addr`, there.
    fn answer_at(&mut self, n: u32, addr: &PeerAddr) -> ConnectionId {
        let index = self.dials.iter().position(|dial| dial.addrs.iter().any(|it| it.socket() == addr.socket()));
        let dial = self.dials.remove(index.unwrap_or_else(|| panic!("{addr} is not dialled: {:?}", self.dials)));
        let connection = self.connection(id(n), addr, false);
        self.handle(|manager, now| manager.handle_dialed(dial.id, &connection, now));
        connection.peer
    }

    fn answer(&mut self, n: u32) -> ConnectionId {
        self.answer_at(n, &addr(n))
    }

    /// Answers every dial at its last address, and every dial that follows from that.
    fn answer_all(&mut self) {
        while let Some(dial) = self.dials.pop() {
            let addr = dial.addrs.last().unwrap();
            let connection = self.connection(addr.node_id.unwrap(), addr, false);
            self.handle(|manager, now| manager.handle_dialed(dial.id, &connection, now));
        }
    }

    fn hang_up(&mut self, peer: ConnectionId) {
        self.handle(|manager, now| manager.handle_disconnected(peer, "the connection was lost", now));
    }

    fn receive(&mut self, peer: ConnectionId, message: Discovery) {
        self.handle(|manager, now| manager.handle_message(peer, message, now));
    }

    fn record(&self, n: u32, addrs: &[PeerAddr]) -> Record {
        let addrs = addrs.iter().map(PeerAddr::to_string).collect();
        signed(n, Claim { addrs, issued: self.now.unix(), expires: self.now.unix() + 3600 })
    }

    /// Has an inbound peer advertise `addrs`.
    fn advertising_peer(&mut self, n: u32, from: &PeerAddr, addrs: &[PeerAddr]) -> ConnectionId {
        let peer = self.inbound_from(n, from);
        self.receive(peer, Discovery::Advertise(self.record(n, addrs)));
        peer
    }

    /// Connects to seed 1, which answers our question with `records`.
    fn learn(&mut self, records: Vec<Record>) -> ConnectionId {
        self.seeds([addr(1)]);
        let seed = self.answer(1);
        self.receive(seed, Discovery::Peers(records));
        seed
    }

    /// What an inbound peer is told when it asks.
    fn records_given_to(&mut self, peer: ConnectionId) -> Option<Vec<Record>> {
        self.sent.clear();
        self.receive(peer, Discovery::GetPeers);
        self.sent
            .drain(..)
            .find_map(|(_, sent)| if let Discovery::Peers(records) = sent { Some(records) } else { None })
    }

    fn outbound(&self) -> Vec<NodeId> {
        self.manager.connections.outbound.iter().map(|peer| self.manager.connections.all[peer].node).collect()
    }

    fn why_no_peers(&self) -> String {
        self.manager.why_no_peers(self.now).unwrap().join("\n")
    }
}

fn signed(n: u32, claim: Claim) -> Record {
    Record::new(claim, SigAlg::ML_DSA_65, n.to_be_bytes().to_vec().into(), Default::default())
}
