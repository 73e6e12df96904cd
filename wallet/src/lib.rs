//! Accounts' keys on disk, in the clear or under a passphrase, and the signing of payments with them.
//!
//! Nothing here prompts, prints or talks to a node: the caller supplies passphrases and nonces. No error quotes a key.

mod error;
mod foreign;
pub mod format;
mod keystore;
mod name;
mod passphrase;
mod payment;
mod sealed;

pub use error::Error;
pub use format::Key;
pub use keystore::{Keystore, NodeKeyReader};
pub use name::{Account, Name};
pub use passphrase::Passphrase;
pub use payment::{Payer, SenderLock};
