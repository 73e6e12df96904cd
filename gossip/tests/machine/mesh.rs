//! Grafts, prunes and the share of outbound peers.

use animesh_gossip::Standing;
use animesh_wire::mesh::Mesh;
use animesh_wire::{Features, Message};

use crate::rig::*;

const GRAFT: Message = Message::Mesh(Mesh::Graft(TXS));
const PRUNE: Message = Message::Mesh(Mesh::Prune(TXS));

#[test]
fn a_mesh_that_falls_below_four_is_filled_to_six() {
    let mut rig = Rig::new();
    let mut peers: Vec<_> = (0..20).map(|_| rig.meshed()).collect();
    assert_eq!(rig.in_mesh(&peers).len(), 4);
    rig.disconnect(peers.remove(0));
    rig.wait(ms(1_000));
    assert_eq!(rig.in_mesh(&peers).len(), 6);
}

#[test]
fn those_who_dial_us_cannot_take_every_place() {
    let mut rig = Rig::new();
    let mut peers: Vec<_> = (0..40).map(|_| rig.meshed()).collect();
    peers.iter().for_each(|&peer| rig.receive(peer, GRAFT));
    assert_eq!(rig.in_mesh(&peers).len(), 12);
    assert!(rig.sent_to(peers[39]).messages.contains(&PRUNE));

    let outbound: Vec<_> = (0..8).map(|_| rig.subscriber(Features::MESH, true)).collect();
    rig.wait(ms(1_000));
    peers.extend(&outbound);
    assert!(rig.in_mesh(&outbound).len() >= 2 && rig.in_mesh(&peers).len() <= 12);
    assert!(outbound.iter().all(|&peer| rig.sent_to(peer).messages.contains(&Message::Mesh(Mesh::Follow(TXS)))));
}

#[test]
fn we_rely_on_two_peers_outbound_first_and_replace_one_that_leaves() {
    let mut rig = Rig::new();
    let peers = [false, true, true, true].map(|outbound| rig.subscriber(Features::MESH, outbound));
    let relied = |rig: &mut Rig| peers.map(|peer| rig.sent_to(peer).messages.contains(&Message::Mesh(Mesh::Rely(TXS))));
    assert_eq!(relied(&mut rig), [false, true, true, false]);
    rig.disconnect(peers[1]);
    rig.wait(ms(1_000));
    assert_eq!(relied(&mut rig), [false, false, false, true]);
}

#[test]
fn after_a_prune_we_wait_a_minute_and_so_must_the_peer() {
    let mut rig = Rig::new();
    let [patient, eager] = [rig.meshed(), rig.meshed()];
    [patient, eager].into_iter().for_each(|peer| rig.receive(peer, PRUNE));
    rig.sent_to(patient);
    rig.receive(eager, GRAFT);
    assert_eq!(rig.report(eager).score, -10.0);
    rig.wait(ms(60_000));
    assert!(rig.in_mesh(&[patient, eager]).is_empty());
    rig.wait(ms(6_000));
    assert!(rig.sent_to(patient).messages.contains(&GRAFT));
}

#[test]
fn a_peer_without_the_feature_hears_nothing_of_the_mesh() {
    let mut rig = Rig::new();
    let peer = rig.subscriber(Features::NONE, true);
    rig.publish(&tx_of(0, 100_000));
    (1..100).for_each(|nonce| rig.publish(&tx(nonce)));
    rig.receive(peer, inv(&tx(100)));
    rig.wait(ms(20_000));
    assert!(!rig.sent_to(peer).messages.iter().any(|message| matches!(message, Message::Mesh(_))));
}

#[test]
fn a_score_takes_a_peer_down_step_by_step_survives_a_reconnect_and_fades() {
    let mut rig = Rig::new();
    let mut peer = rig.connect(7, Features::MESH, false);
    rig.receive(peer, Message::Subscribe(vec![TXS]));
    for (points, standing) in [(49.0, Standing::Good), (1.0, Standing::Greylisted), (150.0, Standing::Quarantined)] {
        rig.penalize(peer, points);
        assert_eq!((rig.report(peer).standing, rig.in_mesh(&[peer]).is_empty()), (standing, standing > Standing::Good));
    }
    rig.disconnect(peer);
    peer = rig.connect(7, Features::MESH, false);
    assert_eq!(rig.report(peer).standing, Standing::Quarantined);
    rig.wait(ms(600_000));
    assert_eq!((rig.report(peer).score.round(), rig.report(peer).standing), (-100.0, Standing::Greylisted));
    rig.penalize(peer, 401.0);
    assert!(rig.is_banned(peer) && rig.scores.score(peer, rig.now).is_none());
}
