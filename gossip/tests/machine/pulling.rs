//! Fetching what was announced.

use animesh_gossip::{Standing, Verdict};
use animesh_wire::mesh::{Mesh, ShortId};
use animesh_wire::{Kind, Message, Object};

use crate::rig::*;

#[test]
fn one_announcer_is_asked_and_the_next_only_when_it_is_late() {
    let mut rig = Rig::new();
    let [first, second, third] = [rig.meshed(), rig.meshed(), rig.meshed()];
    [first, second, third].into_iter().for_each(|peer| rig.receive(peer, have(&tx(0))));
    rig.wait(ms(150));
    assert_eq!([first, second, third].map(|peer| rig.sent_to(peer).asked.len()), [1, 0, 0]);
    rig.wait(ms(450));
    assert_eq!([first, second, third].map(|peer| rig.sent_to(peer).asked.len()), [0, 1, 0]);
}

#[test]
fn a_refusal_or_a_disconnect_turns_to_the_next_at_once() {
    let mut rig = Rig::new();
    let [first, second, third, fourth] = [rig.meshed(), rig.plain(), rig.meshed(), rig.meshed()];
    rig.receive(first, have(&tx(0)));
    rig.receive(second, inv(&tx(0)));
    [third, fourth].into_iter().for_each(|peer| rig.receive(peer, have(&tx(0))));
    rig.receive(first, update(|update| &mut update.gone, [tx(0).id()]));
    rig.wait(ms(0));
    assert_eq!(rig.sent_to(second).asked.len(), 1);
    rig.receive(second, Message::NotFound { kind: Kind::TX, hashes: vec![tx(0).id()] });
    rig.wait(ms(0));
    assert_eq!(rig.sent_to(third).asked.len(), 1);
    rig.disconnect(third);
    rig.wait(ms(0));
    assert_eq!(rig.sent_to(fourth).asked.len(), 1);
    rig.disconnect(fourth);
    assert_eq!(rig.gossip.usage().wanted, 0);
}

#[test]
fn a_much_nearer_announcer_is_asked_too_but_only_while_the_network_is_quiet() {
    for (earlier, asked) in [(0, 1), (40, 0)] {
        let mut rig = Rig::new();
        let [far, near] = [rig.meshed(), rig.meshed()];
        rig.gossip.handle_rtt(near, ms(2));
        (1..=earlier).for_each(|nonce| rig.publish(&tx(nonce)));
        [far, near].into_iter().for_each(|peer| rig.receive(peer, have(&tx(0))));
        assert_eq!(rig.sent_to(near).asked.len(), asked);
    }
}

#[test]
fn data_counts_after_an_inv_and_not_otherwise() {
    let mut rig = Rig::new();
    let [sender, other] = [rig.plain(), rig.plain()];
    rig.receive(sender, data(&tx(0)));
    assert_eq!(rig.validate(Verdict::Accept), 0);
    rig.receive(sender, inv(&tx(0)));
    assert_eq!(rig.sent_to(sender).asked, [tx(0).id().into()]);
    rig.receive(sender, data(&tx(0)));
    assert_eq!(rig.validate(Verdict::Accept), 1);
    assert_eq!(rig.sent_to(other).objects, [tx(0).id()]);
}

#[test]
fn what_is_in_the_mempool_or_mined_is_not_asked_for() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.node.mempool.insert(tx(0).id(), tx(0));
    rig.publish(&Object::Block(block(1, vec![tx(1).id()])));
    (0..2).for_each(|nonce| rig.receive(peer, inv(&tx(nonce))));
    assert!(rig.sent_to(peer).asked.is_empty());
}

#[test]
fn a_long_list_is_fetched_a_window_at_a_time() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    let objects: Vec<_> = (0..500).map(tx).collect();
    rig.receive(peer, Message::Inv { kind: Kind::TX, hashes: objects.iter().map(Object::id).collect() });
    while let asked @ [_, ..] = &rig.sent_to(peer).asked[..] {
        assert!(asked.len() <= 64);
        objects.iter().filter(|o| asked.contains(&o.id().into())).for_each(|object| rig.receive(peer, data(object)));
        rig.validate(Verdict::Accept);
    }
    assert_eq!(rig.node.mempool.len(), 500);
}

