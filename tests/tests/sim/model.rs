//! The simulator itself: messages take as long as their links say.

use std::time::{Duration, Instant};

use animesh_tests::sim::{Conditions, Event, Io, Latency, Node, Sim};
use animesh_wire::{ConnectionId, Lane, Message};

#[derive(Default)]
struct Listener {
    peers: Vec<ConnectionId>,
    /// Each ACK's number, and the millisecond of its arrival.
    heard: Vec<(u32, u128)>,
}

impl Node for Listener {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        match event {
            Event::Connected { peer, .. } => self.peers.push(peer),
            Event::Message(_, Message::Ack(number)) => self.heard.push((number, io.elapsed().as_millis())),
            _ => {}
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        None
    }
}

/// Nodes 1 to `senders` linked to node 0, 50 ms away at a megabyte a second, one second into the run.
fn star(senders: usize, loss: f64) -> Sim<Listener> {
    let latency = Latency::Fixed(Duration::from_millis(50));
    let mut sim = Sim::new(1, Conditions { latency, bits_per_second: 8_000_000, loss });
    for _ in 0..=senders {
        sim.add(Listener::default());
    }
    (1..=senders).for_each(|sender| sim.connect(sender, 0));
    sim.run_for(Duration::from_secs(1));
    sim
}

fn send(sim: &mut Sim<Listener>, from: usize, number: u32, lane: Lane, bytes: usize) {
    sim.act(from, |node, io| io.send_as(node.peers[0], Message::Ack(number), lane, bytes));
}

#[test]
fn a_frame_takes_its_latency_and_its_bytes_and_a_higher_lane_overtakes_it() {
    let mut sim = star(1, 0.0);
    send(&mut sim, 1, 1, Lane::Bulk, 140_000);
    send(&mut sim, 1, 2, Lane::Control, 100);
    sim.run_for(Duration::from_secs(1));
    // A hundred packets with 66 bytes of headers each take 147 ms, and the first five of them 7 ms.
    assert!(matches!(sim.nodes()[0].heard[..], [(2, 1057..=1065), (1, 1196..=1204)]), "{:?}", sim.nodes()[0].heard);
}

#[test]
fn senders_share_the_receivers_line() {
    let mut sim = star(3, 0.0);
    (1..=3).for_each(|from| send(&mut sim, from, 1, Lane::Bulk, 140_000));
    sim.run_for(Duration::from_secs(1));
    assert!(matches!(sim.nodes()[0].heard[..], [(_, 1480..=1500), _, (_, 1480..=1500)]), "{:?}", sim.nodes()[0].heard);
}

#[test]
fn a_lost_packet_holds_up_its_lane_and_keeps_its_order() {
    let mut sim = star(1, 0.1);
    (0..100).for_each(|number| send(&mut sim, 1, number, Lane::Control, 100));
    sim.run_for(Duration::from_secs(2));
    let heard = &sim.nodes()[0].heard;
    assert!(heard.iter().map(|(number, _)| *number).eq(0..100) && heard[99].1 > 1160);
}
