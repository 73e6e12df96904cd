//! Named topics between two gossip machines that join, leave, publish and reconnect in any order, while their frames
//! are on the way. The first has a third peer, which sends anything.
//!
//! Neither blames the other, and neither is given a batch of a topic that it does not subscribe to. Afterwards they
//! still reach each other on every topic, and when they have left all topics they hold nothing.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use animesh_gossip::{Action, Config, Context, Gossip, Host, Scores, Usage, Verdict};
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::pubsub::{Membership, Memberships, TopicId, TopicRole};
use animesh_wire::*;

use crate::check::arrives;
use crate::input::Input;
pub use crate::samples::noise as seeds;
use crate::samples::{hash, node};

const FEATURES: Features = Features(Features::MESH.0 | Features::TOPICS.0 | Features::TREES.0);
const ROLES: [TopicRole; 3] = [TopicRole::Subscriber, TopicRole::Publisher, TopicRole::None];
const TOPICS: usize = 3;
const STRANGER: ConnectionId = ConnectionId(0);

struct Empty;

impl Host for Empty {
    fn get(&self, _: Topic, _: Hash) -> Option<Object> {
        None
    }

    fn pending(&self, _: Topic) -> Vec<Hash> {
        Vec::new()
    }

    fn queued_bytes(&self, _: ConnectionId, _: Lane) -> usize {
        0
    }
}

struct Side {
    gossip: Gossip,
    scores: Scores,
    roles: [TopicRole; TOPICS],
    /// What the other side has sent: its control lane, and its batches.
    lanes: [VecDeque<Message>; 2],
    validating: VecDeque<Batch>,
    accepted: BTreeSet<Hash>,
}

struct World {
    sides: [Side; 2],
    now: Instant,
    /// The connection between the two.
    link: ConnectionId,
    batches: Vec<Batch>,
}

fn id(topic: usize) -> TopicId {
    TopicId(hash(topic as u64))
}

pub fn run(input: &mut Input) {
    let (now, seed) = (Instant::now(), u64::from(input.byte()));
    let sides = [seed, !seed].map(|seed| {
        let (gossip, (lanes, validating, accepted)) = (Gossip::new(Config::default(), seed, now), Default::default());
        Side { gossip, scores: Scores::new(seed), roles: [TopicRole::None; TOPICS], lanes, validating, accepted }
    });
    let mut world = World { sides, now, link: ConnectionId(1), batches: Vec::new() };
    world.connect(0, STRANGER, 2);
    world.reconnect();
    for _ in 0..400 {
        if !input.is_empty() {
            world.step(input);
        }
    }
    world.finish();
}

impl World {
    fn step(&mut self, input: &mut Input) {
        let (event, side, topic) = (input.below(24), input.below(2), input.below(TOPICS));
        match event {
            0 => self.reconnect(),
            1..=4 => self.set_role(side, topic, input.pick(&ROLES)),
            5..=7 => (0..input.pick(&[1, 1, 3, 80])).for_each(|_| _ = self.publish(side, topic)),
            8..=13 => self.deliver(side, input.below(2), input.pick(&[1, 2, 100])),
            14 | 15 => self.validate(side, input.pick(&[1, 100])),
            16 | 17 => self.wait(input.pause().min(Duration::from_millis(64))),
            18 => self.settle(input.pause()),
            _ => {
                let message = self.any_message(input, topic);
                self.act(0, |gossip, cx| gossip.handle_message(STRANGER, message, cx));
            }
        }
    }

    fn any_message(&mut self, input: &mut Input, topic: usize) -> Message {
        let number = Topic(Topic::FIRST_NAMED.0 + input.below(TOPICS + 1) as u16);
        match input.below(8) {
            0..=2 => {
                let topics = input.list(3, |input| Membership { id: id(topic), number, role: input.pick(&ROLES) });
                Message::Topics(Memberships { topics, is_reply: input.flag() })
            }
            3 => Message::Credits { topic: number, credits: input.number() as u32 },
            4 => Message::Mesh(input.pick(&[Mesh::Graft, Mesh::Prune, Mesh::Follow, Mesh::Rely])(number)),
            5 => {
                let object =
                    Object::Batch { topic: Topic::FIRST_NAMED, lane: Lane::QUIET_TOPICS, batch: self.batch(topic) };
                Message::Gossip { object, hint: RelayHint::default() }
            }
            _ => {
                let mut update = Update { credits: input.pick(&[0, 1, u32::MAX]), ..Update::new(number) };
                for list in [&mut update.have, &mut update.coming, &mut update.want, &mut update.skip, &mut update.gone]
                {
                    let known =
                        |input: &mut Input| self.batches.get(input.below(self.batches.len() + 1)).map(Batch::id);
                    list.extend(input.list(2, known).into_iter().map(|id| ShortId::from(id.unwrap_or(hash(99)))));
                }
                Message::Mesh(Mesh::Update(update.into()))
            }
        }
    }

