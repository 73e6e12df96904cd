//! A node's JSON-RPC, over HTTP and WebSocket, with its metrics and its dashboard.

mod context;
mod server;

pub use context::{Context, DROPPED_LINES};
pub use server::Server;
