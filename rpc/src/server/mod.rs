//! The server: HTTP and WebSocket in front, a dispatcher behind them, and a handler for each method in `methods/`.

mod auth;
mod connections;
mod dashboard;
mod dispatch;
mod errors;
mod feeds;
mod handler;
mod http;
mod methods;
mod metrics;
mod response;
mod socket;
mod subscriptions;

pub use http::Server;
