//! What the node's own user submits: checked, journaled, relayed, and rebroadcast until it is mined.
//!
//! In that order. A node that died between relaying a transaction and journaling it would hand out its nonce again,
//! and acknowledge a second transaction that the first may well beat into a block.

use std::sync::Arc;
use std::time::Duration;

use animesh_chain::{Rejection, StoreError};
use animesh_guard::unix_ms;
use animesh_p2p::Stopped;
use animesh_p2p::workers::{self, Priority};
use animesh_wire::{Hash, Object};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::error::ChainError;
use crate::relay::Relay;
use crate::shared::Shared;

/// How often old transactions leave the mempool, and the user's own are announced again.
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(30);

pub struct Journal {
    pub(crate) waiting: Mutex<Waiting>,
    relay: Arc<Relay>,
    shared: Arc<Shared>,
}

/// Submissions that wait for the disk. Those that come during one commit share the next. The mempool bounds them.
#[derive(Default)]
pub(crate) struct Waiting {
    pub(crate) entries: Vec<Submission>,
    pub(crate) being_written: bool,
}

/// A share of whatever bounds the caller's submissions.
type Permit = Option<OwnedSemaphorePermit>;

pub(crate) struct Submission {
    object: Object,
    /// False if the mempool had it, so that peers have been told.
    is_new: bool,
    done: oneshot::Sender<Result<(), StoreError>>,
    _permit: Permit,
}

impl Journal {
    pub(crate) fn new(shared: Arc<Shared>, relay: Arc<Relay>) -> Self {
        Self { waiting: Mutex::default(), relay, shared }
    }

    /// Takes a transaction or share from the user. Submitting one again while it is pending changes nothing. `permit`
    /// is held until the work is done, whether or not the caller still waits for it.
    pub async fn submit(self: &Arc<Self>, object: Object, permit: Permit) -> Result<Hash, ChainError> {
        let (this, id) = (self.clone(), object.id());
        // One job does it all, so that a caller who stops waiting leaves nothing half done.
        let written = workers::run(Priority::Normal, move || {
            this.shared.check_running()?;
            let is_new = match this.relay.admit(&object, None) {
                Ok(()) => true,
                Err(Rejection::Known) => false,
                Err(rule) => return Err(ChainError::from(rule)),
            };
            if this.shared.config.is_persistent {
                return Ok(Some(this.append(object, is_new, permit)));
            }
            if is_new {
                this.relay.publish(object);
            }
            Ok(None)
        });
        if let Some(written) = written.await? {
            written.await.map_err(|_| Stopped)??;
        }
        Ok(id)
    }

    fn append(
        self: &Arc<Self>,
        object: Object,
        is_new: bool,
        permit: Permit,
    ) -> oneshot::Receiver<Result<(), StoreError>> {
        let (done, written) = oneshot::channel();
        let mut waiting = self.waiting.lock();
        waiting.entries.push(Submission { object, is_new, done, _permit: permit });
        if !std::mem::replace(&mut waiting.being_written, true) {
            let this = self.clone();
            self.shared.endpoint.0.tasks.runtime.spawn_blocking(move || while this.commit() {});
        }
        written
    }

    /// Commits what is waiting. False if there was nothing.
    pub(crate) fn commit(&self) -> bool {
        let entries = {
            let mut waiting = self.waiting.lock();
            waiting.being_written = !waiting.entries.is_empty();
            std::mem::take(&mut waiting.entries)
        };
        if entries.is_empty() {
            return false;
        }
        let (mut txs, mut shares) = (Vec::new(), Vec::new());
        for Submission { object, .. } in &entries {
            match object {
                Object::Tx(tx) => txs.push(tx.clone()),
                Object::Share(share) => shares.push(share.clone()),
                _ => {}
            }
        }
        let result = self.shared.chain.keep_local(&txs, &shares).inspect_err(|error| self.shared.fail(error));
        for Submission { object, is_new, done, .. } in entries {
            _ = done.send(result.clone());
            if is_new && result.is_ok() {
                self.relay.publish(object);
            }
        }
        true
    }

    /// Announces what the user submitted and is not yet mined, since peers may have dropped it from their mempools.
    pub(crate) fn rebroadcast(&self) -> Result<(), ChainError> {
        let (txs, shares) = self.shared.chain.local_pending().inspect_err(|error| self.shared.fail(error))?;
        self.relay.announce(&txs, &shares);
        Ok(())
    }

    pub(crate) async fn maintenance(self: Arc<Self>) {
        loop {
            tokio::time::sleep(MAINTENANCE_INTERVAL).await;
            let this = self.clone();
            let job = move || {
                this.shared.chain.expire(unix_ms());
                this.relay.update_pressure();
                this.rebroadcast()
            };
            if self.shared.blocking(job).await.is_err() {
                return;
            }
        }
    }
}
