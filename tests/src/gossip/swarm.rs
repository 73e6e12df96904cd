//! Setting a network up, loading it, and measuring what arrived.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use animesh_chain::blobs::manifest_of;
use animesh_gossip::tuning::MESH_DEGREE;
use animesh_seeds::{NEAR_PROBES, near_slots};
use animesh_wire::{BlobAnnouncement, Object};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt, SeedableRng};

use super::catalogue::payment;
use super::relay::World;
use super::{Behaviour, Relay, Workload};
use crate::sim::{Conditions, Sim, SimRng};

/// Long enough to connect, graft, and have a heartbeat or two.
const SETTLING: Duration = Duration::from_secs(3);
/// The transfers from different nodes that it takes for a network to have all its trees.
const WARM_UP: usize = 170;
/// How often a wait for deliveries looks.
const LOOK: Duration = Duration::from_millis(250);

/// What a network is made of.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// How many nodes it has.
    pub nodes: usize,
    /// How many others each of them dials.
    pub dials: usize,
    /// Whether some of those are the nearest of a few, as they are once a real node's feelers have found them.
    pub dials_near: bool,
    /// Its links.
    pub conditions: Conditions,
    /// How the node with each index behaves.
    pub behaviour: fn(usize) -> Behaviour,
}

impl Setup {
    /// Honest nodes on the internet, with eight dials each.
    pub fn of(nodes: usize) -> Self {
        Self { nodes, dials: 8, dials_near: true, conditions: Conditions::INTERNET, behaviour: |_| Behaviour::Honest }
    }

    /// The same network with the eager mesh. With the same seed it has the same links and the same origins.
    pub fn eager(self) -> Self {
        Self { behaviour: |_| Behaviour::Eager, ..self }
    }
}

/// What became of some objects at the honest nodes that are running.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The time that each delivery took, ascending.
    pub delays: Vec<Duration>,
    /// The deliveries that have not happened.
    pub missing: usize,
    /// The time in which the median object reached 99% of the nodes.
    pub reach: Duration,
    /// All bytes on all links, for each byte delivered.
    pub bytes_per_byte: f64,
    /// All frames on all links, for each delivery.
    pub frames: f64,
}

impl Outcome {
    /// The time within which this share of the deliveries happened.
    pub fn quantile(&self, share: f64) -> Duration {
        self.delays[((self.delays.len() - 1) as f64 * share) as usize]
    }
}

/// A network of [`Relay`]s.
pub struct Swarm {
    /// The simulator underneath.
    pub sim: Sim<Relay>,
    setup: Setup,
    world: Rc<RefCell<World>>,
    /// Apart from the network's, so that the graph and the load do not depend on what the nodes do.
    rng: SimRng,
    /// The first object, and the bytes and frames sent, when measuring began.
    mark: (usize, u64, u64),
    /// The nodes that have published since the last round of churn.
    origins: Vec<usize>,
}

impl Swarm {
    /// A connected network whose meshes have formed.
    pub fn new(seed: u64, setup: Setup) -> Self {
        let (sim, rng) = (Sim::new(seed, setup.conditions), SimRng::seed_from_u64(!seed));
        let mut swarm = Self { sim, setup, world: Rc::default(), rng, mark: (0, 0, 0), origins: Vec::new() };
        for index in 0..setup.nodes {
            swarm.add((setup.behaviour)(index));
        }
        swarm.redial();
        swarm.sim.run_for(SETTLING);
        swarm.form_eager_mesh();
        swarm.begin_measuring();
        swarm
    }

    /// Adds a node with no connections, and returns its index.
    pub fn add(&mut self, behaviour: Behaviour) -> usize {
        self.sim.add(Relay::new(&self.world, behaviour, self.rng.random(), self.sim.now()))
    }

    fn running(&self) -> Vec<usize> {
        (0..self.sim.nodes().len()).filter(|&index| self.sim.is_up(index)).collect()
    }

    /// The nearest of those that a new node's feelers would try, going by their regions alone. The nearest is last.
    fn probe(&mut self, from: usize, running: &[usize]) -> Vec<usize> {
        if !self.setup.dials_near || !self.sim.nodes()[from].peers.is_empty() {
            return Vec::new();
        }
        let (slots, place) = (near_slots(self.setup.dials), *self.sim.place(from));
        let mut tried = Vec::from_iter(running.sample(&mut self.rng, slots + NEAR_PROBES).copied());
        tried.sort_by_key(|&other| Reverse(place.distance(*self.sim.place(other))));
        tried.split_off(tried.len().saturating_sub(slots))
    }

