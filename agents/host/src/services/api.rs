//! The typed API of services and files. The RPC's methods are made of the same functions.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use animesh_tunnel::files::{self, Transfer};
use animesh_tunnel::mux::Substream;
use animesh_wire::Hash;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::forward::Forward;
use super::info::{FILES, ServiceInfo, check_name};
use super::local::Services;
use super::registry::Registry;
use super::remote::{Parties, Remote, RemoteService};
use super::service::{Access, Backend, Server, Service, ServiceStatus, invalid};
use crate::agent::Agent;
use crate::card::Card;
use crate::error::HostError;
use crate::roster::unique;

/// An exposed service. Dropping it withdraws the service and ends its connections, unless the node keeps it.
#[must_use = "dropping it withdraws the service"]
pub struct Exposure {
    registry: Arc<Registry>,
    service: Arc<Service>,
    is_detached: bool,
}

impl Exposure {
    /// Waits until the service is withdrawn by [`Agent::unexpose`], its agent is removed or the node stops.
    pub async fn withdrawn(&self) {
        tokio::select! {
            () = self.service.withdrawn() => {}
            () = self.registry.cx.endpoint.0.tasks.stopped() => {}
        }
    }

    /// What the RPC says of it.
    #[doc(hidden)]
    pub fn status(&self) -> ServiceStatus {
        self.service.status(&self.registry.cx.roster)
    }

    /// Leaves it exposed until the node stops, or it is withdrawn by its name.
    #[doc(hidden)]
    pub fn detach(mut self) {
        self.is_detached = true;
    }
}

impl Drop for Exposure {
    fn drop(&mut self) {
        if !self.is_detached && !self.service.is_kept {
            self.registry.withdraw(&self.service);
        }
    }
}

/// A service that your own code answers. Dropping it withdraws the service and ends its connections.
pub struct ServiceListener {
    exposure: Exposure,
    connections: mpsc::Receiver<(Card, Substream)>,
}

impl ServiceListener {
    pub(super) fn is_contact(&self, caller: &Card) -> bool {
        self.exposure.registry.cx.roster.trusts(&self.exposure.service.agent, caller.identity())
    }

    /// The next connection with its proven caller, or `None` once the service is withdrawn. It is cancel safe.
    pub async fn accept(&mut self) -> Option<(Card, Substream)> {
        tokio::select! {
            connection = self.connections.recv() => connection,
            () = self.exposure.withdrawn() => None,
        }
    }

    /// What the RPC says of it.
    #[doc(hidden)]
    pub fn status(&self) -> ServiceStatus {
        self.exposure.status()
    }
}

/// Receives what an agent's contacts send it. Dropping it interrupts the transfers under way.
pub struct FileReceiver {
    listener: ServiceListener,
    receiver: Arc<files::Receiver>,
    transfers: JoinSet<(Card, Result<Transfer, HostError>)>,
}

impl FileReceiver {
    /// Takes new transfers, until one has ended: its sender, and what arrived or why not. `None` once the agent is
    /// removed or the node stops. It is cancel safe.
    pub async fn next(&mut self) -> Option<(Card, Result<Transfer, HostError>)> {
        loop {
            tokio::select! {
                Some(ended) = self.transfers.join_next() => return ended.ok(),
                connection = self.listener.accept() => {
                    let (receiver, (sender, substream)) = (self.receiver.clone(), connection?);
                    self.transfers.spawn(async move {
                        let outcome = receiver.receive(sender.identity().0, substream, |_, _| {}).await;
                        (sender, outcome.map_err(HostError::Service))
                    });
                }
            }
        }
    }

    /// Whether a transfer is under way.
    pub fn is_busy(&self) -> bool {
        !self.transfers.is_empty()
    }
}

impl Agent {
    /// Offers a local server under the name `service`, which is up to 64 letters, digits, hyphens, underscores and dots.
    ///
    /// An HTTP server is told each caller's [`Card::agent_id`] in `Animesh-Caller`, and its [`Card::identity`] in
    /// `Animesh-Caller-Key`. Authorise by the second.
    pub async fn expose(&self, service: &str, server: Server, access: Access) -> Result<Exposure, HostError> {
        self.add_service(check_name(service).map_err(invalid)?, Backend::Server(server.0), access, false).await
    }

    /// The same, but the host keeps the service, also across restarts, until [`Agent::unexpose`]. It takes the place of
    /// a kept one of that name.
    pub async fn expose_kept(&self, service: &str, server: Server, access: Access) -> Result<Exposure, HostError> {
        self.add_service(check_name(service).map_err(invalid)?, Backend::Server(server.0), access, true).await
    }

