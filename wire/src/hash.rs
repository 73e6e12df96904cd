//! SHA3-256, and the 32-byte names that it makes.

use std::fmt;
use std::str::FromStr;

use sha3::{Digest, Sha3_256};

use crate::newtype::{serde_as_text, transparent};
use crate::{DecodeError, SigAlg};

/// Why text is not the hex that was asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HexError {
    #[error("{0:?} is not a hex digit")]
    Digit(char),
    #[error("the number of hex digits is odd")]
    Odd,
    #[error("expected 64 hex digits, found {0}")]
    Length(usize),
}

fn hex_digits(text: &str) -> Result<&str, HexError> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    // A transfer has some ten thousand digits, which the library checks many at a time.
    if hex::check_raw(digits) {
        return Ok(digits);
    }
    digits.chars().find(|c| !c.is_ascii_hexdigit()).map_or(Ok(digits), |c| Err(HexError::Digit(c)))
}

/// Reads hex digits of either case, with or without `0x`.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, HexError> {
    hex::decode(hex_digits(text)?).map_err(|_| HexError::Odd)
}

/// `bytes` as `0x` and hex digits.
pub fn to_hex(bytes: &[u8]) -> String {
    hex::encode_prefixed(bytes)
}

macro_rules! name32 {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[cfg_attr(feature = "schema", schemars(with = "String", extend("pattern" = "^(0x)?[0-9a-fA-F]{64}$")))]
        pub struct $name(pub [u8; 32]);

        impl $name {
            /// The first eight hex digits, for logs and tables.
            pub fn short(&self) -> String {
                hex::encode(&self.0[..4])
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "0x{}", hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "0x{}…", self.short())
            }
        }

        impl FromStr for $name {
            type Err = HexError;

            fn from_str(text: &str) -> Result<Self, HexError> {
                let (digits, mut bytes) = (hex_digits(text)?, [0; 32]);
                hex::decode_to_slice(digits, &mut bytes).map_err(|_| HexError::Length(digits.len()))?;
                Ok(Self(bytes))
            }
        }

        transparent!($name);
        serde_as_text!($name);
    };
}

name32! {
    /// A SHA3-256 hash. It orders as a big-endian number, and is shown as `0x` hex.
    Hash
}

name32! {
    /// A node's name: the hash of its public key and that key's algorithm.
    NodeId
}

impl Hash {
    /// Thirty-two zero bytes.
    pub const ZERO: Self = Self([0; 32]);

    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::of_parts(&[bytes])
    }

    /// The hash of `parts`, joined.
    pub fn of_parts(parts: &[&[u8]]) -> Self {
        Self(parts.iter().fold(Sha3_256::new(), Sha3_256::chain_update).finalize().into())
    }

    /// Refuses a `stated` hash that is not this one.
    pub(crate) fn confirm(self, stated: Option<Self>) -> Result<(), DecodeError> {
        match stated {
            Some(stated) if stated != self => {
                Err(DecodeError::WrongHash { stated: stated.to_string(), actual: self.to_string() })
            }
            _ => Ok(()),
        }
    }
}

impl NodeId {
    /// The id of the node that holds `public_key`.
    pub fn of_key(alg: SigAlg, public_key: &[u8]) -> Self {
        Self(Hash::of_parts(&[public_key, &alg.0.to_be_bytes()]).0)
    }
}
