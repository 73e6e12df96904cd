//! The peer manager among a thousand nodes, and under siege. Records are as long as real ones, but carry no signature.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use animesh_seeds::{Action, Connection, DialFailure, DialId, Now, PeerConfig, PeerManager, Role, Saved};
use animesh_tests::sim::{Conditions, Event, Io, Node, Sim, for_each_seed};
use animesh_wire::discovery::{Claim, Discovery, MAX_RECORDS, Record};
use animesh_wire::{ConnectionId, Features, Lane, Message, NodeId, PeerAddr, SigAlg, Transport};
use rand::RngExt;

const SECOND: Duration = Duration::from_secs(1);
/// The Unix time at which every run begins.
const START: u64 = 1_900_000_000;
/// The length of a record with an ML-DSA-65 key and signature.
const RECORD_LEN: usize = 5400;
const SEED: usize = 0;
/// Nodes from this index on are the attacker's.
const FIRST_SYBIL: usize = 1000;
const SYBILS: usize = 10_000;
const SYBIL_PREFIXES: usize = 4;

fn id(index: usize) -> NodeId {
    NodeId::of_key(SigAlg::ML_DSA_65, &index.to_be_bytes())
}

/// An honest node has a /16 of its own. The port gives the index away, so that a dial can be routed.
fn addr(index: usize) -> PeerAddr {
    let [.., high, low] = index.to_be_bytes();
    let ip = if index < FIRST_SYBIL { [11 + high, low, 0, 1] } else { [99, (index % SYBIL_PREFIXES) as u8, high, low] };
    PeerAddr::new(SocketAddr::from((ip, index as u16 + 2)), Transport::Quic)
}

fn record(index: usize, claim: Claim) -> Record {
    Record::new(claim, SigAlg::ML_DSA_65, index.to_be_bytes().to_vec().into(), Default::default())
}

fn send(io: &mut Io<'_>, peer: ConnectionId, message: Discovery) {
    let records = match &message {
        Discovery::GetPeers | Discovery::DuplicateId => 0,
        Discovery::Advertise(_) => 1,
        Discovery::Peers(records) => records.len(),
    };
    let lane = if matches!(message, Discovery::Peers(_)) { Lane::Bulk } else { Lane::Control };
    io.send_as(peer, Message::Discovery(message), lane, 32 + records * RECORD_LEN);
}

/// A peer manager and its driver.
struct Honest {
    manager: PeerManager,
    /// The index at the other end of each connection.
    links: BTreeMap<ConnectionId, usize>,
    dials: Vec<(usize, DialId)>,
    disk: Saved,
}

impl Honest {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        let now = Now { instant: io.now(), unix_ms: START * 1000 + io.elapsed().as_millis() as u64 };
        match event {
            Event::Connected { peer, outbound, rtt } => {
                let index = io.remote(peer);
                let (node_id, addr, features) = (id(index), addr(index), Features::DISCOVERY);
                let connection = Connection {
                    peer,
                    node_id,
                    remote: addr.socket().unwrap(),
                    addr,
                    inbound: !outbound,
                    features,
                    instance: None,
                };
                self.links.insert(peer, index);
                self.manager.handle_connected(&connection, now);
                self.manager.handle_round_trip(peer, rtt, now);
                if outbound {
                    let dial = self.take_dial(index);
                    self.manager.handle_dialed(dial, &connection, now);
                }
            }
            Event::DialFailed(index) => {
                let dial = self.take_dial(index);
                self.manager.handle_dial_failed(dial, DialFailure::Unreachable, "no answer", now);
            }
            Event::Message(peer, Message::Discovery(message)) => self.manager.handle_message(peer, message, now),
            Event::Message(..) => unreachable!(),
            Event::Disconnected(peer) => {
                self.links.remove(&peer);
                self.manager.handle_disconnected(peer, "closed", now);
            }
            Event::Timeout => self.manager.handle_timeout(now),
        }
        while let Some(action) = self.manager.poll_action() {
            match action {
                Action::Dial { id, addrs, .. } => {
                    let index = addrs.iter().find_map(|addr| addr.port.checked_sub(2)).unwrap().into();
                    self.dials.push((index, id));
                    io.dial(index);
                }
                Action::Close(peer, _) => io.close(peer),
                Action::Send(peer, message) => send(io, peer, message),
                Action::FetchSeeds(source) => self.manager.handle_seeds(source, Ok(vec![addr(SEED).into()]), now),
                Action::Sign(claim) => self.manager.handle_signed(record(io.index(), claim), now),
                Action::Check(records) => self.manager.handle_checked(records.assume_genuine(), now),
                Action::Save(saved) => self.disk.update(saved),
            }
        }
    }

    fn take_dial(&mut self, index: usize) -> DialId {
        self.dials.remove(self.dials.iter().position(|dial| dial.0 == index).unwrap()).1
    }

    /// Who holds the outbound places.
    fn chosen(&self) -> Vec<usize> {
        self.links
            .iter()
            .filter(|(peer, _)| self.manager.role(**peer) == Some(Role::Outbound))
            .map(|(_, &index)| index)
            .collect()
    }
}

