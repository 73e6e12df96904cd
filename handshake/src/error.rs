//! Why a handshake failed.

use animesh_wire::{DecodeError, NodeId};

use crate::KeyError;

/// Why a handshake failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HandshakeError {
    #[error("a handshake message is malformed: {0}")]
    Malformed(#[from] DecodeError),
    #[error("the peer speaks the suite {0:?}, not \"animica-v1\"")]
    Suite(String),
    #[error("the peer has no cipher in common with us")]
    NoCommonAead,
    #[error("the peer's Kyber768 key or ciphertext has the wrong length")]
    Kem,
    #[error("the peer's X25519 key gives an all-zero secret")]
    ZeroDh,
    #[error("the peer's public key is unusable: {0}")]
    Key(#[from] KeyError),
    #[error("the peer's public key does not hash to the node id in its HELLO")]
    NotItsKey,
    #[error("the peer's signature does not cover this handshake")]
    Signature,
    #[error("the node there is {found}, not {expected}")]
    WrongNode { expected: NodeId, found: NodeId },
    #[error("that is this node itself")]
    Ourselves,
}
