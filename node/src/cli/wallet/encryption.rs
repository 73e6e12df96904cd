//! Adding, changing and removing passphrases. No file is written until every key that was named has been opened.

use std::path::PathBuf;

use animesh_wallet::{Key, Keystore, Name};

use super::entry::Entry;
use crate::cli::context::Context;
use crate::cli::failure::{Result, fail, wrong_call};
use crate::cli::output::Table;
use crate::cli::passphrase::Source;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Which {
    /// The accounts
    #[arg(value_name = "NAME")]
    names: Vec<Name>,
    /// Every key in the wallet to which this applies
    #[arg(long)]
    all: bool,
}

impl Which {
    /// The keys that were named, each of which must now be `encrypted`, or not.
    fn keys(self, keys: &Keystore, encrypted: bool) -> Result<Vec<(Name, Key)>> {
        if self.all {
            let stored = keys.stored()?.into_iter().collect::<Result<Vec<_>, _>>()?;
            return Ok(stored.into_iter().filter(|(_, key)| key.is_encrypted() == encrypted).collect());
        }
        let one = |name: Name| {
            if name.is_built_in() {
                wrong_call!(
                    "{name} is a built-in account, and has no passphrase; `wallet new --encrypt` makes one that has"
                );
            }
            match keys.named(&name)? {
                key if key.is_encrypted() == encrypted => Ok((name, key)),
                _ if encrypted => fail!("the key of {name} has no passphrase; `wallet encrypt` gives it one"),
                _ => fail!("the key of {name} already has a passphrase; `wallet change-passphrase` gives it another"),
            }
        };
        self.names.into_iter().map(one).collect()
    }
}

pub fn encrypt(context: &Context, keys: &Keystore, which: Which) -> Result {
    rewrite(context, keys, locked(&context.passphrase, which.keys(keys, false)?)?)
}

pub fn decrypt(context: &Context, keys: &Keystore, which: Which) -> Result {
    rewrite(context, keys, unlocked(&context.passphrase, which.keys(keys, true)?)?)
}

pub fn change(context: &Context, keys: &Keystore, which: Which, file: Option<PathBuf>) -> Result {
    rewrite(context, keys, locked(&Source::next(file), unlocked(&context.passphrase, which.keys(keys, true)?)?)?)
}

fn rewrite(context: &Context, keys: &Keystore, changed: Vec<(Name, Key)>) -> Result {
    let (mut entries, mut table) = (Vec::new(), Table::new(&["NAME", "ADDRESS", "KEY"]));
    for (name, key) in changed {
        keys.rewrite(&name, &key)?;
        let entry = Entry::new(name, &key);
        table.row(&[&entry.name, &entry.address, &entry.protection()]);
        entries.push(entry);
    }
    context.out.list(&entries, table, "The wallet has no key to which this applies.")
}

// The form that copies of keys take. Without a flag, each stays as it is.
#[derive(clap::Args)]
pub struct Form {
    /// Encrypt what is not yet encrypted
    #[arg(long, conflicts_with = "decrypt")]
    encrypt: bool,
    /// Decrypt what is encrypted
    #[arg(long)]
    decrypt: bool,
}

impl Form {
    pub fn apply(self, context: &Context, copies: Vec<(Name, Key)>) -> Result<Vec<(Name, Key)>> {
        match self {
            Self { encrypt: true, .. } => locked(&context.passphrase, copies),
            Self { decrypt: true, .. } => unlocked(&context.passphrase, copies),
            _ => Ok(copies),
        }
    }

    pub fn apply_to_one(self, context: &Context, name: &Name, key: Key) -> Result<Key> {
        Ok(self.apply(context, vec![(name.clone(), key)])?.remove(0).1)
    }
}

fn unlocked(source: &Source, all: Vec<(Name, Key)>) -> Result<Vec<(Name, Key)>> {
    all.into_iter().map(|(name, key)| Ok((name.clone(), Key::Plain(source.unlock((name, key))?)))).collect()
}

/// Encrypts those that are not. If all are, no passphrase is asked for.
fn locked(source: &Source, all: Vec<(Name, Key)>) -> Result<Vec<(Name, Key)>> {
    let passphrase = all.iter().any(|(_, key)| !key.is_encrypted()).then(|| source.choose()).transpose()?;
    let lock = |(name, key)| match key {
        Key::Plain(key) => Ok((name, Key::new(key, passphrase.as_ref())?)),
        encrypted => Ok((name, encrypted)),
    };
    all.into_iter().map(lock).collect()
}
