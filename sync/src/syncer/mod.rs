//! The machine's inputs and outputs. Each input changes what we know; [`Syncer::advance`] then does all that follows.

mod replies;
mod target;

use std::collections::VecDeque;
use std::time::Instant;

use animesh_chain::{Blame, Imported, Network, Rejection, VerifiedTx};
use animesh_wire::{Block, ConnectionId, Features, Head, Identify, Item, Kind, Message, Object};
use foldhash::fast::FixedState;

use crate::action::Outbox;
use crate::bodies::Downloader;
use crate::branch::{Branch, head};
use crate::headers::HeaderRequester;
use crate::limits::MAX_ANNOUNCED;
use crate::peer::{Peer, Peers};
use crate::progress::{Progress, peer_sync};
use crate::tree::HeaderTree;
use crate::window::Window;
use crate::{Action, ChainView, JobId, Locator, Now, PeerSync, Status, Stored};

/// The progress of the block that all others wait for.
struct StallTimer {
    block: Head,
    since: Instant,
    bytes: usize,
    last_progress: Instant,
    deadline: Instant,
}

/// Follows the chain with most work. After each `handle_*`, drain [`Self::poll_action`] and heed
/// [`Self::poll_timeout`].
pub struct Syncer<C> {
    network: Network,
    chain: C,
    hasher: FixedState,
    /// The latest blocks that were announced with their lists.
    announced: VecDeque<Block>,
    peers: Peers,
    tree: HeaderTree,
    headers: HeaderRequester,
    bodies: Downloader,
    /// Something happened that may change the target, or who can serve it.
    retarget: bool,
    stall: Option<StallTimer>,
    progress: Progress,
    out: Outbox,
}

impl<C: ChainView> Syncer<C> {
    /// A machine with no peers. `seed` keys its hash maps.
    pub fn new(network: Network, chain: C, locator: Locator, seed: u64) -> Self {
        let (hasher, tip) = (FixedState::with_seed(seed), chain.tip());
        Self {
            network,
            chain,
            announced: VecDeque::new(),
            peers: Peers::new(),
            tree: HeaderTree::new(tip),
            headers: HeaderRequester::new(locator),
            bodies: Downloader::new(Window::new(&hasher)),
            retarget: false,
            stall: None,
            progress: Progress::new(tip.height()),
            out: Outbox::default(),
            hasher,
        }
    }

    /// A peer is ready. `features` are those that both sides have.
    pub fn handle_connected(
        &mut self,
        id: ConnectionId,
        identify: &Identify,
        features: Features,
        stored: Stored,
        now: Now,
    ) {
        self.tree.note_stored(stored);
        let mut peer = Peer::new(identify, features, self.hasher.clone());
        peer.shown = self.tree.known(identify.head);
        if peer.shown.as_ref().is_some_and(|shown| !shown.is_better_than(&self.tree.tip)) {
            peer.sync = PeerSync::CaughtUp;
        }
        self.peers.insert(id, peer);
        self.retarget = true;
        self.advance(now);
    }

    /// A peer is gone. What it owed is asked of others.
    pub fn handle_disconnected(&mut self, id: ConnectionId, now: Now) {
        if let Some(mut peer) = self.peers.remove(&id) {
            self.bodies.window.unassign(peer.requests.give_up(now.instant));
            self.retarget = true;
            self.advance(now);
        }
    }

    /// Takes HEADERS, BLOCKS, NOTFOUND, and announcements of blocks in any form. Other messages are ignored.
    pub fn handle_message(&mut self, from: ConnectionId, message: Message, stored: Stored, now: Now) {
        self.tree.note_stored(stored);
        let Some(peer) = self.peers.get_mut(&from) else { return };
        let changed = match message {
            Message::Headers(headers) => {
                self.on_headers(from, &headers, now);
                true
            }
            Message::Blocks(blocks) => {
                for block in blocks {
                    self.on_part(from, Kind::BLOCK, &Object::Block(block), now);
                }
                true
            }
            Message::NotFound { kind, hashes } => self.bodies.on_not_found(peer, kind, &hashes, now),
            Message::Inv { kind: kind @ (Kind::BLOCK | Kind::HEADER), hashes } => self.on_inv(from, kind, &hashes, now),
            Message::NewHead(header) => self.on_announcement(from, header, now),
            Message::NewBlock(block) => self.on_new_block(from, block, now),
            Message::Gossip { object: Object::Header(header), .. } => self.on_announcement(from, *header, now),
            Message::Gossip { object: Object::Block(block), .. } => self.on_new_block(from, block, now),
            _ => false,
        };
        if changed {
            self.advance(now);
        }
    }

    /// Takes a DATA's blocks and headers, and the items that this machine asked `from` for. Returns the others.
    pub fn handle_data(&mut self, from: ConnectionId, mut items: Vec<Item>, stored: Stored, now: Now) -> Vec<Item> {
        self.tree.note_stored(stored);
        let count = items.len();
        items.retain(|item| match item {
            Item::Object(object @ Object::Tx(_)) => !self.on_part(from, Kind::TX, object, now),
            Item::Object(object @ Object::Share(_)) => !self.on_part(from, Kind::SHARE, object, now),
            Item::Object(Object::Block(block)) => {
                self.on_new_block(from, block.clone(), now);
                false
            }
            Item::Object(Object::Header(header)) | Item::BlockSummary(header) => {
                self.on_announcement(from, **header, now);
                false
            }
            _ => true,
        });
        if items.len() < count || self.stall.is_some() {
            self.advance(now);
        }
        items
    }

    /// A peer sent what did not decode, such as lists that do not match their roots. That may have been its answer,
    /// so others are asked too. It says nothing about any block.
    pub fn handle_malformed(&mut self, from: ConnectionId, now: Now) {
        if let Some(peer) = self.peers.get_mut(&from).filter(|peer| !peer.requests.is_idle()) {
            self.bodies.window.unassign(peer.requests.release(now.instant));
            self.advance(now);
        }
    }

