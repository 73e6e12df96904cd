//! Each limit admits its value and refuses one more. The numbers are written out, so that a changed constant shows.

use animesh_wire::cbor::{self, Value};
use animesh_wire::discovery::{Claim, Discovery, Record};
use animesh_wire::limits::{MAX_NESTING, MAX_TEXT};
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::{
    BlobChunk, BlobInfo, Block, Bye, ByeCode, DecodeError, Features, Hash, Identify, Item, Kind, Message, MessageId,
    Object, Share, SigAlg, Topic, Want,
};

use crate::support::{Cbor, EXTENDED, block, bytes, carry, edited, fault, gossip, hashes, header, receive, tx};

const KIB: usize = 1024;

#[track_caller]
fn list_holds(limit: usize, message: impl Fn(usize) -> Message) {
    assert_eq!(carry(&message(limit), EXTENDED), Ok(Some(message(limit))));
    assert_eq!(fault(carry(&message(limit + 1), EXTENDED)), DecodeError::TooMany(limit));
}

#[track_caller]
fn bytes_hold(limit: usize, message: impl Fn(usize) -> Message) {
    assert_eq!(carry(&message(limit), EXTENDED), Ok(Some(message(limit))));
    assert!(matches!(fault(carry(&message(limit + 1), EXTENDED)), DecodeError::TooLarge { .. }));
}

#[test]
fn lists_of_hashes() {
    let kind = Kind::TX;
    list_holds(2048, |n| Message::Inv { kind, hashes: hashes(n) });
    list_holds(2048, |n| Message::NotFound { kind, hashes: hashes(n) });
    list_holds(512, |n| Message::GetData { kind, hashes: hashes(n), want: Want::ALL });
    list_holds(512, |n| Message::GetBlocks { hashes: hashes(n), max: 16 });
    list_holds(512, |n| Message::GetHeaders { locators: hashes(n), stop: None, max: 1 });
}

#[test]
fn lists_of_objects() {
    let share = Item::Object(Object::Share(Share::new(1, b"", b"n")));
    list_holds(512, |n| Message::Data { kind: Kind::SHARE, items: vec![share.clone(); n] });
    list_holds(16, |n| Message::Blocks(vec![block(1, 1); n]));

    // The frame's limit comes first, so only a bare payload can show this one.
    let headers = |n| {
        let encoded = Message::Headers(vec![header(&[], &[]); n]).encode();
        Message::from_payload(encoded.id, encoded.payload.bytes(), Features::NONE)
    };
    assert!(headers(1024).is_ok());
    assert_eq!(fault(headers(1025)), DecodeError::TooMany(1024));
}

#[test]
fn lists_of_topics() {
    let topics = |n| vec![Topic::TXS; n];
    list_holds(256, |n| Message::Subscribe(topics(n)));
    list_holds(256, |n| Message::Unsubscribe(topics(n)));
    list_holds(256, |n| Message::Resume(topics(n)));
    list_holds(256, |n| Message::Pause { topics: topics(n), reason: 0 });
    list_holds(256, |n| Message::Identify(Identify { topics: topics(n), ..Identify::default() }));
}

#[test]
fn lists_of_the_extensions() {
    list_holds(2048, |n| Message::Mesh(Mesh::Update(Update { have: vec![ShortId(1); n], ..Update::default() }.into())));
    let record = |addrs, signature| {
        let claim = Claim { addrs: vec![String::new(); addrs], issued: 0, expires: 0 };
        Record::new(claim, SigAlg::ML_DSA_65, "key".into(), vec![0; signature].into())
    };
    list_holds(16, |n| Message::Discovery(Discovery::Peers(vec![record(1, 1); n])));
    list_holds(8, |n| Message::Discovery(Discovery::Advertise(record(n, 1))));
    let around_signature = cbor::encode(&record(1, KIB)).len() - KIB;
    bytes_hold(12 * KIB, |n| Message::Discovery(Discovery::Advertise(record(1, n - around_signature))));
}

#[test]
fn a_list_of_indefinite_length_has_the_same_limit() {
    let list = |n| [&[0x9f][..], &vec![1; n], &[0xff]].concat();
    let read = |cbor: &[u8]| Value::parse(cbor)?.list(3, |_| Ok(()));
    assert_eq!(read(&list(3)), Ok(vec![(); 3]));
    assert_eq!(read(&list(4)), Err(DecodeError::TooMany(3)));
}

