//! Telling a damaged key from somebody else's file, such as `notes.json`, that has a name which an account could have.

use animesh_wire::parse_hex;
use zeroize::Zeroizing;

/// How every key file starts.
const START: &str = r#"{"version":"#;
/// The fields by which a key file is known. A flipped bit spoils one, and a cut leaves the first.
const FIELDS: [&str; 4] = ["algorithm", "address", "secret", "encrypted"];

/// Whether `content`, which is no sound key, was one. What is empty or binary counts as one, as a crash may leave it.
pub(crate) fn was_a_key(content: &[u8]) -> bool {
    let text = Zeroizing::new(animesh_guard::decode_lossy(content));
    // Notes in another encoding are text too, unlike what has NULs of its own.
    let text = if content.contains(&0) { text } else { Zeroizing::new(text.replace('\0', "?")) };
    let text = text.trim();
    let fields = FIELDS.iter().filter(|field| text.contains(&format!("\"{field}\""))).count();
    match serde_json::from_str::<std::collections::BTreeMap<String, serde::de::IgnoredAny>>(text) {
        Ok(object) => {
            let has = |field: &str| object.contains_key(field);
            let only_a_version = has("version") && object.len() == 1;
            let is_of_any_version = has("version") && has("address") && text.contains("\"anim1");
            only_a_version
                || is_of_any_version
                || FIELDS.into_iter().chain(["version"]).filter(|field| has(field)).count() >= 3
        }
        Err(_) => {
            let is_binary = text.chars().any(|c| c.is_control() && !c.is_whitespace());
            let is_seed = parse_hex(text).map(Zeroizing::new).is_ok();
            START.starts_with(text) || text.starts_with(START) || fields >= 2 || is_binary || is_seed
        }
    }
}

#[test]
fn no_flipped_bit_and_no_cut_makes_a_key_look_foreign() {
    use crate::format::{self, Key};
    let sound = format::encode(&"alice".parse().unwrap(), &Key::Plain(animesh_chain::dev_key(0)));
    for bit in 0..8 * sound.len() {
        let mut flipped = sound.to_vec();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(was_a_key(&flipped) && was_a_key(&sound[..bit / 8]), "bit {bit}");
    }
    assert!(was_a_key(br#"{"version":3,"name":"cold","address":"anim1x","box":"00"}"#));
    assert!(!was_a_key(b"{\"todo\": \"caf\xe9\"}"));
    for foreign in ["{}", "[1]", "buy milk", r#"{"version":1,"todo":[]}"#, r#"{"name":"Ann","address":"1 High St"}"#] {
        assert!(!was_a_key(foreign.as_bytes()), "{foreign}");
    }
}
