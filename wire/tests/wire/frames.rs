//! Frame headers, checksums, and what is ignored.

use animesh_wire::cbor::is_canonical;
use animesh_wire::mesh::TreeId;
use animesh_wire::{
    BlobAnnouncement, BlobInfo, DecodeError, Features, Flags, FrameHeader, Hash, Item, KeylessTx, Kind, Lane, Message,
    MessageId, Object, RelayHint, Share, Topic, TreeHint, Want, parse_hex,
};

use crate::support::{Cbor, EXTENDED, block, bytes, carry, edited, fault, frame_header, gossip, receive, tx};

#[test]
fn a_wrong_length_or_checksum_is_refused() {
    let encoded = Message::Ack(1).encode();
    let (header, payload) = encoded.frame(1, Features::NONE);
    let read = |header| Message::from_frame(&header, payload, Features::NONE);
    assert_eq!(read(FrameHeader { checksum: [0; 8], ..header }), Err(DecodeError::Checksum));
    assert_eq!(read(FrameHeader { payload_len: 3, ..header }), Err(DecodeError::Length { expected: 3, found: 10 }));
    assert_eq!(FrameHeader::split(&[0; FrameHeader::LEN - 1]), Err(DecodeError::Truncated));
}

#[test]
fn a_relayed_frame_has_the_checksum_of_the_bytes_that_leave() {
    for object in [Object::Tx(tx(vec![0; 2000])), Object::Share(Share::new(1, &[0; 2000], b"n"))] {
        let canonical = gossip(object).encode().payload.bytes().to_vec();
        let with_unknown_key = edited(&canonical, &["msg", "note"], bytes("not relayed"));
        let packed = zstd::bulk::compress(&canonical, 1).unwrap();
        for (flags, carried) in [(Flags(0), &canonical), (Flags(0), &with_unknown_key), (Flags::COMPRESSED, &packed)] {
            let header = frame_header(MessageId::GOSSIP, flags, carried);
            let relayed = Message::from_frame(&header, carried, Features::ZSTD).unwrap().unwrap().encode();
            let expected = frame_header(MessageId::GOSSIP, Flags(0), &canonical);
            assert_eq!(relayed.frame(1, Features::NONE), (expected, &canonical[..]));
        }
    }
}

#[test]
fn a_transaction_is_not_copied_for_each_peer() {
    let tx = tx(vec![0; 100]);
    let [first, second] = [(); 2].map(|()| gossip(Object::Tx(tx.clone())).encode());
    assert_eq!(first.payload.bytes().as_ptr(), second.payload.bytes().as_ptr());
    assert!(first.payload.bytes().as_ptr_range().contains(&tx.signature().as_ptr()));
}

#[test]
fn the_relay_hint_reaches_only_peers_with_the_mesh() {
    let hinted = |hops, pushes| Message::Gossip {
        object: Object::Tx(tx(Vec::new())),
        hint: RelayHint { hops, pushes, tree: None },
    };
    assert_eq!(hinted(3, 2).encode().frame(1, Features::NONE).0.flags, Flags(0));
    assert_eq!(hinted(3, 2).encode().frame(1, Features::MESH).0.flags, Flags(0x3200));
    assert_eq!(carry(&hinted(200, 16), Features::MESH), Ok(Some(hinted(15, 15))));

    let encoded = hinted(3, 2).encode();
    let (header, payload) = encoded.frame(1, Features::MESH);
    assert_eq!(Message::from_frame(&header, payload, Features::NONE), Ok(Some(hinted(0, 0))));
}

#[test]
fn unknown_messages_topics_and_kinds_are_ignored() {
    let strict = EXTENDED | Features::STRICT_CBOR;
    for id in [0, 6, 63, 999, u16::MAX] {
        assert_eq!(receive(MessageId(id), b"\xffnot CBOR", strict), Ok(None));
    }
    for extension in 64..96 {
        assert_eq!(receive(MessageId(extension), b"\xffnot CBOR", Features::NONE), Ok(None));
    }
    let data = Message::Data { kind: Kind::TX, items: Vec::new() };
    for (message, key) in [(gossip(Object::Tx(tx(Vec::new()))), "topic"), (data, "kind")] {
        let encoded = message.encode();
        assert_eq!(receive(encoded.id, &edited(encoded.payload.bytes(), &[key], Cbor::Integer(77)), strict), Ok(None));
    }
}

#[test]
fn blobs_need_their_feature() {
    let info = BlobInfo { commitment: Hash::ZERO, ns: 1, size: 1 };
    let announcement = gossip(Object::Blob(BlobAnnouncement { info, tx: Hash::ZERO }.into()));
    for message in [announcement, Message::Data { kind: Kind::BLOB, items: Vec::new() }] {
        assert_eq!(carry(&message, Features::NONE), Ok(None));
        assert_eq!(carry(&message, Features::BLOBS), Ok(Some(message)));
    }
}

