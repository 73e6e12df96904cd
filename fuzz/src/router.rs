//! The overlay's router, under any order of records, searches, paths, cells, credits and time.
//!
//! It sends only what a strict peer reads, only to peers that are there and within their credits. Its timer advances,
//! and once its peers have left it holds no path and no queued byte.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use animesh_chain::testing::key;
use animesh_host::directory::hosted_entry;
use animesh_overlay::{Action, DirectoryRecord, Key, Now, RecordError, Relaying, Router};
use animesh_wire::overlay::{Cell, Have, MAX_CELL, Open, OverlayMessage, Page, PathId};
use animesh_wire::{ConnectionId, Features, Hash, Message, NodeId, Topic};
use bytes::Bytes;

use crate::cards::AGENT;
use crate::check::{arrives, keeps_at_most};
use crate::input::Input;
use crate::samples::NOW_MS;
pub use crate::samples::noise as seeds;

/// Ours is the first.
const NODES: usize = 6;

/// Of each node: current, newer, on another page, expired and from the future.
static RECORDS: LazyLock<Vec<DirectoryRecord>> = LazyLock::new(|| {
    let versions = [(0, NOW_MS), (0, NOW_MS + 1), (1, NOW_MS), (0, 1), (0, u64::MAX)];
    let of = |node| {
        versions.map(|(page, issued)| {
            let entries = vec![hosted_entry(AGENT.clone()).into(); page.into()];
            DirectoryRecord::sign(key(node), Hash::ZERO, page, issued, &[], &entries)
        })
    };
    (0..NODES).flat_map(of).collect()
});

struct World {
    router: Router,
    now: Now,
    /// The credits that each connected peer has given us and we have not spent.
    credits: BTreeMap<ConnectionId, BTreeMap<Topic, u64>>,
    connections: u64,
    checking: Vec<(u64, Bytes)>,
    /// Paths that were named on a link, and those that start or end here.
    paths: Vec<(ConnectionId, PathId, Topic)>,
    own: Vec<PathId>,
    queries: Vec<u64>,
}

pub fn run(input: &mut Input) {
    let relaying = input.pick(&[
        Relaying::Freely,
        Relaying::Freely,
        Relaying::Capped(50_000.try_into().unwrap()),
        Relaying::Never,
    ]);
    let (router, now) =
        (Router::new(key(0).node_id(), relaying, [0; 32]), Now { instant: Instant::now(), unix_ms: NOW_MS });
    let (credits, checking, paths, own) = Default::default();
    let mut world = World { router, now, credits, connections: 0, checking, paths, own, queries: vec![0] };
    if input.byte() == 1 {
        world.router.disable_entry_lookups();
    }
    (1..4).for_each(|node| world.connect(key(node).node_id()));
    for _ in 0..400 {
        if !input.is_empty() {
            world.step(input);
            world.act();
        }
    }
    world.credits.clone().into_keys().for_each(|peer| world.disconnect(peer));
    world.wait(Duration::from_secs(200));
    let stats = world.router.stats();
    assert_eq!((stats.paths, stats.queued_bytes), (0, 0));
    keeps_at_most(128 << 10, world.router);
}

fn node(input: &mut Input) -> NodeId {
    key(input.below(NODES)).node_id()
}

fn page(input: &mut Input) -> Page {
    Page { origin: node(input), number: input.pick(&[0, 0, 1, 255]) }
}

fn hops(input: &mut Input) -> u8 {
    input.pick(&[1, 0, 2, 15, 16, 64, 255])
}

impl World {
    fn step(&mut self, input: &mut Input) {
        let (event, now) = (input.below(28), self.now);
        let mut peer = self.credits.keys().nth(input.below(self.credits.len())).copied().unwrap_or(ConnectionId(0));
        let mut path = |input: &mut Input| match self.paths.iter().rev().nth(input.below(5)) {
            Some(&(link, path, topic)) if input.byte() != 1 => (std::mem::replace(&mut peer, link), path, topic),
            _ => (peer, PathId(input.number()), input.pick(&Topic::CIRCUITS)),
        };
        let message = match event {
            0 => OverlayMessage::Have(input.list(4, |input| Have {
                page: page(input),
                issued: input.pick(&RECORDS).issued(),
                hops: hops(input),
            })),
            1 => OverlayMessage::Want(input.list(4, page)),
            2 | 3 => OverlayMessage::Record {
                record: input.pick(&RECORDS).bytes().clone(),
                hops: hops(input),
                query: input.flag().then(|| input.pick(&self.queries)),
            },
            4 => {
                let key = input.pick(&[Hash::of(b"capability echo"), Hash::of_parts(&[b"node ", &key(4).node_id().0])]);
                OverlayMessage::Find { query: input.number(), key, hops: hops(input) }
            }
            5..=7 => {
                let (path, topic) = (PathId(input.below(8) as u64), input.pick(&Topic::CIRCUITS));
                self.paths.push((peer, path, topic));
                OverlayMessage::Open(Open {
                    path,
                    topic,
                    to: node(input),
                    hops: hops(input),
                    budget: input.byte(),
                    detour: input.flag(),
                    wide: false,
                })
            }
            8 => OverlayMessage::Taken(path(input).1),
            9 | 10 => OverlayMessage::Opened { path: path(input).1, hops: hops(input) },
            11 => OverlayMessage::Refused { path: path(input).1, budget: input.byte() },
            12..=14 => {
                let ((_, path, topic), size) = (path(input), input.pick(&[9, 9, 0, MAX_CELL]));
                let cell = OverlayMessage::Cell(Cell::new(path, topic, &vec![0; size]));
                (1..input.pick(&[1, 1, 1, 40])).for_each(|_| self.router.handle_message(peer, cell.clone(), now));
                cell
            }
            event => return self.happen(event, peer, input),
        };
        self.router.handle_message(peer, message, now);
    }

