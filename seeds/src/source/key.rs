//! The Ed25519 keys that sign seed documents, read as hex, base64 or PEM, from the argument itself or from a file.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use zeroize::Zeroizing;

use super::read::read_file;
use super::{Problem, SeedError};

/// What DER puts before the 32 bytes of a public key.
const PUBLIC_KEY_INFO: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// What DER puts before the 32 bytes of a secret key.
const PRIVATE_KEY_INFO: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// Any 32 bytes are a seed, so only this line of a secret key's file shows that it has not been damaged.
const PUBLIC_KEY_COMMENT: &str = "# Its public key: ";

/// A publisher's public key. It is shown as `0x` hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SeedsKey([u8; 32]);

impl SeedsKey {
    pub(super) fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0).verify(message, signature).is_ok()
    }

    fn from_text(text: &str) -> Option<Self> {
        let bytes = decode_bytes(text)?;
        bytes.strip_prefix(PUBLIC_KEY_INFO).unwrap_or(&bytes).try_into().ok().map(Self)
    }
}

impl FromStr for SeedsKey {
    type Err = SeedError;

    fn from_str(text: &str) -> Result<Self, SeedError> {
        match Self::from_text(text) {
            Some(key) => Ok(key),
            None if Path::new(text).symlink_metadata().is_ok() => read_key(Path::new(text), "public", Self::from_text),
            None => Err(SeedError::new("the publisher's key", Problem::NotAKey("public"))),
        }
    }
}

impl fmt::Display for SeedsKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{}", hex::encode(self.0))
    }
}

/// A publisher's secret key. It is zeroed when dropped.
pub struct SigningKey(Zeroizing<[u8; 32]>);

impl SigningKey {
    /// A fresh key from the system's randomness.
    pub fn generate() -> Self {
        let mut seed = Zeroizing::new([0; 32]);
        aws_lc_rs::rand::fill(&mut *seed).expect("the system has randomness");
        Self(seed)
    }

    /// Reads a file that holds the 32-byte seed in hex or base64, or the key in PEM.
    pub fn read(path: &Path) -> Result<Self, SeedError> {
        let (key, is_whole) = read_key(path, "secret", |text| {
            let bytes = decode_bytes(text)?;
            let seed = bytes.strip_prefix(PRIVATE_KEY_INFO).unwrap_or(&bytes);
            let key = Self(Zeroizing::new(seed.try_into().ok()?));
            let stated = text.lines().find_map(|line| line.strip_prefix(PUBLIC_KEY_COMMENT));
            let is_whole = stated.is_none_or(|stated| stated.trim() == key.public_key().to_string());
            Some((key, is_whole))
        })?;
        let damaged = || Problem::unreadable("it is damaged: its secret is not that of the public key that it states");
        if is_whole { Ok(key) } else { Err(SeedError::new(path.display(), damaged())) }
    }

    /// The content of its file, which is to have mode 0600: PEM, as OpenSSL writes it. Unlike bare hex, it cannot be
    /// taken for the public key, which follows in a comment.
    pub fn to_pem(&self) -> Zeroizing<String> {
        let der = Zeroizing::new([PRIVATE_KEY_INFO, &*self.0].concat());
        let base64 = Zeroizing::new(BASE64_STANDARD_NO_PAD.encode(&*der));
        let comment = format!("{PUBLIC_KEY_COMMENT}{}\n", self.public_key());
        Zeroizing::new(["-----BEGIN PRIVATE KEY-----\n", &base64, "\n-----END PRIVATE KEY-----\n", &comment].concat())
    }

    /// The key with which nodes check its signatures.
    pub fn public_key(&self) -> SeedsKey {
        SeedsKey(self.pair().public_key().as_ref().try_into().expect("an Ed25519 public key has 32 bytes"))
    }

    pub(super) fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.pair().sign(message).as_ref().to_vec()
    }

    fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&*self.0).expect("any 32 bytes are a seed")
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey({})", self.public_key())
    }
}

fn read_key<K>(path: &Path, kind: &'static str, parse: impl Fn(&str) -> Option<K>) -> Result<K, SeedError> {
    let text = read_file(path).map(Zeroizing::new);
    let key = text.and_then(|text| parse(&text).ok_or(Problem::NotAKey(kind)));
    key.map_err(|problem| SeedError::new(path.display(), problem))
}

/// Hex, or base64 of either alphabet, with any white space, quotes, comment lines and PEM armour.
pub(super) fn decode_bytes(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with("-----") && !line.starts_with('#'));
    let mut digits = Zeroizing::new(String::with_capacity(text.len()));
    digits.extend(lines.flat_map(str::chars).filter(|&c| !c.is_whitespace() && !"\"'=".contains(c)).map(|c| match c {
        '-' => '+',
        '_' => '/',
        c => c,
    }));
    animesh_wire::parse_hex(&digits).ok().or_else(|| BASE64_STANDARD_NO_PAD.decode(&*digits).ok()).map(Zeroizing::new)
}
