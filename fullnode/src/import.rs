//! Putting blocks on the chain, and telling the listeners what changed.

use std::sync::Arc;
use std::time::Instant;

use animesh_chain::blobs::Payment;
use animesh_chain::{FullBlock, Imported, StoreError};
use animesh_guard::unix_ms;
use animesh_wire::{Block, Height};
use parking_lot::Mutex;
use tracing::{debug, info, warn};

use crate::error::ChainError;
use crate::events::ChainListener;
use crate::shared::Shared;

/// A block's lists, and the blobs that it pays for.
struct Summary {
    block: Block,
    payments: Vec<Payment>,
}

impl Summary {
    fn of(full: &FullBlock) -> Self {
        Self { block: full.block.clone(), payments: full.txs.iter().filter_map(|tx| Payment::of(tx)).collect() }
    }
}

pub(crate) struct Importer {
    /// Locked through an import and its events, so that heads are announced in order.
    listeners: Mutex<Vec<Arc<dyn ChainListener>>>,
    shared: Arc<Shared>,
}

impl Importer {
    pub(crate) fn new(shared: Arc<Shared>, listeners: Vec<Arc<dyn ChainListener>>) -> Self {
        Self { listeners: Mutex::new(listeners), shared }
    }

    /// Imports `blocks`, each the child of the one before, in one commit, and so waits for the disk. A store that fails
    /// stops the node.
    pub(crate) fn import(&self, blocks: Vec<FullBlock>) -> Result<Imported, ChainError> {
        let (listeners, shared) = (self.listeners.lock(), &self.shared);
        shared.check_running()?;
        let (old_height, batch) = (shared.head().height, Vec::from_iter(blocks.iter().map(Summary::of)));
        let start = Instant::now();
        let imported = shared.chain.import(blocks, unix_ms()).inspect_err(|error| shared.fail(error))?;
        shared.metrics.import_seconds.observe(start.elapsed().as_secs_f64());
        if let Some(refused) = &imported.refused {
            shared.metrics.refused_blocks.inc();
            warn!(height = %refused.height, hash = %refused.hash.short(), "refused a block: {}", refused.rule);
        }
        let Some(tip) = &imported.tip else { return Ok(imported) };
        if imported.reorg_depth > 1 {
            info!(height = %tip.height(), "left {} blocks for a branch with more work", imported.reorg_depth);
        }
        debug!(height = %tip.height(), hash = %tip.hash().short(), "new head");

        let fork = Height(old_height.0 - imported.reorg_depth);
        let block =
            self.connect_blocks(fork, tip.height(), batch, &listeners).inspect_err(|error| shared.fail(error))?;
        for listener in listeners.iter() {
            listener.on_new_head(&tip.header, block.as_ref(), &imported);
        }
        Ok(imported)
    }

    /// Tells of each block that has joined the best chain above `fork`. Those are the blocks of `batch` up to `tip`,
    /// after any that an earlier batch stored beside the best chain. Returns the tip's block.
    fn connect_blocks(
        &self,
        fork: Height,
        tip: Height,
        batch: Vec<Summary>,
        listeners: &[Arc<dyn ChainListener>],
    ) -> Result<Option<Block>, StoreError> {
        let first = batch.first().map_or(tip.next(), |first| first.block.header().height);
        let read = |height| {
            let Some(info) = self.shared.chain.header_at(Height(height))? else { return Ok(None) };
            Ok::<_, StoreError>(self.shared.chain.full_block(info.hash())?.as_ref().map(Summary::of))
        };
        let earlier = (fork.next().0..first.0).filter_map(|height| read(height).transpose());
        for summary in earlier.chain(batch.into_iter().filter(|it| it.block.header().height > fork).map(Ok)) {
            let Summary { block, payments } = summary?;
            let is_head = block.header().height == tip;
            for listener in listeners {
                listener.on_block_connected(&block, &payments, is_head);
            }
            if is_head {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }
}