enum Peer {
    Honest(Box<Honest>),
    /// Accepts everyone and recommends only its kind. Every other one lists a decoy in some other /16 first.
    Sybil,
    Absent,
}

impl Node for Peer {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        let sybil = |index: usize| {
            let decoy = format!("{}.{}.0.1:1", 20 + index / 256, index % 256);
            let addrs = index.is_multiple_of(2).then_some(decoy).into_iter().chain([addr(index).to_string()]).collect();
            record(index, Claim { addrs, issued: START, expires: START + 24 * 3600 })
        };
        match (self, event) {
            (Self::Honest(node), event) => node.handle(event, io),
            (Self::Sybil, Event::Connected { peer, .. }) => send(io, peer, Discovery::Advertise(sybil(io.index()))),
            (Self::Sybil, Event::Message(peer, Message::Discovery(Discovery::GetPeers))) => {
                let records = (0..MAX_RECORDS).map(|_| sybil(FIRST_SYBIL + io.rng().random_range(0..SYBILS))).collect();
                send(io, peer, Discovery::Peers(records));
            }
            _ => {}
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        if let Self::Honest(node) = self { Some(node.manager.poll_timeout()) } else { None }
    }
}

fn honest(sim: &Sim<Peer>, index: usize) -> &Honest {
    let Peer::Honest(node) = &sim.nodes()[index] else { panic!("node {index} is not an honest one") };
    node
}

fn new_node(sim: &mut Sim<Peer>, index: usize, seed_mode: bool, disk: Saved) -> Peer {
    let seed_sources = if index == SEED { vec![] } else { vec!["the seed".into()] };
    let config = PeerConfig { seed_sources, seed_mode, ..PeerConfig::new(id(index)) };
    let now = Now { instant: sim.now(), unix_ms: START * 1000 + sim.elapsed().as_millis() as u64 };
    let mut manager = PeerManager::new(config, disk.clone(), sim.rng().random(), now);
    manager.set_own_addresses(vec![addr(index)], now);
    Peer::Honest(Box::new(Honest { manager, links: BTreeMap::new(), dials: Vec::new(), disk }))
}

/// `count` nodes that know only the seed, started within ten seconds.
fn network(seed: u64, count: usize, seed_mode: bool) -> Sim<Peer> {
    let mut sim = Sim::new(seed, Conditions::INTERNET);
    for index in 0..count {
        let node = new_node(&mut sim, index, seed_mode && index == SEED, Saved::default());
        sim.add(node);
        sim.run_for(SECOND * 10 / count as u32);
    }
    sim
}

/// Waits until the running nodes other than the seed form one network, each with all its outbound places filled.
fn settle(sim: &mut Sim<Peer>, limit: u32) -> u32 {
    let is_settled = |sim: &Sim<Peer>| {
        let up: BTreeSet<_> = (1..sim.nodes().len()).filter(|&index| sim.is_up(index)).collect();
        let (mut seen, mut frontier) = (BTreeSet::new(), Vec::from_iter(up.first().copied()));
        while let Some(index) = frontier.pop() {
            frontier
                .extend(honest(sim, index).links.values().filter(|other| up.contains(other) && seen.insert(**other)));
        }
        let is_full =
            |&index: &usize| honest(sim, index).chosen().iter().filter(|&&other| sim.is_up(other)).count() == 8;
        seen == up && up.iter().all(is_full)
    };
    let settled = (1..=limit).find(|_| {
        sim.run_for(SECOND);
        is_settled(sim)
    });
    settled.unwrap_or_else(|| panic!("not one full network after {limit} s"))
}

