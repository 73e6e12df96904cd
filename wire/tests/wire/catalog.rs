//! The protocol's numbers and key names, written out. A message that only round-trips could have any.

use animesh_wire::limits::{self, MAX_PAYLOAD};
use animesh_wire::{
    Bye, ByeCode, Codec, Features, Flags, Hash, Hello, Identify, Kind, Message, NodeId, Object, Ping, Topic, Version,
    Want,
};

use crate::support::{Cbor, block, gossip, hashes, header};

/// The keys of a map, sorted and joined.
fn keys(map: &Cbor) -> String {
    let Cbor::Map(map) = map else { panic!("{map:?} is not a map") };
    let mut keys = Vec::from_iter(map.keys().map(|key| if let Cbor::Text(key) = key { key.as_str() } else { "?" }));
    keys.sort_unstable();
    keys.join(" ")
}

#[test]
fn every_message_has_its_id_and_its_keys() {
    let (kind, topics, ping, head) = (Kind::TX, || vec![Topic::TXS], Ping { nonce: 1, ts: 2 }, header(&[], &[]));
    let (version, node_id, features) = (Version::CURRENT, NodeId([1; 32]), Features::NONE);
    let hello = Hello { version, node_id, chain_id: 1, alg_policy_root: Hash::ZERO, features };
    let catalog = [
        (1, "algPolicyRoot chainId features nodeId version", Message::Hello(hello)),
        (2, "agent caps head p2pVersion", Message::Identify(Identify::default())),
        (3, "nonce ts", Message::Ping(ping)),
        (4, "nonce ts", Message::Pong(ping)),
        (5, "code reason", Message::Bye(Bye::new(ByeCode::GENERIC, ""))),
        (10, "hashes kind", Message::Inv { kind, hashes: hashes(1) }),
        (11, "hashes kind want", Message::GetData { kind, hashes: hashes(1), want: Want::ALL }),
        (12, "items kind", Message::Data { kind, items: Vec::new() }),
        (13, "hashes kind", Message::NotFound { kind, hashes: hashes(1) }),
        (20, "locators max", Message::GetHeaders { locators: hashes(1), stop: None, max: 1 }),
        (20, "locators max stop", Message::GetHeaders { locators: hashes(1), stop: Some(Hash::ZERO), max: 1 }),
        (21, "headers", Message::Headers(vec![head])),
        (22, "hashes max", Message::GetBlocks { hashes: hashes(1), max: 1 }),
        (23, "blocks", Message::Blocks(vec![block(1, 1)])),
        (24, "header proofids txids", Message::NewBlock(block(1, 1))),
        (25, "header", Message::NewHead(head)),
        (30, "topics", Message::Subscribe(topics())),
        (31, "topics", Message::Unsubscribe(topics())),
        (32, "msg topic", gossip(Object::Block(block(1, 1)))),
        (40, "credits topic", Message::Credits { topic: Topic::TXS, credits: 1 }),
        (41, "reason topics", Message::Pause { topics: topics(), reason: 0 }),
        (42, "topics", Message::Resume(topics())),
        (43, "ack_seq", Message::Ack(1)),
    ];
    for (id, expected, message) in catalog {
        let encoded = message.encode();
        let found = keys(&serde_cbor::from_slice(encoded.payload.bytes()).unwrap());
        assert_eq!((encoded.id.0, found.as_str()), (id, expected));
    }
}

#[test]
fn flags_features_kinds_codes_and_timers_have_their_numbers() {
    assert_eq!(Version::CURRENT, Version { major: 1, minor: 0 });
    assert_eq!([Flags::COMPRESSED, Flags::ACK_REQ, Flags::RESENT].map(|flag| flag.0), [1, 2, 4]);
    let features =
        [Features::QUIC, Features::WEBSOCKET, Features::ZSTD, Features::SNAPPY, Features::BLOBS, Features::STRICT_CBOR];
    assert_eq!(features.map(|feature| feature.0), [0, 1, 8, 9, 16, 32].map(|bit| 1 << bit));
    assert_eq!(
        [Features::MESH, Features::DISCOVERY, Features::AGENTS].map(|it| it.0),
        [17, 18, 19].map(|bit| 1 << bit)
    );
    assert_eq!([Kind::TX, Kind::BLOCK, Kind::HEADER, Kind::SHARE, Kind::BLOB].map(|kind| kind.0), [1, 2, 3, 4, 5]);
    use ByeCode as B;
    let codes = [B::GENERIC, B::VERSION, B::CHAIN, B::POLICY, B::AEAD, B::EXPANSION, B::RATE_LIMIT];
    assert_eq!(codes.map(|code| code.0), [400, 401, 402, 403, 420, 431, 440]);
    use limits::{HANDSHAKE_TIMEOUT, IDENTIFY_TIMEOUT, PING_INTERVAL, PONG_TIMEOUT, SEQ_GAP_TIMEOUT};
    let timers = [HANDSHAKE_TIMEOUT, IDENTIFY_TIMEOUT, PING_INTERVAL, PONG_TIMEOUT, SEQ_GAP_TIMEOUT];
    assert_eq!(timers.map(|timer| timer.as_millis()), [5_000, 3_000, 15_000, 45_000, 120_000]);
}

#[test]
fn every_topic_has_its_id_size_credits_and_cost() {
    let topics = [Topic::TXS, Topic::SHARES, Topic::BLOCKS, Topic::HEADERS, Topic::BLOBS];
    assert_eq!(
        topics.map(|topic| (topic.0, topic.size_limit() >> 10, topic.initial_credits(), topic.cost())),
        [(1, 256, 64, 1), (2, 256, 64, 1), (3, 192, 8, 4), (4, 64, 128, 1), (5, 64, 16, 1)]
    );
    assert_eq!([Topic::AGENTS, Topic::WISH, Topic::MOLTCOMM, Topic::MXP].map(|topic| topic.0), [16, 17, 18, 19]);
}

#[test]
fn what_a_payload_may_unpack_to_is_never_underestimated() {
    let plain = vec![7; 10_000];
    for codec in [Codec::Zstd, Codec::Snappy] {
        assert_eq!(codec.most_unpacked(&codec.compress(&plain).unwrap()), plain.len());
    }
    // Only the first of two frames states its size in front, and a streaming compressor states none.
    let two = Codec::Zstd.compress(&plain).unwrap().repeat(2);
    let streamed = [&[0x28, 0xb5, 0x2f, 0xfd, 0, 0x40][..], &(10_000u32 << 3 | 3).to_le_bytes()[..3], &[7]].concat();
    for (packed, length) in [(two, 20_000), (streamed, 10_000)] {
        assert_eq!(Codec::Zstd.most_unpacked(&packed), MAX_PAYLOAD);
        assert_eq!(Codec::Zstd.decompress(&packed).unwrap().len(), length);
    }
}
