use std::time::Duration;

use animesh_chain::blobs::{manifest_of, paid_by};
use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::{Address, Amount, BlobProgress, ChunkSet, RelayHint, SigAlg, TxFields, Want, cbor};

use super::limits::{BACKOFF, MAX_OFFERS};
use super::source::LATE;
use super::*;

const ROUND_TRIP: Duration = Duration::from_millis(50);

struct Blob {
    data: Vec<u8>,
    manifest: BlobManifest,
    id: Hash,
    tx: Tx,
}

fn blob(seed: u32, size: usize) -> Blob {
    let mut data = vec![0; size];
    for (place, chunk) in (0u32..).zip(data.chunks_mut(BLOB_CHUNK)) {
        chunk[..8].copy_from_slice(&(u64::from(seed) << 32 | u64::from(place)).to_be_bytes());
    }
    let manifest = manifest_of(&data, 0).unwrap();
    Blob { data, id: manifest.info.commitment, tx: payment(manifest.info), manifest }
}

fn payment(info: BlobInfo) -> Tx {
    let (from, payload) = (Address::of_key(SigAlg::ML_DSA_65, &[]), cbor::encode(&info).into());
    let fields = TxFields { chain_id: 1, from, to: None, nonce: 0, gas: 0, fee: Amount(0), value: Amount(0), payload };
    Tx::new(fields, SigAlg::ML_DSA_65, &[], &[])
}

#[derive(Clone, Copy, PartialEq)]
enum Manner {
    Honest,
    Silent,
    /// Sends manifests, and this many chunks.
    StopsAfter(usize),
    /// Sends chunks that do not decode.
    Garbles,
    /// States a size one byte short.
    ShortSize,
}

struct Remote {
    store: BlobStore,
    manner: Manner,
    chunks_sent: usize,
}

/// A fetcher among peers that answer after one round trip, on a fake clock.
struct World {
    fetcher: BlobFetcher,
    store: Arc<BlobStore>,
    remotes: BTreeMap<ConnectionId, Remote>,
    chain: Vec<Tx>,
    now: Instant,
    round_trip: Duration,
    requests: usize,
    announced: Vec<BlobAnnouncement>,
    penalties: Vec<(ConnectionId, u32)>,
    finished: Vec<(Hash, Result<(), FetchError>, Instant)>,
}

impl World {
    fn new(budget: u64) -> Self {
        Self::around(Arc::new(BlobStore::in_memory(budget)))
    }

    fn around(store: Arc<BlobStore>) -> Self {
        let (remotes, chain, announced, penalties, finished) = Default::default();
        let (fetcher, now) = (BlobFetcher::new(store.clone(), 0), Instant::now());
        Self {
            fetcher,
            store,
            remotes,
            chain,
            now,
            round_trip: ROUND_TRIP,
            requests: 0,
            announced,
            penalties,
            finished,
        }
    }

