//! What the node's own user submits: checked, relayed, written down, and offered again until it is mined.

use std::sync::Arc;
use std::time::Duration;

use animesh_chain::{Rejection, StoreError};
use animesh_wire::{Hash, Object, Share, Topic, Tx};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Engine, unix_ms};
use crate::Error;
use crate::workers::{self, Priority};

/// How often old transactions leave the pool, and the user's own are announced again.
const HOUSEKEEPING: Duration = Duration::from_secs(30);

/// Submissions that wait for the disk. Those that come during one commit share the next.
///
/// Each is in the pool, which bounds them.
#[derive(Default)]
pub(super) struct Journal(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    entries: Vec<(Object, oneshot::Sender<Result<(), StoreError>>)>,
    being_written: bool,
}

impl Engine {
    /// Takes a transaction or share from the user. Submitting one again while it is pending changes nothing.
    pub(crate) async fn submit(self: &Arc<Self>, object: Object) -> Result<Hash, Error> {
        let (engine, id) = (self.clone(), object.id());
        // One job does it all, so that a caller who stops waiting leaves nothing half done.
        let written = workers::run(Priority::Normal, move || {
            if engine.is_stopping() {
                return Err(Error::Stopped);
            }
            match engine.admit(&object, None) {
                Ok(()) => engine.gossip(|gossip, host, now| gossip.publish(object.clone(), host, now)),
                Err(Rejection::Known) => {}
                Err(rule) => return Err(rule.into()),
            }
            Ok(engine.data_dir.is_some().then(|| engine.write_down(object)))
        });
        if let Some(written) = written.await? {
            written.await.map_err(|_| Error::Stopped)??;
        }
        Ok(id)
    }

    fn write_down(self: &Arc<Self>, object: Object) -> oneshot::Receiver<Result<(), StoreError>> {
        let (done, written) = oneshot::channel();
        let mut waiting = self.journal.0.lock();
        waiting.entries.push((object, done));
        if !std::mem::replace(&mut waiting.being_written, true) {
            let engine = self.clone();
            self.runtime.spawn_blocking(move || while engine.commit_journal() {});
        }
        written
    }

    /// Commits what is waiting. False if there was nothing.
    fn commit_journal(&self) -> bool {
        let entries = {
            let mut waiting = self.journal.0.lock();
            waiting.being_written = !waiting.entries.is_empty();
            std::mem::take(&mut waiting.entries)
        };
        if entries.is_empty() {
            return false;
        }
        let (mut txs, mut shares) = (Vec::new(), Vec::new());
        for (object, _) in &entries {
            match object {
                Object::Tx(tx) => txs.push(tx.clone()),
                Object::Share(share) => shares.push(share.clone()),
                _ => {}
            }
        }
        let result = self.chain.keep_local(&txs, &shares).inspect_err(|error| self.fail(error.clone()));
        entries.into_iter().for_each(|(_, done)| _ = done.send(result.clone()));
        true
    }

    /// Announces what the user submitted and is not yet mined, since peers may have dropped it from their pools.
    pub(super) fn offer_local_again(self: &Arc<Self>) -> Result<(), Error> {
        let (txs, shares) = self.chain.local_pending().inspect_err(|error| self.fail(error.clone()))?;
        let (txs, shares) = (Vec::from_iter(txs.iter().map(Tx::hash)), Vec::from_iter(shares.iter().map(Share::id)));
        self.gossip(|gossip, host, now| {
            gossip.announce(Topic::TXS, &txs, host, now);
            gossip.announce(Topic::SHARES, &shares, host, now);
        });
        Ok(())
    }

    pub(super) async fn keep_house(self: Arc<Self>) {
        loop {
            tokio::time::sleep(HOUSEKEEPING).await;
            let tidy = |engine: &Arc<Self>| {
                engine.chain.expire(unix_ms());
                engine.update_pressure();
                engine.offer_local_again()
            };
            if self.blocking(tidy).await.is_err() {
                return;
            }
        }
    }
}
