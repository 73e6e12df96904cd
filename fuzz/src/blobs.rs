//! The blob fetcher and its store, among peers that offer, answer, lie and stall in any order.
//!
//! What is reported as fetched reads back as the true bytes. Whatever came before, one honest peer then delivers a
//! blob that the user asks for, and the timer comes to rest.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use animesh_chain::blobs::{BlobStore, Payment, manifest_of};
use animesh_sync::blobs::{BlobAction, BlobFetcher};
use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::*;

use crate::check::arrives;
use crate::input::Input;
pub use crate::samples::noise as seeds;
use crate::samples::tx;

struct Blob {
    data: Vec<u8>,
    manifest: BlobManifest,
    chunks: Vec<BlobChunk>,
    payment: Tx,
}

/// The last three have a chunk in common.
static BLOBS: LazyLock<[Blob; 5]> = LazyLock::new(|| {
    [1, 900, BLOB_CHUNK, BLOB_CHUNK + 1, 2 * BLOB_CHUNK + 7].map(|size| {
        let data = vec![7; size];
        let (manifest, chunks) = (manifest_of(&data, 0).unwrap(), data.chunks(BLOB_CHUNK));
        let fields =
            TxFields { to: None, value: Amount::ZERO, payload: cbor::encode(&manifest.info).into(), ..*tx(0, 0) };
        let (chunks, payment) = (
            chunks.map(|it| BlobChunk::new(it.to_vec().into())).collect(),
            Tx::new(fields, SigAlg::ML_DSA_65, &[], &[]),
        );
        Blob { data, manifest, chunks, payment }
    })
});

struct World {
    fetcher: BlobFetcher,
    store: Arc<BlobStore>,
    is_cramped: bool,
    now: Instant,
    /// What each connected peer has been asked for, and whether that is a chunk.
    requests: BTreeMap<ConnectionId, VecDeque<(Hash, bool)>>,
    connections: u64,
    finished: Vec<(Hash, bool)>,
}

pub fn run(input: &mut Input) {
    let is_cramped = input.flag();
    let store = Arc::new(BlobStore::in_memory(if is_cramped { 600 << 10 } else { 8 << 20 }));
    let (fetcher, now) = (BlobFetcher::new(store.clone(), 0), Instant::now());
    let mut world =
        World { fetcher, store, is_cramped, now, requests: BTreeMap::new(), connections: 0, finished: Vec::new() };
    let goal = BLOBS[input.below(4)].manifest.info.commitment;
    world.connect();
    for _ in 0..200 {
        if !input.is_empty() {
            world.step(input);
            world.act();
        }
    }
    world.requests.clone().into_keys().for_each(|peer| world.disconnect(peer));
    // Room is made, since what the user has asked for is never pushed out.
    BLOBS[2..]
        .iter()
        .map(|blob| blob.manifest.info.commitment)
        .filter(|&id| id != goal)
        .for_each(|id| _ = world.store.remove(&id));
    let honest = world.connect();
    world.finished.clear();
    world.fetcher.want(goal, world.now);
    world.act();
    for _ in 0..100 {
        match world.fetcher.poll_timeout() {
            _ if !world.requests[&honest].is_empty() => world.answer(honest, &mut Input(&[])),
            Some(wake) => world.wait(wake.saturating_duration_since(world.now)),
            None => {
                return assert!(world.finished.contains(&(goal, true)), "the blob has not come: {:?}", world.finished);
            }
        }
        world.act();
    }
    panic!("the fetcher never comes to rest");
}

impl World {
    fn step(&mut self, input: &mut Input) {
        let (event, blob, now) = (input.below(20), &BLOBS[input.pick(&[0, 0, 1, 1, 2, 3, 4])], self.now);
        let peer = self.requests.keys().nth(input.below(self.requests.len())).copied().unwrap_or(ConnectionId(0));
        let (info, payment) = (blob.manifest.info, Payment::of(&blob.payment).unwrap());
        match event {
            0 => _ = self.connect(),
            1 => self.disconnect(peer),
            2 => self.fetcher.want(info.commitment, now),
            3 => self.fetcher.handle_paid(payment, input.flag(), now),
            4 => self.fetcher.handle_malformed(peer, now),
            5 => self.say(peer, Message::Inv { kind: Kind::BLOB, hashes: vec![info.commitment] }),
            6 | 7 => {
                let claim = BlobAnnouncement { info: lie(info, input), tx: blob.payment.hash() };
                self.say(peer, Message::Gossip { object: Object::Blob(claim.into()), hint: RelayHint::default() });
            }
            8 => self.say(peer, data(Item::BlobManifest(blob.manifest.clone().into()))),
            9 => self.say(peer, data(Item::BlobChunk(input.pick(&blob.chunks)))),
            10 => self.wait(input.pause()),
            16..=18 => {
                let manifest = BlobManifest { info: lie(info, input), ..blob.manifest.clone() };
                let (mut held, manifest) = (ChunkSet::default(), Some(manifest).filter(|_| event < 18));
                held.extend(input.list(3, |input| input.below(4)));
                self.say(peer, Message::Chunks(BlobProgress { commitment: info.commitment, held, manifest }.into()));
            }
            19 => self.fetcher.publish(payment.blob, now),
            _ => self.answer(peer, input),
        }
    }

