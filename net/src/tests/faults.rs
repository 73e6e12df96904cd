//! A peer that breaks each rule, and the answer that it gets.

use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::{Codec, Features, Flags, FrameHeader, Hello, Identify, Ping, Topic, Version};
use futures_util::future::join_all;

use super::raw_peer::{RawPeer, connect, hello, read};
use super::*;
use crate::limits::{PENDING_FRAMES, PENDING_RECORD};
use crate::link::quic::{QuicLimits, QuicLink};
use crate::link::{RecvBuffer, tls, write};

const PING: Ping = Ping { nonce: 77, ts: 5 };

#[tokio::test]
async fn another_version_chain_or_policy_gets_its_code_and_both_values() {
    let (ours, policy) = (hello(), Hash([1; 32]));
    let cases = [
        (Hello { version: Version { major: 2, minor: 3 }, ..ours }, ByeCode::VERSION, ["2.3".into(), "1.0".into()]),
        (Hello { chain_id: 5, ..ours }, ByeCode::CHAIN, ["5".into(), "1337".into()]),
        (
            Hello { alg_policy_root: policy, ..ours },
            ByeCode::POLICY,
            [policy, ours.alg_policy_root].map(|h| h.to_string()),
        ),
    ];
    let node = Node::new(1);
    for transport in TRANSPORTS {
        for (hello, code, values) in &cases {
            let mut raw = RawPeer::handshake(connect(&node, transport).await, *hello).await;
            raw.identify().await;
            let reason = raw.bye(*code).await;
            assert!(values.iter().all(|value| reason.contains(value)), "{reason}");
        }
        let mut raw = RawPeer::handshake(connect(&node, transport).await, ours).await;
        raw.send(&Message::Identify(Identify { genesis: Some(policy), ..Identify::default() }).encode()).await;
        assert_eq!(raw.bye(ByeCode::CHAIN).await, format!("genesis {policy} does not match {GENESIS}"));
    }
    assert!(node.heard_nothing());
}

#[tokio::test]
async fn a_newer_minor_version_unknown_messages_and_repeats_are_harmless() {
    for transport in TRANSPORTS {
        let mut node = Node::new(1);
        let hello = Hello { version: Version { major: 1, minor: 9 }, ..hello() };
        let mut raw = RawPeer::handshake(connect(&node, transport).await, hello).await;
        raw.send(&Message::Hello(hello).encode()).await;
        raw.identify().await;
        raw.identify().await;
        for _ in 0..20 {
            raw.send(&filler(10, Lane::Control)).await;
        }
        let frame = raw.frame(MessageId(999), Flags::ACK_REQ, b"");
        raw.send_frame(&frame).await;
        assert_eq!(raw.answer().await, Message::Ack(24));

        let frame = raw.frame_of(&Message::Ping(PING).encode());
        for byte in raw.seal(&frame) {
            raw.write(vec![byte]).await;
            tokio::task::yield_now().await;
        }
        assert_eq!(raw.answer().await, Message::Pong(PING));
        node.connected().await;
        assert!(node.heard_nothing());
    }
}

#[tokio::test]
async fn silence_ends_a_connection_in_the_handshake_and_before_identify() {
    let node = &Node::new(1);
    let no_identify = TRANSPORTS.map(|transport| async move {
        let raw = RawPeer::handshake(connect(node, transport).await, hello()).await;
        assert_eq!(raw.bye(ByeCode::GENERIC).await, "no IDENTIFY within 3 s");
    });
    let no_m1 = TRANSPORTS.map(|transport| async move {
        assert!(read(&mut *connect(node, transport).await, &mut RecvBuffer::default()).await.is_err());
    });
    tokio::join!(join_all(no_identify), join_all(no_m1));
    assert!(node.heard_nothing());
}

#[tokio::test]
async fn noise_in_place_of_the_handshake_gets_no_answer() {
    let node = Node::new(1);
    for transport in TRANSPORTS {
        for noise in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0, 0, 0, 0], &[0, 0, 0, 1, 0xa0], &[0, 0, 0x40, 1]] {
            let mut link = connect(&node, transport).await;
            write(&mut *link, noise.to_vec()).await.unwrap();
            assert!(read(&mut *link, &mut RecvBuffer::default()).await.is_err());
        }
    }
    assert!(node.heard_nothing());
}

