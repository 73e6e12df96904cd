//! Why an endpoint did not start or stop.

use std::time::Duration;

use animesh_wire::SigAlg;
use animesh_wire::limits::MAX_SERVICE_NAME;

/// Why an [`Endpoint`](crate::Endpoint) did not start or stop.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum EndpointError {
    #[error(transparent)]
    Listen(#[from] animesh_net::ListenError),
    #[error(transparent)]
    Seeds(#[from] animesh_seeds::SeedError),
    #[error(transparent)]
    PeerFiles(#[from] animesh_seeds::StoreError),
    #[error(transparent)]
    SequenceFile(animesh_guard::files::stored::FileError),
    #[error("the network does not allow {0} keys")]
    AlgorithmNotAllowed(SigAlg),
    #[error("cannot register a service as {0:?}: it needs a name of its own, of 1 to {MAX_SERVICE_NAME} bytes")]
    ServiceName(String),
    #[error("the endpoint has not stopped within {0:?}, and may still hold its ports")]
    ShutdownTimeout(Duration),
}
