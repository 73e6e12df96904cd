//! Account addresses and their `anim1…` text.

use std::fmt;
use std::str::FromStr;

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Hrp};

use crate::newtype::{serde_as_text, transparent};
use crate::{Hash, SigAlg};

const PREFIX: Hrp = Hrp::parse_unchecked("anim");

/// An account: a signature algorithm's id, then the hash of a public key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(with = "String", extend("pattern" = "^anim1[0-9a-z]+$")))]
pub struct Address(pub [u8; 34]);

impl Address {
    /// An address that no key has.
    pub const ZERO: Self = Self([0; 34]);

    /// The account that `public_key` spends from.
    pub fn of_key(alg: SigAlg, public_key: &[u8]) -> Self {
        let mut bytes = [0; 34];
        bytes[..2].copy_from_slice(&alg.0.to_be_bytes());
        bytes[2..].copy_from_slice(&Hash::of(public_key).0);
        Self(bytes)
    }
}

/// Why text is not an address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an address: {why}")]
pub struct AddressError {
    text: String,
    why: &'static str,
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let refuse = |why| AddressError { text: text.chars().take(80).collect(), why };
        if !text.to_ascii_lowercase().starts_with("anim1") {
            return Err(refuse("one starts with anim1"));
        }
        let checked = CheckedHrpstring::new::<Bech32m>(text)
            .map_err(|_| refuse("its checksum is wrong, so a character is mistyped or missing"))?;
        let bytes: Vec<u8> = checked.byte_iter().collect();
        let address = bytes.try_into().map(Self).map_err(|_| refuse("it does not hold 34 bytes"))?;
        // One address has one text: this refuses a longer prefix and stray padding bits.
        if address.to_string().eq_ignore_ascii_case(text) {
            Ok(address)
        } else {
            Err(refuse("it is not in standard form"))
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bech32::encode::<Bech32m>(PREFIX, &self.0).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

transparent!(Address);
serde_as_text!(Address);
