//! Agents' cards, in CBOR and in JSON, and the notes in which a node lists them, signed by that node.
//!
//! No change to a card is believed, and a note lists a card only with that agent's proof for this node and time.

use std::sync::{Arc, LazyLock};

use animesh_chain::testing::key;
use animesh_overlay::{AgentKey, Card, DirectoryRecord, Entry, GuestCheck, Relaying, Router};
use animesh_wire::cbor::{self, ByteString, Map};
use animesh_wire::{Hash, Topic};
use bytes::Bytes;

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::Input;
use crate::samples::{NOW_MS, node};

pub static AGENT: LazyLock<Arc<AgentKey>> =
    LazyLock::new(|| AgentKey::from_seeds("bob", vec!["echo".into()], &[1; 32], &[2; 32], NOW_MS).unwrap().into());

pub fn run(input: &mut Input) {
    match input.below(4) {
        0 => card(cbor::decode(&document::cbor(input)).map_err(is_one_line)),
        1 => card(serde_json::from_slice(&document::json(input)).map_err(is_one_line)),
        2 => note(document::cbor(input).into()),
        _ => note(signed(&document::cbor(input))),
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

fn note(bytes: Bytes) {
    let any_guest: GuestCheck = Arc::new(|_, _, _| true);
    let read = holds_at_most((128 << 10) + 64 * bytes.len(), || DirectoryRecord::check(bytes, Hash::ZERO, &any_guest));
    let Ok(note) = read.map_err(is_one_line) else { return };
    assert_eq!(note.page().origin, key(0).node_id());
    let (mut router, issued) = (Router::new(node(0), Relaying::Freely, [0; 32]), note.issued());
    router.publish(note, animesh_overlay::Now { instant: std::time::Instant::now(), unix_ms: NOW_MS });
    for listing in router.listings(None) {
        listing.entry.capabilities().iter().for_each(is_one_line);
        match listing.entry {
            Entry::Hosted(card) => assert_eq!((card.ids(), issued), (AGENT.card().ids(), NOW_MS)),
            Entry::Guest(guest) => is_one_line(&guest.id),
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let note = DirectoryRecord::of_agents(key(0), Hash::ZERO, 0, NOW_MS, std::slice::from_ref(&AGENT));
    let body: Bytes = cbor::Value::parse(note.bytes()).unwrap().fields(["body"]).unwrap()[0].get().unwrap();
    let guest =
        Map([("topic", &Topic::MXP), ("id", &"guest"), ("caps", &vec!["echo"]), ("detail", &ByteString(b"{}"))]);
    let addrs = vec!["/ip4/192.0.2.1/tcp/1"];
    let of_guests =
        cbor::encode(&Map([("page", &1_u8), ("issued", &NOW_MS), ("addrs", &addrs), ("entries", &vec![guest])]));
    vec![
        document::unedited(&[0], cbor::encode(AGENT.card())),
        document::unedited(&[1], serde_json::to_vec(AGENT.card()).unwrap()),
        document::unedited(&[2], signed(&of_guests)),
        document::unedited(&[3], body),
        document::unedited(&[3], of_guests),
    ]
}
