//! A network of state machines on a fake clock. One seed decides everything, so a run can be replayed.
//!
//! Modelled: latency by region, each node's upload and download rate shared among its connections, lane priorities,
//! packet overhead, loss as a retransmission that holds up its lane, partitions, and nodes that come and go.
//! Not modelled: congestion windows, handshake cryptography and CPU, for which a node sets its own timers.

mod conditions;
mod network;
mod pipe;
mod seeds;

use std::time::{Duration, Instant};

use animesh_wire::{ConnectionId, Message};
use rand::SeedableRng;

pub use conditions::{Conditions, Latency, Place};
pub use network::Traffic;
use network::{Network, NodeEvent};
pub use seeds::for_each_seed;

/// The simulator's random numbers, the same on every platform.
pub type SimRng = rand::rngs::Xoshiro256PlusPlus;

/// What happens to a node.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "it is only passed, never stored")]
pub enum Event {
    /// A connection is ready. [`Io::remote`] says to whom.
    Connected {
        /// The node's name for it.
        peer: ConnectionId,
        /// Whether this node dialled.
        outbound: bool,
        /// Its round trip.
        rtt: Duration,
    },
    /// The node with this index could not be reached.
    DialFailed(usize),
    /// A message came.
    Message(ConnectionId, Message),
    /// A connection has ended, whichever side ended it.
    Disconnected(ConnectionId),
    /// The time from [`Node::poll_timeout`] has come.
    Timeout,
}

/// Something that the simulator can drive.
pub trait Node {
    /// Deals with one event.
    fn handle(&mut self, event: Event, io: &mut Io<'_>);

    /// When it next wants [`Event::Timeout`]. Asked after each event.
    fn poll_timeout(&self) -> Option<Instant>;
}

/// One node's view of the network.
pub struct Io<'a> {
    network: &'a mut Network,
    index: usize,
}

impl Io<'_> {
    /// The fake clock.
    pub fn now(&self) -> Instant {
        self.network.now()
    }

    /// The time since the run began.
    pub fn elapsed(&self) -> Duration {
        self.network.elapsed
    }

    /// This node's index.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The index of the node at the other end.
    pub fn remote(&self, peer: ConnectionId) -> usize {
        self.network.remote(peer)
    }

    /// Queues a message on its usual lane.
    pub fn send(&mut self, peer: ConnectionId, message: Message) {
        let encoded = message.encode();
        self.send_as(peer, message, encoded.lane, encoded.frame_len());
    }

    /// Queues a message on `lane`, as if its frame had `frame_len` bytes.
    pub fn send_as(&mut self, peer: ConnectionId, message: Message, lane: animesh_wire::Lane, frame_len: usize) {
        self.network.send(peer, message, lane, frame_len);
    }

    /// The bytes that wait on one lane, at either end's bottleneck.
    pub fn queued_bytes(&self, peer: ConnectionId, lane: animesh_wire::Lane) -> usize {
        self.network.queued_bytes(peer, lane)
    }

    /// Dials a node. [`Event::Connected`] follows after three round trips, or [`Event::DialFailed`] after five seconds.
    pub fn dial(&mut self, index: usize) {
        self.network.dial(self.index, index);
    }

    /// Ends a connection. What is still queued on it is lost, and both sides get [`Event::Disconnected`].
    pub fn close(&mut self, peer: ConnectionId) {
        self.network.close(peer);
    }

    /// The run's random numbers.
    pub fn rng(&mut self) -> &mut SimRng {
        &mut self.network.rng
    }
}

/// The nodes, which are named by their index, and the network between them.
pub struct Sim<N> {
    nodes: Vec<N>,
    network: Network,
}

impl<N: Node> Sim<N> {
    /// An empty network.
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        Self { nodes: Vec::new(), network: Network::new(SimRng::seed_from_u64(seed), conditions) }
    }

    /// The fake clock.
    pub fn now(&self) -> Instant {
        self.network.now()
    }

    /// The time since the run began.
    pub fn elapsed(&self) -> Duration {
        self.network.elapsed
    }

    /// The run's random numbers.
    pub fn rng(&mut self) -> &mut SimRng {
        &mut self.network.rng
    }

    /// Adds a node in a random region, and returns its index.
    pub fn add(&mut self, node: N) -> usize {
        let index = self.network.add_host();
        self.network.set_timer(index, node.poll_timeout());
        self.nodes.push(node);
        index
    }

    /// Where a node is and how fast its link is, to read or change. Connections keep the latency that they began with.
    pub fn place(&mut self, index: usize) -> &mut Place {
        self.network.place(index)
    }

    /// Every node that was ever added, stopped ones too.
    pub fn nodes(&self) -> &[N] {
        &self.nodes
    }

    /// Whether a node is running.
    pub fn is_up(&self, index: usize) -> bool {
        self.network.is_up(index)
    }

    /// What a node has sent and received.
    pub fn traffic(&self, index: usize) -> Traffic {
        self.network.traffic(index)
    }

    /// Does something to a node from outside, as its user would.
    pub fn act<T>(&mut self, index: usize, act: impl FnOnce(&mut N, &mut Io<'_>) -> T) -> T {
        let node = &mut self.nodes[index];
        let result = act(node, &mut Io { network: &mut self.network, index });
        self.network.set_timer(index, node.poll_timeout());
        result
    }

    /// Has `from` dial `to`.
    pub fn connect(&mut self, from: usize, to: usize) {
        self.network.dial(from, to);
    }

    /// Stops a node. Its peers learn of it after the link's latency.
    pub fn stop(&mut self, index: usize) {
        self.network.stop(index);
    }

    /// Puts a new node, with no connections, in the place of one that runs or has stopped. Returns the old one.
    pub fn restart(&mut self, index: usize, node: N) -> N {
        self.network.stop(index);
        self.network.start(index);
        self.act(index, |old, _| std::mem::replace(old, node))
    }

    /// Cuts the nodes for which `side` holds off from the rest. What crosses the cut waits, and after 45 seconds
    /// without [`Self::heal`] its connections end.
    pub fn partition(&mut self, side: impl Fn(usize) -> bool) {
        self.network.partition(side);
    }

    /// Ends a partition.
    pub fn heal(&mut self) {
        self.network.heal();
    }

    /// Lets time pass.
    pub fn run_for(&mut self, time: Duration) {
        let end = self.elapsed() + time;
        while self.step(end) {}
    }

    /// Runs until `done`, which is asked after each event, or for `limit`. Says whether it was done.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.elapsed() + limit;
        while !done(self) {
            if !self.step(end) {
                return false;
            }
        }
        true
    }

    fn step(&mut self, end: Duration) -> bool {
        let Some(NodeEvent { index, event }) = self.network.next(end) else { return false };
        self.act(index, |node, io| node.handle(event, io));
        true
    }
}
