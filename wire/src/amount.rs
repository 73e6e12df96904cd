//! Amounts of money: base units for programs, ANM for people.

use std::fmt;
use std::str::FromStr;

use crate::newtype::transparent;

const DECIMALS: usize = 9;

/// A number of base units. It is shown and parsed in ANM (`1.5`); in JSON it is a `0x` quantity of base units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(with = "String", extend("pattern" = "^0x[0-9a-f]+$")))]
pub struct Amount(pub u64);

impl Amount {
    /// Nothing.
    pub const ZERO: Self = Self(0);
    /// One ANM.
    pub const ANM: Self = Self(1_000_000_000);

    /// The sum, unless it overflows.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }

    /// The difference, unless it is negative.
    pub fn checked_sub(self, other: Self) -> Option<Self> {
        self.0.checked_sub(other.0).map(Self)
    }
}

/// Why text is not an amount.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an amount: {why}")]
pub struct AmountError {
    text: String,
    why: &'static str,
}

impl FromStr for Amount {
    type Err = AmountError;

    fn from_str(text: &str) -> Result<Self, AmountError> {
        let refuse = |why| AmountError { text: text.chars().take(40).collect(), why };
        let lower = text.trim().to_ascii_lowercase();
        let number = lower.strip_suffix("anm").unwrap_or(&lower).trim_end();
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits = || whole.bytes().chain(fraction.bytes());
        if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
            return Err(refuse("write ANM with digits and a decimal point, such as 1.5"));
        }
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > DECIMALS {
            return Err(refuse("ANM has nine decimal places"));
        }
        format!("{whole}{fraction:0<DECIMALS$}").parse().map(Self).map_err(|_| refuse("it is too large"))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:0DECIMALS$}", self.0 / Self::ANM.0, self.0 % Self::ANM.0);
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl serde::Serialize for Amount {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:#x}", self.0))
    }
}

impl<'de> serde::Deserialize<'de> for Amount {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let digits = text.strip_prefix("0x").filter(|digits| !digits.starts_with('+'));
        let units = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
        units.map(Self).ok_or_else(|| serde::de::Error::custom("expected a 0x quantity of base units"))
    }
}

transparent!(Amount);
