//! What the node's own user submits: checked, written down, relayed, and offered again until it is mined.
//!
//! In that order. A node that died between relaying a transaction and writing it down would hand out its nonce again,
//! and acknowledge a second transaction that the first may well beat into a block.

use std::sync::Arc;
use std::time::Duration;

use animesh_chain::{Rejection, StoreError};
use animesh_wire::{Hash, Object, Share, Topic, Tx};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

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
    entries: Vec<Submission>,
    being_written: bool,
}

/// Room in whatever bounds the caller's submissions.
type Turn = Option<OwnedSemaphorePermit>;

struct Submission {
    object: Object,
    /// False if the pool had it, so that peers have been told.
    is_new: bool,
    done: oneshot::Sender<Result<(), StoreError>>,
    _turn: Turn,
}

impl Engine {
    /// Takes a transaction or share from the user. Submitting one again while it is pending changes nothing.
    pub(crate) async fn submit(self: &Arc<Self>, object: Object) -> Result<Hash, Error> {
        self.submit_in_turn(object, None).await
    }

    /// The same, holding `turn` until the work is done, whether or not the caller still waits for it.
    pub(crate) async fn submit_in_turn(self: &Arc<Self>, object: Object, turn: Turn) -> Result<Hash, Error> {
        let (engine, id) = (self.clone(), object.id());
        // One job does it all, so that a caller who stops waiting leaves nothing half done.
        let written = workers::run(Priority::Normal, move || {
            if engine.is_stopping() {
                return Err(Error::Stopped);
            }
            let is_new = match engine.admit(&object, None) {
                Ok(()) => true,
                Err(Rejection::Known) => false,
                Err(rule) => return Err(rule.into()),
            };
            if engine.data_dir.is_some() {
                return Ok(Some(engine.write_down(object, is_new, turn)));
            }
            if is_new {
                engine.relay(object);
            }
            Ok(None)
        });
        if let Some(written) = written.await? {
            written.await.map_err(|_| Error::Stopped)??;
        }
        Ok(id)
    }

    pub(super) fn relay(self: &Arc<Self>, object: Object) {
        self.gossip(|gossip, host, now| gossip.publish(object, host, now));
    }

    fn write_down(
        self: &Arc<Self>,
        object: Object,
        is_new: bool,
        turn: Turn,
    ) -> oneshot::Receiver<Result<(), StoreError>> {
        let (done, written) = oneshot::channel();
        let mut waiting = self.journal.0.lock();
        waiting.entries.push(Submission { object, is_new, done, _turn: turn });
        if !std::mem::replace(&mut waiting.being_written, true) {
            let engine = self.clone();
            self.runtime.spawn_blocking(move || while engine.commit_journal() {});
        }
        written
    }

    /// Commits what is waiting. False if there was nothing.
    fn commit_journal(self: &Arc<Self>) -> bool {
        let entries = {
            let mut waiting = self.journal.0.lock();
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
        let result = self.chain.keep_local(&txs, &shares).inspect_err(|error| self.fail(error.clone()));
        for Submission { object, is_new, done, .. } in entries {
            _ = done.send(result.clone());
            if is_new && result.is_ok() {
                self.relay(object);
            }
        }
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

#[cfg(test)]
mod tests {
    use animesh_chain::{FullBlock, Target, solve};

    use super::*;
    use crate::{Amount, Config, Network, TxFields, TxStatus, dev_key};

    async fn start(change: impl FnOnce(&mut Config)) -> Arc<Engine> {
        let mut config = Config::new(Network::regtest());
        config.listen = Some(vec!["127.0.0.1:0".parse().unwrap()]);
        change(&mut config);
        super::super::start(config).await.unwrap().0
    }

    fn payment(from: usize) -> Tx {
        let (key, chain_id, gas) = (dev_key(from), Network::regtest().chain_id, TxFields::least_gas(0));
        let (from, fee, value, payload) = (key.address(), Amount(10_000), Amount(1), Default::default());
        key.sign_tx(TxFields { chain_id, from, to: Some(from), nonce: 0, gas, fee, value, payload })
    }

    async fn until(holds: impl Fn() -> bool) {
        let wait = async {
            while !holds() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(120), wait).await.expect("it happens in time");
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_transaction_is_not_relayed_before_it_is_on_disk() {
        let (dir, peer) = (tempfile::tempdir().unwrap(), start(|_| {}).await);
        let node = start(|config| {
            config.data_dir = Some(dir.path().into());
            config.peers = peer.listen_addrs();
        })
        .await;
        let has = |tx: &Tx| peer.chain.pooled_tx(tx.hash()).is_some();
        let [first, held, marker] = [0, 1, 2].map(payment);
        node.submit(Object::Tx(first.clone())).await.unwrap();
        until(|| has(&first) && !node.journal.0.lock().being_written).await;

        // As if a commit were taking long.
        node.journal.0.lock().being_written = true;
        let (submitter, object) = (node.clone(), Object::Tx(held.clone()));
        let submitted = tokio::spawn(async move { submitter.submit(object).await });
        until(|| !node.journal.0.lock().entries.is_empty()).await;
        node.admit(&Object::Tx(marker.clone()), None).unwrap();
        node.relay(Object::Tx(marker.clone()));
        until(|| has(&marker)).await;
        assert!(!has(&held) && !submitted.is_finished());

        assert!(node.commit_journal());
        submitted.await.unwrap().unwrap();
        until(|| has(&held)).await;
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_caller_who_leaves_does_not_free_the_turn_of_its_submission() {
        let (dir, room) = (tempfile::tempdir().unwrap(), Arc::new(tokio::sync::Semaphore::new(1)));
        let node = start(|config| config.data_dir = Some(dir.path().into())).await;
        node.journal.0.lock().being_written = true;
        let submission = node.submit_in_turn(Object::Tx(payment(0)), room.clone().try_acquire_owned().ok());
        assert!(futures_util::FutureExt::now_or_never(submission).is_none());
        until(|| !node.journal.0.lock().entries.is_empty()).await;
        assert_eq!(room.available_permits(), 0);
        assert!(node.commit_journal());
        assert_eq!(room.available_permits(), 1);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn it_is_mined_once_a_clock_that_was_set_back_has_caught_up() {
        let node = start(|config| config.mine = true).await;
        let tx = payment(0);
        // A block that is dated up to a minute ahead is taken. Its child has to wait for three seconds.
        let earlier_clock = unix_ms() + 63_000;
        let fields = node.chain.template(node.coinbase(), earlier_clock).fields;
        let header = solve(&fields, Target::of(fields.theta_micro), 0..u64::MAX).unwrap();
        assert!(node.chain.import(vec![FullBlock::empty(header).unwrap()], earlier_clock).unwrap().tip.is_some());

        node.submit(Object::Tx(tx.clone())).await.unwrap();
        until(|| matches!(node.tx_status(tx.hash()), Ok(TxStatus::Mined { .. }))).await;
    }
}
