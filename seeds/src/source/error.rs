//! Why a seed source gives no addresses.

use std::fmt::{self, Display};

use animesh_guard::NotText;

use crate::limits::{MAX_SEEDS_PER_SOURCE, MAX_SOURCE_SIZE};
use crate::text::printable;

/// A seed source, or a key for one, and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct SeedError {
    /// The file, URL or name.
    pub place: String,
    /// What is wrong.
    pub problem: Problem,
}

impl SeedError {
    pub(super) fn new(place: impl Display, problem: Problem) -> Self {
        Self { place: printable(&place.to_string()), problem }
    }
}

impl Display for SeedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.problem {
            Problem::BadLine { .. } => write!(f, "{}, {}", self.place, self.problem),
            Problem::Address(_) => self.problem.fmt(f),
            problem => write!(f, "{}: {problem}", self.place),
        }
    }
}

/// What is wrong with a seed source.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Problem {
    #[error("this is not a seed source: {0}; give a file, an http(s) URL, dns:NAME or a node's address")]
    NotASource(&'static str),
    #[error("{0}")]
    Address(String),
    #[error("cannot read it: {0}")]
    Unreadable(String),
    #[error(transparent)]
    NotText(#[from] NotText),
    #[error("it is too large: a seed list may have {} KiB", MAX_SOURCE_SIZE / 1024)]
    TooLarge,
    #[error("it is too large: it lists {0} addresses, and the limit is {MAX_SEEDS_PER_SOURCE}")]
    TooMany(usize),
    #[error("line {number}: {why}")]
    BadLine { number: usize, why: String },
    #[error("it is not a seed document: {0}")]
    Malformed(String),
    #[error("the document has version {0}, and this program reads version 1")]
    Version(String),
    #[error("the document is for the network {found}, not animica:{wanted}")]
    OtherNetwork { found: String, wanted: u64 },
    #[error("the document expired at {0}; ask its publisher for a new one, or check this machine's clock")]
    Expired(String),
    #[error("the document's generatedAt, {0}, is in the future; check this machine's clock")]
    FromTheFuture(String),
    #[error("the document's expiresAt must be after its generatedAt, by at most 14 days")]
    Validity,
    #[error("a document from a URL must have its signature checked, which takes the publisher's key")]
    NoKey,
    #[error("it is a plain list, which has no signature, but a publisher's key asks for a signed JSON document")]
    PlainList,
    #[error("the document's signature {place} is missing or unusable: {cause}")]
    NoSignature { place: String, cause: Box<Problem> },
    #[error("the document's signature is not 64 bytes in base64")]
    MalformedSignature,
    #[error(
        "the signature does not match: the document was changed, or was signed by another key than the publisher's"
    )]
    WrongSignature,
    #[error("this is not an Ed25519 {0} key: give 32 bytes in hex or base64, or a file that holds those or PEM")]
    NotAKey(&'static str),
    #[error("the lookup failed: {0}")]
    Dns(String),
    #[error("the name has no `ma=` TXT record and no SRV, A or AAAA record")]
    NoRecords,
}

impl Problem {
    pub(super) fn unreadable(cause: impl Display) -> Self {
        Self::Unreadable(printable(&cause.to_string()))
    }

    pub(super) fn no_signature(place: impl Display, cause: Self) -> Self {
        Self::NoSignature { place: printable(&place.to_string()), cause: Box::new(cause) }
    }
}
