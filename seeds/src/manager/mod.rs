//! The peer manager: a state machine that decides whom to dial, whom to keep and whom to tell of whom.
//!
//! Events change only what they are about. Everything that has to look at many nodes is gathered in one *plan*,
//! which runs when something it depends on has changed, and otherwise every [`HEARTBEAT`].

mod admission;
mod connections;
mod dialing;
mod duplicate_id;
mod eviction;
mod exchange;
mod outcomes;
mod report;
mod silence;
mod targets;
#[cfg(test)]
mod tests;
mod types;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use animesh_wire::limits::PONG_TIMEOUT;
use animesh_wire::{ConnectionId, Hash, NodeId};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::connections::Link;
use self::dialing::Dialing;
use self::duplicate_id::Conflicts;
use self::exchange::Exchange;
use self::report::Attempts;
pub use self::report::Joining;
use self::silence::Silence;
use self::targets::Targets;
pub use self::types::{Action, Connection, DialFailure, DialId, PeerConfig, PeerCounts, Role};
use crate::bans::Bans;
use crate::book::Book;
use crate::store::SavedBook;
use crate::{Now, Reach, Saved};

/// The longest time between two plans, and so the only thing that wakes a node with all the peers it wants.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// The shortest, so that a burst of events costs one plan.
const PLAN_SPACING: Duration = Duration::from_millis(10);
/// The shortest time between two saves. The first change after a quiet spell is saved at once.
const SAVE_SPACING: Duration = Duration::from_millis(500);
/// The outbound places of a seed: enough to follow the chain.
const SEED_OUTBOUND: usize = 3;

/// Decides whom to dial and whom to keep. Feed it with `handle_*`, then drain [`PeerManager::poll_action`].
#[derive(Debug)]
pub struct PeerManager {
    config: PeerConfig,
    rng: StdRng,
    actions: VecDeque<Action>,

    links: BTreeMap<ConnectionId, Link>,
    /// Each node's connections, oldest first: one, or two for a moment.
    links_of: BTreeMap<NodeId, Vec<ConnectionId>>,
    /// The connections that hold our outbound places, oldest first.
    chosen: Vec<ConnectionId>,
    inbound: usize,
    /// The connections on which nothing arrives.
    silent: BTreeMap<ConnectionId, Silence>,
    /// When connections are to be looked at again.
    deadlines: BTreeSet<(Instant, ConnectionId)>,

    book: Book,
    /// The nodes to dial first after a restart.
    anchors: Vec<NodeId>,
    bans: Bans,
    targets: Targets,
    dialing: Dialing,
    exchange: Exchange,
    attempts: Attempts,
    conflicts: Conflicts,

    last_event: Now,
    last_plan: Option<Instant>,
    next_plan: Instant,
    unsaved: Unsaved,
}

#[derive(Debug)]
struct Unsaved {
    book: bool,
    bans: bool,
    not_before: Instant,
}

impl PeerManager {
    /// A manager that goes on from what was `saved`. `seed` must be secret. Its first timeout is due at once.
    pub fn new(mut config: PeerConfig, saved: Saved, seed: [u8; 32], now: Now) -> Self {
        if config.seed_mode {
            config.outbound = config.outbound.min(SEED_OUTBOUND);
        }
        let mut rng = StdRng::from_seed(seed);
        let fresh = || SavedBook { key: Hash(rng.random()), anchors: Vec::new(), nodes: BTreeMap::new() };
        let SavedBook { key, anchors, mut nodes } = saved.book.unwrap_or_else(fresh);
        nodes.remove(&config.node_id);
        let mut bans = Bans::default();
        for ban in saved.bans.into_iter().flatten() {
            // A loopback address can only have been written there by hand.
            let _ = bans.insert(ban);
        }
        Self {
            rng,
            actions: VecDeque::new(),
            links: BTreeMap::new(),
            links_of: BTreeMap::new(),
            chosen: Vec::new(),
            inbound: 0,
            silent: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            book: Book::new(key, nodes),
            dialing: Dialing::new(&anchors, now.instant),
            anchors,
            bans,
            targets: Targets::new(config.seed_sources.len()),
            exchange: Exchange::default(),
            attempts: Attempts::default(),
            conflicts: Conflicts::default(),
            last_event: now,
            last_plan: None,
            next_plan: now.instant,
            unsaved: Unsaved { book: false, bans: false, not_before: now.instant },
            config,
        }
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`PeerManager::handle_timeout`] is due. Any other call may bring that forward.
    pub fn poll_timeout(&self) -> Instant {
        let deadline = self.deadlines.first().map(|&(at, _)| at);
        let save = (self.unsaved.book || self.unsaved.bans).then_some(self.unsaved.not_before);
        deadline.into_iter().chain(save).fold(self.next_plan, Instant::min)
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.notice_sleep(now);
        while let Some(&(at, peer)) = self.deadlines.first()
            && at <= now.instant
        {
            self.deadlines.pop_first();
            self.review(peer, now);
        }
        if self.next_plan <= now.instant {
            self.plan(now);
        }
        if self.unsaved.not_before <= now.instant
            && let Some(saved) = self.take_unsaved(now)
        {
            self.actions.push_back(Action::Save(saved));
        }
    }

