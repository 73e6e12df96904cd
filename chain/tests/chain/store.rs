//! The database file: what survives in it, what it refuses, and what it costs.

use std::fs;
use std::path::{Path, PathBuf};

use animesh_chain::testing::{Builder, NOW_MS, key};
use animesh_chain::{Blame, Chain, ChainOptions, Network, Origin, StoreError, TxStatus};
use animesh_wire::{Amount, Hash, Height, Share};
use redb::{Database, TableDefinition};
use tempfile::TempDir;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::disk::Disk;
use crate::forks::refusal;
use crate::{RECIPIENT, anm, assert_refused, assert_says, import, mine, regtest_with, tx, verified};

fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("chain.redb");
    (folder, path)
}

fn open(path: &Path) -> Result<Chain, StoreError> {
    Chain::open(path, Network::regtest(), ChainOptions::default())
}

#[test]
fn a_refused_file_is_left_byte_for_byte() {
    let (_folder, path) = scratch();
    let chain = open(&path).unwrap();
    let block = mine(&chain);
    assert_says(open(&path), "in use by another process");
    let killed = fs::read(&path).unwrap();
    drop(chain);
    let closed = fs::read(&path).unwrap();

    let refuses = |bytes: &[u8], network: Network, words| {
        fs::write(&path, bytes).unwrap();
        assert_says(Chain::open(&path, network, ChainOptions::default()), words);
        assert!(fs::read(&path).unwrap() == bytes, "the file was changed");
    };
    for bytes in [&killed, &closed] {
        refuses(bytes, Network::devnet(), "belongs to the network \"regtest\"");
        let checkpoints = [(Height(1), Hash::ZERO)].into();
        refuses(bytes, Network { checkpoints, ..Network::regtest() }, "misses the network's checkpoint at height 1");
        assert_eq!(open(&path).unwrap().verify(|_| ()).unwrap().tip.hash(), block.hash());
        assert!(fs::read(&path).unwrap() == *bytes, "reading changed the file");
    }

    let (db, two) = (Database::open(&path).unwrap(), 2_u32.to_be_bytes());
    let (write, sum) = (db.begin_write().unwrap(), xxh3_64_with_seed(&two, xxh3_64(&[0])).to_be_bytes());
    let format = TableDefinition::<&[u8; 1], &[u8]>::new("format");
    write.open_table(format).unwrap().insert(&[0], [&two[..], &sum].concat().as_slice()).unwrap();
    write.commit().unwrap();
    let newer = fs::read(&path).unwrap();
    drop(db);
    refuses(&newer, Network::regtest(), "has format version 2, and this program reads up to 1");

    for bytes in [&b""[..], b"some other file", &[0; 100_000], &closed[..closed.len() / 2]] {
        refuses(bytes, Network::regtest(), "is damaged");
    }
}

#[test]
fn a_crash_while_the_file_is_made_is_no_damage() {
    let (folder, path) = scratch();
    fs::write(folder.path().join("chain.redb.animesh-draft"), "half a header").unwrap();
    drop(open(&path).unwrap());
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    assert_says(open(&folder.path().join("missing/chain.redb")), "missing/chain.redb");
}

#[test]
fn the_users_submissions_outlive_a_kill_until_they_are_mined() {
    let (disk, mut builder) = (Disk::default(), Builder::new(&Network::regtest()));
    let chain = disk.open().unwrap();
    let (replaced, own, theirs) = (tx(0, 0, |_| ()), tx(0, 0, |tx| tx.fee.0 *= 2), tx(1, 0, |_| ()));
    let shares = vec![builder.share(), Share::new(2, b"proof", b"work")];
    chain.admit_tx(theirs, Origin::Peer, 0).unwrap();
    shares.iter().for_each(|share| chain.admit_share(share.clone(), None, NOW_MS).unwrap());
    [&replaced, &own].iter().for_each(|&tx| chain.admit_tx(tx.clone(), Origin::Local, 0).unwrap());
    chain.keep_local(&[own.clone(), replaced], &shares).unwrap();

    let killed = |disk: &Disk| {
        let left = Disk::holding(disk.bytes());
        (left.open().unwrap(), left)
    };
    let (chain, disk) = killed(&disk);
    assert_eq!((chain.pending_txs(), chain.local_pending()), (vec![own.hash()], Ok((vec![own.clone()], shares))));
    chain.expire(u64::MAX);
    assert_eq!(mine(&chain).shares.len(), 1);
    let (chain, disk) = killed(&disk);
    assert_eq!(chain.local_pending(), Ok((vec![], vec![])));

    // A reorganisation makes it the user's own again, on disk too.
    import(&chain, builder.empty(2));
    assert_eq!(killed(&disk).0.local_pending().unwrap().0, [own]);
}

#[test]
fn a_submission_whose_funds_are_taken_back_waits_for_them() {
    let (chain, mut builder) = crate::regtest();
    let mut other = builder.clone().miner(1);
    let funding = verified(tx(1, 0, |tx| (tx.to, tx.value) = (Some(key(0).address()), anm(10))));
    import(&chain, [builder.block(vec![funding], vec![])]);
    let own = [tx(0, 0, |tx| tx.value = anm(1_000_005))];
    chain.admit_tx(own[0].clone(), Origin::Local, 0).unwrap();
    chain.keep_local(&own, &[]).unwrap();

    import(&chain, other.empty(2));
    assert_eq!((chain.local_pending().unwrap().0, mine(&chain).txs.len()), (vec![], 1));
    assert_eq!(chain.local_pending().unwrap().0, own);
}

