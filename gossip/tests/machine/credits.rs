//! Credits in both directions, and pressure.

use animesh_gossip::limits::{MAX_WINDOW, THROTTLED_RATE};
use animesh_gossip::{Action, Pressure, Verdict};
use animesh_wire::{ByeCode, Message};

use crate::rig::*;

#[test]
fn a_peer_is_sent_no_more_than_it_granted_and_hears_of_the_rest() {
    let mut rig = Rig::new();
    let peers = [rig.plain(), rig.meshed()];
    (0..100).for_each(|nonce| rig.publish(&tx(nonce)));
    rig.wait(ms(1_000));
    for peer in peers {
        let sent = rig.sent_to(peer);
        assert_eq!((sent.objects.len(), sent.announced.len()), (64, 36));
    }
    rig.receive(peers[1], update(|update| &mut update.want, (64..100).map(|nonce| tx(nonce).id())));
    assert!(rig.sent_to(peers[1]).objects.is_empty());
    rig.receive(peers[1], Message::Credits { topic: TXS, credits: 10 });
    assert_eq!(rig.sent_to(peers[1]).objects.len(), 10);
}

#[test]
fn credits_come_back_only_once_their_messages_are_dealt_with() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.gossip.handle_rtt(peer, ms(1));
    (0..64).for_each(|nonce| rig.receive(peer, gossip(&tx(nonce))));
    rig.wait(ms(3_000));
    assert_eq!(rig.sent_to(peer).credits, 0);
    rig.validate(Verdict::Ignore);
    rig.wait(ms(1));
    assert_eq!(rig.sent_to(peer).credits, 64);

    rig.receive(peer, gossip(&tx(0)));
    rig.step(|gossip, cx| gossip.handle_malformed(peer, Some(TXS), cx));
    rig.wait(ms(1_000));
    assert_eq!(rig.sent_to(peer).credits, 2);
}

#[test]
fn overspending_costs_the_message_then_score_then_the_connection() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.gossip.handle_rtt(peer, ms(1));
    (0..65).for_each(|nonce| rig.receive(peer, gossip(&tx(nonce))));
    assert_eq!((rig.validating.len(), rig.report(peer).score), (64, -10.0));
    (65..200).for_each(|nonce| rig.receive(peer, gossip(&tx(nonce))));
    assert!(matches!(&rig.others[..], [Action::Close(_, bye)] if bye.code == ByeCode::RATE_LIMIT), "{:?}", rig.others);
}

#[test]
fn the_window_follows_the_round_trip() {
    for (rtt, window) in [(1, 64), (30, 300), (200, MAX_WINDOW)] {
        let mut rig = Rig::new();
        rig.rtt = ms(rtt);
        let peer = rig.plain();
        let (mut credits, object) = (64, tx(0));
        for _ in 0..8 {
            for _ in 0..credits {
                rig.receive(peer, gossip(&object));
                rig.validate(Verdict::Ignore);
            }
            rig.wait(ms(rtt + 1));
            credits = rig.sent_to(peer).credits;
        }
        assert_eq!(credits, window);
    }
}

#[test]
fn under_pressure_credits_and_requests_trickle() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.set_pressure(Pressure::High);
    (0..64).for_each(|nonce| rig.receive(peer, gossip(&tx(nonce))));
    rig.validate(Verdict::Ignore);
    (100..200).for_each(|nonce| rig.receive(peer, inv(&tx(nonce))));
    rig.wait(ms(1_000));
    let sent = rig.sent_to(peer);
    assert!(sent.credits == THROTTLED_RATE && sent.asked.len() <= 2 * THROTTLED_RATE as usize, "{sent:?}");
    rig.set_pressure(Pressure::None);
    assert!(rig.sent_to(peer).credits >= 64 - THROTTLED_RATE);
}

#[test]
fn a_paused_node_says_so_to_old_and_new_peers_and_asks_for_nothing_until_it_resumes() {
    let mut rig = Rig::new();
    let old = rig.plain();
    rig.set_pressure(Pressure::Paused);
    let new = rig.meshed();
    rig.receive(old, inv(&tx(0)));
    rig.wait(ms(20_000));
    for peer in [old, new] {
        let sent = rig.sent_to(peer);
        assert!(sent.messages.contains(&Message::Pause { topics: vec![TXS], reason: 1 }) && sent.asked.is_empty());
    }
    rig.set_pressure(Pressure::None);
    assert!(rig.sent_to(new).messages.contains(&Message::Resume(vec![TXS])));
    assert_eq!((rig.sent_to(old).asked.len(), rig.report(old).score), (1, 0.0));
}
