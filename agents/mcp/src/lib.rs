//! The Model Context Protocol on standard I/O, as one agent of a running node.
//!
//! The model never holds the node's token and no tool takes an agent's name to act as, so it can neither read nor act
//! for another agent. The node is looked for at each call, so it may start later, or start again.

mod config;
mod error;
mod limits;
mod reply;
mod schema;
mod server;
mod session;
mod spend_limit;
mod stdio;
mod tool;
mod tools;

pub use config::{Config, LocalNode};
pub use error::Error;
pub use server::serve;
pub use spend_limit::SpendLimit;
