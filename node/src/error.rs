//! Why a node did not start, stopped, or refused what it was asked.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use animesh_chain::blobs::BlobError;
use animesh_chain::{NetworkError, Rejection, StoreError};
use animesh_fullnode::ChainError;
use animesh_guard::files::stored::FileError;
use animesh_net::ListenError;
use animesh_p2p::EndpointError;
use animesh_sync::blobs::FetchError;
use animesh_wire::{AgentPort, SigAlg};

/// A failure. Its message is one sentence that says what failed and where.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot {action} {}: {source}", path.display())]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("{} is not a directory", .0.display())]
    NotADirectory(PathBuf),
    #[error("the data directory {} is locked, in use by a running node", .0.display())]
    Locked(PathBuf),
    #[error("the data directory {} belongs to the network {held}, not to {wanted}", path.display())]
    OtherNetwork { path: PathBuf, held: String, wanted: String },
    #[error("{}", FileError::NewerVersion { path: path.clone(), found: *found, known: *known })]
    NewerVersion { path: PathBuf, found: u32, known: u32 },
    #[error("{}", FileError::Damaged(_0.clone()))]
    Damaged(PathBuf),
    #[error("the node's key in {} is {held}, not {wanted}", path.display())]
    OtherAlgorithm { path: PathBuf, held: SigAlg, wanted: SigAlg },
    #[error("the network does not allow {0} keys")]
    AlgorithmNotAllowed(SigAlg),
    #[error("cannot listen for RPC on {address}: {source}")]
    RpcListen { address: SocketAddr, source: io::Error },
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Network(#[from] NetworkError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(transparent)]
    Seeds(#[from] animesh_seeds::SeedError),
    #[error(transparent)]
    PeerFiles(#[from] animesh_seeds::StoreError),
    #[error(transparent)]
    Blob(#[from] BlobError),
    #[error(transparent)]
    BlobFetch(Arc<FetchError>),
    #[error("{}", ChainError::BlobNotPaid)]
    BlobNotPaid,
    #[error("cannot listen for {service} on {address}: {source}")]
    ServiceListen { service: AgentPort, address: SocketAddr, source: io::Error },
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
    #[cfg(feature = "agents")]
    Card(#[from] animesh_host::card::CardError),
    #[error(transparent)]
    #[cfg(feature = "agents")]
    Mail(#[from] animesh_moltcomm::MailError),
    #[error(transparent)]
    #[cfg(feature = "agents")]
    Agent(animesh_host::HostError),
    #[error("the MoltComm manifest {} is refused: {source}", path.display())]
    #[cfg(feature = "agents")]
    Manifest { path: PathBuf, source: animesh_moltcomm::ManifestError },
    #[error(transparent)]
    #[cfg(feature = "agents")]
    Mailbox(#[from] animesh_mailbox::StoreError),
    #[error("{}", ChainError::TooManyBlocks { count: *count, most: *most })]
    TooManyBlocks { count: u64, most: u64 },
    #[error(
        "the node has not stopped within {0:?}, and may still hold its ports and its data directory; nothing that it \
         acknowledged is lost"
    )]
    ShutdownTimeout(std::time::Duration),
    #[error("the node has stopped")]
    Stopped,
    #[error("{}", ChainError::NoChain)]
    NoChain,
    #[doc(hidden)]
    #[error(transparent)]
    Other(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    pub(crate) fn file(action: &'static str, path: &Path, source: io::Error) -> Self {
        Self::File { action, path: path.into(), source }
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Io { action, path, source } => Self::File { action, path, source },
            FileError::NewerVersion { path, found, known } => Self::NewerVersion { path, found, known },
            FileError::Damaged(path) => Self::Damaged(path),
        }
    }
}

impl From<EndpointError> for Error {
    fn from(error: EndpointError) -> Self {
        match error {
            EndpointError::Listen(error) => error.into(),
            EndpointError::Seeds(error) => error.into(),
            EndpointError::PeerFiles(error) => error.into(),
            EndpointError::AlgorithmNotAllowed(alg) => Self::AlgorithmNotAllowed(alg),
            EndpointError::ShutdownTimeout(time) => Self::ShutdownTimeout(time),
            other => Self::Other(other.into()),
        }
    }
}

impl From<ChainError> for Error {
    fn from(error: ChainError) -> Self {
        match error {
            ChainError::Store(error) => error.into(),
            ChainError::Rejected(rule) => rule.into(),
            ChainError::Blob(error) => error.into(),
            ChainError::BlobFetch(error) => Self::BlobFetch(error),
            ChainError::BlobNotPaid => Self::BlobNotPaid,
            ChainError::TooManyBlocks { count, most } => Self::TooManyBlocks { count, most },
            ChainError::NoChain => Self::NoChain,
            ChainError::Stopped(_) => Self::Stopped,
        }
    }
}

#[cfg(feature = "agents")]
impl From<animesh_host::HostError> for Error {
    fn from(error: animesh_host::HostError) -> Self {
        use animesh_host::HostError as Host;
        match error {
            Host::File(error) => error.into(),
            Host::Endpoint(error) => error.into(),
            Host::PortListen { port: service, address, source } => Self::ServiceListen { service, address, source },
            Host::NoSuchAgent(name) => Self::NoSuchAgent(name),
            Host::AgentExists(name) => Self::AgentExists(name),
            Host::NoSuchContact(name) => Self::NoSuchContact(name),
            Host::TrustedByAll(name) => Self::TrustedByAll(name),
            Host::AmbiguousName(name) => Self::AmbiguousName(name),
            Host::Card(error) => error.into(),
            Host::Mail(error) => error.into(),
            Host::Manifest { path, source } => Self::Manifest { path, source },
            Host::Mailbox(error) => error.into(),
            Host::Stopped => Self::Stopped,
            other => Self::Agent(other),
        }
    }
}
