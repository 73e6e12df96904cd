//! A whole node for the simulator: the real sync and gossip machines over a real chain in memory.
//!
//! Verifying and committing take simulated time, at the rates of a small machine, so that they overlap with the
//! download as they do in a running node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::testing::NOW_MS;
use animesh_chain::{Blame, Chain, ChainOptions, FullBlock, Imported, Network, Origin};
use animesh_gossip::{Config, Context, Gossip, Host, Scores, Verdict};
use animesh_sync::{Action, JobId, Locator, Lookup, Now, Status, Syncer, resolve_locators};
use animesh_wire::limits::{MAX_BLOCKS, MAX_PAYLOAD};
use animesh_wire::{
    Address, ConnectionId, Features, Hash, Head, Identify, Item, Kind, Lane, Message, NodeId, Object, Rates, Share,
    Topic, TopicSpec, Tx,
};

use crate::sim::{Event, Io, Node};

/// The wall time of one verification, with two cores at it.
const VERIFY_TIME: Duration = Duration::from_micros(60);
/// The time of a commit, and what each block or transaction adds to it.
const COMMIT_TIME: (Duration, Duration) = (Duration::from_millis(3), Duration::from_micros(15));
/// The headers that always fit in a frame.
const HEADERS_PER_FRAME: usize = 720;

enum Job {
    Verify(JobId, Vec<Tx>),
    Import(JobId, Vec<FullBlock>),
}

/// A node that follows the chain, relays, serves its peers and mines when it is told to.
pub struct FullNode {
    /// Its blocks and mempools.
    pub chain: Arc<Chain>,
    /// The points that its sync machine has taken from peers.
    pub penalties: u32,
    /// The requests for blocks, transactions and shares that its sync machine has made.
    pub body_requests: usize,
    syncer: Syncer<Arc<Chain>>,
    gossip: Gossip,
    scores: Scores,
    jobs: BTreeMap<(Instant, JobId), Job>,
    workers_free: Instant,
}

/// What gossip may look up. Queues are left to the simulated links.
struct Mempools(Arc<Chain>);

impl Host for Mempools {
    fn get(&self, topic: Topic, id: Hash) -> Option<Object> {
        match topic {
            Topic::TXS => self.0.mempool_tx(id).map(|tx| Object::Tx(tx.into_tx())),
            Topic::SHARES => self.0.pending_share(id).map(Object::Share),
            _ => None,
        }
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        match topic {
            Topic::TXS => self.0.pending_txs(),
            Topic::SHARES => self.0.pending_shares(),
            _ => Vec::new(),
        }
    }

    fn queued_bytes(&self, _: ConnectionId, _: Lane) -> usize {
        0
    }
}

fn now(io: &Io<'_>) -> Now {
    Now { instant: io.now(), unix_ms: NOW_MS + io.elapsed().as_millis() as u64 }
}

impl FullNode {
    /// A node that has `blocks`.
    pub fn new(network: &Network, blocks: &[FullBlock], seed: u64, now: Instant) -> Self {
        let chain = Chain::in_memory(network.clone(), ChainOptions::default()).expect("memory does not fail");
        assert_eq!(chain.import(blocks.to_vec(), NOW_MS).expect("memory does not fail").stored, blocks.len());
        Self::over(Arc::new(chain), seed, now)
    }

    /// A node over `chain`, which nodes that only serve may share.
    pub fn over(chain: Arc<Chain>, seed: u64, now: Instant) -> Self {
        Self {
            syncer: Syncer::new(chain.network().clone(), chain.clone(), Locator::read(&chain), seed),
            gossip: Gossip::new(Config { topics: TopicSpec::CHAIN.to_vec() }, seed, now),
            scores: Scores::new(seed),
            chain,
            penalties: 0,
            body_requests: 0,
            jobs: BTreeMap::new(),
            workers_free: now,
        }
    }

    /// How far it is.
    pub fn status(&self) -> Status {
        self.syncer.status()
    }

    /// Mines a block with what is in the mempools, and returns its hash.
    pub fn mine(&mut self, coinbase: Address, io: &mut Io<'_>) -> Hash {
        let block = self.chain.template(coinbase, now(io).unix_ms).mine();
        let hash = block.hash();
        self.import(vec![block], io);
        self.syncer.handle_tip(Locator::read(&self.chain), now(io));
        self.drain(io);
        hash
    }

    /// Takes a transaction from its user.
    pub fn submit(&mut self, tx: Tx, io: &mut Io<'_>) {
        self.chain.admit_tx(tx.clone(), Origin::Local, now(io).unix_ms).expect("the test's transaction is valid");
        self.gossip(io, |gossip, cx| gossip.publish(Object::Tx(tx), cx));
        self.drain(io);
    }

