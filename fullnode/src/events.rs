//! How the parts of the service learn that the best chain has changed, as by Bitcoin Core's validation interface,
//! and how the node's user does.

use std::sync::OnceLock;

use animesh_chain::Imported;
use animesh_chain::blobs::Payment;
use animesh_wire::{Block, Header};
use tokio::sync::broadcast;

use crate::report::Event;

/// How far a subscriber may fall behind the events: two full blocks' transactions.
const EVENT_BACKLOG: usize = 8192;

/// The channel is made when first subscribed to, since its backlog is allocated whole.
#[derive(Default)]
pub(crate) struct Events(OnceLock<broadcast::Sender<Event>>);

impl Events {
    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.0.get_or_init(|| broadcast::Sender::new(EVENT_BACKLOG)).subscribe()
    }

    pub(crate) fn emit(&self, event: Event) {
        if let Some(events) = self.0.get() {
            _ = events.send(event);
        }
    }
}

/// The importer calls each listener in order, under its lock, once the change is on disk.
#[allow(unused_variables)]
pub(crate) trait ChainListener: Send + Sync {
    /// A block that pays for these blobs has joined the best chain. Blocks come in ascending order.
    fn on_block_connected(&self, block: &Block, payments: &[Payment], is_head: bool) {}

    /// The best chain ends at `header`. `block` is its block, unless that has been pruned.
    fn on_new_head(&self, header: &Header, block: Option<&Block>, imported: &Imported) {}
}
