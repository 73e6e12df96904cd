//! A simulated node: the gossip machine, a mempool, blobs, and one core that checks objects in turn.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use animesh_chain::blobs::Payment;
use animesh_gossip::{Action, Config, Context, Gossip, Host, Scores, Verdict};
use animesh_sync::blobs::BlobAction;
use animesh_wire::{ConnectionId, Hash, Item, Kind, Lane, Message, NodeId, Object, Topic, TopicSpec, Want};

use super::Behaviour;
use super::blobs::Blobs;
use super::catalogue::Catalogue;
use super::eager::Eager;
use crate::sim::{Event, Io, Node};

/// A signature check.
const CHECK_TIME: Duration = Duration::from_micros(100);
/// Hashing, for each byte.
const BYTE_TIME: Duration = Duration::from_nanos(8);
/// Connecting a block whose transactions are in the mempool.
const IMPORT_TIME: Duration = Duration::from_millis(5);

/// What all nodes of a run share.
#[derive(Default)]
pub(super) struct World {
    pub catalogue: Catalogue,
    pub behaviours: Vec<Behaviour>,
}

struct Mempool {
    world: Rc<RefCell<World>>,
    /// For each object's number, the microseconds from its publication to its acceptance here.
    delays: Vec<Option<u32>>,
}

impl Mempool {
    fn get(&self, id: Hash) -> Option<Object> {
        let catalogue = &self.world.borrow().catalogue;
        let number = catalogue.number(id)?;
        self.delays.get(number)?.map(|_| catalogue.objects[number].0.clone())
    }

    /// Takes an object in if it is valid.
    fn admit(&mut self, id: Hash, now: Duration) -> Verdict {
        let catalogue = &self.world.borrow().catalogue;
        let Some(number) = catalogue.number(id) else { return Verdict::Invalid };
        self.delays.resize(self.delays.len().max(number + 1), None);
        if self.delays[number].is_some() {
            return Verdict::Ignore;
        }
        self.delays[number] = Some((now - catalogue.objects[number].1).as_micros() as u32);
        Verdict::Accept
    }
}

struct View<'a, 'b>(&'a Mempool, &'a Io<'b>);

impl Host for View<'_, '_> {
    fn get(&self, _: Topic, id: Hash) -> Option<Object> {
        self.0.get(id)
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        let world = self.0.world.borrow();
        let held = world.catalogue.objects.iter().zip(&self.0.delays).filter(|(_, delay)| delay.is_some());
        held.map(|((object, _), _)| object).filter(|object| object.topic() == topic).map(Object::id).collect()
    }

    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        self.1.queued_bytes(peer, lane)
    }
}

/// One node.
pub struct Relay {
    /// Its machine.
    pub gossip: Gossip,
    /// Its peers' scores.
    pub scores: Scores,
    /// How it behaves.
    pub behaviour: Behaviour,
    /// Each connection, the node at its other end, and whether this one dialled.
    pub peers: Vec<(ConnectionId, usize, bool)>,
    /// The nodes that it has banned.
    pub banned: Vec<usize>,
    /// When its first connection was made.
    pub(super) connected_at: Option<Duration>,
    /// The nodes that it is dialling.
    pub(super) dialling: Vec<usize>,
    pub(super) eager: Eager,
    pub(super) blobs: Blobs,
    mempool: Mempool,
    /// What is being checked, with the time when each is done.
    checks: VecDeque<(Instant, Object)>,
    /// The block that was last asked for, and the one that was last taken in.
    blocks: [Option<Hash>; 2],
}

impl Relay {
    pub(super) fn new(world: &Rc<RefCell<World>>, behaviour: Behaviour, seed: u64, now: Instant) -> Self {
        world.borrow_mut().behaviours.push(behaviour);
        Self {
            gossip: Gossip::new(Config { topics: TopicSpec::CHAIN.to_vec() }, seed, now),
            scores: Scores::new(seed),
            behaviour,
            peers: Vec::new(),
            banned: Vec::new(),
            connected_at: None,
            dialling: Vec::new(),
            eager: Eager::default(),
            blobs: Blobs::new(seed),
            mempool: Mempool { world: Rc::clone(world), delays: Vec::new() },
            checks: VecDeque::new(),
            blocks: [None; 2],
        }
    }

    /// How long the object with this number took to be accepted here.
    pub fn delay(&self, number: usize) -> Option<Duration> {
        self.mempool.delays.get(number)?.map(|micros| Duration::from_micros(micros.into()))
    }

    fn step(&mut self, io: &Io<'_>, event: impl FnOnce(&mut Gossip, &mut Context)) {
        event(
            &mut self.gossip,
            &mut Context { host: &View(&self.mempool, io), scores: &mut self.scores, now: io.now() },
        );
    }

