//! The sync machine, among peers that answer late, in part, falsely or not at all, from good chains and bad.
//!
//! It imports only whole blocks that follow a stored one, one batch at a time, and never one with a bad header or a
//! forged transaction. Its timer advances. Whatever came before, it then catches up with one honest peer, and does
//! not blame it.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use animesh_chain::testing::{Builder, unsigned};
use animesh_chain::{FullBlock, Rejection};
use animesh_sync::{Action, ChainView, JobId, Locator, Lookup, Now, Syncer};
use animesh_wire::limits::MAX_BLOCKS;
use animesh_wire::*;

use crate::check::{arrives, keeps_at_most};
use crate::forks::{FORGED, Store, TREE, VALID_CHAINS};
use crate::input::Input;
pub use crate::samples::noise as seeds;
use crate::samples::{NETWORK, NOW_MS, hash, tx};

struct Remote {
    chain: &'static [Header],
    reads_heights: bool,
    requests: VecDeque<Message>,
    blame: Vec<String>,
}

impl Remote {
    fn answer(&self, request: &Message) -> Vec<Message> {
        let (kind, hashes) = match request {
            Message::GetHeaders { locators, max, .. } => {
                let named = locators[0].0.strip_prefix(&[0xff; 24]).filter(|_| self.reads_heights);
                let named = named.map(|height| u64::from_be_bytes(height.try_into().unwrap()) as usize);
                let known = |hash: &Hash| self.chain.iter().position(|header| header.hash() == *hash);
                let after = named.or_else(|| locators.iter().find_map(known)).unwrap_or(0);
                return vec![Message::Headers(
                    self.chain.iter().skip(after + 1).take(*max as usize).copied().collect(),
                )];
            }
            Message::GetBlocks { hashes, .. } => (Kind::BLOCK, hashes),
            Message::GetData { kind, hashes, .. } => (*kind, hashes),
            other => panic!("{other:?} is no request"),
        };
        let (held, missing): (Vec<_>, Vec<_>) =
            hashes.iter().partition(|&&hash| TREE.objects.contains_key(&(kind, hash)));
        let pack = |hashes: &[Hash]| {
            let objects = hashes.iter().map(|&hash| TREE.objects[&(kind, hash)].clone());
            match request {
                Message::GetBlocks { .. } => Message::Blocks(
                    objects.filter_map(|it| if let Object::Block(it) = it { Some(it) } else { None }).collect(),
                ),
                _ => Message::Data { kind, items: objects.map(Item::Object).collect() },
            }
        };
        let not_found = (!missing.is_empty()).then_some(Message::NotFound { kind, hashes: missing });
        held.chunks(MAX_BLOCKS).map(pack).chain(not_found).collect()
    }
}

struct World<'a> {
    syncer: Syncer<&'a Store>,
    store: &'a Store,
    now: Now,
    remotes: BTreeMap<ConnectionId, Remote>,
    connections: u64,
    verifying: Vec<(JobId, Vec<Tx>)>,
    importing: Option<(JobId, Vec<FullBlock>)>,
}

pub fn run(input: &mut Input) {
    let store = &Store::at_genesis();
    let (syncer, now) = (
        Syncer::new(NETWORK.clone(), store, Locator::read(&store), 1),
        Now { instant: Instant::now(), unix_ms: NOW_MS },
    );
    let mut world =
        World { syncer, store, now, remotes: BTreeMap::new(), connections: 0, verifying: Vec::new(), importing: None };
    let goal = &TREE.chains[input.pick(&[2, 2, 2, 3, 3, 3, 1, VALID_CHAINS - 1])];
    world.join(input);
    for _ in 0..300 {
        if !input.is_empty() {
            world.step(input);
        }
    }
    world.catch_up(goal);
}

fn chain(input: &mut Input) -> &'static [Header] {
    &TREE.chains[input.pick(&[0, 1, 2, 2, 2, 3, 3, 3, 5, 5, 5, 6, 6, 6, 6, 4])]
}

/// A header of some chain, perhaps with one field changed.
fn header(input: &mut Input) -> Header {
    let chain = chain(input);
    changed(chain[chain.len() - 1 - input.below(chain.len().min(20))], input)
}

fn changed(header: Header, input: &mut Input) -> Header {
    let mut fields = *header;
    match input.below(16) {
        1 => fields.height = Height(input.number()),
        2 => fields.theta_micro = input.number(),
        3 => fields.timestamp = input.number(),
        4 => fields.timestamp = NOW_MS + input.number() % 1000 * 1000,
        5 => fields.nonce = input.number(),
        6 => fields.parent = hash(input.number()),
        7 => fields.mix_seed = Hash::ZERO,
        _ => return header,
    }
    Header::new(fields)
}

