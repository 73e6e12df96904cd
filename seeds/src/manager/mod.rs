//! The peer manager: a state machine that decides whom to dial, whom to keep and which addresses to pass on.
//!
//! Events change only what they are about. Everything that has to look at many nodes is gathered in one *plan*,
//! which runs when something it depends on has changed, and otherwise every [`HEARTBEAT`].

mod connections;
mod dials;
mod duplicate_id;
mod events;
mod eviction;
mod exchange;
mod near;
mod operator;
mod planner;
mod policy;
mod targets;
#[cfg(test)]
mod tests;
mod types;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use animesh_wire::discovery::Discovery;
use animesh_wire::limits::PONG_TIMEOUT;
use animesh_wire::{Bye, ByeCode, ConnectionId, Hash, NodeId};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::connections::{Connections, DUPLICATE};
use self::dials::Dials;
use self::duplicate_id::Conflicts;
use self::exchange::PeerExchange;
pub use self::near::{NEAR_PROBES, near_slots};
use self::planner::Planner;
use self::policy::Policy;
use self::targets::{Key, Targets};
pub use self::types::{Action, Connection, DialFailure, DialId, Joining, PeerConfig, PeerCounts, Role};
use crate::backoff::{Backoff, Schedule};
use crate::book::AddressBook;
use crate::limits::DUPLICATE_GRACE;
use crate::store::SavedBook;
use crate::{Now, Saved};

/// The longest time between two plans, and so the only thing that wakes a node with all the peers it wants.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// The shortest, so that a burst of events costs one plan.
const PLAN_SPACING: Duration = Duration::from_millis(10);
/// The shortest time between two saves. The first change after a quiet spell is saved at once.
const SAVE_SPACING: Duration = Duration::from_millis(500);
/// The outbound slots of a seed: enough to follow the chain.
const SEED_OUTBOUND: usize = 3;
/// Between two feeler connections. They are how the tried table grows, and how a split network joins up again.
const FEELER_INTERVAL: Duration = Duration::from_secs(300);
/// The same for a seed, whose job is to know who answers, and for a node that is looking for near peers.
const QUICK_FEELER_INTERVAL: Duration = Duration::from_secs(10);
/// A connection that lasted this long was a success, and its end restarts the backoff.
const STABLE_AFTER: Duration = Duration::from_secs(60);
/// The same for a manual peer, which may well be restarted again and again.
const MANUAL_STABLE_AFTER: Duration = Duration::from_secs(1);

/// Decides whom to dial and whom to keep. Feed it with `handle_*`, then drain [`PeerManager::poll_action`].
#[derive(Debug)]
pub struct PeerManager {
    config: PeerConfig,
    rng: StdRng,
    actions: VecDeque<Action>,

    policy: Policy,
    connections: Connections,
    book: AddressBook,
    /// The nodes to dial first after a restart.
    anchors: Vec<NodeId>,
    targets: Targets,
    dials: Dials,
    exchange: PeerExchange,
    conflicts: Conflicts,

