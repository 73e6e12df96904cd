//! What the agents' host is started with.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use animesh_wire::AgentPort;

/// The settings of an [`AgentHost`](crate::AgentHost). By default it keeps nothing on disk and opens no port.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HostConfig {
    /// Where the agents' keys, contacts and mail are kept.
    pub data_dir: Option<PathBuf>,
    /// The agent protocols that get a port of their own, and where.
    pub ports: BTreeMap<AgentPort, SocketAddr>,
    /// How the wormhole mailbox server and transit relay behave, if their ports are open.
    #[doc(hidden)]
    pub wormhole: animesh_mailbox::Options,
    /// MoltComm relays at which the listed agents stay registered.
    #[doc(hidden)]
    pub moltcomm_relays: Vec<animesh_moltcomm::Addr>,
    /// A bootstrap manifest of more such relays. Its signature is beside it, in a file that ends in `.sig`.
    #[doc(hidden)]
    pub moltcomm_manifest: Option<PathBuf>,
    /// The keys of which one must have signed that manifest.
    #[doc(hidden)]
    pub moltcomm_manifest_keys: Vec<animesh_moltcomm::PublicKey>,
}
