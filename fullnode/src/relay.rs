//! Between gossip and the mempool: checking what peers send, and publishing heads and what is accepted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use animesh_chain::blobs::Payment;
use animesh_chain::{Blame, Imported, Origin, Rejection};
use animesh_gossip::{Pressure, Verdict};
use animesh_guard::unix_ms;
use animesh_p2p::{GossipDriver, workers};
use animesh_wire::{Block, ConnectionId, Hash, Head, Header, Kind, Message, NodeId, Object, Share, Topic, Tx};
use parking_lot::Mutex;
use tracing::debug;

use crate::blobs::Blobs;
use crate::events::ChainListener;
use crate::metrics::RECENT_BLOCKS;
use crate::report::Event;
use crate::shared::Shared;

/// How often deferred transactions are looked at between blocks: a gap may have been filled, or a request lost.
const REFETCH_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) struct Relay {
    /// Who first announced each of the last few blocks, the newest first.
    first_announcers: Mutex<VecDeque<(Hash, NodeId)>>,
    blobs: Arc<Blobs>,
    shared: Arc<Shared>,
}

impl Relay {
    pub(crate) fn new(shared: Arc<Shared>, blobs: Arc<Blobs>) -> Self {
        let relay = Self { first_announcers: Mutex::default(), blobs, shared };
        relay.identify_with(&relay.shared.head());
        relay
    }

    fn gossip(&self) -> &GossipDriver {
        &self.shared.endpoint.0.gossip
    }

    fn identify_with(&self, head: &Header) {
        let (head, bodies) = (Head { height: head.height, hash: head.hash() }, self.shared.chain.keeps_bodies());
        *self.shared.endpoint.0.head.lock() = (head, bodies);
    }

    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REFETCH_INTERVAL).await;
            self.refetch_deferred();
        }
    }

    pub(crate) fn publish(&self, object: Object) {
        self.gossip().step(|gossip, cx| gossip.publish(object, cx));
    }

    /// Announces what is in the mempool, and peers may lack.
    pub(crate) fn announce(&self, txs: &[Tx], shares: &[Share]) {
        let (txs, shares) = (Vec::from_iter(txs.iter().map(Tx::hash)), Vec::from_iter(shares.iter().map(Share::id)));
        self.gossip().step(|gossip, cx| {
            gossip.announce(Topic::TXS, &txs, cx);
            gossip.announce(Topic::SHARES, &shares, cx);
        });
    }

    /// Notes who was the first to announce a block.
    pub(crate) fn on_announcement(&self, from: ConnectionId, message: &Message) {
        let hash = match message {
            Message::NewBlock(block) => block.hash(),
            Message::NewHead(header) => header.hash(),
            Message::Inv { kind: Kind::BLOCK | Kind::HEADER, hashes } if hashes.len() == 1 => hashes[0],
            _ => return,
        };
        let mut announcers = self.first_announcers.lock();
        if announcers.iter().all(|(known, _)| *known != hash)
            && let Some(peer) = self.shared.endpoint.0.connections.get(from)
        {
            announcers.truncate(RECENT_BLOCKS - 1);
            announcers.push_front((hash, peer.info().node_id));
        }
    }

    /// Asks peers for the transactions that the mempool had no use for earlier, and has now.
    fn refetch_deferred(&self) {
        // While we are behind, most of them are in blocks that we have yet to see.
        let due = if self.shared.is_syncing() { Vec::new() } else { self.shared.chain.txs_to_refetch(unix_ms()) };
        if !due.is_empty() {
            self.gossip().step(|gossip, cx| gossip.refetch(Topic::TXS, &due, cx));
        }
    }

    /// Checks a transaction or share and adds it to the mempool. `from` is `None` for the node's own user.
    pub(crate) fn admit(&self, object: &Object, from: Option<ConnectionId>) -> Result<(), Rejection> {
        let origin = if from.is_some() { Origin::Peer } else { Origin::Local };
        let admitted = match object {
            Object::Tx(tx) => self.shared.chain.admit_tx(tx.clone(), origin, unix_ms()).map(|()| Event::Tx(tx.hash())),
            Object::Share(share) => {
                // A proof's verifier is the embedding program's code.
                let admitted = workers::catch_panic(|| self.shared.chain.admit_share(share.clone(), from, unix_ms()));
                let panicked = || Err(Rejection::Proof("the verifier panicked".into()));
                admitted.unwrap_or_else(panicked).map(|()| Event::Share(share.id()))
            }
            _ => Err(Rejection::Contents),
        };
        if let Err(Rejection::Store(error)) = &admitted {
            self.shared.fail(error);
        }
        if let (Ok(_), Object::Tx(tx)) = (&admitted, object) {
            self.blobs.on_mempool_tx(tx);
        }
        admitted.map(|event| self.shared.events.emit(event))
    }

    pub(crate) fn validate(&self, from: ConnectionId, object: &Object) {
        let admitted = workers::catch_panic(|| self.admit(object, Some(from)));
        let verdict = match &admitted {
            Some(Ok(())) => Verdict::Accept,
            Some(Err(rule)) => {
                debug!(topic = %object.topic(), id = %object.id(), "refused: {rule}");
                match rule.blame() {
                    Blame::Invalid => Verdict::Invalid,
                    Blame::Ignore => Verdict::Ignore,
                    Blame::Retry if object.topic() == Topic::TXS => Verdict::Defer,
                    Blame::Retry => Verdict::Retry,
                }
            }
            None => Verdict::Ignore,
        };
        self.gossip().step(|gossip, cx| gossip.handle_verdict(object.topic(), object.id(), verdict, cx));
        if verdict == Verdict::Accept {
            self.shared.endpoint.0.peers.on_useful(from);
        } else if admitted == Some(Err(Rejection::PoolFull)) {
            self.update_pressure();
        }
    }

    /// Tells peers to hold back while we are far behind, and to go slowly while the mempool is full.
    pub(crate) fn update_pressure(&self) {
        let pool = self.shared.chain.mempool_stats();
        let (txs, shares) = match self.shared.is_syncing() {
            true => (Pressure::Paused, Pressure::Paused),
            false if pool.is_congested => (Pressure::High, Pressure::None),
            false => (Pressure::None, Pressure::None),
        };
        self.gossip().step(|gossip, cx| {
            gossip.set_pressure(Topic::TXS, txs, cx);
            gossip.set_pressure(Topic::SHARES, shares, cx);
        });
    }
}

impl ChainListener for Relay {
    fn on_block_connected(&self, block: &Block, _: &[Payment], is_head: bool) {
        // Gossip learns of the head's contents when it is published.
        if !is_head && (!block.txids().is_empty() || !block.proofids().is_empty()) {
            self.gossip().step(|gossip, cx| gossip.settle(&Object::Block(block.clone()), cx.now));
        }
    }

    fn on_new_head(&self, header: &Header, block: Option<&Block>, imported: &Imported) {
        self.identify_with(header);
        if let Some(block) = block {
            let hash = block.hash();
            let from = self.first_announcers.lock().iter().find(|(known, _)| *known == hash).map(|(_, from)| *from);
            self.shared.metrics.record_head(block, imported.reorg_depth, from);
            self.publish(Object::Block(block.clone()));
            if let Some(node) = from {
                self.shared.endpoint.0.peers.step(|manager, now| manager.handle_new_block(node, now.instant));
            }
        }
        self.announce(&imported.returned, &imported.returned_shares);
        self.update_pressure();
        self.refetch_deferred();
    }
}
