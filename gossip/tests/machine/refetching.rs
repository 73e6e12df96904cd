//! Fetching again what the node dropped or deferred.

use animesh_gossip::limits::PARKED_AGE;
use animesh_gossip::{Pressure, Verdict};
use animesh_wire::mesh::ShortId;
use animesh_wire::{Hash, Kind, Message, Object};

use crate::rig::*;

fn refetch(rig: &mut Rig, ids: &[Hash]) {
    rig.step(|gossip, cx| gossip.refetch(TXS, ids, cx));
}

#[test]
fn an_evicted_object_is_asked_of_the_peer_that_had_it_and_relayed_again() {
    let mut rig = Rig::new();
    let ([other, holder], id) = ([rig.plain(), rig.plain()], tx(0).id());
    rig.set_pressure(Pressure::High);
    rig.receive(other, Message::Pause { topics: vec![TXS], reason: 1 });
    rig.receive(holder, gossip(&tx(0)));
    rig.validate(Verdict::Accept);
    rig.node.mempool.clear();

    refetch(&mut rig, &[id]);
    assert_eq!([other, holder].map(|peer| rig.sent_to(peer).asked.len()), [0, 1]);
    rig.receive(other, Message::Resume(vec![TXS]));
    rig.receive(holder, data(&tx(0)));
    assert_eq!(rig.validate(Verdict::Accept), 1);
    assert_eq!(rig.sent_to(other).objects, [id]);
}

#[test]
fn a_deferred_object_is_not_downloaded_again_until_the_node_asks_for_it() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.receive(peer, gossip(&tx(0)));
    rig.validate(Verdict::Defer);
    // While it is parked, it needs no download at all.
    refetch(&mut rig, &[tx(0).id()]);
    assert_eq!((rig.validate(Verdict::Defer), rig.sent_to(peer).asked.len()), (1, 0));

    rig.wait(PARKED_AGE + ms(2_000));
    rig.receive(peer, inv(&tx(0)));
    assert!(rig.sent_to(peer).asked.is_empty());
    refetch(&mut rig, &[tx(0).id()]);
    assert_eq!(rig.sent_to(peer).asked, [tx(0).id().into()]);
    rig.receive(peer, data(&tx(0)));
    assert_eq!(rig.validate(Verdict::Accept), 1);
}

#[test]
fn a_deferred_object_is_relayed_if_a_block_makes_it_valid() {
    let mut rig = Rig::new();
    let [sender, other] = [rig.plain(), rig.plain()];
    rig.receive(sender, gossip(&tx(0)));
    rig.validate(Verdict::Defer);
    rig.publish(&Object::Block(block(1, Vec::new())));
    assert_eq!(rig.validate(Verdict::Accept), 1);
    assert_eq!(rig.sent_to(other).objects, [tx(0).id()]);
}

#[test]
fn each_peer_is_asked_once_for_what_nobody_has_and_loses_no_score() {
    let mut rig = Rig::new();
    let (peers, ids) = ([rig.plain(), rig.meshed(), rig.meshed()], unknown_ids(0..300));
    rig.set_pressure(Pressure::High);
    refetch(&mut rig, &ids);
    let mut requests = 0;
    for _ in 0..20 {
        for peer in peers {
            let asked = rig.sent_to(peer).asked;
            requests += asked.len();
            let hashes = ids.iter().copied().filter(|&id| asked.contains(&ShortId::from(id))).collect();
            rig.receive(peer, Message::NotFound { kind: Kind::TX, hashes });
        }
        rig.wait(ms(10));
    }
    rig.wait(ms(60_000));
    assert_eq!((requests, rig.gossip.usage().wanted), (900, 0));
    assert_eq!(peers.map(|peer| rig.report(peer).score), [0.0; 3]);
}
