//! Starting and stopping an endpoint.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_overlay::protocol::check_custom;
use animesh_overlay::{Listener, Stream};
use animesh_wire::limits::MAX_SERVICE_NAME;
use animesh_wire::{Bye, ByeCode, NodeId, PeerAddr};
use tokio::sync::oneshot;

use crate::config::EndpointConfig;
use crate::error::EndpointError;
use crate::handle::{Handle, Parts, PeerStatus};
use crate::router::{Router, Routes};
use crate::service::{ANIMICA, Service};
use crate::topics::Topics;
use crate::workers::catch_panic;

/// How long a shutdown first waits for finished streams to be acknowledged. Then their rest is thrown away.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long it then waits for the tasks to end. A commit that takes longer is atomic all the same.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(1500);

/// A node's place on a network, on the current Tokio runtime. It listens, finds and keeps peers, gets through NAT and
/// relays for others. Every connection is authenticated and encrypted with post-quantum keys.
///
/// Dropping it stops it too, but without waiting.
pub struct Endpoint(Handle);

/// An endpoint whose sockets are open, and which answers nobody until it is started.
pub struct EndpointBuilder {
    endpoint: Endpoint,
    services: Vec<(String, Arc<dyn Service>)>,
    started: oneshot::Sender<Arc<Routes>>,
}

impl Endpoint {
    /// Listens, and starts to look for peers.
    ///
    /// Such an endpoint cannot check agents' directory records, so it does not pass them on. Agents need a chain of
    /// endpoints between them that were started by `AgentHost::start`, or as a `Node` with the feature `agents`.
    pub async fn start(config: EndpointConfig) -> Result<Self, EndpointError> {
        Ok(Self::builder(config).await?.start())
    }

    /// Opens the sockets, for [`Service`]s to be registered before any peer connects. It writes nothing to disk.
    pub async fn builder(config: EndpointConfig) -> Result<EndpointBuilder, EndpointError> {
        let (handle, (started, routes)) = (Handle::bind(config).await?, oneshot::channel());
        handle.0.tasks.spawn_to_end(run(Arc::downgrade(&handle.0), routes));
        Ok(EndpointBuilder { endpoint: Self(handle), services: Vec::new(), started })
    }

    fn parts(&self) -> &Parts {
        &self.0.0
    }

    /// Its id: the hash of its public key.
    pub fn id(&self) -> NodeId {
        self.0.id()
    }

    /// The addresses that it listens on, each pinned to its id.
    pub fn listen_addrs(&self) -> Vec<PeerAddr> {
        self.parts().listen_addrs()
    }

    /// Its connections.
    pub fn peers(&self) -> Vec<PeerStatus> {
        self.parts().peer_statuses()
    }

    /// Opens a stream to the endpoint `node`, which must listen on the protocol `name`, such as `"chat/1"`. The stream
    /// goes through relays if it must, and moves to another path when one is lost.
    ///
    /// The error's kind is `Unsupported` if `node` does not listen on that name, `ResourceBusy` if it is overloaded, and
    /// `HostUnreachable` if no path to it turns up within ten seconds. Relays know no path to an endpoint that has
    /// neither a listener nor an agent. A name that [`listen`](Self::listen) refuses is `InvalidInput`.
    pub async fn connect(&self, node: NodeId, name: &str) -> io::Result<Stream> {
        check_custom(name)?;
        self.parts().overlay.connect(node, name).await
    }

    /// Accepts the streams that any node opens for the protocol `name`: 1 to 128 printable ASCII characters without
    /// spaces, other than the agents' `wish/1`, `moltcomm/1` and `mxp/1`, and the topics' `animesh-topics/1`.
    /// The error's kind is `AddrInUse` if the name
    /// has a listener.
    ///
    /// While it listens, the endpoint publishes its id and addresses to the network, so that relays can route to it.
    pub fn listen(&self, name: &str) -> io::Result<Listener> {
        check_custom(name)?;
        self.parts().overlay.listen(name)
    }

    /// Publish and subscribe.
    pub fn topics(&self) -> Topics {
        self.0.topics()
    }

    /// Dials `address`, and again whenever the connection is lost.
    pub fn add_peer(&self, address: PeerAddr) {
        self.parts().peers.step(|manager, now| manager.add_peer(address, now));
    }

