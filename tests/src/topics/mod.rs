//! Named topics in the simulator: a few subscribers of each, scattered among nodes that follow other topics.

mod member;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use animesh_wire::pubsub::TopicId;
use rand::RngExt;

use self::member::{Member, World};
use crate::sim::{Conditions, Sim};

/// The subscribers of each topic.
pub const SUBSCRIBERS: usize = 10;
/// From one topic's start to the next.
const STAGGER: Duration = Duration::from_millis(100);
/// How long a round of messages may take.
const LIMIT: Duration = Duration::from_secs(120);

/// A network in which every node subscribes to one topic.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The topics. There are [`SUBSCRIBERS`] times as many nodes.
    pub topics: usize,
    /// The random nodes that each node dials.
    pub dials: usize,
    /// Bytes in a directory, if less than the node's own bound.
    pub directory: Option<usize>,
}

/// The bytes of frames that all nodes have sent, by what they were for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    /// Announcing, requesting and sending records.
    pub directory: u64,
    /// FINDs and their answers.
    pub find: u64,
    /// Credits for both.
    pub credits: u64,
    /// Opening circuits, and their cells at every hop.
    pub circuits: u64,
    /// Gossip on connections, which includes telling each peer of our topics.
    pub gossip: u64,
}

/// What a run did.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// For each delivery, the time since the message was published: when its publisher joined, and once all had met.
    pub delays: [Vec<Duration>; 2],
    /// Deliveries that never happened.
    pub missing: usize,
    /// Messages and mesh control that a node was sent of a topic that it does not follow.
    pub stray: usize,
    /// The FINDs that were started.
    pub finds: usize,
    /// The most FINDs that any connection carried in one direction.
    pub most_finds: usize,
    /// The most bytes in any directory.
    pub largest_directory: usize,
    /// All traffic.
    pub sent: Sent,
    /// How long the run took.
    pub time: Duration,
}

/// Starts the topics one after another. Each subscriber publishes as it joins, and again when all of that has arrived.
///
/// It panics if any node blames another.
pub fn run(seed: u64, setup: Setup) -> Outcome {
    let (mut sim, nodes) = (Sim::new(seed, Conditions::INTERNET), setup.topics * SUBSCRIBERS);
    let world = Rc::new(RefCell::new(World::new(nodes)));
    for index in 0..nodes {
        let topic = TopicId::new(&format!("topic {}", index / SUBSCRIBERS), true);
        let member = Member::new(&world, index, topic, setup.directory, sim.rng().random(), sim.now());
        sim.add(member);
    }
    for from in 0..nodes {
        for _ in 0..setup.dials {
            let to = (from + sim.rng().random_range(1..nodes)) % nodes;
            sim.connect(from, to);
        }
    }
    sim.run_for(Duration::from_secs(2));

    let (start, expected) = (sim.elapsed(), nodes * (SUBSCRIBERS - 1));
    for round in 0..2 {
        for index in 0..nodes {
            sim.act(index, |member, io| member.publish(round, io));
            if round == 0 && (index + 1) % SUBSCRIBERS == 0 {
                sim.run_for(STAGGER);
            }
        }
        sim.run_until(LIMIT, |_| world.borrow().outcome.delays[round].len() >= expected);
    }
    let mut outcome = std::mem::take(&mut world.borrow_mut().outcome);
    outcome.delays.iter_mut().for_each(|delays| delays.sort_unstable());
    outcome.missing = outcome.delays.iter().map(|delays| expected - delays.len()).sum();
    outcome.largest_directory = sim.nodes().iter().map(Member::directory_bytes).max().unwrap_or(0);
    Outcome { time: sim.elapsed() - start, ..outcome }
}