    last_event: Now,
    last_feeler: Instant,
    /// Since the start.
    feelers: usize,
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
        let mut dials = Dials::default();
        dials.anchors_to_dial.clone_from(&anchors);
        Self {
            rng,
            actions: VecDeque::new(),
            policy: Policy::new(&config, saved.bans.unwrap_or_default()),
            connections: Connections::default(),
            book: AddressBook::new(key, nodes),
            anchors,
            targets: Targets::new(config.seed_sources.len()),
            dials,
            exchange: PeerExchange::default(),
            conflicts: Conflicts::default(),
            last_event: now,
            last_feeler: now.instant,
            feelers: 0,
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
        let deadline = self.connections.deadlines.first().map(|&(at, _)| at);
        let save = (self.unsaved.book || self.unsaved.bans).then_some(self.unsaved.not_before);
        deadline.into_iter().chain(save).fold(self.next_plan, Instant::min)
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.detect_sleep(now);
        while let Some(&(at, peer)) = self.connections.deadlines.first()
            && at <= now.instant
        {
            self.connections.deadlines.pop_first();
            self.on_deadline(peer, now);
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
        let schedule = &Schedule::new(now, HEARTBEAT);
        let Self { config, policy, connections, book, conflicts, targets, dials, exchange, rng, actions, .. } = self;
        actions.extend(exchange.renew_record(config.seed_mode, now));
        let mut planner = Planner { policy, connections, book, conflicts, schedule, targets, dials, rng, actions };
        planner.redial_silent();
        planner.dial_manual();
        if config.discover {
            planner.dial_lan();
            let out_of_addresses = planner.fill_outbound(config);
            let needs_seeds = out_of_addresses || connections.outbound.is_empty() && config.outbound > 0;
            planner.actions.extend(planner.targets.fetch_seeds(needs_seeds, connections.all.is_empty(), schedule));
            planner.actions.extend(exchange.request_if_due(out_of_addresses, connections, schedule, planner.rng));
            // The heartbeat is punctual enough for feelers.
            let seeks_near =
                self.feelers < NEAR_PROBES && connections.replaceable(config.outbound, &self.anchors).is_some();
            let interval = if config.seed_mode || seeks_near { QUICK_FEELER_INTERVAL } else { FEELER_INTERVAL };
            if connections.outbound.len() >= config.outbound && now.instant >= self.last_feeler + interval {
                (self.last_feeler, self.feelers) = (now.instant, self.feelers + 1);
                planner.dial_feeler();
            }
        }
        self.next_plan = schedule.next().max(now.instant + PLAN_SPACING);
    }

    /// Brings the next plan forward, because something that it depends on has changed.
    fn replan(&mut self, now: Now) {
        let earliest = self.last_plan.map_or(now.instant, |last| now.instant.max(last + PLAN_SPACING));
        self.next_plan = self.next_plan.min(earliest);
    }

    /// After a gap so long that every peer has given us up, starts afresh without waiting for the timeouts.
    fn detect_sleep(&mut self, now: Now) {
        let before = std::mem::replace(&mut self.last_event, now);
        let gap = Duration::from_millis(now.unix_ms.saturating_sub(before.unix_ms));
        if gap <= HEARTBEAT + PONG_TIMEOUT {
            return;
        }
        tracing::info!("this node was asleep for {} s, or its clock jumped; it dials its peers anew", gap.as_secs());
        while let Some(&peer) = self.connections.all.keys().next() {
            self.close(peer, "this node was asleep", now);
        }
        self.book.reset_backoffs();
        self.targets.reset_backoffs();
        self.dials.anchors_to_dial.clone_from(&self.anchors);
        self.replan(now);
    }

    fn on_deadline(&mut self, peer: ConnectionId, now: Now) {
        let Some(state) = self.connections.all.get(&peer) else { return };
        if self.connections.newer_duplicate(peer).is_some_and(|newer| newer.since + DUPLICATE_GRACE <= now.instant) {
            if !self.refuse_copy(peer, true, now) {
                self.close(peer, DUPLICATE, now);
            }
        } else if state.closes_at.is_some_and(|at| at <= now.instant) && !self.targets.is_manual(state.node) {
            let reason = if state.inbound { "this is a seed, which keeps no peers" } else { "this was only a visit" };
            self.close(peer, reason, now);
        }
    }

    /// Closes what [`duplicate_id::find_copy`] finds, and returns whether it found any.
    fn refuse_copy(&mut self, older: ConnectionId, after_grace: bool, now: Now) -> bool {
        let Some(newer) = duplicate_id::find_copy(&self.connections, older, after_grace) else { return false };
        let refused = self.connections.all[&newer].remote;
        if let Some(old) = self.connections.all.get_mut(&older).filter(|old| !old.is_contested) {
            old.is_contested = true;
            let (node, kept) = (old.node.short(), old.remote);
            self.conflicts.warn(
                format_args!("the nodes at {kept} and {refused} have the same node id {node}, and so copies of one key (node.key); the second is refused"),
                now.instant,
            );
            if self.exchange.peers.contains_key(&older) {
                self.actions.push_back(Action::Send(older, Discovery::DuplicateId));
            }
        }
        self.close_with(newer, Bye::new(ByeCode::DUPLICATE_ID, duplicate_id::REFUSAL), now);
        true
    }

    fn close(&mut self, peer: ConnectionId, reason: &str, now: Now) {
        self.close_with(peer, Bye::new(ByeCode::NORMAL, reason), now);
    }

    fn close_with(&mut self, peer: ConnectionId, bye: Bye, now: Now) {
        if self.connections.all.contains_key(&peer) {
            self.remove_connection(peer, &format!("we closed the connection: {}", bye.reason), now);
            self.actions.push_back(Action::Close(peer, bye));
        }
    }

    fn remove_connection(&mut self, peer: ConnectionId, why: &str, now: Now) {
        let Some(state) = self.connections.remove(peer) else { return };
        self.exchange.peers.remove(&peer);
        if !state.inbound {
            self.dials.record_result(&state.addr, why);
        }
        let stable_after = if state.role == Role::Manual { MANUAL_STABLE_AFTER } else { STABLE_AFTER };
        self.back_off(&state.target, Some(state.node), now.instant >= state.since + stable_after, now);
        self.replan(now);
    }

    /// Starts or lengthens the delay before a node is dialled again, as a target and as an entry of the address book.
    fn back_off(&mut self, target: &Option<Key>, node: Option<NodeId>, restart: bool, now: Now) {
        let of_target = self.targets.get_mut(target).map(|target| &mut target.backoff);
        let step = if restart { Backoff::restart } else { Backoff::advance };
        for backoff in of_target.into_iter().chain(node.and_then(|node| self.book.backoff_of(node))) {
            step(backoff, now.instant, &mut self.rng);
        }
    }
}
