//! Floods and lies stay within their bounds and cost their sender.

use animesh_gossip::limits::{
    MAX_PEER_ANNOUNCEMENTS, MAX_TOPIC_ANNOUNCEMENTS, MIN_PEER_ANNOUNCEMENTS, PARKED_BYTES, VALIDATION_FULL,
};
use animesh_gossip::{Pressure, Usage, Verdict};
use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::{ConnectionId, Features, Item, Kind, Message, Object, RelayHint, Topic};
use proptest::prelude::*;

use crate::rig::*;

/// Announces 2,048 ids that nobody has, and that no other `batch` names.
fn flood(rig: &mut Rig, peer: ConnectionId, batch: u64) {
    let have = (0..2048).map(|n| ShortId(peer.0 << 32 | batch << 11 | n)).collect();
    rig.receive(peer, Message::Mesh(Mesh::Update(Box::new(Update { have, ..Update::new(TXS) }))));
}

#[test]
fn a_flood_of_ids_is_bounded_and_ends_in_a_ban() {
    let mut rig = Rig::new();
    let peer = rig.meshed();
    for batch in 0..120 {
        flood(&mut rig, peer, batch);
        rig.wait(ms(10));
        assert!(rig.gossip.usage().wanted <= MAX_PEER_ANNOUNCEMENTS + 64);
    }
    assert!(rig.is_banned(peer));
    assert_eq!(rig.gossip.usage().wanted, 0);
}

#[test]
fn floods_from_many_leave_room_for_an_honest_peer() {
    let mut rig = Rig::new();
    for _ in 0..6 {
        let peer = rig.meshed();
        (0..16).for_each(|batch| flood(&mut rig, peer, batch));
    }
    assert!(rig.gossip.usage().wanted <= MAX_TOPIC_ANNOUNCEMENTS + 6 * (MIN_PEER_ANNOUNCEMENTS + 64));
    let honest = rig.meshed();
    rig.receive(honest, have(&tx(0)));
    assert_eq!(rig.sent_to(honest).asked.len(), 1);
}

#[test]
fn a_flood_of_grafts_ends_in_a_ban() {
    let mut rig = Rig::new();
    let peer = rig.meshed();
    (0..200).for_each(|_| rig.receive(peer, Message::Mesh(Mesh::Graft(TXS))));
    assert!(rig.is_banned(peer));
}

#[test]
fn a_flood_of_invalid_objects_ends_in_a_ban_even_if_it_is_one_object() {
    for distinct in [1, 25] {
        let mut rig = Rig::new();
        let peer = rig.plain();
        for nonce in 0..25 {
            rig.receive(peer, gossip(&tx(nonce % distinct)));
            rig.validate(Verdict::Invalid);
        }
        assert!(rig.is_banned(peer));
    }
}

#[test]
fn leaving_before_the_verdict_does_not_escape_it() {
    let mut rig = Rig::new();
    let peer = rig.connect(7, Features::NONE, false);
    (0..5).for_each(|nonce| rig.receive(peer, gossip(&tx(nonce))));
    rig.disconnect(peer);
    rig.validate(Verdict::Invalid);
    let peer = rig.connect(7, Features::NONE, false);
    assert_eq!(rig.report(peer).score, -100.0);
}

#[test]
fn another_object_or_a_false_id_does_not_keep_the_true_one_out() {
    let mut rig = Rig::new();
    let [liar, honest] = [rig.plain(), rig.plain()];
    let mut lookalike = tx(0).id();
    lookalike.0[31] ^= 1;
    rig.receive(liar, Message::Inv { kind: Kind::TX, hashes: vec![lookalike] });
    rig.receive(liar, gossip(&tx(1)));
    rig.validate(Verdict::Invalid);
    rig.receive(honest, inv(&tx(0)));
    rig.wait(ms(600));
    let asks = |message: &Message| matches!(message, Message::GetData { hashes, .. } if hashes[..] == [tx(0).id()]);
    assert!(rig.sent_to(honest).messages.iter().any(asks));
    rig.receive(honest, gossip(&tx(0)));
    assert_eq!(rig.validate(Verdict::Accept), 1);
}