fn spoil<T: Clone>(list: &mut Vec<T>, input: &mut Input, mut change: impl FnMut(T, &mut Input) -> T) {
    let place = input.below(list.len().min(256));
    match input.below(6) {
        _ if list.is_empty() => {}
        0 => list.truncate(place),
        1 => drop(list.remove(place)),
        2 => list.reverse(),
        3 => list.insert(place, list[0].clone()),
        _ => list[place] = change(list[place].clone(), input),
    }
}

impl World<'_> {
    fn step(&mut self, input: &mut Input) {
        let (event, now) = (input.below(32), self.now);
        let peer = self.remotes.keys().nth(input.below(self.remotes.len())).copied().unwrap_or(ConnectionId(0));
        match event {
            0..=2 if self.remotes.len() < 12 => self.join(input),
            3 => self.disconnect(peer),
            4 => self.syncer.handle_malformed(peer, now),
            5 => _ = self.remotes.entry(peer).and_modify(|remote| remote.chain = chain(input)),
            6 => self.say(peer, Message::NewHead(header(input))),
            7 | 8 => {
                let header = header(input);
                match TREE
                    .objects
                    .get(&(Kind::BLOCK, header.hash()))
                    .cloned()
                    .or(Block::empty(header).map(Object::Block))
                {
                    Some(Object::Block(block)) if event == 7 => self.say(peer, Message::NewBlock(block)),
                    block => self.say(
                        peer,
                        Message::Data { kind: Kind::BLOCK, items: block.into_iter().map(Item::Object).collect() },
                    ),
                }
            }
            9 => self.say(
                peer,
                Message::Inv {
                    kind: input.pick(&[Kind::BLOCK, Kind::HEADER]),
                    hashes: input.list(3, |input| header(input).hash()),
                },
            ),
            10 => {
                let headers = chain(input).iter().skip(input.below(20)).take(input.byte().into());
                self.say(peer, Message::Headers(headers.copied().collect()));
            }
            11 => {
                // Mined here, or imported from a file.
                let ours = Builder::new(&NETWORK).miner(input.byte()).empty(input.below(6));
                self.store.import(&ours);
                self.syncer.handle_tip(Locator::read(&self.store), now);
            }
            12..=15 => self.wait(input.pause()),
            16 | 17 => self.verify(input.below(self.verifying.len())),
            18 | 19 => self.import(),
            20 => drop(self.settle(input.below(8))),
            _ => self.reply(peer, input),
        }
        self.act();
    }

    /// Answers one request, in or out of turn, truly or not.
    fn reply(&mut self, peer: ConnectionId, input: &mut Input) {
        let Some(remote) = self.remotes.get_mut(&peer) else { return };
        let way = input.below(10);
        let Some(request) = remote.requests.remove(if way == 1 { remote.requests.len() / 2 } else { 0 }) else {
            return;
        };
        let mut replies = remote.answer(&request);
        match (way, &mut replies[..], request) {
            (2, ..) => replies.clear(),
            (3, ..) => replies.extend_from_within(..),
            (4, _, Message::GetBlocks { hashes, .. }) => {
                replies = vec![Message::NotFound { kind: Kind::BLOCK, hashes }]
            }
            (4, _, Message::GetData { kind, hashes, .. }) => replies = vec![Message::NotFound { kind, hashes }],
            (4 | 5, [Message::Headers(headers)], _) => spoil(headers, input, changed),
            (5, [Message::Blocks(blocks), ..], _) => {
                spoil(blocks, input, |block, input| Block::empty(header(input)).unwrap_or(block))
            }
            (5, [Message::Data { items, .. }, ..], _) => {
                spoil(items, input, |_, input| Item::Object(Object::Tx(tx(input.number(), 0))))
            }
            _ => {}
        }
        replies.into_iter().for_each(|reply| self.say(peer, reply));
    }

    fn catch_up(mut self, goal: &'static [Header]) {
        self.remotes.keys().copied().collect::<Vec<_>>().into_iter().for_each(|peer| self.disconnect(peer));
        self.settle(usize::MAX);
        let tip = goal[goal.len() - 1];
        let honest = self.connect(goal, Head { height: tip.height, hash: tip.hash() }, true, None);
        let deadline = self.now.instant + Duration::from_secs(600);
        while self.settle(1000) && self.store.tip().height() < tip.height {
            let Some(wake) = self.syncer.poll_timeout().filter(|&wake| wake < deadline) else { break };
            self.wait(wake.saturating_duration_since(self.now.instant));
        }
        assert!(self.store.tip().height() >= tip.height, "stuck at {:?}", self.syncer.status());
        assert_eq!(self.remotes[&honest].blame, [""; 0]);
        self.disconnect(honest);
        self.settle(usize::MAX);
        self.wait(Duration::from_secs(3600));
        assert!(!self.syncer.status().syncing, "it is syncing with nobody");
        keeps_at_most(1 << 20, self.syncer);
    }

    /// Does all that was asked, truly, for so many rounds. True if nothing is left.
    fn settle(&mut self, rounds: usize) -> bool {
        for _ in 0..rounds {
            let waiting = self.remotes.iter().filter(|(_, remote)| !remote.requests.is_empty());
            let waiting: Vec<_> = waiting.map(|(&peer, _)| peer).collect();
            if waiting.is_empty() && self.verifying.is_empty() && self.importing.is_none() {
                return true;
            }
            waiting.into_iter().for_each(|peer| self.reply(peer, &mut Input(&[])));
            (0..self.verifying.len()).for_each(|_| self.verify(0));
            self.import();
        }
        false
    }

    fn join(&mut self, input: &mut Input) {
        let chain = chain(input);
        let tip = changed(chain[chain.len() - 1], input);
        let keeps_bodies = input.pick(&[None, None, None, None, Some(0), Some(5), Some(u64::MAX)]);
        self.connect(chain, Head { height: tip.height, hash: tip.hash() }, !input.flag(), keeps_bodies);
    }

    fn connect(
        &mut self,
        chain: &'static [Header],
        head: Head,
        meshes: bool,
        keeps_bodies: Option<u64>,
    ) -> ConnectionId {
        self.connections += 1;
        let (peer, features) = (ConnectionId(self.connections), if meshes { Features::MESH } else { Features::NONE });
        self.remotes
            .insert(peer, Remote { chain, reads_heights: meshes, requests: VecDeque::new(), blame: Vec::new() });
        let identify = Identify { head, keeps_bodies, ..Identify::default() };
        self.syncer.handle_connected(
            peer,
            &identify,
            features,
            Lookup::of_hash(&head.hash).read(&self.store),
            self.now,
        );
        self.act();
        peer
    }

    fn disconnect(&mut self, peer: ConnectionId) {
        self.remotes.remove(&peer);
        self.syncer.handle_disconnected(peer, self.now);
        self.act();
    }

    fn say(&mut self, peer: ConnectionId, message: Message) {
        match message {
            Message::Data { items, .. } => {
                let stored = Lookup::of_items(&items).read(&self.store);
                self.syncer.handle_data(peer, items, stored, self.now);
            }
            message => {
                let stored = Lookup::of_message(&message).read(&self.store);
                self.syncer.handle_message(peer, message, stored, self.now);
            }
        }
        self.act();
    }

    fn verify(&mut self, place: usize) {
        if place < self.verifying.len() {
            let (job, txs) = self.verifying.remove(place);
            let verify = |tx: Tx| if tx.nonce == FORGED { Err(Rejection::Signature) } else { Ok(unsigned(tx)) };
            self.syncer.handle_verified(job, txs.into_iter().map(verify).collect(), self.now);
            self.act();
        }
    }

    fn import(&mut self) {
        if let Some((job, blocks)) = self.importing.take() {
            let imported = self.store.import(&blocks);
            self.syncer.handle_imported(job, &imported, Locator::read(&self.store), self.now);
            self.act();
        }
    }

    /// The first few wake-ups are on time, and the last is late.
    fn wait(&mut self, time: Duration) {
        let (start, mut wakes) = (self.now, 0);
        let at =
            |instant: Instant| Now { instant, unix_ms: start.unix_ms + (instant - start.instant).as_millis() as u64 };
        let end = start.instant + time;
        while let Some(wake) = self.syncer.poll_timeout().filter(|&wake| wake <= end) {
            (self.now, wakes) = (at(if wakes < 12 { wake.max(self.now.instant) } else { end }), wakes + 1);
            self.syncer.handle_timeout(self.now);
            self.act();
            assert!(self.syncer.poll_timeout().is_none_or(|wake| wake > self.now.instant), "the timer would spin");
        }
        self.now = at(end);
    }

    fn act(&mut self) {
        while let Some(action) = self.syncer.poll_action() {
            match action {
                Action::Send(peer, request) => {
                    let remote = self.remotes.get_mut(&peer).expect("a peer that has left is asked");
                    remote.requests.push_back(arrives(&request, Features::NONE));
                }
                Action::Verify { job, txs, .. } => self.verifying.push((job, txs)),
                Action::Import { job, blocks } => assert!(self.importing.replace((job, blocks)).is_none()),
                Action::Delivered(_) => {}
                Action::Penalize { peer, reason, .. } => {
                    self.remotes.entry(peer).and_modify(|it| it.blame.push(reason));
                }
            }
        }
    }
}
