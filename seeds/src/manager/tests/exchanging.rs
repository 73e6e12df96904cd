//! What the manager believes of peers' records, and what it passes on.

use animesh_handshake::SecretKey;
use animesh_wire::Hash;

use super::*;
use crate::sign_record;

#[test]
fn peers_cannot_aim_a_public_node_at_private_hosts() {
    let mut rig = Rig::new(|_| {});
    let hosts = "127.0.0.1 10.0.0.1 172.16.0.1 192.168.0.1 100.64.0.1 169.254.7.7 0.0.0.0 224.0.0.1 [::1] [fe80::1] \
                 [fd00::1] [::ffff:10.0.0.1] [64:ff9b::127.0.0.1] [2002:a00:1::]";
    let mut records: Vec<_> =
        (2..).zip(hosts.split(' ')).map(|(n, host)| rig.record(n, &[at(&format!("{host}:22"))])).collect();
    records.push(rig.record(50, &[at("10.0.0.1:22"), addr(50)]));
    records.push(rig.record(51, &[at("/dns/inside.example/tcp/22")]));
    rig.learn(records);

    let mut dialled: Vec<_> = rig.dials.iter().flat_map(|dial| dial.addrs.clone()).collect();
    dialled.sort();
    assert_eq!(dialled, [addr(50).pinned(id(50)), at("/dns/inside.example/tcp/22").pinned(id(51))]);
    assert!(rig.dials.iter().all(|dial| dial.reach == Reach::Public), "a name is held to the same rule");
    let inbound = rig.inbound(60);
    assert_eq!(Vec::from_iter(rig.records_given_to(inbound).unwrap().iter().map(Record::node_id)), [id(51)]);
}

#[test]
fn trust_in_the_operators_address_does_not_extend_to_a_peers_names() {
    let mut rig = Rig::new(|_| {});
    let inside = at("10.0.0.1:30334");
    rig.seeds([inside.clone()]);
    let peer = rig.answer_at(1, &inside);
    rig.receive(peer, Discovery::Advertise(rig.record(1, &[at("/dns/inside.example/tcp/22"), addr(1)])));
    rig.pass(SECOND);
    let rig = rig.crash();
    assert_eq!(rig.dials[0].addrs, [inside.clone().pinned(id(1)), addr(1).pinned(id(1))]);
    assert!(rig.manager.known_seeds(rig.now).iter().all(|seed| seed.addr.ip() != inside.ip()));
}

#[test]
fn a_private_network_takes_private_addresses_but_loopback_only_from_loopback() {
    let mut rig = Rig::new(|config| config.allow_private = true);
    let listed = [at("127.0.0.1:1"), at("192.168.0.1:1"), at("169.254.7.7:1")];
    rig.advertising_peer(1, &at("192.168.0.1:5"), &listed);
    rig.advertising_peer(2, &at("127.0.0.1:5"), &listed);
    assert_eq!(rig.manager.book.entries()[&id(1)].addrs, listed[1..2]);
    assert_eq!(rig.manager.book.entries()[&id(2)].addrs, listed[..2]);
}

#[test]
fn a_public_node_advertises_only_public_addresses_and_renews_them_in_time() {
    let mut rig = Rig::new(|config| config.discover = false);
    rig.inbound(1);
    rig.handle(|manager, now| manager.set_own_addresses(vec![at("10.0.0.1:1"), at("0.0.0.0:1"), addr(US)], now));
    rig.pass(HOUR * 4);
    let [(_, Discovery::Advertise(first)), (_, Discovery::Advertise(second))] = &rig.sent[..] else { panic!() };
    assert_eq!([first.addrs(), second.addrs()], [[addr(US)], [addr(US)]]);
    assert!(second.claim().issued < first.claim().expires);
}

