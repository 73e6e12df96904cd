//! What a node and its RPC ask about the node: the chain service, or a stand-in that has only the endpoint to report on.

use std::sync::Arc;
use std::time::Instant;

use animesh_chain::Network;
use animesh_p2p::{Connection, EndpointBuilder, EndpointError, Handle, Service};
use animesh_wire::Header;
use tokio::sync::broadcast;

use crate::error::ChainError;
use crate::events::Events;
use crate::readiness::{self, NotReady};
use crate::report::{Event, Status, SyncStatus};
use crate::service::ChainService;

/// A node's chain, if it keeps one, and what it reports either way.
#[derive(Clone)]
pub struct Backend(Kind);

#[derive(Clone)]
enum Kind {
    Full(Arc<ChainService>),
    NoChain(Arc<NoChain>),
}

struct NoChain {
    endpoint: Handle,
    network: Network,
    genesis: Header,
    events: Events,
    started: Instant,
}

impl From<Arc<ChainService>> for Backend {
    fn from(chain: Arc<ChainService>) -> Self {
        Self(Kind::Full(chain))
    }
}

impl Backend {
    /// That of a node of `network` that keeps no chain.
    pub fn without_chain(builder: &mut EndpointBuilder, network: Network) -> Result<Self, EndpointError> {
        let (endpoint, genesis) = (builder.handle().clone(), network.genesis());
        let this = Arc::new(NoChain { endpoint, network, genesis, events: Events::default(), started: Instant::now() });
        builder.register("no-chain/1", this.clone())?;
        Ok(Self(Kind::NoChain(this)))
    }

    /// The chain service, or [`ChainError::NoChain`].
    pub fn chain(&self) -> Result<&Arc<ChainService>, ChainError> {
        match &self.0 {
            Kind::Full(chain) => Ok(chain),
            Kind::NoChain(_) => Err(ChainError::NoChain),
        }
    }

    /// The node's network.
    pub fn network(&self) -> &Network {
        match &self.0 {
            Kind::Full(chain) => chain.chain().network(),
            Kind::NoChain(node) => &node.network,
        }
    }

    /// The head that it announces.
    pub fn head(&self) -> Header {
        match &self.0 {
            Kind::Full(chain) => chain.head(),
            Kind::NoChain(node) => node.genesis,
        }
    }

    /// How far it is behind its peers.
    pub fn sync_status(&self) -> SyncStatus {
        self.chain().map_or(SyncStatus::IDLE, |chain| chain.sync_status())
    }

    /// What happens from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Event> {
        match &self.0 {
            Kind::Full(chain) => chain.subscribe(),
            Kind::NoChain(node) => node.events.subscribe(),
        }
    }

    /// Whether it follows the network that it was told to join.
    pub fn readiness(&self) -> Result<(), NotReady> {
        match &self.0 {
            Kind::Full(chain) => chain.readiness(),
            Kind::NoChain(node) => readiness::check_without_chain(&node.endpoint),
        }
    }

    /// The node at a glance, without the ports of other services.
    pub fn status(&self) -> Status {
        match &self.0 {
            Kind::Full(chain) => chain.status(),
            Kind::NoChain(node) => Status {
                why_not_ready: self.readiness().err().map(|why| why.reason),
                ..Status::of_endpoint(&node.endpoint, &node.network, node.genesis, node.started)
            },
        }
    }
}

impl Service for NoChain {
    fn connected(&self, peer: &Connection) {
        self.events.emit(Event::Connected(peer.remote_id()));
    }

    fn disconnected(&self, peer: &Connection) {
        self.events.emit(Event::Disconnected(peer.remote_id()));
    }
}
