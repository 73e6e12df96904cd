//! The gossip machine, under any order of messages, verdicts, pressure, connections and time.
//!
//! It sends only what a strict peer reads, only to peers that are there, within their credits, and never what has not
//! passed its check. Its timer advances, an honest newcomer is still served, and in the end it holds nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use animesh_gossip::limits::{MAX_PEER_ANNOUNCEMENTS, PARKED_BYTES};
use animesh_gossip::{Action, Config, Context, Gossip, Host, Pressure, Scores, Usage, Verdict};
use animesh_wire::limits::MAX_INV;
use animesh_wire::mesh::{Mesh, Route, ShortId, TreeId, Update};
use animesh_wire::*;

use crate::check::{arrives, keeps_at_most};
use crate::input::Input;
pub use crate::samples::noise as seeds;
use crate::samples::{block, hash, node, tx};

/// Few enough that events meet on the same one, and of each size that is treated differently.
static OBJECTS: LazyLock<Vec<Object>> = LazyLock::new(|| {
    let txs = (0..).zip([0, 0, 0, 0, 5_000, 5_000, 40_000, 130_000]).map(|(nonce, size)| Object::Tx(tx(nonce, size)));
    let mut objects: Vec<_> = txs.chain((0..3).map(|n| Object::Share(Share::new(0, &[0; 300], &[n])))).collect();
    let blocks = [block(1, vec![objects[0].id(), objects[4].id()]), block(2, vec![objects[1].id()])];
    objects.extend(blocks.iter().flat_map(|it| [Object::Block(it.clone()), Object::Header(Box::new(*it.header()))]));
    objects.push(Object::Blob(
        BlobAnnouncement { info: BlobInfo { commitment: hash(0), ns: 0, size: 1 }, tx: hash(1) }.into(),
    ));
    objects
});

const NEWEST: Features = Features(Features::MESH.0 | Features::TREES.0 | Features::KEYLESS_TXS.0);

/// Enough to use up a peer's credits.
static BURST: LazyLock<Vec<Object>> = LazyLock::new(|| (100..200).map(|nonce| Object::Tx(tx(nonce, 0))).collect());

#[derive(Default)]
struct Node {
    mempool: BTreeMap<Hash, Object>,
    queued: BTreeMap<ConnectionId, usize>,
}

impl Host for Node {
    fn get(&self, topic: Topic, id: Hash) -> Option<Object> {
        self.mempool.get(&id).filter(|object| object.topic() == topic).cloned()
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        self.mempool.values().filter(|object| object.topic() == topic).map(Object::id).collect()
    }

    fn queued_bytes(&self, peer: ConnectionId, _: Lane) -> usize {
        self.queued.get(&peer).copied().unwrap_or(0)
    }
}

struct World {
    gossip: Gossip,
    scores: Scores,
    node: Node,
    now: Instant,
    /// The credits that each connected peer has given us and we have not spent.
    credits: BTreeMap<ConnectionId, BTreeMap<Topic, u64>>,
    connections: u64,
    validating: Vec<Object>,
    passed: BTreeSet<ShortId>,
    asked: BTreeSet<(ConnectionId, ShortId)>,
}

pub fn run(input: &mut Input) {
    let (now, (node, credits, validating, passed, asked)) = (Instant::now(), Default::default());
    let gossip = Gossip::new(Config { topics: TopicSpec::CHAIN.to_vec() }, input.byte().into(), now);
    let mut world =
        World { gossip, scores: Scores::new(0), node, now, credits, connections: 0, validating, passed, asked };
    for number in 0..input.pick(&[4, 1, 14, 30]) {
        let peer = world.connect(
            number,
            [NEWEST, NEWEST, Features::MESH, Features::NONE][number as usize % 4],
            number % 2 == 0,
        );
        world.receive(peer, Message::Subscribe(Topic::ALL.to_vec()));
    }
    for _ in 0..400 {
        if !input.is_empty() {
            world.step(input);
        }
    }
    world.finish();
}

