//! Key files and backups, as JSON. No message about one ever quotes it.
//!
//! A key in the clear has version 1 and an encrypted one version 2, so a program that knows only the first still opens
//! what it can and refuses the rest by its number.

use std::fmt::Display;
use std::path::Path;

use animesh::{Address, SecretKey, SigAlg};
use animesh_wire::parse_hex;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::Name;
use super::passphrase::Passphrase;
use super::sealed::{Fields, Flaw, Sealed};
use crate::cli::failure::{Failure, Result, fail};
use crate::cli::files;

const PLAIN: u64 = 1;
/// Also the version of a backup.
const ENCRYPTED: u64 = 2;
/// Some 2,500 of the largest keys, or 100,000 of the smallest.
pub const MAX_BACKUP: usize = 32 << 20;

/// A key as it is kept. Its address is known either way.
pub enum Key {
    Plain(SecretKey),
    Encrypted(Sealed),
}

impl Key {
    pub fn new(key: SecretKey, passphrase: Option<&Passphrase>) -> Result<Self> {
        Ok(match passphrase {
            Some(passphrase) => Self::Encrypted(Sealed::new(&key, passphrase)?),
            None => Self::Plain(key),
        })
    }

    pub fn address(&self) -> Address {
        match self {
            Self::Plain(key) => key.address(),
            Self::Encrypted(sealed) => sealed.address,
        }
    }

    pub fn algorithm(&self) -> SigAlg {
        match self {
            Self::Plain(key) => key.alg(),
            Self::Encrypted(sealed) => sealed.algorithm,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        matches!(self, Self::Encrypted(_))
    }
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u64,
    name: Option<String>,
    algorithm: String,
    /// Any bytes are a seed, so only this shows that the secret has not been damaged.
    address: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encrypted: Option<Fields>,
}

impl Drop for KeyFile {
    fn drop(&mut self) {
        self.secret.zeroize();
    }
}

impl KeyFile {
    fn new(name: &Name, key: &Key) -> Self {
        let (version, secret, encrypted) = match key {
            Key::Plain(key) => (PLAIN, Some(["0x", &Zeroizing::new(hex::encode(key.secret()))].concat()), None),
            Key::Encrypted(sealed) => (ENCRYPTED, None, Some(sealed.to_fields())),
        };
        let (algorithm, address) = (key.algorithm().to_string(), key.address().to_string());
        Self { version, name: Some(name.to_string()), algorithm, address, secret, encrypted }
    }

    fn checked(&self, place: impl Display) -> Found {
        Found { name: self.name.as_ref().and_then(|name| name.parse().ok()), key: self.key(place) }
    }

