//! Why the agents' host did not start, or refused what it was asked.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use animesh_guard::files::stored::FileError;
use animesh_p2p::{EndpointError, Stopped};
use animesh_wire::AgentPort;

/// A failure of an [`AgentHost`](crate::AgentHost) or an [`Agent`](crate::Agent).
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
#[non_exhaustive]
pub enum HostError {
    #[error(transparent)]
    #[doc(hidden)]
    File(#[from] FileError),
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    #[error("the data directory {} is in use by another host or node", .0.display())]
    Locked(PathBuf),
    #[error("cannot listen for {port} on {address}: {source}")]
    PortListen { port: AgentPort, address: SocketAddr, source: io::Error },
    #[error("this node has no agent named {0:?}")]
    NoSuchAgent(String),
    #[error("there is already an agent named {0:?}; choose another name")]
    AgentExists(String),
    #[error("there is no contact with the id or name {0:?}")]
    NoSuchContact(String),
    #[error("{0} is a contact of all the node's agents; distrust it for all, then trust it for those that should")]
    TrustedByAll(String),
    #[error("more than one agent goes by {0:?}; give its MoltComm or MXP id")]
    AmbiguousName(String),
    #[error(transparent)]
    Card(#[from] crate::card::CardError),
    #[error(transparent)]
    Mail(#[from] animesh_moltcomm::MailError),
    #[error("the MoltComm manifest {} is refused: {source}", path.display())]
    #[doc(hidden)]
    Manifest { path: PathBuf, source: animesh_moltcomm::ManifestError },
    #[error(transparent)]
    #[doc(hidden)]
    Mailbox(#[from] animesh_mailbox::StoreError),
    #[error("the node has stopped")]
    Stopped,
    #[error("{0}")]
    UnknownRecipient(String),
    #[error("{0}")]
    InvalidWish(String),
    #[error(transparent)]
    Wish(#[from] animesh_wish::Fault),
    #[error(transparent)]
    Mxp(#[from] animesh_mxp::Fault),
    #[error(transparent)]
    Room(#[from] crate::rooms::RoomError),
    /// A service or a file transfer has failed. `PermissionDenied` is for a service that is unknown or not allowed.
    #[error(transparent)]
    Service(io::Error),
}

impl From<Stopped> for HostError {
    fn from(_: Stopped) -> Self {
        Self::Stopped
    }
}