    fn connect<'a>(&mut self, manner: Manner, holds: impl IntoIterator<Item = &'a Blob>) -> ConnectionId {
        let (peer, store) = (ConnectionId(self.remotes.len() as u64), BlobStore::in_memory(u64::MAX));
        holds.into_iter().for_each(|blob| store.put(&blob.manifest, &blob.data).unwrap());
        self.remotes.insert(peer, Remote { store, manner, chunks_sent: 0 });
        self.fetcher.handle_connected(peer, Features::BLOBS, self.now);
        peer
    }

    fn receive(&mut self, peer: ConnectionId, message: Message) {
        let find_tx = |hash: &Hash| self.chain.iter().find(|tx| tx.hash() == *hash).cloned();
        self.fetcher.handle_message(peer, message, find_tx, self.now);
    }

    fn announce(&mut self, peer: ConnectionId, claim: BlobAnnouncement) {
        self.receive(peer, Message::Gossip { object: Object::Blob(Box::new(claim)), hint: RelayHint::default() });
    }

    fn offer_chunks(&mut self, peer: ConnectionId, manifest: &BlobManifest, positions: std::ops::Range<usize>) {
        let (commitment, mut held) = (manifest.info.commitment, ChunkSet::default());
        held.extend(positions);
        self.receive(
            peer,
            Message::Chunks(Box::new(BlobProgress { commitment, held, manifest: Some(manifest.clone()) })),
        );
    }

    fn announce_paid(&mut self, peer: ConnectionId, tx: &Tx) {
        self.chain.push(tx.clone());
        self.announce(peer, paid_by(tx).unwrap());
    }

    /// Runs until nothing more will happen.
    fn settle(&mut self) {
        self.run_until(|_| false);
    }

    fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        for _ in 0..10_000 {
            let mut requests = Vec::new();
            while let Some(action) = self.fetcher.poll_action() {
                match action {
                    BlobAction::Send(peer, Message::GetData { hashes, want, .. }) => {
                        requests.extend(hashes.into_iter().map(|hash| (peer, hash, want)));
                    }
                    BlobAction::Send(_, other) => panic!("sent {other:?}"),
                    BlobAction::Announce(announcement) => self.announced.push(announcement),
                    BlobAction::Penalize(peer, points, _) => self.penalties.push((peer, points)),
                    BlobAction::Delivered(_) => {}
                    BlobAction::Finished(id, result) => self.finished.push((id, result, self.now)),
                }
            }
            self.now = match self.fetcher.poll_timeout() {
                _ if is_done(self) => return,
                _ if !requests.is_empty() => self.now + self.round_trip,
                Some(at) => at.max(self.now),
                None => return,
            };
            requests.into_iter().for_each(|(peer, hash, want)| self.answer(peer, hash, want));
            self.fetcher.handle_timeout(self.now);
        }
        panic!("the fetcher never comes to rest");
    }

    fn answer(&mut self, peer: ConnectionId, hash: Hash, want: Want) {
        self.requests += 1;
        let remote = self.remotes.get_mut(&peer).unwrap();
        let item = match (remote.manner, want.body) {
            (Manner::Silent, _) => return,
            (Manner::StopsAfter(count), true) if remote.chunks_sent >= count => return,
            (Manner::Garbles, true) => return self.fetcher.handle_malformed(peer, self.now),
            (_, true) => remote.store.chunk(&hash).unwrap().map(Item::BlobChunk).inspect(|_| remote.chunks_sent += 1),
            (manner, false) => remote.store.manifest(&hash).map(|mut manifest| {
                manifest.info.size -= u64::from(manner == Manner::ShortSize);
                Item::BlobManifest(Box::new(manifest))
            }),
        };
        let not_found = Message::NotFound { kind: Kind::BLOB, hashes: vec![hash] };
        self.receive(peer, item.map_or(not_found, |item| Message::Data { kind: Kind::BLOB, items: vec![item] }));
    }

    #[track_caller]
    fn arrival(&self, blob: &Blob) -> Instant {
        assert!(self.store.read(&blob.id).unwrap() == blob.data);
        self.finished.iter().find(|(id, result, _)| *id == blob.id && result.is_ok()).unwrap().2
    }
}

#[test]
fn holders_share_the_work_no_chunk_comes_twice_and_we_announce_in_turn() {
    let (mut world, blob) = (World::new(u64::MAX), blob(1, 30 * BLOB_CHUNK));
    for _ in 0..3 {
        let peer = world.connect(Manner::Honest, [&blob]);
        world.announce_paid(peer, &blob.tx);
    }
    let start = world.now;
    world.settle();
    assert!(world.arrival(&blob) <= start + 4 * ROUND_TRIP);
    let sent: Vec<_> = world.remotes.values().map(|remote| remote.chunks_sent).collect();
    assert!(sent.iter().sum::<usize>() == 30 && sent.iter().all(|&count| count >= 6), "{sent:?}");
    assert_eq!((world.announced, world.penalties), (vec![paid_by(&blob.tx).unwrap()], vec![]));
}

#[test]
fn nothing_is_asked_for_until_the_payment_arrives() {
    let (mut world, blobs) = (World::new(u64::MAX), [blob(1, 100), blob(2, 100)]);
    let peer = world.connect(Manner::Honest, &blobs);
    world.announce(peer, paid_by(&blobs[0].tx).unwrap());
    world.receive(peer, Message::Inv { kind: Kind::BLOB, hashes: vec![blobs[1].id] });
    world.settle();
    assert_eq!(world.requests, 0);
    for blob in &blobs {
        world.fetcher.handle_paid(Payment::of(&blob.tx).unwrap(), false, world.now);
        world.settle();
        world.arrival(blob);
    }
    assert_eq!(world.announced.len(), 2);
}

#[test]
fn a_transaction_pays_only_for_its_own_blob_and_size() {
    let (mut world, paid, other) = (World::new(u64::MAX), blob(1, 100), blob(2, 100));
    let peer = world.connect(Manner::Honest, [&paid, &other]);
    world.chain.push(paid.tx.clone());
    world.announce(peer, BlobAnnouncement { info: other.manifest.info, tx: paid.tx.hash() });
    world.announce_paid(peer, &payment(BlobInfo { size: 1, ..other.manifest.info }));
    world.settle();
    assert_eq!((world.store.list(), world.penalties), (vec![], vec![(peer, INVALID_PENALTY)]));
}

