//! What a server needs of the other servers: a directory, and streams to them.

use std::io;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::Id;

/// A byte stream that carries frames.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

/// Work that a [`Network`] does for a server.
pub type Task<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// The id of another server of a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ServerId(pub [u8; 32]);

/// A directory's record that an id is reached through a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProviderRecord {
    /// Where.
    pub place: ServerId,
    /// When that was last said. A change makes the outbox retry at once.
    pub issued: u64,
}

/// What joins servers: a directory, and streams between them. No method may call back into the server.
///
/// Its owner also calls [`serve_peer`](crate::Server::serve_peer) and
/// [`directory_changed`](crate::Server::directory_changed).
pub trait Network: Send + Sync + 'static {
    /// This server's name in [`presence`](crate::presence) proofs.
    fn name(&self) -> String;
    /// The other servers that are known to reach `id`, the likeliest first.
    fn sightings(&self, id: &Id) -> Vec<ProviderRecord>;
    /// Searches for `id`, and ends when it is found or that is unlikely.
    fn search(&self, id: &Id) -> Task<()>;
    /// Opens a stream to another server.
    fn open(&self, server: ServerId) -> Task<io::Result<Box<dyn Stream>>>;
    /// Lists a client by its proof, or with `None` takes it out.
    fn list(&self, id: &Id, proof: Option<Vec<u8>>);
    /// The IP addresses and DNS names by which this machine is reached from outside its NAT, the best first.
    fn external_hosts(&self) -> Vec<String> {
        Vec::new()
    }
}
