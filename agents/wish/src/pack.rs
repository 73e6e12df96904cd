//! MessagePack to JSON values and back, within bounds on depth and memory.
//!
//! JSON has no bytes, so `bin` is read as `0x` hex. The two fields that the protocol defines as bytes, a document
//! reference's `hash` and a blocklist's `fp`, are written as bytes again. Nor has JSON a NaN or an infinity, and
//! those are refused.

use std::io::Write;

use animesh_wire::to_hex;
use rmp::{Marker, encode};
use serde::Serialize;
use serde_json::{Map, Number, Value};

use crate::limits::{MAX_DEPTH, MAX_UNPACKED_GIFT};

/// The memory that a value takes, and what a text takes beyond its bytes.
const VALUE: u64 = size_of::<Value>() as u64;
const TEXT: u64 = 32;
const TOO_HEAVY: &str = "it holds too many values";

/// A map of a message.
pub type Payload = serde_json::Map<String, Value>;

/// The map of `value`, without its nulls.
pub(crate) fn payload(value: impl Serialize) -> Payload {
    let Ok(Value::Object(mut map)) = serde_json::to_value(value) else { return Payload::new() };
    map.retain(|_, value| !value.is_null());
    map
}

/// The memory of a map. It is a tree of nodes that have room for eleven entries, and may be half empty.
fn map_weight(entries: u64) -> u64 {
    const NODE: u64 = 640;
    match entries {
        0 => 0,
        1..=11 => NODE,
        _ => NODE + entries * NODE / 5,
    }
}

/// The start of a value.
struct Head {
    marker: Marker,
    /// The bytes that follow the marker, as one number.
    field: u64,
    length: usize,
    /// The bytes of its text, or the values inside it.
    text: u64,
    inside: u64,
}

impl Head {
    fn read(bytes: &[u8]) -> Result<Option<Self>, &'static str> {
        use Marker::*;
        let Some(marker) = bytes.first().map(|&byte| Marker::from_u8(byte)) else { return Ok(None) };
        let length = 1 + match marker {
            U8 | I8 | Str8 | Bin8 => 1,
            U16 | I16 | Str16 | Bin16 | Array16 | Map16 => 2,
            U32 | I32 | F32 | Str32 | Bin32 | Array32 | Map32 => 4,
            U64 | I64 | F64 => 8,
            FixPos(_) | FixNeg(_) | FixStr(_) | FixArray(_) | FixMap(_) | Null | True | False => 0,
            _ => return Err("it holds a MessagePack extension or a reserved byte"),
        };
        let Some(field) = bytes.get(1..length) else { return Ok(None) };
        let field = field.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let (text, inside) = match marker {
            FixStr(length) => (length.into(), 0),
            Str8 | Str16 | Str32 | Bin8 | Bin16 | Bin32 => (field, 0),
            FixArray(length) => (0, length.into()),
            Array16 | Array32 => (0, field),
            FixMap(length) => (0, 2 * u64::from(length)),
            Map16 | Map32 => (0, 2 * field),
            _ => (0, 0),
        };
        Ok(Some(Self { marker, field, length, text, inside }))
    }

    /// The memory that it takes to hold, with the places of the values inside it but without the bytes of its text.
    fn weight(&self) -> u64 {
        match self.marker {
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => map_weight(self.inside / 2),
            _ => self.inside * VALUE + if self.text > 0 { TEXT } else { 0 },
        }
    }
}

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
        while self.awaited > 0 {
            let Some(head) = Head::read(bytes.get(self.at..).unwrap_or_default())? else { return Ok(None) };
            self.at = (self.at + head.length).saturating_add(head.text as usize);
            self.awaited = self.awaited - 1 + head.inside;
            self.weight += head.weight();
            if self.weight > MAX_UNPACKED_GIFT as u64 {
                return Err(TOO_HEAVY);
            }
        }
        Ok((self.at <= bytes.len()).then_some(self.at))
    }

    /// The least that the value's length can be.
    pub(crate) fn at_least(&self) -> usize {
        self.at
    }
}

/// About how much memory `map` takes.
pub(crate) fn weight(map: &Map<String, Value>) -> usize {
    fn of(value: &Value) -> usize {
        match value {
            Value::String(text) => TEXT as usize + text.len(),
            Value::Array(items) => items.iter().map(|item| VALUE as usize + of(item)).sum(),
            Value::Object(map) => weight(map),
            _ => 0,
        }
    }
    map.iter()
        .fold(map_weight(map.len() as u64) as usize, |sum, (key, value)| sum + TEXT as usize + key.len() + of(value))
}

/// Decodes exactly one value.
pub(crate) fn decode(bytes: &[u8]) -> Result<Value, &'static str> {
    decode_within(bytes, MAX_UNPACKED_GIFT)
}

/// The same, unless its structure would take more than `memory` bytes, which is found out before any is taken.
pub(crate) fn decode_within(mut bytes: &[u8], memory: usize) -> Result<Value, &'static str> {
    let mut extent = Extent::default();
    if extent.scan(bytes)? != Some(bytes.len()) {
        return Err("it is not exactly one MessagePack value");
    }
    if extent.weight > memory as u64 { Err(TOO_HEAVY) } else { read(&mut bytes, 0) }
}