#[test]
fn a_senders_key_is_stored_once() {
    let (disk, mut builder) = (Disk::default(), Builder::new(&Network::regtest()));
    let mut next = || {
        let txs = (0..5).map(|_| builder.transfer(0)).collect();
        builder.block(txs, vec![])
    };
    import(&disk.open().unwrap(), [next(), next()]);
    assert_eq!(disk.bytes().windows(64).filter(|window| *window == &key(0).public_key()[..64]).count(), 1);
}

#[test]
fn opening_after_a_kill_reads_little_however_long_the_chain() {
    let network = Network::regtest();
    let (disk, mut builder) = (Disk::default(), Builder::new(&network));
    let chain = disk.open().unwrap();
    let [short, long] = [30, 3_000].map(|blocks| {
        import(&chain, builder.empty(blocks));
        let left = Disk::holding(disk.bytes());
        assert_eq!(left.open().unwrap().tip(), builder.tip());
        left.bytes_read()
    });
    assert!(long < 2 * short && long < disk.bytes().len() / 10, "{short} bytes, then {long}");
}

#[test]
fn pruning_keeps_headers_the_ledger_and_recent_bodies() {
    let (chain, mut builder) = regtest_with(ChainOptions { keep_bodies: Some(4), ..ChainOptions::default() });
    let (mut blocks, mut forks) = (Vec::new(), Vec::new());
    for _ in 0..20 {
        forks.push(builder.clone().miner(1));
        let (txs, share) = (builder.transfers(1), builder.share());
        blocks.push(builder.block(txs, vec![share]));
        import(&chain, blocks.last().cloned());
    }
    let (gone, kept) = (&blocks[7], &blocks[8]);
    assert_eq!(chain.keeps_bodies(), Some(4));
    assert_eq!((chain.block(gone.hash()), chain.tx(gone.txs[0].hash())), (Ok(None), Ok(None)));
    assert_eq!(chain.share(gone.shares[0].id()), Ok(None));
    assert_eq!(chain.full_block(kept.hash()).unwrap().as_ref(), Some(kept));
    assert_eq!(chain.headers_after(&[], None, 100).unwrap().len(), 20);
    assert_eq!(chain.verify(|_| ()).unwrap().txs, 20);
    assert_says(chain.export(scratch().1, |_| ()), "is pruned up to height 8");

    assert_refused(refusal(&chain, forks[15].empty(9)), "which pruning makes final", Blame::Ignore);
    assert_eq!(import(&chain, forks[16].empty(5)).returned.len(), 4);
    chain.verify(|_| ()).unwrap();
}

/// Each format version leaves a store and an export in `fixtures/`, and neither is ever written again.
#[test]
fn the_files_of_format_1_still_open() {
    let ((_folder, path), fixtures) = (scratch(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    fs::write(&path, zstd::decode_all(fs::File::open(fixtures.join("store-v1.redb.zst")).unwrap()).unwrap()).unwrap();
    let chain = open(&path).unwrap();
    let summary = chain.verify(|_| ()).unwrap();
    assert_eq!((summary.blocks, summary.txs, summary.shares), (12, 2, 1));
    assert_eq!(summary.tip.hash().to_string(), "0x0b00aa21dbf6cbede30bd773efc419ab4c011c76884112ec841db1e9697fe8a6");
    assert_eq!(chain.account(RECIPIENT).unwrap().balance, Amount(2));

    let (fresh, _) = crate::regtest();
    assert_eq!(fresh.import_file(fixtures.join("export-v1.animesh"), NOW_MS, |_| ()), Ok(summary));

    let (txs, shares) = chain.local_pending().unwrap();
    assert_eq!((txs.len(), shares.len()), (1, 1));
    let block = mine(&chain).hash();
    assert_eq!(chain.tx_status(txs[0].hash()), Ok(TxStatus::Mined { height: Height(13), block }));
    chain.verify(|_| ()).unwrap();
}

#[test]
#[ignore = "writes fixtures/*-new*, to be named and committed with a new format version; run it with --ignored"]
fn write_fixtures() {
    let ((_folder, path), fixtures) = (scratch(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    let (chain, mut builder) = (open(&path).unwrap(), Builder::new(&Network::regtest()));
    import(&chain, builder.clone().miner(1).empty(1));
    let share = builder.share();
    import(&chain, [builder.block([0, 1].map(|nonce| verified(tx(0, nonce, |_| ()))).into(), vec![share])]);
    import(&chain, builder.empty(11));
    let (own, share) = (tx(0, 2, |_| ()), builder.share());
    chain.admit_tx(own.clone(), Origin::Local, 0).unwrap();
    chain.admit_share(share.clone(), None, NOW_MS).unwrap();
    chain.keep_local(&[own], &[share]).unwrap();
    chain.export(fixtures.join("export-new.animesh"), |_| ()).unwrap();
    drop(chain);
    let packed = zstd::encode_all(fs::File::open(&path).unwrap(), 19).unwrap();
    fs::write(fixtures.join("store-new.redb.zst"), packed).unwrap();
}