impl World {
    fn step(&mut self, input: &mut Input) {
        let (event, now) = (input.below(32), self.now);
        let peer = self.credits.keys().nth(input.below(self.credits.len())).copied().unwrap_or(ConnectionId(0));
        match event {
            0 => drop(self.connect(
                input.below(8) as u64,
                input.pick(&[Features::MESH | Features::BLOBS, Features::NONE, NEWEST]),
                input.flag(),
            )),
            1 => self.disconnect(peer),
            2 => self.publish(input.pick(&OBJECTS)),
            3 => BURST[..input.below(BURST.len())].iter().for_each(|object| self.publish(object.clone())),
            4 | 5 => self.validate(
                input.below(4) * 30 + 1,
                input.pick(&[
                    Verdict::Accept,
                    Verdict::Accept,
                    Verdict::Ignore,
                    Verdict::Retry,
                    Verdict::Defer,
                    Verdict::Invalid,
                ]),
            ),
            6 => {
                let (topic, pressure) = (topic(input), input.pick(&[Pressure::None, Pressure::High, Pressure::Paused]));
                self.act(|gossip, cx| gossip.set_pressure(topic, pressure, cx));
            }
            7 => {
                self.scores.penalize(peer, input.byte().into(), "it was chosen", now);
                self.act(|gossip, cx| gossip.handle_penalty(peer, cx));
            }
            8 => self.act(|gossip, cx| gossip.handle_malformed(peer, Some(topic(input)), cx)),
            9 => self.gossip.handle_rtt(peer, input.pause() - Duration::from_millis(1)),
            10 => drop(self.node.queued.insert(peer, input.pick(&[0, 0, 100_000, 1_000_000]))),
            11 => drop(self.node.mempool.remove(&input.pick(&OBJECTS).id())),
            12 => BURST[..input.below(BURST.len())]
                .iter()
                .for_each(|object| self.receive(peer, Message::pushing(object.clone()))),
            13..=16 => self.wait(input.pause().min(Duration::from_secs(16))),
            _ => self.receive(peer, message(input)),
        }
        let usage = self.gossip.usage();
        assert!(
            usage.parked_bytes <= PARKED_BYTES && usage.wanted <= MAX_PEER_ANNOUNCEMENTS * (self.credits.len() + 1),
            "{usage:?}"
        );
    }

    fn finish(mut self) {
        self.node.queued.clear();
        self.validate(usize::MAX, Verdict::Ignore);
        self.act(|gossip, cx| gossip.set_pressure(Topic::TXS, Pressure::None, cx));
        let (honest, fresh) = (self.connect(u64::MAX, Features::NONE, false), hash(u64::MAX));
        self.receive(honest, Message::Inv { kind: Kind::TX, hashes: vec![fresh] });
        self.wait(Duration::from_secs(1));
        assert!(self.asked.contains(&(honest, fresh.into())), "an honest newcomer is not asked for what it offers");

        self.credits.clone().into_keys().for_each(|peer| self.disconnect(peer));
        self.validate(usize::MAX, Verdict::Ignore);
        for _ in 0..2 {
            self.now += Duration::from_secs(400);
            self.act(Gossip::handle_timeout);
        }
        assert_eq!((self.gossip.usage(), self.gossip.poll_timeout()), (Usage::default(), None));
        // Its tables and its queue of actions keep the room that they have needed.
        keeps_at_most(256 << 10, (self.gossip, self.scores));
    }

    fn connect(&mut self, name: u64, features: Features, outbound: bool) -> ConnectionId {
        self.connections += 1;
        let peer = ConnectionId(self.connections);
        self.credits.insert(peer, Topic::ALL.map(|topic| (topic, topic.initial_credits().into())).into());
        self.scores.handle_connected(peer, node(name), self.now);
        self.act(|gossip, cx| gossip.handle_connected(peer, features, outbound, cx));
        peer
    }

