//! CBOR and JSON documents, edited as trees. Changing bytes rarely leaves a document whole; this always does.

use ciborium::Value;

use crate::input::{Input, record};

/// What [`cbor`] and [`json`] read back as `content`, after the choices in `lead`.
pub fn unedited(lead: &[u8], content: impl AsRef<[u8]>) -> Vec<u8> {
    [record(lead, [0; 12]), record(&[], content)].concat()
}

/// Reads a record of edits and a record to apply them to. One that is no CBOR stays as it is.
pub fn cbor(input: &mut Input) -> Vec<u8> {
    edited(input, |bytes| ciborium::from_reader(bytes).ok(), |tree| Some(to_cbor(tree)))
}

/// Like [`cbor`].
pub fn json(input: &mut Input) -> Vec<u8> {
    edited(input, |bytes| serde_json::from_slice(bytes).ok(), |tree| serde_json::to_vec(tree).ok())
}

pub fn to_cbor(tree: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(tree, &mut bytes).expect("a Vec takes any bytes");
    bytes
}

fn edited(input: &mut Input, read: fn(&[u8]) -> Option<Value>, write: fn(&Value) -> Option<Vec<u8>>) -> Vec<u8> {
    let (mut edits, bytes) = (Input(input.record()), input.record());
    let mut apply = || {
        let count = edits.below(4);
        let mut tree = (count > 0).then(|| read(bytes))??;
        (0..count).for_each(|_| edit(&mut tree, &mut edits));
        write(&tree)
    };
    apply().unwrap_or_else(|| bytes.to_vec())
}

/// Changes one value, at any depth.
pub fn edit(tree: &mut Value, input: &mut Input) {
    let place = input.below(size(tree));
    let Some(value) = nth(tree, &mut { place }) else { return };
    let is_small = size(value) < 16;
    match (input.below(12), value) {
        (0 | 1, Value::Map(entries)) if !entries.is_empty() => drop(entries.remove(input.below(entries.len()))),
        (2, Value::Map(entries)) if !entries.is_empty() => entries.push(input.pick(entries)),
        (3, Value::Map(entries)) => entries.reverse(),
        (0, Value::Array(items)) => items.truncate(input.below(items.len())),
        (1..=3, Value::Array(items)) if is_small => {
            *items = items.iter().cycle().take(input.pick(&[2, 9, 17, 65, 257, 513])).cloned().collect();
        }
        (0, Value::Bytes(bytes)) => bytes.truncate(input.below(bytes.len())),
        (1..=3, Value::Bytes(bytes)) => bytes.resize(input.pick(&[1, 32, 33, 1024, 20_000]), input.byte()),
        (0, Value::Text(text)) => text.truncate(text.floor_char_boundary(input.below(text.len()))),
        (1, Value::Text(text)) => text.push(input.pick(&['\n', '\0', '\u{1b}', '"', ' ', 'é', 'İ', '\u{202e}', '🙂'])),
        (2 | 3, Value::Text(text)) if text.len() < 64 => *text = text.repeat(input.pick(&[2, 8, 65, 300])),
        (..=5, value) => *value = input.number().into(),
        (6, value) => *value = (-1 - i128::from(input.number())).into(),
        (7, value) => *value = input.pick(&[0.5, -0.0, 1e19, f64::MAX, f64::NAN]).into(),
        (8, value) => *value = String::from_utf8_lossy(input.bytes(16)).as_ref().into(),
        (9, value) => (0..input.pick(&[1, 31, 40])).for_each(|_| {
            *value = Value::Array(vec![std::mem::replace(value, Value::Null)]);
        }),
        (_, value) => *value = input.pick(&[Value::Null, true.into(), Value::Array(vec![]), Value::Map(vec![])]),
    }
}

fn size(tree: &Value) -> usize {
    1 + match tree {
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Map(entries) => entries.iter().map(|(_, value)| size(value)).sum(),
        _ => 0,
    }
}

fn nth<'a>(tree: &'a mut Value, place: &mut usize) -> Option<&'a mut Value> {
    let Some(further) = place.checked_sub(1) else { return Some(tree) };
    *place = further;
    match tree {
        Value::Array(items) => items.iter_mut().find_map(|item| nth(item, place)),
        Value::Map(entries) => entries.iter_mut().find_map(|(_, value)| nth(value, place)),
        _ => None,
    }
}

/// `json` after one [`edit`].
pub fn edited_json(json: &serde_json::Value, input: &mut Input) -> serde_json::Value {
    let mut tree = Value::serialized(json).expect("CBOR holds any JSON");
    edit(&mut tree, input);
    serde_json::to_value(tree).unwrap_or_default()
}
