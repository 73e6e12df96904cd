//! One neighbour: the credits in each direction, and what waits for them.

use std::collections::VecDeque;
use std::time::Duration;

use animesh_guard::TokenBucket;
use animesh_wire::agents::{Agents, Page, PathId};
use animesh_wire::{NodeId, Topic};

use crate::limits::{MAX_DIRECTORY_QUEUE, MAX_OVERSPENT, PUSH_BACK_FROM};

pub(super) struct Link {
    pub(super) node: NodeId,
    pub(super) rtt: Duration,
    /// It has left an OPEN unanswered, and has said nothing since.
    pub(super) is_suspect: bool,
    channels: [Channel; 4],
    overspent: u32,

    /// The serial number of the last note that it has been told of.
    pub(super) told: u64,
    /// Pages, and requests for them.
    pub(super) outbox: VecDeque<Agents>,
    /// FINDs and their answers. Anyone on the network can cause these, so they go last and crowd out only each other.
    pub(super) findings: VecDeque<Agents>,
    /// Pages that it was the first to announce and that are not yet fetched.
    pub(super) wanted: usize,
    /// Pages that we have asked it for.
    pub(super) asked: Vec<Page>,
    pub(super) notes: TokenBucket,
    pub(super) served: TokenBucket,
    pub(super) finds: TokenBucket,
    pub(super) answers: TokenBucket,

    pub(super) opens: TokenBucket,
    /// Paths that it has opened through or to us.
    pub(super) paths: usize,
    /// Bytes of its cells that wait here for another link.
    pub(super) backlog: usize,
}

/// One topic of a link.
pub(super) struct Channel {
    window: u32,
    /// What we may send.
    credits: u32,
    /// What it may send.
    granted: u32,
    /// What we have dealt with and not yet granted again.
    owed: u32,
    /// Paths with cells for this link, which take turns.
    pub(super) ready: VecDeque<PathId>,
}

impl Channel {
    /// Credits past the window are ignored, so that a generous peer that does not read cannot grow our send queue.
    pub(super) fn grant(&mut self, credits: u32) {
        self.credits = self.credits.saturating_add(credits).min(self.window);
    }

    pub(super) fn has_credit(&self) -> bool {
        self.credits > 0
    }

    pub(super) fn spend(&mut self) {
        self.credits -= 1;
    }

    pub(super) fn dealt_with(&mut self) {
        self.owed += 1;
    }
}

impl Link {
    pub(super) fn new(node: NodeId) -> Self {
        let channel = |topic: Topic| {
            let window = topic.initial_credits();
            Channel { window, credits: window, granted: window, owed: 0, ready: VecDeque::new() }
        };
        Self {
            node,
            rtt: Duration::from_millis(200),
            is_suspect: false,
            channels: Topic::OF_AGENTS.map(channel),
            overspent: 0,
            told: 0,
            outbox: VecDeque::new(),
            findings: VecDeque::new(),
            wanted: 0,
            asked: Vec::new(),
            notes: TokenBucket::default(),
            served: TokenBucket::default(),
            finds: TokenBucket::default(),
            answers: TokenBucket::default(),
            opens: TokenBucket::default(),
            paths: 0,
            backlog: 0,
        }
    }

    pub(super) fn channel(&mut self, topic: Topic) -> Option<&mut Channel> {
        self.channels.get_mut(usize::from(topic.0.checked_sub(Topic::AGENTS.0)?))
    }

    /// Takes a credit for a message that arrived. Without one, says whether that has happened too often.
    pub(super) fn charge(&mut self, topic: Topic) -> Result<(), bool> {
        if let Some(channel) = self.channel(topic).filter(|channel| channel.granted > 0) {
            channel.granted -= 1;
            return Ok(());
        }
        self.overspent += 1;
        Err(self.overspent > MAX_OVERSPENT)
    }

    /// Credits go back a quarter of the window at a time, and not while its cells pile up here.
    pub(super) fn credits_to_return(&mut self, topic: Topic) -> Option<u32> {
        if topic != Topic::AGENTS && self.backlog >= PUSH_BACK_FROM { None } else { self.owed_credits(topic) }
    }

    /// The same without pushing back.
    pub(super) fn owed_credits(&mut self, topic: Topic) -> Option<u32> {
        let channel = self.channel(topic).filter(|channel| channel.owed >= channel.window / 4)?;
        channel.granted += channel.owed;
        Some(std::mem::take(&mut channel.owed))
    }

    /// Queues a message of the directory, unless too many wait.
    pub(super) fn queue(&mut self, message: Agents) {
        let queue = match message {
            Agents::Find { .. } | Agents::Record { query: Some(_), .. } => &mut self.findings,
            _ => &mut self.outbox,
        };
        if queue.len() < MAX_DIRECTORY_QUEUE {
            queue.push_back(message);
        }
    }
}