#[test]
fn objects_that_wait_are_bounded_in_bytes_and_the_overflow_is_fetched_later() {
    let mut rig = Rig::new();
    let peers: Vec<_> = (0..5).map(|_| rig.plain()).collect();
    for nonce in 0..300 {
        rig.receive(peers[nonce % 5], gossip(&tx_of(nonce as u64, 128 * 1024)));
    }
    assert!(rig.gossip.usage().validating_bytes < VALIDATION_FULL + MAX_PAYLOAD);
    assert_eq!(rig.gossip.usage().wanted + rig.validate(Verdict::Retry), 300);
    assert!(rig.gossip.usage().parked_bytes <= PARKED_BYTES);
    assert!(!rig.sent_to(peers[0]).asked.is_empty());
    rig.wait(ms(62_000));
    assert_eq!(rig.gossip.usage().parked_bytes, 0);
}

/// Any message about a few objects, on topics and kinds that exist and some that do not.
fn message(kind: u8, topic: u16, picks: &[usize], objects: &[Object]) -> Message {
    let (topic, object) = (Topic(topic), objects[picks[0]].clone());
    let hashes: Vec<_> = picks.iter().map(|&pick| objects[pick].id()).collect();
    let (ids, update) = (hashes.iter().map(|&id| id.into()).collect(), Update::new(object.topic()));
    let of = |update| Message::Mesh(Mesh::Update(Box::new(update)));
    match kind {
        0 => Message::Subscribe(vec![topic, object.topic()]),
        1 => Message::Unsubscribe(vec![topic]),
        2 => Message::Pause { topics: vec![topic], reason: 0 },
        3 => Message::Resume(vec![topic]),
        4 => Message::Credits { topic, credits: u32::MAX >> (picks[0] * 2) },
        5 => Message::Inv { kind: Kind(topic.0), hashes },
        6 => Message::NotFound { kind: Kind(topic.0), hashes },
        7 => Message::Data { kind: Kind(topic.0), items: vec![Item::Object(object)] },
        8 => Message::Gossip { object, hint: RelayHint { hops: picks[1] as u8, pushes: picks[2] as u8, tree: None } },
        9 => Message::Mesh(Mesh::Graft(topic)),
        10 => Message::Mesh(Mesh::Prune(topic)),
        11 if picks[0] < 6 => Message::Mesh(Mesh::Follow(topic)),
        11 => Message::Mesh(Mesh::Rely(topic)),
        12 => of(Update { have: ids, ..update }),
        13 => of(Update { coming: ids, ..update }),
        14 => of(Update { want: ids, ..update }),
        15 => of(Update { skip: ids, ..update }),
        16 => of(Update { gone: ids, ..update }),
        _ => of(Update { have: ids, credits: 1, ..Update::new(topic) }),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_order_of_events_panics_or_leaves_anything_behind(
        steps in prop::collection::vec((0..26_u8, 0..4_usize, 0..7_u16, [0..12_usize, 0..12, 0..12]), 0..300),
    ) {
        let mut objects: Vec<_> = (0..6).map(tx).chain((0..4).map(share)).chain([tx_of(0, 40_000)]).collect();
        objects.push(Object::Block(block(1, vec![objects[0].id()])));
        let mut rig = Rig::new();
        let mut peers = [rig.plain(), rig.meshed(), rig.meshed(), rig.subscriber(Features::MESH, true)];
        for (kind, who, topic, picks) in steps {
            match kind {
                ..18 => rig.receive(peers[who], message(kind, topic, &picks, &objects)),
                18 => rig.publish(&objects[picks[0]]),
                19 => drop(rig.validate([Verdict::Accept, Verdict::Ignore, Verdict::Retry, Verdict::Invalid][who])),
                20 => rig.set_pressure([Pressure::None, Pressure::None, Pressure::High, Pressure::Paused][who]),
                21 => rig.penalize(peers[who], f64::from(topic) * 30.0),
                22 => rig.step(|gossip, cx| gossip.handle_malformed(peers[who], Some(Topic(topic)), cx)),
                23 => {
                    rig.disconnect(peers[who]);
                    rig.rtt = ms(picks[0] as u64 * 20);
                    peers[who] = rig.subscriber(Features::MESH | Features::BLOBS, topic % 2 == 0);
                }
                _ => drop(rig.wait(ms(1 << picks[0]))),
            }
        }
        peers.into_iter().for_each(|peer| rig.disconnect(peer));
        rig.validate(Verdict::Ignore);
        rig.wait(ms(400_000));
        prop_assert_eq!((rig.gossip.usage(), rig.gossip.poll_timeout()), (Usage::default(), None));
    }
}
