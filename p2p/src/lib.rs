//! The network on its own: connections, the peer manager, peer scores, NAT traversal, gossip and the overlay, behind
//! one [`Endpoint`]. It knows no chain and no agent; those are [`Service`]s on it.
//!
//! There is no central task and no queue of events. A connection's task hands each message straight to the state
//! machine or the service that wants it, and carries out the answer. Each machine has its own lock and timer.
//! Signatures are checked on [`workers`], and whatever waits for the disk runs on a blocking thread.

mod config;
mod connections;
mod descriptors;
mod endpoint;
mod error;
mod gossip;
mod handle;
mod limits;
mod link;
mod nat;
mod overlay;
mod peers;
mod router;
mod scores;
mod service;
mod tasks;
mod topic_bytes;
pub mod topics;
pub mod workers;

pub use config::{EndpointConfig, USER_AGENT};
pub use endpoint::{Endpoint, EndpointBuilder};
pub use error::EndpointError;
pub use gossip::{GossipDriver, TopicHandler};
pub use handle::{Handle, PeerStatus};
pub use nat::NatStatus;
pub use service::{Connection, Message, Service};
pub use tasks::{ShutdownGuard, Stopped};
