//! Nodes without a chain: which slots they get, and who hears of them.

use std::ops::Range;

use super::*;
use crate::records::{NO_CHAIN, lacks_chain};

/// Nodes from this number on keep no chain.
const NO_CHAIN_FROM: u32 = 1000;

impl Rig {
    fn next_is(&mut self, n: u32) {
        let kind = if n < NO_CHAIN_FROM { Features::NONE } else { Features::NO_CHAIN };
        self.features = Features::DISCOVERY | Features::TOPICS | kind;
    }

    /// Answers every dial, each as its kind of node. Returns how many there were.
    fn answer_each(&mut self) -> usize {
        let mut count = 0;
        while let Some(dial) = self.dials.first() {
            let n = (1..2000).find(|&n| addr(n).socket() == dial.addrs[0].socket()).unwrap();
            self.next_is(n);
            self.answer(n);
            count += 1;
        }
        count
    }

    /// Has each of `nodes` dial us, advertise itself, and leave.
    fn hear_from(&mut self, nodes: Range<u32>) {
        for n in nodes {
            self.next_is(n);
            let mut claim = self.record(n, &[addr(n)]).claim().clone();
            if n >= NO_CHAIN_FROM {
                claim.addrs[0].insert_str(0, NO_CHAIN);
            }
            let peer = self.inbound(n);
            self.receive(peer, Discovery::Advertise(signed(n, claim)));
            self.hang_up(peer);
        }
    }

    fn full_and_all_outbound(&self) -> (usize, usize) {
        (self.manager.connections.full_outbound_locations().len(), self.outbound().len())
    }

    fn settle(&mut self) {
        for _ in 0..60 {
            self.answer_each();
            self.pass(SECOND);
        }
    }
}

#[test]
fn full_nodes_displace_the_others_from_the_outbound_slots() {
    for (has_chain, full) in [(true, 8), (false, 2)] {
        let mut rig = Rig::new(|config| config.has_chain = has_chain);
        rig.hear_from(1000..1030);
        rig.settle();
        assert_eq!(rig.full_and_all_outbound(), (0, 8));
        rig.hear_from(1..30);
        rig.settle();
        assert_eq!(rig.full_and_all_outbound(), (full, 8));
        assert!(rig.manager.anchors.iter().all(|&node| !rig.manager.book.lacks_chain(node)));

        let mut rig = rig.crash();
        assert!(rig.manager.book.lacks_chain(id(1000)));
        rig.settle();
        assert!(rig.full_and_all_outbound().0 >= full);
    }
}

#[test]
fn the_one_full_node_in_a_seed_list_is_found_and_the_others_are_then_left_alone() {
    let mut rig = Rig::new(|config| config.outbound = 2);
    rig.seeds((1000..1060).chain([7]).map(addr));
    rig.settle();
    assert!(rig.outbound().contains(&id(7)));
    assert_eq!(rig.full_and_all_outbound(), (1, 2));
    rig.pass(60 * SECOND);
    assert_eq!(rig.answer_each(), 0);
}

#[test]
fn only_peers_that_can_tell_it_apart_hear_of_a_node_without_a_chain() {
    let mut rig = Rig::new(|config| (config.has_chain, config.discover) = (false, false));
    rig.hear_from(1000..1040);
    rig.hear_from(1..11);
    rig.next_is(20);
    let new = rig.inbound(20);
    rig.features = Features::DISCOVERY;
    let released = rig.inbound(21);

    rig.handle(|manager, now| manager.set_own_addresses(vec![addr(US)], now));
    let [(to, Discovery::Advertise(own))] = &rig.sent[..] else { panic!("{:?}", rig.sent) };
    assert!(*to == new && lacks_chain(own));
    assert_eq!(own.addrs(), [], "version 0.1.0 would read these");

    let kinds = |records: Vec<Record>| (records.iter().filter(|record| !lacks_chain(record)).count(), records.len());
    assert_eq!(kinds(rig.records_given_to(released).unwrap()), (10, 10));
    assert_eq!(kinds(rig.records_given_to(new).unwrap()), (8, 16));
    assert_eq!(rig.manager.known_seeds(rig.now).len(), 10);
}

#[test]
fn a_bucket_that_is_full_of_nodes_without_a_chain_takes_full_nodes() {
    let mut rig = Rig::new(|config| config.discover = false);
    for n in (1000..1100).chain(1..100) {
        let addr = at(&format!("11.1.{}.{}:30334", n / 200, 1 + n % 200));
        let prefix = if n < NO_CHAIN_FROM { "" } else { NO_CHAIN };
        let claim = Claim { addrs: vec![format!("{prefix}{addr}")], ..rig.record(n, &[]).claim().clone() };
        let peer = rig.inbound_from(n, &addr);
        rig.receive(peer, Discovery::Advertise(signed(n, claim)));
        rig.hang_up(peer);
    }
    assert_eq!((rig.manager.known_seeds(rig.now).len(), rig.manager.counts().known), (8, 16));
}

#[test]
fn a_crowd_without_a_chain_evicts_its_own() {
    let mut rig = Rig::new(|config| (config.discover, config.max_inbound) = (false, 8));
    for n in (1000..1008).chain(1..5).chain(1008..1100) {
        rig.next_is(n);
        rig.inbound(n);
        rig.pass(3 * SECOND);
    }
    let connections = rig.manager.connections.all.values();
    assert_eq!(connections.filter(|state| state.has_chain()).count(), 4);
}
