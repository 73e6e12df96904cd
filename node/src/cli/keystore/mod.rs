//! The wallet's keys: a file of mode 0600 for each account, in the clear or under a passphrase. No file is ever
//! overwritten with another key, and only signing and decrypting need the passphrase.
//!
//! Two kinds of account have no file. `dev0` to `dev9` exist on a network that funds them, and `node` is the account
//! of the node's own key, which its blocks pay unless told otherwise.

pub mod format;
mod name;
pub mod passphrase;
mod sealed;
mod strays;

use std::path::{Path, PathBuf};

use animesh::data_dir::{DataDir, Secrecy};
use animesh::{Address, Network, SecretKey, dev_key};
use animesh_chain::DEV_ACCOUNTS;
use animesh_guard::files as stored;

pub use format::Key;
pub use name::{Account, Name};
use passphrase::{Passphrase, Source};

use super::failure::{Doing, Failure, Result, fail, wrong_call};
use super::{files, settings};

pub struct Keystore {
    dir: PathBuf,
    node_dir: PathBuf,
    network: Network,
    passphrase: Source,
}

impl Keystore {
    pub fn new(data_dir: &Path, node_dir: PathBuf, network: Network, passphrase_file: Option<PathBuf>) -> Self {
        Self { dir: data_dir.join("wallet"), node_dir, network, passphrase: Source::current(passphrase_file) }
    }

    /// The same wallet, for a program that nobody watches: it never asks on the terminal.
    pub fn unattended(mut self) -> Self {
        self.passphrase.may_prompt = false;
        self
    }

    pub fn path(&self, name: &Name) -> PathBuf {
        self.dir.join(format!("{name}.json"))
    }

    fn is_taken(&self, name: &Name) -> bool {
        name.is_built_in() || self.path(name).symlink_metadata().is_ok()
    }

    /// The accounts that have a file, in order, or why a file cannot be read. Files that are not keys are passed over.
    pub fn stored(&self) -> Result<Vec<Result<(Name, Key)>>> {
        let paths = stored::list(&self.dir, |name| name.ends_with(".json") && !name.starts_with('.'));
        let mut paths = paths.doing(format_args!("cannot read the wallet in {}", self.dir.display()))?;
        paths.retain(|path| path.is_file() || !path.exists());
        paths.sort_by(|a, b| a.file_stem().cmp(&b.file_stem()));
        let (mut accounts, mut misnamed) = (Vec::new(), Vec::new());
        for path in paths {
            let name = path.file_stem().and_then(|stem| stem.to_str()?.parse::<Name>().ok());
            match (name.filter(|name| !name.is_built_in() && self.path(name) == path), read_stored(&path)) {
                (Some(name), Ok(key)) => accounts.push(Ok((name, key))),
                (Some(_), Err(_)) if is_stray(&path) => {
                    tracing::warn!("{} is not a key, and is passed over", path.display())
                }
                (Some(_), Err(failure)) => accounts.push(Err(failure)),
                (None, key) => misnamed.extend(key.map(|key| (path, key.address()))),
            }
        }
        // A mere copy is passed over, but the only file of a key must not be left out of a backup.
        for (path, address) in misnamed {
            if !accounts.iter().flatten().any(|(_, key)| key.address() == address) {
                accounts.push(Err(Failure::Failed(format!(
                    "{} does not have an account's name; move it out of the wallet, and add it with `wallet import`",
                    path.display()
                ))));
            }
        }
        Ok(accounts)
    }

    /// The accounts whose keys are secret: the stored ones, and the node's.
    pub fn own_accounts(&self) -> Result<Vec<Result<(Name, Key)>>> {
        let node = DataDir::key_of(&self.node_dir).map_err(Failure::from).transpose();
        Ok(self.stored()?.into_iter().chain(node.map(|key| Ok((Name::node(), Key::Plain(key?))))).collect())
    }

    /// The public accounts that this network funds.
    pub fn dev_accounts(&self) -> Vec<(Name, SecretKey)> {
        let accounts = (0..DEV_ACCOUNTS).map(|number| (Name::dev(number), dev_key(number)));
        accounts.filter(|(_, key)| self.network.allocations.contains_key(&key.address())).collect()
    }

    /// Every account.
    pub fn accounts(&self) -> Result<Vec<Result<(Name, Key)>>> {
        let dev = self.dev_accounts().into_iter().map(|(name, key)| Ok((name, Key::Plain(key))));
        Ok(self.own_accounts()?.into_iter().chain(dev).collect())
    }