#[test]
fn bad_holders_cost_about_a_second_and_the_honest_one_is_not_blamed() {
    for manner in [Manner::Silent, Manner::StopsAfter(0), Manner::StopsAfter(3), Manner::Garbles, Manner::ShortSize] {
        let (mut world, blob) = (World::new(u64::MAX), blob(1, 12 * BLOB_CHUNK));
        let short = payment(BlobInfo { size: blob.manifest.info.size - 1, ..blob.manifest.info });
        for _ in 0..2 {
            let bad = world.connect(manner, [&blob]);
            world.announce_paid(bad, if manner == Manner::ShortSize { &short } else { &blob.tx });
        }
        let (honest, start) = (world.connect(Manner::Honest, [&blob]), world.now);
        world.announce_paid(honest, &blob.tx);
        world.settle();
        assert!(world.arrival(&blob) <= start + LATE + 8 * ROUND_TRIP);
        assert!(world.penalties.iter().all(|(peer, _)| *peer != honest));
        assert_eq!(world.penalties.len(), if manner == Manner::Garbles { 0 } else { 2 });
        assert_eq!(world.announced, [paid_by(&blob.tx).unwrap()]);
    }
}

#[test]
fn a_lone_holder_that_stalls_is_tried_three_times_and_its_chunks_are_kept_for_the_next() {
    let (mut world, blob) = (World::new(u64::MAX), blob(1, 8 * BLOB_CHUNK));
    let (peer, start) = (world.connect(Manner::StopsAfter(5), [&blob]), world.now);
    world.announce_paid(peer, &blob.tx);
    world.settle();
    assert_eq!(world.penalties, [(peer, STALL_PENALTY); 3]);
    assert!(world.now >= start + 3 * STALL + 2 * BACKOFF);

    // A new fetcher knows of no payment and hears no announcement, as after a backoffart.
    let mut world = World::around(world.store);
    let peer = world.connect(Manner::Honest, [&blob]);
    world.settle();
    world.arrival(&blob);
    assert_eq!((world.remotes[&peer].chunks_sent, world.announced.len()), (3, 1));
}

#[test]
fn the_user_gets_an_unannounced_blob_or_hears_that_nobody_has_it() {
    let (mut world, held, lost) = (World::new(u64::MAX), blob(1, BLOB_CHUNK + 8), blob(2, 100));
    (0..40).for_each(|_| _ = world.connect(Manner::Honest, []));
    world.connect(Manner::Honest, [&held]);
    [held.id, lost.id].into_iter().for_each(|id| world.fetcher.want(id, world.now));
    world.settle();
    world.arrival(&held);
    assert!(world.finished.iter().any(|done| matches!(done, (id, Err(FetchError::NotFound(_)), _) if *id == lost.id)));
    assert_eq!(world.announced, []);

    world.fetcher.handle_paid(Payment::of(&held.tx).unwrap(), true, world.now);
    world.settle();
    assert_eq!(world.announced, [paid_by(&held.tx).unwrap()]);
}

#[test]
fn a_small_store_ends_with_the_last_blobs_and_does_not_fetch_the_evicted_again() {
    let mut world = World::new(2 * BlobStore::charge(100));
    let (blobs, huge): (Vec<_>, _) = ((0..10).map(|seed| blob(seed, 100)).collect(), blob(99, BLOB_CHUNK));
    for _ in 0..2 {
        let peer = world.connect(Manner::Honest, blobs.iter().chain([&huge]));
        blobs.iter().chain([&huge]).for_each(|blob| world.announce_paid(peer, &blob.tx));
        world.settle();
        assert_eq!((world.requests, world.announced.len(), world.store.list().len()), (20, 10, 2));
    }
}

#[test]
fn a_flood_of_offers_from_a_silent_peer_holds_nobody_up() {
    let (mut world, blob) = (World::new(u64::MAX), blob(1, 100));
    let flooder = world.connect(Manner::Silent, []);
    for n in 0..2 * MAX_OFFERS {
        let info = BlobInfo { commitment: Hash::of(&n.to_be_bytes()), ns: 0, size: 1 };
        world.fetcher.handle_paid(
            Payment { blob: BlobAnnouncement { info, tx: Hash::ZERO }, payer: Address::ZERO },
            false,
            world.now,
        );
        world.receive(flooder, Message::Inv { kind: Kind::BLOB, hashes: vec![info.commitment] });
    }
    let (honest, start) = (world.connect(Manner::Honest, [&blob]), world.now);
    world.announce_paid(honest, &blob.tx);
    world.settle();
    assert_eq!(world.arrival(&blob), start + 2 * ROUND_TRIP);
    assert!(world.requests < 20, "{}", world.requests);
}

