//! Bytes counted by topic, for metrics. A message costs one atomic addition.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use animesh_wire::mesh::Mesh;
use animesh_wire::{Message, Topic};

/// Bytes on each of the nine assigned topics and on all named ones together, in the order of [`topics`].
#[derive(Default)]
pub struct TopicBytes([AtomicU64; 10]);

fn topics() -> impl Iterator<Item = Topic> {
    Topic::ALL.into_iter().chain(Topic::OF_AGENTS).chain([Topic::FIRST_NAMED])
}

impl TopicBytes {
    /// Counts a message under the topic whose objects it carries, announces or asks for.
    pub(crate) fn add(&self, message: &Message, bytes: usize) {
        let topic = match message {
            Message::Inv { kind, .. }
            | Message::GetData { kind, .. }
            | Message::Data { kind, .. }
            | Message::NotFound { kind, .. } => kind.topic(),
            Message::GetHeaders { .. } | Message::Headers(_) => Some(Topic::HEADERS),
            Message::GetBlocks { .. } | Message::Blocks(_) => Some(Topic::BLOCKS),
            Message::Chunks(_) => Some(Topic::BLOBS),
            Message::Mesh(Mesh::Update(update)) => Some(update.topic),
            _ => message.charged_topic(),
        };
        if let Some(topic) = topic {
            self.add_to(topic, bytes);
        }
    }

    pub(crate) fn add_to(&self, topic: Topic, bytes: usize) {
        if let Some(index) = topics().position(|known| known == topic.min(Topic::FIRST_NAMED)) {
            self.0[index].fetch_add(bytes as u64, Relaxed);
        }
    }

    pub fn read(&self) -> impl Iterator<Item = (Topic, u64)> {
        topics().zip(&self.0).map(|(topic, bytes)| (topic, bytes.load(Relaxed)))
    }
}
