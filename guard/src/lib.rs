//! The defences that every protocol needs: rate limits, a replay filter, the reading and showing of text, and exact
//! numbers in JSON.
//!
//! Each has a fixed bound on memory, and is given the time, which a driver reads by [`Now`].
//!
//! The feature `tokio` adds what a driver and its port need: a machine's timer, the accept loop, and bounds on unproved
//! connections and unfinished messages. The feature `tls` adds self-signed TLS, and `files` the reading and writing of
//! our own files. Without them there is no I/O here.

mod address;
#[cfg(feature = "tokio")]
mod budget;
#[cfg(feature = "tokio")]
mod driven;
#[cfg(feature = "files")]
pub mod files;
pub mod json;
#[cfg(feature = "tokio")]
mod listener;
#[cfg(feature = "tokio")]
mod lobby;
mod now;
mod rate;
#[cfg(feature = "tokio")]
mod room;
mod seen;
mod text;
#[cfg(feature = "tls")]
pub mod tls;

pub use address::address_block;
#[cfg(feature = "tokio")]
pub use budget::{Budget, Claim};
#[cfg(feature = "tokio")]
pub use driven::Driven;
#[cfg(feature = "tokio")]
pub use listener::Listener;
#[cfg(feature = "tokio")]
pub use lobby::{PendingLimiter, Permit};
pub use now::{Now, unix_ms};
pub use rate::{Allowance, Limiter, Rate};
pub use seen::Seen;
pub use text::{NotText, decode_text, printable, unfenced};
