//! A client's command, read outside the server's lock. Whatever comes, there is an `orig` to send back.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value};

use crate::is_nameplate;
use crate::limits::{MAX_COMMAND_VALUES, MAX_NAME, MAX_NAMEPLATE};

/// How much of a message that is not JSON is quoted back.
const QUOTED_BYTES: usize = 1024;
/// How much of a command that is refused unread is searched for keys to quote back.
pub(super) const KEPT_BYTES: usize = 32 << 10;

/// The text of an `error`.
pub(super) type Refusal = Cow<'static, str>;

pub(super) struct Command {
    /// All of it, or as much as could be read.
    pub(super) orig: Value,
    /// Why it cannot be carried out, whatever the server's state.
    pub(super) error: Option<&'static str>,
}

impl Command {
    /// Reads `bytes`, which are only the start of the command if there is a `refusal`.
    pub(super) fn parse(bytes: &[u8], refusal: Option<&'static str>) -> Self {
        let mut marks = bytes.iter().enumerate().filter(|(_, byte)| matches!(byte, b',' | b'[' | b'{'));
        let (bytes, refusal) = match marks.nth(MAX_COMMAND_VALUES) {
            Some((end, _)) => (&bytes[..end], refusal.or(Some("the command holds too many values"))),
            None => (bytes, refusal),
        };
        let (orig, error) = match serde_json::from_slice::<Value>(bytes) {
            Ok(orig) if !orig.is_object() => (orig, Some("a command must be a JSON object")),
            Ok(orig) if orig.get("type").is_none() => (orig, Some("missing 'type'")),
            // Its `id` and `ping` are sent back.
            Ok(orig) if animesh_guard::json::check_numbers(bytes).is_err() => {
                (orig, Some("a number fits neither a 64-bit integer nor a double"))
            }
            Ok(orig) => (orig, None),
            Err(_) if refusal.is_some() => {
                let mut keys = Map::new();
                _ = serde_json::Deserializer::from_slice(bytes).deserialize_map(FirstKeys(&mut keys));
                (keys.into(), None)
            }
            Err(_) => {
                let start = String::from_utf8_lossy(&bytes[..bytes.len().min(QUOTED_BYTES)]);
                (start.into(), Some("a command must be JSON in UTF-8"))
            }
        };
        Self { orig, error: refusal.or(error) }
    }

    /// The text under `key`, if there is any.
    pub(super) fn optional(&self, key: &str) -> Result<Option<&str>, Refusal> {
        match &self.orig[key] {
            Value::Null => Ok(None),
            Value::String(text) if text.len() <= MAX_NAME => Ok(Some(text)),
            _ => Err(format!("'{key}' must be a string of at most {MAX_NAME} bytes").into()),
        }
    }

    pub(super) fn required(&self, key: &str) -> Result<&str, Refusal> {
        let kind = self.orig["type"].as_str().unwrap_or_default();
        self.optional(key)?.ok_or_else(|| format!("{kind} requires '{key}'").into())
    }

    pub(super) fn nameplate(&self) -> Result<&str, Refusal> {
        Some(self.required("nameplate")?)
            .filter(|text| is_nameplate(text))
            .ok_or_else(|| format!("a nameplate must be 1 to {MAX_NAMEPLATE} digits").into())
    }

    pub(super) fn body(&self) -> Result<&str, Refusal> {
        let body = self.orig.get("body").ok_or("missing 'body'")?.as_str();
        let is_hex = |text: &&str| text.len().is_multiple_of(2) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        Ok(body.filter(is_hex).ok_or("'body' must be a string of hex")?)
    }
}

/// Keeps the entries of an object that come before the place where it was cut off.
struct FirstKeys<'a>(&'a mut Map<String, Value>);

impl<'de> Visitor<'de> for FirstKeys<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some((key, value)) = map.next_entry()? {
            self.0.insert(key, value);
        }
        Ok(())
    }
}