    fn finish(mut self) {
        self.disconnect(0, STRANGER);
        for (side, topic) in (0..2).flat_map(|side| (0..TOPICS).map(move |topic| (side, topic))) {
            self.set_role(side, topic, TopicRole::Subscriber);
        }
        self.settle(Duration::from_secs(1));
        for (side, topic) in (0..2).flat_map(|side| (0..TOPICS).map(move |topic| (side, topic))) {
            let id = self.publish(side, topic).expect("it subscribes");
            self.settle(Duration::from_secs(5));
            assert!(self.sides[1 - side].accepted.contains(&id), "side {side} does not reach the other on {topic}");
        }
        for side in 0..2 {
            assert!(self.sides[side].scores.score(self.link, self.now) >= Some(0.0), "side {side} blames the other");
            (0..TOPICS).for_each(|topic| self.set_role(side, topic, TopicRole::None));
            assert_eq!(self.sides[side].gossip.usage(), Usage::default());
        }
    }

    fn connect(&mut self, side: usize, peer: ConnectionId, name: u64) {
        self.sides[side].scores.handle_connected(peer, node(name), self.now);
        self.act(side, |gossip, cx| gossip.handle_connected(peer, FEATURES, side == 0, cx));
    }

    fn disconnect(&mut self, side: usize, peer: ConnectionId) {
        self.sides[side].scores.handle_disconnected(peer, self.now);
        self.act(side, |gossip, cx| gossip.handle_disconnected(peer, cx.now));
    }

    fn reconnect(&mut self) {
        (0..2).for_each(|side| self.disconnect(side, self.link));
        self.sides.iter_mut().for_each(|side| side.lanes = Default::default());
        self.link.0 += 1;
        (0..2).for_each(|side| self.connect(side, self.link, 1 - side as u64));
    }

    fn set_role(&mut self, side: usize, topic: usize, role: TopicRole) {
        self.sides[side].roles[topic] = role;
        self.act(side, |gossip, cx| assert!(gossip.set_topic_role(id(topic), role, cx.now)));
    }

    fn batch(&mut self, topic: usize) -> Batch {
        let batch = Batch::new(id(topic), &[BatchEntry::new(self.batches.len().to_be_bytes())], None);
        self.batches.push(batch.clone());
        batch
    }

    fn publish(&mut self, side: usize, topic: usize) -> Option<Hash> {
        let batch = (self.sides[side].roles[topic] != TopicRole::None).then(|| self.batch(topic))?;
        let id = batch.id();
        self.act(side, |gossip, cx| gossip.publish_batch(batch, cx));
        Some(id)
    }

    fn deliver(&mut self, side: usize, lane: usize, most: usize) {
        for _ in 0..most {
            let (Some(message), link) = (self.sides[side].lanes[lane].pop_front(), self.link) else { return };
            self.act(side, |gossip, cx| gossip.handle_message(link, message, cx));
        }
    }

    fn validate(&mut self, side: usize, most: usize) {
        for _ in 0..most {
            let Some(batch) = self.sides[side].validating.pop_front() else { return };
            self.sides[side].accepted.insert(batch.id());
            self.act(side, |gossip, cx| gossip.handle_batch_verdict(batch.topic(), batch.id(), Verdict::Accept, cx));
        }
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        for side in 0..2 {
            if self.sides[side].gossip.poll_timeout().is_some_and(|at| at <= self.now) {
                self.act(side, Gossip::handle_timeout);
                assert!(self.sides[side].gossip.poll_timeout().is_none_or(|at| at > self.now), "the timer would spin");
            }
        }
    }

    /// Lets time pass in a few steps, with nothing left on the way before each.
    fn settle(&mut self, time: Duration) {
        for pause in [Duration::from_millis(10), time / 8].into_iter().flat_map(|pause| [pause; 8]) {
            while let Some(side) = self
                .sides
                .iter()
                .position(|side| !side.validating.is_empty() || side.lanes.iter().any(|lane| !lane.is_empty()))
            {
                (0..2).for_each(|lane| self.deliver(side, lane, usize::MAX));
                self.validate(side, usize::MAX);
            }
            self.wait(pause);
        }
    }

    fn act(&mut self, side: usize, event: impl FnOnce(&mut Gossip, &mut Context)) {
        let [ours, theirs] = self.sides.get_disjoint_mut([side, 1 - side]).unwrap();
        event(&mut ours.gossip, &mut Context { host: &Empty, scores: &mut ours.scores, now: self.now });
        let mut send = |peers: &[ConnectionId], message: Message| {
            let message = arrives(&message, Features::NONE);
            if peers.contains(&self.link) {
                theirs.lanes[usize::from(matches!(message, Message::Gossip { .. }))].push_back(message);
            }
        };
        while let Some(action) = ours.gossip.poll_action() {
            match action {
                Action::Send(peer, message) => send(&[peer], message),
                Action::Broadcast(peers, message) => send(&peers, message),
                Action::Validate { object: Object::Batch { batch, .. }, .. } => {
                    let role = (0..TOPICS).find(|&topic| id(topic) == batch.topic()).map(|topic| ours.roles[topic]);
                    assert_eq!(role, Some(TopicRole::Subscriber));
                    ours.validating.push_back(batch);
                }
                action => assert!(matches!(action, Action::Close(STRANGER, _)), "{action:?}"),
            }
        }
        while let Some(ban) = ours.scores.poll_ban() {
            assert_eq!(ban.connection, STRANGER);
        }
    }
}
