//! TOPICS and PUBLISH.

use animesh_wire::limits::{MAX_BATCH_BYTES, MAX_BATCH_MESSAGES};
use animesh_wire::pubsub::{Membership, Memberships, TopicId, TopicRole};
use animesh_wire::{
    Batch, BatchEntry, Features, Hash, Lane, Message, NetworkId, Object, Position, Proof, SigAlg, Topic,
};
use bytes::Bytes;

use crate::support::{Cbor, EXTENDED, carry, gossip};

const POSITION: Position = Position { run: 1, seq: 2, time: 4, previous: 3 };

fn signed(messages: &[&[u8]]) -> Batch {
    let proof =
        Proof::<&[u8]> { position: POSITION, sig_alg: SigAlg::ML_DSA_65, public_key: b"key", signature: b"sig" };
    Batch::new(TopicId::new("news", true), &Vec::from_iter(messages.iter().copied().map(BatchEntry::new)), Some(&proof))
}

fn publish(batch: Batch) -> Message {
    gossip(Object::Batch { topic: Topic::FIRST_NAMED, lane: Lane::QUIET_TOPICS, batch })
}

#[test]
fn both_have_their_ids_and_keys_and_are_ignored_without_the_feature() {
    let topics = vec![Membership { id: TopicId(Hash::ZERO), number: Topic(256), role: TopicRole::Subscriber }];
    let unsigned = Batch::new(TopicId::new("news", false), &[BatchEntry::new("a")], None);
    for (id, keys, message) in [
        (120, "reply topics", Message::Topics(Memberships { topics, is_reply: true })),
        (121, "msgs topic", publish(unsigned)),
        (121, "alg key msgs prev run seq sig time topic", publish(signed(&[b"a", b""]))),
    ] {
        let encoded = message.encode();
        let found: std::collections::BTreeMap<String, Cbor> = serde_cbor::from_slice(encoded.payload.bytes()).unwrap();
        assert_eq!((encoded.id.0, Vec::from_iter(found.into_keys()).join(" ").as_str()), (id, keys));
        assert_eq!(carry(&message, Features::MESH), Ok(None));
        assert_eq!(carry(&message, EXTENDED), Ok(Some(message)));
    }
    assert_eq!(TopicId::new("news", true).0, Hash::of(b"animesh/1 topic\x01news"));
}

#[test]
fn the_signature_covers_the_network_the_topic_the_position_and_each_message() {
    let (network, topic) = (NetworkId::named("one"), TopicId::new("news", true));
    let entries = |texts: [&'static str; 2]| texts.map(|text| BatchEntry::new(Bytes::from(text)));
    let positions = [
        POSITION,
        Position { run: 2, ..POSITION },
        Position { seq: 3, ..POSITION },
        Position { time: 5, ..POSITION },
        Position { previous: 0, ..POSITION },
    ];
    let mut all = std::collections::BTreeSet::from([
        Batch::signing_bytes(&NetworkId::named("two"), topic, POSITION, &entries(["a", "b"])),
        Batch::signing_bytes(&network, TopicId::new("olds", true), POSITION, &entries(["a", "b"])),
        Batch::signing_bytes(&network, topic, POSITION, &entries(["b", "a"])),
        Batch::signing_bytes(&network, topic, POSITION, &entries(["ab", ""])),
    ]);
    all.extend(positions.map(|position| Batch::signing_bytes(&network, topic, position, &entries(["a", "b"]))));
    assert_eq!(all.len(), 9);
}

#[test]
fn a_batch_without_some_messages_has_another_id_and_the_same_signed_bytes() {
    let whole = signed(&[b"spam", b"news"]);
    let Ok(Some(Message::Gossip { object: Object::Batch { batch: part, .. }, .. })) =
        carry(&publish(whole.keeping(&[false, true])), EXTENDED)
    else {
        panic!("it does not arrive");
    };
    let signing =
        |batch: &Batch| Batch::signing_bytes(&NetworkId::named("one"), batch.topic(), POSITION, batch.entries());
    assert!(part.id() != whole.id() && signing(&part) == signing(&whole));
    assert_eq!(Vec::from_iter(part.entries().iter().map(|entry| entry.data.as_deref())), [None, Some(&b"news"[..])]);
}

#[test]
fn a_batch_is_read_up_to_its_limits_and_no_further() {
    let is_read = |messages: &[&[u8]]| carry(&publish(signed(messages)), EXTENDED).is_ok();
    let largest = vec![7; MAX_BATCH_BYTES];
    assert!(is_read(&[&largest]) && is_read(&[b"".as_slice(); MAX_BATCH_MESSAGES]));
    assert!(!is_read(&[&largest, b"!"]) && !is_read(&[b"".as_slice(); MAX_BATCH_MESSAGES + 1]) && !is_read(&[]));
}
