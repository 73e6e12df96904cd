//! Agents' cards, in CBOR and in JSON, and the records in which a node lists them, signed by that node.
//!
//! No change to a card is believed, and a record lists a card only with that agent's proof for this node and time.

use std::sync::{Arc, LazyLock};

use animesh_chain::testing::key;
use animesh_host::card::{AgentKey, Card};
use animesh_host::directory::{Entry, check_entry, hosted_entry};
use animesh_overlay::DirectoryRecord;
use animesh_wire::cbor::{self, ByteString, Map};
use animesh_wire::{Hash, Topic};
use bytes::Bytes;

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::Input;
use crate::samples::NOW_MS;

pub static AGENT: LazyLock<Arc<AgentKey>> =
    LazyLock::new(|| AgentKey::from_seeds("bob", vec!["echo".into()], &[1; 32], &[2; 32], NOW_MS).unwrap().into());

pub fn run(input: &mut Input) {
    match input.below(4) {
        0 => card(cbor::decode(&document::cbor(input)).map_err(is_one_line)),
        1 => card(serde_json::from_slice(&document::json(input)).map_err(is_one_line)),
        2 => record(document::cbor(input).into()),
        _ => record(signed(&document::cbor(input))),
    }
}

fn card(read: Result<Card, ()>) {
    if let Ok(card) = read {
        let claims = |card: &Card| (card.ids(), card.capabilities().to_vec(), card.issued(), card.identity());
        assert_eq!(claims(&card), claims(AGENT.card()));
        assert_eq!(serde_json::from_str::<Card>(&serde_json::to_string(&card).unwrap()).unwrap(), card);
    }
}

fn signed(body: &[u8]) -> Bytes {
    let signature = key(0).sign(&[&b"animesh/1 note"[..], &Hash::ZERO.0, &Hash::of(body).0].concat());
    let (body, public_key, signature) = (ByteString(body), ByteString(key(0).public_key()), ByteString(&signature));
    cbor::encode(&Map([("body", &body), ("sigAlg", &key(0).alg()), ("pubkey", &public_key), ("signature", &signature)]))
        .into()
}

fn record(bytes: Bytes) {
    let read =
        holds_at_most((128 << 10) + 64 * bytes.len(), || DirectoryRecord::check(bytes, Hash::ZERO, Some(check_entry)));
    let Ok(record) = read.map_err(is_one_line) else { return };
    assert_eq!(record.page().origin, key(0).node_id());
    assert!(8 * record.topics().count() < record.bytes().len());
    for listing in record.listings::<Entry>(None) {
        listing.entry.capabilities().iter().for_each(is_one_line);
        match listing.entry {
            Entry::Hosted(card) => assert_eq!((card.ids(), listing.issued), (AGENT.card().ids(), NOW_MS)),
            Entry::External(agent) => is_one_line(&agent.id),
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (entries, topics) = ([hosted_entry(AGENT.clone()).into()], [Hash::ZERO.into()]);
    let record = DirectoryRecord::sign_with_topics(key(0), Hash::ZERO, 0, NOW_MS, &[], &entries, &topics);
    let body: Bytes = cbor::Value::parse(record.bytes()).unwrap().fields(["body"]).unwrap()[0].get().unwrap();
    let external =
        Map([("topic", &Topic::MXP), ("id", &"guest"), ("caps", &vec!["echo"]), ("detail", &ByteString(b"{}"))]);
    let addrs = vec!["/ip4/192.0.2.1/tcp/1"];
    let of_externals =
        cbor::encode(&Map([("page", &1_u8), ("issued", &NOW_MS), ("addrs", &addrs), ("entries", &vec![external])]));
    vec![
        document::unedited(&[0], cbor::encode(AGENT.card())),
        document::unedited(&[1], serde_json::to_vec(AGENT.card()).unwrap()),
        document::unedited(&[2], signed(&of_externals)),
        document::unedited(&[3], body),
        document::unedited(&[3], of_externals),
    ]
}
