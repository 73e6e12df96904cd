//! The machine with a mempool, and ways to see what it did.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use animesh_gossip::{Action, Ban, Config, Context, Gossip, Host, Pressure, Scores, Standing, Verdict};
use animesh_wire::mesh::{Mesh, ShortId, Update};
use animesh_wire::{
    Address, Amount, Block, ConnectionId, Features, Hash, Header, HeaderFields, Height, Item, Kind, Lane, Message,
    NodeId, Object, RelayHint, Share, SigAlg, Topic, TopicSpec, Tx, TxFields, merkle_root,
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
pub fn unknown_ids(numbers: std::ops::Range<u64>) -> Vec<Hash> {
    numbers.map(|number| Hash::of(&number.to_be_bytes())).collect()
}

#[derive(Default)]
pub struct Node {
    pub mempool: BTreeMap<Hash, Object>,
    /// What each peer's topic lanes hold.
    pub queued: BTreeMap<ConnectionId, usize>,
}

impl Host for Node {
    fn get(&self, _: Topic, id: Hash) -> Option<Object> {
        self.mempool.get(&id).cloned()
    }

    fn pending(&self, topic: Topic) -> Vec<Hash> {
        self.mempool.values().filter(|object| object.topic() == topic).map(Object::id).collect()
    }

    fn queued_bytes(&self, peer: ConnectionId, lane: Lane) -> usize {
        self.queued.get(&peer).copied().filter(|_| lane == Lane::Topic(TXS)).unwrap_or(0)
    }
}

/// What one peer has been sent.
#[derive(Debug, Default)]
pub struct Sent {
    pub messages: Vec<Message>,
    pub objects: Vec<Hash>,
    pub announced: Vec<ShortId>,
    pub asked: Vec<ShortId>,
    /// On `txs`.
    pub credits: u32,
}

#[derive(Debug)]
pub struct Report {
    pub score: f64,
    pub standing: Standing,
}

pub struct Rig {
    pub gossip: Gossip,
    pub scores: Scores,
    pub node: Node,
    pub now: Instant,
    /// The round trip of the peers that connect from now on.
    pub rtt: Duration,
    pub validating: Vec<Object>,
    bans: Vec<Ban>,
    /// Deliveries and closes.
    pub others: Vec<Action>,
    sent: BTreeMap<ConnectionId, Vec<Message>>,
    peers: u64,
}

impl Rig {
    pub fn new() -> Self {
        Self::with_topics(&TopicSpec::CHAIN)
    }

    pub fn with_topics(topics: &[TopicSpec]) -> Self {
        let (now, (node, validating, others, sent)) = (Instant::now(), Default::default());
        Self {
            gossip: Gossip::new(Config { topics: topics.to_vec() }, 1, now),
            scores: Scores::new(1),
            bans: Vec::new(),
            node,
            now,
            rtt: ms(40),
            validating,
            others,
            sent,
            peers: 0,
        }
    }

    /// Gives the machine an event, and records what it does.
    pub fn step(&mut self, event: impl FnOnce(&mut Gossip, &mut Context)) {
        event(&mut self.gossip, &mut Context { host: &self.node, scores: &mut self.scores, now: self.now });
        self.bans.extend(self.scores.poll_ban());
        while let Some(action) = self.gossip.poll_action() {
            match action {
                Action::Send(peer, message) => self.sent.entry(peer).or_default().push(message),
                Action::Broadcast(peers, message) => {
                    peers.into_iter().for_each(|peer| self.sent.entry(peer).or_default().push(message.clone()));
                }
                Action::Validate { object, .. } => self.validating.push(object),
                other => self.others.push(other),
            }
        }
    }

    /// Connects node `name`, which subscribes to nothing yet.
    pub fn connect(&mut self, name: u64, features: Features, outbound: bool) -> ConnectionId {
        self.peers += 1;
        let peer = ConnectionId(self.peers);
        let node = NodeId(Hash::of(&name.to_be_bytes()).0);
        self.scores.handle_connected(peer, node, self.now);
        self.step(|gossip, cx| gossip.handle_connected(peer, features, outbound, cx));
        self.gossip.handle_rtt(peer, self.rtt);
        peer
    }

    pub fn subscriber(&mut self, features: Features, outbound: bool) -> ConnectionId {
        let peer = self.connect(1_000_000 + self.peers, features, outbound);
        self.receive(peer, Message::Subscribe(Topic::ALL.to_vec()));
        peer
    }

    /// A subscriber without the mesh feature.
    pub fn plain(&mut self) -> ConnectionId {
        self.subscriber(Features::NONE, false)
    }

    /// A subscriber with the mesh feature, which dialled us.
    pub fn meshed(&mut self) -> ConnectionId {
        self.subscriber(Features::MESH, false)
    }

    pub fn disconnect(&mut self, peer: ConnectionId) {
        self.scores.handle_disconnected(peer, self.now);
        self.step(|gossip, cx| gossip.handle_disconnected(peer, cx.now));
    }

    /// Reports a peer as another protocol would.
    pub fn penalize(&mut self, peer: ConnectionId, points: f64) {
        self.scores.penalize(peer, points, "a test", self.now);
        self.step(|gossip, cx| gossip.handle_penalty(peer, cx));
    }

    pub fn receive(&mut self, peer: ConnectionId, message: Message) {
        self.step(|gossip, cx| gossip.handle_message(peer, message, cx));
    }

    pub fn publish(&mut self, object: &Object) {
        self.node.mempool.insert(object.id(), object.clone());
        self.step(|gossip, cx| gossip.publish(object.clone(), cx));
    }

    pub fn set_pressure(&mut self, pressure: Pressure) {
        self.step(|gossip, cx| gossip.set_pressure(TXS, pressure, cx));
    }

    /// Gives every object that is being checked this verdict, and says how many there were.
    pub fn validate(&mut self, verdict: Verdict) -> usize {
        let objects = std::mem::take(&mut self.validating);
        for object in &objects {
            if verdict == Verdict::Accept {
                self.node.mempool.insert(object.id(), object.clone());
            }
            self.step(|gossip, cx| gossip.handle_verdict(object.topic(), object.id(), verdict, cx));
        }
        objects.len()
    }

    /// Lets time pass, and says how often the machine woke.
    pub fn wait(&mut self, time: Duration) -> usize {
        let (end, mut wakes) = (self.now + time, 0);
        while let Some(at) = self.gossip.poll_timeout().filter(|&at| at <= end) {
            self.now = self.now.max(at);
            self.step(Gossip::handle_timeout);
            wakes += 1;
        }
        self.now = end;
        wakes
    }

    /// What a peer has been sent since it was last asked.
    pub fn sent_to(&mut self, peer: ConnectionId) -> Sent {
        let mut sent = Sent { messages: self.sent.remove(&peer).unwrap_or_default(), ..Sent::default() };
        for message in &sent.messages {
            match message {
                Message::Gossip { object, .. } => sent.objects.push(object.id()),
                Message::Inv { hashes, .. } => sent.announced.extend(hashes.iter().map(|&id| ShortId::from(id))),
                Message::GetData { hashes, .. } => sent.asked.extend(hashes.iter().map(|&id| ShortId::from(id))),
                Message::Credits { topic: TXS, credits } => sent.credits += credits,
                Message::Mesh(Mesh::Update(update)) => {
                    sent.announced.extend(&update.have);
                    sent.asked.extend(&update.want);
                    sent.credits += if update.topic == TXS { update.credits } else { 0 };
                }
                _ => {}
            }
        }
        sent
    }

    pub fn report(&self, peer: ConnectionId) -> Report {
        let score = self.scores.score(peer, self.now).expect("the peer is connected");
        Report { score, standing: self.scores.standing(peer, self.now) }
    }

    pub fn in_mesh(&self, peers: &[ConnectionId]) -> Vec<ConnectionId> {
        peers.iter().copied().filter(|&peer| self.gossip.is_in_mesh(peer, TXS)).collect()
    }

    pub fn is_banned(&self, peer: ConnectionId) -> bool {
        self.bans.iter().any(|ban| (ban.connection, ban.duration) == (peer, Duration::from_secs(3600)))
    }
}
