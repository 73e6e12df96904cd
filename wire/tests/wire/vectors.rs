//! The second implementation's output, read and then built again from its fields.

use animesh_wire::cbor::{self, is_canonical};
use animesh_wire::{
    Address, Features, FrameHeader, Hash, Header, HeaderFields, Height, Hello, Message, NodeId, Object, Ping, Share,
    SigAlg, Tx, TxFields, Version, merkle_root, parse_hex,
};
use serde_json::Value as Json;

use crate::support::{Cbor, edited, gossip, parse, write};

fn vector(pointer: &str) -> Json {
    let all: Json = serde_json::from_str(include_str!("../../../tests/vectors/animica.json")).unwrap();
    all.pointer(pointer).unwrap_or_else(|| panic!("there is no vector {pointer}")).clone()
}

fn hex(value: &Json) -> Vec<u8> {
    parse_hex(value.as_str().unwrap()).unwrap()
}

fn hash(pointer: &str) -> Hash {
    serde_json::from_value(vector(pointer)).unwrap()
}

fn dev_account(n: usize) -> Address {
    Address(hex(&vector(&format!("/objects/devAccounts/{n}/address"))).try_into().unwrap())
}

/// One field of a handshake message.
fn handshake_field(message: &str, key: &str) -> Cbor {
    let Cbor::Map(mut map) = parse(&hex(&vector(&format!("/handshake/{message}")))[4..]) else { panic!("no map") };
    map.remove(&Cbor::Text(key.to_owned())).unwrap()
}

#[test]
fn merkle_roots() {
    let cases = vector("/objects/merkle");
    assert_eq!(cases.as_array().unwrap().len(), 5);
    for (case, count) in [0, 1, 2, 3, 5].into_iter().enumerate() {
        let items: Vec<[u8; 32]> = (0..count).map(|byte| [byte; 32]).collect();
        assert_eq!(merkle_root(&items), hash(&format!("/objects/merkle/{case}/root")), "{count} items");
    }
}

#[test]
fn addresses_as_text() {
    for n in 0..3 {
        let text = vector(&format!("/objects/devAccounts/{n}/text"));
        assert_eq!(dev_account(n).to_string(), text.as_str().unwrap());
        assert_eq!(text.as_str().unwrap().parse(), Ok(dev_account(n)));
    }
}

#[test]
fn transaction() {
    let sent = hex(&vector("/objects/transaction/cbor"));
    let tx = Tx::from_cbor(&sent).unwrap();
    assert_eq!(tx.hash(), hash("/objects/transaction/hash"));
    assert_eq!(tx.size(), vector("/objects/transaction/size"));
    assert_eq!((tx.from, tx.to), (dev_account(0), Some(dev_account(1))));
    assert_eq!(Address::of_key(tx.sig_alg(), tx.public_key()), tx.from);
    assert_eq!(Tx::new(TxFields::clone(&tx), tx.sig_alg(), tx.public_key(), tx.signature()).cbor(), sent);

    let unsigned = ["hash", "size", "sigAlg", "pubkey", "signature"];
    let signed = unsigned.into_iter().fold(sent, |cbor, key| edited(&cbor, &[key], None));
    assert_eq!(tx.signing_bytes(), [b"animica/1 tx", &signed[..]].concat());
}

#[test]
fn share() {
    let sent = hex(&vector("/objects/share/cbor"));
    let share = Share::from_cbor(&sent).unwrap();
    assert_eq!(share.id(), hash("/objects/share/id"));
    assert_eq!(Share::of_header(&Header::from_cbor(share.body()).unwrap()).cbor(), sent);
}

#[test]
fn header() {
    let sent = hex(&vector("/objects/header/cbor"));
    let read = Header::from_cbor(&sent).unwrap();
    let parent = hash("/objects/parent/hash");
    let built = Header::new(HeaderFields {
        parent,
        height: Height(vector("/objects/parent/height").as_u64().unwrap()).next(),
        mix_seed: Hash::of_parts(&[&hash("/objects/parent/mixSeed").0, &parent.0]),
        tx_root: merkle_root(&[hash("/objects/transaction/hash")]),
        proofs_root: merkle_root(&[hash("/objects/share/id")]),
        ..*read
    });
    assert_eq!(built.hash(), hash("/objects/header/hash"));
    assert_eq!(built.hashed_bytes(), hex(&vector("/objects/header/hashedBytes")));
    assert_eq!(cbor::encode(&built), sent);
}

#[test]
fn hellos_and_node_ids() {
    for (first, proof, id) in [("m1", "m4", "dialerNodeId"), ("m2", "m3", "listenerNodeId")] {
        let sent = write(&handshake_field(first, "hello"));
        let hello: Hello = cbor::decode(&sent).unwrap();
        let Cbor::Bytes(key) = handshake_field(proof, "pubkey") else { panic!("no key") };
        assert_eq!(hello.node_id.0, hash(&format!("/handshake/{id}")).0);
        assert_eq!(hello.node_id, NodeId::of_key(SigAlg::ML_DSA_65, &key));
        assert_eq!((hello.version, hello.alg_policy_root), (Version::CURRENT, hash("/objects/algPolicyRoot")));
        assert_eq!(cbor::encode(&hello), sent);
    }
}

#[test]
fn frames() {
    let ping = Message::Ping(Ping { nonce: 7, ts: 1_800_000_000_000 });
    let nullifier = parse_hex("12a8e11da04c5c6ba86f70bc99dcb899cc46791f2f898122a04e5c9366dc33a6").unwrap();
    let envelope = gossip(Object::Share(Share::new(4, b"proof", &nullifier)));
    for (record, (message, seq)) in [(&ping, 1), (&envelope, 9), (&ping, 1), (&ping, 1)].into_iter().enumerate() {
        let frame = hex(&vector(&format!("/handshake/records/{record}/frame")));
        let (header, payload) = FrameHeader::split(&frame).unwrap();
        assert!(is_canonical(payload));
        assert_eq!(Message::from_frame(&header, payload, Features::NONE).unwrap().as_ref(), Some(message));
        assert_eq!(message.encode().frame(seq, Features::NONE), (header, payload));
        assert_eq!(header.to_bytes(), frame[..FrameHeader::LEN]);
    }
}
