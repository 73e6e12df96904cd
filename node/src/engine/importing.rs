//! Putting blocks on the chain, and telling peers and listeners what changed.

use std::sync::Arc;
use std::time::Instant;

use animesh_chain::{FullBlock, Imported};
use animesh_wire::{Object, Share, Topic, Tx};
use tracing::{debug, info, warn};

use super::blobs::Blobs;
use super::{Engine, unix_ms};
use crate::{Error, Event};

impl Engine {
    /// Imports `blocks` in one commit, and so waits for the disk. A store that fails stops the node.
    pub(super) fn import(self: &Arc<Self>, blocks: Vec<FullBlock>) -> Result<Imported, Error> {
        let _in_order = self.importing.lock();
        if self.is_stopping() {
            return Err(Error::Stopped);
        }
        let last = blocks.last().map(|last| last.block.clone());
        let payments = Blobs::payments_in(&blocks);
        let start = Instant::now();
        let imported = self.chain.import(blocks, unix_ms()).inspect_err(|error| self.fail(error.clone()))?;
        self.meters.import_seconds.observe(start.elapsed().as_secs_f64());
        if let Some(refused) = &imported.refused {
            self.meters.refused_blocks.inc();
            warn!(height = %refused.height, hash = %refused.hash.short(), "refused a block: {}", refused.rule);
        }
        let Some(tip) = &imported.tip else { return Ok(imported) };
        if imported.refused.is_none() {
            payments.into_iter().for_each(|paid| self.blobs.tell(paid));
        }
        if imported.reorg_depth > 1 {
            info!(height = %tip.height(), "left {} blocks for a branch with more work", imported.reorg_depth);
        }
        debug!(height = %tip.height(), hash = %tip.hash().short(), "new head");

        let block = match last.filter(|last| last.hash() == tip.hash()) {
            Some(block) => Some(block),
            None => self.chain.block(tip.hash()).inspect_err(|error| self.fail(error.clone()))?,
        };
        if let Some(herald) = block.as_ref().and_then(|block| self.meters.new_head(block, imported.reorg_depth)) {
            self.peering_new_block(herald);
        }
        let txs: Vec<_> = imported.returned.iter().map(Tx::hash).collect();
        let shares: Vec<_> = imported.returned_shares.iter().map(Share::id).collect();
        self.gossip(|gossip, host, now| {
            if let Some(block) = block {
                gossip.publish(Object::Block(block), host, now);
            }
            gossip.announce(Topic::TXS, &txs, host, now);
            gossip.announce(Topic::SHARES, &shares, host, now);
        });
        self.update_pressure();
        self.outside_work.follow(tip.height());
        if imported.reorg_depth > 0 {
            self.emit(Event::Reorganised { depth: imported.reorg_depth });
        }
        self.emit(Event::Head(tip.header.into()));
        txs.into_iter().for_each(|hash| self.emit(Event::Tx(hash)));
        Ok(imported)
    }
}
