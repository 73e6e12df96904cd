//! The machine's inputs and outputs. Each input changes what we know; [`Syncer::advance`] then does all that follows.

mod bodies;
mod headers;
mod progress;
mod replies;
mod target;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use animesh_chain::{Blame, HeaderInfo, Imported, Network, Rejection, VerifiedTx};
use animesh_wire::{Block, ConnectionId, Features, Hash, Head, Identify, Item, Kind, Message, Object};
use foldhash::fast::FixedState;

use self::progress::Progress;
use self::target::{Target, Watch};
use crate::branch::{Branch, Branches, Link, head};
use crate::invalid::InvalidBlocks;
use crate::limits::MAX_ANNOUNCED;
use crate::peer::Peer;
use crate::window::{Place, Window};
use crate::{Action, ChainView, JobId, Locator, Now, PeerSync, Status, Stored};

/// Follows the chain with most work. After each `handle_*`, drain [`Self::poll_action`] and heed
/// [`Self::poll_timeout`].
pub struct Syncer<C> {
    network: Network,
    chain: C,
    hasher: FixedState,
    /// Our best block, as of the last import.
    tip: HeaderInfo,
    locator: Locator,
    /// The stored headers that the last event named.
    stored: Vec<Link>,
    /// The last import and a few blocks before it, which a lookup that ran beside the import may have missed.
    imported: Branch,
    peers: BTreeMap<ConnectionId, Peer>,
    branches: Branches,
    invalid: InvalidBlocks,
    /// The latest blocks that were announced with their lists.
    announced: VecDeque<Block>,

    target: Option<Target>,
    /// Something happened that may change the target, or who can serve it.
    retarget: bool,
    watch: Option<Watch>,
    window: Window,
    verifying: BTreeMap<JobId, Vec<(Place, Hash)>>,
    importing: Option<(JobId, Vec<Link>)>,
    jobs: u64,

    /// When a peer is next asked for news, and who was last.
    poll: (Option<Instant>, ConnectionId),
    progress: Progress,
    /// See [`Syncer::take_delivery`].
    has_delivery: bool,
    wake: Option<Instant>,
    actions: VecDeque<Action>,
}