#[test]
fn the_fullest_block_fits_its_topic() {
    let fullest = gossip(Object::Block(block(4096, 512)));
    assert_eq!(carry(&fullest, Features::NONE), Ok(Some(fullest)));
    for (txs, shares, limit) in [(4097, 0, 4096), (0, 513, 512)] {
        let (txids, proofids) = (hashes(txs), hashes(shares));
        assert_eq!(Block::new(header(&txids, &proofids), txids, proofids), Err(DecodeError::TooMany(limit)));
    }
}

#[test]
fn payloads_and_chunks() {
    bytes_hold(128 * KIB, |n| gossip(Object::Tx(tx(vec![0; n]))));
    bytes_hold(128 * KIB, |n| Message::Data {
        kind: Kind::BLOB,
        items: vec![Item::BlobChunk(BlobChunk::new(vec![0; n].into()))],
    });
    let blob = |size| cbor::decode::<BlobInfo>(&cbor::encode(&BlobInfo { commitment: Hash::ZERO, ns: 0, size }));
    assert!(blob(32 << 20).is_ok());
    assert!(matches!(fault(blob((32 << 20) + 1)), DecodeError::TooLarge { .. }));
    assert!(matches!(fault(blob(u64::MAX)), DecodeError::TooLarge { .. }));
}

#[test]
fn the_largest_envelope_that_we_accept_can_be_relayed_and_served() {
    let envelope = |n| Share::new(1, &vec![0; n], b"n");
    let largest = (0..256 * KIB).rev().find(|&n| Share::from_cbor(&envelope(n).cbor()).is_ok()).unwrap();
    assert!(largest > 256 * KIB - 64);
    bytes_hold(largest, |n| gossip(Object::Share(envelope(n))));
    bytes_hold(largest, |n| Message::Data { kind: Kind::SHARE, items: vec![Item::Object(Object::Share(envelope(n)))] });
}

#[test]
fn a_frame_holds_256_kib() {
    assert_eq!(receive(MessageId(999), &vec![0; 256 * KIB], Features::NONE), Ok(None));
    let over = receive(MessageId(999), &vec![0; 256 * KIB + 1], Features::NONE);
    assert_eq!(fault(over).to_string(), "the payload is 262145 bytes, over the limit of 262144");
}

#[test]
fn unknown_keys_count_towards_a_topics_limit() {
    for (object, limit) in
        [(Object::Header(header(&[], &[]).into()), 64 * KIB), (Object::Block(block(1, 1)), 192 * KIB)]
    {
        let encoded = gossip(object).encode();
        let padded = |n| edited(encoded.payload.bytes(), &["msg", "pad"], bytes(vec![0; n]));
        assert!(receive(encoded.id, &padded(limit - KIB), Features::NONE).is_ok());
        let over = fault(receive(encoded.id, &padded(limit), Features::NONE));
        assert!(matches!(over, DecodeError::TooLarge { limit: named, .. } if named == limit));
    }
}

#[test]
fn nesting_is_bounded() {
    for opener in [0x81, 0xc1] {
        let nested = |depth| [vec![opener; depth - 1], vec![0]].concat();
        assert!(Value::parse(&nested(MAX_NESTING)).is_ok());
        for depth in [MAX_NESTING + 1, 256 * KIB] {
            assert_eq!(fault(Value::parse(&nested(depth))), DecodeError::Malformed("nested too deeply"));
            assert!(!cbor::is_canonical(&nested(depth)));
        }
    }
}

#[test]
fn a_stated_length_is_not_believed() {
    for major in 2..=5 {
        let huge = [&[major << 5 | 27][..], &[0xff; 8], &[0; 4]].concat();
        assert_eq!(fault(Value::parse(&huge)), DecodeError::Truncated);
        assert!(!cbor::is_canonical(&huge));
    }
}

#[test]
fn a_peers_text_is_cut_and_cannot_steer_a_terminal() {
    let shown = |reason: &str| {
        let encoded = Message::Bye(Bye::new(ByeCode::NORMAL, "")).encode();
        let payload = edited(encoded.payload.bytes(), &["reason"], Cbor::Text(reason.to_owned()));
        let Ok(Some(Message::Bye(bye))) = receive(encoded.id, &payload, Features::NONE) else { panic!("no BYE") };
        bye.reason
    };
    assert_eq!(shown(&"語".repeat(10_000)), "語".repeat(MAX_TEXT));
    assert_eq!(shown("a\n\x1b[2J\u{9b}b"), "a\u{fffd}\u{fffd}[2J\u{fffd}b");
    assert_eq!(shown("a\u{202e}b\u{2066}c\u{2028}d"), "a\u{fffd}b\u{fffd}c\u{fffd}d");
}
