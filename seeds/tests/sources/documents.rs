//! JSON documents, their signatures and their keys.

use std::time::Duration;

use animesh_seeds::{
    FetchOptions, MAX_VALIDITY, Now, Seed, SeedSource, SeedsKey, SigningKey, sign_document, to_document,
};
use aws_lc_rs::signature::Ed25519KeyPair;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::{ID, addrs, addrs_in, assert_refused};

const DAY: u64 = 24 * 3600;
/// The first test vector of RFC 8032.
const SECRET: &str = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
const PUBLIC: &str = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";

fn document() -> Value {
    let now = Now::system().unix();
    json!({"version": 1, "network": "animica:1337", "generatedAt": now - DAY, "expiresAt": now + 13 * DAY, "entries": [
        {"peerId": format!("0x{ID}"), "addrs": ["192.0.2.1:1", "/ip4/192.0.2.1/tcp/2"], "asn": 64500, "weight": 3},
        {"addrs": ["[::1]:3"], "features": ["full"], "note": "Zürich"},
    ]})
}

fn on_devnet() -> FetchOptions {
    FetchOptions { chain_id: Some(1337), ..FetchOptions::default() }
}

#[tokio::test]
async fn a_document_is_read_and_what_is_exported_reads_back_the_same() {
    let dir = tempfile::tempdir().unwrap();
    let read = async |text: String| {
        std::fs::write(dir.path().join("s.json"), text).unwrap();
        SeedSource::File(dir.path().join("s.json")).fetch(&on_devnet()).await.unwrap()
    };
    let pinned = |addr: &str| Seed {
        addr: format!("{addr}/p2p/{ID}").parse().unwrap(),
        asn: Some(64500),
        weight: Some(3),
        priority: None,
    };
    let unpinned = Seed { addr: "[::1]:3".parse().unwrap(), asn: None, weight: None, priority: None };
    let seeds = [pinned("/ip4/192.0.2.1/udp/1/quic-v1"), pinned("/ip4/192.0.2.1/tcp/2"), unpinned];
    assert_eq!(read(format!("\u{feff}\r\n{:#}", document())).await, seeds);
    assert_eq!(read(format!("// exported\n```json\n{}\n```", document())).await, seeds);
    assert_eq!(read(to_document(&seeds, 1337, Now::system().unix(), MAX_VALIDITY * 2)).await, seeds);
}

#[tokio::test]
async fn a_bad_document_is_refused_with_its_reason() {
    let now = Now::system().unix();
    for (change, reason) in [
        (
            json!({"generatedAt": "2020-01-01T00:00:00Z", "expiresAt": "2020-01-02T02:00:00.0+02:00"}),
            "expired at 2020-01-02T00:00:00Z",
        ),
        (json!({"generatedAt": (now - DAY) * 1000, "expiresAt": (now - 1) * 1000}), "expired"),
        (json!({"generatedAt": now - DAY, "expiresAt": now + 13 * DAY + 1}), "at most 14 days"),
        (json!({"generatedAt": now + 100 * DAY, "expiresAt": now + 101 * DAY}), "in the future"),
        (json!({"expiresAt": "31/01/2099"}), "`expiresAt` is \"31/01/2099\", not a time"),
        (json!({"expiresAt": 1e300}), "not a time"),
        (json!({"network": "animica:1"}), "for the network \"animica:1\", not animica:1337"),
        (json!({"version": 2}), "version 2"),
        (json!({"entries": [{"addrs": []}, {"addrs": ["nowhere"]}]}), "in entry 2, \"nowhere\" is not a peer address"),
        (
            json!({"entries": [{"peerId": "00".repeat(32), "addrs": [format!("/ip6/::1/tcp/1/p2p/{ID}")]}]}),
            "another node",
        ),
        (json!({"entries": [7]}), "`addrs` is missing"),
    ] {
        let mut document = document();
        document.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        assert_refused(addrs_in(document.to_string(), &on_devnet()).await, reason);
    }
    assert_refused(addrs_in("{\n \"version\": 1\n \"network\"", &on_devnet()).await, "line 3");
    assert_refused(addrs_in("{\"a\":".repeat(100_000), &on_devnet()).await, "not a seed document");
}

