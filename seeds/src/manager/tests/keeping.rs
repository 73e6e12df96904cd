//! Whom the manager keeps: duplicates, eviction, bans and the allow list.

use super::*;
use crate::{BanError, BanTarget};

/// The manager of node `own`, with a dial to node `other` under way.
pub(super) fn dialling(own: u32, other: u32) -> Rig {
    let mut rig = Rig::new(|config| config.node_id = id(own));
    rig.handle(|manager, now| manager.add_peer(addr(other), now));
    rig
}

#[test]
fn two_nodes_that_dial_each_other_keep_the_same_connection() {
    for own_dial_first in [[true, true], [true, false], [false, true], [false, false]] {
        // Each side's numbers for the connection that node 1 dialled, and for the one that node 2 dialled.
        let mut sides = [(1, 2), (2, 1)].map(|(own, other)| {
            let mut rig = dialling(own, other);
            let (ours, theirs) = match own_dial_first[own as usize - 1] {
                true => (rig.answer(other), rig.inbound(other)),
                false => {
                    let theirs = rig.inbound(other);
                    (rig.answer(other), theirs)
                }
            };
            (rig, if own == 1 { [ours, theirs] } else { [theirs, ours] })
        });
        let loser = usize::from(id(2) > id(1));
        assert_eq!(sides[loser].0.closed, [sides[loser].1[loser]]);
        assert_eq!(sides[1 - loser].0.closed, []);
        sides[1 - loser].0.hang_up(sides[1 - loser].1[loser]);
        for (rig, peers) in &mut sides {
            assert_eq!(rig.pass_unanswered(HOUR).len(), 0, "neither dials again");
            assert_eq!(Vec::from_iter(rig.manager.connections.all.keys()), [&peers[1 - loser]]);
        }
    }
}

#[test]
fn a_restarted_node_is_let_in_beside_its_dead_connection() {
    for (own, other, we_dialled) in [(1, 2, true), (2, 1, true), (1, 2, false), (2, 1, false)] {
        let mut rig = dialling(own, other);
        rig.manager.config.max_inbound = 1;
        let dead = if we_dialled { rig.answer(other) } else { rig.inbound(other) };
        let fresh = rig.inbound(other);
        assert!(rig.manager.role(dead).is_none() || rig.manager.has_newer_duplicate(dead));
        rig.pass(SECOND * 2);
        assert_eq!((rig.closed, Vec::from_iter(rig.manager.connections.all.into_keys())), (vec![dead], vec![fresh]));
    }
}

#[test]
fn one_node_cannot_pile_up_connections() {
    let mut rig = Rig::new(|_| {});
    let last = (0..50).map(|_| rig.inbound(1)).last();
    assert_eq!(rig.manager.counts().inbound, 2);
    rig.pass(SECOND * 2);
    assert_eq!(Vec::from_iter(rig.manager.connections.all.into_keys()), Vec::from_iter(last));
}

#[test]
fn two_addresses_of_one_node_make_one_connection() {
    let mut rig = dialling(US, 1);
    rig.handle(|manager, now| manager.add_peer(at("11.1.0.1:9"), now));
    rig.answer(1);
    let second = rig.answer_at(1, &at("11.1.0.1:9"));
    assert_eq!((rig.pass_unanswered(HOUR), rig.closed), (vec![], vec![second]));
}

#[test]
fn a_flood_from_a_few_prefixes_displaces_only_itself() {
    let mut rig = Rig::new(|config| config.max_inbound = 32);
    let flood = |rig: &mut Rig, range: std::ops::Range<u32>| {
        range.for_each(|n| _ = rig.inbound_from(n, &at(&format!("99.{}.{}.1:1", n % 2, n % 250))));
    };
    flood(&mut rig, 1000..1100);
    let honest: Vec<_> = (1..=12).map(|n| rig.inbound(n)).collect();
    flood(&mut rig, 2000..2500);
    assert_eq!(rig.manager.counts().inbound, 32);
    assert!(honest.iter().all(|peer| !rig.closed.contains(peer)));
}

#[test]
fn useful_near_old_and_manual_peers_outlast_a_flood_from_everywhere() {
    let mut rig = Rig::new(|config| (config.max_inbound, config.discover) = (16, false));
    let peers: Vec<_> = (1..=16).map(|n| rig.inbound(n)).collect();
    rig.manager.handle_useful(peers[15], rig.now.instant);
    rig.manager.handle_round_trip(peers[14], MOMENT, rig.now);
    rig.handle(|manager, now| manager.add_peer(addr(14).pinned(id(14)), now));
    rig.pass(SECOND * 5);
    (100..400).for_each(|n| _ = rig.inbound(n));
    let stayed: Vec<_> = (0..16).filter(|&n| !rig.closed.contains(&peers[n])).collect();
    assert_eq!(stayed, [0, 1, 2, 13, 14, 15]);
}

