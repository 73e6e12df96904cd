//! Magic-wormhole's two servers, and pairing by a spoken code.
//!
//! [`Mailbox`] passes short messages between two clients that share a code, and [`Relay`] joins two connections that
//! cannot reach each other. The `wormhole` and `wormhole-william` programs work with both. [`Pairing`] is a client:
//! it swaps one message each way through any mailbox server, under a key that only the [`Code`] gives.

mod admission;
mod deprecated;
#[doc(hidden)]
pub mod fuzzing;
mod http;
pub mod limits;
mod options;
mod pair;
mod relay;
mod server;

pub use options::Options;
pub use pair::{Code, MailboxUrl, PairError, Pairing};
pub use relay::{Relay, RelayUsage};
pub use server::{Mailbox, StoreError, Usage};

fn is_nameplate(text: &str) -> bool {
    (1..=limits::MAX_NAMEPLATE).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}
