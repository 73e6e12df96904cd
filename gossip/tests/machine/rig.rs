//! The machine with a pool, and ways to see what it did.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_gossip::{Action, Config, Gossip, Host, PeerReport, Pressure, Verdict};
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::{
    Address, Amount, Block, ConnectionId, Features, Hash, Header, HeaderFields, Height, Item, Kind, Lane, Message,
    NodeId, Object, RelayHint, Share, SigAlg, Topic, Tx, TxFields, merkle_root,
};

pub const TXS: Topic = Topic::TXS;

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn tx_of(nonce: u64, payload_len: usize) -> Object {
    let (from, fee, value, payload) = (Address::ZERO, Amount::ANM, Amount::ANM, vec![0; payload_len].into());
    let fields = TxFields { chain_id: 1, from, to: Some(from), nonce, gas: 21_000, fee, value, payload };
    Object::Tx(Tx::new(fields, SigAlg::ML_DSA_65, &[0; 1952], &[0; 3309]))
}

pub fn tx(nonce: u64) -> Object {
    tx_of(nonce, 0)
}

pub fn share(number: u64) -> Object {
    Object::Share(Share::new(0, &[0; 300], &number.to_be_bytes()))
}

pub fn block(height: u64, txids: Vec<Hash>) -> Block {
    let zero = Hash::default();
    let header = Header::new(HeaderFields {
        parent: zero,
        height: Height(height),
        da_root: zero,
        proofs_root: zero,
        tx_root: merkle_root(&txids),
        theta_micro: 0,
        mix_seed: zero,
        timestamp: 0,
        coinbase: Address::ZERO,
        nonce: 0,
    });
    Block::new(header, txids, Vec::new()).unwrap()
}

pub fn gossip(object: &Object) -> Message {
    Message::Gossip { object: object.clone(), hint: RelayHint::default() }
}

pub fn data(object: &Object) -> Message {
    Message::Data { kind: Kind::TX, items: vec![Item::Object(object.clone())] }
}

pub fn inv(object: &Object) -> Message {
    Message::Inv { kind: Kind::TX, hashes: vec![object.id()] }
}

/// An update on `txs` whose list `pick` has these ids.
pub fn update(pick: fn(&mut Update) -> &mut Vec<ShortId>, ids: impl IntoIterator<Item = Hash>) -> Message {
    let mut update = Update::new(TXS);
    pick(&mut update).extend(ids.into_iter().map(ShortId::from));
    Message::Mesh(Mesh::Update(Box::new(update)))
}

pub fn have(object: &Object) -> Message {
    update(|update| &mut update.have, [object.id()])
}

/// Ids of objects that do not exist.
pub fn ghosts(numbers: std::ops::Range<u64>) -> Vec<Hash> {
    numbers.map(|number| Hash::of(&number.to_be_bytes())).collect()
}

#[derive(Default)]
pub struct Node {
    pub pool: BTreeMap<Hash, Object>,
    /// What each peer's topic lanes hold.
    pub queued: BTreeMap<ConnectionId, usize>,
}

impl Host for Node {
    fn get(&self, _: Topic, id: Hash) -> Option<Object> {
        self.pool.get(&id).cloned()
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        self.pool.values().filter(|object| object.topic() == topic).map(Object::id).collect()
    }

    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        self.queued.get(&peer).copied().filter(|_| lane == Lane::Topic(TXS)).unwrap_or(0)
    }
}

/// What one peer has been sent.
#[derive(Debug, Default)]
pub struct Heard {
    pub messages: Vec<Message>,
    pub objects: Vec<Hash>,
    pub announced: Vec<ShortId>,
    pub asked: Vec<ShortId>,
    /// On `txs`.
    pub credits: u32,
}

pub struct Rig {
    pub gossip: Gossip,
    pub node: Node,
    pub now: Instant,
    /// The round trip of the peers that connect from now on.
    pub rtt: Duration,
    pub checking: Vec<Object>,
    /// Deliveries, closes and bans.
    pub others: Vec<Action>,
    sent: BTreeMap<ConnectionId, Vec<Message>>,
    peers: u64,
}

impl Rig {
    pub fn new() -> Self {
        let (now, (node, checking, others, sent)) = (Instant::now(), Default::default());
        Self {
            gossip: Gossip::new(Config::default(), 1, now),
            node,
            now,
            rtt: ms(40),
            checking,
            others,
            sent,
            peers: 0,
        }
    }