#[test]
fn a_node_without_inbound_slots_refuses_inbound_peers() {
    let mut rig = Rig::new(|config| config.max_inbound = 0);
    let inbound = rig.inbound(1);
    assert_eq!(rig.closed, [inbound]);
}

#[test]
fn a_seed_closes_inbound_connections_and_keeps_handing_out_their_addresses() {
    let mut rig = Rig::new(|config| (config.seed_mode, config.discover) = (true, false));
    (1..=5).for_each(|n| _ = rig.advertising_peer(n, &addr(n), &[addr(n)]));
    rig.pass(SECOND * 20);
    assert_eq!(rig.manager.counts().inbound, 0);
    let inbound = rig.inbound(6);
    assert_eq!(rig.records_given_to(inbound).unwrap().len(), 5);
}

#[test]
fn a_ban_covers_id_and_address_outlives_a_crash_and_ends() {
    let mut rig = dialling(US, 1);
    let (peer, same_host) = (rig.answer(1), rig.inbound_from(2, &addr(1)));
    rig.handle(|manager, now| manager.ban_peer(peer, HOUR, "it lied", now));
    assert_eq!(rig.closed, [peer, same_host]);
    assert_eq!(rig.pass_unanswered(SECOND * 60).len(), 0);
    assert!(rig.why_no_peers().contains("is banned"));

    let mut rig = rig.crash();
    let is_admitted = |rig: &Rig| {
        (rig.manager.admits(id(1), rig.now).is_ok(), rig.manager.admits_ip("::ffff:11.1.0.1".parse().unwrap(), rig.now))
    };
    assert_eq!((is_admitted(&rig), rig.dials.len()), ((false, false), 0));
    rig.pass(HOUR);
    assert_eq!((is_admitted(&rig), rig.manager.bans(rig.now)), ((true, true), vec![]));
    rig.answer(1);
}

#[test]
fn loopback_is_never_banned_as_an_address() {
    let mut rig = Rig::new(|_| {});
    let (offender, bystander) = (rig.inbound_from(1, &at("127.0.0.1:1")), rig.inbound_from(2, &at("127.0.0.1:2")));
    rig.handle(|manager, now| manager.ban_peer(offender, HOUR, "it lied", now));
    assert!(rig.closed == [offender] && rig.manager.role(bystander).is_some());
    for ip in ["127.0.0.1", "127.0.0.2", "[::1]", "::ffff:127.0.0.1"] {
        let refusal = rig.handle(|manager, now| manager.ban(ip.parse().unwrap(), None, "", now));
        assert!(matches!(refusal, Err(BanError::Loopback(_))), "{ip}");
    }
    assert_eq!(rig.manager.bans(rig.now).len(), 1);
}

#[test]
fn an_ipv6_ban_covers_its_64_and_the_operators_ban_outlasts_a_flood_of_others() {
    let mut rig = Rig::new(|_| {});
    let target: BanTarget = "2a00:1:2:3::4".parse().unwrap();
    rig.manager.ban(target, None, "by the operator", rig.now).unwrap();
    for n in 0..5000 {
        rig.manager.ban_node(id(n), "2a00:1:2:3::5".parse().unwrap(), HOUR, "it lied", rig.now);
    }
    assert_eq!(rig.manager.bans(rig.now).len(), 4096);
    let later = rig.now + HOUR * 2;
    assert!(!rig.manager.admits_ip("2a00:1:2:3:ffff::".parse().unwrap(), later));
    assert!(rig.manager.admits_ip("2a00:1:2:4::".parse().unwrap(), later));
    assert!(rig.manager.unban(target, later) && !rig.manager.unban(target, later));
}

#[test]
fn an_allow_list_bars_others_from_connecting_and_from_the_book() {
    let mut rig = Rig::new(|config| config.allow = Some([id(1), id(2)].into()));
    rig.learn(vec![rig.record(2, &[addr(2)]), rig.record(3, &[addr(3)])]);
    rig.answer(2);
    assert_eq!((rig.dials.len(), rig.manager.counts().known), (0, 2));
    assert!(rig.manager.admits(id(3), rig.now).unwrap_err().contains("allow list"));
    let unlisted = rig.inbound(3);
    assert_eq!(rig.closed, [unlisted]);
}

#[test]
fn second_connections_do_not_lift_the_inbound_count() {
    let mut rig = Rig::new(|config| config.max_inbound = 4);
    for newest in 1..20 {
        for n in (1..=newest).flat_map(|n| [n, n]) {
            rig.inbound(n);
            assert!(rig.manager.counts().inbound <= 4);
        }
    }
}

#[test]
fn a_peer_that_brings_blocks_is_protected_from_eviction() {
    for brings_block in [false, true] {
        let mut rig = Rig::new(|config| config.max_inbound = 8);
        let latest = (1..=8).map(|n| rig.inbound(n)).last().unwrap();
        if brings_block {
            rig.handle(|manager, now| manager.handle_new_block(id(8), now.instant));
        }
        rig.inbound(9);
        assert_eq!((rig.closed.len(), rig.closed == [latest]), (1, !brings_block));
    }
}
