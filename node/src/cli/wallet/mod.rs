//! `animesh wallet`: accounts and their keys. Only `balance` needs a running node.

mod copies;
mod encryption;
mod entry;

use std::path::PathBuf;

use animesh::{Address, Amount, SecretKey, SigAlg};
use animesh_rpc::Client;
use animesh_rpc::api::{GetBalance, GetStatus};
use animesh_wallet::{Account, Key, Keystore, Name};
use clap::ValueHint;
use serde_json::json;

use super::context::Context;
use super::failure::Result;
use super::output::{self, Table};
use super::values;
use encryption::{Form, Which};
use entry::{Entry, add};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an account with a fresh key
    New {
        /// What to call it [default: account1, account2, …]
        name: Option<Name>,
        /// The key's algorithm: ml-dsa-65, dilithium3 or sphincs
        #[arg(long, value_name = "ALG", default_value = "ml-dsa-65", value_parser = values::sig_alg)]
        sig_alg: SigAlg,
        /// Encrypt the key by a passphrase
        #[arg(long)]
        encrypt: bool,
    },
    /// List the accounts, with their balances if a node is running
    List,
    /// Print an account's address, at which it is paid
    Address {
        /// The account's name
        name: Name,
    },
    /// Show what an account holds
    Balance {
        /// A name in the wallet, or any address [default: every account in the wallet]
        account: Option<Account>,
    },
    /// Put a passphrase on keys that have none
    Encrypt(Which),
    /// Take the passphrase off keys
    Decrypt(Which),
    /// Give encrypted keys another passphrase
    ChangePassphrase {
        #[command(flatten)]
        which: Which,
        /// A file that holds the new passphrase [default: ANIMESH_NEW_PASSPHRASE, or ask on the terminal]
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        new_passphrase_file: Option<PathBuf>,
    },
    /// Write one account's key; an encrypted one stays encrypted
    Export {
        /// The account's name
        name: Name,
        /// A new file to write, of mode 0600 [default: standard output]
        #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        output: Option<PathBuf>,
        #[command(flatten)]
        form: Form,
    },
    /// Add a key that `wallet export` wrote, or an ML-DSA-65 seed in hex
    Import {
        /// The file, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// What to call it [default: the name in the file]
        #[arg(long)]
        name: Option<Name>,
        #[command(flatten)]
        form: Form,
    },
    /// Write every key, and the node's own, as one file; encrypted ones stay encrypted
    Backup {
        /// A new file to write, of mode 0600, or - for standard output
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        #[command(flatten)]
        form: Form,
    },
    /// Add the keys of a backup that the wallet lacks; none is ever overwritten
    Restore {
        /// What `wallet backup` wrote, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        #[command(flatten)]
        form: Form,
    },
}

pub fn run(command: Command, context: &Context) -> Result {
    let keys = &context.keystore()?;
    match command {
        Command::New { name, sig_alg, encrypt } => {
            name.iter().try_for_each(|name| keys.must_be_free(name))?;
            let passphrase = encrypt.then(|| context.passphrase.choose()).transpose()?;
            add(context, keys, name, &Key::new(SecretKey::generate(sig_alg)?, passphrase.as_ref())?)
        }
        Command::List => match context.client_if_running()? {
            Some(node) if node.call(GetStatus {})?.has_chain => list(context, keys, Some(node)),
            _ => list(context, keys, None),
        },
        Command::Address { name } => {
            let key = keys.named(&name)?;
            context.out.result(&Entry::new(name, &key), key.address())
        }
        Command::Balance { account: None } => list(context, keys, Some(context.client()?)),
        Command::Balance { account: Some(account) } => {
            let address = keys.address(&account)?;
            let balance = balance(&context.client()?, address)?;
            context.out.result(&json!({"address": address, "balance": balance}), format_args!("{balance} ANM"))
        }
        Command::Encrypt(which) => encryption::encrypt(context, keys, which),
        Command::Decrypt(which) => encryption::decrypt(context, keys, which),
        Command::ChangePassphrase { which, new_passphrase_file } => {
            encryption::change(context, keys, which, new_passphrase_file)
        }
        Command::Export { name, output, form } => copies::export(context, keys, name, output, form),
        Command::Import { file, name, form } => copies::import(context, keys, &file, name, form),
        Command::Backup { file, form } => copies::backup(context, keys, file, form),
        Command::Restore { file, form } => copies::restore(context, keys, &file, form),
    }
}

/// One file that cannot be read does not hide the others.
fn list(context: &Context, keys: &Keystore, node: Option<Client>) -> Result {
    let headings = &["NAME", "ADDRESS", "KEY", ">ANM"];
    let mut table = Table::new(if node.is_some() { headings } else { &headings[..3] });
    let (mut entries, mut unreadable) = (Vec::new(), Vec::new());
    for account in keys.accounts()? {
        let Ok((name, key)) = account.map_err(|failure| unreadable.push(failure.into())) else { continue };
        let mut entry = Entry::new(name, &key);
        entry.balance = node.as_ref().map(|node| balance(node, entry.address)).transpose()?;
        let balance = entry.balance.map(|balance| balance.to_string()).unwrap_or_default();
        table.row(&[&entry.name, &entry.address, &entry.protection(), &balance]);
        entries.push(entry);
    }
    context.out.list(&entries, table, "The wallet is empty; `wallet new` makes an account.")?;
    output::fail_if_any(unreadable)
}

fn balance(node: &Client, address: Address) -> Result<Amount> {
    Ok(node.call(GetBalance { address })?)
}
