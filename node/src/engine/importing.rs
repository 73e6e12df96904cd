//! Putting blocks on the chain, and telling peers and listeners what changed.

use std::sync::Arc;
use std::time::Instant;

use animesh_chain::blobs::Payment;
use animesh_chain::{FullBlock, Imported, StoreError};
use animesh_wire::{Block, Height, Object, Share, Topic, Tx};
use tracing::{debug, info, warn};

use super::{Engine, unix_ms};
use crate::{Error, Event};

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

impl Engine {
    /// Imports `blocks`, each the child of the one before, in one commit, and so waits for the disk. A store that fails
    /// stops the node.
    pub(super) fn import(self: &Arc<Self>, blocks: Vec<FullBlock>) -> Result<Imported, Error> {
        let _in_order = self.importing.lock();
        if self.is_stopping() {
            return Err(Error::Stopped);
        }
        let (old_height, batch) = (self.head().height, Vec::from_iter(blocks.iter().map(Summary::of)));
        let start = Instant::now();
        let imported = self.chain.import(blocks, unix_ms()).inspect_err(|error| self.fail(error.clone()))?;
        self.meters.import_seconds.observe(start.elapsed().as_secs_f64());
        if let Some(refused) = &imported.refused {
            self.meters.refused_blocks.inc();
            warn!(height = %refused.height, hash = %refused.hash.short(), "refused a block: {}", refused.rule);
        }
        let Some(tip) = &imported.tip else { return Ok(imported) };
        if imported.reorg_depth > 1 {
            info!(height = %tip.height(), "left {} blocks for a branch with more work", imported.reorg_depth);
        }
        debug!(height = %tip.height(), hash = %tip.hash().short(), "new head");

        let fork = Height(old_height.0 - imported.reorg_depth);
        let block = self.connect_blocks(fork, tip.height(), batch).inspect_err(|error| self.fail(error.clone()))?;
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
        self.refetch_deferred();
        self.outside_work.follow(tip.height());
        if imported.reorg_depth > 0 {
            self.emit(Event::Reorganised { depth: imported.reorg_depth });
        }
        self.emit(Event::Head(tip.header.into()));
        txs.into_iter().for_each(|hash| self.emit(Event::Tx(hash)));
        Ok(imported)
    }

    /// Tells the blob fetcher and gossip of each block that has joined the best chain above `fork`. Those are the blocks
    /// of `batch` up to `tip`, after any that an earlier batch stored beside the best chain. Returns the tip's block,
    /// which gossip learns of when it is published.
    fn connect_blocks(
        self: &Arc<Self>,
        fork: Height,
        tip: Height,
        batch: Vec<Summary>,
    ) -> Result<Option<Block>, StoreError> {
        let first = batch.first().map_or(tip.next(), |first| first.block.header().height);
        let read = |height| {
            let Some(info) = self.chain.header_at(Height(height))? else { return Ok(None) };
            Ok::<_, StoreError>(self.chain.full_block(info.hash())?.as_ref().map(Summary::of))
        };
        let earlier = (fork.next().0..first.0).filter_map(|height| read(height).transpose());
        for summary in earlier.chain(batch.into_iter().filter(|it| it.block.header().height > fork).map(Ok)) {
            let Summary { block, payments } = summary?;
            payments.into_iter().for_each(|paid| self.blobs.mined(paid));
            if block.header().height == tip {
                return Ok(Some(block));
            }
            if !block.txids().is_empty() || !block.proofids().is_empty() {
                self.gossip(|gossip, _, now| gossip.handle_mined(&block, now));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use animesh_chain::blobs::manifest_of;
    use animesh_chain::testing::{Builder, fields, key, unsigned};
    use animesh_wire::{Amount, Hash, TxFields};

    use super::*;
    use crate::{Config, Network};

    /// A node that holds a blob for which it knows no payment, and the first block of a branch that pays for it.
    async fn node_and_paying_branch() -> (Arc<Engine>, Hash, Builder, FullBlock) {
        let (network, data) = (Network::regtest(), b"a blob");
        let mut config = Config::new(network.clone());
        config.listen = Some(Vec::new());
        let node = crate::engine::start(config).await.unwrap().0;
        let manifest = manifest_of(data, 0).unwrap();
        node.blobs.store.put(&manifest, data).unwrap();

        let (payload, from) = (crate::blob_payload(data, 0).unwrap(), key(0).address());
        let (gas, plain) = (TxFields::least_gas(payload.len()), fields(&network, from, from, 0, Amount(0)));
        let tx = key(0).sign_tx(TxFields { to: None, gas, payload: payload.into(), ..plain });
        let mut builder = Builder::new(&network).miner(1);
        let block = builder.block(vec![unsigned(tx)], Vec::new());
        (node, manifest.info.commitment, builder, block)
    }

    async fn until_paid(node: &Engine, blob: Hash) {
        let wait = async {
            while node.blobs.store.status(&blob).unwrap().tx.is_none() {
                tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(std::time::Duration::from_secs(60), wait).await.expect("the fetcher hears of the payment");
    }

    #[tokio::test]
    async fn a_blob_is_paid_for_by_the_good_part_of_a_refused_batch() {
        let (node, blob, mut builder, paying) = node_and_paying_branch().await;
        let spent_nonce = builder.block(paying.txs.clone(), Vec::new());
        assert!(node.import(vec![paying, spent_nonce]).unwrap().refused.is_some());
        until_paid(&node, blob).await;
    }

    #[tokio::test]
    async fn a_blob_is_paid_for_by_a_stored_branch_that_becomes_the_best() {
        let (node, blob, mut builder, paying) = node_and_paying_branch().await;
        node.import(Builder::new(&Network::regtest()).empty(2)).unwrap();
        assert!(node.import(vec![paying]).unwrap().tip.is_none());
        assert_eq!(node.import(builder.empty(2)).unwrap().reorg_depth, 2);
        until_paid(&node, blob).await;
    }
}
