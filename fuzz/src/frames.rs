//! A frame of any type, compressed or not, with a true checksum or a false one.
//!
//! Reading it holds memory in proportion to its payload, and what is read arrives unchanged when it is passed on.

use animesh_wire::discovery::{Claim, Discovery, Record};
use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::mesh::{Mesh, Route, TreeId, Update};
use animesh_wire::nat::Nat;
use animesh_wire::overlay::{Cell, Have, Open, OverlayMessage, Page, PathId};
use animesh_wire::pubsub::{Membership, Memberships, TopicId, TopicRole};
use animesh_wire::*;
use ciborium::Value;

use crate::check::{STRICTEST, arrives, holds_at_most, is_one_line};
use crate::input::Input;
use crate::samples::{block, hash, node, tx};
use crate::{document, handshake};

pub fn run(input: &mut Input) {
    let (id, hint) = (MessageId(input.byte().into()), u16::from(input.byte()) << 8);
    let codec = input.pick(&[Features::NONE, Features::ZSTD, Features::SNAPPY]);
    let lenient = Features(STRICTEST.0 & !Features::STRICT_CBOR.0);
    let features = codec | input.pick(&[lenient, STRICTEST, Features::NONE]);
    let (way, payload) = (input.below(5), document::cbor(input));
    let (flags, carried) = match (way, Codec::agreed(codec)) {
        (1, Some(codec)) => match codec.compress(&payload) {
            Some(packed) => (Flags::COMPRESSED, packed),
            None => (Flags::default(), payload),
        },
        (2, _) => (Flags::COMPRESSED, payload),
        (3, _) => (Flags::default(), without_hashes(&payload).unwrap_or(payload)),
        (4, _) => return FrameHeader::split(&payload).map_or((), |(header, rest)| read(&header, rest, features)),
        _ => (Flags::default(), payload),
    };
    let checksum = if id == MessageId::PUBLISH { [0; 8] } else { *Hash::of(&carried).0.first_chunk().unwrap() };
    let header = FrameHeader { id, seq: 1, flags: Flags(flags.0 | hint), checksum, payload_len: carried.len() as u32 };
    read(&header, &carried, features);
}

fn read(header: &FrameHeader, carried: &[u8], features: Features) {
    let unpacked = if header.flags.has(Flags::COMPRESSED) { MAX_PAYLOAD } else { carried.len() };
    let charged = Message::charged_topic_of(header, carried, features);
    match holds_at_most((64 << 10) + 8 * unpacked, || Message::from_frame(header, carried, features)) {
        Ok(Some(message)) => {
            assert!(charged.is_none() || charged == message.charged_topic(), "{message:?} costs {charged:?}");
            // Keys that were left out are written, so a frame at the limit may no longer fit.
            if message.encode().payload.bytes().len() <= MAX_PAYLOAD {
                assert_eq!(arrives(&message, features), message);
            }
        }
        Ok(None) => {}
        Err(error) => is_one_line(error),
    }
}

/// Objects need not state their own hash and size, and without them any change to one is still an object.
fn without_hashes(payload: &[u8]) -> Option<Vec<u8>> {
    fn strip(tree: &mut Value) {
        if let Value::Map(entries) = tree {
            entries.retain(|(key, _)| !matches!(key.as_text(), Some("hash" | "size")));
            entries.iter_mut().for_each(|(_, value)| strip(value));
        }
        tree.as_array_mut().into_iter().flatten().for_each(strip);
    }
    let mut tree = ciborium::from_reader(payload).ok()?;
    strip(&mut tree);
    Some(document::to_cbor(&tree))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for encoded in messages().iter().map(Message::encode) {
        let (id, payload) = (encoded.id.0 as u8, encoded.payload.bytes());
        seeds.extend([0, 3].map(|way| document::unedited(&[id, 0, 0, 0, way], payload)));
        for (number, codec) in [(1, Codec::Zstd), (2, Codec::Snappy)] {
            seeds.extend(codec.compress(payload).map(|packed| document::unedited(&[id, 0, number, 0, 2], packed)));
        }
    }
    let ack = Message::Ack(1).encode();
    let (header, payload) = ack.frame(1, Features::NONE);
    seeds.push(document::unedited(&[0, 0, 0, 0, 4], [&header.to_bytes(), payload].concat()));
    seeds
}

