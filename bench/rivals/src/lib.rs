//! rust-libp2p's gossipsub and iroh-gossip, each as one node on a loopback QUIC socket with one topic at first.
//!
//! This crate knows nothing of animesh: it moves bytes, and asks a [`Validator`] about them.

#[cfg(not(feature = "libraries"))]
mod absent;
#[cfg(feature = "libraries")]
mod gossipsub;
#[cfg(feature = "libraries")]
mod iroh;

use std::sync::Arc;

use bytes::Bytes;

#[cfg(not(feature = "libraries"))]
pub use self::absent::{Gossipsub, Iroh};
#[cfg(feature = "libraries")]
pub use self::{gossipsub::Gossipsub, iroh::Iroh};

/// The topic that a gossipsub node follows from its start.
pub const TOPIC: &str = "t";

/// Is given each message that a node has not seen before, and answers later, from any thread.
pub type Validator = Arc<dyn Fn(Bytes, Verdict) + Send + Sync>;

/// Takes whether a message is valid.
pub type Verdict = Box<dyn FnOnce(bool) + Send>;

/// Far above any message here. With a limit just above the message size, gossipsub stalls at 128 KiB.
#[cfg(feature = "libraries")]
const MAX_MESSAGE: usize = 10 * 1024 * 1024;
