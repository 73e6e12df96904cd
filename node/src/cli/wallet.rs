//! `animesh wallet`: accounts and their keys. Only `balance` needs a running node.

use std::path::PathBuf;

use animesh::data_dir::Secrecy;
use animesh::{Address, Amount, SecretKey, SigAlg};
use clap::ValueHint;
use serde::Serialize;
use serde_json::json;

use super::client::Client;
use super::context::Context;
use super::failure::{Result, fail};
use super::keystore::{self, Account, Keystore, Name};
use super::output::{self, Table, printable};
use super::{files, values};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an account with a fresh key
    New {
        /// What to call it [default: account1, account2, …]
        name: Option<Name>,
        /// The key's algorithm: ml-dsa-65, dilithium3 or sphincs
        #[arg(long, value_name = "ALG", default_value = "ml-dsa-65", value_parser = values::sig_alg)]
        sig_alg: SigAlg,
    },
    /// List the accounts, with their balances if a node is running
    List,
    /// Show what an account holds
    Balance {
        /// A name in the wallet, or any address [default: every account in the wallet]
        account: Option<Account>,
    },
    /// Write an account's secret key, to back it up or move it
    Export {
        /// The account's name
        name: Name,
        /// A new file to write, of mode 0600 [default: standard output]
        #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        output: Option<PathBuf>,
    },
    /// Add a key that `wallet export` wrote, or an ML-DSA-65 seed in hex
    Import {
        /// The file, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// What to call it [default: the name in the file]
        #[arg(long)]
        name: Option<Name>,
    },
}

#[derive(Serialize)]
struct Entry {
    name: Name,
    address: Address,
    algorithm: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    balance: Option<Amount>,
}

impl Entry {
    fn new(name: Name, key: &SecretKey) -> Self {
        Self { name, address: key.address(), algorithm: key.alg().to_string(), balance: None }
    }
}

pub fn run(command: Command, context: &Context) -> Result {
    let keys = context.keystore()?;
    match command {
        Command::New { name, sig_alg } => {
            add(context, &keys, name.unwrap_or_else(|| keys.free_name()), &SecretKey::generate(sig_alg)?)
        }
        Command::List => list(context, &keys, context.client_if_running()?),
        Command::Balance { account: None } => list(context, &keys, Some(context.client()?)),
        Command::Balance { account: Some(account) } => {
            let address = keys.address(&account)?;
            let balance = balance(&context.client()?, address)?;
            context.out.result(&json!({"address": address, "balance": balance}), format_args!("{balance} ANM"))
        }
        Command::Export { name, output } => {
            let key = keys.key_named(&name)?;
            let encoded = keystore::encode(&name, &key);
            let Some(path) = output.filter(|path| path.as_os_str() != "-") else { return output::bytes(&encoded) };
            files::create(&path, &encoded, Secrecy::Secret)?;
            context.out.result(
                &json!({"name": name, "address": key.address(), "file": path.to_string_lossy()}),
                format_args!("Wrote the key of {name} to {}. Whoever reads it can spend from it.", path.display()),
            )
        }
        Command::Import { file, name } => {
            let (name_in_file, key) = keystore::read_key(&file)?;
            match keys.name_of(key.address())? {
                Some(held) if name.as_ref().is_none_or(|name| *name == held) => {
                    let sentence = format!("The wallet already has this key, as {held}: {}", key.address());
                    context.out.result(&Entry::new(held, &key), sentence)
                }
                _ => add(context, &keys, name.or(name_in_file).unwrap_or_else(|| keys.free_name()), &key),
            }
        }
    }
}

fn add(context: &Context, keys: &Keystore, name: Name, key: &SecretKey) -> Result {
    keys.add(&name, key)?;
    let mut table = Table::labelled();
    table.field("Account", &name).field("Address", key.address()).field("Key file", keys.path(&name).display());
    context.out.result(&Entry::new(name, key), table)
}

/// One file that cannot be read does not hide the others.
fn list(context: &Context, keys: &Keystore, node: Option<Client>) -> Result {
    let (mut entries, mut unreadable) = (Vec::new(), Vec::new());
    for (name, key) in keys.accounts()? {
        match key {
            Ok(key) => entries.push(Entry::new(name, &key)),
            Err(failure) => unreadable.push(failure.sentence()),
        }
    }
    let mut table = Table::new(if node.is_some() { &["NAME", "ADDRESS", ">ANM"] } else { &["NAME", "ADDRESS"] });
    for entry in &mut entries {
        entry.balance = node.as_ref().map(|node| balance(node, entry.address)).transpose()?;
        match &entry.balance {
            Some(balance) => table.row(&[&entry.name, &entry.address, balance]),
            None => table.row(&[&entry.name, &entry.address]),
        };
    }
    context.out.list(&entries, table, "The wallet is empty; `wallet new` makes an account.")?;
    let Some(last) = unreadable.pop() else { return Ok(()) };
    unreadable.iter().for_each(|sentence| output::note(format_args!("error: {}", printable(sentence))));
    fail!("{last}")
}

fn balance(node: &Client, address: Address) -> Result<Amount> {
    node.call("state.getBalance", json!([address]))
}
