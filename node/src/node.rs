//! A running node, as the program that embeds it sees it.

use std::sync::Arc;

use animesh_chain::blobs::BlobStatus;
use animesh_chain::{Chain, Network};
use animesh_fullnode::{Backend, ChainConfig, ChainService, Event, Status, SyncStatus, TxStatus, open_blob_store};
use animesh_handshake::SecretKey;
use animesh_p2p::{Endpoint, EndpointBuilder, EndpointConfig, PeerStatus};
use animesh_wire::{Address, Amount, Block, Hash, Header, Height, NodeId, Object, PeerAddr, Share, Tx};
use tokio::sync::broadcast;

use crate::config::Config;
use crate::data_dir::{DataDir, files, secrets};
use crate::error::Error;

/// A node on the current Tokio runtime. Dropping it stops it too, but without waiting.
///
/// It is a full node unless [`Config::no_chain`] is set. Then its head stays the genesis block.
pub struct Node {
    endpoint: Endpoint,
    backend: Backend,
    #[cfg(feature = "agents")]
    agents: animesh_host::AgentHost,
    #[cfg(feature = "rpc")]
    rpc: Arc<animesh_rpc::Context>,
    rpc_url: Option<String>,
}

impl Node {
    /// Opens the data directory, listens, and starts to look for peers.
    ///
    /// If a port is taken, or the directory is locked or belongs to another network, nothing on disk has changed.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::start_with(config, |_| Ok(())).await
    }

    /// The same, with services of your own: `register` is called before any peer connects.
    pub async fn start_with(
        config: Config,
        register: impl FnOnce(&mut EndpointBuilder) -> Result<(), animesh_p2p::EndpointError>,
    ) -> Result<Self, Error> {
        if config.no_chain && config.mine {
            return Err(Error::NoChain);
        }
        let (path, mut settings) = (config.data_dir.as_deref(), config.endpoint()?);
        let mut dir = path.map(DataDir::claim).transpose()?;
        if let Some(dir) = &dir {
            dir.check_network(&config.network)?;
        }
        let (key, key_is_new) = identity(&config, &settings)?;
        settings.key = Some(key.clone());
        let mut builder = Endpoint::builder(settings).await?;
        #[cfg(feature = "rpc")]
        let server = config.rpc.bind()?;
        #[cfg(feature = "agents")]
        let agents = animesh_host::HostBuilder::bind(config.agents())?;
        let blobs = (!config.no_chain).then(|| open_blob_store(path, config.blob_budget)).transpose()?;
        let held_token = path.map(secrets::check_token).transpose()?.flatten();
        let token = held_token.clone().unwrap_or_else(|| hex::encode(rand::random::<[u8; 32]>()));
        register(&mut builder)?;

        // The chain is the last that can refuse. Once it is open, writing begins.
        let (network, options) = (config.network.clone(), config.chain.clone());
        let chain = match (&mut dir, config.no_chain) {
            (None, false) => Some(Chain::in_memory(network, options)?),
            (None, true) => None,
            (Some(dir), false) => Some(dir.open_chain(network, options)?),
            (Some(dir), true) => dir.open_without_chain(&network).map(|()| None)?,
        };
        if let Some(path) = path {
            if key_is_new {
                secrets::write_key(path, &key)?;
            }
            if held_token.is_none() {
                secrets::write_token(path, &token)?;
            }
            animesh_seeds::Saved::set_aside_damaged_book(path)?;
        }
        if let Some(blobs) = &blobs {
            blobs.tidy()?;
        }
        #[cfg(feature = "rpc")]
        let rpc_url = server.as_ref().map(animesh_rpc::Server::url);
        #[cfg(not(feature = "rpc"))]
        let rpc_url = None;
        if let Some(dir) = dir {
            dir.advertise(rpc_url.as_deref())?;
            builder.handle().0.tasks.hold(dir, DataDir::withdraw);
        }

        #[cfg(feature = "agents")]
        let agents = agents.register(&mut builder)?;
        let (Config { mine, mine_until, hash_rate, .. }, coinbase) =
            (config.clone(), config.coinbase.unwrap_or(key.address()));
        let settings = ChainConfig { is_persistent: path.is_some(), mine, mine_until, hash_rate, coinbase };
        let backend = match chain.zip(blobs) {
            Some((chain, blobs)) => ChainService::register(&mut builder, settings, chain, blobs).await?.into(),
            None => Backend::without_chain(&mut builder, config.network.clone())?,
        };
        let node = Self {
            #[cfg(feature = "rpc")]
            rpc: animesh_rpc::Context::new(builder.handle().clone(), backend.clone(), agents.clone(), config.data_dir)
                .into(),
            #[cfg(feature = "agents")]
            agents,
            endpoint: builder.start(),
            backend,
            rpc_url,
        };
        #[cfg(feature = "rpc")]
        if let Some(server) = server {
            server.serve(&node.rpc, &token, config.rpc_hosts);
        }
        Ok(node)
    }

    /// Reads the data directory as a start does, and writes nothing.
    #[doc(hidden)]
    pub fn check_files(config: &Config) -> Result<(), Error> {
        let Some(path) = &config.data_dir else { return Ok(()) };
        let dir = DataDir::claim(path)?;
        dir.check_network(&config.network)?;
        identity(config, &config.endpoint()?)?;
        animesh_seeds::Saved::load(path)?;
        secrets::check_token(path)?;
        #[cfg(feature = "agents")]
        animesh_host::check_files(&config.agents())?;
        if config.no_chain {
            return Ok(());
        }
        open_blob_store(Some(path), config.blob_budget)?;
        if files::exists(&dir.store_path())? {
            Chain::open_read_only(dir.store_path(), config.network.clone(), config.chain.clone())?;
        }
        Ok(())
    }

    /// The endpoint that it runs on, for topics and named streams.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The host of its agents, which makes and opens them.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let mut config = animesh::Config::new(animesh::Network::regtest());
    /// # config.listen = Some(vec!["127.0.0.1:0".parse()?]);
    /// let node = animesh::Node::start(config).await?;
    /// let (alice, bob) = (node.agents().create("alice", &[]).await?, node.agents().create("bob", &[]).await?);
    /// alice.send_mail("bob", "hello").await?;
    /// assert_eq!(bob.read_mail(0).await?[0].msg, "hello");
    /// # Ok(node.shutdown().await?)
    /// # }
    /// ```
    #[cfg(feature = "agents")]
    pub fn agents(&self) -> &animesh_host::AgentHost {
        &self.agents
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.endpoint.id()
    }

    /// The node's network.
    pub fn network(&self) -> &Network {
        self.backend.network()
    }

    /// The addresses that it listens on, each pinned to its id.
    pub fn listen_addrs(&self) -> Vec<PeerAddr> {
        self.endpoint.listen_addrs()
    }

    /// The URL of its JSON-RPC, unless that is off.
    pub fn rpc_url(&self) -> Option<&str> {
        self.rpc_url.as_deref()
    }

    /// The node at a glance.
    pub fn status(&self) -> Status {
        #[allow(unused_mut)]
        let mut status = self.backend.status();
        #[cfg(feature = "agents")]
        status.services.clone_from(&self.agents.ports);
        status
    }

    /// How far it is behind its peers.
    pub fn sync_status(&self) -> SyncStatus {
        self.backend.sync_status()
    }

    /// Its connections.
    pub fn peers(&self) -> Vec<PeerStatus> {
        self.endpoint.peers()
    }

    /// What happens from now on. A receiver that falls some thousands of events behind is told that it lagged.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.backend.subscribe()
    }

    /// The tip of the best chain.
    pub fn head(&self) -> Header {
        self.backend.head()
    }

    /// The best chain's header at `height`.
    pub fn header_at(&self, height: Height) -> Result<Option<Header>, Error> {
        Ok(self.backend.chain()?.chain().header_at(height)?.map(|info| info.header))
    }

    /// A stored block.
    pub fn block(&self, hash: Hash) -> Result<Option<Block>, Error> {
        Ok(self.backend.chain()?.chain().block(hash)?)
    }

    /// What `address` holds at the tip.
    pub fn balance(&self, address: Address) -> Result<Amount, Error> {
        Ok(self.backend.chain()?.chain().account(address)?.balance)
    }

    /// The nonce of the next transaction of `address`, counting those that are pending. It may be spent already
    /// unless the node is ready: see [`Status::why_not_ready`].
    pub fn next_nonce(&self, address: Address) -> Result<u64, Error> {
        Ok(self.backend.chain()?.chain().next_nonce(address)?)
    }

    /// Where a transaction is.
    pub fn tx_status(&self, hash: Hash) -> Result<TxStatus, Error> {
        Ok(self.backend.chain()?.tx_status(hash)?)
    }

    /// Checks a transaction and relays it. Once this returns, it survives a crash, and is offered to peers until it
    /// is mined or can no longer be.
    pub async fn submit_tx(&self, tx: Tx) -> Result<Hash, Error> {
        Ok(self.backend.chain()?.journal.submit(Object::Tx(tx), None).await?)
    }

    /// Checks a share and relays it.
    pub async fn submit_share(&self, share: Share) -> Result<Hash, Error> {
        Ok(self.backend.chain()?.journal.submit(Object::Share(share), None).await?)
    }

    /// Keeps `data` as a blob, submits `tx`, which pays for it, and offers it to peers. Returns its commitment.
    ///
    /// The payload of `tx` is [`blob_payload`], and it has no recipient.
    pub async fn put_blob(&self, tx: Tx, data: Vec<u8>) -> Result<Hash, Error> {
        Ok(self.backend.chain()?.put_blob(tx, data).await?)
    }

    /// A blob's bytes. If the node does not hold them all, it asks its peers.
    pub async fn get_blob(&self, commitment: Hash) -> Result<Vec<u8>, Error> {
        Ok(self.backend.chain()?.blobs.get(commitment).await?)
    }

    /// The blobs that it holds or is fetching, the oldest first.
    pub fn blobs(&self) -> Vec<BlobStatus> {
        self.backend.chain().map(|chain| chain.blobs.store.list()).unwrap_or_default()
    }

    /// Mines `count` blocks now, with the mempool's transactions and shares, and returns the new head.
    ///
    /// Where the difficulty follows the pace of blocks, a count that would stall the network is refused at once, with
    /// [`Error::TooManyBlocks`].
    pub async fn mine(&self, count: u64) -> Result<Header, Error> {
        let miner = &self.backend.chain()?.miner;
        Ok(miner.mine(count, miner.coinbase()).await?)
    }

    /// Dials `address`, and again whenever the connection is lost.
    pub fn add_peer(&self, address: PeerAddr) {
        self.endpoint.add_peer(address);
    }

    /// Disconnects from a node and stops dialling it. Says whether it was connected or being dialled.
    pub fn remove_peer(&self, node: NodeId) -> bool {
        self.endpoint.remove_peer(node)
    }

    /// Has this node's dashboard draw `other`'s links and blocks too.
    #[doc(hidden)]
    #[cfg(feature = "rpc")]
    pub fn show_on_dashboard(&self, other: &Self) {
        self.rpc.add_companion(&other.rpc);
    }

    #[doc(hidden)]
    pub fn overlay(&self) -> &animesh_overlay::Overlay {
        &self.endpoint.handle().0.overlay
    }

    #[doc(hidden)]
    #[cfg(feature = "agents")]
    pub fn roster(&self) -> &animesh_host::roster::Roster {
        &self.agents.roster
    }

    /// Waits until the node has stopped by itself, as when its disk is full, and says why.
    pub async fn failed(&self) -> Error {
        self.endpoint.handle().0.tasks.stopped().await;
        self.failure().unwrap_or(Error::Stopped)
    }

    fn failure(&self) -> Option<Error> {
        self.backend.chain().ok()?.failure().map(Error::from)
    }

    /// Says BYE to every peer, finishes what is being written, and lets go of the ports and the data directory.
    ///
    /// Your finished streams are delivered first, as by [`Endpoint::shutdown`].
    ///
    /// If stopping takes too long, as behind a slow disk or verifier, the error is [`Error::ShutdownTimeout`], and the node
    /// goes on stopping in the background.
    pub async fn shutdown(self) -> Result<(), Error> {
        // The services are dropped first, since the shutdown waits for them.
        let (failure, endpoint) = (self.failure(), { self }.endpoint);
        let closed = endpoint.shutdown().await;
        failure.map_or(closed.map_err(Error::from), Err)
    }
}

/// The stored key or a fresh one, and whether it is fresh.
fn identity(config: &Config, endpoint: &EndpointConfig) -> Result<(Arc<SecretKey>, bool), Error> {
    if let Some(path) = &config.data_dir
        && let Some(key) = secrets::read_key(path)?
    {
        return match config.sig_alg {
            Some(wanted) if wanted != key.alg() => {
                Err(Error::OtherAlgorithm { path: path.clone(), held: key.alg(), wanted })
            }
            _ => Ok((Arc::new(key), false)),
        };
    }
    Ok((endpoint.generate_key(config.sig_alg)?, true))
}

/// The payload of a transaction that pays for `data` as a blob, in a namespace `ns` of the payer's choice.
pub fn blob_payload(data: &[u8], ns: u64) -> Result<Vec<u8>, Error> {
    Ok(animesh_wire::cbor::encode(&animesh_chain::blobs::manifest_of(data, ns)?.info))
}
