//! What callers and services say: requests, answers, paths, agent cards, and the names in a file transfer.
//!
//! Only a caller's own signature proves it, a path stays under the exposed one, and a file stays in its folder.

use std::path::{Component, Path};

use animesh_host::services::{read_answer, read_request, request};
use animesh_tunnel::a2a::rewrite_card;
use animesh_tunnel::files::Manifest;
use animesh_tunnel::target::{Address, HttpUrl};
use animesh_wire::NodeId;

use crate::cards::AGENT;
use crate::check::is_one_line;
use crate::document;
use crate::input::Input;

const NODES: [NodeId; 2] = [NodeId([1; 32]), NodeId([2; 32])];

pub fn run(input: &mut Input) {
    let kind = input.below(6);
    let bytes = if kind == 0 { document::cbor(input) } else { input.0.to_vec() };
    let text = String::from_utf8_lossy(&bytes);
    match kind {
        0 => {
            if let Ok((caller, to, _)) = read_request(&bytes, NODES).map_err(is_one_line) {
                assert_eq!((caller.ids(), to), (AGENT.card().ids(), AGENT.card().identity()));
            }
        }
        1 => read_answer(&bytes).iter().flatten().flat_map(|info| info.labels()).for_each(|label| {
            assert!(!label.contains(char::is_control));
        }),
        2 => {
            if let Ok(url) = HttpUrl::parse(&text) {
                assert_eq!(HttpUrl::parse(&url.to_string()).unwrap().to_string(), url.to_string());
            }
            if let Ok(address) = Address::parse(&text) {
                assert_eq!(Address::parse(&address.to_string()), Ok(address));
            }
        }
        3 => {
            if let Some(path) = HttpUrl::parse("1/api").unwrap().resolve(&text) {
                let plain = path.to_ascii_lowercase().replace("%2e", ".").replace("%2f", "/");
                assert!(Path::new(&plain).starts_with("/api") && !plain.split('/').any(|segment| segment == ".."));
            }
        }
        4 => {
            if let Ok(mut card) = serde_json::from_slice(&bytes)
                && rewrite_card(&mut card, &Address::parse("9000").unwrap(), "localhost:7")
            {
                assert!(card.get("signatures").is_none() && card["url"] != "http://127.0.0.1:9000");
            }
        }
        _ => {
            for path in
                Manifest::read(&mut &bytes[..]).map_err(is_one_line).iter().flat_map(|it| it.paths(Path::new("in")))
            {
                assert!(path.starts_with("in") && path.components().all(|part| matches!(part, Component::Normal(_))));
            }
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts: [&[u8]; 5] = [
        br#"[{"name": "api", "kind": "a2a", "skills": [{"id": "sum", "name": "Sum", "tags": ["maths"]}]}]"#,
        b"http://[::1]:8000/a%20b",
        b"/api/./%2e/.%2F;a",
        br#"{"url": "http://127.0.0.1:9000", "supportedInterfaces": [{"url": "localhost:1"}], "signatures": []}"#,
        b"\0\0\0\x02\0\x01\xed\0\0\0\0\0\0\0\0\0\x01a\x01\x01\xa4\0\0\0\0\0\0\0\x05\0\x05a/..b",
    ];
    let request = document::unedited(&[0], request(&AGENT, NODES, AGENT.card().identity(), Some("api")));
    texts.iter().zip(1..).map(|(text, kind)| [&[kind], *text].concat()).chain([request]).collect()
}
