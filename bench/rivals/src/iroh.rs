//! An iroh-gossip node with no relay, no port mapping and no address lookup beyond what its peers tell it.
//!
//! It picks its own neighbours from those that it is given, and it forwards a message before it is validated.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::StreamExt;
use iroh::address_lookup::memory::MemoryLookup;
use iroh::endpoint::presets;
use iroh::protocol::Router;
use iroh::{Endpoint, EndpointAddr, RelayMode};
use iroh_gossip::api::{Event, GossipSender, JoinOptions};
use iroh_gossip::{ALPN, Gossip, TopicId};

use crate::{MAX_MESSAGE, Validator};

/// More messages than a run has, so that none is dropped on its way to the validator.
const SUBSCRIPTION_CAPACITY: usize = 1 << 16;

/// A handle to a running endpoint.
pub struct Iroh {
    router: Router,
    addresses: MemoryLookup,
    sender: GossipSender,
    neighbours: Arc<AtomicUsize>,
}

impl Iroh {
    /// Starts a node.
    pub async fn start(validator: Validator) -> Result<Self> {
        let addresses = MemoryLookup::new();
        let endpoint = Endpoint::builder(presets::Minimal)
            .relay_mode(RelayMode::Disabled)
            .clear_ip_transports()
            .bind_addr(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?
            .address_lookup(addresses.clone())
            .bind()
            .await?;
        let gossip = Gossip::builder().max_message_size(MAX_MESSAGE).spawn(endpoint.clone());
        let router = Router::builder(endpoint).accept(ALPN, gossip.clone()).spawn();
        let options = JoinOptions { bootstrap: Default::default(), subscription_capacity: SUBSCRIPTION_CAPACITY };
        let (sender, mut receiver) = gossip.subscribe_with_opts(TopicId::from_bytes([1; 32]), options).await?.split();
        let neighbours = Arc::new(AtomicUsize::new(0));
        let count = neighbours.clone();
        tokio::spawn(async move {
            while let Some(Ok(event)) = receiver.next().await {
                match event {
                    Event::Received(message) => validator(message.content, Box::new(drop)),
                    _ => count.store(receiver.neighbors().count(), Ordering::Relaxed),
                }
            }
        });
        Ok(Self { router, addresses, sender, neighbours })
    }

    /// What another node dials.
    pub fn address(&self) -> String {
        let endpoint = self.router.endpoint();
        format!("{}@{}", endpoint.id(), endpoint.bound_sockets()[0])
    }

    /// Joins the swarm through another node.
    pub async fn dial(&self, address: &str) -> Result<()> {
        let (id, socket) = address.split_once('@').context("an iroh address is ID@SOCKET")?;
        let id = id.parse()?;
        self.addresses.add_endpoint_info(EndpointAddr::new(id).with_ip_addr(socket.parse()?));
        Ok(self.sender.join_peers(vec![id]).await?)
    }

    /// Sends a message to the network.
    pub async fn publish(&self, message: Bytes) -> Result<()> {
        Ok(self.sender.broadcast(message).await?)
    }

    /// The peers in its active view.
    pub fn peers(&self) -> usize {
        self.neighbours.load(Ordering::Relaxed)
    }
}