#[test]
fn records_that_are_unasked_out_of_date_or_old_news_cost_no_check() {
    let mut rig = Rig::new(|config| config.outbound = 1);
    let now = rig.now.unix();
    let dated = |n, issued, expires| signed(n, Claim { addrs: vec![addr(n).to_string()], issued, expires });
    let seed = rig.learn(vec![
        dated(2, now - 10, now - 1),
        dated(3, now + 3600, now + 7200),
        dated(4, now, now + 30 * 24 * 3600),
        dated(5, u64::MAX, u64::MAX),
        dated(US, now, now + 60),
    ]);
    rig.receive(seed, Discovery::Peers(vec![rig.record(6, &[addr(6)])]));
    rig.receive(seed, Discovery::Advertise(rig.record(7, &[addr(7)])));
    assert_eq!(rig.checks, 0);

    let (old, new) = (
        dated(1, now - 1, now + 9999),
        signed(1, Claim { addrs: vec![addr(9).to_string()], issued: now, expires: now + 9999 }),
    );
    rig.receive(seed, Discovery::Advertise(new.clone()));
    rig.pass(HOUR / 2);
    rig.receive(seed, Discovery::Peers(vec![old, new]));
    assert_eq!((rig.checks, &rig.manager.book.entries()[&id(1)].addrs), (1, &vec![addr(9)]));
}

#[test]
fn one_peer_gets_few_answers_and_few_checks() {
    let mut rig = Rig::new(|_| {});
    (2..60).for_each(|n| _ = rig.advertising_peer(n, &addr(n), &[addr(n)]));
    let inbound = rig.inbound(1);
    let answers: Vec<_> = (0..100).filter_map(|_| rig.records_given_to(inbound)).collect();
    assert_eq!(Vec::from_iter(answers.iter().map(Vec::len)), [16; 5]);
    rig.checks = 0;
    (0..100).for_each(|n| rig.receive(inbound, Discovery::Advertise(rig.record(1, &[addr(n)]))));
    assert_eq!(rig.checks, 6);
}

#[test]
fn an_expired_record_is_no_longer_passed_on() {
    let mut rig = Rig::new(|config| config.discover = false);
    rig.advertising_peer(1, &addr(1), &[addr(1)]);
    let inbound = rig.inbound(2);
    rig.pass(HOUR);
    assert_eq!(rig.records_given_to(inbound), Some(vec![]));
}

#[test]
fn one_prefix_fills_a_sixteenth_of_the_new_table_and_displaces_nobody() {
    let mut rig = Rig::new(|config| config.discover = false);
    (1..=100).for_each(|n| _ = rig.advertising_peer(n, &addr(n), &[addr(n)]));
    for n in 1000..3000 {
        let peer = rig.advertising_peer(n, &at(&format!("99.1.{}.1:1", n % 250)), &[addr(n)]);
        rig.hang_up(peer);
    }
    let entries = rig.manager.book.entries();
    assert!((1..=100).all(|n| entries.contains_key(&id(n))));
    assert!((200..=100 + 256).contains(&entries.len()), "{}", entries.len());
    assert!(entries.values().filter(|entry| entry.record.is_some()).count() <= 100 + 32);
}

#[test]
fn a_real_signature_is_checked_and_a_forgery_bans_its_sender() {
    let (key, genesis) = (SecretKey::from_seed(&[1; 32]), Hash([7; 32]));
    let claim = Rig::new(|_| {}).record(2, &[addr(2)]).claim().clone();
    let genuine = sign_record(claim.clone(), &key, genesis);
    let copy =
        |claim, alg| Record::new(claim, alg, key.public_key().to_vec().into(), genuine.signature().to_vec().into());
    let cases = [
        (genuine.clone(), 2, false),
        (copy(Claim { addrs: vec![addr(3).to_string()], ..claim.clone() }, key.alg()), 1, true),
        (copy(Claim { expires: claim.expires + 1, ..claim.clone() }, key.alg()), 1, true),
        (sign_record(claim.clone(), &key, Hash::ZERO), 1, true),
        (copy(claim.clone(), SigAlg::SPHINCS), 1, true),
        (copy(claim, SigAlg(0x7777)), 1, false),
    ];
    for (record, known, is_banned) in cases {
        let mut rig = Rig::new(|_| {});
        rig.seeds([addr(1)]);
        let seed = rig.answer(1);
        rig.manager.handle_message(seed, Discovery::Peers(vec![record]), rig.now);
        let Some(Action::Check(records)) = rig.manager.poll_action() else { panic!() };
        rig.handle(|manager, now| manager.handle_checked(records.check(genesis), now));
        assert_eq!((rig.manager.counts().known, rig.manager.admits(id(1), rig.now).is_err()), (known, is_banned));
    }
}