#[tokio::test]
async fn a_message_before_identify_gets_bye_400() {
    let node = Node::new(1);
    let mut raw = RawPeer::handshake(connect(&node, Transport::Tcp).await, hello()).await;
    raw.send(&numbered(1, 1, Lane::Control)).await;
    assert_eq!(raw.bye(ByeCode::GENERIC).await, "IDENTIFY must come first");
    assert!(node.heard_nothing());
}

#[tokio::test]
async fn a_changed_replayed_or_empty_record_gets_bye_420() {
    let mut node = Node::new(1);
    let faults: [fn(Vec<u8>) -> Vec<u8>; 3] = [
        |mut record| {
            record[10] ^= 1;
            record
        },
        |record| record.repeat(2),
        |_| vec![0; 4],
    ];
    for transport in TRANSPORTS {
        for fault in faults {
            let (mut raw, _) = RawPeer::ready(&mut node, transport).await;
            let frame = raw.frame_of(&filler(10, Lane::Control));
            // What follows the fault is never read, and must not cost the peer its BYE.
            let bytes = [fault(raw.seal(&frame)), vec![0; 200_000]].concat();
            raw.write(bytes).await;
            raw.bye(ByeCode::AEAD).await;
            assert_eq!(node.disconnected().await.bye().unwrap().code, ByeCode::AEAD);
        }
    }
}

#[tokio::test]
async fn a_compression_bomb_gets_bye_431() {
    let bomb = Codec::Zstd.compress(&vec![0; MAX_PAYLOAD + 1]).unwrap();
    for transport in TRANSPORTS {
        let (mut node, flags) = (Node::new(1), Flags::COMPRESSED);
        let (mut raw, _) = RawPeer::ready(&mut node, transport).await;
        let frame = raw.frame(MessageId::INV, flags, &bomb);
        raw.send_frame(&frame).await;
        assert_eq!(raw.bye(ByeCode::EXPANSION).await, "expansion");
    }
}

#[tokio::test]
async fn bad_frames_are_dropped_until_the_tenth_gets_bye_400() {
    for transport in TRANSPORTS {
        let mut node = Node::new(1);
        let (mut raw, _) = RawPeer::ready(&mut node, transport).await;
        let mut wrong_checksum = raw.frame_of(&numbered(1, 1, Lane::Control));
        wrong_checksum[FrameHeader::LEN] ^= 1;
        let oversize = raw.frame_of(&filler(MAX_PAYLOAD + 1, Lane::Control));
        let not_cbor = raw.frame(MessageId::INV, Flags::default(), &[0xff]);
        for frame in [&wrong_checksum, &oversize, &not_cbor].repeat(3) {
            raw.send_frame(frame).await;
            assert!(matches!(node.event().await, Event::Malformed(_)));
        }
        raw.send(&numbered(8, 1, Lane::Control)).await;
        assert_eq!(node.number().await, 8);

        raw.send_frame(b"short").await;
        assert!(matches!(node.event().await, Event::Malformed(DecodeError::Truncated)));
        assert!(raw.bye(ByeCode::GENERIC).await.starts_with("too many bad frames"));
    }
}

#[tokio::test]
async fn cbor_must_be_canonical_only_from_a_peer_that_offers_bit_32() {
    // A PING with its keys in the wrong order.
    let ping = b"\xa2\x65nonce\x18\x4d\x62ts\x05";
    for features in [Features::NONE, Features::STRICT_CBOR] {
        let mut node = Node::new(1);
        let mut raw = RawPeer::handshake(connect(&node, Transport::Tcp).await, Hello { features, ..hello() }).await;
        raw.identify().await;
        assert_eq!(node.connected().await.info().features, features);
        let frame = raw.frame(MessageId::PING, Flags::default(), ping);
        raw.send_frame(&frame).await;
        if features == Features::NONE {
            assert_eq!(raw.answer().await, Message::Pong(PING));
        } else {
            assert!(matches!(node.event().await, Event::Malformed(DecodeError::NotCanonical)));
        }
    }
}

#[tokio::test]
async fn a_huge_length_gets_bye_400_at_once() {
    for transport in TRANSPORTS {
        let mut node = Node::new(1);
        let (mut raw, _) = RawPeer::ready(&mut node, transport).await;
        raw.write(vec![0xff; 4]).await;
        assert!(raw.bye(ByeCode::GENERIC).await.contains("4294967295 bytes"));
    }
}

