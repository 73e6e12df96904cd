//! What a hub needs of the other hubs: a directory, and byte streams to them.

use std::pin::Pin;
use std::time::{Duration, SystemTime};

use tokio::io::{AsyncRead, AsyncWrite};
use uuid::Uuid;

use crate::{Code, Fault, Record};

/// The id of a node, which has one hub.
pub type NodeId = [u8; 32];
/// Work that a [`Network`] does.
pub type Task<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A byte stream.
pub trait Pipe: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Pipe for T {}

/// Who has an id, leaving out whoever has only registered it at this hub.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Nobody that is known.
    Nobody,
    /// An agent with a card, at this node.
    CardHere,
    /// An agent with a card, at another.
    CardAt(NodeId),
    /// An outside agent at one other node.
    GuestAt(NodeId),
    /// Outside agents at several.
    Guests,
}

impl Claim {
    pub(crate) fn ambiguity(id: Uuid) -> Fault {
        Fault::new(Code::AMBIGUOUS, format_args!("the id {id} is ambiguous: it is claimed at more than one node"))
    }
}

/// The other hubs. As it is by default, there are none. A method that does not wait must not call the hub.
pub trait Network: Send + Sync + 'static {
    /// Who is known to have an id. Call [`Hub::directory_changed`](crate::Hub::directory_changed) when that may have changed.
    fn claim(&self, _id: Uuid) -> Claim {
        Claim::Nobody
    }

    /// Looks further for an id that nobody is known to have.
    fn search(&self, _id: Uuid) -> Task<'_, Claim> {
        Box::pin(async { Claim::Nobody })
    }

    /// A byte stream to a node, which gives its end to [`Hub::serve_hub`](crate::Hub::serve_hub). An error of the
    /// kind `ResourceBusy` is reported as `BUSY`.
    fn open(&self, _node: NodeId) -> Task<'_, std::io::Result<Box<dyn Pipe>>> {
        Box::pin(async { Err(std::io::ErrorKind::HostUnreachable.into()) })
    }

    /// An agent registers here, or its status changes. An error refuses the registration.
    fn list(&self, _record: &Record) -> Result<(), Fault> {
        Ok(())
    }

    /// It has left.
    fn unlist(&self, _id: Uuid) {}

    /// All agents with a capability. `here` gives those that are registered here, and is called after any wait, so
    /// that a waiting discovery holds no records.
    fn discover<'a>(
        &'a self,
        _capability: &'a str,
        here: &'a (dyn Fn() -> Vec<Record> + Sync),
    ) -> Task<'a, Vec<Record>> {
        Box::pin(async move { here() })
    }

    /// Whether a discovery may miss agents of other hubs.
    fn is_partial(&self) -> bool {
        false
    }

    /// Whether `node` hosts a contact of the agent `id`. It may change with the directory.
    fn hosts_contact(&self, _node: NodeId, _id: Uuid) -> bool {
        false
    }

    /// The time of day, for records.
    fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(animesh_guard::unix_ms())
    }
}

/// The network of a hub that reaches no other.
pub struct Standalone;

impl Network for Standalone {}
