//! Which of the blocks that a peer names are stored. The driver finds out before it takes the machine's lock.

use animesh_chain::HeaderInfo;
use animesh_wire::{Hash, Header, Item, Kind, Message, Object};

use crate::HeaderStore;
use crate::limits::MAX_INV_BLOCKS;

/// The blocks that one event names, and that the machine will want to know about.
#[derive(Default)]
pub struct Lookup<'a> {
    hashes: &'a [Hash],
    /// Each is a run of headers, of which each is said to be the child of the one before.
    runs: Vec<&'a [Header]>,
}

/// The answer to a [`Lookup`].
#[derive(Default)]
pub struct Stored(pub(crate) Vec<HeaderInfo>);

fn announced(object: &Object) -> Option<&Header> {
    match object {
        Object::Header(header) => Some(header),
        Object::Block(block) => Some(block.header()),
        _ => None,
    }
}

impl<'a> Lookup<'a> {
    /// For [`Syncer::handle_connected`](crate::Syncer::handle_connected): the peer's head.
    pub fn of_hash(hash: &'a Hash) -> Self {
        Self { hashes: std::slice::from_ref(hash), runs: Vec::new() }
    }

    /// For [`Syncer::handle_message`](crate::Syncer::handle_message).
    pub fn of_message(message: &'a Message) -> Self {
        match message {
            Message::Headers(headers) => Self { hashes: &[], runs: vec![headers] },
            Message::Inv { kind: Kind::BLOCK | Kind::HEADER, hashes } => {
                Self { hashes: &hashes[hashes.len().saturating_sub(MAX_INV_BLOCKS)..], runs: Vec::new() }
            }
            Message::NewHead(header) => Self::of_headers([header]),
            Message::NewBlock(block) => Self::of_headers([block.header()]),
            Message::Gossip { object, .. } => Self::of_headers(announced(object)),
            _ => Self::default(),
        }
    }

    /// For [`Syncer::handle_data`](crate::Syncer::handle_data).
    pub fn of_items(items: &'a [Item]) -> Self {
        Self::of_headers(items.iter().filter_map(|item| match item {
            Item::Object(object) => announced(object),
            Item::BlockSummary(header) => Some(&**header),
            _ => None,
        }))
    }

    fn of_headers(headers: impl IntoIterator<Item = &'a Header>) -> Self {
        Self { hashes: &[], runs: headers.into_iter().map(std::slice::from_ref).collect() }
    }

    /// The answer, if it takes no more than `tip`. That is so for announcements of the tip and of its child.
    pub fn without_reading(&self, tip: HeaderInfo) -> Option<Stored> {
        let is_at_tip = |run: &&[Header]| {
            run.first().is_none_or(|first| first.parent == tip.hash()) || run[run.len() - 1].hash() == tip.hash()
        };
        let is_enough = self.hashes.iter().all(|&hash| hash == tip.hash()) && self.runs.iter().all(is_at_tip);
        is_enough.then(|| Stored(vec![tip]))
    }

    /// The answer, from the disk if need be. Of a run, it has the last stored header, or else the run's parent.
    pub fn read(&self, store: &impl HeaderStore) -> Stored {
        let last_stored = |run: &&[Header]| {
            let parent = store.header(run.first()?.parent);
            let stored = run.partition_point(|header| store.header(header.hash()).is_some());
            run[..stored].last().and_then(|header| store.header(header.hash())).or(parent)
        };
        self.without_reading(store.tip()).unwrap_or_else(|| {
            let named = self.hashes.iter().filter_map(|&hash| store.header(hash));
            Stored(named.chain(self.runs.iter().filter_map(last_stored)).collect())
        })
    }
}
