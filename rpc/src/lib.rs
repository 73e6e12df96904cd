//! A node's JSON-RPC: the methods' types, a client, and the server with its metrics and its dashboard.

pub mod api;
mod client;
mod context;
mod follower;
mod limits;
pub mod payment;
mod server;

pub use client::{Client, ClientError};
pub use context::{Context, DROPPED_LINES};
pub use follower::{Followed, Follower};
pub use server::Server;
