//! A layer above the overlay whose entries are texts. One that starts with `forged` lacks its proof.

use std::sync::Arc;

use animesh_overlay::{EntryId, Key, LocalEntry, Overlay, ParsedEntry, RecordError, Relaying};
use animesh_wire::NodeId;
use animesh_wire::cbor::{self, Decode, Value};

use crate::network::Network;

pub fn key(text: &str) -> Key {
    Key::new("text", text.as_bytes())
}

fn parsed(text: String) -> ParsedEntry {
    ParsedEntry { keys: vec![key(&text)], value: Arc::new(text) }
}

pub fn check(value: Value<'_>, _: NodeId, _: u64) -> Result<Option<ParsedEntry>, RecordError> {
    let text = String::decode(value)?;
    if text.starts_with("forged") { Err(RecordError::Unproven) } else { Ok(Some(parsed(text))) }
}

pub fn entry(text: &str) -> LocalEntry {
    let encoded = cbor::encode(&text);
    LocalEntry { parsed: parsed(text.into()), size: encoded.len(), sign: Box::new(move |_, _| Some(encoded.clone())) }
}

pub trait Publish {
    fn publish(&self, text: &str);
}

impl Publish for Overlay {
    fn publish(&self, text: &str) {
        self.list(EntryId { group: 0, name: text.into() }, entry(text)).unwrap();
    }
}

impl Network {
    pub fn new(count: usize, links: &[(usize, usize)]) -> Self {
        Self::relaying(count, links, Relaying::Freely)
    }

    pub fn relaying(count: usize, links: &[(usize, usize)], relaying: Relaying) -> Self {
        Self::with(count, links, relaying, |_| Some(check))
    }

    /// A network in which the nodes `plain` cannot check entries.
    pub fn with_plain(count: usize, links: &[(usize, usize)], plain: &[usize]) -> Self {
        Self::with(count, links, Relaying::Freely, |index| if plain.contains(&index) { None } else { Some(check) })
    }

    pub async fn lists(&self, at: usize, key: Option<Key>, count: usize) {
        self.holds::<String>(at, key, count).await;
    }
}