    /// Disconnects from a node and stops dialling it. Says whether it was connected or being dialled.
    pub fn remove_peer(&self, node: NodeId) -> bool {
        self.parts().peers.step(|manager, now| manager.remove_peer(node, now))
    }

    /// The way to send to peers and report them.
    pub fn handle(&self) -> &Handle {
        &self.0
    }

    /// Says BYE to every peer, ends its tasks and frees its ports. After a timeout it goes on stopping in the background.
    ///
    /// Streams that were shut down or dropped first get up to five seconds to deliver what was written to them. One whose
    /// path is lost, or whose reader is slow, takes all of that time and is logged as a warning. What was just published
    /// on a topic gets up to one second.
    pub async fn shutdown(self) -> Result<(), EndpointError> {
        let Parts { tasks, overlay, topics, .. } = self.parts();
        topics.flush().await;
        if tokio::time::timeout(DELIVERY_TIMEOUT, overlay.delivered()).await.is_err() {
            tracing::warn!("stopping although the other end of a stream has not read all that was written to it");
        }
        tasks.stop();
        let closed = tokio::time::timeout(SHUTDOWN_TIMEOUT, tasks.closed()).await;
        closed.map_err(|_| EndpointError::ShutdownTimeout(SHUTDOWN_TIMEOUT))
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.parts().tasks.stop();
    }
}

impl EndpointBuilder {
    /// What a service acts through. Clone it into the service.
    pub fn handle(&self) -> &Handle {
        self.endpoint.handle()
    }

    /// Has `service` hear of every connection, and get the messages that peers send to `name`, such as `"chat/1"`.
    pub fn register(&mut self, name: &str, service: Arc<dyn Service>) -> Result<(), EndpointError> {
        let is_taken = name == ANIMICA || self.services.iter().any(|(taken, _)| taken == name);
        if is_taken || !(1..=MAX_SERVICE_NAME).contains(&name.len()) {
            return Err(EndpointError::ServiceName(name.into()));
        }
        self.services.push((name.into(), service));
        Ok(())
    }

    /// Registers the service that gets the requests and answers of Animica P2P v1.
    #[doc(hidden)]
    pub fn register_animica(&mut self, service: Arc<dyn Service>) {
        self.services.push((ANIMICA.into(), service));
    }

    /// Starts to answer, and to look for peers.
    pub fn start(self) -> Endpoint {
        let parts = self.endpoint.0.0.clone();
        let Parts { tasks, net, nat, peers, gossip, overlay, topics, .. } = &*parts;
        let routes = Arc::new(Routes { parts: parts.clone(), services: self.services });
        net.serve(Arc::new(Router(Arc::downgrade(&routes), parts.connections.received.clone())));
        _ = self.started.send(routes);
        tasks.spawn(gossip.clone().run());
        tasks.spawn(overlay.clone().run());
        topics.start();
        tasks.spawn(advertise(parts.clone()));
        nat.start(parts.config.port_mapping, parts.key.clone());
        peers.start();
        self.endpoint
    }
}

/// Tells the peer manager and the overlay where we can be dialled, whenever that changes.
async fn advertise(parts: Arc<Parts>) {
    let mut own = parts.nat.addresses();
    while own.changed().await.is_ok() {
        let addrs = own.borrow_and_update().clone();
        parts.overlay.set_addrs(addrs.clone());
        parts.peers.step(|manager, now| manager.set_own_addresses(addrs, now));
    }
}

/// Owns the services while the endpoint runs, and then shuts it down. If it is never started, this only frees the
/// ports, which a handle would otherwise keep.
async fn run(parts: Weak<Parts>, routes: oneshot::Receiver<Arc<Routes>>) {
    let (routes, Some(parts)) = (routes.await, parts.upgrade()) else { return };
    if routes.is_ok() {
        parts.tasks.stopped().await;
        _ = parts.peers.save().await;
    }
    parts.topics.close();
    parts.net.shutdown(Bye::new(ByeCode::NORMAL, "shutting down")).await;
    for (_, service) in routes.iter().flat_map(|routes| &routes.services) {
        catch_panic(|| service.stopped());
    }
}
