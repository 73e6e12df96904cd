//! Blocks and headers: pushed at once, and never behind another topic.
//!
//! Each subscriber is owed our newest tip and nothing older, since a peer that has the tip can ask for the rest. So
//! a pause or a lack of credit holds back one flag, not a queue.

use std::time::Instant;

use animesh_wire::limits::IDENTIFY_TIMEOUT;
use animesh_wire::{Block, ConnectionId, Hash, Header, Kind, Lane, Message, Object, Topic};
use rand::seq::SliceRandom;

use crate::limits::QUEUE_FULL;
use crate::link::Link;
use crate::machine::{Gossip, Turn};
use crate::tuning::{BLOCK_PEERS, PUSH_BYTES};
use crate::{Action, Standing};

/// The last block or header that we published.
pub(crate) struct Tip {
    header: Header,
    block: Option<Block>,
    at: Instant,
}

impl Link {
    fn has_block(&self, hash: Hash) -> bool {
        self.blocks.contains(&hash.into())
    }

    fn has_room(&self, lane: Lane, turn: Turn) -> bool {
        turn.host.queued_bytes(self.peer, lane) < QUEUE_FULL
    }

    /// Takes the credits for a message on `topic`, if it can go now.
    fn can_send(&mut self, topic: Topic, turn: Turn) -> bool {
        self.listens(topic) && self.has_room(Lane::Topic(topic), turn) && self.channels[topic].spend(topic)
    }
}

/// Who gets which message about the tip.
#[derive(Default)]
struct Mail {
    block: Vec<ConnectionId>,
    head: Vec<ConnectionId>,
    block_id: Vec<ConnectionId>,
    header_id: Vec<ConnectionId>,
}

impl Mail {
    /// Decides what `link` gets of what it is owed. A peer without feature bit 17 gets an INV beside each push, and
    /// instead of one that it has no credit for.
    fn address(&mut self, link: &mut Link, tip: &Tip, may_push: bool, turn: Turn) {
        let owed = |link: &Link, topic| link.channels[topic].owed_tip && link.listens(topic);
        let (block, head) = (owed(link, Topic::BLOCKS), owed(link, Topic::HEADERS));
        if !(block || head) || !link.has_room(Lane::Control, turn) {
            return;
        }
        let news = !link.has_block(tip.header.hash());
        let pushed = block && news && may_push && tip.block.is_some() && link.can_send(Topic::BLOCKS, turn);
        let headed = head && !(pushed && link.meshes) && link.can_send(Topic::HEADERS, turn);
        let unnamed = !link.meshes || !(pushed || headed);
        let lists = [
            (&mut self.block, pushed),
            (&mut self.head, headed),
            (&mut self.block_id, block && news && unnamed),
            (&mut self.header_id, head && news && unnamed && !(block && link.meshes)),
        ];
        lists.into_iter().filter(|(_, gets)| *gets).for_each(|(list, _)| list.push(link.peer));
        link.channels[Topic::BLOCKS].owed_tip &= !block;
        link.channels[Topic::HEADERS].owed_tip &= !head;
    }
}

impl Gossip {
    /// Passes a block, header or blob on to whoever checks it, and notes that the peer has it.
    pub(crate) fn deliver(&mut self, from: ConnectionId, message: Message) {
        self.count_delivery(&message);
        let hash = match &message {
            Message::NewBlock(block) => Some(block.hash()),
            Message::NewHead(header) => Some(header.hash()),
            Message::Gossip { object: object @ (Object::Block(_) | Object::Header(_)), .. } => Some(object.id()),
            Message::Inv { kind: Kind::BLOCK | Kind::HEADER, hashes } => hashes.last().copied(),
            _ => None,
        };
        if let (Some(hash), Some(link)) = (hash, self.links.get_mut(&from))
            && !link.has_block(hash)
        {
            link.blocks.rotate_right(1);
            link.blocks[0] = hash.into();
        }
        self.actions.push_back(Action::Deliver { from, message });
    }

    /// Sends a new tip: the block to the mesh, to peers without feature bit 17 and, while it is small, to a few
    /// more; the header to the rest.
    pub(crate) fn publish_tip(&mut self, header: Header, block: Option<Block>, turn: Turn) {
        let size = block.clone().map_or(1, |block| Object::Block(block).size());
        let tip = Tip { header, block, at: turn.now };
        let copies = BLOCK_PEERS.min(PUSH_BYTES / size);
        let mut peers = self.peers.clone();
        peers.shuffle(&mut self.rng);
        peers.sort_by_cached_key(|peer| (!self.links[peer].channels[Topic::BLOCKS].in_mesh, self.links[peer].rtt));
        let mut mail = Mail::default();
        for peer in peers {
            let Some(link) = self.links.get_mut(&peer) else { continue };
            for topic in [Topic::BLOCKS, Topic::HEADERS] {
                link.channels[topic].owed_tip = link.channels[topic].subscribed;
            }
            let spare = mail.block.len() < copies && link.standing == Standing::Good;
            let may_push = link.channels[Topic::BLOCKS].in_mesh || !link.meshes || spare;
            mail.address(link, &tip, may_push, turn);
        }
        let block = tip.block.clone();
        self.tip = Some(tip);
        self.post(mail);
        if let Some(block) = block {
            self.handle_mined(&block, turn.now);
            self.retry_parked(turn.now);
        }
    }

    /// A new subscriber is owed a tip that may be newer than the head in our IDENTIFY.
    pub(crate) fn owe_recent_tip(&mut self, peer: ConnectionId, topic: Topic) {
        if let (Topic::BLOCKS | Topic::HEADERS, Some(tip), Some(link)) = (topic, &self.tip, self.links.get_mut(&peer)) {
            link.channels[topic].owed_tip = tip.at + IDENTIFY_TIMEOUT >= link.since;
        }
    }

    /// Sends a peer the tip that was held back from it, if it can go now.
    pub(crate) fn send_owed_tip(&mut self, peer: ConnectionId, turn: Turn) {
        if let (Some(tip), Some(link)) = (&self.tip, self.links.get_mut(&peer)) {
            let mut mail = Mail::default();
            mail.address(link, tip, true, turn);
            self.post(mail);
        }
    }

    fn post(&mut self, mail: Mail) {
        let Some(tip) = &self.tip else { return };
        let inv = |kind| Message::Inv { kind, hashes: vec![tip.header.hash()] };
        let mut post = |peers: Vec<ConnectionId>, message: &dyn Fn() -> Message| {
            if !peers.is_empty() {
                self.actions.push_back(Action::Broadcast(peers, message()));
            }
        };
        if let Some(block) = &tip.block {
            post(mail.block, &|| Message::NewBlock(block.clone()));
        }
        post(mail.head, &|| Message::NewHead(tip.header));
        post(mail.block_id, &|| inv(Kind::BLOCK));
        post(mail.header_id, &|| inv(Kind::HEADER));
    }
}
