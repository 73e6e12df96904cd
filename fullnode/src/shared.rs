//! What every part of the service holds: the chain, the endpoint, the events, and the failure that stops the node.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use animesh_chain::{Chain, Imported, StoreError};
use animesh_p2p::{Handle, ShutdownGuard, Stopped};
use animesh_sync::tuning::INVALID_POINTS;
use animesh_wire::{Address, Block, ConnectionId, Hash, Header, Height};

use crate::error::ChainError;
use crate::events::{ChainListener, Events};
use crate::metrics::Metrics;
use crate::report::{Event, TxStatus};

/// The settings of a [`ChainService`](crate::ChainService).
#[derive(Clone, Copy, Debug)]
pub struct ChainConfig {
    /// Whether the chain is on disk, so that submissions are journaled.
    pub is_persistent: bool,
    /// Whether to mine: steadily, or on a network without a block time, whenever a transaction is waiting.
    pub mine: bool,
    /// The height at which steady mining ends.
    pub mine_until: Option<Height>,
    /// The hashes a second that steady mining tries while blocks come on time.
    pub hash_rate: u64,
    /// Who is paid for blocks and shares.
    pub coinbase: Address,
}

pub(crate) struct Shared {
    pub(crate) config: ChainConfig,
    pub(crate) chain: Arc<Chain>,
    pub(crate) endpoint: Handle,
    pub(crate) metrics: Metrics,
    /// The sync machine's state, for those who do not hold its lock.
    is_syncing: AtomicBool,
    pub(crate) events: Events,
    pub(crate) failure: OnceLock<StoreError>,
    /// Last, so that a shutdown waits until the store is closed. Whoever else holds the chain drops it before this.
    _guard: ShutdownGuard,
}

impl Shared {
    pub(crate) fn new(config: ChainConfig, chain: Chain, endpoint: Handle) -> Self {
        let (metrics, is_syncing, events, failure) = Default::default();
        let _guard = endpoint.0.tasks.guard();
        Self { config, chain: Arc::new(chain), endpoint, metrics, is_syncing, events, failure, _guard }
    }

    pub(crate) fn head(&self) -> Header {
        self.chain.tip().header
    }

    pub(crate) fn tx_status(&self, hash: Hash) -> Result<TxStatus, StoreError> {
        Ok(match self.chain.tx_status(hash)? {
            animesh_chain::TxStatus::Unknown => TxStatus::Unknown,
            animesh_chain::TxStatus::Pending => TxStatus::Pending,
            animesh_chain::TxStatus::Mined { height, .. } => TxStatus::Mined { height },
        })
    }

    pub(crate) fn is_syncing(&self) -> bool {
        self.is_syncing.load(Relaxed)
    }

    /// Says whether that is a change.
    pub(crate) fn set_syncing(&self, is_syncing: bool) -> bool {
        self.is_syncing.swap(is_syncing, Relaxed) != is_syncing
    }

    /// Runs `job` on a thread that may wait for the disk.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, ChainError> + Send + 'static,
    ) -> Result<T, ChainError> {
        self.endpoint.0.tasks.blocking(job).await?
    }

    /// Reports a peer for sync or the blob fetcher. Anything short of invalid data is a timeout.
    pub(crate) fn report(&self, peer: ConnectionId, points: u32, reason: &str) {
        match points {
            INVALID_POINTS.. => self.endpoint.report(peer, points, reason),
            _ => self.endpoint.report_timeout(peer, points, reason),
        }
    }

    pub(crate) fn check_running(&self) -> Result<(), Stopped> {
        if self.endpoint.0.tasks.is_stopping() { Err(Stopped) } else { Ok(()) }
    }

    /// Stops the node, because a store that is full or damaged must neither be built on nor served.
    pub(crate) fn fail(&self, error: &StoreError) {
        self.failure.get_or_init(|| error.clone());
        self.endpoint.0.tasks.stop();
    }
}

impl ChainListener for Shared {
    fn on_new_head(&self, header: &Header, _: Option<&Block>, imported: &Imported) {
        if imported.reorg_depth > 0 {
            self.events.emit(Event::Reorganised { depth: imported.reorg_depth });
        }
        self.events.emit(Event::Head(Box::new(*header)));
        imported.returned.iter().for_each(|tx| self.events.emit(Event::Tx(tx.hash())));
    }
}
