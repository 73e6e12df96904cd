//! What a station needs of the other stations: a directory, and streams to them.

use std::io;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::Id;

/// A byte stream that carries frames.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

/// Work that a [`Network`] does for a station.
pub type Task<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Another station of a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place(pub [u8; 32]);

/// A directory's word that an id is at a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// Where.
    pub place: Place,
    /// When that was last said. A change makes the outbox retry at once.
    pub issued: u64,
}

/// What joins stations: a directory, and streams between them. No method may call back into the station.
///
/// Its owner also calls [`serve_station`](crate::Station::serve_station) and [`directory_changed`](crate::Station::directory_changed).
pub trait Network: Send + Sync + 'static {
    /// This station's name in [`presence`](crate::presence) proofs.
    fn name(&self) -> String;
    /// The other stations that are known to reach `id`, the likeliest first.
    fn sightings(&self, id: &Id) -> Vec<Sighting>;
    /// Asks around for `id`, and ends when it is sighted or that is unlikely.
    fn search(&self, id: &Id) -> Task<()>;
    /// Opens a stream to another station.
    fn open(&self, place: Place) -> Task<io::Result<Box<dyn Stream>>>;
    /// Lists a client by its proof, or with `None` takes it out.
    fn list(&self, id: &Id, proof: Option<Vec<u8>>);
    /// The IP addresses and DNS names by which this machine is reached from outside its NAT, the best first.
    fn external_hosts(&self) -> Vec<String> {
        Vec::new()
    }
}
