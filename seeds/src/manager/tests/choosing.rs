//! Whom the manager dials, and when.

use std::collections::BTreeSet;

use super::*;
use crate::Role;

fn pinned(n: u32) -> PeerAddr {
    addr(n).pinned(id(n))
}

#[test]
fn it_fills_its_outbound_slots_and_then_rests() {
    let mut rig = Rig::new(|_| {});
    rig.learn((2..18).map(|n| rig.record(n, &[addr(n)])).collect());
    rig.answer_all();
    assert_eq!(rig.outbound().len(), 8);

    rig.pass(SECOND * 5);
    rig.wakeups = 0;
    rig.pass(SECOND * 240);
    assert_eq!((rig.wakeups, rig.dials.len(), rig.fetches), (16, 0, 1));
}

#[test]
fn dead_seeds_do_not_hold_up_a_live_one() {
    let mut rig = Rig::new(|_| {});
    rig.seeds((1..=16).map(|n| at(&format!("11.0.0.{n}:30334"))));
    assert_eq!(rig.dials.len(), 16, "all at once, even in one prefix");

    let mut rig = Rig::new(|_| {});
    rig.seeds((1..=48).map(addr));
    rig.pass(SECOND * 2);
    assert_eq!(rig.dials.len(), 48, "without waiting for any to fail");
}

#[test]
fn a_dead_book_does_not_hold_up_the_seeds_nor_dead_seeds_the_book() {
    let mut rig = Rig::new(|_| {});
    rig.learn((2..18).map(|n| rig.record(n, &[addr(n)])).collect());
    rig.pass(SECOND);
    let mut rig = rig.crash();
    assert_eq!(rig.dials.len(), 8, "the book is dialled before any source answers");
    rig.seeds([addr(99)]);
    rig.answer(99);
}

#[test]
fn heavier_seeds_tend_to_be_dialled_first() {
    let mut rig = Rig::new(|_| {});
    rig.seeds((1..=100).map(|n| Seed { weight: Some(if n <= 16 { 100 } else { 1 }), ..addr(n).into() }));
    let heavy = rig.dials.iter().filter(|dial| (1..=16).any(|n| dial.addrs == [addr(n)])).count();
    assert!(heavy >= 10, "{heavy} of the first 16");
}

#[test]
fn a_seed_waits_for_those_of_a_lower_priority_to_connect_fail_or_stall() {
    let mut rig = Rig::new(|_| {});
    rig.seeds((1..=5).map(|n| Seed { priority: Some([10, 10, 20, 30, 40][n as usize - 1]), ..addr(n).into() }));
    let dialled = |rig: &Rig| Vec::from_iter((1..=5).filter(|&n| rig.dials.iter().any(|dial| dial.addrs == [addr(n)])));
    for expected in [[1, 2].as_slice(), &[3]] {
        assert_eq!(dialled(&rig), expected);
        for dial in std::mem::take(&mut rig.dials) {
            rig.handle(|manager, now| manager.handle_dial_failed(dial.id, DialFailure::Unreachable, "refused", now));
        }
    }
    assert_eq!(dialled(&rig), [4]);
    rig.pass(SECOND);
    assert!(dialled(&rig).contains(&5));

    let mut rig = Rig::new(|config| config.outbound = 1);
    rig.seeds([(1, 20), (2, 10)].map(|(n, priority)| Seed { priority: Some(priority), ..addr(n).into() }));
    rig.answer(2);
    rig.pass(SECOND * 60);
    assert!(rig.dials.is_empty(), "the backup is not needed");
}

#[test]
fn a_prefix_gets_one_slot_and_an_autonomous_system_two() {
    let mut rig = Rig::new(|_| {});
    let in_prefix = (1..=4).map(|n| Seed::from(at(&format!("99.1.{n}.1:30334")).pinned(id(n))));
    let in_ipv6_prefix = (5..=8).map(|n| Seed::from(at(&format!("[2a00:1:{n}::1]:30334")).pinned(id(n))));
    let in_system = (9..=12).map(|n| Seed { asn: Some(64500), ..pinned(n).into() });
    rig.seeds(in_prefix.chain(in_ipv6_prefix).chain(in_system));
    rig.answer_all();
    rig.pass(HOUR);
    let chosen_of = |range: std::ops::RangeInclusive<u32>| range.filter(|&n| rig.outbound().contains(&id(n))).count();
    assert_eq!([chosen_of(1..=4), chosen_of(5..=8), chosen_of(9..=12)], [1, 1, 2]);
    assert_eq!((rig.manager.counts().outbound, rig.dials.len()), (4, 0));
}

