//! Driving the sync machine: its requests, its checks on the workers, and its imports.
//!
//! The machine never reads the disk. What it needs of the store is read first, outside its lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use animesh_chain::Chain;
use animesh_gossip::Gossip;
use animesh_sync::tuning::INVALID_POINTS;
use animesh_sync::{Action, Locator, Lookup, Now, Stored, Syncer};
use animesh_wire::{ConnectionId, Item, Message};
use tokio::runtime::RuntimeFlavor;
use tracing::{debug, warn};

use super::{Engine, Link, unix_ms};
use crate::workers::{self, Priority};

type Machine = Syncer<Arc<Chain>>;

/// The bytes that a peer had sent when it was last blamed for a lapse.
///
/// A line that is down fails every request, again and again. That is one fault, or a few outages would greylist an
/// honest peer; one that stays silent is dropped for want of a PONG.
#[derive(Default)]
pub(super) struct Silence(AtomicU64);

impl Silence {
    /// Whether nothing has arrived since this was last asked.
    fn goes_on(&self, received: u64) -> bool {
        self.0.swap(received, Ordering::Relaxed) == received
    }
}

impl Engine {
    /// Answers `lookup`. While that waits for the disk, other threads take over the runtime's tasks, if it has several.
    pub(super) fn find_stored(&self, lookup: &Lookup) -> Stored {
        lookup.without_reading(self.chain.tip()).unwrap_or_else(|| match self.runtime.runtime_flavor() {
            RuntimeFlavor::CurrentThread => lookup.read(&self.chain),
            _ => tokio::task::block_in_place(|| lookup.read(&self.chain)),
        })
    }

    pub(super) fn sync_message(self: &Arc<Self>, from: ConnectionId, message: Message) {
        let stored = self.find_stored(&Lookup::of_message(&message));
        self.sync_from(from, |syncer, now| syncer.handle_message(from, message, stored, now));
    }

    /// Returns the items that are not for sync.
    pub(super) fn sync_data(self: &Arc<Self>, from: ConnectionId, items: Vec<Item>) -> Vec<Item> {
        let stored = self.find_stored(&Lookup::of_items(&items));
        self.sync_from(from, |syncer, now| syncer.handle_data(from, items, stored, now))
    }

    fn sync_from<T>(self: &Arc<Self>, from: ConnectionId, handle: impl FnOnce(&mut Machine, Now) -> T) -> T {
        let (result, is_delivery) = self.sync(|syncer, now| (handle(syncer, now), syncer.take_delivery()));
        if is_delivery {
            self.note_delivery(from);
        }
        result
    }

    /// A peer has sent what sync or the blob fetcher asked it for. Its other answers may be waiting behind that.
    pub(super) fn note_delivery(self: &Arc<Self>, from: ConnectionId) {
        self.gossip(|gossip, _, now| gossip.handle_delivery(from, now));
    }

    /// Takes points from a peer for sync or the blob fetcher. Anything short of invalid data may only be a slow link,
    /// so it costs nothing while the peer is delivering, and counts once while the peer is silent.
    pub(super) fn penalize(self: &Arc<Self>, peer: ConnectionId, points: u32, reason: &str) {
        let is_still_silent = |link: &Link| link.silence.goes_on(link.peer.traffic().bytes_received);
        let penalize = match points {
            INVALID_POINTS.. => Gossip::penalize,
            _ if self.link(peer).is_some_and(|link| is_still_silent(&link)) => return,
            _ => Gossip::penalize_timeout,
        };
        debug!(peer = peer.0, points, "{reason}");
        self.gossip(|gossip, host, now| penalize(gossip, peer, points.into(), reason, host, now));
    }

    pub(super) fn start_sync(self: &Arc<Self>) {
        let engine = self.clone();
        self.spawn(async move { engine.syncer.run_timer(|| engine.sync(Machine::handle_timeout)).await });
    }

    /// Gives the machine an event, and does what it asks. Requests go out under its lock, which keeps them in order.
    pub(super) fn sync<T>(self: &Arc<Self>, event: impl FnOnce(&mut Machine, Now) -> T) -> T {
        let mut after = Vec::new();
        let (result, was, is) = self.syncer.step(|syncer, instant| {
            let was = syncer.status();
            let result = event(syncer, Now { instant, unix_ms: unix_ms() });
            while let Some(action) = syncer.poll_action() {
                match action {
                    Action::Send(peer, message) => self.send(&[peer], &self.meters.encode(&message, 1)),
                    action => after.push(action),
                }
            }
            (result, was, syncer.status())
        });
        after.into_iter().for_each(|action| self.clone().work_for_sync(action));
        if is.syncing != was.syncing {
            self.update_pressure();
        }
        if is.syncing && !was.syncing {
            self.peering_behind();
        }
        // A withheld branch comes up again between any two honest blocks, so only the end of a download is a warning.
        if let Some(height) = is.out_of_reach.filter(|_| was.syncing && !is.syncing) {
            warn!(
                "stopped at block {}: there are headers up to {height}, but no peer serves the next block; \
                 if they all prune, add one that does not with `animesh peers add`",
                is.height
            );
        }
        result
    }

    fn work_for_sync(self: Arc<Self>, action: Action) {
        match action {
            Action::Verify { job, txs, urgent } => {
                workers::spawn(if urgent { Priority::Urgent } else { Priority::Normal }, move || {
                    if !self.is_stopping() {
                        match workers::catch_panic(|| txs.into_iter().map(|tx| self.chain.verify_tx(tx)).collect()) {
                            Some(results) => self.sync(|syncer, now| syncer.handle_verified(job, results, now)),
                            None => self.sync(|syncer, now| syncer.handle_failed(job, now)),
                        }
                    }
                });
            }
            Action::Import { job, blocks } => {
                self.runtime.clone().spawn_blocking(move || match workers::catch_panic(|| self.import(blocks)) {
                    Some(Ok(imported)) => {
                        let locator = Locator::read(&self.chain);
                        self.sync(|syncer, now| syncer.handle_imported(job, &imported, locator, now));
                    }
                    // The node is stopping.
                    Some(Err(_)) => {}
                    None => self.sync(|syncer, now| syncer.handle_failed(job, now)),
                });
            }
            Action::Penalize { peer, points, reason } => self.penalize(peer, points, &reason),
            Action::Send(..) => {}
        }
    }
}
