//! The agents that an endpoint hosts, and the protocols that they speak, on their own ports and over the overlay.
//!
//! [`AgentHost`] and [`Agent`] are the typed API. The modules are what the RPC and the command line use beside them.

mod agent;
mod attach;
mod calls;
pub mod card;
mod certificate;
mod config;
mod context;
pub mod directory;
mod error;
mod extension;
mod host;
pub mod limits;
mod listeners;
mod listing;
mod mailbox;
mod moltcomm;
pub mod mxp;
pub mod pairing;
pub mod rooms;
pub mod roster;
pub mod services;
pub mod wish;

pub use self::agent::{Agent, Callers};
pub use self::config::HostConfig;
pub use self::error::HostError;
pub use self::host::{AgentHost, HostBuilder, check_files};
pub use self::mailbox::MAILBOX;
