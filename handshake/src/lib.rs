//! Identities, the Kyber768 exchange and sealed records. Nothing here does I/O.

mod sig;

pub use sig::{KeyError, PublicKey, SecretKey, alg_policy_root};
