//! The wallet's keys: a file of mode 0600 for each account, in the clear or under a passphrase. No file is ever
//! overwritten with another key, and only signing and decrypting need the passphrase.
//!
//! Two kinds of account have no file. `dev0` to `dev9` exist on a network that funds them, and `node` is the account
//! of the node's own key, which its blocks pay unless told otherwise.

use std::io;
use std::path::{Path, PathBuf};

use animesh_chain::{DEV_ACCOUNTS, Network, dev_key};
use animesh_guard::files::{self, Secrecy};
use animesh_handshake::SecretKey;
use animesh_wire::Address;

use crate::error::{Error, Result};
use crate::foreign::was_a_key;
use crate::format::{self, Key, MAX_BACKUP};
use crate::name::{Account, Name};

/// Reads the key of the node in a data directory, if one has run there.
pub type NodeKeyReader = fn(&Path) -> Result<Option<SecretKey>, Box<dyn std::error::Error + Send + Sync>>;

/// The accounts of one data directory.
pub struct Keystore {
    dir: PathBuf,
    network: Network,
    node_dir: PathBuf,
    read_node_key: NodeKeyReader,
}

impl Keystore {
    /// The wallet in `data_dir`, whose account `node` is that of the node in `node_dir`. Nothing is read yet.
    pub fn new(data_dir: &Path, network: Network, node_dir: PathBuf, read_node_key: NodeKeyReader) -> Self {
        Self { dir: data_dir.join("wallet"), network, node_dir, read_node_key }
    }

    /// The file of an account.
    pub fn path(&self, name: &Name) -> PathBuf {
        self.dir.join(format!("{name}.json"))
    }

    fn is_taken(&self, name: &Name) -> bool {
        name.is_built_in() || self.path(name).symlink_metadata().is_ok()
    }

    /// The accounts that have a file, in order, or why a file cannot be read. Files that are not keys are passed over.
    pub fn stored(&self) -> Result<Vec<Result<(Name, Key)>>> {
        let paths = files::list(&self.dir, |name| name.ends_with(".json") && !name.starts_with('.'));
        let mut paths = paths.map_err(Error::file("read the wallet in", &self.dir))?;
        paths.retain(|path| path.is_file() || !path.exists());
        paths.sort_by(|a, b| a.file_stem().cmp(&b.file_stem()));
        let (mut accounts, mut misnamed) = (Vec::new(), Vec::new());
        for path in paths {
            let name = path.file_stem().and_then(|stem| stem.to_str()?.parse::<Name>().ok());
            match (name.filter(|name| !name.is_built_in() && self.path(name) == path), read_stored(&path)) {
                (Some(name), Ok(key)) => accounts.push(Ok((name, key))),
                (Some(_), Err(_)) if is_foreign(&path) => {
                    tracing::warn!("{} is not a key, and is passed over", path.display())
                }
                (Some(_), Err(error)) => accounts.push(Err(error)),
                (None, key) => misnamed.extend(key.map(|key| (path, key.address()))),
            }
        }
        // A mere copy is passed over, but the only file of a key must not be left out of a backup.
        for (path, address) in misnamed {
            if !accounts.iter().flatten().any(|(_, key)| key.address() == address) {
                accounts.push(Err(Error::Misnamed(path)));
            }
        }
        Ok(accounts)
    }

