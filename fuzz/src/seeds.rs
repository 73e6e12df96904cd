//! Lists of seeds, seed documents with their signatures, and TXT records.
//!
//! A document that we sign is read under our key and no other. Seeds that are read come back the same from each of
//! the three forms in which we write them.

use std::sync::LazyLock;
use std::time::Duration;

use animesh_seeds::fuzzing::{read, read_txt};
use animesh_seeds::{Seed, SigningKey, sign_document, to_document, to_list, to_zone};

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::{Input, record};
use crate::samples::{NOW_MS, node};

const NOW: u64 = NOW_MS / 1000;
const DAY: Duration = Duration::from_secs(86_400);

static KEYS: LazyLock<[SigningKey; 2]> = LazyLock::new(|| [SigningKey::generate(), SigningKey::generate()]);

pub fn run(input: &mut Input) {
    let bytes = document::json(input);
    if let Some(Ok(seed)) = read_txt(&String::from_utf8_lossy(&bytes)).map(|read| read.map_err(is_one_line)) {
        written(&[seed]);
    }
    let seeds = holds_at_most((16 << 10) + 256 * bytes.len(), || read(&bytes, None, NOW));
    let Ok(seeds) = seeds.map_err(is_one_line) else { return };
    written(&seeds);
    if let Ok(signed) = sign_document("seeds.json", &bytes, &KEYS[0], NOW) {
        let under = |signature: &str, key: &SigningKey| {
            read(&bytes, Some((signature, key.public_key())), NOW).map_err(is_one_line)
        };
        assert_eq!(under(&signed.signature, &KEYS[0]), Ok(seeds));
        assert!(under(&signed.signature, &KEYS[1]).is_err());
        assert!(under(&String::from_utf8_lossy(input.record()), &KEYS[0]).is_err());
    }
}

fn written(seeds: &[Seed]) {
    let addrs = |seeds: &[Seed]| Vec::from_iter(seeds.iter().map(|seed| seed.addr.clone()));
    for text in [to_list(seeds), to_document(seeds, 1, NOW, DAY)] {
        assert_eq!(addrs(&read(text.as_bytes(), None, NOW).unwrap()), addrs(seeds));
    }
    for (seed, line) in seeds.iter().zip(to_zone(seeds, "seeds").lines()) {
        let strings: String = line.split('"').skip(1).step_by(2).collect();
        assert_eq!(read_txt(&strings), Some(Ok(seed.clone())));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let addr = format!("/dns4/a.example/udp/30334/quic-v1/p2p/{}", node(1)).parse().unwrap();
    let document = to_document(&[Seed { addr, asn: Some(64_496), weight: Some(3), priority: None }], 1, NOW, DAY);
    let loose = format!(
        "```json\n// A note\n{{\"version\": \"1\", \"network\": \"Animica:1\", \"generatedAt\": {NOW}, \
         \"expiresAt\": {}, \"é\": 0, \"entries\": [{{\"addrs\": \"a.example:1\", \"asn\": \"AS1\"}}]}}\n```",
        NOW_MS + 1000
    );
    let texts = [
        &document,
        &loose,
        "# Seeds\n- 192.0.2.1:30334, \"/ip6/2001:db8::1/tcp/1/ws\"\r\n[[2001:db8::2]:1]; a.example:2 # two\n",
        "ma=/ip4/192.0.2.1/tcp/30333,asn=AS64496;w=5",
    ];
    texts.map(|text| [document::unedited(&[], text), record(&[], "A".repeat(86) + "==")].concat()).into()
}
