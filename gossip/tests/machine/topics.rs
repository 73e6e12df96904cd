//! The table of topics decides what is spread, and how.

use animesh_gossip::{Action, Usage, Verdict};
use animesh_wire::mesh::Mesh;
use animesh_wire::{Features, Kind, Message, Object, Propagation, Topic, TopicSpec};

use crate::rig::*;

#[test]
fn with_no_topics_nothing_is_sent_held_or_penalised() {
    let mut rig = Rig::with_topics(&[]);
    for peer in [rig.plain(), rig.subscriber(Features::MESH | Features::BLOBS, true)] {
        let credits = Message::Credits { topic: Topic::BLOCKS, credits: 24 };
        let pause = Message::Pause { topics: vec![TXS], reason: 1 };
        let others = [credits, pause, Message::Mesh(Mesh::Follow(TXS)), Message::NewBlock(block(1, Vec::new()))];
        for message in [gossip(&tx(0)), inv(&tx(1)), have(&tx(2)), data(&tx(3))].into_iter().chain(others) {
            rig.receive(peer, message);
        }
        rig.publish(&tx(4));
        rig.wait(ms(20_000));
        assert_eq!((rig.sent_to(peer).messages, rig.report(peer).score), (Vec::new(), 0.0));
    }
    assert!(rig.validating.is_empty() && rig.others.is_empty() && rig.gossip.usage() == Usage::default());
}

#[test]
fn a_peer_with_no_topics_is_sent_no_object_and_loses_no_score() {
    let mut rig = Rig::new();
    let peer = rig.connect(0, Features::MESH, true);
    rig.sent_to(peer);
    rig.publish(&tx(0));
    rig.publish(&Object::Block(block(1, Vec::new())));
    rig.wait(ms(200_000));
    assert_eq!((rig.sent_to(peer).messages, rig.report(peer).score), (Vec::new(), 0.0));
}

#[test]
fn transactions_are_flooded_if_the_table_says_so() {
    let mut rig = Rig::with_topics(&[TopicSpec::new(TXS, Propagation::Flood)]);
    let peers: Vec<_> = (0..30).map(|_| rig.meshed()).collect();
    rig.receive(peers[0], gossip(&tx(0)));
    assert_eq!(rig.others, [Action::Deliver { from: peers[0], message: gossip(&tx(0)) }]);
    rig.publish(&tx(0));
    for peer in peers {
        assert_eq!(rig.sent_to(peer).messages, [Message::Subscribe(vec![TXS]), gossip(&tx(0))]);
    }
}

#[test]
fn blocks_are_pulled_if_the_table_says_so() {
    let mut rig = Rig::with_topics(&[TopicSpec::new(Topic::BLOCKS, Propagation::Pull)]);
    let ([sender, other], block) = ([rig.plain(), rig.plain()], Object::Block(block(1, Vec::new())));
    rig.receive(sender, Message::Inv { kind: Kind::BLOCK, hashes: vec![block.id()] });
    assert_eq!(rig.sent_to(sender).asked, [block.id().into()]);
    rig.receive(sender, gossip(&block));
    assert_eq!((rig.validate(Verdict::Accept), rig.sent_to(other).objects), (1, vec![block.id()]));
}

#[test]
fn a_latest_value_needs_no_summary() {
    let mut rig = Rig::with_topics(&[TopicSpec::new(TXS, Propagation::Latest)]);
    let peer = rig.meshed();
    rig.receive(peer, Message::Pause { topics: vec![TXS], reason: 0 });
    (0..3).for_each(|nonce| rig.publish(&tx(nonce)));
    rig.receive(peer, Message::Resume(vec![TXS]));
    assert_eq!(rig.sent_to(peer).objects, [tx(2).id()]);
}