    fn disconnect(&mut self, peer: ConnectionId) {
        self.credits.remove(&peer);
        self.scores.handle_disconnected(peer, self.now);
        self.act(|gossip, cx| gossip.handle_disconnected(peer, cx.now));
    }

    fn receive(&mut self, peer: ConnectionId, message: Message) {
        let (topic, granted) = match &message {
            Message::Credits { topic, credits } => (*topic, *credits),
            Message::Mesh(Mesh::Update(update)) => (update.topic, update.credits),
            _ => (Topic::TXS, 0),
        };
        self.credits.entry(peer).and_modify(|credits| *credits.entry(topic).or_default() += u64::from(granted));
        self.act(|gossip, cx| gossip.handle_message(peer, message, cx));
    }

    fn keep(&mut self, object: &Object) {
        self.passed.insert(object.id().into());
        self.node.mempool.insert(object.id(), object.clone());
    }

    fn publish(&mut self, object: Object) {
        self.keep(&object);
        self.act(|gossip, cx| gossip.publish(object, cx));
    }

    fn validate(&mut self, most: usize, verdict: Verdict) {
        for _ in 0..most {
            let Some(object) = self.validating.pop() else { return };
            if verdict == Verdict::Accept {
                self.keep(&object);
            }
            self.act(|gossip, cx| gossip.handle_verdict(object.topic(), object.id(), verdict, cx));
        }
    }

    /// The first few wake-ups are on time, and the last is late.
    fn wait(&mut self, time: Duration) {
        let (end, mut wakes) = (self.now + time, 0);
        while let Some(at) = self.gossip.poll_timeout().filter(|&at| at <= end) {
            (self.now, wakes) = (if wakes < 12 { self.now.max(at) } else { end }, wakes + 1);
            self.act(Gossip::handle_timeout);
            assert!(self.gossip.poll_timeout().is_none_or(|at| at > self.now), "the timer would spin");
        }
        self.now = end;
    }

    fn act(&mut self, event: impl FnOnce(&mut Gossip, &mut Context)) {
        event(&mut self.gossip, &mut Context { host: &self.node, scores: &mut self.scores, now: self.now });
        while let Some(action) = self.gossip.poll_action() {
            match action {
                Action::Send(peer, message) => self.sent(&[peer], &message),
                Action::Broadcast(peers, message) => self.sent(&peers, &message),
                Action::Validate { object, .. } => {
                    assert!(!self.validating.contains(&object), "{object:?} is checked twice at once");
                    self.validating.push(object);
                }
                Action::Close(peer, _) => self.close(peer),
                Action::Deliver { .. } => {}
            }
        }
        while let Some(ban) = self.scores.poll_ban() {
            self.close(ban.connection);
        }
    }

    fn close(&mut self, peer: ConnectionId) {
        assert!(self.credits.remove(&peer).is_some(), "{peer:?} is closed twice");
        self.scores.handle_disconnected(peer, self.now);
    }

    fn sent(&mut self, peers: &[ConnectionId], message: &Message) {
        let shorten = |hashes: &[Hash]| hashes.iter().map(|&id| id.into()).collect();
        let (relayed, asked): (Vec<ShortId>, Vec<ShortId>) = match message {
            Message::Gossip { object, .. } => (shorten(&[object.id()]), Vec::new()),
            Message::Keyless { tx, .. } => (shorten(&[tx.hash]), Vec::new()),
            Message::Inv { hashes, .. } => (shorten(hashes), Vec::new()),
            Message::GetData { hashes, .. } => (Vec::new(), shorten(hashes)),
            Message::Mesh(Mesh::Update(update)) => (update.have.clone(), update.want.clone()),
            _ => Default::default(),
        };
        assert!(relayed.iter().all(|id| self.passed.contains(id)), "{message:?} relays what has passed no check");
        if message.charged_topic().is_none() {
            arrives(message, Features::NONE);
        }
        for peer in peers {
            let Some(credits) = self.credits.get_mut(peer) else { panic!("{message:?} is for {peer:?}, who has left") };
            if let Some(topic) = message.charged_topic() {
                let left = credits[&topic].checked_sub(topic.cost().into());
                credits.insert(topic, left.expect("a message is sent without credit"));
            }
            self.asked.extend(asked.first().map(|&id| (*peer, id)));
        }
    }
}

