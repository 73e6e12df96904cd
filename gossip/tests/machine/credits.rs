//! Credits in both directions, and pressure.

use animesh_gossip::limits::{MAX_WINDOW, TRICKLE};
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
        let heard = rig.heard(peer);
        assert_eq!((heard.objects.len(), heard.announced.len()), (64, 36));
    }
    rig.say(peers[1], update(|update| &mut update.want, (64..100).map(|nonce| tx(nonce).id())));
    assert!(rig.heard(peers[1]).objects.is_empty());
    rig.say(peers[1], Message::Credits { topic: TXS, credits: 10 });
    assert_eq!(rig.heard(peers[1]).objects.len(), 10);
}

#[test]
fn credits_come_back_only_once_their_messages_are_dealt_with() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.gossip.handle_rtt(peer, ms(1));
    (0..64).for_each(|nonce| rig.say(peer, gossip(&tx(nonce))));
    rig.wait(ms(3_000));
    assert_eq!(rig.heard(peer).credits, 0);
    rig.judge(Verdict::Ignore);
    rig.wait(ms(1));
    assert_eq!(rig.heard(peer).credits, 64);

    rig.say(peer, gossip(&tx(0)));
    rig.gossip.handle_malformed(peer, Some(TXS), &rig.node, rig.now);
    rig.wait(ms(1_000));
    assert_eq!(rig.heard(peer).credits, 2);
}

#[test]
fn overspending_costs_the_message_then_score_then_the_connection() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.gossip.handle_rtt(peer, ms(1));
    (0..65).for_each(|nonce| rig.say(peer, gossip(&tx(nonce))));
    assert_eq!((rig.checking.len(), rig.report(peer).score), (64, -10.0));
    (65..200).for_each(|nonce| rig.say(peer, gossip(&tx(nonce))));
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
                rig.say(peer, gossip(&object));
                rig.judge(Verdict::Ignore);
            }
            rig.wait(ms(rtt + 1));
            credits = rig.heard(peer).credits;
        }
        assert_eq!(credits, window);
    }
}

#[test]
fn under_pressure_credits_and_requests_trickle() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.press(Pressure::High);
    (0..64).for_each(|nonce| rig.say(peer, gossip(&tx(nonce))));
    rig.judge(Verdict::Ignore);
    (100..200).for_each(|nonce| rig.say(peer, inv(&tx(nonce))));
    rig.wait(ms(1_000));
    let heard = rig.heard(peer);
    assert!(heard.credits == TRICKLE && heard.asked.len() <= 2 * TRICKLE as usize, "{heard:?}");
    rig.press(Pressure::None);
    assert!(rig.heard(peer).credits >= 64 - TRICKLE);
}

#[test]
fn a_paused_node_says_so_to_old_and_new_peers_and_asks_for_nothing_until_it_resumes() {
    let mut rig = Rig::new();
    let old = rig.plain();
    rig.press(Pressure::Paused);
    let new = rig.meshed();
    rig.say(old, inv(&tx(0)));
    rig.wait(ms(20_000));
    for peer in [old, new] {
        let heard = rig.heard(peer);
        assert!(heard.messages.contains(&Message::Pause { topics: vec![TXS], reason: 1 }) && heard.asked.is_empty());
    }
    rig.press(Pressure::None);
    assert!(rig.heard(new).messages.contains(&Message::Resume(vec![TXS])));
    assert_eq!((rig.heard(old).asked.len(), rig.report(old).score), (1, 0.0));
}
