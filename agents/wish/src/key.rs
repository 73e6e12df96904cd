//! Public keys and their fingerprints, which are 32 bytes each and `0x` hex in JSON.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::pack;

macro_rules! bytes32 {
    ($(#[$doc:meta])* $kind:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(with = "String"))]
        pub struct $kind(pub [u8; 32]);

        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&animesh_wire::to_hex(&self.0))
            }
        }

        impl fmt::Debug for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let bytes = pack::bytes32(&Deserialize::deserialize(deserializer)?);
                bytes.map(Self).ok_or_else(|| serde::de::Error::custom("expected 32 bytes, or 0x and 64 hex digits"))
            }
        }
    };
}

bytes32! {
    /// An agent's X25519 key.
    PublicKey
}

bytes32! {
    /// The whole SHA-256 of a [`PublicKey`].
    Fingerprint
}

impl Fingerprint {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let hash = digest(&SHA256, bytes);
        Self(std::array::from_fn(|i| hash.as_ref()[i]))
    }
}

impl PublicKey {
    /// Its SHA-256.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.0)
    }
}
