//! What can go wrong with a store or an export file. Each message names the file and the way out.

use std::io;
use std::path::{Path, PathBuf};

use animesh_store::ErrorKind;
use animesh_wire::{Hash, Height};

use crate::{Network, NetworkError};

/// Why the chain cannot be read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum StoreError {
    #[error("the disk is full, so {path} cannot be written; nothing is lost: make room and start again")]
    Full { path: PathBuf },
    #[error(
        "the database {path} is damaged ({what}); it is left as it is: move it away, then sync again or import an export"
    )]
    Damaged { path: PathBuf, what: String },
    #[error("the database {path} is in use by another process; stop that one first")]
    Locked { path: PathBuf },
    #[error("{path} belongs to the network {found}, not to {wanted}")]
    OtherNetwork { path: PathBuf, found: String, wanted: String },
    #[error("{path} has format version {found}, and this program reads up to {supported}; upgrade animesh")]
    Newer { path: PathBuf, found: u32, supported: u32 },
    #[error(
        "the chain in {path} misses the network's checkpoint at height {height}; correct the checkpoint, or move the \
         database away and sync again"
    )]
    Checkpoint { path: PathBuf, height: Height },
    #[error(
        "{path} is pruned up to height {height}, so it cannot be exported; export from a node that keeps all blocks"
    )]
    Pruned { path: PathBuf, height: Height },
    #[error("cannot import {path}: {what}")]
    BadExport { path: PathBuf, what: String },
    #[error("cannot use {path}: {what}")]
    Io { path: PathBuf, what: String },
    #[error(transparent)]
    Network(#[from] NetworkError),
}

impl StoreError {
    pub(crate) fn other_network(path: &Path, name: &str, genesis: Hash, wanted: &Network) -> Self {
        let describe = |name: &str, genesis: Hash| format!("{name:?} (genesis {genesis:?})");
        let (found, wanted) = (describe(name, genesis), describe(&wanted.name, wanted.genesis().hash()));
        Self::OtherNetwork { path: path.into(), found, wanted }
    }

    pub(crate) fn io(path: &Path, error: &io::Error) -> Self {
        match animesh_store::is_out_of_space(error) {
            true => Self::Full { path: path.into() },
            false => Self::Io { path: path.into(), what: error.to_string() },
        }
    }
}

impl From<animesh_store::Error> for StoreError {
    fn from(animesh_store::Error { path, kind }: animesh_store::Error) -> Self {
        match kind {
            ErrorKind::Damaged(what) => Self::Damaged { path, what },
            ErrorKind::Locked => Self::Locked { path },
            ErrorKind::Newer { found, supported } => Self::Newer { path, found, supported },
            ErrorKind::Io(error) => Self::io(&path, &error),
        }
    }
}