    fn gossip(&mut self, io: &Io<'_>, event: impl FnOnce(&mut Gossip, &mut Context)) {
        event(
            &mut self.gossip,
            &mut Context { host: &Mempools(self.chain.clone()), scores: &mut self.scores, now: io.now() },
        );
    }

    fn import(&mut self, blocks: Vec<FullBlock>, io: &Io<'_>) -> Imported {
        let imported = self.chain.import(blocks, now(io).unix_ms).expect("memory does not fail");
        if let Some(Ok(Some(block))) = imported.tip.map(|tip| self.chain.block(tip.hash())) {
            self.gossip(io, |gossip, cx| gossip.publish(Object::Block(block), cx));
            self.gossip(io, |gossip, cx| {
                gossip.announce(Topic::TXS, &Vec::from_iter(imported.returned.iter().map(Tx::hash)), cx)
            });
            let shares = Vec::from_iter(imported.returned_shares.iter().map(Share::id));
            self.gossip(io, |gossip, cx| gossip.announce(Topic::SHARES, &shares, cx));
        }
        imported
    }

    fn receive(&mut self, from: ConnectionId, message: Message, io: &mut Io<'_>) {
        let now = now(io);
        match message {
            Message::Identify(identify) => {
                let stored = Lookup::of_hash(&identify.head.hash).read(&self.chain);
                self.syncer.handle_connected(from, &identify, Features::MESH, stored, now);
            }
            Message::GetHeaders { mut locators, stop, max } => {
                resolve_locators(&self.chain, &mut locators);
                let headers = self.chain.headers_after(&locators, stop, HEADERS_PER_FRAME.min(max as usize));
                io.send(from, Message::Headers(headers.expect("memory does not fail")));
            }
            Message::GetBlocks { hashes, .. } => self.serve(from, Kind::BLOCK, hashes, io),
            Message::GetData { kind, hashes, .. } => self.serve(from, kind, hashes, io),
            Message::Headers(_) | Message::Blocks(_) => self.pass_to_sync(from, message, now),
            Message::Data { kind, items } => {
                let stored = Lookup::of_items(&items).read(&self.chain);
                let items = self.syncer.handle_data(from, items, stored, now);
                if !items.is_empty() {
                    self.gossip(io, |gossip, cx| gossip.handle_message(from, Message::Data { kind, items }, cx));
                }
            }
            Message::NotFound { .. } => {
                self.pass_to_sync(from, message.clone(), now);
                self.gossip(io, |gossip, cx| gossip.handle_message(from, message, cx));
            }
            message => self.gossip(io, |gossip, cx| gossip.handle_message(from, message, cx)),
        }
    }

    fn pass_to_sync(&mut self, from: ConnectionId, message: Message, now: Now) {
        let stored = Lookup::of_message(&message).read(&self.chain);
        self.syncer.handle_message(from, message, stored, now);
    }

    fn serve(&self, to: ConnectionId, kind: Kind, hashes: Vec<Hash>, io: &mut Io<'_>) {
        let (mut frames, mut missing, mut bytes) = (Vec::<Vec<Object>>::new(), Vec::new(), 0);
        for hash in hashes {
            let found = match kind {
                Kind::TX => self.chain.tx(hash).map(|tx| tx.map(Object::Tx)),
                Kind::SHARE => self.chain.share(hash).map(|share| share.map(Object::Share)),
                _ => self.chain.block(hash).map(|block| block.map(Object::Block)),
            };
            let Ok(Some(object)) = found else {
                missing.push(hash);
                continue;
            };
            bytes += object.size();
            match frames.last_mut() {
                Some(frame) if bytes < MAX_PAYLOAD && (kind != Kind::BLOCK || frame.len() < MAX_BLOCKS) => {
                    frame.push(object)
                }
                _ => {
                    bytes = object.size();
                    frames.push(vec![object]);
                }
            }
        }
        for frame in frames {
            let block = |object| if let Object::Block(block) = object { Some(block) } else { None };
            let message = match kind {
                Kind::BLOCK => Message::Blocks(frame.into_iter().filter_map(block).collect()),
                _ => Message::Data { kind, items: frame.into_iter().map(Item::Object).collect() },
            };
            io.send(to, message);
        }
        if !missing.is_empty() {
            io.send(to, Message::NotFound { kind, hashes: missing });
        }
    }

    fn handle_timeout(&mut self, io: &mut Io<'_>) {
        let now = now(io);
        while let Some(job) = self.jobs.first_entry().filter(|job| job.key().0 <= now.instant) {
            match job.remove() {
                Job::Verify(job, txs) => {
                    let results = txs.into_iter().map(|tx| self.chain.verify_tx(tx)).collect();
                    self.syncer.handle_verified(job, results, now);
                }
                Job::Import(job, blocks) => {
                    let imported = self.import(blocks, io);
                    self.syncer.handle_imported(job, &imported, Locator::read(&self.chain), now);
                }
            }
        }
        if self.syncer.poll_timeout().is_some_and(|at| at <= now.instant) {
            self.syncer.handle_timeout(now);
        }
        if self.gossip.poll_timeout().is_some_and(|at| at <= now.instant) {
            self.gossip(io, Gossip::handle_timeout);
        }
    }

