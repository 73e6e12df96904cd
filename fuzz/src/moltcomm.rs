//! MoltComm messages, peer records, proofs of presence and manifests: as they come, and with true signatures.
//!
//! Only what a fixed key has signed is believed, and what is believed reads back unchanged from the form we write.

use std::sync::LazyLock;

use animesh_moltcomm::{Body, Id, Identity, Manifest, Message, PeerRecord, presence};
use serde_json::Value;

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::Input;
use crate::samples::{unhex, vectors};

/// The time of the vectors.
const NOW_MS: u64 = 1_700_000_000_000;

pub static KEYS: LazyLock<[Identity; 2]> = LazyLock::new(|| {
    ["a", "b"].map(|name| Identity::from_seed(&unhex(&vectors("moltcomm")["keys"][name]["seed"]).try_into().unwrap()))
});

pub fn run(input: &mut Input) {
    let (way, now, json) = (input.below(3), NOW_MS.saturating_add(input.number()), document::json(input));
    match way {
        0 => message(&json, now),
        1 => serde_json::from_slice(&json).ok().and_then(signed).into_iter().for_each(|json| message(&json, now)),
        _ => manifest(&json, now),
    }
}

fn message(json: &[u8], now: u64) {
    presence::check(json, KEYS[0].id().as_str(), "station", presence::signed_at(json));
    let read = holds_at_most((16 << 10) + 256 * json.len(), || Message::verify(json, now));
    let Ok(message) = read.map_err(is_one_line) else { return };
    let signer = KEYS.iter().find(|key| key.id() == message.from()).expect("a stranger's message is believed");
    let again = Message::sign(signer, message.id().into(), message.to(), message.ts(), message.body().clone());
    assert_eq!(again, message, "the signature is not that of this content");
    let written = Message::verify(&message.to_json(), now).unwrap();
    assert_eq!(written.signature_input(), message.signature_input());
    for record in message.records(now) {
        assert_eq!(resigned(&serde_json::to_value(&record).unwrap()), Some(record));
    }
}

fn resigned(record: &Value) -> Option<PeerRecord> {
    let PeerRecord { peer_id, addrs, ts, expires, .. } = serde_json::from_value(record.clone()).ok()?;
    Some(PeerRecord::sign(KEYS.iter().find(|key| *key.id() == peer_id).unwrap_or(&KEYS[0]), addrs, ts, expires))
}

/// The same JSON, with the signatures that its content needs.
pub fn signed(mut json: Value) -> Option<Vec<u8>> {
    let fields = json.get_mut("body")?.as_object_mut()?.values_mut();
    for record in fields
        .flat_map(
            |field| if field.is_array() { &mut field.as_array_mut().unwrap()[..] } else { std::slice::from_mut(field) },
        )
        .take(8)
    {
        if let Some(true_one) = resigned(record) {
            record["sig"] = true_one.sig.into();
        }
    }
    let text = |key: &str| json["body"][key].as_str().map(str::to_owned);
    let body = match json["t"].as_str()? {
        "HELLO" => Body::Hello { agent: text("agent"), peer: resigned(&json["body"]["peer"])? },
        "HELLO_ACK" => Body::HelloAck { agent: text("agent"), peer: resigned(&json["body"]["peer"])? },
        "PING" => Body::Ping { nonce: text("nonce")? },
        "PONG" => Body::Pong { nonce: text("nonce")? },
        "PEERS" => Body::Peers { n: json["body"]["n"].as_u64() },
        "PEERS_RES" => Body::PeersRes { reference: text("ref")?, peers: json["body"]["peers"].as_array()?.clone() },
        "DIRECT" => Body::Direct { msg: text("msg")? },
        "ACK" => Body::Ack { reference: text("ref")? },
        _ => Body::Error { reference: text("ref"), code: text("code")?, detail: text("detail") },
    };
    let to: Option<Id> = serde_json::from_value(json["to"].clone()).ok()?;
    let signer = KEYS.iter().find(|key| json["from"] == key.id().as_str()).unwrap_or(&KEYS[0]);
    let message = Message::sign(signer, json["id"].as_str()?.into(), to.as_ref(), json["ts"].as_u64()?, body);
    json["sig"] = serde_json::to_value(message).unwrap()["sig"].take();
    serde_json::to_vec(&json).ok()
}

fn manifest(file: &[u8], now: u64) {
    let (signature, pinned) = (Manifest::sign(file, &KEYS[0]), [KEYS[0].key().clone()]);
    let read = holds_at_most((16 << 10) + 64 * file.len(), || Manifest::verify(file, &signature, &pinned, now));
    let Ok(manifest) = read.map_err(is_one_line) else { return };
    let written = serde_json::to_vec(&manifest).unwrap();
    let again = Manifest::verify(&written, &Manifest::sign(&written, &KEYS[0]), &pinned, now).unwrap();
    assert_eq!(again.relays(now), manifest.relays(now));
    assert!(Manifest::verify(file, &signature, &[KEYS[1].key().clone()], now).is_err());
}

pub fn seeds() -> Vec<Vec<u8>> {
    let vectors = vectors("moltcomm");
    let messages = ["valid", "invalid"].into_iter().flat_map(|list| vectors[list].as_array().unwrap());
    let each_way = |message: &Value| [0, 1].map(|way| document::unedited(&[way, 0], message["value"].to_string()));
    let manifest = document::unedited(&[2, 0], vectors["manifest"]["file"].as_str().unwrap());
    messages.flat_map(each_way).chain([manifest]).collect()
}
