//! What one host exposes and forwards.

use std::net::SocketAddr;
use std::sync::Arc;

use animesh_tunnel::mux::UnreadBytes;

use super::answering::Answering;
use super::forward::{ForwardStatus, Forwards};
use super::info::FILES;
use super::registry::Registry;
use super::service::ServiceStatus;
use crate::context::HostContext;
use crate::error::HostError;

/// The services and forwards of a host.
pub struct Services {
    pub(super) registry: Arc<Registry>,
    pub(super) answering: Arc<Answering>,
    pub(super) forwards: Arc<Forwards>,
    pub(super) unread: UnreadBytes,
}

impl Services {
    pub(crate) fn start(cx: &Arc<HostContext>) -> Result<Arc<Self>, HostError> {
        let (registry, unread) = (Registry::start(cx)?, UnreadBytes::default());
        let answering = Answering::start(registry.clone(), unread.clone());
        Ok(Arc::new(Self { registry, answering, forwards: Arc::default(), unread }))
    }

    /// What the node exposes.
    pub fn exposed(&self) -> Vec<ServiceStatus> {
        let services = self.registry.all().into_iter().filter(|service| service.name != FILES);
        services.map(|service| service.status(&self.registry.cx.roster)).collect()
    }

    /// Its forwards.
    pub fn forwards(&self) -> Vec<ForwardStatus> {
        self.forwards.statuses()
    }

    /// Closes the forward that listens on `address`.
    pub fn close_forward(&self, address: SocketAddr) -> Result<ForwardStatus, HostError> {
        self.forwards.close(address)
    }
}
