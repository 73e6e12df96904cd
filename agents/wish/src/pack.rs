//! MessagePack to JSON values and back, within bounds on depth and memory.
//!
//! JSON has no bytes, so `bin` is read as `0x` hex. The two fields that the protocol defines as bytes, a document
//! reference's `hash` and a blocklist's `fp`, are written as bytes again.

use rmp::Marker;
use rmpv::ValueRef;
use serde_json::{Map, Value};

use crate::limits::{MAX_DEPTH, MAX_VALUES};

/// Finds where a value ends while its bytes arrive, looking at each only once.
#[derive(Debug)]
pub(crate) struct Extent {
    at: usize,
    awaited: u64,
    weight: u64,
}

impl Default for Extent {
    fn default() -> Self {
        Self { at: 0, awaited: 1, weight: 0 }
    }
}

impl Extent {
    /// The length of the value at the start of `bytes`, once all of it is there. Each call may only add bytes.
    pub(crate) fn scan(&mut self, bytes: &[u8]) -> Result<Option<usize>, &'static str> {
        use Marker::*;
        while self.awaited > 0 {
            let Some(marker) = bytes.get(self.at).map(|&byte| Marker::from_u8(byte)) else { return Ok(None) };
            let width = match marker {
                U8 | I8 | Str8 | Bin8 => 1,
                U16 | I16 | Str16 | Bin16 | Array16 | Map16 => 2,
                U32 | I32 | F32 | Str32 | Bin32 | Array32 | Map32 => 4,
                U64 | I64 | F64 => 8,
                FixPos(_) | FixNeg(_) | FixStr(_) | FixArray(_) | FixMap(_) | Null | True | False => 0,
                _ => return Err("it holds a MessagePack extension or a reserved byte"),
            };
            let Some(field) = bytes.get(self.at + 1..self.at + 1 + width) else { return Ok(None) };
            let number = field.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
            let (skip, inside, weight) = match marker {
                FixStr(length) => (length.into(), 0, 1),
                Str8 | Str16 | Str32 | Bin8 | Bin16 | Bin32 => (number, 0, 1),
                FixArray(length) => (0, length.into(), 1),
                Array16 | Array32 => (0, number, 1),
                FixMap(length) => (0, 2 * u64::from(length), 16),
                Map16 | Map32 => (0, 2 * number, 16),
                _ => (0, 0, 1),
            };
            self.at = (self.at + 1 + width).saturating_add(skip as usize);
            self.awaited = self.awaited - 1 + inside;
            self.weight += weight;
            if self.weight + self.awaited > MAX_VALUES {
                return Err("it holds too many values");
            }
        }
        Ok((self.at <= bytes.len()).then_some(self.at))
    }

    /// The least that the value's length can be.
    pub(crate) fn at_least(&self) -> usize {
        self.at
    }
}

/// Decodes exactly one value.
pub(crate) fn decode(mut bytes: &[u8]) -> Result<Value, &'static str> {
    if Extent::default().scan(bytes)? != Some(bytes.len()) {
        return Err("it is not exactly one MessagePack value");
    }
    // The decoder counts two for each level, and up to three for a leaf.
    let value = rmpv::decode::read_value_ref_with_max_depth(&mut bytes, 2 * MAX_DEPTH + 3);
    to_json(value.map_err(|_| "it is nested too deeply")?)
}

fn to_json(value: ValueRef<'_>) -> Result<Value, &'static str> {
    Ok(match value {
        ValueRef::Nil | ValueRef::Ext(..) => Value::Null,
        ValueRef::Boolean(truth) => truth.into(),
        ValueRef::Integer(number) => number.as_u64().map_or_else(|| number.as_i64().into(), Value::from),
        ValueRef::F32(number) => number.into(),
        ValueRef::F64(number) => number.into(),
        ValueRef::String(text) => text.as_str().ok_or("it holds a string that is not UTF-8")?.into(),
        ValueRef::Binary(bytes) => to_hex(bytes).into(),
        ValueRef::Array(items) => Value::Array(items.into_iter().map(to_json).collect::<Result<_, _>>()?),
        ValueRef::Map(entries) => {
            let entry = |(key, value)| match to_json(key)? {
                Value::String(key) => Ok((key, to_json(value)?)),
                key @ (Value::Number(_) | Value::Bool(_)) => Ok((key.to_string(), to_json(value)?)),
                _ => Err("it holds a map whose key is neither text nor a number"),
            };
            Value::Object(entries.into_iter().map(entry).collect::<Result<_, _>>()?)
        }
    })
}

/// How fields of bytes are written.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Bytes {
    Bin,
    /// As arrays of numbers, for wishp.
    Numbers,
}