    pub(super) fn publish(&mut self, object: Object, io: &mut Io<'_>) {
        self.mempool.admit(object.id(), io.elapsed());
        if self.behaviour == Behaviour::Eager {
            self.eager.send(self.peers.iter().map(|&(peer, ..)| peer).collect(), object);
        } else if let Object::Blob(blob) = object {
            _ = self.blobs.store.set_payment(&blob);
            self.blobs.fetcher.publish(*blob, io.now());
        } else {
            self.step(io, |gossip, cx| gossip.publish(object, cx));
        }
        self.drain(io);
    }

    fn connected(&mut self, peer: ConnectionId, outbound: bool, rtt: Duration, io: &mut Io<'_>) {
        let remote = io.remote(peer);
        self.dialling.retain(|&other| other != remote);
        if self.banned.contains(&remote) {
            return io.close(peer);
        }
        self.connected_at.get_or_insert(io.elapsed());
        self.peers.push((peer, remote, outbound));
        if self.behaviour != Behaviour::Eager {
            let features = self.behaviour.features() & self.mempool.world.borrow().behaviours[remote].features();
            let node = Hash::of(&remote.to_be_bytes());
            self.blobs.fetcher.handle_connected(peer, features, io.now());
            self.scores.handle_connected(peer, NodeId(node.0), io.now());
            self.step(io, |gossip, cx| gossip.handle_connected(peer, features, outbound, cx));
            self.gossip.handle_rtt(peer, rtt);
        }
    }

    fn received(&mut self, peer: ConnectionId, message: Message, io: &mut Io<'_>) {
        match message {
            Message::Gossip { object, .. } if self.behaviour == Behaviour::Eager => {
                if self.mempool.get(object.id()).is_none() {
                    self.eager.receive(peer, object);
                }
            }
            // The catalogue's copy spares the simulator hashing the transaction again.
            Message::Keyless { tx, hint } if self.gossip.sender_key(tx.fields.from).is_some() => {
                let object = self.mempool.world.borrow().catalogue.get(tx.hash).expect("only valid ones are relayed");
                self.received(peer, Message::Gossip { object, hint }, io);
            }
            Message::GetData { kind: Kind::BLOB, hashes, want } => {
                for answer in hashes.into_iter().filter_map(|hash| self.behaviour.censor(self.blobs.answer(hash, want)))
                {
                    let length = answer.encode().frame_len();
                    io.send_as(peer, answer, Lane::Bulk, length);
                }
            }
            Message::Chunks(_)
            | Message::Data { kind: Kind::BLOB, .. }
            | Message::NotFound { kind: Kind::BLOB, .. } => {
                self.on_blob_message(peer, message, io);
            }
            Message::GetData { kind, hashes, .. } => {
                self.gossip.handle_tx_request(peer, hashes[0], io.now());
                let items: Vec<_> = hashes.iter().filter_map(|&id| self.mempool.get(id)).map(Item::Object).collect();
                let hashes: Vec<_> = hashes.into_iter().filter(|&id| self.mempool.get(id).is_none()).collect();
                items.into_iter().for_each(|item| self.send(peer, Message::Data { kind, items: vec![item] }, io));
                if !hashes.is_empty() {
                    self.send(peer, Message::NotFound { kind, hashes }, io);
                }
            }
            Message::Data { kind: Kind::BLOCK, items } => {
                if let Some(Item::Object(block)) = items.into_iter().next() {
                    self.import(block, io);
                }
            }
            message => self.step(io, |gossip, cx| gossip.handle_message(peer, message, cx)),
        }
    }

    fn on_blob_message(&mut self, from: ConnectionId, message: Message, io: &Io<'_>) {
        let find_tx = |hash: &Hash| if let Object::Tx(tx) = self.mempool.get(*hash)? { Some(tx) } else { None };
        self.blobs.fetcher.handle_message(from, message, find_tx, io.now());
    }

    /// Stands in for the sync machine: a block is imported, and a mere name of one is asked for.
    fn delivered(&mut self, from: ConnectionId, message: Message, io: &mut Io<'_>) {
        let hash = match message {
            Message::NewBlock(block) => return self.import(Object::Block(block), io),
            Message::Gossip { object: Object::Blob(_), .. } => return self.on_blob_message(from, message, io),
            Message::NewHead(header) => header.hash(),
            Message::Inv { hashes, .. } => hashes[0],
            _ => return,
        };
        if !self.blocks.contains(&Some(hash)) && self.mempool.get(hash).is_none() {
            self.blocks[0] = Some(hash);
            self.send(from, Message::GetData { kind: Kind::BLOCK, hashes: vec![hash], want: Want::ALL }, io);
        }
    }

