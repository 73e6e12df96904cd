//! Driving the sync machine: its requests, its checks on the workers, and its imports.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use animesh_chain::Chain;
use animesh_sync::tuning::INVALID_POINTS;
use animesh_sync::{Action, Now, Syncer};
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
                        let results = txs.into_iter().map(|tx| self.chain.verify_tx(tx)).collect();
                        self.sync(|syncer, now| syncer.handle_verified(job, results, now));
                    }
                });
            }
            Action::Import { job, blocks } => {
                self.runtime.clone().spawn_blocking(move || {
                    if let Ok(imported) = self.import(blocks) {
                        self.sync(|syncer, now| syncer.handle_imported(job, &imported, now));
                    }
                });
            }
            Action::Penalize { peer, points, reason } => {
                let is_still_silent = |link: &Link| link.silence.goes_on(link.peer.traffic().bytes_received);
                if points < INVALID_POINTS && self.link(peer).is_some_and(|link| is_still_silent(&link)) {
                    return;
                }
                debug!(peer = peer.0, points, "{reason}");
                self.gossip(|gossip, host, now| gossip.penalize(peer, points.into(), &reason, host, now));
            }
            Action::Send(..) => {}
        }
    }
}
