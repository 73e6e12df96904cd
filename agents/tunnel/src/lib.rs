//! What runs between two agents for a service. It knows byte streams, and neither agents nor the overlay.
//!
//! [`mux`] carries many connections on one stream. Each is spliced to a socket, goes through the reverse proxy in
//! [`http`], or moves [`files`].

pub mod a2a;
pub mod files;
pub mod http;
pub mod limits;
pub mod mux;
pub mod target;