/// Takes a value, which is known to be whole, off the front of `bytes`.
fn read(bytes: &mut &[u8], depth: usize) -> Result<Value, &'static str> {
    use Marker::*;
    const CUT: &str = "it is cut short";
    let Head { marker, field, length, text, inside } = Head::read(bytes)?.ok_or(CUT)?;
    let text = &bytes.split_off(..length + text as usize).ok_or(CUT)?[length..];
    if inside > 0 && depth == MAX_DEPTH {
        return Err("it is nested too deeply");
    }
    Ok(match marker {
        True | False => (marker == True).into(),
        FixPos(number) => number.into(),
        FixNeg(number) => number.into(),
        U8 | U16 | U32 | U64 => field.into(),
        I8 => (field as i8).into(),
        I16 => (field as i16).into(),
        I32 => (field as i32).into(),
        I64 => (field as i64).into(),
        F32 => finite(f32::from_bits(field as u32).into())?,
        F64 => finite(f64::from_bits(field))?,
        FixStr(_) | Str8 | Str16 | Str32 => str::from_utf8(text).or(Err("it holds a string that is not UTF-8"))?.into(),
        Bin8 | Bin16 | Bin32 => to_hex(text).into(),
        FixArray(_) | Array16 | Array32 => {
            let mut items = Vec::with_capacity(inside as usize);
            for _ in 0..inside {
                items.push(read(bytes, depth + 1)?);
            }
            Value::Array(items)
        }
        FixMap(_) | Map16 | Map32 => {
            let mut map = Map::new();
            for _ in 0..inside / 2 {
                let key = match read(bytes, depth + 1)? {
                    Value::String(key) => key,
                    key @ (Value::Number(_) | Value::Bool(_)) => key.to_string(),
                    _ => return Err("it holds a map whose key is neither text nor a number"),
                };
                map.insert(key, read(bytes, depth + 1)?);
            }
            Value::Object(map)
        }
        _ => Value::Null,
    })
}

fn finite(number: f64) -> Result<Value, &'static str> {
    Number::from_f64(number).map(Value::Number).ok_or("it holds a NaN or an infinity, which JSON cannot carry")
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

/// Writes to memory, which cannot fail.
pub(crate) fn write(out: &mut impl Write, value: &Value, bytes: Bytes) {
    match value {
        Value::Null => _ = encode::write_nil(out),
        Value::Bool(truth) => _ = encode::write_bool(out, *truth),
        Value::String(text) => _ = encode::write_str(out, text),
        Value::Number(number) => match (number.as_u64(), number.as_i64()) {
            (Some(whole), _) => _ = encode::write_uint(out, whole),
            (_, Some(negative)) => _ = encode::write_sint(out, negative),
            _ => _ = encode::write_f64(out, number.as_f64().unwrap_or_default()),
        },
        Value::Array(items) => {
            _ = encode::write_array_len(out, items.len() as u32);
            items.iter().for_each(|item| write(out, item, bytes));
        }
        Value::Object(map) => {
            _ = encode::write_map_len(out, map.len() as u32);
            for (key, value) in map {
                _ = encode::write_str(out, key);
                match (is_digest(map, key).then(|| bytes32(value)).flatten(), bytes) {
                    (Some(digest), Bytes::Bin) => _ = encode::write_bin(out, &digest),
                    (Some(digest), Bytes::Numbers) => write(out, &digest[..].into(), bytes),
                    (None, _) => write(out, value, bytes),
                }
            }
        }
    }
}

fn is_digest(map: &Map<String, Value>, key: &str) -> bool {
    match key {
        "hash" => map.get("type").is_some_and(|kind| kind == "doc"),
        "fp" => map.contains_key("id") && map.contains_key("r"),
        _ => false,
    }
}

/// 32 bytes that came as `bin`, as hex or as an array of numbers.
pub(crate) fn bytes32(value: &Value) -> Option<[u8; 32]> {
    let bytes = match value {
        Value::String(text) if text.starts_with("0x") => hex::decode(text).ok()?,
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
    fn every_width_of_number_is_read() {
        let edges = (0..63).flat_map(|bits| [(1_i64 << bits) - 1, 1 << bits, -(1 << bits), -(1 << bits) - 1]);
        let numbers = json!([Vec::from_iter(edges), i64::MIN, u64::MAX, 0.1]);
        assert_eq!(decode(&encode(&numbers, Bytes::Bin)), Ok(numbers));
        assert_eq!(decode(b"\x82\x01\xca\x3f\xc0\0\0\xc3\xd0\x05"), Ok(json!({"1": 1.5, "true": 5})));
    }

    #[test]
    fn a_float_keeps_its_bits_or_is_refused() {
        for number in [-0.0, 5e-324, 0.9452706955539223, f64::MAX] {
            let back = decode(&encode(&number.into(), Bytes::Bin)).unwrap();
            assert_eq!(back.as_f64().map(f64::to_bits), Some(number.to_bits()));
        }
        for number in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
            let double = [&[0xcb][..], &number.to_be_bytes()].concat();
            let single = [&[0xca][..], &(number as f32).to_be_bytes()].concat();
            assert!([double, single].iter().all(|bytes| decode(bytes).is_err_and(|why| why.contains("NaN"))));
        }
    }

    #[test]
    fn depth_and_breadth_are_bounded() {
        let nested = |depth| [vec![0x91; depth], vec![0xa1, b'x']].concat();
        assert!(decode(&nested(MAX_DEPTH)).is_ok());
        assert_eq!(decode(&nested(MAX_DEPTH + 1)), Err("it is nested too deeply"));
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

    #[test]
    fn hex_has_exactly_one_prefix() {
        let read = |prefix: &str| bytes32(&json!(format!("{prefix}{}", "07".repeat(32))));
        assert_eq!(["0x", "", "0X", "0x0x"].map(read), [Some([7; 32]), None, None, None]);
    }
}
