//! Strategies for every object and message.

use std::net::{IpAddr, SocketAddr};

use animesh_wire::discovery::{Claim, Discovery, Record};
use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::mesh::{Mesh, Route, ShortId, TreeId, Update};
use animesh_wire::nat::Nat;
use animesh_wire::{
    Address, Amount, BlobAnnouncement, BlobChunk, BlobInfo, BlobManifest, Block, Bye, ByeCode, Features, Hash, Head,
    Header, HeaderFields, Height, Hello, Identify, Item, Kind, Message, NodeId, Object, Ping, Rates, RelayHint, Share,
    SigAlg, Topic, Transport, Tx, TxFields, Version, Want, merkle_root, merkle_root_of_leaves,
};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

/// Numbers of every encoded width.
pub fn number() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..64).prop_map(|(bits, shift)| bits >> shift)
}

pub fn hash() -> impl Strategy<Value = Hash> {
    any::<u16>().prop_map(|seed| Hash::of(&seed.to_be_bytes()))
}

fn hashes() -> impl Strategy<Value = Vec<Hash>> {
    vec(hash(), 0..30)
}

pub fn address() -> impl Strategy<Value = Address> {
    (any::<u16>(), hash()).prop_map(|(alg, key)| Address::of_key(SigAlg(alg), &key.0))
}

/// Short and random, or long enough to be compressed.
fn content() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![vec(any::<u8>(), 0..40), any::<(u8, u8)>().prop_map(|(byte, n)| vec![byte; 8 * usize::from(n)])]
}

fn text() -> impl Strategy<Value = String> {
    vec(select(&['a', 'Z', ' ', '/', '"', 'é', '語', '🙂']), 0..40).prop_map(String::from_iter)
}

fn topic() -> impl Strategy<Value = Topic> {
    prop_oneof![select(&Topic::ALL), any::<u16>().prop_map(Topic)]
}

fn topics() -> impl Strategy<Value = Vec<Topic>> {
    vec(topic(), 0..8)
}

fn kind() -> impl Strategy<Value = Kind> {
    (0..8_u16).prop_map(Kind)
}

prop_compose! {
    fn tx()(
        [chain_id, nonce, gas, fee, value] in [(); 5].map(|()| number()),
        (from, to) in (address(), option::of(address())),
        [payload, key, signature] in [(); 3].map(|()| content()),
        alg: u16,
    ) -> Tx {
        let (fee, value, payload) = (Amount(fee), Amount(value), payload.into());
        Tx::new(TxFields { chain_id, from, to, nonce, gas, fee, value, payload }, SigAlg(alg), &key, &signature)
    }
}

prop_compose! {
    fn header()(
        [parent, da_root, proofs_root, tx_root, mix_seed] in [(); 5].map(|()| hash()),
        [height, theta_micro, timestamp, nonce] in [(); 4].map(|()| number()),
        coinbase in address(),
    ) -> Header {
        let height = Height(height);
        HeaderFields { parent, height, da_root, proofs_root, tx_root, theta_micro, mix_seed, timestamp, coinbase, nonce }
            .into()
    }
}

fn block() -> impl Strategy<Value = Block> {
    (header(), hashes(), hashes()).prop_map(|(header, txids, proofids)| {
        let fields = HeaderFields { tx_root: merkle_root(&txids), proofs_root: merkle_root(&proofids), ..*header };
        Block::new(fields.into(), txids, proofids).unwrap()
    })
}

fn share() -> impl Strategy<Value = Share> {
    (number(), content(), vec(any::<u8>(), 1..40)).prop_map(|(kind, body, name)| Share::new(kind, &body, &name))
}

fn manifest() -> impl Strategy<Value = BlobManifest> {
    (vec(hash(), 1..30), number(), 0..BLOB_CHUNK).prop_map(|(leaves, ns, short_by)| {
        let size = (leaves.len() * BLOB_CHUNK - short_by) as u64;
        BlobManifest { info: BlobInfo { commitment: merkle_root_of_leaves(&leaves), ns, size }, leaves }
    })
}

