//! How the commands show an account.

use animesh::{Address, Amount};
use animesh_wallet::{Key, Keystore, Name};
use serde::Serialize;

use crate::cli::context::Context;
use crate::cli::failure::Result;
use crate::cli::output::Table;

/// An account, as every command here shows one.
#[derive(Serialize)]
pub struct Entry {
    pub name: Name,
    pub address: Address,
    algorithm: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    encrypted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub balance: Option<Amount>,
}

impl Entry {
    pub fn new(name: Name, key: &Key) -> Self {
        let (address, algorithm) = (key.address(), key.algorithm().to_string());
        Self { name, address, algorithm, encrypted: key.is_encrypted(), balance: None }
    }

    pub fn protection(&self) -> &'static str {
        match self.encrypted {
            true => "encrypted",
            false if self.name.dev_number().is_some() => "public",
            false => "not encrypted",
        }
    }
}

/// Stores a new account, and shows it.
pub fn add(context: &Context, keys: &Keystore, name: Option<Name>, key: &Key) -> Result {
    let name = match name {
        Some(name) => keys.add(&name, key).map(|()| name)?,
        None => keys.add_as_first_of(Name::defaults(), key)?,
    };
    let (entry, mut table) = (Entry::new(name, key), Table::labelled());
    table.field("Account", &entry.name).field("Address", entry.address);
    table.field("Key file", format_args!("{}, {}", keys.path(&entry.name).display(), entry.protection()));
    context.out.result(&entry, table)
}