#[test]
fn a_node_is_grouped_by_where_it_answers_not_by_what_it_lists_first() {
    let mut rig = Rig::new(|_| {});
    rig.learn((2..18).map(|n| rig.record(n, &[addr(n), at(&format!("99.1.0.{n}:30334"))])).collect());
    rig.answer_all();
    assert_eq!(rig.outbound().len(), 2, "the seed, and one from 99.1/16");
}

#[test]
fn a_devnet_on_one_host_is_not_one_prefix() {
    let mut rig = Rig::new(|config| config.allow_private = true);
    rig.seeds((1..=8).map(|n| at(&format!("127.0.0.1:{n}")).pinned(id(n))));
    rig.answer_all();
    assert_eq!(rig.outbound().len(), 8);
}

#[test]
fn after_a_crash_the_oldest_peers_are_dialled_first() {
    let mut rig = Rig::new(|_| {});
    rig.learn((2..18).map(|n| rig.record(n, &[addr(n)])).collect());
    rig.answer_all();
    let oldest: BTreeSet<_> = rig.outbound()[..2].iter().copied().collect();
    rig.pass(SECOND);
    let rig = rig.crash();
    assert_eq!(rig.dials[..2].iter().filter_map(|dial| dial.addrs[0].node_id).collect::<BTreeSet<_>>(), oldest);
}

#[test]
fn a_peer_is_on_disk_within_a_second_whichever_side_dialled() {
    let mut rig = Rig::new(|_| {});
    rig.learn(Vec::new());
    rig.advertising_peer(2, &addr(2), &[addr(2)]);
    rig.pass(SECOND - MOMENT * 4);
    let mut rig = rig.crash();
    rig.answer(1);
    rig.answer(2);
}

#[test]
fn backoff_grows_with_jitter_and_the_book_outlives_an_outage() {
    let mut rig = Rig::new(|_| {});
    let seed = rig.learn(Vec::new());
    rig.seeds(Vec::<Seed>::new());
    rig.hang_up(seed);
    let pauses: Vec<_> = rig.pass_unanswered(HOUR).windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(pauses[0] <= SECOND && pauses[3] >= SECOND * 4, "{pauses:?}");
    assert!(pauses[8..].iter().all(|pause| (SECOND * 10..=SECOND * 20).contains(pause)), "{pauses:?}");
    assert!(pauses[8..].iter().collect::<BTreeSet<_>>().len() > 100);
    assert_eq!(rig.manager.counts().known, 1);
}

#[test]
fn a_node_that_never_answers_is_forgotten_while_others_do() {
    let mut rig = Rig::new(|_| {});
    rig.learn(vec![rig.record(2, &[addr(2)])]);
    assert_eq!(rig.pass_unanswered(HOUR).len(), 3);
    assert_eq!(rig.manager.counts().known, 1);
}

#[test]
fn a_named_peer_is_redialled_promptly_and_for_good() {
    let mut rig = Rig::new(|config| config.discover = false);
    rig.handle(|manager, now| manager.add_peer(addr(1), now));
    for _ in 0..20 {
        let peer = rig.answer(1);
        assert_eq!(rig.manager.role(peer), Some(Role::Manual));
        rig.pass(SECOND * 2);
        rig.hang_up(peer);
        rig.pass(SECOND / 10);
    }
    let times = rig.pass_unanswered(HOUR * 24);
    assert!(times[..40].windows(2).all(|pair| pair[1] - pair[0] <= SECOND * 3));
    assert!(rig.now.instant - *times.last().unwrap() <= SECOND * 40);
}

#[test]
fn a_removed_peer_stays_away_until_it_is_added_again() {
    let mut rig = Rig::new(|_| {});
    rig.seeds([pinned(1)]);
    let peer = rig.answer(1);
    rig.handle(|manager, now| manager.add_peer(pinned(1), now));
    assert!(rig.handle(|manager, now| manager.remove_peer(id(1), now)));
    assert_eq!(rig.closed, [peer]);
    assert_eq!(rig.pass_unanswered(HOUR / 2).len(), 0);
    rig.handle(|manager, now| manager.add_peer(pinned(1), now));
    rig.answer(1);

    rig.handle(|manager, now| manager.add_peer(addr(2), now));
    assert!(rig.handle(|manager, now| manager.remove_addr(&addr(2), now)));
    let late = rig.answer(2);
    assert!(rig.closed.contains(&late), "a dial that was under way is undone");
    assert!(!rig.handle(|manager, now| manager.remove_peer(id(3), now)));
}

#[test]
fn without_discovery_only_named_peers_are_dialled() {
    let mut rig = Rig::new(|config| config.discover = false);
    let inbound = rig.advertising_peer(1, &addr(1), &[addr(1)]);
    let other = rig.inbound(2);
    assert_eq!(rig.records_given_to(other).unwrap().len(), 1);
    rig.hang_up(inbound);
    assert_eq!((rig.pass_unanswered(HOUR).len(), rig.fetches, rig.sent.len()), (0, 0, 0));
}