    /// What has changed since the last [`Action::Save`], to be stored before the node stops.
    pub fn take_unsaved(&mut self, now: Now) -> Option<Saved> {
        let Unsaved { book, bans, .. } = self.unsaved;
        if !book && !bans {
            return None;
        }
        self.unsaved = Unsaved { book: false, bans: false, not_before: now.instant + SAVE_SPACING };
        let saved_book =
            || SavedBook { key: self.book.key(), anchors: self.anchors.clone(), nodes: self.book.entries().clone() };
        Some(Saved { book: book.then(saved_book), bans: bans.then(|| self.bans(now)) })
    }

    fn plan(&mut self, now: Now) {
        self.last_plan = Some(now.instant);
        let mut agenda = Agenda { now, next: now.instant + HEARTBEAT };
        self.renew_record(now);
        self.redial_silent(&mut agenda);
        self.dial_kept(&mut agenda);
        if self.config.discover {
            self.dial_neighbours(&mut agenda);
            let out_of_addresses = self.fill_outbound(&mut agenda);
            self.fetch_seeds(out_of_addresses, &mut agenda);
            self.ask_around(out_of_addresses, &mut agenda);
            self.send_feeler(&mut agenda);
        }
        self.next_plan = agenda.next.max(now.instant + PLAN_SPACING);
    }

    /// Brings the next plan forward, because something that it depends on has changed.
    fn replan(&mut self, now: Now) {
        let earliest = self.last_plan.map_or(now.instant, |last| now.instant.max(last + PLAN_SPACING));
        self.next_plan = self.next_plan.min(earliest);
    }

    /// After a gap so long that every peer has given us up, starts afresh without waiting for the timeouts.
    fn notice_sleep(&mut self, now: Now) {
        let before = std::mem::replace(&mut self.last_event, now);
        let gap = Duration::from_millis(now.unix_ms.saturating_sub(before.unix_ms));
        if gap <= HEARTBEAT + PONG_TIMEOUT {
            return;
        }
        tracing::info!("this node was asleep for {} s, or its clock jumped; it dials its peers anew", gap.as_secs());
        for peer in self.links.keys().copied().collect::<Vec<_>>() {
            self.close(peer, "this node was asleep", now);
        }
        self.book.forget_backoffs();
        self.targets.forget_backoffs();
        self.dialing.anchors_to_dial.clone_from(&self.anchors);
        self.replan(now);
    }

    /// Random numbers for a choice that borrows the rest of the manager.
    fn fork_rng(&mut self) -> StdRng {
        StdRng::from_rng(&mut self.rng)
    }

    fn peers_reach(&self) -> Reach {
        Reach::of_peers(self.config.allow_private)
    }
}

/// The time of a plan, and the earliest at which something that it had to put off falls due.
struct Agenda {
    now: Now,
    next: Instant,
}

impl Agenda {
    /// Whether the wait that ends `at` is over. If not, there will be a plan when it is.
    fn is_due(&mut self, at: impl Into<Option<Instant>>) -> bool {
        match at.into() {
            Some(at) if at > self.now.instant => {
                self.next = self.next.min(at);
                false
            }
            _ => true,
        }
    }
}
