//! A running node, as the program that embeds it sees it.

use std::sync::Arc;

use animesh_chain::Network;
use animesh_wire::{Address, Amount, Block, Hash, Header, Height, NodeId, PeerAddr, Share, Tx};
use tokio::sync::broadcast;

use crate::engine::{self, Engine};
use crate::{BlobStatus, Config, Error, Event, PeerStatus, Status, SyncStatus, TxStatus};

/// A full node on the current Tokio runtime. Dropping it stops it too, but without waiting.
pub struct Node {
    engine: Arc<Engine>,
    rpc_url: Option<String>,
}

impl Node {
    /// Opens the data directory, listens, and starts to look for peers.
    ///
    /// If a port is taken, or the directory is locked or belongs to another network, nothing on disk has changed.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let (engine, rpc_url) = engine::start(config).await?;
        Ok(Self { engine, rpc_url })
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.engine.key.node_id()
    }

    /// The node's network.
    pub fn network(&self) -> &Network {
        &self.engine.config.network
    }

    /// The addresses that it listens on, each pinned to its id.
    pub fn listen_addrs(&self) -> Vec<PeerAddr> {
        self.engine.listen_addrs()
    }

    /// The URL of its JSON-RPC, unless that is off.
    pub fn rpc_url(&self) -> Option<&str> {
        self.rpc_url.as_deref()
    }

    /// The node at a glance.
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// How far it is behind its peers.
    pub fn sync_status(&self) -> SyncStatus {
        self.engine.sync_status()
    }

    /// Its connections.
    pub fn peers(&self) -> Vec<PeerStatus> {
        self.engine.peer_statuses()
    }

    /// What happens from now on. A receiver that falls some thousands of events behind is told that it lagged.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.engine.subscribe()
    }

    /// The tip of the best chain.
    pub fn head(&self) -> Header {
        self.engine.head()
    }

    /// The best chain's header at `height`.
    pub fn header_at(&self, height: Height) -> Result<Option<Header>, Error> {
        Ok(self.engine.chain.header_at(height)?.map(|info| info.header))
    }

    /// A stored block.
    pub fn block(&self, hash: Hash) -> Result<Option<Block>, Error> {
        Ok(self.engine.chain.block(hash)?)
    }

    /// What `address` holds at the tip.
    pub fn balance(&self, address: Address) -> Result<Amount, Error> {
        Ok(self.engine.chain.account(address)?.balance)
    }

    /// The nonce of the next transaction of `address`, counting those that are pending. It may be spent already
    /// unless the node is ready: see [`Status::why_not_ready`].
    pub fn next_nonce(&self, address: Address) -> Result<u64, Error> {
        Ok(self.engine.chain.next_nonce(address)?)
    }

    /// Where a transaction is.
    pub fn tx_status(&self, hash: Hash) -> Result<TxStatus, Error> {
        Ok(self.engine.tx_status(hash)?)
    }

    /// Checks a transaction and relays it. Once this returns, it survives a crash, and is offered to peers until it
    /// is mined or can no longer be.
    pub async fn submit_tx(&self, tx: Tx) -> Result<Hash, Error> {
        self.engine.submit(animesh_wire::Object::Tx(tx)).await
    }

    /// Checks a share and relays it.
    pub async fn submit_share(&self, share: Share) -> Result<Hash, Error> {
        self.engine.submit(animesh_wire::Object::Share(share)).await
    }

    /// Keeps `data` as a blob, submits `tx`, which pays for it, and offers it to peers. Returns its commitment.
    ///
    /// The payload of `tx` is [`blob_payload`], and it has no recipient.
    pub async fn put_blob(&self, tx: Tx, data: Vec<u8>) -> Result<Hash, Error> {
        self.engine.put_blob(tx, data).await
    }

    /// A blob's bytes. If the node does not hold them all, it asks its peers.
    pub async fn get_blob(&self, commitment: Hash) -> Result<Vec<u8>, Error> {
        self.engine.get_blob(commitment).await
    }

    /// The blobs that it holds or is fetching, the oldest first.
    pub fn blobs(&self) -> Vec<BlobStatus> {
        self.engine.blobs.store.list()
    }

    /// Mines `count` blocks now, with the pool's transactions and shares, and returns the new head.
    ///
    /// Where the difficulty follows the pace of blocks, a count that would stall the network is refused at once, with
    /// [`Error::TooManyBlocks`].
    pub async fn mine(&self, count: u64) -> Result<Header, Error> {
        self.engine.mine(count, self.engine.coinbase()).await
    }

    /// Dials `address`, and again whenever the connection is lost.
    pub fn add_peer(&self, address: PeerAddr) {
        self.engine.add_peer(address);
    }

    /// Disconnects from a node and stops dialling it. Says whether it was connected or being dialled.
    pub fn remove_peer(&self, node: NodeId) -> bool {
        self.engine.remove_peer(node)
    }

    /// Has this node's dashboard draw `other`'s links and blocks too.
    #[doc(hidden)]
    pub fn show_on_dashboard(&self, other: &Self) {
        self.engine.meters.add_companion(&other.engine);
    }

    #[doc(hidden)]
    pub fn mesh(&self) -> &animesh_overlay::Mesh {
        &self.engine.agents.mesh
    }

    #[doc(hidden)]
    pub fn roster(&self) -> &crate::roster::Roster {
        &self.engine.agents.roster
    }

    /// Waits until the node has stopped by itself, as when its disk is full, and says why.
    pub async fn failed(&self) -> Error {
        self.engine.failed().await
    }

    /// Says BYE to every peer, finishes what is being written, and lets go of the ports and the data directory.
    ///
    /// If that takes too long, as behind a slow disk or verifier, the error is [`Error::ShutdownTimeout`], and the node
    /// goes on stopping in the background.
    pub async fn shutdown(self) -> Result<(), Error> {
        let gone = self.engine.shutdown();
        drop(self);
        gone.await
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.engine.stop();
    }
}

/// The payload of a transaction that pays for `data` as a blob, in a namespace `ns` of the payer's choice.
pub fn blob_payload(data: &[u8], ns: u64) -> Result<Vec<u8>, Error> {
    Ok(animesh_wire::cbor::encode(&animesh_chain::blobs::manifest_of(data, ns)?.info))
}
