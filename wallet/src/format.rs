//! Key files and backups, as JSON. No message about one ever quotes it.
//!
//! A key in the clear has version 1 and an encrypted one version 2, so a program that knows only the first still opens
//! what it can and refuses the rest by its number.

use animesh_handshake::SecretKey;
use animesh_wire::{Address, SigAlg, parse_hex};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::error::{Error, Result};
use crate::name::Name;
use crate::passphrase::Passphrase;
use crate::sealed::{Fields, Invalid, Sealed, key_of};

const PLAIN: u64 = 1;
/// Also the version of a backup.
const ENCRYPTED: u64 = 2;
/// Some 2,500 of the largest keys, or 100,000 of the smallest.
pub const MAX_BACKUP: usize = 32 << 20;

/// A key as it is kept. Its address is known either way.
pub enum Key {
    /// In the clear.
    Plain(SecretKey),
    /// Under a passphrase.
    Encrypted(Sealed),
}

impl Key {
    /// `key`, encrypted if there is a passphrase.
    pub fn new(key: SecretKey, passphrase: Option<&Passphrase>) -> Result<Self> {
        Ok(match passphrase {
            Some(passphrase) => Self::Encrypted(Sealed::new(&key, passphrase)?),
            None => Self::Plain(key),
        })
    }

    /// Its address.
    pub fn address(&self) -> Address {
        match self {
            Self::Plain(key) => key.address(),
            Self::Encrypted(sealed) => sealed.address,
        }
    }

    /// Its algorithm.
    pub fn algorithm(&self) -> SigAlg {
        match self {
            Self::Plain(key) => key.alg(),
            Self::Encrypted(sealed) => sealed.algorithm,
        }
    }

    /// Whether signing with it needs a passphrase.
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

    fn checked(&self, origin: String) -> Found {
        Found { name: self.name.as_ref().and_then(|name| name.parse().ok()), key: self.key(origin) }
    }

    fn key(&self, origin: String) -> Result<Key> {
        must_be_known(self.version, &origin)?;
        let Some(algorithm) = SigAlg::from_name(&self.algorithm) else { return Err(Error::UnknownAlgorithm(origin)) };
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
                Err(Invalid::Damaged) => "it does not match its checksum, so no passphrase will open it",
                Err(Invalid::TooCostly) => return Err(Error::TooCostly(origin)),
            },
            _ => "it must hold one of `secret` and `encrypted`",
        };
        Err(Error::Damaged { origin, why })
    }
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
    /// The name that the file gives it.
    pub name: Option<Name>,
    /// The key.
    pub key: Result<Key>,
}

/// What a file holds.
pub enum Content {
    /// One key.
    Key(Box<Found>),
    /// The keys of a wallet.
    Backup(Vec<Found>),
}

/// Reads what [`encode`] or [`encode_backup`] wrote, or the seed of an ML-DSA-65 key in hex. Errors call it `origin`.
pub fn decode(bytes: &[u8], origin: String) -> Result<Content> {
    #[derive(Deserialize)]
    struct Outline {
        version: u64,
        keys: Option<IgnoredAny>,
    }
    let text = animesh_guard::decode_text(bytes).map_err(|source| Error::NotText { origin: origin.clone(), source })?;
    let text = Zeroizing::new(animesh_guard::unfenced(text));
    let text = text.trim();
    if text.is_empty() {
        return Err(Error::NotAKey { origin, why: "empty".into() });
    }
    if let Ok(seed) = parse_hex(text.trim_matches('"')).map(Zeroizing::new) {
        let seed = seed.as_slice().try_into().map_err(|_| Error::SeedLength { origin, digits: 2 * seed.len() })?;
        return Ok(Content::Key(Found { name: None, key: Ok(Key::Plain(SecretKey::from_seed(seed))) }.into()));
    }
    let outline: Outline = parse(text, &origin)?;
    must_be_known(outline.version, &origin)?;
    if outline.keys.is_none() {
        return Ok(Content::Key(parse::<KeyFile>(text, &origin)?.checked(origin).into()));
    }
    let Backup { keys, .. } = parse(text, &origin)?;
    Ok(Content::Backup(keys.iter().zip(1..).map(|(key, at)| key.checked(format!("key {at} of {origin}"))).collect()))
}

/// Reads a file that holds one key, and the name that it gives.
pub fn decode_key(bytes: &[u8], origin: String) -> Result<(Option<Name>, Key)> {
    match decode(bytes, origin.clone())? {
        Content::Key(found) => Ok((found.name, found.key?)),
        Content::Backup(_) => Err(Error::IsBackup(origin)),
    }
}

fn parse<T: DeserializeOwned>(text: &str, origin: &str) -> Result<T> {
    serde_json::from_str(text).map_err(|error| {
        let cut = if error.is_eof() { "it is cut short at " } else { "" };
        let why = format!("damaged or not a key ({cut}line {}, column {})", error.line(), error.column());
        Error::NotAKey { origin: origin.into(), why }
    })
}

fn must_be_known(found: u64, origin: &str) -> Result {
    if found > ENCRYPTED { Err(Error::NewerVersion { origin: origin.into(), found, known: ENCRYPTED }) } else { Ok(()) }
}
