//! What a message between two agents, and the directory, cost a large network.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_handshake::SecretKey;
use animesh_host::card::AgentKey;
use animesh_host::directory::{Entry, hosted_entry};
use animesh_overlay::limits::MAX_DIRECTORY_BYTES;
use animesh_overlay::{Action, DirectoryRecord, LocalEntry, Now, Relaying, Router};
use animesh_tests::sim::{Conditions, Event, Io, Node, Sim, for_each_seed};
use animesh_wire::overlay::{Have, MAX_PAGE_REFS, OverlayMessage, Page, PathId};
use animesh_wire::{ConnectionId, Hash, Message, NodeId, Topic};
use rand::RngExt;

const EPOCH_MS: u64 = 1_800_000_000_000;
/// A sealed MoltComm DIRECT with a line of text, and its ACK.
const EXCHANGE: [usize; 2] = [520, 480];

fn key(index: usize) -> SecretKey {
    SecretKey::from_seed(&Hash::of(&index.to_be_bytes()).0)
}

fn agent(seed: u8) -> Arc<LocalEntry> {
    let key = AgentKey::from_seeds("agent", vec!["translate".into()], &[seed; 32], &[seed; 32], 1).unwrap();
    hosted_entry(key.into()).into()
}

/// A router, and a user that answers whatever arrives on a path that it did not open.
struct Relay {
    router: Router,
    /// The only record about. Its signatures are not checked again at every node.
    record: DirectoryRecord,
    opened: Option<(PathId, u8)>,
    is_answered: bool,
}

impl Relay {
    fn id(&self, index: usize) -> NodeId {
        id_of(index, &self.record)
    }

    fn step(&mut self, io: &mut Io<'_>, event: impl FnOnce(&mut Router, Now)) {
        let now = Now { instant: io.now(), unix_ms: EPOCH_MS + io.elapsed().as_millis() as u64 };
        event(&mut self.router, now);
        while let Some(action) = self.router.poll_action() {
            match action {
                Action::Send(peer, message) => io.send(peer, message),
                Action::Check(job, _) => self.router.handle_checked(job, Ok(self.record.clone()), now),
                Action::Opened(path, hops) => self.opened = Some((path, hops)),
                Action::Data(..) if self.opened.is_some() => self.is_answered = true,
                Action::Data(path, _) => self.router.send_on(path, &[0; EXCHANGE[1]], now.instant),
                Action::Close(..) | Action::Penalize(..) => panic!("an honest peer is blamed: {action:?}"),
                _ => {}
            }
        }
    }
}

/// Node 0 is the record's origin.
fn id_of(index: usize, record: &DirectoryRecord) -> NodeId {
    if index == 0 { record.page().origin } else { NodeId(Hash::of(&index.to_be_bytes()).0) }
}

impl Node for Relay {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        let remote =
            if let Event::Connected { peer, .. } = event { self.id(io.remote(peer)) } else { NodeId::default() };
        self.step(io, |router, now| match event {
            Event::Connected { peer, .. } => router.handle_connected(peer, remote),
            Event::Message(peer, Message::Overlay(message)) => router.handle_message(peer, message, now),
            Event::Message(peer, Message::Credits { topic, credits }) => {
                router.handle_credits(peer, topic, credits, now)
            }
            Event::Disconnected(peer) => router.handle_disconnected(peer, now),
            Event::Timeout => router.handle_timeout(now),
            _ => {}
        });
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.router.poll_timeout()
    }
}