#[test]
fn it_dials_itself_once_at_most() {
    let mut rig = Rig::new(|_| {});
    rig.handle(|manager, now| manager.add_peer(addr(US), now));
    let dial = rig.dials.remove(0);
    let failure = DialFailure::Ourselves(addr(US));
    rig.handle(|manager, now| manager.handle_dial_failed(dial.id, failure, "that is this node itself", now));
    rig.handle(|manager, now| manager.add_peer(addr(5).pinned(id(US)), now));
    rig.seeds([addr(US), addr(6).pinned(id(US)), addr(US).pinned(id(7))]);
    assert_eq!(rig.pass_unanswered(HOUR).len(), 0);
    assert!(rig.why_no_peers().contains("this node itself"));
}

#[test]
fn after_a_sleep_it_drops_dead_connections_and_dials_at_once() {
    let mut rig = Rig::new(|_| {});
    rig.handle(|manager, now| manager.set_own_addresses(vec![addr(US)], now));
    let seed = rig.learn(Vec::new());
    rig.now.unix_ms += 8 * 3_600_000;
    rig.sent.clear();
    rig.pass(SECOND * 15);
    assert_eq!(rig.closed, [seed]);
    rig.answer(1);
    let is_fresh = |record: &Record| record.claim().expires > rig.now.unix();
    assert!(rig.sent.iter().any(|(_, sent)| matches!(sent, Discovery::Advertise(record) if is_fresh(record))));
}

#[test]
fn sources_are_read_again_only_in_need() {
    let mut rig = Rig::new(|_| {});
    rig.handle(|manager, now| manager.handle_seeds(0, Err("seeds.txt: cannot read it".into()), now));
    rig.pass(SECOND);
    assert_eq!(rig.fetches, 2);
    rig.seeds((1..=8).map(pinned));
    rig.answer_all();
    rig.pass(HOUR * 3);
    assert_eq!(rig.fetches, 2);
}

#[test]
fn feelers_try_new_nodes_without_taking_a_slot() {
    let mut rig = Rig::new(|config| config.outbound = 1);
    rig.learn(vec![rig.record(2, &[addr(2)])]);
    rig.pass(SECOND * 320);
    let feeler = rig.answer(2);
    rig.pass(SECOND * 2);
    assert_eq!((rig.outbound(), rig.closed.clone()), (vec![id(1)], vec![feeler]));
    assert!(rig.manager.book.entries()[&id(2)].reached.is_some());
}

#[test]
fn the_lan_gets_a_few_extra_connections_and_no_outbound_slot() {
    for (allow_private, expected) in [(true, 4), (false, 0)] {
        let mut rig = Rig::new(|config| config.allow_private = allow_private);
        for n in 1..200 {
            rig.handle(|manager, now| manager.handle_lan_peer(id(n), vec![at(&format!("192.168.1.{n}:30334"))], now));
            rig.answer_all();
        }
        assert_eq!((rig.manager.counts().outbound, rig.outbound().len()), (expected, 0));
        assert!(rig.manager.targets.all.len() <= 64);
    }
}

#[test]
fn a_node_without_peers_says_what_each_address_answered() {
    let mut rig = Rig::new(|config| config.seed_sources.clear());
    assert!(rig.why_no_peers().contains("no address to dial"));

    rig = Rig::new(|_| {});
    assert_eq!(rig.why_no_peers(), "the seed source seeds.txt has not answered yet");
    rig.seeds([addr(1), addr(2), addr(3)]);
    let dial = rig.dials.iter().find(|dial| dial.addrs == [addr(1)]).unwrap().id;
    rig.handle(|manager, now| manager.handle_dial_failed(dial, DialFailure::OtherNetwork, "chain 7\x1b[2J", now));
    let peer = rig.answer(2);
    assert_eq!(rig.manager.why_no_peers(rig.now), None);
    rig.hang_up(peer);
    let expected = [(2, "the connection was lost"), (1, "chain 7\\u{1b}[2J"), (3, "no answer yet")];
    assert_eq!(rig.why_no_peers(), expected.map(|(n, answer)| format!("{}: {answer}", addr(n))).join("\n"));
}

#[test]
fn a_feeler_that_shows_a_better_chain_joins_a_split_network_again() {
    let mut rig = Rig::new(|config| config.outbound = 1);
    let near = rig.learn(vec![rig.record(2, &[addr(2)])]);
    rig.pass(SECOND * 320);
    let first_visit = rig.answer(2);
    // By now it is among the tried nodes, as all the other side's are after a split.
    rig.pass(SECOND * 320);
    rig.answer(2);
    rig.handle(PeerManager::handle_behind);
    rig.pass(SECOND * 10);
    assert_eq!((rig.outbound(), rig.closed.clone()), (vec![id(2)], vec![first_visit, near]));
    rig.pass(SECOND * 100);
    rig.handle(PeerManager::handle_behind);
    assert_eq!(rig.outbound(), [id(2)], "with no feeler, nobody is dropped");
}

