//! What the connections share, and the group commit that releases their replies.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use animesh_guard::{Budget, PendingLimiter};
use parking_lot::{Condvar, Mutex};
use tracing::{info, warn};

use super::machine::Machine;
use super::outbox::Outbox;
use super::state::ClientId;
use super::store::{Changes, Store, StoreError};
use crate::admission::Admission;

/// The pause before a commit is tried again on a full disk.
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Shared {
    pub(super) core: Mutex<Core>,
    pub(super) has_work: Condvar,
    /// The number of the last batch that is on disk.
    pub(super) committed: AtomicU64,
    pub(super) admission: Admission,
    /// Connections by how far they have come, so that a connection flood evicts only those that are no further.
    pub(super) pending: PendingLimiter,
    pub(super) unopened: PendingLimiter,
    pub(super) listening: PendingLimiter,
    pub(super) budget: Budget,
    /// What the budget counts, and what those who have lost their claims have yet to free.
    pub(super) buffered: AtomicUsize,
}

pub(super) struct Core {
    pub(super) machine: Machine,
    pub(super) outboxes: HashMap<ClientId, Arc<Outbox>>,
    /// The number of the batch that changes now go into.
    pub(super) batch: u64,
    /// Those who have replies that wait for it.
    pub(super) waiting: HashSet<ClientId>,
    pub(super) is_closed: bool,
}

impl Shared {
    /// Lets `event` act on the machine, and queues its replies behind whatever is not yet on disk.
    pub(super) fn act(&self, event: impl FnOnce(&mut Core)) {
        let core = &mut *self.core.lock();
        event(core);
        let is_settled = !core.machine.state.has_changes() && self.committed.load(Ordering::Acquire) + 1 == core.batch;
        for (client, reply) in core.machine.replies.drain(..) {
            let Some(outbox) = core.outboxes.get(&client) else { continue };
            if is_settled {
                outbox.push(0, reply);
                outbox.wake();
            } else {
                outbox.push(core.batch, reply);
                core.waiting.insert(client);
            }
        }
        if !is_settled {
            self.has_work.notify_one();
        }
    }

    /// Writes all that has changed while the last batch was being written, and then releases its replies.
    pub(super) fn commit_batches(
        &self,
        mut store: Option<Store>,
        pruning_interval: Duration,
    ) -> Result<(), StoreError> {
        let mut pruned = Instant::now();
        loop {
            let mut core = self.core.lock();
            while !core.machine.state.has_changes() && core.waiting.is_empty() && !core.is_closed {
                if self.has_work.wait_for(&mut core, pruning_interval.saturating_sub(pruned.elapsed())).timed_out() {
                    break;
                }
            }
            if pruned.elapsed() >= pruning_interval {
                pruned = Instant::now();
                core.machine.prune(pruned);
            }
            let (changes, waiting) = (core.machine.state.take_changes(), std::mem::take(&mut core.waiting));
            let waiting = Vec::from_iter(waiting.iter().filter_map(|client| core.outboxes.get(client).cloned()));
            let (batch, is_closed) = (core.batch, core.is_closed);
            core.batch += 1;
            drop(core);
            if let Some(store) = store.as_mut().filter(|_| !changes.is_empty()) {
                self.commit(store, &changes)?;
            }
            self.committed.store(batch, Ordering::Release);
            waiting.iter().for_each(|outbox| outbox.wake());
            if is_closed {
                return Ok(());
            }
        }
    }

    /// Commits, however long it is until the disk has room, unless the server is closed meanwhile.
    fn commit(&self, store: &mut Store, changes: &Changes) -> Result<(), StoreError> {
        let mut has_waited = false;
        while let Err(error) = store.commit(changes) {
            if !error.is_lack_of_room() || self.core.lock().is_closed {
                return Err(error);
            }
            if !std::mem::replace(&mut has_waited, true) {
                warn!("{error}; mailbox clients get no answer until you make room, and nothing is lost meanwhile");
            }
            std::thread::sleep(RETRY);
        }
        if has_waited {
            info!("the mailbox server can write again");
        }
        Ok(())
    }
}
