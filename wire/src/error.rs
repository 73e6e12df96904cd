//! Why bytes were refused.

/// Why bytes are not the message or object that they claim to be. Each is the sender's fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum DecodeError {
    #[error("the data ends too early")]
    Truncated,
    #[error("malformed CBOR: {0}")]
    Malformed(&'static str),
    #[error("the CBOR is not canonical")]
    NotCanonical,
    #[error("expected {0}")]
    Expected(&'static str),
    #[error("expected {expected} bytes, found {found}")]
    Length { expected: usize, found: usize },
    #[error("the field `{0}` is missing")]
    Missing(&'static str),
    #[error("in `{key}`: {cause}")]
    Field { key: &'static str, cause: Box<DecodeError> },
    #[error("more than the limit of {0} entries")]
    TooMany(usize),
    #[error("{what} is {found} bytes, over the limit of {limit}")]
    TooLarge { what: &'static str, found: usize, limit: usize },
    #[error("the stated hash {stated} is not the hash of the fields, {actual}")]
    WrongHash { stated: String, actual: String },
    #[error("the stated size {stated} is not the size of the fields, {actual}")]
    WrongSize { stated: u64, actual: u64 },
    #[error("the block's list does not match its `{0}`")]
    WrongRoot(&'static str),
    #[error("the frame's checksum does not match its payload")]
    Checksum,
    #[error("the compressed payload is damaged, or no compression was agreed")]
    Compression,
    #[error("expansion")]
    Expansion,
}

impl DecodeError {
    pub(crate) fn within(what: &'static str, found: usize, limit: usize) -> Result<(), Self> {
        if found > limit { Err(Self::TooLarge { what, found, limit }) } else { Ok(()) }
    }
}
