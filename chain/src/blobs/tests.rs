use std::fs;
use std::path::PathBuf;

use animesh_wire::limits::MAX_BLOB;

use super::*;

const PLENTY: u64 = 1 << 30;

struct Blob {
    data: Vec<u8>,
    manifest: BlobManifest,
    id: Hash,
}

impl Blob {
    fn new(seed: u8, size: usize) -> Self {
        Self::of((0..size).map(|i| seed ^ (i % 251) as u8).collect())
    }

    fn of(data: Vec<u8>) -> Self {
        let manifest = manifest_of(&data, 7).unwrap();
        Self { data, id: manifest.info.commitment, manifest }
    }

    fn chunk(&self, position: usize) -> BlobChunk {
        BlobChunk::new(self.data.chunks(BLOB_CHUNK).nth(position).unwrap().to_vec().into())
    }

    fn download(&self, store: &BlobStore) -> Result<()> {
        self.download_as(store, None)
    }

    fn download_as(&self, store: &BlobStore, protection: Option<Protection>) -> Result<()> {
        store.begin(&self.manifest, Some(Hash::of(b"tx")), protection)?;
        (0..self.manifest.leaves.len())
            .try_for_each(|position| store.add_chunk(&self.id, &self.chunk(position)).map(drop))
    }

    fn put(&self, store: &BlobStore) -> Result<()> {
        store.put(&self.manifest, &self.data)
    }

    fn edit_file(&self, dir: &Path, edit: impl FnOnce(&mut Vec<u8>)) -> PathBuf {
        let path = dir.join(format!("{}.blob", hex::encode(self.id.0)));
        let mut bytes = fs::read(&path).unwrap();
        edit(&mut bytes);
        fs::write(&path, bytes).unwrap();
        path
    }
}

fn held(store: &BlobStore) -> Vec<Hash> {
    store.list().iter().map(|status| status.info.commitment).collect()
}

fn on_disk_and_in_memory(budget: u64, test: impl Fn(&BlobStore)) {
    let dir = tempfile::tempdir().unwrap();
    test(&BlobStore::open(dir.path(), budget).unwrap());
    let used: u64 = fs::read_dir(&dir).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(used <= budget);
    test(&BlobStore::in_memory(budget));
}

#[test]
fn blobs_come_back_at_every_size_around_a_chunk() {
    on_disk_and_in_memory(PLENTY, |store| {
        for size in [1, BLOB_CHUNK - 1, BLOB_CHUNK, BLOB_CHUNK + 1, 3 * BLOB_CHUNK] {
            let (put, fetched) = (Blob::new(1, size), Blob::new(2, size));
            put.put(store).unwrap();
            fetched.download(store).unwrap();
            for blob in [put, fetched] {
                assert!(store.read(&blob.id).unwrap() == blob.data);
                assert_eq!(store.manifest(&blob.id).as_ref(), Some(&blob.manifest));
                assert_eq!(store.chunk(&blob.manifest.leaves[0]).unwrap(), Some(blob.chunk(0)));
            }
        }
    });
    assert!(matches!(manifest_of(&[], 0), Err(BlobError::Size(0))));
    assert!(matches!(manifest_of(&vec![0; MAX_BLOB as usize + 1], 0), Err(BlobError::Size(_))));
}

#[test]
fn a_repeated_chunk_is_needed_once() {
    on_disk_and_in_memory(PLENTY, |store| {
        let blob = Blob::of(vec![0; 3 * BLOB_CHUNK]);
        assert_eq!(store.begin(&blob.manifest, None, None).unwrap().len(), 1);
        assert!(store.add_chunk(&blob.id, &blob.chunk(0)).unwrap());
        assert!(store.read(&blob.id).unwrap() == blob.data);
    });
}

