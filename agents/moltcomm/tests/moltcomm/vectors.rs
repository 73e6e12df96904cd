//! Every entry of `moltcomm.json`, both read and made again.

use animesh_moltcomm::{Body, Code, Identity, Manifest, ManifestError, Message, PeerRecord, presence};
use serde_json::{Value, json};

const NOW: u64 = 1_700_000_000_000;
const MINUTE: u64 = 60_000;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../../tests/vectors/moltcomm.json")).unwrap()
}

fn keys() -> [Identity; 2] {
    ["a", "b"].map(|name| {
        let key = &vectors()["keys"][name];
        let identity = Identity::from_seed(&hex::decode(key["seed"].as_str().unwrap()).unwrap().try_into().unwrap());
        assert_eq!((&key["pub"], &key["node_id"]), (&json!(identity.key().as_str()), &json!(identity.id())));
        identity
    })
}

#[test]
fn the_valid_entries_verify_and_are_signed_alike() {
    let valid = vectors()["valid"].as_array().unwrap().clone();
    assert_eq!(valid.len(), 12);
    for entry in valid {
        let value = &entry["value"];
        let signer = keys().into_iter().find(|key| value["pub"] == key.key().as_str()).unwrap();
        let (input, made) = if value["t"].is_null() {
            let record: PeerRecord = serde_json::from_value(value.clone()).unwrap();
            assert!(record.is_genuine());
            (record.signature_input(), json!(PeerRecord::sign(&signer, record.addrs, record.ts, record.expires)))
        } else {
            let read = Message::verify(value.to_string().as_bytes(), NOW).unwrap();
            let made = Message::sign(&signer, read.id().into(), read.to(), read.ts(), read.body().clone());
            (read.signature_input(), json!(made))
        };
        assert_eq!((&json!(input), &made), (&entry["signature_input"], value), "{}", entry["name"]);
    }
}

#[test]
fn the_invalid_entries_are_not_believed() {
    let verify = |entry: &Value| Message::verify(entry["value"].to_string().as_bytes(), NOW);
    let vectors = vectors();
    let [text, from, hello, peers] = &vectors["invalid"].as_array().unwrap()[..] else { panic!() };
    for entry in [text, from, hello] {
        assert_eq!(verify(entry).unwrap_err().code, Code::BadSig, "{}", entry["name"]);
    }
    assert_eq!(verify(peers).unwrap().records(NOW), []);
    let sound = verify(&vectors["valid"][8]).unwrap();
    assert_eq!((sound.records(NOW).len(), sound.records(NOW + 60 * MINUTE).len()), (2, 0));
}

#[test]
fn a_manifest_holds_only_unchanged_under_its_key_and_in_its_time() {
    let (vectors, [a, b]) = (vectors(), keys());
    let [file, sig] = ["file", "sig"].map(|name| vectors["manifest"][name].as_str().unwrap());
    assert_eq!(Manifest::sign(file.as_bytes(), &a), sig);
    let verify = |file: &str, sig: &str, key: &Identity, now| {
        Manifest::verify(file.as_bytes(), sig, &[key.key().clone()], now).map(|manifest| manifest.relays(now))
    };
    let [relay] = &verify(file, &format!("{sig}\r\n"), &a, NOW).unwrap()[..] else { panic!() };
    assert_eq!((relay.id.as_ref(), relay.addrs[0].host_port()), (Some(b.id()), "relay.example:9001"));
    assert_eq!(verify(file, sig, &b, NOW), Err(ManifestError::Signature));
    assert_eq!(verify(&format!("{file}\n"), sig, &a, NOW), Err(ManifestError::Signature));
    assert_eq!(verify(file, sig, &a, NOW + 24 * 60 * MINUTE), Err(ManifestError::Expired));
    assert_eq!(verify(file, sig, &a, NOW - 11 * MINUTE), Err(ManifestError::Early));

    let resigned = |file: String| verify(&file, &Manifest::sign(file.as_bytes(), &a), &a, NOW);
    assert_eq!(resigned(file.replace(r#""v": 1"#, r#""v": 2"#)), Err(ManifestError::Version(2)));
    assert_eq!(resigned(file.replace(b.id().as_str(), a.id().as_str())), Err(ManifestError::RelayKey(1)));
    assert_eq!(resigned(file.replace(r#""addrs""#, r#""expires_ts": 5, "addrs""#)), Ok(vec![]));
}

#[test]
fn a_proof_of_presence_is_for_one_id_one_server_and_a_short_time() {
    let [a, b] = keys();
    let signed = |body| Message::sign(&a, "1".into(), None, NOW, body).to_json();
    let (nonce, id) = ("animesh:here:00".to_owned(), a.id().as_str());
    let pong = signed(Body::Pong { nonce: nonce.clone() });
    assert!(presence::check(&pong, id, "here", NOW + 20 * MINUTE));
    assert!(!presence::check(&pong, id, "here", NOW + 22 * MINUTE));
    assert!(!presence::check(&pong, id, "here", NOW - 11 * MINUTE));
    assert!(!presence::check(&pong, id, "there", NOW));
    assert!(!presence::check(&pong, b.id().as_str(), "here", NOW));
    assert!(!presence::check(&signed(Body::Ping { nonce }), id, "here", NOW));
}
