//! One router on a clock of the test's, among peers that the test plays.

use std::time::{Duration, Instant};

use animesh_overlay::{Action, DirectoryRecord, Now, Relaying, Router};
use animesh_wire::overlay::{Cell, Have, MAX_CELL, Open, OverlayMessage, Page, PathId};
use animesh_wire::{ConnectionId, Hash, Message, NodeId, Topic};

use crate::network::{GENESIS, node_key};

pub const EPOCH_MS: u64 = 1_800_000_000_000;
pub const OWN: NodeId = NodeId([0xff; 32]);

pub fn node(peer: u64) -> NodeId {
    NodeId(Hash::of(&peer.to_be_bytes()).0)
}

pub fn open(path: u64, to: NodeId) -> OverlayMessage {
    OverlayMessage::Open(Open {
        path: PathId(path),
        topic: Topic::WISH,
        to,
        hops: 1,
        budget: 8,
        detour: false,
        wide: false,
    })
}

pub fn have(pages: impl IntoIterator<Item = Page>, issued: u64) -> OverlayMessage {
    OverlayMessage::Have(pages.into_iter().map(|page| Have { page, issued, hops: 1 }).collect())
}

pub fn record(origin: usize, issued: u64) -> DirectoryRecord {
    DirectoryRecord::sign(&node_key(origin), GENESIS, 0, issued, &[], &[])
}

pub struct Harness {
    pub router: Router,
    pub now: Now,
}

impl Harness {
    pub fn new(peers: u64) -> Self {
        let mut router = Router::new(OWN, Relaying::Freely, [0; 32]);
        (0..peers).for_each(|peer| router.handle_connected(ConnectionId(peer), node(peer)));
        Self { router, now: Now { instant: Instant::now(), unix_ms: EPOCH_MS } }
    }

    pub fn step(&mut self, event: impl FnOnce(&mut Router, Now)) -> Vec<Action> {
        event(&mut self.router, self.now);
        let actions = Vec::from_iter(std::iter::from_fn(|| self.router.poll_action()));
        assert!(!actions.iter().any(|action| matches!(action, Action::Penalize(..) | Action::Close(..))));
        actions
    }

    pub fn receive(&mut self, peer: u64, message: OverlayMessage) -> Vec<Action> {
        self.step(|router, now| router.handle_message(ConnectionId(peer), message, now))
    }

    pub fn grant(&mut self, peer: u64, topic: Topic) -> Vec<Action> {
        self.step(|router, now| router.handle_credits(ConnectionId(peer), topic, topic.initial_credits(), now))
    }

    pub fn wait(&mut self, time: Duration) -> Vec<Action> {
        self.now.instant += time;
        self.step(Router::handle_timeout)
    }

    /// Hands over `record`, and passes its check if there is one.
    pub fn deliver(&mut self, peer: u64, record: &DirectoryRecord, query: Option<u64>) {
        for action in self.receive(peer, OverlayMessage::Record { record: record.bytes().clone(), hops: 1, query }) {
            if let Action::Check(job, _) = action {
                self.step(|router, now| router.handle_checked(job, Ok(record.clone()), now));
            }
        }
    }

    pub fn relay(&mut self, path: u64, from: u64, to: u64) {
        self.receive(from, open(path, node(to)));
        self.receive(to, OverlayMessage::Opened { path: PathId(path), hops: 2 });
    }
}

pub fn sent(actions: &[Action], peer: u64) -> impl Iterator<Item = &OverlayMessage> {
    actions.iter().filter_map(move |action| match action {
        Action::Send(to, Message::Overlay(message)) if to.0 == peer => Some(message),
        _ => None,
    })
}

pub fn asks(actions: &[Action], peer: u64, page: Page) -> bool {
    sent(actions, peer).any(|message| *message == OverlayMessage::Want(vec![page]))
}

pub fn full_cell(path: u64) -> OverlayMessage {
    OverlayMessage::Cell(Cell::new(PathId(path), Topic::WISH, &[0; MAX_CELL]))
}
