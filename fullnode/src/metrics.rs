//! What the service counts as it works, for `/metrics` and the dashboard. Nothing here changes what it does.

use std::collections::VecDeque;

use animesh_wire::{Block, Hash, Height, NodeId};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use serde::Serialize;

/// The heads, and the announcements of heads, that are remembered.
pub(crate) const RECENT_BLOCKS: usize = 12;

/// A block that became this node's head.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs, reason = "they are the block's")]
pub struct Arrival {
    pub height: Height,
    pub hash: Hash,
    pub txs: usize,
    pub shares: usize,
    /// The peer that first announced it. `None` if it was mined here, or came in a download.
    pub from: Option<NodeId>,
    /// When it was on disk, in Unix milliseconds.
    pub at_ms: f64,
}

pub struct Metrics {
    pub import_seconds: Histogram,
    pub refused_blocks: Counter,
    pub reorg_depth: Histogram,
    arrivals: Mutex<VecDeque<Arrival>>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            import_seconds: Histogram::new(exponential_buckets(0.001, 4.0, 8)),
            refused_blocks: Counter::default(),
            reorg_depth: Histogram::new([1.0, 2.0, 6.0, 20.0, 100.0]),
            arrivals: Mutex::default(),
        }
    }
}

impl Metrics {
    /// `block` is the head, and the last `dropped` blocks before it have left the best chain.
    pub(crate) fn record_head(&self, block: &Block, dropped: u64, from: Option<NodeId>) {
        let (height, hash) = (block.header().height, block.hash());
        let at_ms = animesh_guard::unix_time().as_micros() as f64 / 1000.0;
        let mut arrivals = self.arrivals.lock();
        if dropped > 0 {
            self.reorg_depth.observe(dropped as f64);
            let fork = arrivals.front().map_or(0, |old| old.height.0.saturating_sub(dropped));
            arrivals.retain(|old| old.height.0 <= fork);
        }
        let (txs, shares) = (block.txids().len(), block.proofids().len());
        arrivals.truncate(RECENT_BLOCKS - 1);
        arrivals.push_front(Arrival { height, hash, txs, shares, from, at_ms });
    }

    /// The last few heads, the newest first.
    pub fn arrivals(&self) -> Vec<Arrival> {
        self.arrivals.lock().iter().copied().collect()
    }
}
