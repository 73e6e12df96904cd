//! What the node stores.

use animesh::Config;
use clap::ArgAction;

use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Storage")]
pub struct ChainFlags {
    /// Run with peers, topics and agents only: no ledger, mempool or miner. A stored chain is left as it is
    #[arg(long, value_name = "BOOL", value_parser = values::switch, action = ArgAction::Set)]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    no_chain: Option<bool>,

    /// Keep the transactions of only this many recent blocks [default: of all]
    #[arg(long, value_name = "BLOCKS", value_parser = values::number(1..=u64::MAX))]
    prune: Option<u64>,

    /// Refuse a branch that would undo more blocks than this [default: no limit]
    #[arg(long, value_name = "BLOCKS", value_parser = values::number(0..=u64::MAX))]
    max_reorg_depth: Option<u64>,

    /// Memory for pending transactions [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = memory)]
    pool_size: Option<usize>,

    /// Pending transactions that one account may have [default: 1024]
    #[arg(long, value_name = "N", value_parser = values::number(1..=u32::MAX.into()))]
    pool_per_sender: Option<u64>,

    /// Memory for the database's cache [default: 8MiB]
    #[arg(long, value_name = "SIZE", value_parser = memory)]
    cache_size: Option<usize>,

    /// Disk space for blobs; those of peers are evicted to stay within it, and 0 keeps none [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    blob_budget: Option<u64>,
}

impl ChainFlags {
    pub fn is_no_chain(&self) -> bool {
        self.no_chain.unwrap_or_default()
    }

    /// The flags that need a chain, each with whether it is set.
    pub fn chain_only(&self) -> [(&'static str, bool); 6] {
        [
            ("prune", self.prune.is_some()),
            ("max-reorg-depth", self.max_reorg_depth.is_some()),
            ("pool-size", self.pool_size.is_some()),
            ("pool-per-sender", self.pool_per_sender.is_some()),
            ("cache-size", self.cache_size.is_some()),
            ("blob-budget", self.blob_budget.is_some()),
        ]
    }

    pub fn apply(self, config: &mut Config) {
        config.no_chain = self.is_no_chain();
        config.blob_budget = self.blob_budget;
        let options = &mut config.chain;
        options.keep_bodies = self.prune;
        options.max_reorg_depth = self.max_reorg_depth;
        options.pool_bytes = self.pool_size.unwrap_or(options.pool_bytes);
        options.pool_txs_per_sender = self.pool_per_sender.map_or(options.pool_txs_per_sender, |txs| txs as usize);
        options.cache_bytes = self.cache_size.unwrap_or(options.cache_bytes);
    }
}

/// A size that is plainly not meant as bytes, such as `128`, is refused.
fn memory(text: &str) -> Result<usize, String> {
    match usize::try_from(values::size(text)?) {
        Ok(bytes) if bytes >= 16 * 1024 => Ok(bytes),
        _ => Err(format!("{text:?} is less than 16KiB; give a unit, as in 128MiB")),
    }
}
