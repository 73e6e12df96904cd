//! Driving the gossip machine: its sends, its checks on the workers, and what it may look up in the pools.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::{Blame, Origin, Rejection};
use animesh_gossip::{Action, Gossip, Host, Pressure, Verdict};
use animesh_wire::{Bye, ByeCode, ConnectionId, Encoded, Hash, Lane, Object, Topic};
use tracing::debug;

use super::blobs::is_of_blobs;
use super::{Engine, unix_ms};
use crate::Event;
use crate::workers::{self, Priority};

/// How often deferred transactions are looked at between blocks: a gap may have been filled, or a request lost.
const REFETCH_INTERVAL: Duration = Duration::from_secs(5);

impl Host for Engine {
    fn get(&self, topic: Topic, id: Hash) -> Option<Object> {
        match topic {
            Topic::TXS => self.chain.pooled_tx(id).map(|tx| Object::Tx(tx.into_tx())),
            Topic::SHARES => self.chain.pooled_share(id).map(Object::Share),
            Topic::BLOBS => self.blobs.announcement(id),
            _ => None,
        }
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        match topic {
            Topic::TXS => self.chain.pending_txs(),
            Topic::SHARES => self.chain.pending_shares(),
            Topic::BLOBS => self.blobs.announced(),
            _ => Vec::new(),
        }
    }

    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        self.links.read().get(&peer).map_or(0, |link| link.peer.queued_bytes(lane))
    }
}

impl Engine {
    pub(super) fn start_gossip(self: &Arc<Self>) {
        let engine = self.clone();
        let ring = async move {
            engine.gossip.run_timer(|| engine.gossip(|gossip, host, now| gossip.handle_timeout(host, now))).await
        };
        self.spawn(ring);
        let engine = self.clone();
        self.spawn(async move {
            loop {
                tokio::time::sleep(REFETCH_INTERVAL).await;
                engine.refetch_deferred();
            }
        });
    }

    /// Asks peers for the transactions that the pool had no use for earlier, and has now.
    pub(super) fn refetch_deferred(self: &Arc<Self>) {
        // While we are behind, most of them are in blocks that we have yet to see.
        let due = if self.sync_status().syncing { Vec::new() } else { self.chain.txs_to_refetch(unix_ms()) };
        if !due.is_empty() {
            self.gossip(|gossip, host, now| gossip.refetch(Topic::TXS, &due, host, now));
        }
    }

    /// Gives the machine an event, and does what it asks. Sends happen under its lock, which keeps them in order.
    pub(super) fn gossip<T>(self: &Arc<Self>, event: impl FnOnce(&mut Gossip, &dyn Host, Instant) -> T) -> T {
        let mut after = Vec::new();
        let result = self.gossip.step(|gossip, now| {
            let result = event(gossip, &**self, now);
            while let Some(action) = gossip.poll_action() {
                match action {
                    Action::Send(peer, message) => self.send(&[peer], &self.meters.encode(&message, 1)),
                    Action::Broadcast(peers, message) => self.send(&peers, &self.meters.encode(&message, peers.len())),
                    action => after.push(action),
                }
            }
            result
        });
        for action in after {
            match action {
                Action::Validate { from, object } => {
                    let engine = self.clone();
                    workers::spawn(Priority::Normal, move || engine.validate(from, &object));
                }
                Action::Deliver { from, message } if is_of_blobs(&message) => self.blobs.message(from, message),
                Action::Deliver { from, message } => self.sync_message(from, message),
                Action::Close(peer, bye) => self.close(peer, bye),
                Action::Ban(peer, duration) => self.ban_for_score(peer, duration),
                Action::Send(..) | Action::Broadcast(..) => {}
            }
        }
        result
    }

    /// Queues a message for each of `peers`. The machines keep the lanes short, so one that is full has not been read.
    pub(super) fn send(&self, peers: &[ConnectionId], message: &Encoded) {
        let links = self.links.read();
        for link in peers.iter().filter_map(|peer| links.get(peer)) {
            if !link.peer.send(message.clone()) && !link.peer.is_closed() {
                link.peer.close(Bye::new(ByeCode::RATE_LIMIT, "you do not read what we send"));
            }
        }
    }

    /// Checks a transaction or share and pools it. `from` is `None` for the node's own user.
    pub(super) fn admit(&self, object: &Object, from: Option<ConnectionId>) -> Result<(), Rejection> {
        let origin = if from.is_some() { Origin::Peer } else { Origin::Local };
        let admitted = match object {
            Object::Tx(tx) => self.chain.admit_tx(tx.clone(), origin, unix_ms()).map(|()| Event::Tx(tx.hash())),
            Object::Share(share) => {
                // A proof's verifier is the embedding program's code.
                let admitted = workers::catch_panic(|| self.chain.admit_share(share.clone(), from, unix_ms()));
                let panicked = || Err(Rejection::Proof("the verifier panicked".into()));
                admitted.unwrap_or_else(panicked).map(|()| Event::Share(share.id()))
            }
            _ => Err(Rejection::Contents),
        };
        if let Err(Rejection::Store(error)) = &admitted {
            self.fail(error.clone());
        }
        if let (Ok(_), Object::Tx(tx)) = (&admitted, object) {
            self.blobs.pooled(tx);
        }
        admitted.map(|event| self.emit(event))
    }

    fn validate(self: &Arc<Self>, from: ConnectionId, object: &Object) {
        let admitted = workers::catch_panic(|| self.admit(object, Some(from)));
        let verdict = match &admitted {
            Some(Ok(())) => Verdict::Accept,
            Some(Err(rule)) => {
                debug!(topic = %object.topic(), id = %object.id(), "refused: {rule}");
                match rule.blame() {
                    Blame::Invalid => Verdict::Invalid,
                    Blame::Stale => Verdict::Ignore,
                    Blame::Later if object.topic() == Topic::TXS => Verdict::Defer,
                    Blame::Later => Verdict::Retry,
                }
            }
            None => Verdict::Ignore,
        };
        self.gossip(|gossip, host, now| gossip.handle_verdict(object.topic(), object.id(), verdict, host, now));
        if verdict == Verdict::Accept {
            self.peering_useful(from);
        } else if admitted == Some(Err(Rejection::PoolFull)) {
            self.update_pressure();
        }
    }

    /// Tells peers to hold back while we are far behind, and to go slowly while the pool is full.
    pub(super) fn update_pressure(self: &Arc<Self>) {
        let pool = self.chain.pool_stats();
        let (txs, shares) = match self.sync_status().syncing {
            true => (Pressure::Paused, Pressure::Paused),
            false if pool.is_congested => (Pressure::High, Pressure::None),
            false => (Pressure::None, Pressure::None),
        };
        self.gossip(|gossip, host, now| {
            gossip.set_pressure(Topic::TXS, txs, host, now);
            gossip.set_pressure(Topic::SHARES, shares, host, now);
        });
    }
}
