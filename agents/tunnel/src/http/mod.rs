//! The two halves of a reverse proxy, on hyper.
//!
//! A forward [`serve`]s a local client and sends each request on through a substream. The exposing node serves that
//! substream with [`serve_exposed`], which trusts nothing that the forward has done. Each client connection has one
//! connection to the server, of the same version of HTTP.

mod client;
mod exposed;
mod message;
mod server;

pub use hyper::header;

pub use self::client::{Client, Dial, Http2Limits};
pub use self::exposed::{Exposed, serve_exposed};
pub use self::message::{Body, Io, Request, Response, collect, full, host};
pub use self::server::{Facing, serve};
