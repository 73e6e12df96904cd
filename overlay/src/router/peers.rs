//! The connected peers: their credits in each direction, their quotas, and what waits to be sent to them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use animesh_guard::TokenBucket;
use animesh_wire::overlay::{OverlayMessage, Page, PathId};
use animesh_wire::{ConnectionId, Message, NodeId, Topic};

use super::action::Action;
use crate::limits::{BACKPRESSURE_FROM, MAX_DIRECTORY_QUEUE};

/// Flow control of one topic on one connection.
#[derive(Default)]
pub(super) struct Flow {
    window: u32,
    /// Messages that we may send.
    credits: u32,
    /// Messages that the peer may send.
    granted: u32,
    /// Messages that we have processed and not yet granted again.
    owed: u32,
    /// Paths with cells for this peer, served round-robin.
    pub(super) ready: VecDeque<PathId>,
}

impl Flow {
    pub(super) fn widen(&mut self, window: u32) {
        let more = window - self.window;
        (self.window, self.credits, self.granted) = (window, self.credits + more, self.granted + more);
    }

    /// Credits past the window are ignored, so that a peer that grants and does not read cannot grow our send queue.
    pub(super) fn grant(&mut self, credits: u32) {
        self.credits = self.credits.saturating_add(credits).min(self.window);
    }

    pub(super) fn has_credit(&self) -> bool {
        self.credits > 0
    }

    /// Takes a credit for a message that has arrived. False if the peer had none.
    pub(super) fn charge(&mut self) -> bool {
        let had_credit = self.granted > 0;
        self.granted -= u32::from(had_credit);
        had_credit
    }
}

#[derive(Default)]
pub(super) struct Peer {
    pub(super) node: NodeId,
    pub(super) rtt: Duration,
    /// Whether it knows named topics. If not, it drops the answers to a FIND for one.
    pub(super) knows_topics: bool,
    /// It has left an OPEN unanswered, and has sent nothing since.
    pub(super) is_unresponsive: bool,
    flows: [Flow; 4],
    /// Messages that it has sent without credit.
    pub(super) overspent: u32,

    /// The serial number of the last record that was announced to it.
    pub(super) announced: u64,
    /// Records, and requests for them.
    pub(super) record_queue: VecDeque<OverlayMessage>,
    /// FINDs and their answers. Any node can cause these, so they go last and displace only each other.
    pub(super) find_queue: VecDeque<OverlayMessage>,
    /// Pages that it was the first to announce and that are not yet fetched.
    pub(super) wanted: usize,
    /// Pages that we have requested from it.
    pub(super) requested: Vec<Page>,
    pub(super) request_rate: TokenBucket,
    pub(super) serve_rate: TokenBucket,
    pub(super) find_rate: TokenBucket,
    pub(super) answer_rate: TokenBucket,

    pub(super) open_rate: TokenBucket,
    /// Paths that it has opened through or to us.
    pub(super) paths: usize,
    /// Bytes of its cells that wait here for another peer.
    pub(super) backlog: usize,
}

impl Peer {
    pub(super) fn new(node: NodeId) -> Self {
        let flows = Topic::OF_AGENTS.map(|topic| {
            let window = topic.initial_credits();
            Flow { window, credits: window, granted: window, ..Flow::default() }
        });
        Self { node, rtt: Duration::from_millis(200), flows, ..Self::default() }
    }

    pub(super) fn flow(&mut self, topic: Topic) -> Option<&mut Flow> {
        self.flows.get_mut(usize::from(topic.0.checked_sub(Topic::AGENTS.0)?))
    }

    /// The CREDITS message that is due. Credits go back a quarter of the narrow window at a time.
    pub(super) fn owed_credits(&mut self, topic: Topic) -> Option<Message> {
        let flow = self.flow(topic).filter(|flow| flow.owed >= topic.initial_credits() / 4)?;
        flow.granted += flow.owed;
        Some(Message::Credits { topic, credits: std::mem::take(&mut flow.owed) })
    }

    /// Queues a directory message, unless too many wait.
    pub(super) fn queue(&mut self, message: OverlayMessage) {
        let queue = match message {
            OverlayMessage::Find { .. } | OverlayMessage::Record { query: Some(_), .. } => &mut self.find_queue,
            _ => &mut self.record_queue,
        };
        if queue.len() < MAX_DIRECTORY_QUEUE {
            queue.push_back(message);
        }
    }
}

/// What the parts of the router share: the peers, and the queue of actions.
#[derive(Default)]
pub(super) struct Peers {
    pub(super) connected: BTreeMap<ConnectionId, Peer>,
    pub(super) actions: VecDeque<Action>,
}

impl Peers {
    pub(super) fn get(&mut self, peer: ConnectionId) -> Option<&mut Peer> {
        self.connected.get_mut(&peer)
    }

    pub(super) fn flow(&mut self, peer: ConnectionId, topic: Topic) -> Option<&mut Flow> {
        self.get(peer)?.flow(topic)
    }

    /// Sends a message and spends its credit, if it needs one. Without credit it is dropped.
    pub(super) fn send(&mut self, peer: ConnectionId, message: OverlayMessage) {
        if let Some(topic) = message.charged_topic() {
            let Some(flow) = self.flow(peer, topic).filter(|flow| flow.has_credit()) else { return };
            flow.credits -= 1;
        }
        self.actions.push_back(Action::Send(peer, Message::Overlay(message)));
    }

    /// One message of `peer` on `topic` has been processed.
    pub(super) fn return_credit(&mut self, peer: ConnectionId, topic: Topic) {
        if let Some(flow) = self.flow(peer, topic) {
            flow.owed += 1;
        }
        self.send_credits(peer, topic);
    }

    /// Sends the credits that are due, except for cells while the peer's backlog is large.
    pub(super) fn send_credits(&mut self, peer: ConnectionId, topic: Topic) {
        let state = self.get(peer).filter(|state| topic == Topic::AGENTS || state.backlog < BACKPRESSURE_FROM);
        if let Some(credits) = state.and_then(|state| state.owed_credits(topic)) {
            self.actions.push_back(Action::Send(peer, credits));
        }
    }
}
