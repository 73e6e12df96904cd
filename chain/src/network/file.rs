//! Network files. What [`Network::to_toml`] writes reads back the same, and nothing is ever guessed: a key that is
//! unknown, repeated or out of range is an error that names it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Read;
use std::path::Path;

use animesh_wire::{Amount, Height, SigAlg};
use toml::{Table, Value};

use super::{Network, Retarget};
use crate::limits::{MAX_FILE_BYTES, MAX_NAME_CHARS};
use crate::rules::work::MAX_THETA;

const VERSION: u64 = 1;
/// A TOML float keeps this many decimal digits exactly.
const EXACT_FLOAT_DIGITS: usize = 15;

const KEYS: [&str; 18] = [
    "version",
    "name",
    "chain_id",
    "sig_algs",
    "genesis_time_ms",
    "block_time_ms",
    "window_ms",
    "theta_micro",
    "theta_min",
    "share_gap",
    "block_reward",
    "share_reward",
    "allocations",
    "checkpoints",
    "allow_private",
    "seeds",
    "allow",
    "mailbox",
];

/// Why a network cannot be used, in one sentence.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NetworkError(String);

impl Network {
    /// Reads a network file, in UTF-8, or in UTF-16 with a byte order mark.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, NetworkError> {
        let path = path.as_ref();
        read_text(path)
            .and_then(|text| parse(&text))
            .map_err(|why| NetworkError(format!("cannot use the network file {}: {why}", path.display())))
    }

    /// Reads the text of a network file.
    pub fn from_toml(text: &str) -> Result<Self, NetworkError> {
        parse(text).map_err(NetworkError)
    }

    /// Whether the parameters make a chain that can run. One that was loaded or is built in does.
    pub fn check(&self) -> Result<(), NetworkError> {
        let supply = self.allocations.values().try_fold(Amount::ZERO, |sum, &amount| sum.checked_add(amount));
        let name_is_plain =
            (1..=MAX_NAME_CHARS).contains(&self.name.chars().count()) && !self.name.chars().any(char::is_control);
        let fault = if !name_is_plain {
            format!("`name` must be 1 to {MAX_NAME_CHARS} printable characters")
        } else if self.sig_algs.is_empty() {
            "`sig_algs` must name at least one algorithm".into()
        } else if self.theta_micro > MAX_THETA {
            format!("`theta_micro` must be at most {MAX_THETA}")
        } else if self.theta_min > self.theta_micro {
            format!("`theta_min` ({}) must not be above `theta_micro` ({})", self.theta_min, self.theta_micro)
        } else if self.retarget.is_some_and(|retarget| retarget.block_time_ms == 0 || retarget.window_ms == 0) {
            "`block_time_ms` and `window_ms` must be above 0; leave both out for a fixed difficulty".into()
        } else if supply.is_none() {
            format!("`allocations` add up to more than {} ANM, the most that can exist", Amount(u64::MAX))
        } else if self.checkpoints.get(&Height(0)).is_some_and(|&hash| hash != self.genesis().hash()) {
            format!("the checkpoint at height 0 is not the genesis of these parameters, {}", self.genesis().hash())
        } else {
            return Ok(());
        };
        Err(NetworkError(fault))
    }

    /// The network as a file, with comments.
    pub fn to_toml(&self) -> String {
        fn list(items: &[impl Display]) -> Value {
            Value::Array(items.iter().map(|item| item.to_string().into()).collect())
        }
        let retarget = self.retarget.map_or_else(String::new, |Retarget { block_time_ms, window_ms }| {
            format!("block_time_ms = {}\nwindow_ms = {}\n", number(block_time_ms), number(window_ms))
        });
        let mailbox =
            self.mailbox.as_deref().map_or_else(String::new, |url| format!("mailbox = {}\n", Value::from(url)));
        let allocations: String =
            self.allocations.iter().map(|(to, amount)| format!("{to} = \"{amount}\"\n")).collect();
        let checkpoints: String = self.checkpoints.iter().map(|(at, hash)| format!("{at} = \"{hash}\"\n")).collect();
        format!(
            "# An animesh network. Amounts are in ANM.\nversion = {VERSION}\n\n\
             # These, and the checkpoints, can change while the chain lives.\n\
             name = {}\nallow_private = {}\nseeds = {}\nallow = {}\n{mailbox}\n\
             # These, and the allocations, are hashed into the genesis: changing one makes another network.\n\
             chain_id = {}\nsig_algs = {}\ngenesis_time_ms = {}\n{retarget}theta_micro = {}\ntheta_min = {}\n\
             share_gap = {}\nblock_reward = \"{}\"\nshare_reward = \"{}\"\n\n\
             [allocations]\n{allocations}\n# height = \"block hash\"\n[checkpoints]\n{checkpoints}",
            Value::from(self.name.as_str()),
            self.allow_private,
            list(&self.seeds),
            list(&self.allow),
            number(self.chain_id),
            list(&self.sig_algs),
            number(self.genesis_time_ms),
            self.theta_micro,
            self.theta_min,
            number(self.share_gap),
            self.block_reward,
            self.share_reward,
        )
    }
}

