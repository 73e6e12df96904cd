//! JSON seed documents and their detached signatures.
//!
//! What is signed is the canonical JSON: keys sorted, no white space, UTF-8. So a document may be reformatted, and
//! fields that we do not know are covered too.

use std::time::Duration;

use animesh_guard::{NotText, decode_lossy};
use animesh_wire::NodeId;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::key::decode_bytes;
use super::list::parse_addr;
use super::{Problem, Seed, SeedError, SeedsKey, SigningKey};
use crate::limits::{MAX_DOCUMENT_SKEW, MAX_SIGNATURES, MAX_SOURCE_SIZE, MAX_VALIDITY};
use crate::text::{printable, quote};

/// A number above this is Unix time in milliseconds: as seconds it would be after the year 5000.
const MILLISECONDS_FROM: i64 = 100_000_000_000;

/// A document of `seeds` for a chain, valid from `unix` seconds for `validity`, or [`MAX_VALIDITY`] if that is less.
pub fn to_document(seeds: &[Seed], chain_id: u64, unix: u64, validity: Duration) -> String {
    let entries = seeds.chunk_by(|a, b| a.addr.node_id.is_some() && a.addr.node_id == b.addr.node_id).map(|of_node| {
        let addrs: Vec<_> = of_node.iter().map(|seed| seed.addr.clone().pinned(None)).collect();
        let Seed { addr, asn, weight, .. } = &of_node[0];
        let fields =
            [("peerId", json!(addr.node_id)), ("addrs", json!(addrs)), ("asn", json!(asn)), ("weight", json!(weight))];
        fields.into_iter().filter(|(_, value)| !value.is_null()).collect::<Value>()
    });
    let time = |unix: u64| Timestamp::from_second(unix as i64).unwrap_or(Timestamp::MAX).to_string();
    let document = json!({
        "version": 1,
        "network": format!("animica:{chain_id}"),
        "generatedAt": time(unix),
        "expiresAt": time(unix.saturating_add(validity.min(MAX_VALIDITY).as_secs())),
        "entries": entries.collect::<Value>(),
    });
    format!("{document:#}\n")
}

/// What [`sign_document`] makes.
#[derive(Clone, Debug)]
pub struct SignedDocument {
    /// The content of the `.sig` file.
    pub signature: String,
    /// The addresses that it vouches for.
    pub seeds: Vec<Seed>,
}

/// Signs the document in `bytes`, which must be one that a node would accept at `unix` seconds. `name` is for errors.
pub fn sign_document(name: &str, bytes: &[u8], key: &SigningKey, unix: u64) -> Result<SignedDocument, SeedError> {
    let sign = || {
        if bytes.len() as u64 > MAX_SOURCE_SIZE {
            return Err(Problem::TooLarge);
        }
        let document = Document::parse(&super::read::uncommented(&decode_lossy(bytes)))?;
        let seeds = super::seed::deduplicated(document.seeds(None, unix)?)?;
        Ok(SignedDocument {
            signature: BASE64_STANDARD.encode(key.sign(document.canonical().as_bytes())) + "\n",
            seeds,
        })
    };
    sign().map_err(|problem| SeedError::new(name, problem))
}

pub(super) fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

pub(super) struct Document(Value);

impl Document {
    pub fn parse(text: &str) -> Result<Self, Problem> {
        NotText::check(text.lines())?;
        let mut value: Value = serde_json::from_str(text).map_err(|error| {
            let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
            Problem::Malformed(format!("{}, in {}", printable(&error.to_string()), quote(line.trim())))
        })?;
        value.sort_all_objects();
        Ok(Self(value))
    }

    fn canonical(&self) -> String {
        self.0.to_string()
    }

    /// Checks that one of `keys` made one of the signatures in `text`, which has one a line while a key is changed.
    pub fn verify(&self, text: &str, keys: &[SeedsKey]) -> Result<(), Problem> {
        // `base64` wraps its output, so the whole text may also be one signature.
        let candidates = [text].into_iter().chain(text.lines()).filter_map(decode_bytes);
        let signatures: Vec<_> = candidates.filter(|bytes| bytes.len() == 64).take(MAX_SIGNATURES).collect();
        if signatures.is_empty() {
            return Err(Problem::MalformedSignature);
        }
        let canonical = self.canonical();
        let is_signed =
            |form: &String| keys.iter().any(|key| signatures.iter().any(|it| key.verify(form.as_bytes(), it)));
        [escape_non_ascii(&canonical), canonical].iter().any(is_signed).then_some(()).ok_or(Problem::WrongSignature)
    }

