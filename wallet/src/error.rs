//! Why a key cannot be found, read, stored or used.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use animesh_guard::NotText;
use animesh_wire::Address;

use crate::name::Name;

pub(crate) type Result<T = (), E = Error> = std::result::Result<T, E>;

/// A failure. An `origin` is a file, or one key of a backup.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot {action} {}: {source}", path.display())]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("cannot read {origin}: {source}")]
    NotText { origin: String, source: NotText },
    #[error("{origin} is {why}; expected an exported key, a backup, or a seed in hex")]
    NotAKey { origin: String, why: String },
    #[error("{origin} holds {digits} hex digits, and an ML-DSA-65 seed has 64")]
    SeedLength { origin: String, digits: usize },
    #[error("{0} is a backup of a whole wallet")]
    IsBackup(String),
    #[error("{origin} is damaged: {why}; use another copy of it, such as a backup")]
    Damaged { origin: String, why: &'static str },
    #[error("{0} names an algorithm other than ml-dsa-65, dilithium3 and sphincs")]
    UnknownAlgorithm(String),
    #[error("{0} asks for more memory or time to open it than any key may")]
    TooCostly(String),
    #[error("{origin} has format version {found}, and this animesh knows only up to {known}; upgrade animesh")]
    NewerVersion { origin: String, found: u64, known: u64 },
    #[error("cannot stretch the passphrase in {memory_kib} KiB of memory: {why}")]
    Kdf { memory_kib: u32, why: argon2::Error },
    #[error("{} does not have an account's name", .0.display())]
    Misnamed(PathBuf),
    #[error("there is no account named {name} in {}; {advice}", dir.display())]
    NoSuchAccount { name: Name, dir: PathBuf, advice: String },
    #[error("the wallet in {} has no key for {address}", dir.display())]
    NoSuchKey { address: Address, dir: PathBuf },
    #[error("{name} is a public account of devnet and regtest, not of {network}")]
    NotFunded { name: Name, network: String },
    #[error("no node has run in {} yet, so there is no account `node`", .0.display())]
    NoNodeKey(PathBuf),
    #[error(transparent)]
    NodeKey(Box<dyn std::error::Error + Send + Sync>),
    #[error("{0} is the name of a built-in account; choose another")]
    BuiltIn(Name),
    #[error("the wallet already has an account named {name}, in {}; choose another", path.display())]
    NameTaken { name: Name, path: PathBuf },
    #[error("{} now holds another key, so it was left alone", .0.display())]
    Replaced(PathBuf),
    #[error("nothing was sent: for {} s, other processes have been sending from {address}; is one suspended?", waited.as_secs())]
    SenderBusy { address: Address, waited: Duration },
}

impl Error {
    pub(crate) fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { action, path: path.into(), source }
    }
}
