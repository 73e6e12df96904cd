//! The peer manager, under any order of connections, dials, address records, seeds, bans and time.
//!
//! It speaks only to peers that are there and in messages that a strict peer reads, counts its connections and dials
//! truly, and saves a book that it can read back. Its timer advances.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use animesh_seeds::*;
use animesh_wire::discovery::{Claim, Discovery, Record};
use animesh_wire::{Bye, ByeCode, ConnectionId, Features, Message, NodeId, PeerAddr, SigAlg, Transport};

use crate::check::{arrives, is_one_line};
use crate::input::Input;
use crate::samples::NOW_MS;
pub use crate::samples::noise as seeds;

const MAX_INBOUND: usize = 6;

struct World {
    manager: PeerManager,
    now: Now,
    connected: BTreeMap<ConnectionId, NodeId>,
    connections: u64,
    dials: Vec<(DialId, PeerAddr)>,
    fetching: usize,
    book: Option<SavedBook>,
}

pub fn run(input: &mut Input) {
    let (own, now) = (
        record(0, Claim { addrs: Vec::new(), issued: 0, expires: 0 }).node_id(),
        Now { instant: Instant::now(), unix_ms: NOW_MS },
    );
    let config = PeerConfig {
        allow_private: input.flag(),
        seed_mode: input.below(4) == 1,
        outbound: 4,
        max_inbound: MAX_INBOUND,
        seed_sources: vec!["seeds".into()],
        ..PeerConfig::new(own)
    };
    let manager = PeerManager::new(config.clone(), Saved::default(), [input.byte(); 32], now);
    let mut world =
        World { manager, now, connected: BTreeMap::new(), connections: 0, dials: Vec::new(), fetching: 0, book: None };
    for _ in 0..300 {
        if !input.is_empty() {
            world.step(input);
            world.act();
            let counts = world.manager.counts();
            assert!(counts.inbound + counts.outbound <= world.connected.len() && counts.dialing <= world.dials.len());
        }
    }
    for peer in std::mem::take(&mut world.connected).into_keys() {
        world.manager.handle_disconnected(peer, "it left", world.now);
    }
    world.manager.why_no_peers(world.now).iter().flatten().for_each(is_one_line);
    assert_eq!(world.manager.counts().inbound + world.manager.counts().outbound, 0);
    if let Some(book) = world.book {
        let book = Some(serde_json::from_slice(&serde_json::to_vec(&book).unwrap()).unwrap());
        PeerManager::new(config, Saved { book, bans: None }, [0; 32], world.now).handle_timeout(world.now);
    }
}

fn record(node: u8, claim: Claim) -> Record {
    Record::new(claim, SigAlg::ML_DSA_65, vec![node].into(), "signature".into())
}

/// Any node but ours.
fn node(input: &mut Input) -> NodeId {
    NodeId::of_key(SigAlg::ML_DSA_65, &[1 + input.below(24) as u8])
}

fn socket(input: &mut Input) -> SocketAddr {
    let (group, host) = (input.below(8) as u8, input.below(4) as u8);
    let ip: IpAddr = match input.below(8) {
        0 => [127, 0, 0, 1 + host].into(),
        1 => [10, group, 0, host].into(),
        2 => [0x2a00 + u16::from(group), 0, 0, 0, 0, 0, 0, host.into()].into(),
        _ => [8 + group, 1, 1, host].into(),
    };
    (ip, input.pick(&[30334, 30334, 1, 0])).into()
}

fn addr(input: &mut Input) -> PeerAddr {
    match input.below(8) {
        0 => "a.example:30334".parse().unwrap(),
        1 => PeerAddr::new(socket(input), Transport::Tcp),
        2 | 3 => PeerAddr::new(socket(input), Transport::Quic).pinned(node(input)),
        _ => PeerAddr::new(socket(input), Transport::Quic),
    }
}

