//! The defences that every protocol needs: rate limits, a replay filter, the reading and showing of text, and exact
//! numbers in JSON.
//!
//! Each has a fixed bound on memory, and is given the time, which a driver reads by [`Now`].
//!
//! The feature `tokio` adds what a driver and its port need: a machine's timer, the accept loop, and bounds on pending
//! connections and unfinished messages. The feature `tls` adds self-signed TLS, `websocket` bounded framing, and `files`
//! the reading and writing of our own files. Without them there is no I/O here.

mod address;
#[cfg(feature = "tokio")]
mod budget;
#[cfg(feature = "tokio")]
mod driven;
#[cfg(feature = "files")]
pub mod files;
mod generations;
mod hosts;
pub mod json;
#[cfg(feature = "tokio")]
mod listener;
mod now;
#[cfg(feature = "tokio")]
mod pending;
mod ranges;
mod rate;
mod seen;
#[cfg(feature = "tokio")]
mod semaphore;
mod text;
#[cfg(feature = "tls")]
pub mod tls;
#[cfg(feature = "websocket")]
pub mod websocket;

pub use address::{address_block, local_address};
#[cfg(feature = "tokio")]
pub use budget::Budget;
#[cfg(feature = "tokio")]
pub use driven::Driven;
pub use generations::Generations;
pub use hosts::{AllowedHosts, Foreign};
#[cfg(feature = "tokio")]
pub use listener::Listener;
pub use now::{Now, unix_ms, unix_time};
#[cfg(feature = "tokio")]
pub use pending::{PendingLimiter, Permit};
pub use ranges::MissingRanges;
pub use rate::{Rate, RateLimiter, TokenBucket};
pub use seen::SeenCache;
#[cfg(feature = "tokio")]
pub use semaphore::Reservation;
pub use text::{NotText, decode_lossy, decode_text, decode_toml, printable, steers_terminal, unfenced};

/// An `async fn` is compiled again in each crate that awaits it. A function that returns this is compiled once.
pub type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