fn object() -> impl Strategy<Value = Object> {
    prop_oneof![
        tx().prop_map(Object::Tx),
        share().prop_map(Object::Share),
        block().prop_map(Object::Block),
        header().prop_map(|header| Object::Header(header.into())),
        (manifest(), hash()).prop_map(|(blob, tx)| Object::Blob(BlobAnnouncement { info: blob.info, tx }.into())),
    ]
}

fn item_of(kind: Kind) -> BoxedStrategy<Item> {
    match kind {
        Kind::TX => prop_oneof![
            tx().prop_map(|tx| Item::Object(Object::Tx(tx))),
            tx().prop_map(|tx| Item::TxSummary(tx.summary().into())),
        ]
        .boxed(),
        Kind::BLOCK => prop_oneof![
            block().prop_map(|block| Item::Object(Object::Block(block))),
            header().prop_map(|header| Item::BlockSummary(header.into())),
        ]
        .boxed(),
        Kind::HEADER => header().prop_map(|header| Item::Object(Object::Header(header.into()))).boxed(),
        Kind::SHARE => share().prop_map(|share| Item::Object(Object::Share(share))).boxed(),
        _ => prop_oneof![
            manifest().prop_map(|manifest| Item::BlobManifest(manifest.into())),
            content().prop_map(|data| Item::BlobChunk(BlobChunk::new(data.into()))),
        ]
        .boxed(),
    }
}

pub fn item() -> impl Strategy<Value = Item> {
    select(&Kind::ALL).prop_flat_map(item_of)
}

prop_compose! {
    fn hello()(major: u16, minor: u16, id in hash(), root in hash(), chain_id in number(), bits in number()) -> Hello {
        let version = Version { major, minor };
        Hello { version, node_id: NodeId(id.0), chain_id, alg_policy_root: root, features: Features(bits) }
    }
}

prop_compose! {
    fn identify()(
        (agent, p2p_version) in (text(), text()),
        (height, hash, genesis) in (number(), hash(), option::of(hash())),
        topics in topics(),
        [bytes_per_second, messages_per_second, keeps_bodies, instance] in [(); 4].map(|()| option::of(number())),
    ) -> Identify {
        let (head, rates) = (Head { height: Height(height), hash }, Rates { bytes_per_second, messages_per_second });
        Identify { agent, p2p_version, head, topics, rates, genesis, keeps_bodies, instance }
    }
}

fn session() -> impl Strategy<Value = Message> {
    let ping = || (number(), number()).prop_map(|(nonce, ts)| Ping { nonce, ts });
    prop_oneof![
        hello().prop_map(Message::Hello),
        identify().prop_map(Message::Identify),
        ping().prop_map(Message::Ping),
        ping().prop_map(Message::Pong),
        (any::<i32>(), text()).prop_map(|(code, reason)| Message::Bye(Bye::new(ByeCode(code), reason))),
        any::<u32>().prop_map(Message::Ack),
    ]
}

fn inventory() -> impl Strategy<Value = Message> {
    let want = any::<[bool; 3]>().prop_map(|[body, meta, keys]| Want { body, meta, keys });
    let data = |kind| vec(item_of(kind), 0..6).prop_map(move |items| Message::Data { kind, items });
    prop_oneof![
        1 => (kind(), hashes()).prop_map(|(kind, hashes)| Message::Inv { kind, hashes }),
        1 => (kind(), hashes(), want).prop_map(|(kind, hashes, want)| Message::GetData { kind, hashes, want }),
        5 => select(&Kind::ALL).prop_flat_map(data),
        1 => (kind(), hashes()).prop_map(|(kind, hashes)| Message::NotFound { kind, hashes }),
    ]
}

fn sync() -> impl Strategy<Value = Message> {
    let get_headers = |(locators, stop, max)| Message::GetHeaders { locators, stop, max };
    prop_oneof![
        (hashes(), option::of(hash()), any::<i32>()).prop_map(get_headers),
        vec(header(), 0..8).prop_map(Message::Headers),
        (hashes(), any::<i32>()).prop_map(|(hashes, max)| Message::GetBlocks { hashes, max }),
        vec(block(), 0..3).prop_map(Message::Blocks),
        block().prop_map(Message::NewBlock),
        header().prop_map(Message::NewHead),
    ]
}