/// Twenty senders each open a path to node 0 and make one exchange. Returns the mean hops and the mean bytes sent in the
/// whole network, for the path and for the exchange.
fn cost_of_a_message(seed: u64, nodes: usize) -> [f64; 3] {
    let (mut sim, record) = (
        Sim::new(seed, Conditions::INTERNET),
        DirectoryRecord::sign(&key(0), Hash::ZERO, 0, EPOCH_MS, &[], &[agent(1)]),
    );
    for index in 0..nodes {
        let router = Router::new(id_of(index, &record), Relaying::Freely, sim.rng().random());
        sim.add(Relay { router, record: record.clone(), opened: None, is_answered: false });
    }
    for from in 0..nodes {
        for _ in 0..8 {
            let to = (from + sim.rng().random_range(1..nodes)) % nodes;
            sim.connect(from, to);
        }
    }
    sim.act(0, |node, io| node.step(io, |router, now| router.publish(record.clone(), now)));
    sim.run_for(Duration::from_secs(10));
    assert!(sim.nodes().iter().all(|node| node.router.directory().listings::<Entry>(None).len() == 1));

    let sent = |sim: &Sim<Relay>| (0..nodes).map(|index| sim.traffic(index).sent).sum::<u64>() as f64;
    let mut sums = [0.0; 3];
    for sender in 1..=20 {
        let start = sent(&sim);
        sim.act(sender, |node, io| {
            node.step(io, |router, now| _ = router.open(record.page().origin, Topic::MOLTCOMM, false, now.instant))
        });
        assert!(sim.run_until(Duration::from_secs(5), |sim| sim.nodes()[sender].opened.is_some()));
        let ((path, hops), opened) = (sim.nodes()[sender].opened.unwrap(), sent(&sim));
        sim.act(sender, |node, io| node.step(io, |router, now| router.send_on(path, &[0; EXCHANGE[0]], now.instant)));
        assert!(sim.run_until(Duration::from_secs(5), |sim| sim.nodes()[sender].is_answered));
        let costs = [hops.into(), opened - start, sent(&sim) - opened];
        assert!(costs[1] < 600.0 * costs[0] && costs[2] < 1400.0 * costs[0], "{costs:?}");
        sums.iter_mut().zip(costs).for_each(|(sum, cost)| *sum += cost / 20.0);
    }
    sums
}

#[test]
fn a_message_costs_by_the_hop() {
    let nodes = std::env::var("SIM_NODES").map_or(100, |count| count.parse().unwrap());
    for_each_seed(1, |seed| {
        let [hops, path, exchange] = cost_of_a_message(seed, nodes);
        println!("{nodes} nodes: {hops:.2} hops, {path:.0} bytes for the path, {exchange:.0} for a DIRECT and its ACK");
        assert!(hops < 2.0 + (nodes as f64).log(12.0));
    });
}

#[test]
fn a_hundred_thousand_agents_cost_a_node_one_directory() {
    const PAGES: usize = 20_000;
    /// More than a directory holds. The others are announced under made-up origins, and fetching one is a failure.
    const REAL_PAGES: usize = 500;
    let (agents, mut router) = ([1, 2, 3, 4, 5].map(agent), Router::new(NodeId::default(), Relaying::Freely, [0; 32]));
    let keys: BTreeMap<_, _> = (0..REAL_PAGES).map(key).map(|key| (key.node_id(), key)).collect();
    let made_up = (REAL_PAGES..PAGES).map(|index| NodeId(Hash::of(&index.to_le_bytes()).0));
    let have = |origin| Have { page: Page { origin, number: 0 }, issued: EPOCH_MS, hops: 3 };
    let pages: Vec<_> = keys.keys().copied().chain(made_up).map(have).collect();

    let mut now = Now { instant: Instant::now(), unix_ms: EPOCH_MS };
    let (mut fetched, mut arriving) = (0, Vec::new());
    (0..8).for_each(|peer| router.handle_connected(ConnectionId(peer), NodeId([peer as u8 + 1; 32])));
    // The network's pages come in the course of one refresh, each from all eight peers.
    for batch in pages.chunks(MAX_PAGE_REFS / 16) {
        (0..8).for_each(|peer| router.handle_message(ConnectionId(peer), OverlayMessage::Have(batch.to_vec()), now));
        for _ in 0..4 {
            now.instant += Duration::from_millis(250);
            router.handle_timeout(now);
            while let Some(action) = router.poll_action() {
                match action {
                    Action::Send(peer, Message::Overlay(message)) => {
                        router.handle_credits(peer, Topic::AGENTS, 1, now);
                        let OverlayMessage::Want(wanted) = message else { continue };
                        let record =
                            DirectoryRecord::sign(&keys[&wanted[0].origin], Hash::ZERO, 0, EPOCH_MS, &[], &agents);
                        fetched += record.bytes().len();
                        router.handle_message(
                            peer,
                            OverlayMessage::Record { record: record.bytes().clone(), hops: 3, query: None },
                            now,
                        );
                        arriving.push(record);
                    }
                    Action::Check(job, _) => router.handle_checked(job, Ok(arriving.remove(0)), now),
                    Action::Close(..) | Action::Penalize(..) => panic!("an honest peer is blamed: {action:?}"),
                    _ => {}
                }
            }
        }
    }
    let held = router.stats();
    println!("{} agents held in {} bytes; {fetched} bytes fetched", 5 * held.records, held.directory_bytes);
    assert!(held.directory_bytes <= MAX_DIRECTORY_BYTES && held.directory_bytes > MAX_DIRECTORY_BYTES / 2);
    assert!(fetched < MAX_DIRECTORY_BYTES * 3 / 2 && router.directory().is_partial(now.unix_ms));
}
