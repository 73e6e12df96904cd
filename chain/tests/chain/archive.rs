//! Moving a chain as one file.

use std::fs;

use animesh_chain::testing::NOW_MS;
use animesh_chain::{Chain, ChainOptions, Network, Progress, network_of_export};
use animesh_wire::{Height, Tx, TxFields};
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{assert_says, import, payload, regtest, tx, verified};

/// Five blocks, of which the third has twenty transactions and a share.
fn exported() -> (Chain, NamedTempFile) {
    let ((chain, mut builder), file) = (regtest(), NamedTempFile::new().unwrap());
    import(&chain, builder.empty(2));
    let (txs, share) = (builder.transfers(20), builder.share());
    import(&chain, [builder.block(txs, vec![share])].into_iter().chain(builder.empty(2)));
    chain.export(&file, |_| ()).unwrap();
    (chain, file)
}

#[test]
fn a_chain_moves_whole_and_twice_is_no_harm() {
    let ((source, file), (chain, _)) = (exported(), regtest());
    assert_eq!(network_of_export(&file), Ok(Network::regtest()));
    for _ in 0..2 {
        let mut last = None;
        let summary = chain.import_file(&file, NOW_MS, |progress| last = Some(progress)).unwrap();
        assert_eq!((summary.tip, summary.blocks, summary.txs, summary.shares), (source.tip(), 5, 20, 1));
        assert_eq!((last, chain.verify(|_| ())), (Some(Progress { done: 5, total: 5 }), Ok(summary)));
    }
    let bytes = fs::read(&file).unwrap();
    chain.export(&file, |_| ()).unwrap();
    assert!(fs::read(&file).unwrap() == bytes);
}

#[test]
fn a_record_that_takes_several_reads_moves_whole() {
    let ((source, mut builder), (chain, _), file) = (regtest(), regtest(), NamedTempFile::new().unwrap());
    let largest = tx(0, 0, payload(Vec::from_iter((0..=250_u8).cycle().take(128 * 1024))));
    import(&source, [builder.block(vec![verified(largest)], vec![])]);
    source.export(&file, |_| ()).unwrap();
    let summary = chain.import_file(&file, NOW_MS, |_| ()).unwrap();
    assert_eq!((summary.tip, summary.txs), (source.tip(), 1));
}

#[test]
fn a_damaged_file_changes_nothing_and_is_not_overwritten() {
    let ((source, file), (chain, _)) = (exported(), regtest());
    let sound = fs::read(&file).unwrap();
    let refused = |bytes: &[u8], words| {
        fs::write(&file, bytes).unwrap();
        assert_says(chain.import_file(&file, NOW_MS, |_| ()), words);
        assert_eq!(chain.tip().height(), Height(0));
        assert_says(source.export(&file, |_| ()), "choose another name");
        assert!(fs::read(&file).unwrap() == bytes);
    };
    for at in (20..sound.len()).step_by(1_999).chain([sound.len() - 1]) {
        let mut flipped = sound.clone();
        flipped[at] ^= 0x10;
        refused(&flipped, "is damaged near byte");
        refused(&sound[..at], "it ends too early");
    }
    refused(&[&sound[..], b"x"].concat(), "there is more after the last block");
    refused(b"some other file, of some length", "not an exported chain");
    refused(&[&sound[..19], &[2], &sound[20..]].concat(), "has format version 2");

    fs::write(&file, sound).unwrap();
    let devnet = Chain::in_memory(Network::devnet(), ChainOptions::default()).unwrap();
    assert_says(devnet.import_file(&file, NOW_MS, |_| ()), "belongs to the network \"regtest\"");
}

#[test]
fn sound_checksums_do_not_vouch_for_a_forged_transaction() {
    let ((source, file), (chain, _)) = (exported(), regtest());
    let real =
        source.full_block(source.header_at(Height(3)).unwrap().unwrap().hash()).unwrap().unwrap().txs[19].clone();
    let forged =
        Tx::new(TxFields { nonce: 7, ..TxFields::clone(&real) }, real.sig_alg(), real.public_key(), real.signature());
    let record = |tx: &Tx| [&tx.cbor()[..], &xxh3_64_with_seed(&tx.cbor(), 23).to_be_bytes()].concat();
    let (mut bytes, real) = (fs::read(&file).unwrap(), record(&real));
    let at = bytes.windows(real.len()).position(|window| window == real).unwrap();
    bytes[at..][..real.len()].copy_from_slice(&record(&forged));
    fs::write(&file, bytes).unwrap();

    assert_says(chain.import_file(&file, NOW_MS, |_| ()), "bad signature");
    assert_eq!(chain.tip().height(), Height(2));
}