/// One of each.
fn messages() -> Vec<Message> {
    let (hashes, topics, topic, kind) = (vec![hash(1), hash(2)], Topic::ALL.to_vec(), Topic::TXS, Kind::TX);
    let (block, ping) = (block(1, hashes.clone()), Ping { nonce: 1, ts: 2 });
    let (header, chunk) = (*block.header(), BlobChunk::new(vec![7; 40].into()));
    let info = BlobInfo { commitment: merkle_root_of_leaves(&[chunk.leaf()]), ns: 1, size: 40 };
    let mut all = vec![
        Message::Hello(handshake::hello(0)),
        Message::Identify(Identify { genesis: Some(hash(1)), keeps_bodies: Some(9), ..Identify::default() }),
        Message::Ping(ping),
        Message::Pong(ping),
        Message::Bye(Bye::new(ByeCode::GENERIC, "goodbye")),
        Message::Inv { kind, hashes: hashes.clone() },
        Message::GetData { kind, hashes: hashes.clone(), want: Want::META },
        Message::NotFound { kind, hashes: hashes.clone() },
        Message::GetHeaders { locators: hashes.clone(), stop: Some(hash(3)), max: 9 },
        Message::Headers(vec![header; 4]),
        Message::GetBlocks { hashes, max: 2 },
        Message::Blocks(vec![block.clone()]),
        Message::NewBlock(block.clone()),
        Message::NewHead(header),
        Message::Subscribe(topics.clone()),
        Message::Unsubscribe(topics.clone()),
        Message::Credits { topic, credits: 64 },
        Message::Pause { topics: topics.clone(), reason: 1 },
        Message::Resume(topics),
        Message::Ack(1),
        Message::Data { kind, items: vec![Item::TxSummary(tx(0, 0).summary().into())] },
        Message::Data { kind: Kind::BLOCK, items: vec![Item::BlockSummary(header.into())] },
        Message::Data {
            kind: Kind::BLOB,
            items: vec![
                Item::BlobManifest(BlobManifest { info, leaves: vec![chunk.leaf()] }.into()),
                Item::BlobChunk(chunk),
            ],
        },
    ];
    let objects = [
        Object::Tx(tx(0, 99)),
        Object::Share(Share::of_header(&header)),
        Object::Block(block),
        Object::Header(header.into()),
    ];
    all.extend(
        objects
            .iter()
            .cloned()
            .map(|object| Message::Data { kind: object.topic().kind().unwrap(), items: vec![Item::Object(object)] }),
    );
    let objects = objects.into_iter().chain([Object::Blob(BlobAnnouncement { info, tx: hash(1) }.into())]);
    all.extend(objects.map(|object| Message::Gossip { object, hint: RelayHint::default() }));

    let (keyless, held) = (Box::new(KeylessTx::of(&tx(0, 99))), ChunkSet::ALL);
    all.push(Message::Data {
        kind: Kind::TX,
        items: vec![Item::KeylessTx(keyless.clone()), Item::Object(Object::Tx(tx(1, 0)))],
    });
    all.push(Message::Keyless { tx: keyless, hint: RelayHint::default() });
    let manifest = BlobManifest { info: BlobInfo { commitment: hash(1), ns: 0, size: 1 }, leaves: vec![hash(1)] };
    all.push(Message::Chunks(BlobProgress { commitment: hash(1), held, manifest: Some(manifest) }.into()));

    let routes = vec![Route { tree: TreeId(1), distance: 2, is_via_receiver: true }];
    all.push(Message::Mesh(Mesh::Update(Update { routes, trusts_trees: Some(false), ..Update::new(topic) }.into())));
    let update = Update { credits: 1, have: vec![hash(1).into()], want: vec![hash(2).into()], ..Update::new(topic) };
    all.extend([Mesh::Graft, Mesh::Prune, Mesh::Follow, Mesh::Rely].map(|change| Message::Mesh(change(topic))));
    all.push(Message::Mesh(Mesh::Update(update.into())));

    let (id, number, entries) = (TopicId(hash(1)), Topic::FIRST_NAMED, ["one", "two"].map(BatchEntry::new));
    let position = Position { run: 1, seq: 2, time: 4, previous: 3 };
    let proof = Proof { position, sig_alg: SigAlg::ML_DSA_65, public_key: "key", signature: "signature" };
    let batches = [Batch::new(id, &entries, None), Batch::new(id, &entries, Some(&proof)).keeping(&[false, true])];
    let batches = batches.map(|batch| Object::Batch { topic: number, lane: Lane::QUIET_TOPICS, batch });
    all.extend(batches.map(|object| Message::Gossip { object, hint: RelayHint::default() }));
    let topics = vec![Membership { id, number, role: TopicRole::Subscriber }];
    all.push(Message::Topics(Memberships { topics, is_reply: false }));

    let claim = Claim { addrs: vec!["/ip4/192.0.2.1/udp/1/quic-v1".into()], issued: 1, expires: 2 };
    let record = Record::new(claim, SigAlg::ML_DSA_65, "key".into(), "signature".into());
    all.extend(
        [
            Discovery::GetPeers,
            Discovery::DuplicateId,
            Discovery::Peers(vec![record.clone()]),
            Discovery::Advertise(record),
        ]
        .map(Message::Discovery),
    );

    let (node, addr, path) = (node(1), "[2001:db8::1]:1".parse().unwrap(), PathId(1));
    let nat = [
        Nat::Observed(([192, 0, 2, 1], 1).into()),
        Nat::DialBack { nonce: 1, transport: Transport::Quic, port: 1 },
        Nat::Dialed { nonce: 1, reached: Some(true) },
        Nat::Introduce(node),
        Nat::Introduced { node, addr: Some(addr) },
        Nat::Punch { node, addr },
    ];
    let page = Page { origin: node, number: 0 };
    let agents = [
        OverlayMessage::Have(vec![Have { page, issued: 1, hops: 1 }]),
        OverlayMessage::Want(vec![page]),
        OverlayMessage::Record { record: "note".into(), hops: 1, query: Some(1) },
        OverlayMessage::Find { query: 1, key: hash(1), hops: 1 },
        OverlayMessage::Open(Open {
            path,
            topic: Topic::WISH,
            to: node,
            hops: 1,
            budget: 9,
            detour: false,
            wide: true,
        }),
        OverlayMessage::Taken(path),
        OverlayMessage::Opened { path, hops: 1 },
        OverlayMessage::Refused { path, budget: 1 },
        OverlayMessage::Cell(Cell::new(path, Topic::MXP, b"cell")),
    ];
    all.into_iter()
        .chain(nat.map(Message::Nat))
        .chain(agents.map(Message::Overlay))
        .chain([Message::Service { name: "chat/1".into(), payload: "hello".into() }])
        .collect()
}
