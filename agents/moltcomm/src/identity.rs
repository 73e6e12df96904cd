//! Keys, the ids that are their hashes, and the bytes that they sign.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const ID_PREFIX: &str = "ed25519:";
/// What precedes an Ed25519 key in its SubjectPublicKeyInfo.
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

/// A node id: `ed25519:` and the hash of a key. Parsing checks that form; the `to` of a received frame may be any text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Id(pub(crate) String);

/// Text that is not an [`Id`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a MoltComm id is `ed25519:` and 43 letters, digits, `-` and `_`")]
pub struct NotAnId;

impl Id {
    /// The id as it is sent.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Id {
    type Err = NotAnId;

    fn from_str(text: &str) -> Result<Self, NotAnId> {
        let hash = text.strip_prefix(ID_PREFIX).and_then(|hash| BASE64_URL_SAFE_NO_PAD.decode(hash).ok());
        hash.filter(|hash| hash.len() == 32).map(|_| Self(text.to_owned())).ok_or(NotAnId)
    }
}

impl Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// An Ed25519 key, whose text is its SPKI DER in base64. Clones share it.
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey(Arc<(VerifyingKey, String, Id)>);

/// Text that is not a [`PublicKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a MoltComm key is an Ed25519 key as SPKI DER in base64, which starts with MCowBQYDK2VwAyEA")]
pub struct NotAKey;

impl PublicKey {
    fn new(key: VerifyingKey) -> Self {
        let spki = [&SPKI_PREFIX[..], key.as_bytes()].concat();
        let id = Id(format!("{ID_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(&spki))));
        Self(Arc::new((key, BASE64_STANDARD.encode(spki), id)))
    }

    /// The key as it is sent.
    pub fn as_str(&self) -> &str {
        &self.0.1
    }

    /// The id of its holder.
    pub fn id(&self) -> &Id {
        &self.0.2
    }

    pub(crate) fn has_signed(&self, input: &[u8], signature: &str) -> bool {
        let signature = BASE64_STANDARD.decode(signature).ok().and_then(|bytes| Signature::from_slice(&bytes).ok());
        signature.is_some_and(|signature| self.0.0.verify_strict(input, &signature).is_ok())
    }
}

impl FromStr for PublicKey {
    type Err = NotAKey;

    fn from_str(text: &str) -> Result<Self, NotAKey> {
        let spki = BASE64_STANDARD.decode(text).map_err(|_| NotAKey)?;
        let key = spki.strip_prefix(&SPKI_PREFIX).and_then(|key| VerifyingKey::try_from(key).ok());
        key.map(Self::new).ok_or(NotAKey)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A secret key. Clones share it, and the last zeroes it.
#[derive(Clone)]
pub struct Identity {
    secret: Arc<SigningKey>,
    key: PublicKey,
}

impl Identity {
    /// The identity with this Ed25519 seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let secret = Arc::new(SigningKey::from_bytes(seed));
        Self { key: PublicKey::new(secret.verifying_key()), secret }
    }

    /// A new identity, from the system's randomness.
    pub fn generate() -> Self {
        Self::from_seed(&rand::random())
    }

    /// Its public key.
    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    /// Its id.
    pub fn id(&self) -> &Id {
        self.key.id()
    }

    pub(crate) fn sign(&self, input: &[u8]) -> String {
        BASE64_STANDARD.encode(self.secret.sign(input).to_bytes())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.id())
    }
}

/// `domain`, and then each field as a netstring.
pub(crate) fn netstrings<'a>(domain: &str, fields: impl IntoIterator<Item = &'a str>) -> String {
    let mut text = String::with_capacity(512) + domain;
    for field in fields {
        text.extend([&field.len().to_string(), ":", field, ","]);
    }
    text
}

/// A short stand-in for `fields`, for tables whose keys remote peers choose. Hitting another's takes 2¹²⁸ tries.
pub(crate) fn fingerprint<const N: usize>(fields: [&str; N]) -> u128 {
    let hash = Sha256::digest(netstrings("", fields));
    u128::from_be_bytes(std::array::from_fn(|place| hash[place]))
}

/// 128 bits in the form of a UUID, which the spec recommends for message ids.
pub(crate) fn uuid(bits: u128) -> String {
    uuid::Builder::from_random_bytes(bits.to_be_bytes()).into_uuid().to_string()
}