    fn answer(&mut self, peer: ConnectionId, input: &mut Input) {
        let Some((hash, is_chunk)) = self.requests.get_mut(&peer).and_then(VecDeque::pop_front) else { return };
        let item = match is_chunk {
            true => {
                BLOBS.iter().flat_map(|blob| &blob.chunks).find(|it| it.leaf() == hash).cloned().map(Item::BlobChunk)
            }
            false => {
                BLOBS.iter().find(|blob| blob.manifest.info.commitment == hash).map(|Blob { manifest, .. }| {
                    Item::BlobManifest(BlobManifest { info: lie(manifest.info, input), ..manifest.clone() }.into())
                })
            }
        };
        match (input.below(8), item) {
            (1, _) => {}
            (2, _) | (_, None) => self.say(peer, Message::NotFound { kind: Kind::BLOB, hashes: vec![hash] }),
            (_, Some(item)) => self.say(peer, data(item)),
        }
    }

    fn connect(&mut self) -> ConnectionId {
        self.connections += 1;
        self.requests.insert(ConnectionId(self.connections), VecDeque::new());
        self.fetcher.handle_connected(ConnectionId(self.connections), Features::PARTIAL_BLOBS, self.now);
        self.act();
        ConnectionId(self.connections)
    }

    fn disconnect(&mut self, peer: ConnectionId) {
        self.requests.remove(&peer);
        self.fetcher.handle_disconnected(peer, self.now);
        self.act();
    }

    fn say(&mut self, peer: ConnectionId, message: Message) {
        let find_tx = |hash: &Hash| BLOBS.iter().map(|blob| blob.payment.clone()).find(|tx| tx.hash() == *hash);
        self.fetcher.handle_message(peer, message, find_tx, self.now);
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(wake) = self.fetcher.poll_timeout().filter(|&wake| wake <= end) {
            self.now = self.now.max(wake);
            self.fetcher.handle_timeout(self.now);
            assert!(self.fetcher.poll_timeout().is_none_or(|wake| wake > self.now), "the timer would spin");
        }
        self.now = end;
    }

    fn act(&mut self) {
        while let Some(action) = self.fetcher.poll_action() {
            match action {
                BlobAction::Send(_, progress @ Message::Chunks(_)) => _ = arrives(&progress, Features::NONE),
                BlobAction::Send(peer, request) => {
                    let Message::GetData { hashes, want, .. } = arrives(&request, Features::NONE) else {
                        panic!("{request:?} is no request")
                    };
                    self.requests
                        .get_mut(&peer)
                        .expect("a peer that has left is asked")
                        .extend(hashes.into_iter().map(|hash| (hash, want.body)));
                }
                BlobAction::Finished(id, outcome) => {
                    let blob = BLOBS.iter().find(|blob| blob.manifest.info.commitment == id).unwrap();
                    // In a store with room for two blobs, a third may push one out as soon as it is whole.
                    let is_true = self.store.read(&id).map_or(self.is_cramped, |data| data == blob.data);
                    assert!(outcome.is_err() || is_true, "the bytes are changed or lost");
                    self.finished.push((id, outcome.is_ok()));
                }
                BlobAction::Announce(it) => {
                    assert!(BLOBS.iter().any(|blob| blob.manifest.info == it.info), "a lie is passed on")
                }
                BlobAction::Delivered(_) | BlobAction::Penalize(..) => {}
            }
        }
    }
}

fn data(item: Item) -> Message {
    Message::Data { kind: Kind::BLOB, items: vec![item] }
}

/// The leaves prove neither the namespace nor the size of the last chunk.
fn lie(info: BlobInfo, input: &mut Input) -> BlobInfo {
    match input.below(8) {
        1 => BlobInfo { ns: 1, ..info },
        2 => BlobInfo { size: (info.chunks() * BLOB_CHUNK) as u64 - u64::from(input.byte()), ..info },
        _ => info,
    }
}