impl World {
    fn step(&mut self, input: &mut Input) {
        let (event, now) = (input.below(31), self.now);
        let peer = self.connected.keys().nth(input.below(self.connected.len())).copied().unwrap_or(ConnectionId(0));
        let target = |input: &mut Input| {
            if input.flag() { BanTarget::Ip(socket(input).ip()) } else { BanTarget::NodeId(node(input)) }
        };
        match event {
            0..=2 => {
                let (node, addr) = (node(input), PeerAddr::new(socket(input), Transport::Quic));
                if self.manager.admits(node, now).is_ok() {
                    let connection = self.connection(node, addr, true, input);
                    self.manager.handle_connected(&connection, now);
                }
            }
            3..=7 if !self.dials.is_empty() => {
                let (id, addr) = self.dials.remove(input.below(self.dials.len()));
                match input.below(8) {
                    1 | 2 => self.manager.handle_dial_failed(id, DialFailure::Unreachable, "no answer", now),
                    3 => self.manager.handle_dial_failed(id, DialFailure::OtherNetwork, "another chain", now),
                    4 => self.manager.handle_dial_failed(id, DialFailure::Ourselves(addr), "ourselves", now),
                    5 => self.manager.handle_dial_failed(id, DialFailure::SameKey(addr), "our key", now),
                    _ => {
                        let connection =
                            self.connection(addr.node_id.unwrap_or_else(|| node(input)), addr, false, input);
                        self.manager.handle_dialed(id, &connection, now);
                    }
                }
            }
            8 if self.connected.remove(&peer).is_some() => match input.below(3) {
                0 => self.manager.handle_disconnected(peer, "it left", now),
                1 => self.manager.handle_lost(peer, "it is gone", now),
                _ => self.manager.handle_bye(peer, &Bye::new(ByeCode::DUPLICATE_ID, ""), "it refused us", now),
            },
            9 => self.manager.handle_message(peer, Discovery::GetPeers, now),
            10..=12 => self.manager.handle_message(
                peer,
                Discovery::Peers(input.list(16, |input| self.record(None, input))),
                now,
            ),
            13 => self.manager.handle_message(
                peer,
                Discovery::Advertise(self.record(self.connected.get(&peer), input)),
                now,
            ),
            14 if self.fetching > 0 => {
                let seed = |input: &mut Input| Seed {
                    addr: addr(input),
                    asn: input.pick(&[None, Some(1)]),
                    weight: input.flag().then(|| input.number() as u32),
                    priority: input.pick(&[None, Some(0), Some(1)]),
                };
                self.fetching -= 1;
                self.manager.handle_seeds(
                    0,
                    if input.byte() == 1 { Err("it is down".into()) } else { Ok(input.list(8, seed)) },
                    now,
                );
            }
            15 => self.manager.add_peer(addr(input), now),
            16 => _ = self.manager.remove_peer(node(input), now) || self.manager.remove_addr(&addr(input), now),
            17 => {
                _ = self.manager.ban(
                    target(input),
                    input.flag().then(|| Duration::from_secs(input.number())),
                    "it was chosen",
                    now,
                )
            }
            18 => _ = self.manager.unban(target(input), now),
            19 => self.manager.ban_peer(peer, input.pause(), "it was chosen", now),
            20 => self.manager.handle_lan_peer(node(input), input.list(2, addr), now),
            21 => self.manager.set_own_addresses(input.list(2, addr), now),
            22 => {
                self.manager.handle_round_trip(peer, input.pause(), now);
                self.manager.handle_useful(peer, now.instant);
            }
            // The machine sleeps, or its clock is set.
            23 if input.flag() => self.now.unix_ms = NOW_MS - 3_600_000 + (u64::from(input.byte()) << 20),
            28 | 29 => self.manager.handle_silent(peer, input.flag().then(|| socket(input)), now),
            30 => self.manager.handle_recovered(peer),
            _ => self.wait(input.pause()),
        }
    }

    fn connection(&mut self, node_id: NodeId, addr: PeerAddr, inbound: bool, input: &mut Input) -> Connection {
        self.connections += 1;
        self.connected.insert(ConnectionId(self.connections), node_id);
        let (remote, features) = (
            addr.socket().unwrap_or_else(|| socket(input)),
            input.pick(&[Features::DISCOVERY, Features::DISCOVERY, Features::NONE]),
        );
        let instance = input.pick(&[None, Some(1), Some(2)]);
        Connection { peer: ConnectionId(self.connections), node_id, addr, remote, inbound, features, instance }
    }

    fn record(&self, of: Option<&NodeId>, input: &mut Input) -> Record {
        let mut time = |usual: u64| if input.below(8) == 1 { input.number() } else { usual };
        let (issued, expires) = (time(self.now.unix()), time(self.now.unix() + 3600));
        let claim = Claim { addrs: input.list(3, |input| addr(input).to_string()), issued, expires };
        let key = of.and_then(|&node| (0..=24).find(|&key| NodeId::of_key(SigAlg::ML_DSA_65, &[key]) == node));
        record(key.unwrap_or_else(|| input.below(64) as u8), claim)
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..1000 {
            if self.manager.poll_timeout() > end.instant {
                return self.now = end;
            }
            self.now = self.now + self.manager.poll_timeout().saturating_duration_since(self.now.instant);
            self.manager.handle_timeout(self.now);
            self.act();
        }
        panic!("the timer spins");
    }

    fn act(&mut self) {
        let mut closed = Vec::new();
        while let Some(action) = self.manager.poll_action() {
            match action {
                Action::Dial { id, addrs, .. } => self.dials.push((id, addrs[0].clone())),
                Action::Close(peer, _) => closed.push(peer),
                Action::Send(peer, message) => {
                    assert!(self.connected.contains_key(&peer), "{message:?} is for {peer:?}, who has left");
                    arrives(&Message::Discovery(message), Features::NONE);
                }
                Action::FetchSeeds(_) => self.fetching += 1,
                Action::Sign(claim) => self.manager.handle_signed(record(0, claim), self.now),
                Action::Check(records) => self.manager.handle_checked(records.assume_genuine(), self.now),
                Action::Save(saved) => self.book = saved.book.or(self.book.take()),
            }
        }
        if let Some(&peer) = closed.first() {
            closed.iter().for_each(|peer| _ = self.connected.remove(peer));
            self.manager.handle_disconnected(peer, "we closed it", self.now);
            self.act();
        }
    }
}