    /// Withdraws a service, and ends its connections.
    pub async fn unexpose(&self, service: &str) -> Result<(), HostError> {
        self.host.services.registry.remove(self.current()?, check_name(service).map_err(invalid)?).await
    }

    /// Offers a service whose connections you answer yourself.
    pub async fn listen(&self, service: &str, access: Access) -> Result<ServiceListener, HostError> {
        self.add_listener(check_name(service).map_err(invalid)?, access).await
    }

    /// The services that the agent `to` lets this one call. `to` is a contact's name, or any id in the directory.
    pub async fn services_of(&self, to: &str) -> Result<Vec<ServiceInfo>, HostError> {
        self.parties(to).await?.list().await.map_err(HostError::Service)
    }

    /// Opens a circuit to one of them.
    pub async fn service(&self, to: &str, service: &str) -> Result<RemoteService, HostError> {
        let remote = self.remote(to, check_name(service).map_err(invalid)?).await?;
        remote.check().await.map_err(HostError::Service)?;
        Ok(RemoteService(remote))
    }

    /// Listens on `address`, and takes each connection to a service of `to`. For an HTTP service, a request is refused
    /// unless its `Host` is `localhost`, an address of the port or one of `hosts`, and any `Origin` is that host.
    pub async fn forward(
        &self,
        to: &str,
        service: &str,
        address: SocketAddr,
        hosts: &[&str],
    ) -> Result<Forward, HostError> {
        let hosts = hosts.iter().map(|host| host.trim().to_owned()).collect();
        self.host.services.forwards.open(self.service(to, service).await?, address, hosts)
    }

    /// Sends a file or a folder to an agent that is receiving, and returns once all is on its disk. `progress` is told
    /// the bytes that are done, and those in all. Sending it again after a failure resumes it.
    pub async fn send_file(
        &self,
        to: &str,
        path: impl AsRef<Path>,
        progress: impl FnMut(u64, u64) + Send + 'static,
    ) -> Result<Transfer, HostError> {
        let remote = self.remote(to, FILES.into()).await?;
        let sending =
            async { files::send(path.as_ref(), || remote.connect(), progress).await.map_err(HostError::Service) };
        self.until_stopped(sending).await
    }

    /// Receives files and folders from its contacts into `dir`. Nothing there is overwritten.
    pub async fn receive_files(&self, dir: impl AsRef<Path>) -> Result<FileReceiver, HostError> {
        let receiver = files::Receiver::new(dir.as_ref()).map_err(HostError::Service)?;
        Ok(FileReceiver { listener: self.listen_for_files().await?, receiver, transfers: JoinSet::new() })
    }

    /// The connections on which its contacts send files.
    #[doc(hidden)]
    pub async fn listen_for_files(&self) -> Result<ServiceListener, HostError> {
        self.add_listener(FILES.into(), Access::Contacts).await
    }

    /// The service on which `to` receives files.
    #[doc(hidden)]
    pub async fn files_of(&self, to: &str) -> Result<RemoteService, HostError> {
        Ok(RemoteService(self.remote(to, FILES.into()).await?))
    }

    /// The key of the contact with this name or id. A key stands for itself.
    #[doc(hidden)]
    pub fn contact_key(&self, contact: &str) -> Result<Hash, HostError> {
        contact.trim().parse().or_else(|_| {
            let card = unique(self.host.roster.contacts(self.current()?.name()), contact)?;
            Ok(card.ok_or_else(|| HostError::NoSuchContact(contact.chars().take(64).collect()))?.identity())
        })
    }

    async fn add_service(
        &self,
        name: String,
        backend: Backend,
        access: Access,
        is_kept: bool,
    ) -> Result<Exposure, HostError> {
        let Services { registry, answering, .. } = &*self.host.services;
        let service = registry.add(Service::new(self.current()?, name, access, backend, is_kept)).await?;
        answering.listen();
        Ok(Exposure { registry: registry.clone(), service, is_detached: false })
    }

    async fn add_listener(&self, name: String, access: Access) -> Result<ServiceListener, HostError> {
        let (sender, connections) = mpsc::channel(1);
        Ok(ServiceListener {
            exposure: self.add_service(name, Backend::Program(sender), access, false).await?,
            connections,
        })
    }

    async fn parties(&self, to: &str) -> Result<Parties, HostError> {
        Parties::resolve(self.host.cx.clone(), self.current()?, to).await
    }

    async fn remote(&self, to: &str, name: String) -> Result<Arc<Remote>, HostError> {
        Ok(Remote::new(self.parties(to).await?, name, self.host.services.unread.clone()))
    }
}