    fn happen(&mut self, event: usize, peer: ConnectionId, input: &mut Input) {
        let (now, own) = (self.now, self.own.iter().rev().nth(input.below(3)).copied().unwrap_or(PathId(0)));
        match event {
            15 => self.connect(key(1 + input.below(NODES - 1)).node_id()),
            16 => self.disconnect(peer),
            17 => {
                let (topic, credits) = (input.pick(&Topic::OF_AGENTS), input.number() as u32);
                self.credits.entry(peer).and_modify(|held| *held.entry(topic).or_default() += u64::from(credits));
                self.router.handle_credits(peer, topic, credits, now);
            }
            18 | 19 if !self.checking.is_empty() => {
                let (job, bytes) = self.checking.remove(input.below(self.checking.len()));
                let record = RECORDS.iter().find(|record| *record.bytes() == bytes).filter(|_| input.byte() != 1);
                self.router.handle_checked(job, record.cloned().ok_or(RecordError::Signature), now);
            }
            20 => self.router.publish(input.pick(&RECORDS[..3]), now),
            21 => _ = self.router.find(Key::node(node(input)), now),
            22 => self.own.push(self.router.open(
                node(input),
                input.pick(&[Topic::WISH, Topic::MXP]),
                input.flag(),
                now.instant,
            )),
            23 => (0..input.pick(&[1, 30])).for_each(|_| self.router.send_on(own, &[0; 1000], now.instant)),
            24 => self.router.close(own, now.instant),
            25 => self.router.handle_rtt(peer, input.pause()),
            _ => self.wait(input.pause()),
        }
    }

    fn connect(&mut self, node: NodeId) {
        self.connections += 1;
        let peer = ConnectionId(self.connections);
        self.credits.insert(peer, Topic::OF_AGENTS.map(|topic| (topic, topic.initial_credits().into())).into());
        self.router.handle_connected(peer, node);
        self.act();
    }

    fn disconnect(&mut self, peer: ConnectionId) {
        self.credits.remove(&peer);
        self.router.handle_disconnected(peer, self.now);
        self.act();
    }

    /// The first few wake-ups are on time, and the last is late.
    fn wait(&mut self, time: Duration) {
        let (start, mut wakes) = (self.now, 0);
        let at =
            |instant: Instant| Now { instant, unix_ms: start.unix_ms + (instant - start.instant).as_millis() as u64 };
        let end = start.instant + time;
        while let Some(wake) = self.router.poll_timeout().filter(|&wake| wake <= end) {
            (self.now, wakes) = (at(if wakes < 30 { wake.max(self.now.instant) } else { end }), wakes + 1);
            self.router.handle_timeout(self.now);
            self.act();
            assert!(wakes < 100, "the timer spins");
        }
        self.now = at(end);
    }

    fn act(&mut self) {
        let mut closed = Vec::new();
        while let Some(action) = self.router.poll_action() {
            match action {
                Action::Send(peer, message) => self.sent(peer, &message),
                Action::Close(peer, _) => closed.push(peer),
                Action::Check(job, record) => self.checking.push((job, record)),
                Action::Incoming(open, _) => self.own.push(open.path),
                _ => {}
            }
        }
        closed.into_iter().for_each(|peer| self.disconnect(peer));
    }

    fn sent(&mut self, peer: ConnectionId, message: &Message) {
        let Some(credits) = self.credits.get_mut(&peer) else { panic!("{message:?} is for {peer:?}, who has left") };
        if let Some(topic) = message.charged_topic() {
            credits.insert(topic, credits[&topic].checked_sub(1).expect("a message is sent without credit"));
        }
        match message {
            Message::Overlay(OverlayMessage::Open(open)) => self.paths.push((peer, open.path, open.topic)),
            Message::Overlay(OverlayMessage::Find { query, .. }) => self.queries.push(*query),
            Message::Overlay(OverlayMessage::Cell(_) | OverlayMessage::Record { .. }) => return,
            _ => {}
        }
        arrives(message, Features::NONE);
    }
}