    /// Does what both machines ask, until neither asks for more.
    fn drain(&mut self, io: &mut Io<'_>) {
        loop {
            if let Some(action) = self.syncer.poll_action() {
                self.work_for_sync(action, io);
            } else if let Some(action) = self.gossip.poll_action() {
                self.work_for_gossip(action, io);
            } else if let Some(ban) = self.scores.poll_ban() {
                io.close(ban.connection);
            } else {
                return;
            }
        }
    }

    fn work_for_sync(&mut self, action: Action, io: &mut Io<'_>) {
        match action {
            Action::Send(peer, message) => {
                self.body_requests += usize::from(!matches!(message, Message::GetHeaders { .. }));
                io.send(peer, message);
            }
            Action::Verify { job, txs, .. } => {
                self.workers_free = self.workers_free.max(io.now()) + VERIFY_TIME * txs.len() as u32;
                self.jobs.insert((self.workers_free, job), Job::Verify(job, txs));
            }
            Action::Import { job, blocks } => {
                let items: usize = blocks.iter().map(|block| 1 + block.txs.len()).sum();
                self.jobs
                    .insert((io.now() + COMMIT_TIME.0 + COMMIT_TIME.1 * items as u32, job), Job::Import(job, blocks));
            }
            Action::Delivered(peer) => self.scores.handle_delivery(peer, io.now()),
            Action::Penalize { peer, points, reason } => {
                self.penalties += points;
                self.scores.penalize(peer, points.into(), &reason, io.now());
                self.gossip(io, |gossip, cx| gossip.handle_penalty(peer, cx));
            }
        }
    }

    fn work_for_gossip(&mut self, action: animesh_gossip::Action, io: &mut Io<'_>) {
        use animesh_gossip::Action;
        match action {
            Action::Send(peer, message) => io.send(peer, message),
            Action::Broadcast(peers, message) => peers.into_iter().for_each(|peer| io.send(peer, message.clone())),
            Action::Validate { from, object } => {
                let admitted = match &object {
                    Object::Tx(tx) => self.chain.admit_tx(tx.clone(), Origin::Peer, now(io).unix_ms),
                    Object::Share(share) => self.chain.admit_share(share.clone(), Some(from), now(io).unix_ms),
                    other => unreachable!("gossip asked for a check of {other:?}"),
                };
                let verdict = admitted.map_or_else(
                    |rule| match rule.blame() {
                        Blame::Invalid => Verdict::Invalid,
                        Blame::Ignore => Verdict::Ignore,
                        Blame::Retry => Verdict::Retry,
                    },
                    |()| Verdict::Accept,
                );
                self.gossip(io, |gossip, cx| gossip.handle_verdict(object.topic(), object.id(), verdict, cx));
            }
            Action::Deliver { from, message } => self.pass_to_sync(from, message, now(io)),
            Action::Close(peer, _) => io.close(peer),
        }
    }

    fn identify(&self) -> Identify {
        let tip = self.chain.tip();
        Identify {
            agent: String::new(),
            p2p_version: String::new(),
            head: Head { height: tip.height(), hash: tip.hash() },
            topics: Topic::ALL.to_vec(),
            rates: Rates::default(),
            genesis: None,
            keeps_bodies: None,
            instance: None,
        }
    }
}

impl Node for FullNode {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        match event {
            Event::Connected { peer, outbound, rtt } => {
                let node = NodeId(Hash::of(&io.remote(peer).to_be_bytes()).0);
                io.send(peer, Message::Identify(self.identify()));
                self.scores.handle_connected(peer, node, io.now());
                self.gossip(io, |gossip, cx| gossip.handle_connected(peer, Features::MESH, outbound, cx));
                self.gossip.handle_rtt(peer, rtt);
            }
            Event::Message(from, message) => self.receive(from, message, io),
            Event::Disconnected(peer) => {
                self.scores.handle_disconnected(peer, io.now());
                self.gossip.handle_disconnected(peer, io.now());
                self.syncer.handle_disconnected(peer, now(io));
            }
            Event::Timeout => self.handle_timeout(io),
            Event::DialFailed(_) => {}
        }
        self.drain(io);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let job = self.jobs.first_key_value().map(|(&(at, _), _)| at);
        [job, self.syncer.poll_timeout(), self.gossip.poll_timeout()].into_iter().flatten().min()
    }
}
