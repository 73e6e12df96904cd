//! Two running nodes with one key, as a third sees them and as they see it.

use animesh_wire::{Bye, ByeCode};

use super::keeping::dialling;
use super::*;
use crate::manager::connections::DUPLICATE;

impl Rig {
    fn pong(&mut self, peer: ConnectionId) {
        self.handle(|manager, now| manager.handle_round_trip(peer, MOMENT / 2, now));
    }

    /// Node 1 connects twice, as these instances. It is we who dialled the first, if a dial is under way.
    fn duplicates(&mut self, instances: [Option<u64>; 2]) -> [ConnectionId; 2] {
        instances.map(|instance| {
            self.instance = instance;
            if self.dials.is_empty() { self.inbound(1) } else { self.answer(1) }
        })
    }

    fn warned(&self) -> Vec<ConnectionId> {
        self.sent.iter().filter(|(_, message)| *message == Discovery::DuplicateId).map(|&(peer, _)| peer).collect()
    }
}

#[test]
fn the_later_of_two_living_nodes_with_one_id_is_refused_and_the_earlier_is_told_once() {
    for instances in [[Some(1), Some(2)], [Some(1), None], [None, Some(2)], [None, None]] {
        let mut rig = Rig::new(|_| {});
        let [first, second] = rig.duplicates(instances);
        [second, first].into_iter().for_each(|peer| rig.pong(peer));
        rig.pass(SECOND * 2);
        let again = rig.inbound(1);
        [again, first].into_iter().for_each(|peer| rig.pong(peer));
        rig.pass(SECOND * 2);
        assert_eq!((rig.warned(), rig.closed), (vec![first], vec![second, again]), "{instances:?}");
    }
    for own in [US, 2, 3, 4] {
        let mut rig = dialling(own, 1);
        let [ours, copy] = rig.duplicates([Some(1), Some(2)]);
        rig.pong(ours);
        assert_eq!(rig.closed, [copy], "whichever id is the higher");
    }
}

#[test]
fn a_copy_that_dials_twice_at_once_displaces_nobody() {
    let mut rig = Rig::new(|_| {});
    let [first, copy] = rig.duplicates([Some(1), Some(2)]);
    let again = rig.inbound(1);
    rig.pong(first);
    assert_eq!(rig.closed, [again, copy]);
}

#[test]
fn neither_a_restart_nor_a_second_dial_is_taken_for_a_copy() {
    for instances in [[Some(1), Some(2)], [None, None]] {
        let mut rig = Rig::new(|_| {});
        let [dead, fresh] = rig.duplicates(instances);
        // The answer to a PING from before the restart comes late.
        rig.handle(|manager, now| manager.handle_round_trip(dead, SECOND, now));
        rig.pong(fresh);
        rig.pass(SECOND * 2);
        assert_eq!((rig.warned(), rig.closed), (vec![], vec![dead]));
    }
    let mut rig = Rig::new(|_| {});
    rig.duplicates([Some(1), Some(1)]).into_iter().for_each(|peer| rig.pong(peer));
    rig.pass(SECOND * 2);
    assert_eq!(rig.warned(), []);
}

#[test]
fn a_node_that_is_refused_or_displaced_for_its_id_backs_off() {
    for bye in [Bye::new(ByeCode::DUPLICATE_ID, ""), Bye::new(ByeCode::NORMAL, DUPLICATE)] {
        let mut rig = dialling(US, 1);
        for least in [5, 10, 20, 30, 30] {
            let peer = rig.answer(1);
            rig.pass(SECOND * 2);
            rig.handle(|manager, now| manager.handle_bye(peer, &bye, "its key is in use", now));
            rig.pass(SECOND * least - MOMENT * 2);
            assert!(rig.dials.is_empty() && rig.why_no_peers().contains("its key is in use"));
            rig.pass(SECOND * least + MOMENT * 2);
        }
    }
}

#[test]
fn an_address_at_which_our_key_answers_is_tried_again_after_a_pause() {
    let mut rig = dialling(US, 1);
    let dial = rig.dials.pop().unwrap();
    rig.handle(|manager, now| manager.handle_dial_failed(dial.id, DialFailure::SameKey(addr(1)), "our key", now));
    rig.pass(SECOND * 4);
    assert!(rig.dials.is_empty());
    rig.pass(SECOND * 6);
    rig.answer(1);
}
