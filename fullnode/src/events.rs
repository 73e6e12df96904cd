//! How the parts of the service learn that the best chain has changed, as by Bitcoin Core's validation interface.

use animesh_chain::Imported;
use animesh_chain::blobs::Payment;
use animesh_wire::{Block, Header};

/// The importer calls each listener in order, under its lock, once the change is on disk.
#[allow(unused_variables)]
pub(crate) trait ChainListener: Send + Sync {
    /// A block that pays for these blobs has joined the best chain. Blocks come in ascending order.
    fn on_block_connected(&self, block: &Block, payments: &[Payment], is_head: bool) {}

    /// The best chain ends at `header`. `block` is its block, unless that has been pruned.
    fn on_new_head(&self, header: &Header, block: Option<&Block>, imported: &Imported) {}
}
