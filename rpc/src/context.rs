//! The node that the server answers for.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use animesh_fullnode::{Backend, ChainService, Status};
use animesh_host::AgentHost;
use animesh_p2p::Handle;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

use crate::api::{CallResult, MempoolInfo};

/// The lines of output that this process has dropped because nobody read them, for `/metrics`.
pub static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// An endpoint and its services.
pub struct Context {
    pub(crate) endpoint: Handle,
    pub(crate) backend: Backend,
    pub(crate) agents: AgentHost,
    pub(crate) data_dir: Option<PathBuf>,
    /// By the names in the method table.
    pub(crate) calls: Family<[(&'static str, &'static str); 2], Counter>,
    /// Other nodes of this process, which the dashboard shows too.
    pub(crate) companions: Mutex<Vec<Weak<Self>>>,
}

impl Context {
    /// The context of a node whose files are in `data_dir`.
    pub fn new(endpoint: Handle, backend: Backend, agents: AgentHost, data_dir: Option<PathBuf>) -> Self {
        Self { endpoint, backend, agents, data_dir, calls: Family::default(), companions: Mutex::default() }
    }

    /// Has the dashboard draw `other`'s connections and blocks too.
    pub fn add_companion(&self, other: &Arc<Self>) {
        let mut companions = self.companions.lock();
        companions.retain(|known| known.strong_count() > 0);
        companions.push(Arc::downgrade(other));
    }

    /// The chain, or the refusal of a node that has none.
    pub(crate) fn chain(&self) -> CallResult<&Arc<ChainService>> {
        Ok(self.backend.chain()?)
    }

    pub(crate) fn status(&self) -> Status {
        let mut status = self.backend.status();
        status.services = self.agents.ports.clone();
        status
    }

    pub(crate) fn mempool_info(&self) -> CallResult<MempoolInfo> {
        let stats = self.chain()?.chain().mempool_stats();
        Ok(MempoolInfo { count: stats.count, bytes: stats.bytes, capacity: stats.capacity, shares: stats.shares })
    }
}
