//! A simulated node's blobs: the real fetcher, on a store in memory.

use std::sync::Arc;

use animesh_chain::blobs::BlobStore;
use animesh_sync::blobs::BlobFetcher;
use animesh_wire::limits::MAX_BLOB;
use animesh_wire::{Hash, Item, Kind, Message, Want};

pub(super) struct Blobs {
    pub store: Arc<BlobStore>,
    pub fetcher: BlobFetcher,
}

impl Blobs {
    pub fn new(seed: u64) -> Self {
        let store = Arc::new(BlobStore::in_memory(8 * MAX_BLOB));
        Self { fetcher: BlobFetcher::new(store.clone(), seed), store }
    }

    /// The answer to one hash of a GETDATA.
    pub fn answer(&self, hash: Hash, want: Want) -> Message {
        let item = match want.body {
            true => self.store.chunk(&hash).ok().flatten().map(Item::BlobChunk),
            false => self.store.manifest(&hash).map(|manifest| Item::BlobManifest(Box::new(manifest))),
        };
        match item {
            Some(item) => Message::Data { kind: Kind::BLOB, items: vec![item] },
            None => Message::NotFound { kind: Kind::BLOB, hashes: vec![hash] },
        }
    }
}