#[test]
fn the_oldest_of_others_goes_first_and_the_users_own_never() {
    on_disk_and_in_memory(3 * BlobStore::charge(1000), |store| {
        let [a, b, c, d, e, f, g] = [1, 2, 3, 4, 5, 6, 7].map(|seed| Blob::new(seed, 1000));
        a.put(store).unwrap();
        [&b, &c, &d].iter().for_each(|blob| blob.download(store).unwrap());
        assert_eq!(held(store), [a.id, c.id, d.id]);
        assert_eq!(store.chunk(&b.manifest.leaves[0]).unwrap(), None);

        assert!(matches!(Blob::new(8, 10_000).download(store), Err(BlobError::NoRoom { .. })));
        assert_eq!(held(store), [a.id, c.id, d.id], "nothing is evicted for a blob that cannot fit");

        [&e, &f].iter().for_each(|blob| blob.put(store).unwrap());
        assert!(matches!(g.download(store), Err(BlobError::NoRoom { room: 0, .. })));
        assert!(matches!(g.put(store), Err(BlobError::NoRoom { .. })));
        a.put(store).unwrap();
        store.disown(&e.id).unwrap();
        g.download(store).unwrap();
        assert_eq!(held(store), [f.id, a.id, g.id]);
    });
}

fn by(payer: u32, until: Instant) -> Option<Protection> {
    Some(Protection { payer: Address::of_key(animesh_wire::SigAlg::ML_DSA_65, &payer.to_be_bytes()), until })
}

#[test]
fn a_flood_displaces_only_payers_that_hold_more_until_their_protection_ends() {
    let (store, until) = (BlobStore::in_memory(10 * BlobStore::charge(10_000)), Instant::now());
    let small = [1, 2, 3].map(|seed| Blob::new(seed, 5000));
    (1..).zip(&small).for_each(|(payer, blob)| blob.download_as(&store, by(payer, until)).unwrap());
    let small_are_held = || small.iter().all(|blob| held(&store).contains(&blob.id));

    (10..50).for_each(|seed| Blob::new(seed, 1000).download_as(&store, by(4, until)).unwrap());
    (50..90).for_each(|seed| Blob::new(seed, 10_000).download_as(&store, by(4, until)).unwrap());
    assert!(small_are_held(), "one account");
    (100..200).for_each(|seed| Blob::new(seed, 10_000).download_as(&store, by(seed.into(), until)).unwrap());
    assert!(small_are_held(), "an account for each blob");
    let huge = Blob::new(200, 100_000);
    assert!(matches!(huge.download_as(&store, by(5, until)), Err(BlobError::NoRoom { .. })));
    assert!(small_are_held(), "one blob of the store's size");

    store.end_protections(until);
    huge.download_as(&store, by(5, until)).unwrap();
    assert!(!small.iter().any(|blob| held(&store).contains(&blob.id)));
    Blob::new(201, 100_000).put(&store).unwrap();
    assert!(!held(&store).contains(&huge.id), "the user's own come first");
}

#[test]
fn tiny_blobs_are_bounded_in_number_and_displace_only_their_payers_own() {
    let (store, until, kept) = (BlobStore::in_memory(PLENTY), Instant::now(), Blob::new(1, BLOB_CHUNK));
    kept.download_as(&store, by(1, until)).unwrap();
    let flood = by(2, until);
    for number in 0..2 * limits::MAX_BLOBS {
        Blob::of(number.to_be_bytes().into()).download_as(&store, flood).unwrap();
    }
    let held = held(&store);
    assert_eq!((held.len(), held[0]), (limits::MAX_BLOBS, kept.id));
}

#[test]
fn a_download_is_safe_until_it_is_paused_and_then_goes_first() {
    on_disk_and_in_memory(2 * BlobStore::charge(2 * BLOB_CHUNK as u64), |store| {
        let [a, b, c, d] = [1, 2, 3, 4].map(|seed| Blob::new(seed, 2 * BLOB_CHUNK));
        store.begin(&a.manifest, None, None).unwrap();
        store.add_chunk(&a.id, &a.chunk(1)).unwrap();
        [&b, &c].iter().for_each(|blob| blob.download(store).unwrap());
        assert_eq!(held(store), [a.id, c.id]);
        store.pause(&a.id).unwrap();
        d.download(store).unwrap();
        assert_eq!(held(store), [c.id, d.id]);
    });
}

