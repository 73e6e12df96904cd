//! How a command fails: one sentence, and an exit status that tells a wrong call from a failure.

use std::fmt::Display;
use std::io;
use std::path::Path;

use animesh::Error;
use animesh_chain::StoreError;
use clap::error::{ContextKind, ErrorKind};

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Failure {
    /// The call made sense, and could not be carried out. Exit status 1.
    Failed(String),
    /// The call could never have worked. Exit status 2.
    WrongCall(String),
    /// The argument parser has something to say, which may be the help that was asked for.
    Usage(clap::Error),
}

/// Returns a [`Failure::Failed`] with a formatted sentence.
macro_rules! fail {
    ($($sentence:tt)*) => { return Err($crate::cli::failure::Failure::Failed(format!($($sentence)*))) };
}

/// Returns a [`Failure::WrongCall`] with a formatted sentence.
macro_rules! wrong_call {
    ($($sentence:tt)*) => { return Err($crate::cli::failure::Failure::WrongCall(format!($($sentence)*))) };
}

pub(crate) use {fail, wrong_call};

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        use animesh_wallet::Error::{BuiltIn, NoSuchAccount, NotFunded};
        match (&error as &dyn std::error::Error).downcast_ref() {
            Some(BuiltIn(_) | NoSuchAccount { .. } | NotFunded { .. }) => Self::WrongCall(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl Failure {
    /// A value that was refused is one sentence about its flag. The parser words everything else itself.
    pub fn of_parser(error: clap::Error) -> Self {
        match (error.kind(), error.get(ContextKind::InvalidArg), std::error::Error::source(&error)) {
            (ErrorKind::ValueValidation, Some(argument), Some(why)) => {
                let argument = argument.to_string();
                let name = argument.split([' ', '[', ']', '<', '>']).find(|word| !word.is_empty());
                Self::WrongCall(format!("{}: {why}", name.unwrap_or_default()))
            }
            _ => Self::Usage(error),
        }
    }

    /// Why a server did not start. A wrong setting is a wrong call, on which a service manager does not start it again.
    /// What may pass by itself is not: a port in use, an address or a disk that is not there yet, a full disk.
    pub fn of_start(error: Error, manifest: Option<&Path>) -> Self {
        use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied, ReadOnlyFilesystem};
        let is_setting = match &error {
            // The clock may not have been set yet.
            Error::Manifest { source: animesh_moltcomm::ManifestError::Early, .. } => false,
            Error::NotADirectory(_)
            | Error::OtherNetwork { .. }
            | Error::OtherAlgorithm { .. }
            | Error::AlgorithmNotAllowed(_)
            | Error::Network(_)
            | Error::Seeds(_)
            | Error::Manifest { .. }
            | Error::Store(StoreError::OtherNetwork { .. } | StoreError::Checkpoint { .. }) => true,
            Error::File { path, .. }
                if manifest.is_some_and(|it| it == path || path.extension() == Some("sig".as_ref())) =>
            {
                true
            }
            Error::File { source, .. } => {
                matches!(source.kind(), NotADirectory | NotFound | PermissionDenied | ReadOnlyFilesystem)
            }
            Error::Listen(animesh_net::ListenError { cause: source, .. })
            | Error::RpcListen { source, .. }
            | Error::ServiceListen { source, .. } => source.kind() == PermissionDenied,
            _ => false,
        };
        if is_setting { Self::WrongCall(error.to_string()) } else { error.into() }
    }

    /// The same failure, with `more` at the end of its sentence.
    pub fn and(self, more: &str) -> Self {
        match self {
            Self::Failed(sentence) => Self::Failed(sentence + more),
            Self::WrongCall(sentence) => Self::WrongCall(sentence + more),
            usage => usage,
        }
    }

    /// What went wrong, on one line.
    pub fn sentence(&self) -> String {
        match self {
            Self::Failed(sentence) | Self::WrongCall(sentence) => sentence.clone(),
            Self::Usage(error) => {
                let text = error.to_string();
                let paragraph = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
                paragraph.split_whitespace().collect::<Vec<_>>().join(" ")
            }
        }
    }
}

/// Puts what was being done in front of an error.
pub trait Doing<T> {
    fn doing(self, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Doing<T> for Result<T, E> {
    fn doing(self, what: impl Display) -> Result<T> {
        self.map_err(|error| Failure::Failed(format!("{what}: {error}")))
    }
}