fn gossip() -> impl Strategy<Value = Message> {
    let hint = (0..16_u8, 0..16_u8).prop_map(|(hops, pushes)| RelayHint { hops, pushes, tree: None });
    prop_oneof![
        1 => topics().prop_map(Message::Subscribe),
        1 => topics().prop_map(Message::Unsubscribe),
        5 => (object(), hint).prop_map(|(object, hint)| Message::Gossip { object, hint }),
        1 => (topic(), any::<u32>()).prop_map(|(topic, credits)| Message::Credits { topic, credits }),
        1 => (topics(), any::<u8>()).prop_map(|(topics, reason)| Message::Pause { topics, reason }),
        1 => topics().prop_map(Message::Resume),
    ]
}

fn mesh() -> impl Strategy<Value = Mesh> {
    let lists = [(); 5].map(|()| vec(number().prop_map(ShortId), 0..4));
    let route = any::<(u32, u16, bool)>().prop_map(|(tree, distance, is_via_receiver)| Route {
        tree: TreeId(tree),
        distance,
        is_via_receiver,
    });
    let trees = (vec(route, 0..4), any::<Option<bool>>());
    let update = (topic(), number(), lists, trees).prop_map(|(topic, credits, lists, (routes, trusts_trees))| {
        let (credits, [have, coming, want, skip, gone]) = (credits as u32, lists);
        Mesh::Update(Update { topic, credits, have, coming, want, skip, gone, routes, trusts_trees }.into())
    });
    let changes = select(&[Mesh::Graft as fn(Topic) -> Mesh, Mesh::Prune, Mesh::Follow, Mesh::Rely]);
    prop_oneof![(changes, topic()).prop_map(|(change, topic)| change(topic)), update]
}

prop_compose! {
    fn record()(
        addrs in vec(prop_oneof![text(), socket().prop_map(|socket| socket.to_string())], 0..8),
        (issued, expires, alg) in (number(), number(), any::<u16>()),
        (key, signature) in (content(), content()),
    ) -> Record {
        Record::new(Claim { addrs, issued, expires }, SigAlg(alg), key.into(), signature.into())
    }
}

fn discovery() -> impl Strategy<Value = Discovery> {
    prop_oneof![
        Just(Discovery::GetPeers),
        Just(Discovery::DuplicateId),
        vec(record(), 0..3).prop_map(Discovery::Peers),
        record().prop_map(Discovery::Advertise),
    ]
}

fn socket() -> impl Strategy<Value = SocketAddr> {
    any::<(IpAddr, u16)>().prop_map(|(ip, port)| SocketAddr::new(ip.to_canonical(), port))
}

fn nat() -> impl Strategy<Value = Nat> {
    let node = || hash().prop_map(|hash| NodeId(hash.0));
    let transport = select(&[Transport::Quic, Transport::Tcp, Transport::Ws, Transport::Wss]);
    prop_oneof![
        socket().prop_map(Nat::Observed),
        (number(), transport, any::<u16>()).prop_map(|(nonce, transport, port)| Nat::DialBack {
            nonce,
            transport,
            port
        }),
        (number(), any::<Option<bool>>()).prop_map(|(nonce, reached)| Nat::Dialed { nonce, reached }),
        node().prop_map(Nat::Introduce),
        (node(), option::of(socket())).prop_map(|(node, addr)| Nat::Introduced { node, addr }),
        (node(), socket()).prop_map(|(node, addr)| Nat::Punch { node, addr }),
    ]
}

pub fn message() -> impl Strategy<Value = Message> {
    prop_oneof![
        session().boxed(),
        inventory().boxed(),
        sync().boxed(),
        gossip().boxed(),
        mesh().prop_map(Message::Mesh).boxed(),
        discovery().prop_map(Message::Discovery).boxed(),
        nat().prop_map(Message::Nat).boxed(),
        (".{0,16}", any::<Vec<u8>>())
            .prop_map(|(name, payload)| Message::Service { name, payload: payload.into() })
            .boxed(),
    ]
}