    /// Has each node dial others until it has its number of outbound peers, or nobody is left.
    pub fn redial(&mut self) {
        let running = self.running();
        for &from in &running {
            let mut near = self.probe(from, &running);
            for _ in 0..self.setup.dials * 16 {
                let nodes = self.sim.nodes();
                let (node, outbound) = (&nodes[from], nodes[from].peers.iter().filter(|(.., outbound)| *outbound));
                if outbound.count() + node.dialling.len() >= self.setup.dials {
                    break;
                }
                let to = near.pop().unwrap_or_else(|| running[self.rng.random_range(0..running.len())]);
                let linked = node.peers.iter().any(|&(_, remote, _)| remote == to);
                if to != from && !linked && !node.dialling.contains(&to) && !nodes[to].dialling.contains(&from) {
                    self.sim.act(from, |node, io| (node.dialling.push(to), io.dial(to)));
                }
            }
        }
    }

    /// Gives each eager node a mesh of six, and of more where a neighbour could not have six otherwise.
    fn form_eager_mesh(&mut self) {
        let eager = self.sim.nodes().iter().enumerate().filter(|(_, node)| node.behaviour == Behaviour::Eager);
        let mut links: Vec<_> = eager.flat_map(|(a, node)| node.peers.iter().map(move |&(_, b, _)| (a, b))).collect();
        links.retain(|(a, b)| a < b);
        links.shuffle(&mut SimRng::seed_from_u64(self.rng.random()));
        for ends_in_need in [2, 1] {
            links.retain(|&(a, b)| {
                let in_need = [a, b].into_iter().filter(|&end| self.sim.nodes()[end].eager.mesh.len() < MESH_DEGREE);
                let joins = in_need.count() >= ends_in_need;
                for (from, to) in [(a, b), (b, a)].into_iter().filter(|_| joins) {
                    self.sim.act(from, |node, _| {
                        node.eager.mesh.extend(node.peers.iter().find(|link| link.1 == to).map(|link| link.0));
                    });
                }
                !joins
            });
        }
    }

    /// Publishes an object at one node.
    pub fn publish_at(&mut self, origin: usize, workload: Workload) {
        self.publish_object(origin, workload.make(self.published() as u64));
    }

    fn publish_object(&mut self, origin: usize, object: Object) {
        self.world.borrow_mut().catalogue.add(object.clone(), self.sim.elapsed());
        self.origins.push(origin);
        self.sim.act(origin, |node, io| node.publish(object, io));
    }

    /// An honest node that has peers.
    fn pick_origin(&mut self) -> usize {
        loop {
            let origin = self.rng.random_range(0..self.sim.nodes().len());
            let node = &self.sim.nodes()[origin];
            if self.sim.is_up(origin) && node.behaviour.is_honest() && !node.peers.is_empty() {
                return origin;
            }
        }
    }

    /// Publishes an object at an honest node that has peers.
    pub fn publish(&mut self, workload: Workload) {
        let origin = self.pick_origin();
        self.publish_at(origin, workload);
    }

    /// Puts a blob of random bytes at such a node, with the transaction that pays for it, and measures only the blob.
    pub fn put_blob(&mut self, size: usize) {
        let (origin, mut data) = (self.pick_origin(), vec![0; size]);
        self.rng.fill_bytes(&mut data);
        let manifest = manifest_of(&data, 0).expect("the size is a blob's");
        self.sim.act(origin, |node, _| node.blobs.store.put(&manifest, &data)).expect("the store has room");
        let tx = payment(manifest.info);
        let blob = BlobAnnouncement { info: manifest.info, tx: tx.id() };
        self.publish_object(origin, tx);
        self.begin_measuring();
        self.publish_object(origin, Object::Blob(Box::new(blob)));
    }

    /// Has the hostile roots publish before anyone else, until they have all the trees that they can get.
    pub fn start_hostile_trees(&mut self) {
        let mut roots = self.running();
        roots.retain(|&index| self.sim.nodes()[index].behaviour == Behaviour::HostileRoot);
        for root in roots.into_iter().take(WARM_UP) {
            self.publish_at(root, Workload::Transfer);
            self.sim.run_for(LOOK);
        }
        self.begin_measuring();
    }

