//! Why a tool or the server failed.

use std::fmt::{self, Display};

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// A failure, as the sentence that the model or the user is shown.
#[derive(Debug)]
pub struct Error(pub String);

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

/// Returns an [`Error`] with a formatted sentence.
macro_rules! fail {
    ($($sentence:tt)*) => { return Err($crate::error::Error(format!($($sentence)*))) };
}
pub(crate) use fail;

/// Puts what was being done in front of an error.
pub trait Doing<T> {
    fn doing(self, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Doing<T> for Result<T, E> {
    fn doing(self, what: impl Display) -> Result<T> {
        self.map_err(|error| Error(format!("{what}: {error}")))
    }
}
