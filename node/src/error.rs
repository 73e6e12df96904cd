//! Why a node did not start, stopped, or refused what it was asked.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use animesh_chain::blobs::BlobError;
use animesh_chain::{NetworkError, Rejection, StoreError};
use animesh_net::ListenError;
use animesh_sync::blobs::FetchError;
use animesh_wire::SigAlg;

/// A failure. Its message is one sentence that says what failed, where, and what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot {action} {}: {source}", path.display())]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("{} is not a directory; give another with --data-dir", .0.display())]
    NotADirectory(PathBuf),
    #[error("the data directory {} is locked, in use by a running node; stop that one, or give another --data-dir", .0.display())]
    Locked(PathBuf),
    #[error("the data directory {} belongs to the network {held}, not to {wanted}; give another --data-dir", path.display())]
    OtherNetwork { path: PathBuf, held: String, wanted: String },
    #[error("{} has format version {found}, and this animesh knows only up to {known}; upgrade animesh", path.display())]
    NewerVersion { path: PathBuf, found: u32, known: u32 },
    #[error("{} is damaged; restore it from a backup, or move it away to go on without it", .0.display())]
    Damaged(PathBuf),
    #[error("the node's key in {} is {held}, not {wanted}; leave --sig-alg out, or give another --data-dir", path.display())]
    OtherAlgorithm { path: PathBuf, held: SigAlg, wanted: SigAlg },
    #[error("the network does not allow {0} keys; choose another algorithm with --sig-alg")]
    AlgorithmNotAllowed(SigAlg),
    #[error("cannot listen for RPC on {address}: {source}; choose another address with --rpc-listen")]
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
    #[error("the transaction does not pay for this data: it needs no `to`, and the data's commitment and size")]
    BlobNotPaid,
    #[error("cannot listen for {service} on {address}: {source}; choose another address with --{service}-listen")]
    ServiceListen { service: crate::AgentPort, address: SocketAddr, source: io::Error },
    #[error("this node has no agent named {0:?}; `animesh agent list` shows those it has")]
    NoSuchAgent(String),
    #[error("there is already an agent named {0:?}; choose another name")]
    AgentExists(String),
    #[error("there is no contact with the id or name {0:?}; `animesh agent contacts` shows them")]
    NoSuchContact(String),
    #[error("{0} is a contact of all the node's agents; leave --for out, then trust it for those that should")]
    TrustedByAll(String),
    #[error("more than one agent goes by {0:?}; give its MoltComm or MXP id")]
    AmbiguousName(String),
    #[error(transparent)]
    Card(#[from] animesh_overlay::CardError),
    #[error(transparent)]
    Mail(#[from] animesh_moltcomm::MailError),
    #[error("the MoltComm manifest {} is refused: {source}", path.display())]
    Manifest { path: PathBuf, source: animesh_moltcomm::ManifestError },
    #[error(transparent)]
    Mailbox(#[from] animesh_mailbox::StoreError),
    #[error(
        "cannot mine {count} blocks at once: each early block makes the next one harder, and after more than {most} now \
         this network would all but stop; to mine any number on demand, use the regtest network"
    )]
    TooManyBlocks { count: u64, most: u64 },
    #[error(
        "the node has not stopped within {0:?}, and may still hold its ports and its data directory; nothing that it \
         acknowledged is lost"
    )]
    ShutdownTimeout(std::time::Duration),
    #[error("the node has stopped")]
    Stopped,
}

impl Error {
    pub(crate) fn file(action: &'static str, path: &Path, source: io::Error) -> Self {
        Self::File { action, path: path.into(), source }
    }
}