#[tokio::test]
async fn the_signature_is_over_the_canonical_json() {
    let (dir, now) = (tempfile::tempdir().unwrap(), Now::system().unix());
    let (path, later) = (dir.path().join("seeds.json"), now + 60);
    let canonical = format!(
        r#"{{"entries":[{{"addrs":["[::1]:3"],"note":"ü"}}],"expiresAt":{later},"generatedAt":{now},"network":"animica:1337","version":1}}"#
    );
    let written = format!(
        r#"{{ "version": 1, "network": "animica:1337", "generatedAt": {now}, "expiresAt": {later},
              "entries": [ {{ "note": "\u00fc", "addrs": [ "[::1]:3" ] }} ] }}"#
    );
    let pair = Ed25519KeyPair::from_seed_unchecked(&hex::decode(SECRET).unwrap()).unwrap();
    let sign = |text: &str| BASE64_STANDARD.encode(pair.sign(text.as_bytes()));
    let options =
        FetchOptions { keys: vec![SigningKey::generate().public_key(), PUBLIC.parse().unwrap()], ..on_devnet() };
    let check = async |document: &str, signature: &str| {
        std::fs::write(&path, document).unwrap();
        std::fs::write(dir.path().join("seeds.json.sig"), signature).unwrap();
        addrs(path.to_str().unwrap(), &options).await
    };

    let signature = sign(&canonical);
    let wrapped = format!("{}\r\n{}\r\n", &signature[..76], &signature[76..]);
    for signature in
        [&signature, &wrapped, &sign(&canonical.replace('ü', "\\u00fc")), &format!("{}\n{signature}", sign(""))]
    {
        assert_eq!(check(&written, signature).await.unwrap(), ["/ip6/::1/udp/3/quic-v1"]);
    }
    assert_refused(check(&written.replace(":3", ":4"), &signature).await, "signature does not match");
    assert_refused(check(&written.replace("\\u00fc", "u"), &signature).await, "signature does not match");
    assert_refused(check(&written, "").await, "not 64 bytes");

    std::fs::write(dir.path().join("key"), SECRET).unwrap();
    let key = SigningKey::read(&dir.path().join("key")).unwrap();
    assert_eq!(sign_document("seeds.json", written.as_bytes(), &key, now).unwrap().signature.trim(), signature);
    let expired = to_document(&[], 1337, now - 2, Duration::from_secs(1));
    assert_refused(sign_document("seeds.json", expired.as_bytes(), &key, now), "expired");
}

#[test]
fn keys_are_read_in_any_usual_form() {
    let (dir, bytes) = (tempfile::tempdir().unwrap(), hex::decode(PUBLIC).unwrap());
    let path = dir.path().join("key");
    let pem = "-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEA11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=\n-----END PUBLIC KEY-----\n";
    for text in [
        PUBLIC,
        &format!("0x{}", PUBLIC.to_uppercase()),
        &BASE64_STANDARD.encode(&bytes),
        &BASE64_URL_SAFE_NO_PAD.encode(&bytes),
        pem,
    ] {
        std::fs::write(&path, format!("\u{feff}{text}\r\n")).unwrap();
        for given in [text, path.to_str().unwrap()] {
            assert_eq!(given.parse::<SeedsKey>().unwrap().to_string(), format!("0x{PUBLIC}"));
        }
    }
    assert_refused(PUBLIC[2..].parse::<SeedsKey>(), "not an Ed25519 public key");

    let key = SigningKey::generate();
    std::fs::write(&path, key.to_pem()).unwrap();
    assert_eq!(SigningKey::read(&path).unwrap().public_key(), key.public_key());
    assert_refused(path.to_str().unwrap().parse::<SeedsKey>(), "not an Ed25519 public key");
}
