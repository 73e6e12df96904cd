//! Why a transaction, share or block is refused, and what that says about whoever sent it.

use animesh_wire::limits::{MAX_BLOCK_TX_BYTES, MAX_TX_PAYLOAD};
use animesh_wire::{Amount, Hash, Height, SigAlg};

use crate::{HeaderError, StoreError};

/// What a refusal means for the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// No honest node sends this: penalise it.
    Invalid,
    /// Known already, overtaken by the chain, or against our own policy. No penalty, and no use in asking for it again.
    Ignore,
    /// It may be taken later. No penalty, and it has to be checked again then.
    Retry,
}

#[allow(missing_docs, non_upper_case_globals, reason = "they stand for variants")]
impl Blame {
    #[deprecated(note = "renamed to `Ignore`")]
    pub const Stale: Self = Self::Ignore;
    #[deprecated(note = "renamed to `Retry`")]
    pub const Later: Self = Self::Retry;
}

/// The rule that an object breaks. Each message starts with the rule's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Rejection {
    #[error("already known: the node has it")]
    Known,

    #[error("wrong chain id: the transaction is for chain {found}, and this is chain {expected}")]
    ChainId { expected: u64, found: u64 },
    #[error("signature algorithm not allowed: this network does not accept {0}")]
    Algorithm(SigAlg),
    #[error("payload too large: {0} bytes, over the limit of {MAX_TX_PAYLOAD}")]
    PayloadSize(usize),
    #[error("gas too low: it must be at least {least}, not {found}")]
    Gas { least: u64, found: u64 },
    #[error("amount overflow: a sum passes the most that a balance can hold")]
    Overflow,
    #[error("bad blob transaction: one without `to` must have {0}")]
    BlobTx(&'static str),
    #[error("wrong sender: `from` is not the address of the public key")]
    Sender,
    #[error("bad signature: it is not the sender's, over these fields")]
    Signature,

    #[error("nonce too low: {found} is spent, and the sender's next is {next}")]
    NonceSpent { next: u64, found: u64 },
    #[error("nonce too high: the sender's next is {next}, not {found}")]
    NonceGap { next: u64, found: u64 },
    #[error("insufficient balance: value and fee come to {needed} ANM, and the sender has {balance} ANM")]
    Balance { needed: Amount, balance: Amount },
    #[error(
        "insufficient balance, a double spend: value and fee come to {needed} ANM, and the sender's pending \
         transactions leave {left} ANM"
    )]
    DoubleSpend { needed: Amount, left: Amount },
    #[error("fee too low: the relay floor for this size is {} ANM, not {} ANM", Amount(*least), Amount(*found))]
    FeeFloor { least: u64, found: u64 },
    #[error(
        "nonce in use, a double spend: replacing the pending transaction with nonce {nonce} takes a fee 10% higher, \
         at least {} ANM",
        Amount(*least)
    )]
    Replacement { nonce: u64, least: u64 },
    #[error("too many pending transactions: a sender may have {0}; wait for a block")]
    SenderLimit(usize),
    #[error("mempool full: wait for a block, or pay a higher fee")]
    PoolFull,

    #[error("unknown proof type: {0} is not one of 0 to 4")]
    ProofType(u64),
    #[error("malformed share: its body must be the hashed bytes of a header")]
    ShareBody,
    #[error("wrong nullifier: it must be the hash of the share's header")]
    Nullifier,
    #[error("stale share: its parent is not one of the last eight blocks")]
    ShareParent,
    #[error("share already paid: it is a block of the chain, or is included in one")]
    SharePaid,
    #[error("share timestamp too late: it is more than 60 s past the block's")]
    ShareTime,
    #[error("share pool full: wait for a block")]
    SharePoolFull,
    #[error("nullifier already seen: another envelope claimed this work")]
    NullifierSeen,
    #[error("envelope budget spent: proofs of types 1 to 4 are relayed only at a low rate; try again later")]
    EnvelopeBudget,
    #[error("proof refused by its verifier: {0}")]
    Proof(String),

    #[error(transparent)]
    Header(#[from] HeaderError),
    #[error("unknown parent: the node does not have the block before it")]
    UnknownParent,
    #[error("timestamp in the future: it is more than 60 s ahead of this node's clock")]
    Future,
    #[error("wrong contents: the transactions or shares are not those that the block lists")]
    Contents,
    #[error("repeated id: the block lists {0} twice")]
    Repeated(Hash),
    #[error("block too large: its transactions take {0} bytes, over the limit of {MAX_BLOCK_TX_BYTES}")]
    BlockSize(u64),
    #[error("wrong daRoot: it must be the Merkle root of the commitments that the block pays for")]
    DaRoot,
    #[error("proof type not allowed in a block: only hash shares are, not type {0}")]
    ProofInBlock(u64),
    #[error("invalid transaction {hash}: {rule}")]
    InTx { hash: Hash, rule: Box<Rejection> },
    #[error("invalid share {id}: {rule}")]
    InShare { id: Hash, rule: Box<Rejection> },
    #[error("invalid branch: the block, or an ancestor, broke a rule before")]
    InvalidBranch,
    #[error("reorganisation too deep: the branch leaves the chain below height {floor}, which {why} makes final")]
    TooDeep { floor: Height, why: &'static str },

    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Rejection {
    /// What this says about the peer that sent the object.
    pub fn blame(&self) -> Blame {
        use Rejection::*;
        match self {
            // Verifiers and checkpoints are our own settings, which an honest peer may lack.
            Proof(_) | Header(HeaderError::Checkpoint(_)) => Blame::Ignore,
            ChainId { .. }
            | Algorithm(_)
            | PayloadSize(_)
            | Gas { .. }
            | Overflow
            | BlobTx(_)
            | Sender
            | Signature
            | ShareBody
            | Nullifier
            | Header(_)
            | Repeated(_)
            | BlockSize(_)
            | DaRoot
            | ProofInBlock(_)
            | InTx { .. }
            | InShare { .. }
            | InvalidBranch => Blame::Invalid,
            Known
            | NonceSpent { .. }
            | FeeFloor { .. }
            | Replacement { .. }
            | ProofType(_)
            | ShareParent
            | SharePaid
            | NullifierSeen
            | TooDeep { .. } => Blame::Ignore,
            NonceGap { .. }
            | Balance { .. }
            | DoubleSpend { .. }
            | SenderLimit(_)
            | PoolFull
            | ShareTime
            | SharePoolFull
            | EnvelopeBudget
            | UnknownParent
            | Future
            | Contents
            | Store(_) => Blame::Retry,
        }
    }

    /// This rule, broken by the transaction `hash` of a block. That makes the block invalid, whatever the rule.
    pub fn in_tx(self, hash: Hash) -> Self {
        match self {
            Self::Store(_) => self,
            rule => Self::InTx { hash, rule: Box::new(rule) },
        }
    }
}