#[test]
fn a_node_that_is_silent_on_quic_is_tried_on_tcp_too() {
    let tcp = |host: &str, port: u16| at(&format!("{host}/tcp/{port}"));
    let after_silence = |rig: &mut Rig| {
        let dial = rig.dials.pop().unwrap();
        assert_eq!(dial.addrs.len(), 1);
        rig.handle(|manager, now| manager.handle_dial_failed(dial.id, DialFailure::Unreachable, "no answer", now));
        rig.pass(SECOND);
        rig.dials.pop().unwrap().addrs.split_off(1)
    };
    for (given, fallbacks) in [
        ("11.1.0.1:30334", vec![tcp("/ip4/11.1.0.1", 30333)]),
        ("seed.example:30334", vec![tcp("/dns/seed.example", 30333)]),
        ("11.1.0.1:4000", vec![]),
        ("127.0.0.1:30334", vec![]),
    ] {
        let mut rig = Rig::new(|_| {});
        rig.handle(|manager, now| manager.add_peer(at(given), now));
        assert_eq!(after_silence(&mut rig), fallbacks);
    }

    let (mut rig, quic) = (Rig::new(|config| config.discover = false), at("11.1.0.1:4000"));
    rig.handle(|manager, now| manager.add_peer(quic.clone(), now));
    let peer = rig.answer_at(1, &quic);
    let listed = [quic, tcp("/ip4/11.1.0.1", 4001), tcp("/dns/inside.example", 4001), tcp("/ip4/10.0.0.1", 4001)];
    rig.receive(peer, Discovery::Advertise(rig.record(1, &listed)));
    rig.hang_up(peer);
    rig.pass(SECOND);
    assert_eq!(after_silence(&mut rig), [listed[1].clone().pinned(id(1))]);
}

#[test]
fn a_name_that_once_led_back_to_us_is_dialled_again_later() {
    let (mut rig, name) = (Rig::new(|_| {}), at("nodes.example:4000"));
    rig.handle(|manager, now| manager.add_peer(name.clone(), now));
    let dial = rig.dials.pop().unwrap();
    rig.handle(|manager, now| manager.handle_dial_failed(dial.id, DialFailure::Ourselves(name), "it is us", now));
    rig.pass(SECOND * 50);
    assert!(rig.dials.is_empty());
    rig.pass(SECOND * 30);
    assert_eq!(rig.dials.len(), 1);
}

#[test]
fn a_peer_that_fell_silent_is_sought_often_for_an_hour_though_others_remain() {
    let mut rig = Rig::new(|_| {});
    rig.learn(vec![rig.record(2, &[addr(2)])]);
    let lost = rig.answer(2);
    rig.hang_up(lost);
    let times = rig.pass_unanswered(HOUR / 2);
    assert!(times.len() > 80 && times.windows(2).all(|pair| pair[1] - pair[0] <= SECOND * 20));
    rig.pass_unanswered(HOUR);
    assert!(rig.pass_unanswered(HOUR).len() <= 13);
}

#[test]
fn near_feelers_take_three_slots_in_eight_and_keep_them_only_while_they_stay_near() {
    let mut rig = Rig::new(|_| {});
    rig.learn((2..18).map(|n| rig.record(n, &[addr(n)])).collect());
    rig.answer_all();
    let (drawn, anchors) = (rig.outbound(), rig.manager.anchors.clone());
    let measure = |rig: &mut Rig, peers: Vec<_>, millis| {
        for peer in peers {
            rig.handle(|manager, now| manager.handle_round_trip(peer, SECOND * millis / 1000, now));
        }
    };
    let probe = |rig: &mut Rig, millis| {
        assert!((0..20).any(|_| (rig.pass(SECOND), !rig.dials.is_empty()).1), "no feeler is dialled");
        rig.answer_all();
        measure(rig, vec![ConnectionId(rig.peers)], millis);
        rig.manager.role(ConnectionId(rig.peers)) == Some(crate::Role::Outbound)
    };
    let outbound = rig.manager.connections.outbound.clone();
    measure(&mut rig, outbound, 200);
    assert_eq!([180, 40, 40, 40, 30].map(|millis| probe(&mut rig, millis)), [false, true, true, true, false]);
    let liar = rig.manager.connections.outbound[6];
    measure(&mut rig, vec![liar], 300);
    assert!(probe(&mut rig, 100) && rig.closed.contains(&liar));
    assert_eq!((&rig.outbound()[..5], rig.outbound().len(), &rig.manager.anchors), (&drawn[..5], 8, &anchors));
}