fn join_and_outlive_the_seed(seed: u64, count: usize, seed_mode: bool) {
    let mut sim = network(seed, count, seed_mode);
    let joined = settle(&mut sim, 60);
    let busiest = (1..count).map(|index| honest(&sim, index).links.len()).max().unwrap();
    let received = (1..count).map(|index| sim.traffic(index).received).sum::<u64>() / (count as u64 - 1) / 1024;

    sim.stop(SEED);
    let without_seed = settle(&mut sim, 15);
    (1..count).step_by(3).for_each(|index| sim.stop(index));
    let without_a_third = settle(&mut sim, 60);
    println!(
        "{count} nodes: full {joined} s after the last start, {received} KiB a node, busiest {busiest}; \
         {without_seed} s after the seed left; {without_a_third} s after a third left"
    );
}

#[test]
fn an_ordinary_node_serves_as_the_seed_of_more_nodes_than_it_has_room_for() {
    for_each_seed(1, |seed| join_and_outlive_the_seed(seed, 250, false));
}

#[test]
fn a_thousand_nodes_form_one_network_from_one_seed_and_stay_one() {
    for_each_seed(1, |seed| join_and_outlive_the_seed(seed, 1000, true));
}

#[test]
fn ten_thousand_identities_never_hold_all_outbound_places() {
    const HONEST: usize = 40;
    const VICTIM: usize = HONEST - 1;
    const RESTARTS: usize = 20;
    for_each_seed(1, |seed| {
        let mut sim = network(seed, HONEST, false);
        settle(&mut sim, 30);
        sim.stop(SEED);
        (HONEST..FIRST_SYBIL + SYBILS)
            .for_each(|index| _ = sim.add(if index < FIRST_SYBIL { Peer::Absent } else { Peer::Sybil }));

        let sybils_chosen =
            |sim: &Sim<Peer>| honest(sim, VICTIM).chosen().iter().filter(|&&index| index >= FIRST_SYBIL).count();
        let mut most = 0;
        let mut watch = |sim: &mut Sim<Peer>, seconds| {
            for _ in 0..seconds * 10 {
                sim.run_for(SECOND / 10);
                most = most.max(sybils_chosen(sim));
            }
        };
        for round in 0..RESTARTS {
            for sybil in (FIRST_SYBIL + round..FIRST_SYBIL + SYBILS).step_by(RESTARTS) {
                sim.connect(sybil, VICTIM);
                if sim.rng().random_ratio(1, 4) {
                    let other = sim.rng().random_range(1..VICTIM);
                    sim.connect(sybil, other);
                }
            }
            watch(&mut sim, 10);
            let disk = honest(&sim, VICTIM).disk.clone();
            let again = new_node(&mut sim, VICTIM, false, disk);
            sim.restart(VICTIM, again);
            watch(&mut sim, 15);
            let honest_peers = honest(&sim, VICTIM).chosen().len() - sybils_chosen(&sim);
            assert!(honest_peers >= 8 - SYBIL_PREFIXES, "{honest_peers} honest outbound peers after restart {round}");
        }
        let known = honest(&sim, VICTIM).manager.counts().known;
        println!("the attacker held at most {most} of 8 places; the victim's book has {known} nodes");
        assert!(most >= 1 && known > 10 * HONEST, "the attack did not take: {most} places, {known} nodes");
        assert!(most <= SYBIL_PREFIXES, "{most} places");
    });
}

#[test]
fn within_five_minutes_three_outbound_peers_in_eight_are_near() {
    for_each_seed(1, |seed| {
        let mut sim = network(seed, 120, false);
        settle(&mut sim, 60);
        // The mean one-way delays to each node's last three, and to its first five.
        let delays = |sim: &mut Sim<Peer>| {
            let mut sums = [Duration::ZERO; 2];
            for index in 1..120 {
                let (place, chosen) = (*sim.place(index), honest(sim, index).chosen());
                let mut delays = Vec::from_iter(chosen.into_iter().map(|other| place.distance(*sim.place(other))));
                sums[1] += delays[..5].iter().sum::<Duration>() / 5;
                sums[0] += delays.split_off(5).into_iter().sum::<Duration>() / 3;
            }
            sums.map(|sum| sum / 119)
        };
        let before = delays(&mut sim);
        sim.run_for(300 * SECOND);
        settle(&mut sim, 15);
        let after = delays(&mut sim);
        println!("the last three and the first five: {before:?} at first, then {after:?}");
        assert!(after[0] < before[0] * 3 / 5 && after[1] > before[1] * 9 / 10);
    });
}
