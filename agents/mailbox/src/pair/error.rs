//! The ways in which a pairing fails.

/// Why a pairing failed, in one sentence.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum PairError {
    #[error("a code is a number and then words, such as 7-purple-sausages")]
    NotACode,
    #[error("{0:?} is not the URL of a mailbox server, such as ws://127.0.0.1:4000/v1")]
    NotAUrl(String),
    #[error("cannot reach the mailbox server at {url}: {source}")]
    Unreachable { url: String, source: std::io::Error },
    #[error("the mailbox server at {url} refused: {why}")]
    Refused { url: String, why: String },
    #[error("two others already use this code's number, so the mailbox is crowded; start again with a new code")]
    Crowded,
    #[error("the code was wrong, or someone tried to guess it; nothing was stored, so start again with a new code")]
    WrongCode,
    #[error("nobody came with this code in time; check its number, and that both sides use the same mailbox server")]
    NobodyCame,
    #[error("the other side, or the mailbox server, stopped answering; nothing was stored, so start again")]
    Abandoned,
    #[error("what the other side sent cannot be used: {0}")]
    Unusable(String),
    #[error("the other side refused what we sent; nothing was stored")]
    Rejected,
}