/// TOML's integers end at 2^63, so a larger one is written as text.
fn number(number: u64) -> Value {
    i64::try_from(number).map_or_else(|_| number.to_string().into(), Value::Integer)
}

fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| animesh_guard::files::explain(path, error).to_string())?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20));
    }
    animesh_guard::decode_toml(&bytes).map(animesh_guard::unfenced).map_err(|error| error.to_string())
}

fn parse(text: &str) -> Result<Network, String> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // Lines copied from a web page have no-break spaces, which TOML allows only within quotes.
    let text = if text.parse::<Table>().is_ok() { text } else { text.replace('\u{a0}', " ") };
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("line {} is not TOML: {}", before.matches('\n').count() + 1, error.message().escape_debug())
    })?;
    // The version comes first, since a newer file may well have keys that we do not know.
    if let Some(version) = table.get("version").map(whole).transpose().map_err(|why| format!("`version`: {why}"))?
        && version > VERSION
    {
        return Err(format!("it has version {version} and this program reads up to {VERSION}; upgrade animesh"));
    }
    let keys = Keys::of(table)?;
    let base = Network::unfunded("", 0);
    let retarget = match (keys.get("block_time_ms", whole)?, keys.get("window_ms", whole)?) {
        (Some(block_time_ms), Some(window_ms)) => Some(Retarget { block_time_ms, window_ms }),
        (None, None) => None,
        _ => return Err("give both `block_time_ms` and `window_ms`, or neither for a fixed difficulty".into()),
    };
    let mut sig_algs = keys.get("sig_algs", |value| list(value, sig_alg))?.unwrap_or(base.sig_algs);
    sig_algs.sort_unstable();
    sig_algs.dedup();
    let height = |text: &str| text.parse().map(Height).map_err(|_| format!("{text:?} is not a height"));
    let network = Network {
        name: keys.require("name", parsed)?,
        chain_id: keys.require("chain_id", whole)?,
        sig_algs,
        genesis_time_ms: keys.get("genesis_time_ms", whole)?.unwrap_or(base.genesis_time_ms),
        retarget,
        theta_micro: keys.get("theta_micro", whole)?.unwrap_or(base.theta_micro),
        theta_min: keys.get("theta_min", whole)?.unwrap_or(base.theta_min),
        share_gap: keys.get("share_gap", whole)?.unwrap_or(base.share_gap),
        block_reward: keys.get("block_reward", amount)?.unwrap_or(base.block_reward),
        share_reward: keys.get("share_reward", amount)?.unwrap_or(base.share_reward),
        allocations: keys.get("allocations", |value| map(value, from_text, amount))?.unwrap_or_default(),
        checkpoints: keys.get("checkpoints", |value| map(value, height, parsed))?.unwrap_or_default(),
        allow_private: keys.get("allow_private", boolean)?.unwrap_or(base.allow_private),
        seeds: keys.get("seeds", |value| list(value, parsed))?.unwrap_or_default(),
        allow: keys.get("allow", |value| list(value, parsed))?.unwrap_or_default(),
        mailbox: keys.get("mailbox", parsed::<String>)?.filter(|url| !url.is_empty()),
    };
    network.check().map_err(|error| error.0)?;
    Ok(network)
}

