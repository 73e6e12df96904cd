//! How people name accounts.

use std::fmt;
use std::str::FromStr;

use animesh_chain::DEV_ACCOUNTS;
use animesh_wire::Address;
use serde::Serialize;

const NODE: &str = "node";
const MAX_NAME: usize = 40;

/// What the wallet calls an account. It is safe as a file's name, and cannot be taken for an address.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Name(String);

impl Name {
    pub(crate) fn node() -> Self {
        Self(NODE.into())
    }

    /// What stands for the name of a key that came without one.
    pub fn unnamed() -> Self {
        Self("imported".into())
    }

    pub(crate) fn dev(number: usize) -> Self {
        Self(format!("dev{number}"))
    }

    /// The number of a public account, `dev0` to `dev9`.
    pub fn dev_number(&self) -> Option<usize> {
        (0..DEV_ACCOUNTS).find(|number| *self == Self::dev(*number))
    }

    /// Whether the account has no file in the wallet.
    pub fn is_built_in(&self) -> bool {
        self.0 == NODE || self.dev_number().is_some()
    }

    /// `account1`, `account2`, …
    pub fn defaults() -> impl Iterator<Item = Self> {
        (1_u64..).map(|number| Self(format!("account{number}")))
    }

    /// `alice`, `alice-2`, `alice-3`, …
    pub fn and_numbered(&self) -> impl Iterator<Item = Self> {
        let numbered = (2_u64..).map(|number| {
            let end = format!("-{number}");
            Self(format!("{}{end}", &self.0[..self.0.len().min(MAX_NAME - end.len())]))
        });
        std::iter::once(self.clone()).chain(numbered)
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase();
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
        if is_plain && name.len() <= MAX_NAME && name.starts_with(char::is_alphanumeric) && !name.starts_with("anim1") {
            return Ok(Self(name));
        }
        Err(format!("{text:?} is not an account's name: use up to {MAX_NAME} letters, digits, - and _, not from anim1"))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// An account as people name one: by its address, or by its name in the wallet.
#[derive(Clone, Debug)]
pub enum Account {
    /// By its name.
    Named(Name),
    /// By its address.
    At(Address),
}

impl Account {
    /// Whether it is `node`, the account of the node's own key.
    pub fn is_the_node(&self) -> bool {
        matches!(self, Self::Named(name) if name.0 == NODE)
    }
}

impl FromStr for Account {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self::Named).or_else(|_| text.parse().map(Self::At).map_err(|error| format!("{error}")))
    }
}