#[test]
fn a_manifest_with_a_false_size_is_found_out_and_replaced() {
    on_disk_and_in_memory(PLENTY, |store| {
        let blob = Blob::new(1, 1000);
        let lie = BlobManifest { info: BlobInfo { size: 999, ..blob.manifest.info }, ..blob.manifest.clone() };
        store.begin(&lie, None, None).unwrap();
        assert!(matches!(store.add_chunk(&blob.id, &blob.chunk(0)), Err(BlobError::Misfit(_))));
        blob.download(store).unwrap();
        assert_eq!(store.begin(&lie, None, None).unwrap(), []);
        assert_eq!(store.read(&blob.id).unwrap(), blob.data);
    });
}

#[test]
fn a_restart_keeps_blobs_their_order_and_the_chunks_of_a_download() {
    let dir = tempfile::tempdir().unwrap();
    let [own, whole, half] = [1, 2, 3].map(|seed| Blob::new(seed, 3 * BLOB_CHUNK + 5));
    let store = BlobStore::open(dir.path(), PLENTY).unwrap();
    own.put(&store).unwrap();
    let paid = BlobAnnouncement { info: own.manifest.info, tx: Hash::of(b"own") };
    assert_eq!(store.set_payment(&paid).unwrap(), Some(paid));
    whole.download(&store).unwrap();
    store.begin(&half.manifest, None, None).unwrap();
    [0, 2].iter().for_each(|&position| assert!(!store.add_chunk(&half.id, &half.chunk(position)).unwrap()));
    let before = store.list();

    let store = BlobStore::open(dir.path(), PLENTY).unwrap();
    assert_eq!(store.list(), before);
    assert_eq!(store.announcements(9).len(), 2);
    assert_eq!((store.unfinished(9), store.manifest(&half.id)), (vec![half.id], None));
    assert_eq!(store.begin(&half.manifest, None, None).unwrap(), [half.manifest.leaves[1], half.manifest.leaves[3]]);

    assert_eq!(held(&BlobStore::open(dir.path(), 0).unwrap()), [own.id]);
}

#[test]
fn damaged_chunks_are_not_served_and_only_they_are_fetched_again() {
    let dir = tempfile::tempdir().unwrap();
    let (store, blob) = (BlobStore::open(dir.path(), PLENTY).unwrap(), Blob::new(1, 3 * BLOB_CHUNK));
    blob.put(&store).unwrap();
    blob.edit_file(dir.path(), |bytes| {
        bytes[1000] ^= 1;
        bytes.pop();
    });
    let leaves = &blob.manifest.leaves;
    assert!(matches!(store.read(&blob.id), Err(BlobError::Damaged(_))));
    assert_eq!((store.chunk(&leaves[0]).unwrap(), store.manifest(&blob.id)), (None, None));
    assert_eq!(store.begin(&blob.manifest, None, None).unwrap(), [leaves[0], leaves[2]]);
    blob.download(&store).unwrap();
    assert!(store.read(&blob.id).unwrap() == blob.data && store.status(&blob.id).unwrap().own);

    fs::remove_file(blob.edit_file(dir.path(), |_| {})).unwrap();
    assert!(matches!(store.chunk(&leaves[1]), Err(BlobError::Damaged(_))));
    assert_eq!(held(&store), []);
}

#[test]
fn a_file_with_any_byte_of_its_head_damaged_is_set_aside() {
    let blob = Blob::new(1, 10);
    // Bytes 12 and 13 are the version.
    for at in (0..112).filter(|at| !(12..14).contains(at)) {
        let dir = tempfile::tempdir().unwrap();
        blob.put(&BlobStore::open(dir.path(), PLENTY).unwrap()).unwrap();
        let path = blob.edit_file(dir.path(), |bytes| bytes[at] ^= 1);
        let store = BlobStore::open(dir.path(), PLENTY).unwrap();
        assert_eq!(held(&store), [], "byte {at}");
        assert!(path.with_extension("damaged").exists());
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let (dir, blob) = (tempfile::tempdir().unwrap(), Blob::new(1, 10));
    blob.put(&BlobStore::open(dir.path(), PLENTY).unwrap()).unwrap();
    let path = blob.edit_file(dir.path(), |bytes| bytes[13] = 2);
    let before = fs::read(&path).unwrap();
    assert!(matches!(BlobStore::open(dir.path(), 0), Err(BlobError::Newer { version: 2, .. })));
    assert_eq!(fs::read(&path).unwrap(), before);
}