    /// The addresses, if the document is for this chain and in date.
    pub fn seeds(&self, chain_id: Option<u64>, unix: u64) -> Result<Vec<Seed>, Problem> {
        let version = self.field("version")?;
        if number(version) != Some(1) {
            return Err(Problem::Version(printable(&version.to_string())));
        }
        let network = self.field("network")?;
        let found =
            network.as_str().and_then(|name| name.trim().to_ascii_lowercase().strip_prefix("animica:")?.parse().ok());
        let shown = printable(&network.to_string());
        match (found, chain_id) {
            (found, Some(wanted)) if found != Some(wanted) => {
                return Err(Problem::OtherNetwork { found: shown, wanted });
            }
            (None, _) => return Err(Problem::Malformed(format!("its network is {shown}, not animica:CHAIN-ID"))),
            _ => {}
        }
        self.check_dates(unix as i64)?;

        let entries = self.field("entries")?.as_array().ok_or(Problem::Malformed("`entries` is not a list".into()))?;
        let mut seeds = Vec::new();
        for (number, entry) in (1..).zip(entries) {
            seeds.extend(read_entry(entry).map_err(|why| Problem::Malformed(format!("in entry {number}, {why}")))?);
        }
        Ok(seeds)
    }

    fn check_dates(&self, now: i64) -> Result<(), Problem> {
        let (generated, expires) = (self.time("generatedAt")?, self.time("expiresAt")?);
        if expires.as_second() <= now {
            Err(Problem::Expired(expires.to_string()))
        } else if !(1..=MAX_VALIDITY.as_secs() as i64).contains(&(expires.as_second() - generated.as_second())) {
            Err(Problem::Validity)
        } else if generated.as_second() > now + MAX_DOCUMENT_SKEW.as_secs() as i64 {
            Err(Problem::FromTheFuture(generated.to_string()))
        } else {
            Ok(())
        }
    }

    fn field(&self, key: &str) -> Result<&Value, Problem> {
        self.0.get(key).ok_or_else(|| Problem::Malformed(format!("`{key}` is missing")))
    }

    /// An RFC 3339 time, or Unix time.
    fn time(&self, key: &str) -> Result<Timestamp, Problem> {
        let value = self.field(key)?;
        let time = match value.as_f64().map(|unix| unix as i64).or_else(|| number(value).map(i64::from)) {
            Some(unix) if unix >= MILLISECONDS_FROM => Timestamp::from_millisecond(unix).ok(),
            Some(unix) => Timestamp::from_second(unix).ok(),
            None => value.as_str().and_then(|text| text.trim().parse().ok()),
        };
        let shown = printable(&value.to_string());
        time.ok_or_else(|| {
            Problem::Malformed(format!("`{key}` is {shown}, not a time such as \"2030-01-31T12:00:00Z\""))
        })
    }
}

fn read_entry(entry: &Value) -> Result<Vec<Seed>, String> {
    let field = |key| entry.get(key).filter(|value| !value.is_null() && value.as_str() != Some(""));
    let optional_number =
        |key| field(key).map(|value| number(value).ok_or(format!("`{key}` is not a whole number"))).transpose();
    let (asn, weight) = (optional_number("asn")?, optional_number("weight")?);
    let node_id = |value: &Value| value.as_str().and_then(|id| id.parse::<NodeId>().ok());
    let node = field("peerId").map(|value| node_id(value).ok_or("`peerId` is not 64 hex digits")).transpose()?;
    let addrs = match field("addrs") {
        Some(Value::Array(addrs)) => addrs.as_slice(),
        Some(addr) => std::slice::from_ref(addr),
        None => return Err("`addrs` is missing".into()),
    };
    let read = |value: &Value| {
        let addr = parse_addr(value.as_str().ok_or("`addrs` holds something that is not text")?)?;
        match (addr.node_id, node) {
            (Some(pinned), Some(node)) if pinned != node => Err(format!("{addr} names another node than `peerId`")),
            (pinned, node) => Ok(Seed { addr: addr.pinned(pinned.or(node)), asn, weight, priority: None }),
        }
    };
    addrs.iter().map(read).collect()
}

/// A whole number, also as `1.0`, `"1"` or `"AS1"`.
fn number(value: &Value) -> Option<u32> {
    match value {
        Value::String(text) => text.trim().trim_start_matches(['A', 'S', 'a', 's']).parse().ok(),
        _ => value.as_f64().filter(|n| n.fract() == 0.0 && (0.0..=f64::from(u32::MAX)).contains(n)).map(|n| n as u32),
    }
}

/// The same JSON as Python writes it by default. It is the only way in which common canonical forms differ.
fn escape_non_ascii(json: &str) -> String {
    animesh_guard::json::escape(json, |c| c >= '\u{7f}')
}