#[test]
fn a_request_that_does_not_say_what_it_wants_gets_everything() {
    let request = Message::GetData { kind: Kind::TX, hashes: Vec::new(), want: Want::ALL };
    let encoded = request.encode();
    for path in [&["want"][..], &["want", "body"]] {
        let payload = edited(encoded.payload.bytes(), path, None);
        assert_eq!(receive(encoded.id, &payload, Features::NONE).unwrap().as_ref(), Some(&request));
    }
}

#[test]
fn a_gossip_that_does_not_decode_still_names_its_topic() {
    let encoded = gossip(Object::Block(block(1, 0))).encode();
    let broken = edited(encoded.payload.bytes(), &["msg"], Cbor::Null);
    assert!(receive(encoded.id, &broken, Features::NONE).is_err());
    let header = frame_header(encoded.id, Flags(0), &broken);
    assert_eq!(Message::charged_topic_of(&header, &broken, Features::NONE), Some(Topic::BLOCKS));
}

#[test]
fn a_new_block_outranks_transactions_and_the_archive() {
    let lane = Message::NewBlock(block(0, 0)).encode().lane;
    assert_eq!(lane.stream_id(), 3);
    assert!([Lane::Topic(Topic::TXS), Lane::Fresh, Lane::Bulk].iter().all(|other| lane.priority() > other.priority()));
}

#[test]
fn a_key_may_not_occur_twice() {
    let twice = [&[0xa2][..], b"\x67ack_seq\x01", b"\x67ack_seq\x02"].concat();
    assert_eq!(fault(receive(MessageId::ACK, &twice, Features::NONE)), DecodeError::Malformed("a key occurs twice"));
}

#[test]
fn canonical_means_shortest_definite_and_sorted() {
    let canonical = ["17", "1818", "190100", "3818", "f93e00", "c100", "a201000200", "a2616200626161f6"];
    let not =
        ["1817", "1900ff", "5800", "fa3fc00000", "9fff", "a202000100", "a201000100", "a2626161006162f6", "0000", ""];
    for (cases, expected) in [(&canonical[..], true), (&not, false)] {
        for case in cases {
            assert_eq!(is_canonical(&parse_hex(case).unwrap()), expected, "{case}");
        }
    }
}

#[test]
fn without_checksums_the_field_holds_a_tree_and_is_never_passed_on_as_a_checksum() {
    let (object, newest) = (Object::Tx(tx(Vec::new())), Features::TREES | Features::NO_CHECKSUM);
    let hinted = |tree| Message::Gossip { object: object.clone(), hint: RelayHint { tree, ..RelayHint::default() } };
    for (kind, byte) in [TreeHint::Pushed, TreeHint::Pulled, TreeHint::New].into_iter().zip(1..) {
        let message = hinted(Some(kind(TreeId(0x0a0b_0c0d))));
        assert_eq!(message.encode().frame(1, newest).0.checksum, [10, 11, 12, 13, byte, 0, 0, 0]);
        assert_eq!(message.encode().frame(1, Features::NO_CHECKSUM).0.checksum, [0; 8]);
        let arrived = carry(&message, newest).unwrap().unwrap();
        assert_eq!(arrived, message);
        for older in [Features::NONE, Features::TREES] {
            assert_eq!(carry(&arrived, older), Ok(Some(hinted(None))));
        }
    }
}

#[test]
fn a_keyless_transaction_needs_its_feature_its_hash_and_its_own_key() {
    let (whole, features) = (tx(vec![1; 10]), Features::KEYLESS_TXS | Features::STRICT_CBOR);
    let keyless = Box::new(KeylessTx::of(&whole));
    assert_eq!([whole.public_key(), b"other"].map(|key| keyless.with_key(key)), [Some(whole.clone()), None]);
    let items = [Item::Object(Object::Tx(whole)), Item::KeylessTx(keyless.clone())];
    let data = Message::Data { kind: Kind::TX, items: items.iter().cycle().take(9).cloned().collect() };
    let pushed = Message::Keyless { tx: keyless, hint: RelayHint::default() };
    assert_eq!(
        [&data, &pushed].map(|message| carry(message, features)),
        [data.clone(), pushed.clone()].map(|it| Ok(Some(it)))
    );
    assert!(carry(&data, Features::NONE).is_err() && carry(&pushed, Features::NONE) == Ok(None));
    assert!(receive(MessageId::KEYLESS, &edited(pushed.encode().payload.bytes(), &["hash"], None), features).is_err());
}