#[tokio::test]
async fn pings_that_outrun_their_pongs_get_bye_440() {
    // The cap stands for a link that is too slow for the answers.
    let mut node = Node::with(1, |config| config.upload_cap = 10_000.try_into().ok());
    for transport in TRANSPORTS {
        let (mut raw, _) = RawPeer::ready(&mut node, transport).await;
        let (ping, mut flood) = (Message::Ping(PING).encode(), Vec::new());
        for _ in 0..8000 {
            let frame = raw.frame_of(&ping);
            flood.extend(raw.seal(&frame));
        }
        raw.write(flood).await;
        assert_eq!(node.disconnected().await.bye().unwrap().code, ByeCode::RATE_LIMIT);
        let last = loop {
            if let Message::Bye(bye) = raw.answer().await {
                break bye;
            }
        };
        assert_eq!(last.code, ByeCode::RATE_LIMIT);
    }
}

#[tokio::test]
async fn a_stream_that_overtakes_identify_waits_for_it() {
    let mut node = Node::new(1);
    let mut raw = RawPeer::handshake(connect(&node, Transport::Quic).await, hello()).await;
    raw.open_stream(Topic::TXS.0, &numbered(4, 1, Lane::Control)).await;
    raw.send(&Message::Ping(PING).encode()).await;
    assert_eq!(raw.answer().await, Message::Pong(PING));
    assert!(node.heard_nothing());
    raw.identify().await;
    node.connected().await;
    assert_eq!(node.number().await, 4);
}

#[tokio::test]
async fn a_stream_id_of_0_or_one_used_before_gets_bye_400() {
    let mut node = Node::new(1);
    for id in [0, 0x8007] {
        let (mut raw, _) = RawPeer::ready(&mut node, Transport::Quic).await;
        raw.open_stream(0x8007, &numbered(1, 1, Lane::Control)).await;
        assert_eq!(node.number().await, 1);
        raw.open_stream(id, &numbered(2, 1, Lane::Control)).await;
        assert_eq!(raw.bye(ByeCode::GENERIC).await, format!("stream id {id} is already in use"));
        node.disconnected().await;
    }
}

/// A raw peer with quinn's own settings, which lets the node open `streams`.
async fn plain_quinn(node: &mut Node, streams: u32) -> (RawPeer, quinn::Connection, Peer) {
    plain_quinn_from(&quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap(), node, streams).await
}

async fn plain_quinn_from(
    endpoint: &quinn::Endpoint,
    node: &mut Node,
    streams: u32,
) -> (RawPeer, quinn::Connection, Peer) {
    let crypto = quinn::crypto::rustls::QuicClientConfig::try_from(tls::quic_client()).unwrap();
    let (mut config, mut transport) = (quinn::ClientConfig::new(Arc::new(crypto)), quinn::TransportConfig::default());
    transport.max_concurrent_uni_streams(streams.into());
    config.transport_config(Arc::new(transport));
    let connecting = endpoint.connect_with(config, node.addr(Transport::Quic).socket().unwrap(), "any").unwrap();
    let connection = connecting.await.unwrap();
    let ((), guard) = QuicLimits::default().track([127, 0, 0, 1].into(), true, || {});
    let link = QuicLink::new(connection.clone(), connection.open_bi().await.unwrap(), guard);
    let mut raw = RawPeer::handshake(link, hello()).await;
    raw.identify().await;
    (raw, connection, node.connected().await)
}

#[tokio::test]
async fn a_finished_stream_is_harmless_and_a_reset_one_gets_bye_400() {
    let mut node = Node::new(1);
    let (mut raw, connection, _) = plain_quinn(&mut node, 10).await;
    for id in 0x8000..=0x8040 {
        let mut stream = soon(connection.open_uni()).await.unwrap();
        stream.write_all(&raw.stream_start(id, &numbered(id.into(), 1, Lane::Bulk))).await.unwrap();
        assert_eq!(node.number().await, u32::from(id));
        if id == 0x8040 {
            stream.reset(0u32.into()).unwrap();
        }
    }
    assert_eq!(raw.bye(ByeCode::GENERIC).await, "the peer reset a stream");
}

