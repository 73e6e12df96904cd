//! Blocks and headers.

use animesh_gossip::{Action, Pressure};
use animesh_wire::{Features, Kind, Message, Object, Topic};

use crate::rig::*;

#[test]
fn each_subscriber_hears_of_a_block_in_the_form_that_it_asked_for() {
    let mut rig = Rig::new();
    let [blocks, headers] = [Topic::BLOCKS, Topic::HEADERS].map(|topic| {
        let peer = rig.connect(topic.0.into(), Features::NONE, false);
        rig.receive(peer, Message::Subscribe(vec![topic]));
        peer
    });
    let (meshed, block) = (rig.meshed(), block(1, unknown_ids(0..3)));
    [blocks, headers, meshed].into_iter().for_each(|peer| drop(rig.sent_to(peer)));
    rig.publish(&Object::Block(block.clone()));
    let inv = |kind| Message::Inv { kind, hashes: vec![block.hash()] };
    assert_eq!(rig.sent_to(blocks).messages, [Message::NewBlock(block.clone()), inv(Kind::BLOCK)]);
    assert_eq!(rig.sent_to(headers).messages, [Message::NewHead(*block.header()), inv(Kind::HEADER)]);
    assert_eq!(rig.sent_to(meshed).messages, [Message::NewBlock(block)]);
}

#[test]
fn a_block_is_relayed_only_once_published_and_not_to_its_sender() {
    let mut rig = Rig::new();
    let ([sender, other], block) = ([rig.meshed(), rig.meshed()], block(1, Vec::new()));
    let message = Message::NewBlock(block.clone());
    rig.receive(sender, message.clone());
    assert_eq!(rig.others, [Action::Deliver { from: sender, message: message.clone() }]);
    assert!(!rig.sent_to(other).messages.contains(&message));
    rig.publish(&Object::Block(block));
    assert_eq!([sender, other].map(|peer| rig.sent_to(peer).messages.contains(&message)), [false, true]);
}

#[test]
fn a_full_block_goes_to_the_mesh_and_its_header_to_the_rest() {
    let mut rig = Rig::new();
    let peers: Vec<_> = (0..30).map(|_| rig.meshed()).collect();
    let block = block(1, unknown_ids(0..4096));
    rig.publish(&Object::Block(block.clone()));
    for peer in peers {
        let in_mesh = rig.gossip.is_in_mesh(peer, Topic::BLOCKS);
        let expected = if in_mesh { Message::NewBlock(block.clone()) } else { Message::NewHead(*block.header()) };
        assert_eq!(rig.sent_to(peer).messages.last(), Some(&expected));
    }
}

#[test]
fn without_credit_a_block_is_named_and_during_a_pause_the_newest_is_held() {
    let mut rig = Rig::new();
    let peer = rig.connect(0, Features::NONE, false);
    rig.receive(peer, Message::Subscribe(vec![Topic::BLOCKS]));
    (1..=5).for_each(|height| rig.publish(&Object::Block(block(height, Vec::new()))));
    let sent = rig.sent_to(peer);
    let pushed = sent.messages.iter().filter(|message| matches!(message, Message::NewBlock(_))).count();
    assert_eq!((pushed, sent.announced.len()), (2, 5));

    rig.receive(peer, Message::Pause { topics: vec![Topic::BLOCKS], reason: 0 });
    rig.receive(peer, Message::Credits { topic: Topic::BLOCKS, credits: 8 });
    (6..=7).for_each(|height| rig.publish(&Object::Block(block(height, Vec::new()))));
    assert!(rig.sent_to(peer).messages.is_empty());
    rig.receive(peer, Message::Resume(vec![Topic::BLOCKS]));
    assert_eq!(rig.sent_to(peer).messages[0], Message::NewBlock(block(7, Vec::new())));
}

#[test]
fn a_block_between_identify_and_subscribe_is_not_missed() {
    let mut rig = Rig::new();
    let (peer, block) = (rig.connect(0, Features::NONE, false), block(1, Vec::new()));
    rig.publish(&Object::Block(block.clone()));
    rig.receive(peer, Message::Subscribe(vec![Topic::HEADERS]));
    assert!(rig.sent_to(peer).messages.contains(&Message::NewHead(*block.header())));
}

#[test]
fn a_flood_of_transactions_holds_back_neither_blocks_nor_their_credits() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    (0..64).for_each(|nonce| rig.receive(peer, gossip(&tx_of(nonce, 100_000))));
    rig.node.queued.insert(peer, usize::MAX / 2);
    rig.set_pressure(Pressure::Paused);
    rig.receive(peer, Message::NewBlock(block(1, Vec::new())));
    rig.publish(&Object::Block(block(2, Vec::new())));
    rig.wait(ms(1));
    let sent = rig.sent_to(peer).messages;
    assert!(sent.contains(&Message::NewBlock(block(2, Vec::new()))));
    assert!(sent.contains(&Message::Credits { topic: Topic::BLOCKS, credits: 4 }));
}