    fn key(&self, place: impl Display) -> Result<Key> {
        must_be_known(self.version, &place)?;
        let Some(algorithm) = SigAlg::from_name(&self.algorithm) else {
            fail!("{place} names an algorithm other than ml-dsa-65, dilithium3 and sphincs")
        };
        let why = match (self.address.parse(), &self.secret, &self.encrypted) {
            (Err(_), ..) => "its address is not one",
            (Ok(address), Some(secret), None) => {
                match parse_hex(secret).ok().and_then(|secret| key_of(address, algorithm, &Zeroizing::new(secret))) {
                    Some(key) => return Ok(Key::Plain(key)),
                    None => "its secret is not the key of its address",
                }
            }
            (Ok(address), None, Some(fields)) => match Sealed::from_fields(algorithm, address, fields) {
                Ok(sealed) => return Ok(Key::Encrypted(sealed)),
                Err(Flaw::Damaged) => "it does not match its checksum, so no passphrase will open it",
                Err(Flaw::TooCostly) => fail!("{place} asks for more memory or time to open it than any key may"),
            },
            _ => "it must hold one of `secret` and `encrypted`",
        };
        fail!("{place} is damaged: {why}; use another copy of it, such as a backup")
    }
}

/// The key with this secret, if it is that of `address`.
pub(super) fn key_of(address: Address, algorithm: SigAlg, secret: &[u8]) -> Option<SecretKey> {
    SecretKey::from_secret(algorithm, secret).ok().filter(|key| key.address() == address)
}

#[derive(Serialize, Deserialize)]
struct Backup {
    version: u64,
    keys: Vec<KeyFile>,
}

/// A key as it is stored and exported: one line.
pub fn encode(name: &Name, key: &Key) -> Zeroizing<Vec<u8>> {
    to_line(&KeyFile::new(name, key))
}

/// Several keys as one line.
pub fn encode_backup(keys: &[(Name, Key)]) -> Zeroizing<Vec<u8>> {
    to_line(&Backup { version: ENCRYPTED, keys: keys.iter().map(|(name, key)| KeyFile::new(name, key)).collect() })
}

fn to_line(value: &impl Serialize) -> Zeroizing<Vec<u8>> {
    let mut json = Zeroizing::new(Vec::with_capacity(16 << 10));
    serde_json::to_writer(&mut *json, value).expect("it is all text and numbers");
    json.push(b'\n');
    json
}

/// One key of a file, or why it is of no use. A damaged key does not hide the others of a backup.
pub struct Found {
    pub name: Option<Name>,
    pub key: Result<Key>,
}

pub enum Content {
    Key(Box<Found>),
    Backup(Vec<Found>),
}

/// Reads what [`encode`] or [`encode_backup`] wrote, or the seed of an ML-DSA-65 key in hex.
pub fn read(path: &Path) -> Result<Content> {
    #[derive(Deserialize)]
    struct Outline {
        version: u64,
        keys: Option<IgnoredAny>,
    }
    let text = Zeroizing::new(files::read_text_up_to(path, MAX_BACKUP)?);
    let (text, path) = (text.trim(), path.display());
    if text.is_empty() {
        fail!("{path} is empty; {EXPECTED}");
    }
    if let Ok(seed) = parse_hex(text.trim_matches('"')).map(Zeroizing::new) {
        let Ok(seed) = seed.as_slice().try_into() else {
            fail!("{path} holds {} hex digits, and an ML-DSA-65 seed has 64", 2 * seed.len())
        };
        return Ok(Content::Key(Found { name: None, key: Ok(Key::Plain(SecretKey::from_seed(seed))) }.into()));
    }
    let outline: Outline = parse(text, &path)?;
    must_be_known(outline.version, &path)?;
    if outline.keys.is_none() {
        return Ok(Content::Key(parse::<KeyFile>(text, &path)?.checked(path).into()));
    }
    let Backup { keys, .. } = parse(text, &path)?;
    Ok(Content::Backup(keys.iter().zip(1..).map(|(key, at)| key.checked(format_args!("key {at} of {path}"))).collect()))
}

/// Reads a file that holds one key, and the name that it gives.
pub fn read_key(path: &Path) -> Result<(Option<Name>, Key)> {
    match read(path)? {
        Content::Key(found) => Ok((found.name, found.key?)),
        Content::Backup(_) => fail!("{} is a backup of a whole wallet; `wallet restore` reads it", path.display()),
    }
}

const EXPECTED: &str = "expected what `wallet export` or `wallet backup` writes, or a seed in hex";

fn parse<T: DeserializeOwned>(text: &str, path: &impl Display) -> Result<T> {
    serde_json::from_str(text).map_err(|error| {
        let cut = if error.is_eof() { "it is cut short at " } else { "" };
        let place = format!("{cut}line {}, column {}", error.line(), error.column());
        Failure::Failed(format!("{path} is damaged or not a key ({place}): {EXPECTED}"))
    })
}

fn must_be_known(version: u64, place: &impl Display) -> Result {
    if version > ENCRYPTED {
        fail!("{place} has format version {version}, and this animesh knows only up to {ENCRYPTED}; upgrade animesh");
    }
    Ok(())
}
