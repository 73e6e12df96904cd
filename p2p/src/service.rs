//! The trait by which a protocol runs on an endpoint.

use animesh_net::Peer;
use animesh_wire::{ConnectionId, NodeId};

/// The name of the service that gets the requests and answers of Animica P2P v1.
pub(crate) const ANIMICA: &str = "animica/1";

/// A protocol between directly connected peers. Register it with
/// [`EndpointBuilder::register`](crate::EndpointBuilder::register), and act through a [`Handle`](crate::Handle).
///
/// Each connection's task calls these methods directly, so they must be quick and must not block. Calls about one
/// connection never overlap: `connected` is the first, and `disconnected` comes once and last. A panic closes the connection.
#[allow(unused_variables)]
pub trait Service: Send + Sync + 'static {
    /// A connection is established. The peer need not run this service.
    fn connected(&self, connection: &Connection) {}

    /// The peer has sent a message to this service's name.
    fn message(&self, connection: &Connection, message: Message) {}

    /// The peer has sent a frame that does not decode, and has lost score for it.
    #[doc(hidden)]
    fn malformed(&self, connection: &Connection) {}

    /// The connection has ended.
    fn disconnected(&self, connection: &Connection) {}

    /// The endpoint has been told to stop, and has closed its connections.
    fn stopped(&self) {}
}

/// An authenticated connection to a peer. There may be two to one node for a moment.
#[derive(Clone, Debug)]
pub struct Connection(#[doc(hidden)] pub Peer);

impl Connection {
    /// Its number, which this endpoint never uses again.
    pub fn id(&self) -> ConnectionId {
        self.0.id()
    }

    /// The id that the peer proved in the handshake.
    pub fn remote_id(&self) -> NodeId {
        self.0.info().node_id
    }
}

/// A message for a [`Service`].
#[derive(Clone, Debug)]
pub struct Message(#[doc(hidden)] pub animesh_wire::Message);

impl Message {
    /// The bytes that the peer gave to [`Handle::send`](crate::Handle::send).
    pub fn payload(&self) -> &[u8] {
        if let animesh_wire::Message::Service { payload, .. } = &self.0 { payload } else { &[] }
    }
}
