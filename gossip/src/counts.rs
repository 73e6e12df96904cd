//! What is counted for each topic, for operators. Nothing here changes what the machine does.

use animesh_wire::mesh::ShortId;
use animesh_wire::{Message, Object, Topic};

use crate::link::ByTopic;
use crate::machine::Gossip;

/// Blocks, and headers, whose later copies are known as duplicates.
const RECENT: usize = 8;

/// One topic, over all peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TopicReport {
    /// Copies of objects that have arrived since the start.
    pub received: u64,
    /// Those of them that we already had.
    pub duplicates: u64,
    /// Credits that peers have granted us, and we have not spent.
    pub credits_held: u64,
    /// Credits that we have granted, and peers have not spent.
    pub credits_granted: u64,
    /// The peers in our mesh.
    pub mesh_peers: u64,
}

#[derive(Default)]
pub(crate) struct Copies {
    pub received: u64,
    pub duplicates: u64,
    recent: [ShortId; RECENT],
}

pub(crate) type Counts = ByTopic<Copies>;

impl Gossip {
    /// Counts a block, header or blob announcement that is on its way to whoever checks it.
    pub(crate) fn count_delivery(&mut self, message: &Message) {
        let (topic, id) = match message {
            Message::NewBlock(block) => (Topic::BLOCKS, block.hash()),
            Message::NewHead(header) => (Topic::HEADERS, header.hash()),
            Message::Gossip { object: Object::Tx(_) | Object::Share(_), .. } => return,
            Message::Gossip { object, .. } => (object.topic(), object.id()),
            _ => return,
        };
        let (copies, short) = (&mut self.counts[topic], ShortId::from(id));
        copies.received += 1;
        if copies.recent.contains(&short) || self.topics[topic].log.find(short, Some(id)).is_some() {
            copies.duplicates += 1;
        } else {
            copies.recent.rotate_right(1);
            copies.recent[0] = short;
        }
    }

    /// The counts and credits of each of the chain's topics.
    pub fn topic_reports(&self) -> [(Topic, TopicReport); 5] {
        Topic::ALL.map(|topic| {
            let Copies { received, duplicates, .. } = self.counts[topic];
            let mut report = TopicReport { received, duplicates, ..TopicReport::default() };
            for channel in self.links.values().filter(|link| link.knows(topic)).map(|link| &link.channels[topic]) {
                report.credits_held += u64::from(channel.credits);
                report.credits_granted += u64::from(channel.window.held);
                report.mesh_peers += u64::from(channel.in_mesh);
            }
            (topic, report)
        })
    }
}
