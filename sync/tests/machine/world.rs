//! One syncer, its chain, its peers, and a clock that jumps from event to event.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use animesh_chain::testing::{Builder, NOW_MS};
use animesh_chain::{Chain, ChainOptions, FullBlock, Network, VerifiedTx};
use animesh_sync::{Action, JobId, Locator, Lookup, Now, Syncer};
use animesh_wire::{ConnectionId, Hash, Identify, Item, Kind, Message, Rates, Tx};

use crate::remote::Remote;

pub const SECOND: Duration = Duration::from_secs(1);

/// Regtest with next to no work, so that long chains are quick to build.
pub fn network() -> Network {
    Network { theta_micro: 100_000, theta_min: 100_000, share_gap: 50_000, ..Network::regtest() }
}

pub fn builder() -> Builder {
    Builder::new(&network())
}

/// Empty blocks, more than the machine holds headers of.
pub static LONG: LazyLock<Vec<FullBlock>> = LazyLock::new(|| builder().empty(24_000));

/// Twenty blocks with 30 transfers and a share each: 3 MB.
pub static BUSY: LazyLock<Vec<FullBlock>> = LazyLock::new(|| {
    let mut builder = builder();
    (0..20).map(|_| busy_block(&mut builder, 30)).collect()
});

pub fn busy_block(builder: &mut Builder, transfers: usize) -> FullBlock {
    let (txs, share) = (builder.transfers(transfers), builder.share());
    builder.block(txs, vec![share])
}

pub fn remote(blocks: &[FullBlock]) -> Remote {
    Remote::new(network().genesis(), blocks)
}

#[allow(clippy::large_enum_variant, reason = "most events are the large one")]
enum Event {
    Message(ConnectionId, Message),
    Verify(JobId, Vec<Tx>),
    Import(JobId, Vec<FullBlock>),
}

/// What passed between the machine and one peer.
#[derive(Default)]
pub struct Record {
    pub requests: Vec<Message>,
    pub headers: usize,
    pub points: u32,
    pub deliveries: usize,
    pub reasons: Vec<String>,
    busy_until: Duration,
}

impl Record {
    /// The hashes of one kind that it was asked for.
    pub fn asked(&self, wanted: Kind) -> Vec<Hash> {
        let hashes = self.requests.iter().flat_map(|request| match request {
            Message::GetBlocks { hashes, .. } if wanted == Kind::BLOCK => &hashes[..],
            Message::GetData { kind, hashes, .. } if *kind == wanted => hashes,
            _ => &[],
        });
        hashes.copied().collect()
    }
}

pub struct World {
    pub syncer: Syncer<Arc<Chain>>,
    pub chain: Arc<Chain>,
    pub remotes: BTreeMap<ConnectionId, Remote>,
    pub records: BTreeMap<ConnectionId, Record>,
    pub elapsed: Duration,
    pub start_ms: u64,
    pub commit_time: Duration,
    /// How many of the next verifications, and of the next imports, end without a result.
    pub failures: (usize, usize),
    pub verified: usize,
    pub imported: usize,
    /// Items of DATA that the machine passed on.
    pub passed_on: Vec<Item>,
    /// Transactions that count as verified without the work, for tests that move many bytes.
    pub trusted: HashMap<Hash, VerifiedTx>,
    start: Instant,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
}

impl World {
    pub fn new(ours: &[FullBlock]) -> Self {
        Self::with(network(), ChainOptions::default(), ours)
    }