#[test]
fn a_large_push_that_is_coming_is_not_pulled_and_a_late_one_is_called_off() {
    let mut rig = Rig::new();
    let ([pusher, other], object) = ([rig.meshed(), rig.meshed()], tx_of(0, 100_000));
    rig.receive(pusher, update(|update| &mut update.coming, [object.id()]));
    rig.receive(other, have(&object));
    assert!(rig.sent_to(other).asked.is_empty());
    rig.wait(ms(600));
    assert_eq!(rig.sent_to(other).asked.len(), 1);
    rig.receive(other, gossip(&object));
    rig.wait(ms(0));
    let skip = [ShortId::from(object.id())];
    assert!(rig.sent_to(pusher).messages.iter().any(|m| matches!(m, Message::Mesh(Mesh::Update(u)) if u.skip == skip)));
}

#[test]
fn announcing_and_not_delivering_costs_score_unless_a_block_took_the_objects() {
    for refuses in [false, true] {
        for mined in [false, true] {
            let mut rig = Rig::new();
            let (peer, ids) = (rig.meshed(), unknown_ids(0..200));
            rig.receive(peer, update(|update| &mut update.have, ids.clone()));
            for _ in 0..if refuses { 5 } else { 0 } {
                rig.receive(peer, update(|update| &mut update.gone, ids.clone()));
                rig.wait(ms(300));
            }
            if mined {
                rig.publish(&Object::Block(block(1, ids)));
            }
            for _ in 0..6 {
                rig.wait(ms(15_000));
                rig.gossip.handle_rtt(peer, rig.rtt);
            }
            let report = rig.report(peer);
            assert!(if mined { report.score == 0.0 } else { report.score < -25.0 }, "{refuses} {mined} {report:?}");
            assert_eq!(rig.gossip.usage().wanted, 0);
        }
    }
}

#[test]
fn a_peer_whose_link_goes_down_with_much_announced_is_not_blamed() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    let objects: Vec<_> = (0..1000).map(tx).collect();
    rig.receive(peer, Message::Inv { kind: Kind::TX, hashes: objects.iter().map(Object::id).collect() });
    rig.wait(ms(44_000));
    while let asked @ [_, ..] = &rig.sent_to(peer).asked[..] {
        objects.iter().filter(|o| asked.contains(&o.id().into())).for_each(|object| rig.receive(peer, data(object)));
        rig.validate(Verdict::Accept);
        rig.wait(ms(500));
        assert!(rig.report(peer).score >= 0.0, "{:?}", rig.report(peer));
    }
    assert_eq!(rig.node.mempool.len(), 1000);
}

#[test]
fn a_few_refusals_are_excused() {
    let mut rig = Rig::new();
    let peer = rig.meshed();
    rig.receive(peer, update(|update| &mut update.have, unknown_ids(0..20)));
    rig.receive(peer, update(|update| &mut update.gone, unknown_ids(0..20)));
    rig.wait(ms(20_000));
    assert_eq!((rig.report(peer).score, rig.report(peer).standing), (0.0, Standing::Good));
}

#[test]
fn a_peer_whose_link_is_busy_with_other_deliveries_loses_no_score() {
    let mut rig = Rig::new();
    let (peer, ids) = (rig.meshed(), unknown_ids(0..1000));
    rig.receive(peer, update(|update| &mut update.have, ids.clone()));
    // For three minutes it sends the contents of a block, answers late, and refuses what that block took.
    for round in 0..18 {
        rig.wait(ms(5_000));
        rig.scores.handle_delivery(peer, rig.now);
        if round % 6 == 5 {
            rig.receive(peer, update(|update| &mut update.gone, ids.clone()));
        }
        rig.gossip.handle_rtt(peer, rig.rtt);
        rig.wait(ms(5_000));
        rig.scores.penalize_timeout(peer, 5.0, "it is late", rig.now);
        assert_eq!(rig.report(peer).score, 0.0);
    }
    rig.wait(ms(25_000));
    rig.scores.penalize_timeout(peer, 5.0, "it is late", rig.now);
    assert_eq!(rig.report(peer).score, -5.0);
}
