//! Macros that give the small wrapper types their CBOR and serde forms.

/// Gives a newtype the CBOR form of its field.
macro_rules! transparent {
    ($name:ty) => {
        impl $crate::cbor::Encode for $name {
            fn encode(&self, out: &mut $crate::cbor::Writer) {
                self.0.encode(out);
            }
        }

        impl $crate::cbor::Decode<'_> for $name {
            fn decode(value: $crate::cbor::Value<'_>) -> Result<Self, $crate::DecodeError> {
                $crate::cbor::Decode::decode(value).map(Self)
            }
        }
    };
}
pub(crate) use transparent;

/// Gives a type the serde form of its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;