/// The file's top-level values by their usual key, so that `chainId` and `chain-id` are `chain_id`.
struct Keys(BTreeMap<&'static str, Value>);

impl Keys {
    fn of(table: Table) -> Result<Self, String> {
        let mut keys = BTreeMap::new();
        for (key, value) in table {
            let Some(known) = known_key(&key) else {
                let nearest =
                    KEYS.into_iter().min_by_key(|known| strsim::damerau_levenshtein(&bare(&key), &bare(known)));
                return Err(format!("the key {key:?} is unknown; did you mean `{}`?", nearest.unwrap_or_default()));
            };
            if keys.insert(known, value).is_some() {
                return Err(format!("`{known}` is given twice"));
            }
        }
        Ok(Self(keys))
    }

    fn get<T>(&self, key: &str, read: impl Fn(&Value) -> Result<T, String>) -> Result<Option<T>, String> {
        self.0.get(key).map(read).transpose().map_err(|why| format!("in `{key}`, {why}"))
    }

    fn require<T>(&self, key: &str, read: impl Fn(&Value) -> Result<T, String>) -> Result<T, String> {
        self.get(key, read)?.ok_or_else(|| format!("`{key}` is missing"))
    }
}

fn bare(key: &str) -> String {
    key.trim().replace(['_', '-'], "").to_lowercase()
}

fn known_key(key: &str) -> Option<&'static str> {
    KEYS.into_iter().find(|known| bare(known) == bare(key))
}

fn expected(what: &str, found: &Value) -> String {
    format!("expected {what}, found {}", found.to_string().chars().take(80).collect::<String>().escape_debug())
}

fn whole(value: &Value) -> Result<u64, String> {
    match value {
        Value::Integer(number) => u64::try_from(*number).ok(),
        Value::String(text) => text.trim().parse().ok(),
        _ => None,
    }
    .ok_or_else(|| expected("a whole number that is not negative", value))
}

fn boolean(value: &Value) -> Result<bool, String> {
    let from_text = || value.as_str()?.trim().to_lowercase().parse().ok();
    value.as_bool().or_else(from_text).ok_or_else(|| expected("true or false", value))
}

fn amount(value: &Value) -> Result<Amount, String> {
    match value {
        Value::Integer(number) => from_text(&number.to_string()),
        Value::Float(number) if number.to_string().len() <= EXACT_FLOAT_DIGITS => from_text(&number.to_string()),
        Value::String(text) => from_text(text),
        _ => Err(expected("an amount of ANM in quotes, such as \"1.5\"", value)),
    }
}

fn sig_alg(value: &Value) -> Result<SigAlg, String> {
    value.as_str().and_then(SigAlg::from_name).ok_or_else(|| expected("ml-dsa-65, dilithium3 or sphincs", value))
}

fn from_text<T: std::str::FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|error: T::Err| error.to_string())
}

fn parsed<T: std::str::FromStr<Err: Display>>(value: &Value) -> Result<T, String> {
    from_text(value.as_str().ok_or_else(|| expected("text in quotes", value))?)
}

/// A list, or one item without its brackets.
fn list<T>(value: &Value, item: impl Fn(&Value) -> Result<T, String>) -> Result<Vec<T>, String> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(item).collect()
}

fn map<K: Ord, V>(
    value: &Value,
    read_key: impl Fn(&str) -> Result<K, String>,
    read_value: impl Fn(&Value) -> Result<V, String>,
) -> Result<BTreeMap<K, V>, String> {
    let mut entries = BTreeMap::new();
    for (key, value) in value.as_table().ok_or_else(|| expected("a table of `key = value` lines", value))? {
        if let Some(known) = known_key(key) {
            return Err(format!("`{known}` is out of place; move it above the first [table]"));
        }
        if entries.insert(read_key(key)?, read_value(value)?).is_some() {
            return Err(format!("{key:?} is given twice"));
        }
    }
    Ok(entries)
}