    /// Carries transfers until the network has its trees and knows the senders, and then begins measuring.
    pub fn warm_up(&mut self) {
        // An eager mesh needs none, and must draw the same origins afterwards.
        let seed = self.rng.random();
        if self.sim.nodes()[0].behaviour != Behaviour::Eager {
            self.load(Workload::Transfer, WARM_UP, 10.0);
        }
        self.rng = SimRng::seed_from_u64(seed);
        self.sim.run_for(SETTLING);
        self.begin_measuring();
    }

    /// Publishes `count` objects, `per_second` of them a second.
    pub fn load(&mut self, workload: Workload, count: usize, per_second: f64) {
        for _ in 0..count {
            self.publish(workload);
            self.sim.run_for(Duration::from_secs_f64(1.0 / per_second));
        }
    }

    /// Puts new nodes in the place of `count` old ones. One that has just published is spared: were it to leave
    /// before its first byte was out, no design could deliver.
    pub fn churn(&mut self, count: usize) {
        let mut running = self.running();
        running.retain(|index| !self.origins.contains(index));
        self.origins.clear();
        running.shuffle(&mut self.rng);
        for &index in &running[..count] {
            self.sim.stop(index);
            self.add(self.sim.nodes()[index].behaviour);
        }
        self.redial();
    }

    /// The number that the next object gets.
    pub fn published(&self) -> usize {
        self.world.borrow().catalogue.objects.len()
    }

    /// Leaves what has been published and sent so far out of later outcomes.
    pub fn begin_measuring(&mut self) {
        let traffic = (0..self.sim.nodes().len()).map(|index| self.sim.traffic(index));
        let (bytes, frames) = traffic.fold((0, 0), |sum, node| (sum.0 + node.sent, sum.1 + node.frames));
        self.mark = (self.published(), bytes, frames);
    }

    fn honest_nodes(&self) -> Vec<&Relay> {
        let running = self.running().into_iter().map(|index| &self.sim.nodes()[index]);
        running.filter(|node| node.behaviour.is_honest()).collect()
    }

    /// Runs until every honest node has every object, or for `limit`, and then until late copies have landed.
    /// Returns what became of the objects since measuring began, and begins again.
    pub fn finish(&mut self, limit: Duration) -> Outcome {
        let ((first, bytes, frames), end) = (self.mark, self.sim.elapsed() + limit);
        let numbers = first..self.published();
        let has_all = |node: &&Relay| numbers.clone().rev().all(|number| node.delay(number).is_some());
        while self.sim.elapsed() < end && !self.honest_nodes().iter().all(has_all) {
            self.sim.run_for(LOOK);
        }
        self.sim.run_for(Duration::from_secs(1));
        self.begin_measuring();
        let (outcome, objects) = (self.outcome(numbers.clone()), &self.world.borrow().catalogue.objects);
        let size =
            |object: &Object| if let Object::Blob(blob) = object { blob.info.size as usize } else { object.size() };
        let mean_size = objects[numbers.clone()].iter().map(|(object, _)| size(object)).sum::<usize>() / numbers.len();
        let receivers = self.running().len() - 1;
        let deliveries = (receivers * numbers.len()) as f64;
        let bytes_per_byte = (self.mark.1 - bytes) as f64 / deliveries / mean_size as f64;
        Outcome { bytes_per_byte, frames: (self.mark.2 - frames) as f64 / deliveries, ..outcome }
    }

    /// The delays of the objects with these numbers. Traffic cannot be told apart by object, and is left at zero.
    pub fn outcome(&self, numbers: Range<usize>) -> Outcome {
        let (honest_nodes, world) = (self.honest_nodes(), self.world.borrow());
        let (mut delays, mut reaches, mut missing) = (Vec::new(), Vec::new(), 0);
        for number in numbers {
            missing += honest_nodes.iter().filter(|node| node.delay(number).is_none()).count();
            // A node that was not yet connected has no delay to speak of.
            let published = world.catalogue.objects[number].1;
            let present = honest_nodes.iter().filter(|node| node.connected_at.is_some_and(|at| at <= published));
            let mut times: Vec<_> = present.map(|node| node.delay(number).unwrap_or(Duration::MAX)).collect();
            times.sort_unstable();
            reaches.push(times[(times.len() * 99).div_ceil(100) - 1]);
            delays.extend(times.into_iter().filter(|&time| !time.is_zero() && time < Duration::MAX));
        }
        delays.sort_unstable();
        reaches.sort_unstable();
        Outcome { delays, missing, reach: reaches[reaches.len() / 2], bytes_per_byte: 0.0, frames: 0.0 }
    }
}