fn topic(input: &mut Input) -> Topic {
    Topic(input.pick(&[1, 1, 1, 2, 3, 4, 5, 16, 99]))
}

fn tree(input: &mut Input) -> TreeId {
    TreeId(input.below(3) as u32)
}

fn pushed(input: &mut Input) -> Message {
    let kind = input.pick(&[None, Some(TreeHint::Pushed as fn(_) -> _), Some(TreeHint::Pulled), Some(TreeHint::New)]);
    let hint = RelayHint { hops: input.byte() & 15, pushes: input.byte() & 15, tree: kind.map(|it| it(tree(input))) };
    match (input.pick(&OBJECTS), input.below(4)) {
        (Object::Tx(tx), 1) => Message::Keyless { tx: KeylessTx::of(&tx).into(), hint },
        (_, 2) => Message::Gossip { object: input.pick(&BURST), hint },
        (object, _) => Message::Gossip { object, hint },
    }
}

/// Ids of real objects, of none, or of none but with the first eight bytes of a real one.
fn ids(input: &mut Input) -> Vec<Hash> {
    match input.below(16) {
        0 => {
            let first = u64::from(input.byte()) << 11;
            (first..).take(input.pick(&[70, 300, MAX_INV])).map(hash).collect()
        }
        1 => BURST.iter().map(Object::id).collect(),
        2 => {
            let mut lookalike = input.pick(&OBJECTS).id();
            lookalike.0[31] ^= 1;
            vec![lookalike]
        }
        _ => input.list(4, |input| input.pick(&OBJECTS).id()),
    }
}

fn message(input: &mut Input) -> Message {
    let topic = topic(input);
    let kind = topic.kind().unwrap_or(Kind(9));
    match input.below(18) {
        0 => Message::Subscribe(vec![topic]),
        1 => Message::Unsubscribe(vec![topic]),
        2 => Message::Pause { topics: vec![topic], reason: 0 },
        3 => Message::Resume(vec![topic]),
        4 => Message::Credits { topic, credits: input.number() as u32 },
        5 | 6 => Message::Inv { kind, hashes: ids(input) },
        7 => Message::NotFound { kind, hashes: ids(input) },
        8 => Message::Data { kind, items: input.list(3, |input| Item::Object(input.pick(&OBJECTS))) },
        9 | 10 => pushed(input),
        11 | 12 => Message::Mesh(input.pick(&[Mesh::Graft, Mesh::Prune, Mesh::Follow, Mesh::Rely])(topic)),
        _ => {
            let mut update = Update { credits: input.pick(&[0, 0, 1, 64, u32::MAX]), ..Update::new(topic) };
            let lists = [&mut update.have, &mut update.coming, &mut update.want, &mut update.skip, &mut update.gone];
            let chosen = input.byte();
            for (_, list) in lists.into_iter().enumerate().filter(|(place, _)| chosen >> place & 1 == 1) {
                list.extend(ids(input).into_iter().map(ShortId::from));
            }
            update.routes = input.list(3, |input| {
                let distance = input.pick(&[0, 50, 65_534, Route::UNREACHABLE]);
                Route { tree: tree(input), distance, is_via_receiver: input.flag() }
            });
            update.trusts_trees = input.pick(&[None, None, Some(true), Some(false)]);
            Message::Mesh(Mesh::Update(update.into()))
        }
    }
}