    fn import(&mut self, block: Object, io: &Io<'_>) {
        if self.blocks[1].replace(block.id()) != Some(block.id()) {
            self.check(block, io);
        }
    }

    fn check(&mut self, object: Object, io: &Io<'_>) {
        let time = match object {
            Object::Block(_) => IMPORT_TIME,
            Object::Tx(_) => CHECK_TIME + BYTE_TIME * object.size() as u32,
            _ => BYTE_TIME * object.size() as u32,
        };
        let start = self.checks.back().map_or(io.now(), |(done, _)| *done);
        self.checks.push_back((start + time, object));
    }

    fn checked(&mut self, object: Object, io: &Io<'_>) {
        let verdict = self.mempool.admit(object.id(), io.elapsed());
        if let Object::Tx(tx) = &object
            && let Some(payment) = Payment::of(tx)
        {
            self.blobs.fetcher.handle_paid(payment, false, io.now());
        }
        match object {
            _ if self.behaviour == Behaviour::Eager => self.eager.relay(object),
            Object::Block(_) if verdict == Verdict::Accept => self.step(io, |gossip, cx| gossip.publish(object, cx)),
            Object::Block(_) => {}
            _ => self.step(io, |gossip, cx| gossip.handle_verdict(object.topic(), object.id(), verdict, cx)),
        }
    }

    fn send(&self, peer: ConnectionId, message: Message, io: &mut Io<'_>) {
        if let Some(message) = self.behaviour.censor(message) {
            io.send(peer, message);
        }
    }

    /// The next action of gossip, which those of the blob fetcher can lead to.
    fn next_action(&mut self, io: &Io<'_>) -> Option<Action> {
        loop {
            if let Some(action) = self.gossip.poll_action().or_else(|| self.eager.actions.pop_front()) {
                return Some(action);
            }
            match self.blobs.fetcher.poll_action()? {
                BlobAction::Send(peer, message) => return Some(Action::Send(peer, message)),
                BlobAction::Announce(blob) => {
                    self.mempool.admit(blob.info.commitment, io.elapsed());
                    self.step(io, |gossip, cx| gossip.publish(Object::Blob(Box::new(blob)), cx));
                }
                BlobAction::Penalize(peer, points, reason) => {
                    self.scores.penalize(peer, points.into(), reason, io.now());
                }
                BlobAction::Delivered(_) | BlobAction::Finished(..) => {}
            }
        }
    }

    fn drain(&mut self, io: &mut Io<'_>) {
        while let Some(action) = self.next_action(io) {
            match action {
                Action::Send(peer, message) => self.send(peer, message, io),
                Action::Broadcast(peers, message) => {
                    let Some(message) = self.behaviour.censor(message) else { continue };
                    let encoded = message.encode();
                    for peer in peers {
                        io.send_as(peer, message.clone(), encoded.lane, encoded.frame_len());
                    }
                }
                Action::Validate { object, .. } => self.check(object, io),
                Action::Deliver { from, message } => self.delivered(from, message, io),
                Action::Close(peer, _) => io.close(peer),
            }
        }
        while let Some(ban) = self.scores.poll_ban() {
            self.banned.push(io.remote(ban.connection));
            io.close(ban.connection);
        }
    }
}

impl Node for Relay {
    fn handle(&mut self, event: Event, io: &mut Io<'_>) {
        match event {
            Event::Connected { peer, outbound, rtt } => self.connected(peer, outbound, rtt, io),
            Event::DialFailed(remote) => self.dialling.retain(|&other| other != remote),
            Event::Message(peer, message) => self.received(peer, message, io),
            Event::Disconnected(peer) => {
                self.peers.retain(|&(other, ..)| other != peer);
                self.scores.handle_disconnected(peer, io.now());
                self.gossip.handle_disconnected(peer, io.now());
                self.blobs.fetcher.handle_disconnected(peer, io.now());
            }
            Event::Timeout => {
                while let Some((_, object)) = self.checks.pop_front_if(|(done, _)| *done <= io.now()) {
                    self.checked(object, io);
                    self.drain(io);
                }
                if self.gossip.poll_timeout().is_some_and(|at| at <= io.now()) {
                    self.step(io, Gossip::handle_timeout);
                }
                self.blobs.fetcher.handle_timeout(io.now());
            }
        }
        self.drain(io);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let checked = self.checks.front().map(|(done, _)| *done);
        [checked, self.gossip.poll_timeout(), self.blobs.fetcher.poll_timeout()].into_iter().flatten().min()
    }
}