#[tokio::test]
async fn each_topic_has_its_stream_and_a_peer_without_streams_gets_all_on_stream_0() {
    let mut node = Node::new(1);
    let (_raw, connection, peer) = plain_quinn(&mut node, 10).await;
    for lane in [Lane::Topic(Topic::SHARES), Lane::Bulk] {
        peer.send(numbered(1, 1, lane));
        let (mut stream, mut id) = (soon(connection.accept_uni()).await.unwrap(), [0; 2]);
        stream.read_exact(&mut id).await.unwrap();
        assert_eq!(u16::from_be_bytes(id), lane.stream_id());
        std::mem::forget(stream);
    }
    let mut node = Node::new(1);
    let (mut raw, _, peer) = plain_quinn(&mut node, 0).await;
    peer.send(numbered(1, 1, Lane::Bulk));
    assert!(matches!(raw.answer().await, Message::Inv { .. }));
}

#[tokio::test]
async fn a_pending_connection_may_send_only_a_few_small_records_before_identify() {
    let node = Node::new(1);
    let mut raw = RawPeer::handshake(connect(&node, Transport::Tcp).await, hello()).await;
    raw.send(&filler(PENDING_RECORD, Lane::Control)).await;
    assert!(raw.bye(ByeCode::GENERIC).await.ends_with(&format!("over the limit of {PENDING_RECORD}")));

    let mut raw = RawPeer::handshake(connect(&node, Transport::Tcp).await, hello()).await;
    for _ in 0..=PENDING_FRAMES {
        raw.send(&filler(1, Lane::Control)).await;
    }
    assert_eq!(raw.bye(ByeCode::GENERIC).await, "no IDENTIFY within 64 frames");
}

#[tokio::test]
async fn quic_needs_our_alpn_takes_plain_x25519_and_never_gives_0_rtt() {
    use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
    let node = Node::new(1);
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let config = |alpn: &[u8]| {
        let provider = rustls::crypto::CryptoProvider { kx_groups: vec![kx_group::X25519], ..default_provider() };
        let mut tls = animesh_guard::tls::client(provider.into(), animesh_guard::tls::Signature::Checked);
        (tls.alpn_protocols, tls.resumption, tls.enable_early_data) = (vec![alpn.into()], <_>::default(), true);
        quinn::ClientConfig::new(Arc::new(quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap()))
    };
    let dial = |config| endpoint.connect_with(config, node.addr(Transport::Quic).socket().unwrap(), "any").unwrap();
    assert!(soon(dial(config(b"h3"))).await.is_err());

    // A ticket would have come before M2.
    let ours = config(b"animica/1");
    let connection = soon(dial(ours.clone())).await.unwrap();
    let ((), guard) = QuicLimits::default().track([127, 0, 0, 1].into(), true, || {});
    RawPeer::handshake(QuicLink::new(connection.clone(), connection.open_bi().await.unwrap(), guard), hello()).await;
    assert!(dial(ours).into_0rtt().is_err());
}

#[tokio::test]
async fn resent_and_unknown_flags_change_nothing() {
    let mut node = Node::new(1);
    let ((mut raw, _), message) = (RawPeer::ready(&mut node, Transport::Tcp).await, numbered(3, 1, Lane::Control));
    for flags in [Flags::default(), Flags::RESENT, Flags(0xfff8)] {
        raw.seq = 1;
        let frame = raw.frame(message.id, flags, message.payload.bytes());
        raw.send_frame(&frame).await;
        assert_eq!(node.number().await, 3);
    }
}

#[tokio::test]
async fn a_new_port_is_followed_at_the_next_pong() {
    let mut node = Node::new(1);
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let (mut raw, _, peer) = plain_quinn_from(&endpoint, &mut node, 10).await;
    let ping = loop {
        if let Message::Ping(ping) = raw.message().await {
            break ping;
        }
    };
    endpoint.rebind(std::net::UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
    assert_ne!(peer.socket(), endpoint.local_addr().unwrap());
    raw.send(&Message::Pong(ping).encode()).await;
    assert!(matches!(node.event().await, Event::Moved(socket) if socket == endpoint.local_addr().unwrap()));
    assert_eq!(peer.socket(), endpoint.local_addr().unwrap());
}
