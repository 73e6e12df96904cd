//! What each protocol of a host is given.

use std::sync::Arc;

use animesh_p2p::{EndpointError, Handle, Stopped};

use crate::config::HostConfig;
use crate::directory::AgentDirectory;
use crate::error::HostError;
use crate::roster::Roster;

pub(crate) struct HostContext {
    pub config: HostConfig,
    pub endpoint: Handle,
    pub overlay: AgentDirectory,
    pub roster: Arc<Roster>,
}

impl HostContext {
    pub fn listen(&self, protocol: &str) -> Result<animesh_overlay::Listener, EndpointError> {
        self.overlay.listen(protocol).map_err(|_| EndpointError::ServiceName(protocol.into()))
    }

    /// Runs `job` on a thread that may wait for the disk, unless the endpoint has stopped and let go of its files.
    pub async fn with_roster<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Roster) -> Result<T, HostError> + Send + 'static,
    ) -> Result<T, HostError> {
        let (tasks, roster) = (&self.endpoint.0.tasks, self.roster.clone());
        if tasks.is_stopping() {
            return Err(Stopped.into());
        }
        tasks.blocking(move || job(&roster)).await?
    }
}