pub(crate) fn encode(value: &Value, bytes: Bytes) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out, value, bytes);
    out
}

fn write(out: &mut Vec<u8>, value: &Value, bytes: Bytes) {
    // Writing to memory cannot fail.
    let leaf = match value {
        Value::Null => ValueRef::Nil,
        Value::Bool(truth) => ValueRef::Boolean(*truth),
        Value::String(text) => ValueRef::from(text.as_str()),
        Value::Number(number) => (number.as_u64().map(ValueRef::from).or(number.as_i64().map(ValueRef::from)))
            .unwrap_or(ValueRef::F64(number.as_f64().unwrap_or_default())),
        Value::Array(items) => {
            _ = rmp::encode::write_array_len(out, items.len() as u32);
            return items.iter().for_each(|item| write(out, item, bytes));
        }
        Value::Object(map) => {
            _ = rmp::encode::write_map_len(out, map.len() as u32);
            for (key, value) in map {
                _ = rmp::encode::write_str(out, key);
                match (is_digest(map, key).then(|| bytes32(value)).flatten(), bytes) {
                    (Some(digest), Bytes::Bin) => _ = rmp::encode::write_bin(out, &digest),
                    (Some(digest), Bytes::Numbers) => write(out, &digest[..].into(), bytes),
                    (None, _) => write(out, value, bytes),
                }
            }
            return;
        }
    };
    _ = rmpv::encode::write_value_ref(out, &leaf);
}

fn is_digest(map: &Map<String, Value>, key: &str) -> bool {
    match key {
        "hash" => map.get("type").is_some_and(|kind| kind == "doc"),
        "fp" => map.contains_key("id") && map.contains_key("r"),
        _ => false,
    }
}

pub(crate) fn to_hex(bytes: &[u8]) -> String {
    format!("0x{}", hex::encode(bytes))
}

/// 32 bytes that came as `bin`, as hex or as an array of numbers.
pub(crate) fn bytes32(value: &Value) -> Option<[u8; 32]> {
    let bytes = match value {
        Value::String(text) => hex::decode(text.strip_prefix("0x")?).ok()?,
        Value::Array(items) => items.iter().map(|item| item.as_u64()?.try_into().ok()).collect::<Option<_>>()?,
        _ => return None,
    };
    bytes.try_into().ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_value_is_whole_only_at_its_last_byte() {
        let value = json!([1, -40_000, 1.5, u64::MAX, "é".repeat(200), {"a": [null, true], "b": {}}, vec![0; 20]]);
        let (bytes, mut extent) = (encode(&value, Bytes::Bin), Extent::default());
        assert!((0..bytes.len()).all(|end| extent.scan(&bytes[..end]) == Ok(None) && decode(&bytes[..end]).is_err()));
        assert_eq!(extent.scan(&bytes), Ok(Some(bytes.len())));
        assert_eq!(decode(&bytes), Ok(value));
    }

    #[test]
    fn depth_and_breadth_are_bounded() {
        let nested = |depth| [vec![0x91; depth], vec![0xa1, b'x']].concat();
        assert!(decode(&nested(MAX_DEPTH)).is_ok());
        assert_eq!(decode(&nested(MAX_DEPTH + 2)), Err("it is nested too deeply"));
        assert_eq!(decode(&nested(100_000)), Err("it is nested too deeply"));
        assert_eq!(decode(&[0xdd, 0xff, 0xff, 0xff, 0xff]), Err("it holds too many values"));
    }

    #[test]
    fn a_reference_s_hash_is_bytes_on_the_wire_and_hex_in_json() {
        let reference = json!({"type": "doc", "hash": to_hex(&[7; 32])});
        let bytes = encode(&reference, Bytes::Bin);
        assert!(bytes.windows(3).any(|start| start == [0xc4, 32, 7]));
        assert_eq!(decode(&bytes), Ok(reference.clone()));
        assert_eq!(decode(&encode(&reference, Bytes::Numbers)).unwrap()["hash"], json!(vec![7; 32]));
    }
}