    pub fn with(network: Network, options: ChainOptions, ours: &[FullBlock]) -> Self {
        let chain = Arc::new(Chain::in_memory(network.clone(), options).unwrap());
        assert_eq!(chain.import(ours.to_vec(), NOW_MS).unwrap().stored, ours.len());
        Self {
            syncer: Syncer::new(network, chain.clone(), Locator::read(&chain), 1),
            chain,
            remotes: BTreeMap::new(),
            records: BTreeMap::new(),
            elapsed: Duration::ZERO,
            start_ms: NOW_MS,
            commit_time: Duration::from_millis(5),
            failures: (0, 0),
            verified: 0,
            imported: 0,
            passed_on: Vec::new(),
            trusted: HashMap::new(),
            start: Instant::now(),
            events: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub fn now(&self) -> Now {
        Now { instant: self.start + self.elapsed, unix_ms: self.start_ms + self.elapsed.as_millis() as u64 }
    }

    pub fn connect(&mut self, remote: Remote) -> ConnectionId {
        let id = ConnectionId(self.records.len() as u64 + 1);
        let identify = Identify {
            agent: String::new(),
            p2p_version: String::new(),
            head: remote.head(),
            topics: Vec::new(),
            rates: Rates::default(),
            genesis: None,
            keeps_bodies: remote.keeps_bodies,
            instance: None,
        };
        let stored = Lookup::of_hash(&identify.head.hash).read(&self.chain);
        self.syncer.handle_connected(id, &identify, remote.features, stored, self.now());
        self.remotes.insert(id, remote);
        self.records.insert(id, Record::default());
        self.act();
        id
    }

    pub fn disconnect(&mut self, peer: ConnectionId) {
        self.remotes.remove(&peer);
        self.syncer.handle_disconnected(peer, self.now());
        self.act();
    }

    pub fn receive(&mut self, from: ConnectionId, message: Message) {
        match message {
            Message::Data { items, .. } => {
                let stored = Lookup::of_items(&items).read(&self.chain);
                let rest = self.syncer.handle_data(from, items, stored, self.now());
                self.passed_on.extend(rest);
            }
            // Scripts use it for a frame that does not decode.
            Message::Ack(_) => self.syncer.handle_malformed(from, self.now()),
            message => {
                let stored = Lookup::of_message(&message).read(&self.chain);
                self.syncer.handle_message(from, message, stored, self.now());
            }
        }
        self.act();
    }

    /// `from` makes `block` its tip, and says so with `announcement`.
    pub fn announce(&mut self, from: ConnectionId, block: &FullBlock, announcement: Message) {
        self.remotes.get_mut(&from).unwrap().adopt(std::slice::from_ref(block));
        self.receive(from, announcement);
    }

    pub fn new_block(&mut self, from: ConnectionId, block: &FullBlock) {
        self.announce(from, block, Message::NewBlock(block.block.clone()));
    }

    pub fn record(&self, peer: ConnectionId) -> &Record {
        &self.records[&peer]
    }

    pub fn has(&self, block: &FullBlock) -> bool {
        self.chain.header(block.hash()).unwrap().is_some()
    }

    /// Runs until the last of `blocks` is our tip, and returns how long that took.
    #[track_caller]
    pub fn reach(&mut self, blocks: &[FullBlock]) -> Duration {
        let tip = blocks[blocks.len() - 1].hash();
        self.until(|world| world.chain.tip().hash() == tip)
    }

    #[track_caller]
    pub fn until(&mut self, done: impl Fn(&Self) -> bool) -> Duration {
        let began = self.elapsed;
        while !done(self) {
            assert!(self.step(began + 300 * SECOND), "stuck at {:?}", self.syncer.status());
        }
        self.elapsed - began
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.elapsed + time;
        while self.step(end) {}
        self.elapsed = end;
    }

    /// Handles the next event, unless that is after `end`.
    pub fn step(&mut self, end: Duration) -> bool {
        let timer = self.syncer.poll_timeout().map_or(Duration::MAX, |at| at - self.start);
        let event = self.events.first_key_value().map_or(Duration::MAX, |(&(at, _), _)| at);
        if timer.min(event) > end {
            return false;
        }
        self.elapsed = timer.min(event).max(self.elapsed);
        if timer < event {
            self.syncer.handle_timeout(self.now());
            assert!(self.syncer.poll_timeout().is_none_or(|at| at > self.now().instant), "the timer would spin");
        } else {
            match self.events.pop_first().unwrap().1 {
                Event::Message(from, message) => self.receive(from, message),
                Event::Verify(job, _) if self.failures.0 > 0 => {
                    self.failures.0 -= 1;
                    self.syncer.handle_failed(job, self.now());
                }
                Event::Import(job, _) if self.failures.1 > 0 => {
                    self.failures.1 -= 1;
                    self.syncer.handle_failed(job, self.now());
                }
                Event::Verify(job, txs) => {
                    self.verified += txs.len();
                    let verify =
                        |tx: Tx| self.trusted.get(&tx.hash()).cloned().map_or_else(|| self.chain.verify_tx(tx), Ok);
                    let results = txs.into_iter().map(verify).collect();
                    self.syncer.handle_verified(job, results, self.now());
                }
                Event::Import(job, blocks) => {
                    self.imported += blocks.len();
                    let imported = self.chain.import(blocks, self.now().unix_ms).unwrap();
                    self.syncer.handle_imported(job, &imported, Locator::read(&self.chain), self.now());
                }
            }
        }
        self.act();
        true
    }

    fn act(&mut self) {
        while let Some(action) = self.syncer.poll_action() {
            match action {
                Action::Send(to, request) => self.send(to, request),
                Action::Verify { job, txs, .. } => self.schedule(self.elapsed + SECOND / 1000, Event::Verify(job, txs)),
                Action::Import { job, blocks } => {
                    self.schedule(self.elapsed + self.commit_time, Event::Import(job, blocks))
                }
                Action::Delivered(peer) => self.records.get_mut(&peer).unwrap().deliveries += 1,
                Action::Penalize { peer, points, reason } => {
                    let record = self.records.get_mut(&peer).unwrap();
                    record.points += points;
                    record.reasons.push(reason);
                }
            }
        }
    }

    fn send(&mut self, to: ConnectionId, request: Message) {
        let remote = self.remotes.get_mut(&to).expect("a request to a peer that is gone");
        let (replies, one_way, rate) = (remote.answer(&request), remote.round_trip / 2, remote.bytes_per_second);
        self.records.get_mut(&to).unwrap().requests.push(request);
        for reply in replies {
            let record = self.records.get_mut(&to).unwrap();
            let bytes = match &reply {
                Message::Headers(headers) => {
                    record.headers += headers.len();
                    headers.len() * 340
                }
                other => other.encode().frame_len(),
            };
            let sending = Duration::from_secs_f64(bytes as f64 / rate);
            record.busy_until = record.busy_until.max(self.elapsed + one_way) + sending;
            let at = record.busy_until + one_way;
            self.schedule(at, Event::Message(to, reply));
        }
    }

    fn schedule(&mut self, at: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }
}