    /// An account's key as it is kept.
    pub fn named(&self, name: &Name) -> Result<Key> {
        if let Some(number) = name.dev_number() {
            let key = dev_key(number);
            if !self.network.allocations.contains_key(&key.address()) {
                wrong_call!("{name} is a public account of devnet and regtest, not of {}", self.network.name);
            }
            return Ok(Key::Plain(key));
        }
        if *name == Name::node() {
            let Some(key) = DataDir::key_of(&self.node_dir)? else {
                fail!("no node has run in {} yet, so there is no account `{name}`", self.node_dir.display())
            };
            return Ok(Key::Plain(key));
        }
        if !self.is_taken(name) {
            let known: Vec<String> = self.accounts()?.into_iter().flatten().map(|(name, _)| name.to_string()).collect();
            let nearest = settings::nearest(&name.to_string(), &known);
            let hint = match strsim::damerau_levenshtein(nearest, &name.to_string()) {
                1..=2 if !nearest.is_empty() => format!("did you mean {nearest}?"),
                _ => "give a name from `wallet list`, or an address that starts with anim1".to_owned(),
            };
            wrong_call!("there is no account named {name} in {}; {hint}", self.dir.display());
        }
        read_stored(&self.path(name))
    }

    /// The account that holds the key of `address`.
    pub fn holder_of(&self, address: Address) -> Result<Option<(Name, Key)>> {
        Ok(self.accounts()?.into_iter().flatten().find(|(_, key)| key.address() == address))
    }

    /// The key to sign with. If it is encrypted, this is when its passphrase is read.
    pub fn key(&self, account: &Account) -> Result<SecretKey> {
        match account {
            Account::Named(name) => self.unlock(name, self.named(name)?),
            Account::At(address) => match self.holder_of(*address)? {
                Some((name, key)) => self.unlock(&name, key),
                None => {
                    // It may be in a file that cannot be read.
                    self.own_accounts()?.into_iter().try_for_each(|account| account.map(drop))?;
                    fail!("the wallet in {} has no key for {address}; see `wallet import`", self.dir.display())
                }
            },
        }
    }

    pub fn unlock(&self, name: &Name, key: Key) -> Result<SecretKey> {
        let sealed = match key {
            Key::Plain(key) => return Ok(key),
            Key::Encrypted(sealed) => sealed,
        };
        let secret = self.passphrase.unlock(&name.to_string(), |passphrase| sealed.open(passphrase))?;
        let Some(key) = format::key_of(sealed.address, sealed.algorithm, &secret) else {
            fail!("the key of {name} is damaged: its secret is not that of its address; restore it from a backup")
        };
        Ok(key)
    }

    /// The passphrase for keys that have none.
    pub fn choose_passphrase(&self) -> Result<Passphrase> {
        self.passphrase.choose()
    }

    pub fn address(&self, account: &Account) -> Result<Address> {
        match account {
            Account::Named(name) => Ok(self.named(name)?.address()),
            Account::At(address) => Ok(*address),
        }
    }

    /// Refuses a name that a new account cannot have.
    pub fn must_be_free(&self, name: &Name) -> Result {
        if name.is_built_in() {
            wrong_call!("{name} is the name of a built-in account; choose another");
        }
        if self.is_taken(name) {
            fail!("the wallet already has an account named {name}, in {}; choose another", self.path(name).display());
        }
        Ok(())
    }

    pub fn add(&self, name: &Name, key: &Key) -> Result {
        self.must_be_free(name)?;
        files::create_private_dir(&self.dir)?;
        files::create(&self.path(name), &format::encode(name, key), Secrecy::Secret)
    }

    /// Adds `key` under the first of `names` that is free, even if another process is doing the same.
    pub fn add_as_first_of(&self, names: impl Iterator<Item = Name>, key: &Key) -> Result<Name> {
        for name in names.filter(|name| !self.is_taken(name)) {
            match self.add(&name, key) {
                Err(_) if self.is_taken(&name) && !self.holds(&name, key) => {}
                added => return added.map(|()| name),
            }
        }
        fail!("no name is free in {}", self.dir.display())
    }

    /// Puts another form of the same key in the place of an account's file.
    pub fn rewrite(&self, name: &Name, key: &Key) -> Result {
        if !self.holds(name, key) {
            fail!("{} now holds another key, so it was left alone", self.path(name).display());
        }
        files::replace(&self.path(name), &format::encode(name, key), Secrecy::Secret)
    }

    fn holds(&self, name: &Name, key: &Key) -> bool {
        read_stored(&self.path(name)).is_ok_and(|held| held.address() == key.address())
    }
}

/// Reads a key in the wallet. Unlike one that is imported, it must be a regular file.
fn read_stored(path: &Path) -> Result<Key> {
    stored::open(path).doing(format_args!("cannot read {}", path.display()))?;
    Ok(format::read_key(path)?.1)
}

/// Whether a file that holds no sound key is somebody else's.
fn is_stray(path: &Path) -> bool {
    match stored::read(path, format::MAX_BACKUP as u64) {
        Ok(content) => content.is_some_and(|content| !strays::was_a_key(&content)),
        Err(error) => error.kind() == std::io::ErrorKind::FileTooLarge,
    }
}
