//! Connections that fall silent or are lost.

use super::keeping::dialling;
use super::*;
use crate::Role;

impl Rig {
    fn silence(&mut self, peer: ConnectionId) {
        self.handle(|manager, now| manager.handle_silent(peer, None, now));
    }
}

#[test]
fn a_silent_connection_stays_until_a_new_one_is_ready_to_replace_it() {
    let mut rig = Rig::new(|config| config.outbound = 1);
    let old = rig.learn(Vec::new());
    rig.silence(old);
    let times = rig.pass_unanswered(SECOND * 40);
    assert!(times.len() > 12 && times.windows(2).all(|pair| pair[1] - pair[0] <= SECOND * 3));
    rig.pass(SECOND * 3);
    assert_eq!(rig.closed, []);
    let new = rig.answer(1);
    assert_eq!(
        (rig.manager.role(new), rig.pass_unanswered(HOUR), rig.closed),
        (Some(Role::Outbound), vec![], vec![old])
    );
}

#[test]
fn a_connection_that_recovers_is_not_dialled_any_more() {
    let mut rig = dialling(US, 1);
    let peer = rig.answer(1);
    rig.silence(peer);
    rig.manager.handle_recovered(peer);
    assert_eq!((rig.pass_unanswered(HOUR).len(), rig.closed), (1, vec![]));
}

#[test]
fn the_port_that_a_silent_peer_has_moved_to_is_dialled_too_and_only_for_that_node() {
    let (mut rig, moved) = (dialling(US, 1), at("11.1.0.1:40002"));
    let old = rig.answer(1);
    rig.handle(|manager, now| manager.handle_silent(old, moved.socket(), now));
    assert_eq!(rig.dials[0].addrs, [moved.clone().pinned(id(1)), addr(1)]);
    let new = rig.answer_at(1, &moved);
    assert_eq!((rig.manager.role(new), rig.closed), (Some(Role::Manual), vec![old]));
}

#[test]
fn a_node_that_is_back_with_a_new_key_replaces_its_silent_connection() {
    let mut rig = dialling(US, 1);
    let old = rig.answer(1);
    rig.silence(old);
    let new = rig.answer_at(2, &addr(1));
    assert_eq!((rig.manager.role(new), rig.closed), (Some(Role::Manual), vec![old]));
}

#[test]
fn a_silent_inbound_peer_is_dialled_only_if_we_want_that_node_ourselves() {
    let mut rig = Rig::new(|config| config.discover = false);
    let (named, other) = (rig.inbound(1), rig.inbound(2));
    rig.handle(|manager, now| manager.add_peer(addr(1).pinned(id(1)), now));
    assert!(rig.dials.is_empty());
    [named, other].into_iter().for_each(|peer| rig.silence(peer));
    rig.answer(1);
    assert_eq!((rig.dials.len(), rig.closed), (0, vec![named]));
}

#[test]
fn a_peer_that_crashed_is_dialled_every_few_seconds_for_a_minute_though_others_remain() {
    let mut rig = Rig::new(|_| {});
    rig.learn(vec![rig.record(2, &[addr(2)])]);
    let lost = rig.answer(2);
    rig.pass(SECOND * 2);
    rig.handle(|manager, now| manager.handle_lost(lost, "the peer hung up", now));
    let times = rig.pass_unanswered(SECOND * 55);
    assert!(times.len() > 18 && times.windows(2).all(|pair| pair[1] - pair[0] <= SECOND * 3));
    rig.pass_unanswered(SECOND * 10);
    assert!(rig.pass_unanswered(SECOND * 60).len() <= 7);
}