    pub fn drain(&mut self) {
        while let Some(action) = self.gossip.poll_action() {
            match action {
                Action::Send(peer, message) => self.sent.entry(peer).or_default().push(message),
                Action::Broadcast(peers, message) => {
                    peers.into_iter().for_each(|peer| self.sent.entry(peer).or_default().push(message.clone()));
                }
                Action::Validate { object, .. } => self.checking.push(object),
                other => self.others.push(other),
            }
        }
    }

    /// Connects node `name`, which subscribes to nothing yet.
    pub fn connect(&mut self, name: u64, features: Features, outbound: bool) -> ConnectionId {
        self.peers += 1;
        let peer = ConnectionId(self.peers);
        self.gossip.handle_connected(peer, NodeId(Hash::of(&name.to_be_bytes()).0), features, outbound, self.now);
        self.gossip.handle_rtt(peer, self.rtt);
        self.drain();
        peer
    }

    pub fn subscriber(&mut self, features: Features, outbound: bool) -> ConnectionId {
        let peer = self.connect(1_000_000 + self.peers, features, outbound);
        self.say(peer, Message::Subscribe(Topic::ALL.to_vec()));
        peer
    }

    /// A subscriber without feature bit 17.
    pub fn plain(&mut self) -> ConnectionId {
        self.subscriber(Features::NONE, false)
    }

    /// A subscriber with feature bit 17, which dialled us.
    pub fn meshed(&mut self) -> ConnectionId {
        self.subscriber(Features::MESH, false)
    }

    pub fn disconnect(&mut self, peer: ConnectionId) {
        self.gossip.handle_disconnected(peer, &self.node, self.now);
        self.drain();
    }

    pub fn say(&mut self, peer: ConnectionId, message: Message) {
        self.gossip.handle_message(peer, message, &self.node, self.now);
        self.drain();
    }

    pub fn publish(&mut self, object: &Object) {
        self.node.pool.insert(object.id(), object.clone());
        self.gossip.publish(object.clone(), &self.node, self.now);
        self.drain();
    }

    pub fn press(&mut self, pressure: Pressure) {
        self.gossip.set_pressure(TXS, pressure, &self.node, self.now);
        self.drain();
    }

    /// Gives every object that is being checked this verdict, and says how many there were.
    pub fn judge(&mut self, verdict: Verdict) -> usize {
        let objects = std::mem::take(&mut self.checking);
        for object in &objects {
            if verdict == Verdict::Accept {
                self.node.pool.insert(object.id(), object.clone());
            }
            self.gossip.handle_verdict(object.topic(), object.id(), verdict, &self.node, self.now);
        }
        self.drain();
        objects.len()
    }

    /// Lets time pass, and says how often the machine woke.
    pub fn wait(&mut self, time: Duration) -> usize {
        let (end, mut wakes) = (self.now + time, 0);
        while let Some(at) = self.gossip.poll_timeout().filter(|&at| at <= end) {
            self.now = self.now.max(at);
            self.gossip.handle_timeout(&self.node, self.now);
            self.drain();
            wakes += 1;
        }
        self.now = end;
        wakes
    }

    /// What a peer has been sent since it was last asked.
    pub fn heard(&mut self, peer: ConnectionId) -> Heard {
        let mut heard = Heard { messages: self.sent.remove(&peer).unwrap_or_default(), ..Heard::default() };
        for message in &heard.messages {
            match message {
                Message::Gossip { object, .. } => heard.objects.push(object.id()),
                Message::Inv { hashes, .. } => heard.announced.extend(hashes.iter().map(|&id| ShortId::from(id))),
                Message::GetData { hashes, .. } => heard.asked.extend(hashes.iter().map(|&id| ShortId::from(id))),
                Message::Credits { topic: TXS, credits } => heard.credits += credits,
                Message::Mesh(Mesh::Update(update)) => {
                    heard.announced.extend(&update.have);
                    heard.asked.extend(&update.want);
                    heard.credits += if update.topic == TXS { update.credits } else { 0 };
                }
                _ => {}
            }
        }
        heard
    }

    pub fn report(&self, peer: ConnectionId) -> PeerReport {
        self.gossip.report(peer, self.now).expect("the peer is connected")
    }

    pub fn in_mesh(&self, peers: &[ConnectionId]) -> Vec<ConnectionId> {
        peers.iter().copied().filter(|&peer| self.report(peer).mesh.contains(&TXS)).collect()
    }

    pub fn is_banned(&self, peer: ConnectionId) -> bool {
        self.others.contains(&Action::Ban(peer, Duration::from_secs(3600)))
    }
}
