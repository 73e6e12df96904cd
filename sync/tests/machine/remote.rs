//! A peer that serves one chain as the protocol says, unless a script changes its replies.

use std::collections::HashMap;
use std::time::Duration;

use animesh_chain::FullBlock;
use animesh_wire::limits::{MAX_BLOCKS, MAX_PAYLOAD};
use animesh_wire::{Features, Hash, Head, Header, Height, Item, Kind, Message, Object};

/// What fits in a frame.
const HEADERS_PER_FRAME: usize = 750;

/// Turns a request and the honest replies into the replies that are sent.
type Script = Box<dyn FnMut(&Message, Vec<Message>) -> Vec<Message>>;

pub struct Remote {
    /// Its best chain, genesis first.
    headers: Vec<Header>,
    heights: HashMap<Hash, usize>,
    objects: HashMap<(Kind, Hash), Object>,
    pub claim: Option<Head>,
    pub keeps_bodies: Option<u64>,
    pub features: Features,
    pub reads_heights: bool,
    pub round_trip: Duration,
    pub bytes_per_second: f64,
    script: Script,
}

impl Remote {
    pub fn new(genesis: Header, blocks: &[FullBlock]) -> Self {
        let mut remote = Self {
            headers: vec![genesis],
            heights: HashMap::from([(genesis.hash(), 0)]),
            objects: HashMap::new(),
            claim: None,
            keeps_bodies: None,
            features: Features::MESH,
            reads_heights: true,
            round_trip: Duration::from_millis(20),
            bytes_per_second: 10e6,
            script: Box::new(|_, replies| replies),
        };
        remote.adopt(blocks);
        remote
    }

    /// Makes `blocks` the end of its best chain.
    pub fn adopt(&mut self, blocks: &[FullBlock]) {
        for full in blocks {
            let height = full.header().height.0 as usize;
            for replaced in self.headers.drain(height..) {
                self.heights.remove(&replaced.hash());
            }
            self.headers.push(*full.header());
            self.heights.insert(full.hash(), height);
            let txs = full.txs.iter().map(|tx| (Kind::TX, Object::Tx(tx.tx().clone())));
            let shares = full.shares.iter().map(|share| (Kind::SHARE, Object::Share(share.clone())));
            let own = [
                (Kind::BLOCK, Object::Block(full.block.clone())),
                (Kind::HEADER, Object::Header(Box::new(*full.header()))),
            ];
            self.objects.extend(txs.chain(shares).chain(own).map(|(kind, object)| ((kind, object.id()), object)));
        }
    }

    /// A peer that knows the specification and none of our additions.
    pub fn plain(self) -> Self {
        Self { features: Features::NONE, reads_heights: false, ..self }
    }

    pub fn link(self, round_trip_ms: u64, bytes_per_second: f64) -> Self {
        Self { round_trip: Duration::from_millis(round_trip_ms), bytes_per_second, ..self }
    }

    pub fn claiming(self, height: u64) -> Self {
        Self { claim: Some(Head { height: Height(height), hash: Hash::of(b"nothing") }), ..self }
    }

    pub fn script(self, script: impl FnMut(&Message, Vec<Message>) -> Vec<Message> + 'static) -> Self {
        Self { script: Box::new(script), ..self }
    }

    /// Answers GETHEADERS and nothing else.
    pub fn headers_only(self) -> Self {
        self.script(|request, replies| if matches!(request, Message::GetHeaders { .. }) { replies } else { vec![] })
    }

    /// Says NOTFOUND for one object.
    pub fn without(mut self, kind: Kind, id: Hash) -> Self {
        self.objects.remove(&(kind, id));
        self
    }

    pub fn head(&self) -> Head {
        let tip = self.headers[self.headers.len() - 1];
        self.claim.unwrap_or(Head { height: tip.height, hash: tip.hash() })
    }

    pub fn answer(&mut self, request: &Message) -> Vec<Message> {
        let replies = match request {
            Message::GetHeaders { locators, max, .. } => vec![self.headers_after(locators, *max as usize)],
            Message::GetBlocks { hashes, .. } => self.objects(Kind::BLOCK, hashes, |objects| {
                let block = |object| if let Object::Block(block) = object { Some(block) } else { None };
                Message::Blocks(objects.into_iter().filter_map(block).collect())
            }),
            &Message::GetData { kind, ref hashes, .. } => self.objects(kind, hashes, |objects| Message::Data {
                kind,
                items: objects.into_iter().map(Item::Object).collect(),
            }),
            other => panic!("the machine sent {other:?}"),
        };
        (self.script)(request, replies)
    }

    fn headers_after(&self, locators: &[Hash], max: usize) -> Message {
        assert!(locators.len() <= 32, "{} locators", locators.len());
        let named = locators[0].0.strip_prefix(&[0xff; 24]).filter(|_| self.reads_heights);
        let named = named.map(|height| u64::from_be_bytes(height.try_into().unwrap()) as usize);
        let after = named.or_else(|| locators.iter().find_map(|hash| self.heights.get(hash).copied())).unwrap_or(0);
        Message::Headers(self.headers.iter().skip(after + 1).take(max.min(HEADERS_PER_FRAME)).copied().collect())
    }

    fn objects(&self, kind: Kind, hashes: &[Hash], pack: impl Fn(Vec<Object>) -> Message) -> Vec<Message> {
        let (mut frames, mut missing, mut bytes) = (Vec::<Vec<Object>>::new(), Vec::new(), 0);
        for &hash in hashes {
            let Some(object) = self.objects.get(&(kind, hash)) else {
                missing.push(hash);
                continue;
            };
            bytes += object.size();
            if frames.last().is_none_or(|frame| bytes > MAX_PAYLOAD || kind == Kind::BLOCK && frame.len() == MAX_BLOCKS)
            {
                frames.push(Vec::new());
                bytes = object.size();
            }
            frames.last_mut().unwrap().push(object.clone());
        }
        let not_found = (!missing.is_empty()).then_some(Message::NotFound { kind, hashes: missing });
        frames.into_iter().map(pack).chain(not_found).collect()
    }
}
