//! The router's output.

use animesh_wire::overlay::{Open, PathId};
use animesh_wire::{Bye, ConnectionId, Message};
use bytes::Bytes;

/// What the driver is to do.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly every action is a send")]
pub enum Action {
    /// Send this.
    Send(ConnectionId, Message),
    /// End the connection.
    Close(ConnectionId, Bye),
    /// Lower a peer's score by so many points, for this reason.
    Penalize(ConnectionId, u32, String),
    /// Check a record, and pass the result to `Router::handle_checked` under this job number.
    Check(u64, Bytes),
    /// The network holds this page of ours from before a restart, with this date. Sign a later one.
    Supersede(u8, u64),
    /// The directory has changed, a FIND of ours was answered, or one of our topics was asked for.
    Changed,
    /// A path that we asked for is open, and is so many hops long.
    Opened(PathId, u8),
    /// Another node has opened a path to us, through this peer.
    Incoming(Open, ConnectionId),
    /// Bytes arrived on a path that ends here.
    Data(PathId, Bytes),
    /// A path that ends here is gone, or was never found.
    Closed(PathId),
}
