//! What a peer sends: messages to decode, and ids to keep track of.

use std::time::{Duration, Instant};

use animesh_chain::Network;
use animesh_chain::testing::Builder;
use animesh_gossip::{Config, Context, Gossip, Host, Scores, limits::MAX_PEER_ANNOUNCEMENTS};
use animesh_wire::limits::{MAX_BLOCK_TXS, MAX_INV};
use animesh_wire::{ConnectionId, Features, Hash, Kind, Lane, Message, MessageId, NodeId, Object, Topic, TopicSpec};

use crate::{Case, Work, case};

pub const CASES: &[Case] = &[
    case("P2P: hashes in an INV", MAX_INV, |count| decode(&Message::Inv { kind: Kind::TX, hashes: ids(count) })),
    case("P2P: headers in a HEADERS", 720, |count| {
        decode(&Message::Headers(Builder::new(&Network::regtest()).empty(count).iter().map(|b| *b.header()).collect()))
    }),
    case("P2P: transactions in a NEWBLOCK", MAX_BLOCK_TXS, |count| {
        let mut builder = Builder::new(&Network::regtest());
        let txs = builder.transfers(count);
        decode(&Message::NewBlock(builder.block(txs, Vec::new()).block))
    }),
    case("P2P: unknown keys in a map", 100_000, |count| ack_with(&[0x00, 0x00].repeat(count))),
    case("P2P: pieces of one key", 100_000, |count| {
        ack_with(&[&[0x7f][..], &b"ax".repeat(count), &[0xff, 0]].concat())
    }),
    case("P2P: items nested 30 deep", 8000, |count| {
        ack_with(&[&[0x00, 0x9f][..], &[[0x81; 29].as_slice(), &[0]].concat().repeat(count), &[0xff]].concat())
    }),
    case("gossip: ids that two peers announce, and then leave", MAX_PEER_ANNOUNCEMENTS, announced),
    case("gossip: peers that join, announce one id and leave", 1000, churn),
    case("seeds: addresses in a list", 4096, |count| {
        let list = String::from_iter((0..count).map(|n| format!("127.0.{}.{}:30334\n", n / 256, n % 256)));
        Box::new(move || assert_eq!(animesh_seeds::fuzzing::read(list.as_bytes(), None, 0).unwrap().len(), count))
    }),
];

fn ids(count: usize) -> Vec<Hash> {
    (0..count).map(|n| Hash::of(&n.to_be_bytes())).collect()
}

fn decode_payload(id: MessageId, payload: Vec<u8>) -> Work {
    Box::new(move || assert!(Message::from_payload(id, &payload, Features::NONE).unwrap().is_some()))
}

fn decode(message: &Message) -> Work {
    let encoded = message.encode();
    decode_payload(encoded.id, encoded.payload.bytes().to_vec())
}

/// An ACK whose map also has these entries.
fn ack_with(entries: &[u8]) -> Work {
    decode_payload(MessageId::ACK, [b"\xbf\x67ack_seq\x01", entries, b"\xff"].concat())
}

struct EmptyNode;

impl Host for EmptyNode {
    fn get(&self, _: Topic, _: Hash) -> Option<Object> {
        None
    }

    fn pending(&self, _: Topic) -> Vec<Hash> {
        Vec::new()
    }

    fn queued_bytes(&self, _: ConnectionId, _: Lane) -> usize {
        0
    }
}

/// Each of `peers` joins and announces `ids`; some seconds later, each leaves.
fn visit(peers: usize, ids: Vec<Hash>) -> Work {
    let (now, names) = (Instant::now(), self::ids(peers));
    Box::new(move || {
        let mut gossip = Gossip::new(Config { topics: TopicSpec::CHAIN.to_vec() }, 1, now);
        let cx = &mut Context { host: &EmptyNode, scores: &mut Scores::new(1), now };
        for (peer, name) in (0..).map(ConnectionId).zip(names) {
            cx.scores.handle_connected(peer, NodeId(name.0), now);
            gossip.handle_connected(peer, Features::NONE, false, cx);
            gossip.handle_message(peer, Message::Subscribe(Topic::ALL.to_vec()), cx);
            for hashes in ids.chunks(MAX_INV).map(Vec::from) {
                gossip.handle_message(peer, Message::Inv { kind: Kind::TX, hashes }, cx);
            }
        }
        assert_eq!(gossip.usage().wanted, ids.len());
        for _ in 0..5 {
            cx.now += Duration::from_secs(1);
            gossip.handle_timeout(cx);
        }
        for peer in (0..peers as u64).map(ConnectionId) {
            cx.scores.handle_disconnected(peer, cx.now);
            gossip.handle_disconnected(peer, cx.now);
        }
    })
}

fn announced(count: usize) -> Work {
    visit(2, ids(count))
}

fn churn(count: usize) -> Work {
    visit(count, ids(1))
}