    /// The accounts whose keys are secret: the stored ones, and the node's.
    pub fn own_accounts(&self) -> Result<Vec<Result<(Name, Key)>>> {
        let node = (self.read_node_key)(&self.node_dir).map_err(Error::NodeKey).transpose();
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
                return Err(Error::NotFunded { name: name.clone(), network: self.network.name.clone() });
            }
            return Ok(Key::Plain(key));
        }
        if *name == Name::node() {
            let key = (self.read_node_key)(&self.node_dir).map_err(Error::NodeKey)?;
            return key.map(Key::Plain).ok_or_else(|| Error::NoNodeKey(self.node_dir.clone()));
        }
        if !self.is_taken(name) {
            let distance = |other: &Name| strsim::damerau_levenshtein(&other.to_string(), &name.to_string());
            let known = self.accounts()?.into_iter().flatten().map(|(known, _)| known);
            let similar = known.filter(|known| distance(known) <= 2).min_by_key(distance);
            let advice = match similar {
                Some(similar) => format!("did you mean {similar}?"),
                None => "give an account's name, or an address that starts with anim1".into(),
            };
            return Err(Error::NoSuchAccount { name: name.clone(), dir: self.dir.clone(), advice });
        }
        read_stored(&self.path(name))
    }

    /// The account that holds the key of `address`.
    pub fn holder_of(&self, address: Address) -> Result<Option<(Name, Key)>> {
        Ok(self.accounts()?.into_iter().flatten().find(|(_, key)| key.address() == address))
    }

    /// The name and the key of an account that is to sign.
    pub fn find(&self, account: &Account) -> Result<(Name, Key)> {
        let address = match account {
            Account::Named(name) => return Ok((name.clone(), self.named(name)?)),
            Account::At(address) => *address,
        };
        if let Some(found) = self.holder_of(address)? {
            return Ok(found);
        }
        // It may be in a file that cannot be read.
        let unreadable = self.own_accounts()?.into_iter().find_map(Result::err);
        Err(unreadable.unwrap_or(Error::NoSuchKey { address, dir: self.dir.clone() }))
    }

    /// The address of an account.
    pub fn address(&self, account: &Account) -> Result<Address> {
        match account {
            Account::Named(name) => Ok(self.named(name)?.address()),
            Account::At(address) => Ok(*address),
        }
    }

    /// Refuses a name that a new account cannot have.
    pub fn must_be_free(&self, name: &Name) -> Result {
        if name.is_built_in() {
            return Err(Error::BuiltIn(name.clone()));
        }
        if self.is_taken(name) {
            return Err(Error::NameTaken { name: name.clone(), path: self.path(name) });
        }
        Ok(())
    }

    /// Stores a key under a name that is free.
    pub fn add(&self, name: &Name, key: &Key) -> Result {
        self.must_be_free(name)?;
        files::create_dir(&self.dir).map_err(Error::file("create the directory", &self.dir))?;
        let path = self.path(name);
        files::create(&path, &format::encode(name, key), Secrecy::Secret).map_err(Error::file("write", &path))
    }

    /// Adds `key` under the first of `names` that is free, even if another process is doing the same.
    pub fn add_as_first_of(&self, names: impl Iterator<Item = Name>, key: &Key) -> Result<Name> {
        for name in names.filter(|name| !self.is_taken(name)) {
            match self.add(&name, key) {
                Err(_) if self.is_taken(&name) && !self.holds(&name, key) => {}
                added => return added.map(|()| name),
            }
        }
        Err(Error::file("add a key to", &self.dir)(io::Error::other("no name is free")))
    }

    /// Puts another form of the same key in the place of an account's file.
    pub fn rewrite(&self, name: &Name, key: &Key) -> Result {
        let path = self.path(name);
        if !self.holds(name, key) {
            return Err(Error::Replaced(path));
        }
        files::replace(&path, &format::encode(name, key), Secrecy::Secret).map_err(Error::file("write", &path))
    }

    fn holds(&self, name: &Name, key: &Key) -> bool {
        read_stored(&self.path(name)).is_ok_and(|held| held.address() == key.address())
    }
}

/// Reads a key in the wallet. Unlike one that is imported, it must be a regular file.
fn read_stored(path: &Path) -> Result<Key> {
    let content =
        files::read(path, MAX_BACKUP as u64).and_then(|content| content.ok_or(io::ErrorKind::NotFound.into()));
    Ok(format::decode_key(&content.map_err(Error::file("read", path))?, path.display().to_string())?.1)
}

/// Whether a file that holds no sound key is somebody else's.
fn is_foreign(path: &Path) -> bool {
    match files::read(path, MAX_BACKUP as u64) {
        Ok(content) => content.is_some_and(|content| !was_a_key(&content)),
        Err(error) => error.kind() == io::ErrorKind::FileTooLarge,
    }
}
