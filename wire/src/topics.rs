//! How each topic is spread.

use crate::ids::{Features, Topic};

/// How a topic's objects reach its subscribers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Propagation {
    /// Each is validated, pushed for a few hops, and from there announced by id and pulled.
    Pull,
    /// Each is sent whole to every subscriber, as credits allow. For objects that are small and rare.
    Flood,
    /// Only the latest matters. It is pushed at once, and never held back by pressure or a bad score.
    Latest,
    /// The [summary](crate::Object::summary) of that topic's latest value, for subscribers that are not pushed the
    /// whole.
    SummaryOf(Topic),
}

impl Propagation {
    /// Whether a new object replaces the last.
    pub fn is_latest_only(self) -> bool {
        matches!(self, Self::Latest | Self::SummaryOf(_))
    }
}

/// One topic of gossip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TopicSpec {
    /// Its number.
    pub topic: Topic,
    /// How it is spread.
    pub propagation: Propagation,
    /// The features that a connection needs for the topic to exist on it.
    pub feature: Features,
    /// The first window of a peer with the mesh feature, if it is wider than [`Topic::initial_credits`].
    pub mesh_window: Option<u32>,
}

impl TopicSpec {
    /// The chain's topics.
    pub const CHAIN: [Self; 5] = [
        Self::new(Topic::TXS, Propagation::Pull),
        Self::new(Topic::SHARES, Propagation::Pull),
        // Eight blocks, where the specification starts with two.
        Self { mesh_window: Some(32), ..Self::new(Topic::BLOCKS, Propagation::Latest) },
        Self::new(Topic::HEADERS, Propagation::SummaryOf(Topic::BLOCKS)),
        // A blob's announcement names the transaction that pays for it, which an INV cannot.
        Self { feature: Features::BLOBS, ..Self::new(Topic::BLOBS, Propagation::Flood) },
    ];

    /// The named topic that we call `topic`. Its channels start without credits, so each side's first grant says that
    /// it is ready.
    pub const fn named(topic: Topic) -> Self {
        Self { feature: Features::TOPICS, mesh_window: Some(64), ..Self::new(topic, Propagation::Pull) }
    }

    /// A topic that exists on every connection.
    pub const fn new(topic: Topic, propagation: Propagation) -> Self {
        Self { topic, propagation, feature: Features::NONE, mesh_window: None }
    }
}
