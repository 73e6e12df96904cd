//! Exporting and importing keys: singly, or all as a backup.
//!
//! A backup holds every key or is not written. Restoring only adds, so it can be done again at any time.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use animesh::data_dir::Secrecy;
use animesh_wallet::format::{self, Content, Found, MAX_BACKUP};
use animesh_wallet::{Keystore, Name};
use serde::Serialize;
use serde_json::json;

use super::encryption::Form;
use super::entry::{Entry, add};
use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result, fail};
use crate::cli::files;
use crate::cli::output::{self, Table, count};

/// The file to write, unless it is standard output. One that is in the way is refused before a passphrase is typed.
fn destination(path: Option<PathBuf>) -> Result<Option<PathBuf>> {
    path.filter(|path| path != "-").map(|path| files::must_be_new(&path).map(|()| path)).transpose()
}

pub fn export(context: &Context, keys: &Keystore, name: Name, path: Option<PathBuf>, form: Form) -> Result {
    let (key, path) = (keys.named(&name)?, destination(path)?);
    let key = form.apply_to_one(context, &name, key)?;
    let encoded = format::encode(&name, &key);
    let Some(path) = path else { return output::bytes(&encoded) };
    files::create(&path, &encoded, Secrecy::Secret)?;
    let warning = if key.is_encrypted() { "It is encrypted" } else { "Whoever reads it can spend from it" };
    context.out.result(
        &json!({"name": name, "address": key.address(), "encrypted": key.is_encrypted(), "file": path.to_string_lossy()}),
        format_args!("Wrote the key of {name} to {}. {warning}.", path.display()),
    )
}

pub fn import(context: &Context, keys: &Keystore, path: &Path, name: Option<Name>, form: Form) -> Result {
    let (name_in_file, key) = format::decode_key(&files::read(path, MAX_BACKUP)?, path.display().to_string())?;
    if let Some((held, held_key)) = keys.holder_of(key.address())?
        && name.as_ref().is_none_or(|name| *name == held)
    {
        let entry = Entry::new(held, &held_key);
        let Entry { name, address, .. } = &entry;
        let sentence = format!("The wallet already has this key, as {name}, {}: {address}", entry.protection());
        return context.out.result(&entry, sentence);
    }
    let name = name.or(name_in_file.filter(|name| !name.is_built_in()));
    if let Some(name) = &name {
        keys.must_be_free(name).map_err(|error| Failure::from(error).and(" with --name"))?;
    }
    let key = form.apply_to_one(context, &name.clone().unwrap_or_else(Name::unnamed), key)?;
    add(context, keys, name, &key)
}

pub fn backup(context: &Context, keys: &Keystore, path: PathBuf, form: Form) -> Result {
    let path = destination(Some(path))?;
    let all = keys.own_accounts()?.into_iter().collect::<Result<Vec<_>, _>>();
    let all = form.apply(
        context,
        all.map_err(|error| {
            Failure::from(error)
                .and(". No backup was written, as it would lack that key; if the file is none, move it away")
        })?,
    )?;
    if all.is_empty() {
        fail!("the wallet in {} has no key to back up; is that the right --data-dir?", context.root.display());
    }
    let encoded = format::encode_backup(&all);
    if encoded.len() > MAX_BACKUP {
        fail!("{} are too many for one backup; copy the wallet's directory instead", count(all.len(), "key"));
    }
    let Some(path) = path else { return output::bytes(&encoded) };
    files::create(&path, &encoded, Secrecy::Secret)?;
    let encrypted = all.iter().filter(|(_, key)| key.is_encrypted()).count();
    let warning = match all.len() - encrypted {
        0 => "It is encrypted".to_owned(),
        plain => format!("Whoever reads it can spend from {}; --encrypt prevents that", count(plain, "account")),
    };
    context.out.result(
        &json!({"file": path.to_string_lossy(), "keys": all.len(), "encrypted": encrypted}),
        format_args!("Wrote {} to {}. {warning}.", count(all.len(), "key"), path.display()),
    )
}

#[derive(Serialize)]
struct Restored {
    #[serde(flatten)]
    entry: Entry,
    /// `restored`, `renamed` or `present`.
    status: &'static str,
}

pub fn restore(context: &Context, keys: &Keystore, path: &Path, form: Form) -> Result {
    let found = match format::decode(&files::read(path, MAX_BACKUP)?, path.display().to_string())? {
        Content::Key(found) => vec![*found],
        Content::Backup(found) => found,
    };
    let held = keys.accounts()?.into_iter().flatten();
    let mut held: HashMap<_, _> = held.map(|(name, key)| (key.address(), Entry::new(name, &key))).collect();
    let (mut rows, mut missing, mut damaged) = (Vec::new(), Vec::new(), Vec::new());
    let mut table = Table::new(&["NAME", "ADDRESS", "KEY", ""]);
    let mut report = |entry: Entry, status, words: &str| {
        table.row(&[&entry.name, &entry.address, &entry.protection(), &words]);
        rows.push(Restored { entry, status });
    };
    let mut seen = std::collections::HashSet::new();
    for Found { name, key } in found {
        match key {
            Ok(key) if !seen.insert(key.address()) => {}
            Ok(key) => match held.remove(&key.address()) {
                Some(entry) => report(entry, "present", "already there"),
                None => missing.push((name.unwrap_or_else(Name::unnamed), key)),
            },
            Err(error) => damaged.push(error.into()),
        }
    }
    // A key that has to take another name must not take that of a later one.
    missing.sort_by_cached_key(|(name, _)| keys.must_be_free(name).is_err());
    for (wanted, key) in form.apply(context, missing)? {
        match keys.add_as_first_of(wanted.and_numbered(), &key)? {
            name if name == wanted => report(Entry::new(name, &key), "restored", "restored"),
            name => report(Entry::new(name, &key), "renamed", &format!("restored; the name {wanted} is taken")),
        }
    }
    context.out.list(&rows, table, "No key was restored.")?;
    output::fail_if_any(damaged)
}