#[test]
fn one_accounts_flood_leaves_anothers_blob_for_a_day() {
    let (mut world, mut kept) = (World::new(4 * BlobStore::charge(1000)), blob(0, 1000));
    let from = Address::of_key(SigAlg::ML_DSA_65, b"another");
    kept.tx = Tx::new(TxFields { from, ..TxFields::clone(&kept.tx) }, SigAlg::ML_DSA_65, b"another", &[]);
    let flood = Vec::from_iter((1..20).map(|seed| blob(seed, 1000)));
    let peer = world.connect(Manner::Honest, flood.iter().chain([&kept]));
    for blob in [&kept].into_iter().chain(&flood[1..]) {
        world.announce_paid(peer, &blob.tx);
        world.settle();
        assert!(world.store.read(&blob.id).is_ok() && world.store.read(&kept.id).is_ok());
    }
    world.now += animesh_chain::blobs::limits::PROTECTED_FOR;
    world.announce_paid(peer, &flood[0].tx);
    world.settle();
    assert_eq!(world.store.status(&kept.id), None);
}

#[test]
fn a_peer_that_is_still_fetching_is_asked_only_for_what_it_has_and_is_not_waited_for_without_end() {
    let (mut world, blob) = (World::new(u64::MAX), blob(1, 8 * BLOB_CHUNK));
    let (peer, start) = (world.connect(Manner::Honest, [&blob]), world.now);
    world.offer_chunks(peer, &blob.manifest, 0..3);
    world.settle();
    assert_eq!(world.requests, 0, "nothing pays for it");
    world.fetcher.handle_paid(Payment::of(&blob.tx).unwrap(), false, world.now);
    world.settle();
    // Only then is it asked whether it has the whole by now.
    assert!((start + STALL..start + STALL + LATE).contains(&world.arrival(&blob)));
    assert_eq!((world.requests, world.penalties), (8 + 1, vec![]));
}

#[test]
fn a_peer_that_announces_chunks_it_lacks_delays_a_blob_by_one_timeout_and_is_not_asked_again() {
    for (manner, most) in [(Manner::Honest, Duration::ZERO), (Manner::Silent, LATE)] {
        let (mut world, blobs) = (World::new(u64::MAX), [1, 2].map(|seed| blob(seed, 2 * BLOB_CHUNK)));
        let (liar, honest) = (world.connect(manner, []), world.connect(Manner::Honest, &blobs));
        for (blob, most) in blobs.iter().zip([most + 2 * ROUND_TRIP, ROUND_TRIP]) {
            let start = world.now;
            world.fetcher.handle_paid(Payment::of(&blob.tx).unwrap(), false, world.now);
            [liar, honest].into_iter().for_each(|peer| world.offer_chunks(peer, &blob.manifest, 0..2));
            world.run_until(|world| world.store.read(&blob.id).is_ok() && world.fetcher.peers[&liar].is_idle());
            assert!(world.arrival(blob) <= start + most);
        }
    }
}

#[test]
fn a_peer_that_passes_on_a_false_size_before_it_can_know_better_loses_nothing() {
    let (mut world, blob) = (World::new(u64::MAX), blob(1, 3 * BLOB_CHUNK));
    let info = BlobInfo { size: blob.manifest.info.size - 1, ..blob.manifest.info };
    let (relay, liar) = (world.connect(Manner::Honest, [&blob]), world.connect(Manner::ShortSize, [&blob]));
    world.offer_chunks(relay, &BlobManifest { info, ..blob.manifest.clone() }, 0..2);
    world.announce_paid(liar, &payment(info));
    world.run_until(|world| !world.penalties.is_empty());
    assert_eq!(world.penalties, [(liar, INVALID_PENALTY)]);
}

#[test]
fn a_blob_waits_for_as_long_as_its_only_holder_is_busy_with_another() {
    let (mut world, blobs) = (World::new(u64::MAX), [1, 2].map(|seed| blob(seed, 16 * BLOB_CHUNK)));
    let (peer, start) = (world.connect(Manner::Honest, &blobs), world.now);
    world.round_trip = 2 * LATE;
    blobs.iter().for_each(|blob| world.announce_paid(peer, &blob.tx));
    world.settle();
    assert!(blobs.iter().all(|blob| world.arrival(blob) > start + STALL) && world.penalties.is_empty());
}

#[test]
fn a_peer_that_takes_back_the_chunk_that_exposes_its_false_size_is_blamed_all_the_same() {
    let (mut world, blob) = (World::new(u64::MAX), blob(1, 2 * BLOB_CHUNK));
    let info = BlobInfo { size: blob.manifest.info.size - 1, ..blob.manifest.info };
    let (liar, false_manifest) =
        (world.connect(Manner::Honest, [&blob]), BlobManifest { info, ..blob.manifest.clone() });
    world.fetcher.handle_paid(Payment::of(&payment(info)).unwrap(), false, world.now);
    [1..2, 0..0].into_iter().for_each(|chunks| world.offer_chunks(liar, &false_manifest, chunks));
    let honest = world.connect(Manner::Honest, [&blob]);
    world.announce_paid(honest, &blob.tx);
    world.settle();
    world.arrival(&blob);
    assert_eq!(world.penalties, [(liar, INVALID_PENALTY)]);
}
