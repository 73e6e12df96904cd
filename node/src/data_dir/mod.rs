//! The data directory: its lock, its format version, and the network that it remembers.
//!
//! Looking at a directory changes nothing. It is first written to as it is opened, which a node does only when
//! everything else that could stop it from starting has been tried.

mod network;
pub(crate) mod secrets;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use animesh_chain::{Chain, ChainOptions, Network};
use animesh_guard::files::json;
use animesh_handshake::SecretKey;
use serde::{Deserialize, Serialize};

pub use animesh_guard::files::stored::{self as files, Secrecy, write_atomically};
#[cfg(feature = "agents")]
pub use animesh_host::MAILBOX;
use files::{LOCK, RUNNING, VERSION};

use crate::error::Error;

const LAYOUT: &str = "layout.json";
const NETWORK: &str = "network.toml";
const STORE: &str = "chain.redb";

#[derive(Serialize, Deserialize)]
struct Layout {
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct RunningFile {
    version: u32,
    rpc: Option<String>,
    pid: u32,
}

/// How to reach the node that holds a data directory.
pub struct Running {
    /// The data directory.
    pub dir: PathBuf,
    /// The URL of its JSON-RPC.
    pub rpc_url: String,
    /// The content of `rpc.token`.
    pub token: String,
}

/// A data directory, held against other processes from the moment that it exists.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    lock: Option<File>,
}

impl DataDir {
    /// Takes hold of `path`, which need not exist yet.
    pub fn claim(path: &Path) -> Result<Self, Error> {
        if files::exists(path)? && !path.is_dir() {
            return Err(Error::NotADirectory(path.into()));
        }
        files::read_versioned::<Layout>(&path.join(LAYOUT))?;
        let mut dir = Self { path: path.into(), lock: None };
        if files::exists(&path.join(LOCK))? {
            dir.take_lock()?;
        }
        Ok(dir)
    }

    /// The network that the directory at `path` remembers, if it was ever used.
    pub fn network_of(path: &Path) -> Result<Option<Network>, Error> {
        files::read_versioned::<Layout>(&path.join(LAYOUT))?;
        network::read(&path.join(NETWORK))
    }

    /// Whether some process holds the directory at `path`.
    pub fn is_held(path: &Path) -> Result<bool, Error> {
        let lock = path.join(LOCK);
        let file = animesh_guard::files::open(&lock).map_err(|error| Error::file("read", &lock, error))?;
        Ok(file.is_some_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))))
    }

    /// The node that runs in the directory at `path`, if there is one and its RPC is up.
    pub fn running(path: &Path) -> Result<Option<Running>, Error> {
        let file = if Self::is_held(path)? { files::read_versioned::<RunningFile>(&path.join(RUNNING))? } else { None };
        let Some(rpc_url) = file.and_then(|file| file.rpc) else { return Ok(None) };
        Ok(secrets::read_token(path)?.map(|token| Running { dir: path.into(), rpc_url, token }))
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The chain's database in it.
    pub fn store_path(&self) -> PathBuf {
        self.path.join(STORE)
    }

    /// Refuses a directory that remembers another network.
    pub fn check_network(&self, wanted: &Network) -> Result<(), Error> {
        match Self::network_of(&self.path)? {
            Some(held) if held.genesis().hash() != wanted.genesis().hash() => {
                Err(Error::OtherNetwork { path: self.path.clone(), held: describe(&held), wanted: describe(wanted) })
            }
            _ => Ok(()),
        }
    }

    /// Refuses a directory that a node could not write to, and writes nothing.
    fn check_writable(&self, network: &Network) -> Result<(), Error> {
        #[cfg(unix)]
        if files::exists(&self.path)? {
            let access = rustix::fs::access(&self.path, rustix::fs::Access::WRITE_OK);
            access.map_err(|error| Error::file("write to the data directory", &self.path, error.into()))?;
        }
        if Self::network_of(&self.path)?.as_ref() != Some(network) {
            files::check_replaceable(&self.path.join(NETWORK))?;
        }
        Ok(files::check_replaceable(&self.path.join(RUNNING))?)
    }

    /// Creates the directory if need be, and has it remember `network`.
    fn establish(&mut self, network: &Network) -> Result<(), Error> {
        let created = animesh_guard::files::create_dir(&self.path);
        created.map_err(|error| Error::file("create the data directory", &self.path, error))?;
        if self.lock.is_none() {
            self.take_lock()?;
        }
        self.check_network(network)?;
        if !files::exists(&self.path.join(LAYOUT))? {
            write_atomically(&self.path.join(LAYOUT), &json::encode(&Layout { version: VERSION }), Secrecy::Public)?;
        }
        if Self::network_of(&self.path)?.as_ref() != Some(network) {
            write_atomically(&self.path.join(NETWORK), network::encode(network).as_bytes(), Secrecy::Public)?;
        }
        animesh_guard::files::remove_temp_files(&self.path);
        // One that a killed node left would name a port that someone else may have by now.
        self.withdraw();
        Ok(())
    }

    /// Opens the chain, and establishes the directory. A store that is refused leaves the rest as it was.
    pub fn open_chain(&mut self, network: Network, options: ChainOptions) -> Result<Chain, Error> {
        self.check_writable(&network)?;
        if !files::exists(&self.store_path())? {
            self.establish(&network)?;
        }
        let chain = Chain::open(self.store_path(), network, options)?;
        self.establish(chain.network())?;
        Ok(chain)
    }

    /// Establishes the directory for a node that keeps no chain. A stored one is not opened.
    pub(crate) fn open_without_chain(&mut self, network: &Network) -> Result<(), Error> {
        self.check_writable(network)?;
        self.establish(network)
    }

    /// The key in the directory at `path`, whoever holds it, unless no node has started there.
    pub fn key_of(path: &Path) -> Result<Option<SecretKey>, Error> {
        Ok(secrets::read_key(path)?)
    }

    /// Tells other commands where the RPC is.
    pub(crate) fn advertise(&self, rpc_url: Option<&str>) -> Result<(), Error> {
        let file = RunningFile { version: VERSION, rpc: rpc_url.map(str::to_owned), pid: std::process::id() };
        Ok(write_atomically(&self.path.join(RUNNING), &json::encode_checked(&file), Secrecy::Public)?)
    }

    /// Takes back what [`DataDir::advertise`] said. The lock decides whether a node runs, so a failure is harmless.
    pub(crate) fn withdraw(&self) {
        _ = std::fs::remove_file(self.path.join(RUNNING));
    }

    fn take_lock(&mut self) -> Result<(), Error> {
        self.lock = Some(files::lock_dir(&self.path)?.ok_or_else(|| Error::Locked(self.path.clone()))?);
        Ok(())
    }
}

fn describe(network: &Network) -> String {
    format!(
        "{} (chain id {}, genesis {})",
        network.name.escape_debug(),
        network.chain_id,
        network.genesis().hash().short()
    )
}