impl<C: ChainView> Syncer<C> {
    /// A machine with no peers. `seed` keys its hash maps.
    pub fn new(network: Network, chain: C, locator: Locator, seed: u64) -> Self {
        let (hasher, tip) = (FixedState::with_seed(seed), chain.tip());
        Self {
            network,
            chain,
            has_delivery: false,
            tip,
            locator,
            stored: Vec::new(),
            imported: Branch::default(),
            peers: BTreeMap::new(),
            branches: Branches::default(),
            invalid: InvalidBlocks::default(),
            announced: VecDeque::new(),
            target: None,
            retarget: false,
            watch: None,
            window: Window::new(&hasher),
            verifying: BTreeMap::new(),
            importing: None,
            jobs: 0,
            poll: (None, ConnectionId(0)),
            progress: Progress::new(tip.height()),
            wake: None,
            actions: VecDeque::new(),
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
        self.note_stored(stored);
        let mut peer = Peer::new(identify, features, self.hasher.clone());
        peer.shown = self.known(identify.head);
        if peer.shown.as_ref().is_some_and(|shown| !shown.is_better_than(&self.tip)) {
            peer.sync = PeerSync::CaughtUp;
        }
        self.peers.insert(id, peer);
        self.retarget = true;
        self.advance(now);
    }

    /// A peer is gone. What it owed is asked of others.
    pub fn handle_disconnected(&mut self, id: ConnectionId, now: Now) {
        if let Some(mut peer) = self.peers.remove(&id) {
            self.window.unassign(peer.requests.give_up(now.instant));
            self.retarget = true;
            self.advance(now);
        }
    }

    /// Takes HEADERS, BLOCKS, NOTFOUND, and announcements of blocks in any form. Other messages are ignored.
    pub fn handle_message(&mut self, from: ConnectionId, message: Message, stored: Stored, now: Now) {
        self.note_stored(stored);
        if !self.peers.contains_key(&from) {
            return;
        }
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
            Message::NotFound { kind, hashes } => self.on_not_found(from, kind, &hashes, now),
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

    /// Whether the message that was just handled brought what we had asked its sender for: new headers, or a block's parts.
    pub fn take_delivery(&mut self) -> bool {
        std::mem::take(&mut self.has_delivery)
    }

    /// Takes a DATA's blocks and headers, and the items that this machine asked `from` for. Returns the others.
    pub fn handle_data(&mut self, from: ConnectionId, mut items: Vec<Item>, stored: Stored, now: Now) -> Vec<Item> {
        self.note_stored(stored);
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
        if items.len() < count || self.watch.is_some() {
            self.advance(now);
        }
        items
    }

    /// A peer sent what did not decode, such as lists that do not match their roots. That may have been its answer,
    /// so others are asked too. It says nothing about any block.
    pub fn handle_malformed(&mut self, from: ConnectionId, now: Now) {
        if let Some(peer) = self.peers.get_mut(&from).filter(|peer| !peer.requests.is_idle()) {
            self.window.unassign(peer.requests.release(now.instant));
            self.advance(now);
        }
    }

    /// The results of an [`Action::Verify`].
    pub fn handle_verified(&mut self, job: JobId, results: Vec<Result<VerifiedTx, Rejection>>, now: Now) {
        for ((place, id), result) in self.verifying.remove(&job).into_iter().flatten().zip(results) {
            if let Err(condemned) = self.window.verified(place, id, result) {
                self.condemn(condemned.block, &condemned.reason, now);
            }
        }
        self.advance(now);
    }

    /// An [`Action::Verify`] or [`Action::Import`] has no result, through no fault of its blocks. They are fetched again
    /// after a while.
    pub fn handle_failed(&mut self, job: JobId, now: Now) {
        let places = self.verifying.remove(&job).into_iter().flatten();
        let mut blocks: Vec<_> = places.filter_map(|(place, _)| self.window.block_of(place)).collect();
        if let Some((_, links)) = self.importing.take_if(|(importing, _)| *importing == job) {
            self.window.imported();
            blocks.extend(links.first().map(|link| head(link)));
        }
        if let Some(&first) = blocks.iter().min_by_key(|block| block.height) {
            self.abandon(first, "this node failed while it was checking a block; see its log", now);
        }
        self.retarget = true;
        self.advance(now);
    }

    /// The result of an [`Action::Import`], and the best chain after it.
    pub fn handle_imported(&mut self, job: JobId, imported: &Imported, locator: Locator, now: Now) {
        let Some((_, links)) = self.importing.take_if(|(importing, _)| *importing == job) else { return };
        self.window.imported();
        match (&imported.refused, links.first()) {
            (Some(refused), Some(first)) => {
                // The block at fault may be an ancestor that was stored earlier, beside the best chain.
                let block = head(links.iter().find(|link| link.hash() == refused.hash).unwrap_or(first));
                if refused.rule.blame() == Blame::Invalid {
                    self.invalid.insert(refused.hash);
                    self.imported = Branch::default();
                    self.condemn(block, &refused.rule.to_string(), now);
                } else {
                    self.abandon(block, &refused.rule.to_string(), now);
                }
            }
            (None, Some(first)) => self.trust_again(head(first)),
            (_, None) => {}
        }
        self.progress.imported(imported.stored, now.instant);
        let stored = match &imported.refused {
            Some(refused) => links.iter().position(|link| link.hash() == refused.hash).unwrap_or(0),
            None => links.len(),
        };
        self.branches.drop_stored(&links[..stored]);
        self.imported.advance(&links[..stored], MAX_ANNOUNCED);
        self.handle_tip(locator, now);
    }

    /// Our best block changed by another's hand: we mined one.
    pub fn handle_tip(&mut self, locator: Locator, now: Now) {
        (self.tip, self.locator) = (self.chain.tip(), locator);
        self.poll.0 = None;
        self.retarget = true;
        self.advance(now);
    }

    /// The time from [`Self::poll_timeout`] has come.
    pub fn handle_timeout(&mut self, now: Now) {
        self.retarget = true;
        self.expire_headers(now);
        self.expire_bodies(now);
        self.expire_watch(now);
        self.advance(now);
    }

    /// When to call [`Self::handle_timeout`].
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.wake
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// How far we are.
    pub fn status(&self) -> Status {
        self.progress.status()
    }

    fn advance(&mut self, now: Now) {
        self.wake = None;
        // Filling the window can condemn a block, which changes the target again.
        loop {
            if std::mem::take(&mut self.retarget) {
                self.choose_target(now);
            }
            self.fill_window(now);
            if !self.retarget {
                break;
            }
        }
        self.verify();
        self.import();
        self.ask_for_headers(now);
        self.ask_for_bodies(now);
        self.watch_target(now);
        self.report(now);
    }

    fn note_stored(&mut self, stored: Stored) {
        self.stored.clear();
        self.stored.extend(stored.0.into_iter().map(Arc::new));
    }

    /// A header that is in a branch, or is known to be stored.
    fn known(&self, header: Head) -> Option<Link> {
        let in_branch = self.branches.find(header).map(|(_, link)| link.clone());
        in_branch.or_else(|| self.imported.find(header).cloned()).or_else(|| self.find_stored(header.hash))
    }

    /// A stored header that is recent, or that the last event named.
    fn find_stored(&self, hash: Hash) -> Option<Link> {
        let link = self.stored.iter().find(|link| link.hash() == hash).or_else(|| self.imported.find_recent(hash));
        let link = link.cloned().or_else(|| (hash == self.tip.hash()).then(|| Arc::new(self.tip)))?;
        (!self.invalid.contains(hash)).then_some(link)
    }

    /// How many of a run of headers we have. Only the last of them need be known, since it vouches for its ancestors.
    fn count_known(&self, run: impl DoubleEndedIterator<Item = Head>) -> usize {
        run.rev().skip_while(|&header| self.known(header).is_none()).count()
    }

    fn wake_at(&mut self, times: impl IntoIterator<Item = Option<Instant>>) {
        self.wake = times.into_iter().chain([self.wake]).flatten().min();
    }

    fn next_job(&mut self) -> JobId {
        self.jobs += 1;
        JobId(self.jobs)
    }

    fn penalize(&mut self, peer: ConnectionId, points: u32, reason: impl Into<String>) {
        self.actions.push_back(Action::Penalize { peer, points, reason: reason.into() });
    }
}