    /// The results of an [`Action::Verify`].
    pub fn handle_verified(&mut self, job: JobId, results: Vec<Result<VerifiedTx, Rejection>>, now: Now) {
        for ((position, id), result) in self.bodies.verifying.remove(&job).into_iter().flatten().zip(results) {
            if let Err(invalid) = self.bodies.window.verified(position, id, result) {
                self.invalidate(invalid.block, &invalid.reason, now);
            }
        }
        self.advance(now);
    }

    /// An [`Action::Verify`] or [`Action::Import`] has no result, through no fault of its blocks. They are fetched
    /// again after a while.
    pub fn handle_failed(&mut self, job: JobId, now: Now) {
        let positions = self.bodies.verifying.remove(&job).into_iter().flatten();
        let mut blocks: Vec<_> = positions.filter_map(|(position, _)| self.bodies.window.block_of(position)).collect();
        if let Some((_, infos)) = self.bodies.importing.take_if(|(importing, _)| *importing == job) {
            self.bodies.window.imported();
            blocks.extend(infos.first().map(|info| head(info)));
        }
        if let Some(&first) = blocks.iter().min_by_key(|block| block.height) {
            self.abandon(first, "this node failed while it was checking a block; see its log", now);
        }
        self.retarget = true;
        self.advance(now);
    }

    /// The result of an [`Action::Import`], and the best chain after it.
    pub fn handle_imported(&mut self, job: JobId, imported: &Imported, locator: Locator, now: Now) {
        let Some((_, infos)) = self.bodies.importing.take_if(|(importing, _)| *importing == job) else { return };
        self.bodies.window.imported();
        match (&imported.refused, infos.first()) {
            (Some(refused), Some(first)) => {
                // The block at fault may be an ancestor that was stored earlier, beside the best chain.
                let block = head(infos.iter().find(|info| info.hash() == refused.hash).unwrap_or(first));
                if refused.rule.blame() == Blame::Invalid {
                    self.tree.invalid.insert(refused.hash, ());
                    self.tree.imported = Branch::default();
                    self.invalidate(block, &refused.rule.to_string(), now);
                } else {
                    self.abandon(block, &refused.rule.to_string(), now);
                }
            }
            (None, Some(first)) => self.clear_stalls(head(first)),
            (_, None) => {}
        }
        self.progress.imported(imported.stored, now.instant);
        let stored = match &imported.refused {
            Some(refused) => infos.iter().position(|info| info.hash() == refused.hash).unwrap_or(0),
            None => infos.len(),
        };
        self.tree.branches.drop_stored(&infos[..stored]);
        self.tree.imported.advance(&infos[..stored], MAX_ANNOUNCED);
        self.handle_tip(locator, now);
    }

    /// Our best block changed without the machine: we mined one.
    pub fn handle_tip(&mut self, locator: Locator, now: Now) {
        self.tree.tip = self.chain.tip();
        self.headers.on_tip(locator);
        self.retarget = true;
        self.advance(now);
    }

    /// The time from [`Self::poll_timeout`] has come.
    pub fn handle_timeout(&mut self, now: Now) {
        self.retarget = true;
        for (peer, header) in self.headers.expire(&mut self.peers, &mut self.out, now) {
            self.on_announcement(peer, header, now);
        }
        self.bodies.expire(&mut self.peers, &mut self.out, now);
        self.expire_stall(now);
        self.advance(now);
    }

    /// When to call [`Self::handle_timeout`].
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.out.wake
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    /// How far we are.
    pub fn status(&self) -> Status {
        self.progress.status
    }

    /// How our chain stands to each peer's.
    pub fn peer_syncs(&self, now: Instant) -> Vec<(ConnectionId, PeerSync)> {
        self.peers.iter().map(|(&id, peer)| (id, peer_sync(peer, &self.tree.tip, now))).collect()
    }

    /// Whether we have caught up with any peer since the start.
    pub fn was_caught_up(&self) -> bool {
        self.progress.was_caught_up
    }

    /// Whether a peer has given us a block since the start.
    pub fn has_imported(&self) -> bool {
        self.progress.blocks > 0
    }

    fn advance(&mut self, now: Now) {
        self.out.wake = None;
        // Filling the window can invalidate a block, which changes the target again.
        loop {
            if std::mem::take(&mut self.retarget) {
                self.choose_target(now);
            }
            self.fill_window(now);
            if !self.retarget {
                break;
            }
        }
        self.bodies.start_jobs(&self.tree, &mut self.out);
        self.headers.request(&mut self.peers, &self.tree, &mut self.out, now);
        self.bodies.request(&mut self.peers, &mut self.out, now);
        self.set_stall_timer(now);
        self.progress.update(&mut self.peers, &self.tree, now);
    }

    /// Returns whether we asked this peer for it. It is used either way.
    fn on_part(&mut self, from: ConnectionId, kind: Kind, object: &Object, now: Now) -> bool {
        let Some(peer) = self.peers.get_mut(&from) else { return false };
        let asked = peer.requests.answer(&(kind, object.id()), object.size(), now.instant);
        if asked && kind != Kind::BLOCK && !peer.body_backoff.is_active(now.instant) && !peer.requests.is_behind() {
            peer.body_backoff.reset();
        }
        self.receive(object, now);
        if asked {
            self.out.delivered(from);
        }
        asked
    }

    fn receive(&mut self, object: &Object, now: Now) {
        if let Err(invalid) = self.bodies.window.receive(object, &self.chain) {
            self.invalidate(invalid.block, &invalid.reason, now);
        }
    }
}
