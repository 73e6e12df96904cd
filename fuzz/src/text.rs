//! What people type and paste: addresses, amounts, hashes, URLs, ids, pairing codes, and the numbers in JSON.
//!
//! Each is given to every parser. What is accepted reads back from its written form, and a refusal is one plain line.

use animesh_guard::files::json::{decode, encode_checked};
use animesh_guard::json::{array_items, check_numbers};
use animesh_seeds::SeedSource;
use animesh_wire::{Address, Amount, Hash, NodeId, PeerAddr};
use serde_json::Value;

use crate::check::{holds_at_most, is_one_line, reads_back};
use crate::input::Input;
use crate::samples::{hash, vectors};

pub fn run(input: &mut Input) {
    let decoded = holds_at_most(1024 + 8 * input.0.len(), || animesh_guard::decode_text(input.0));
    let text = &decoded.map_err(is_one_line).unwrap_or_else(|()| String::from_utf8_lossy(input.0).into());
    reads_back::<Address>(text);
    reads_back::<Amount>(text);
    reads_back::<Hash>(text);
    reads_back::<NodeId>(text);
    reads_back::<PeerAddr>(text);
    reads_back::<animesh_mailbox::Code>(text);
    reads_back::<animesh_mailbox::MailboxUrl>(text);
    reads_back::<animesh_moltcomm::Addr>(text);
    reads_back::<animesh_moltcomm::Id>(text);
    reads_back::<animesh_mxp::Url>(text);
    reads_back::<animesh_seeds::BanTarget>(text);
    reads_back::<animesh_wish::Url>(text);
    // A file is written as its bare path, which may look like another kind of source.
    if !matches!(text.parse(), Ok(SeedSource::File(_))) {
        reads_back::<SeedSource>(text);
    }

    json(text);
    stored(input.0, text);

    // No mutation keeps an address's checksum, so these are made.
    let (address, amount) = (Address(std::array::from_fn(|_| input.byte())), Amount(input.number()));
    assert_eq!(address.to_string().to_uppercase().parse(), Ok(address));
    assert_eq!(format!("{amount} ANM").parse(), Ok(amount));
}

/// A batch is split as a parser splits it, and an integer that passes is written back as it was.
fn json(text: &str) {
    let (checked, items) = (check_numbers(text.as_bytes()).map_err(is_one_line), array_items(text.as_bytes()));
    let items = Vec::from_iter(items.map(|item| serde_json::from_slice::<Value>(item).ok()));
    match serde_json::from_str(text) {
        Ok(Value::Array(parsed)) => assert_eq!(items, Vec::from_iter(parsed.into_iter().map(Some))),
        Ok(Value::Number(number)) if text.bytes().all(|byte| byte.is_ascii_digit()) => {
            assert_eq!(checked.is_ok(), number.to_string() == text);
        }
        _ => {}
    }
}

/// Any bytes may be a file of ours, and any text reads back from one that has a checksum.
fn stored(bytes: &[u8], text: &str) {
    _ = decode::<Value>(bytes, 1);
    let file = encode_checked(&serde_json::json!({"version": 1, "text": text}));
    assert_eq!(decode::<Value>(&file, 1).unwrap()["text"], text);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (address, id) = (Address::ZERO.to_string(), vectors("moltcomm")["keys"]["a"]["node_id"].clone());
    let (pinned, hash) = (format!("/dns6/a.example/tcp/443/tls/ws/p2p/{}", hash(1)), hash(1).to_string());
    let texts = [
        &address,
        &pinned,
        &hash,
        id.as_str().unwrap(),
        "18446744073.709551615 ANM",
        "/ip4/192.0.2.1/udp/30334/quic-v1/alpn/animica/1",
        "/ip6/::ffff:192.0.2.1/tcp/1/wss",
        "[2001:db8::1]:30334, a.example:1",
        "192.0.2.0/24",
        "18446744073709551615",
        r#"[0.10000000000000001, {"a\"": [-1e-9, "],"]}, null]"#,
        "7-brave-otter",
        "wss://a.example:4000/v1",
        "relay://[::1]:9001/",
        "mxp://a.example:9000/agent",
        "dns://[::1]:53/seeds.example",
        "https://a.example/seeds.json",
        "wish://bob-0a1b2c3d@rdv:a.example:7779/",
    ];
    texts.map(Vec::from).into_iter().chain([b"\xff\xfe1\0.\x005\0".to_vec()]).collect()
}
