//! The wallet's keys: a file of mode 0600 for each account, in the clear or under a passphrase. No file is ever
//! overwritten with another key, and only signing and decrypting need the passphrase.
//!
//! Two kinds of account have no file. `dev0` to `dev9` exist on a network that funds them, and `node` is the account
//! of the node's own key, which its blocks pay unless told otherwise.

pub mod format;
mod name;
pub mod passphrase;
mod sealed;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use animesh::data_dir::{DataDir, Secrecy};
use animesh::{Address, Network, SecretKey, dev_key};
use animesh_chain::DEV_ACCOUNTS;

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

    /// The accounts that have a file, in order, or why a file cannot be read.
    pub fn stored(&self) -> Result<Vec<Result<(Name, Key)>>> {
        let entries = match std::fs::read_dir(&self.dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.doing(format_args!("cannot read the wallet in {}", self.dir.display()))?,
        };
        let stem_of = |entry: std::fs::DirEntry| Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned());
        let mut stems: Vec<_> = entries.flatten().filter_map(stem_of).filter(|stem| !stem.starts_with('.')).collect();
        stems.sort();
        let read = |stem: String| match stem.parse::<Name>() {
            Ok(name) if name.to_string() == stem && !name.is_built_in() => {
                format::read_key(&self.path(&name)).map(|(_, key)| (name, key))
            }
            _ => fail!(
                "{}.json does not have an account's name; move it out of the wallet, and add it with `wallet import`",
                self.dir.join(stem).display()
            ),
        };
        Ok(stems.into_iter().map(read).collect())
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
        Ok(format::read_key(&self.path(name))?.1)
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
                None => fail!("the wallet in {} has no key for {address}; see `wallet import`", self.dir.display()),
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
        format::read_key(&self.path(name)).is_ok_and(|(_, held)| held.address() == key.address())
    }
}
