//! What the named topics of one peer share.

use animesh_gossip::limits::{MAX_PEER_ANNOUNCEMENTS, MAX_WINDOW, QUEUE_FULL};
use animesh_wire::mesh::{Mesh, Update};
use animesh_wire::pubsub::{Membership, Memberships, TopicId, TopicRole};
use animesh_wire::{Batch, BatchEntry, ConnectionId, Features, Message, Topic};

use crate::rig::*;

fn membership(n: u16) -> Membership {
    let number = Topic(Topic::FIRST_NAMED.0 + n);
    Membership { id: TopicId::new(&n.to_string(), false), number, role: TopicRole::Subscriber }
}

/// A peer without a chain, which subscribes to as many topics as we do.
fn sharing(rig: &mut Rig, count: u16) -> ConnectionId {
    let topics = Vec::from_iter((0..count).map(membership));
    rig.step(|gossip, cx| topics.iter().for_each(|it| _ = gossip.set_topic_role(it.id, it.role, cx.now)));
    let peer = rig.connect(0, Features::MESH | Features::TOPICS | Features::NO_CHAIN, true);
    rig.receive(peer, Message::Topics(Memberships { topics, is_reply: false }));
    peer
}

#[test]
fn a_peer_without_a_chain_has_none_of_its_topics() {
    let mut rig = Rig::new();
    let peer = sharing(&mut rig, 1);
    rig.receive(peer, have(&tx(0)));
    assert!(rig.sent_to(peer).messages.iter().all(|message| matches!(message, Message::Topics(_))));
}

#[test]
fn a_topic_that_a_peer_has_no_room_for_is_answered_as_left() {
    let mut rig = Rig::new();
    rig.gossip.set_max_peer_topics(1);
    let peer = sharing(&mut rig, 2);
    let topics = vec![membership(0), Membership { role: TopicRole::None, ..membership(1) }];
    assert_eq!(rig.sent_to(peer).messages.pop(), Some(Message::Topics(Memberships { topics, is_reply: true })));

    let topics = vec![Membership { role: TopicRole::None, ..membership(0) }];
    rig.receive(peer, Message::Topics(Memberships { topics, is_reply: true }));
    assert_eq!((rig.gossip.members().count(), rig.sent_to(peer).messages), (0, Vec::new()));
}

#[test]
fn a_peers_announcements_have_one_bound_over_all_topics() {
    let mut rig = Rig::new();
    let peer = sharing(&mut rig, 4);
    let ids = unknown_ids(0..MAX_PEER_ANNOUNCEMENTS as u64);
    for (topic, ids) in (0..4).flat_map(|topic| ids.chunks(2048).map(move |ids| (topic, ids))) {
        let update =
            Update { have: ids.iter().map(|&id| id.into()).collect(), ..Update::new(membership(topic).number) };
        rig.receive(peer, Message::Mesh(Mesh::Update(update.into())));
    }
    let wanted = rig.gossip.usage().wanted;
    assert!((MAX_PEER_ANNOUNCEMENTS..=MAX_PEER_ANNOUNCEMENTS + MAX_WINDOW as usize).contains(&wanted), "{wanted}");
}

#[test]
fn one_step_fills_a_lane_once_however_many_topics_have_requests() {
    const SIZE: usize = 128 << 10;
    let mut rig = Rig::new();
    let (peer, mut requests) = (sharing(&mut rig, 16), Vec::new());
    for Membership { id, number, .. } in (0..16).map(membership) {
        let batch = Batch::new(id, &[BatchEntry::new(vec![0; SIZE])], None);
        requests.push(Update { credits: 1, want: vec![batch.id().into()], ..Update::new(number) });
        rig.step(|gossip, cx| gossip.publish_batch(batch, cx));
    }
    let requests = requests.into_iter().map(|update| Message::Mesh(Mesh::Update(update.into())));
    rig.step(|gossip, cx| requests.for_each(|request| gossip.handle_message(peer, request, cx)));
    assert_eq!(rig.sent_to(peer).objects.len(), QUEUE_FULL / SIZE);
    rig.wait(ms(2000));
    assert_eq!(rig.sent_to(peer).objects.len(), 16 - QUEUE_FULL / SIZE);
}
